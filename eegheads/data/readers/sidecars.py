"""The events.tsv and channels.tsv of BIDS, and hypnograms, which may stand beside a recording of any format."""

import re
from collections import defaultdict
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path

import numpy as np

from eegheads.data import bids
from eegheads.data.events import MOST_VALUES, Note, mark_damage, set_events, settle_names
from eegheads.data.metadata import is_missing, missing_in
from eegheads.data.read_options import Cut
from eegheads.data.readers import hypnograms as text_hypnograms
from eegheads.data.readers.clocks import Clock
from eegheads.data.readers.edf import decoded, holds_only_notes
from eegheads.data.recording import Recording
from eegheads.data.tables import Table, read_table, to_number
from eegheads.errors import EEGHeadsError, listing, notice
from eegheads.signals.channels import modern_name, standard_name

_BIDS_KINDS = {"EEG": "eeg", "SEEG": "eeg", "ECOG": "eeg", "DBS": "eeg", "TRIG": "stim"}
_EVENT_NAMES = ("trial_type", "value", "event_type", "label", "event", "description", "type")
_NO_NAMES = re.compile(r"onset|duration|sample|response_time|stim_file|hed|channel|.*(time|index|number|_id)|trial")
_SCORING = re.compile(r"[ _.-]*(sleep[ _-]?)?(hypno(gram)?|hyp|scor(ing|es?|ed)|stag(es|ing)|annot(ations?)?|events)$")


def sidecar(path: Path, kind: str) -> Path | None:
    """The `events` or `channels` table of a recording: beside it, or inherited from higher in a BIDS tree."""
    stem = path.name.partition(".")[0] if path.suffix == ".gz" else path.stem
    for ending in (r"_(i?eeg|raw)$", r"(_i?eeg)?[_-]epo$"):
        if (beside := path.with_name(f"{re.sub(ending, '', stem)}_{kind}.tsv")).is_file():
            return beside
    return bids.inherited(path, kind)


def hypnograms(path: Path) -> list[Path]:
    """The EDF files without a signal that are named after this recording, as `night-Hypnogram.edf` is.

    Without any, the text files of stages that are named so.
    """
    found = _scorings(path.parent, path.parent.stat().st_mtime_ns).get(_night(path.stem.lower()), [])
    edfs = [file for file in found if file.suffix.lower() == ".edf" and file != path and holds_only_notes(file)]
    return edfs or [file for file in found if _lists_stages(file)]


def _lists_stages(file: Path) -> bool:
    if file.suffix.lower() == ".edf" or re.search(r"(events|annot(ations?)?)$", stem := file.stem.lower()):
        return False
    return bool(re.search(r"hyp(no(gram)?)?$", stem)) or file.suffix == ".hyp" or text_hypnograms.names_stages(file)


@lru_cache(maxsize=64)
def _scorings(folder: Path, changed: int) -> dict[str, list[Path]]:
    """Listed once for all the recordings of a folder, and again when it has `changed`."""
    found = defaultdict(list)
    for file in sorted(folder.glob("*.*")):
        stem, suffix = file.stem.lower(), file.suffix.lower()
        if suffix == ".hyp" or (suffix in (".edf", *text_hypnograms.SUFFIXES) and _SCORING.search(stem)):
            found[_night(_SCORING.sub("", stem))].append(file)
    return found


def _night(stem: str) -> str:
    """Sleep-EDF ends a night's name with a zero for the signal, and with the scorer's letter for the stages."""
    stem = re.sub(r"[ _.-]+(psg|eeg|raw)$", "", stem)
    return stem[:7] if re.fullmatch(r"s[ct]\d{4}[a-z]\w", stem) else stem


def channel_kinds(path: Path, declared: Mapping[str, str]) -> list[str]:
    """What each channel is, by channels.tsv where that says, else as the file `declared`."""
    if (table := sidecar(path, "channels")) is None:
        return list(declared.values())
    rows, kinds = read_table(table, "name").rows, dict(declared)
    for name, row in _rows_of(list(declared), rows, f"{table.name} and {path.name}").items():
        if row.get("status", "").lower() == "bad":
            kinds[name] = "bad"
        elif not is_missing(kind := row.get("type", "").upper(), among_numbers=False):
            kinds[name] = _BIDS_KINDS.get(kind, kind.lower())
    return list(kinds.values())


def _rows_of(names: list[str], rows: list[dict[str, str]], both: str) -> dict[str, dict[str, str]]:
    """Each channel's row: by name in any spelling, or else by its place, since BIDS keeps the order of the file."""

    def site(name: str) -> str:
        return modern_name(standard_name(name)).lower()

    exact = {row["name"]: place for place, row in enumerate(rows)}
    loose = {site(name): place for name, place in exact.items() if name not in names}
    places = {name: place for name in names if (place := exact.get(name, loose.get(site(name)))) is not None}
    unlisted, taken = [name for name in names if name not in places], set(places.values())
    spare = [row["name"] for place, row in enumerate(rows) if place not in taken]
    if unlisted and spare:
        if len(rows) == len(names) and all(names[place] == name for name, place in places.items()):
            notice(f"{both} name channels differently. By their order, {listing(spare)} describe {listing(unlisted)}.")
            return dict(zip(names, rows, strict=True))
        notice(
            f"{both} name channels differently, so the rows {listing(spare)} were not applied, and "
            f"{listing(unlisted)} have none. Correct the table, or give --channels."
        )
    return {name: rows[place] for name, place in places.items()}


def with_events(recording: Recording, path: Path, clock: Clock | None = None) -> Recording:
    """A hypnogram adds to the file's events, and a table with rows replaces them. Bad spans and joins all count.

    The table's onsets may be readings of the recording's `clock`.
    """
    if recording.n_epochs is not None:
        return recording
    if scorings := hypnograms(path):
        _add_stages(recording, scorings)
    if (found := sidecar(path, "events")) and (table := read_table(found, "onset")).rows:
        _take_table(recording, table, clock or Clock(None, np.empty(0, int)))
    return recording


def _add_stages(recording: Recording, files: list[Path]) -> None:
    notes: list[Note] = []
    if recording.events is not None:
        durations = np.zeros(len(recording.onsets)) if recording.durations is None else recording.durations
        notes += zip(recording.onsets, durations, map(str, recording.events), strict=True)
    text = files[0].suffix.lower() != ".edf"
    if len(files) > 1 and (text or len({_SCORING.search(f.stem.lower())[0] for f in files}) == 1):  # type: ignore[index]
        raise EEGHeadsError(f"{recording.name} has several scorings: {listing(f.name for f in files)}. Keep one.")
    for file in files:
        notes += (own := text_hypnograms.read_hypnogram(file, recording.signal.duration) if text else _edf_notes(file))
        mark_damage(recording, own)
    set_events(recording, notes)


def _edf_notes(file: Path) -> list[Note]:
    import mne

    found = mne.read_annotations(file, encoding="latin1")  # any bytes are Latin-1
    texts = [decoded(str(text).encode("latin1")).strip() for text in found.description]
    return list(zip(found.onset, found.duration, texts, strict=True))


def _take_table(recording: Recording, table: Table, clock: Clock) -> None:
    rows = [row for row in table.rows if not is_missing(row["onset"])]
    if len(rows) < len(table.rows):
        notice(f"{table.name}: left out {len(table.rows) - len(rows)} events that have no onset.")
    given = {key: [row[key] for row in rows] for key in table.columns}
    cells = {
        key: np.where(gaps, "", each).tolist() for key, each in given.items() if not (gaps := missing_in(each)).all()
    }
    naming = [key for key in _EVENT_NAMES if key in cells]
    own = [key for key in cells if not _NO_NAMES.fullmatch(key) and len(set(cells[key])) <= MOST_VALUES]
    worded = [key for key in own if any(cell and to_number(cell) is None for cell in cells[key])]
    if not naming and (naming := (worded or own)[:1]) and len(own) > 1:  # BIDS asks only for an onset
        notice(f"{table.name} has no trial_type. Of the columns {listing(own)}, {naming[0]} names its events.")
    kinds = [next(filter(None, (cells[key][row] for key in naming)), "event") for row in range(len(rows))]
    values = [value * (value != kind) for kind, value in zip(kinds, cells.get("value", [""] * len(rows)), strict=True)]
    onsets = np.array([table.number(row, "onset") for row in rows], dtype=float)
    durations = np.nan_to_num(np.array([to_number(row.get("duration", "")) for row in rows], dtype=float))
    recording.onsets, unit = clock.from_start(onsets, recording.signal.duration, table.name)
    if unit != 1 and durations.any():
        notice(f"{table.name} counts its onsets in units of {unit:g} s, and its durations were taken to do so too.")
    recording.durations, recording.stretches = durations * unit, False
    recording.metadata = given
    recording.event_columns = {key: cells[key] for key in worded if key not in naming[:1]} | {
        "": kinds,
        "value": values,
    }
    settle_names([recording], Cut())
    mark_damage(recording, zip(recording.onsets, recording.durations, kinds, strict=True))
    # EEGLAB writes its joins as values. Any other value that starts with "bad" is more likely an answer or a word.
    marked = zip(recording.onsets, recording.durations, values, strict=True)
    mark_damage(recording, (note for note in marked if note[2] == "boundary" or note[2].startswith("BAD")))
