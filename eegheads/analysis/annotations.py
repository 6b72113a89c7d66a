"""What `eegheads annotate` writes: a BIDS table of events for each recording, and one page for them all."""

import csv
import io
import json
import re
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path, PurePosixPath

import numpy as np

from eegheads.analysis.report.figures import inline
from eegheads.analysis.report.page import render
from eegheads.analysis.report.sheets import Sheet
from eegheads.analysis.report.time_lines import night_table, time_line
from eegheads.data.spans import length, shares
from eegheads.data.stages import are_stages
from eegheads.errors import EEGHeadsError, listing, notice
from eegheads.evaluation.tables import to_cell
from eegheads.models.annotating import Annotated
from eegheads.tasks.sleep import night_summary
from eegheads.utils.files import together, write_text

PAGE = "annotations.html"
_MOST_ROWS = 200


def table_name(recording: str) -> str:
    """The name under which BIDS, and eegheads too, looks for the events of this recording."""
    path = PurePosixPath(recording.removesuffix(".gz"))
    return str(path.with_name(f"{re.sub(r'_(i?eeg|raw)$', '', path.stem)}_events.tsv"))


def events_tsv(found: Annotated) -> str:
    writer = csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n")
    writer.writerow(["onset", "duration", "trial_type", "probability"])
    for onset, duration, label, probability in found.events():
        writer.writerow(map(to_cell, (round(onset, 6), round(duration, 6), label, round(probability, 4))))
    return text.getvalue()


def _description(found: Annotated) -> str:
    about: dict[str, object] = {
        "trial_type": {"Description": "What an eegheads model found. No person has checked it."},
        "probability": {"Description": "The model's mean probability of that label over the event."},
    }
    if found.rule is not None:
        about["EventRule"] = asdict(found.rule) | {"background": found.labels[found.rule.background]}
    return json.dumps(about, indent=2) + "\n"


def _table(found: Annotated) -> Sheet:
    if found.rule is None and are_stages(found.labels):
        stages = np.array(found.labels)[found.probabilities.argmax(1)]
        return night_table((), [((), night_summary(shares(found.windows), stages, found.labels))])
    columns = {"Onset (s)": "seconds", "Duration (s)": "seconds", "Label": "name", "Probability": "score"}
    return Sheet(columns, found.events()[:_MOST_ROWS])


def _page(recordings: Sequence[Annotated], notes: Sequence[str]) -> str:
    parts = [
        {
            "name": each.name,
            "hours": each.seconds / 3600,
            "unanswered": each.seconds - length(shares(each.windows)),
            "count": len(each.events()),
            "picture": inline(time_line(each)),
            "table": _table(each),
        }
        for each in recordings
    ]
    rule, labels = recordings[0].rule, recordings[0].labels
    return render("annotations", recordings=parts, rule=rule, sleep=not rule and are_stages(labels), notes=notes)


def write_annotations(recordings: Sequence[Annotated], folder: Path, notes: Sequence[str] = ()) -> None:
    """`notes` are doubts that the page repeats."""
    names: dict[Path, str] = {}
    for each in recordings:
        if (other := names.setdefault(path := folder / table_name(each.name), each.name)) != each.name:
            raise EEGHeadsError(f"{other} and {each.name} would both be written to {path.name}. Annotate them apart.")
        if path.exists() and not _is_ours(path):
            raise EEGHeadsError(f"{path} holds events that annotate did not write. Choose another --out.")
    with together(folder):
        for path, each in zip(names, recordings, strict=True):
            write_text(path, events_tsv(each))
            write_text(path.with_suffix(".json"), _description(each))
        write_text(folder / PAGE, _page(recordings, notes))
    if old := sorted(path for path in folder.rglob("*_events.tsv") if path not in names and _is_ours(path)):
        notice(f"Left from an earlier run, and no part of this one: {listing(old, 4)}.")


def _is_ours(table: Path) -> bool:
    """A scorer's own table has the same name, and cannot be made again."""
    about = table.with_suffix(".json")
    return about.is_file() and b"an eegheads model" in about.read_bytes()
