"""Join folds and seeds that ran as separate jobs."""

import csv
import json
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from eegheads.data.splits import in_order
from eegheads.errors import EEGHeadsError, listing, notice
from eegheads.evaluation.provenance import PROVENANCE, call, provenance
from eegheads.evaluation.results import Result, result_of
from eegheads.evaluation.tables import ALONE, TUNED, concatenate, read_cell, rival
from eegheads.models.base import Model
from eegheads.tasks.base import TASKS, Table
from eegheads.utils.files import open_text, read_text, subject_folder


@dataclass
class _Run:
    folder: Path
    metrics: dict[str, Any]
    table: Table
    #: The same for runs that may be merged.
    key: str
    #: Its (seed, fold) pairs, in order.
    jobs: list[tuple[int, int]]


def _read(folder: Path) -> _Run:
    text = read_text(folder / "metrics.json")
    with open_text(folder / "predictions.csv") as file:
        lines = list(csv.reader(file))
    try:
        metrics, (header, *rows) = json.loads(text), lines
        columns = zip(header, zip(*rows, strict=True), strict=True)
        table = {key: np.array([read_cell(key, cell) for cell in cells]) for key, cells in columns}
        task = TASKS.create(metrics.get("task", "classification"), metrics["labels"])
        for prefix in (ALONE, TUNED):
            theirs = task.parsed(rival(table, prefix))
            table |= {key: theirs[key.removeprefix(prefix)] for key in table if key.startswith(prefix)}
        table = task.parsed(table)
        jobs = sorted({(record["seed"], record["fold"]) for record in metrics["folds"]})
        whole = len(rows) == sum(record["test_trials"] for record in metrics["folds"])
        run = _Run(folder, metrics, table, metrics["run"], jobs)
    except (ValueError, KeyError, TypeError):
        raise EEGHeadsError(f"{folder} does not hold the held-out results of `eegheads fit`. Run it again.") from None
    if not whole:
        raise EEGHeadsError(f"{folder / 'predictions.csv'} has lost or gained rows. Copy it again, or run it again.")
    return run


def _jobs_behind(folder: Path) -> list[dict[str, Any]]:
    """The provenance of a run, or of its own jobs if it is a merge. A run of the first release has none."""
    if not (folder / PROVENANCE).is_file():
        return []
    try:
        made = json.loads(read_text(folder / PROVENANCE))
        jobs = made.get("jobs", [made] if made else [])
        return [{key: job[key] for key in ("version", "date", "command", "processes", "software")} for job in jobs]
    except (ValueError, KeyError, TypeError, AttributeError):
        notice(f"{folder / PROVENANCE} is damaged, so the report does not name the command of that job.")
        return []


def merge_runs(folders: Sequence[str | Path]) -> Result:
    """Join runs that differ only in their fold and seed, as if one job had run them all.

    Runs that differ in data, recipe or split are refused, and so is a fold that is missing or given twice.

    Args:
        folders: The folders that `Result.save` or `eegheads fit` wrote, in any order.

    Returns:
        The result of all folds, with each score averaged over the seeds. Its model is that of the lowest seed's fold 0.
    """
    if isinstance(folders, str | Path) or not folders:
        raise EEGHeadsError("Nothing to merge. Give a list of the folders that the jobs wrote.")
    runs = sorted((_read(Path(folder)) for folder in folders), key=lambda run: run.jobs)
    first = runs[0]
    done: dict[tuple[int, int], Path] = {}
    for run in runs:
        if run.key != first.key:
            raise EEGHeadsError(
                f"{run.folder} and {first.folder} differ in data, recipe or split. Merge folds and seeds only."
            )
        for seed, fold in run.jobs:
            if other := done.get((seed, fold)):
                raise EEGHeadsError(f"{run.folder} and {other} both hold fold {fold} of seed {seed}. Give it once.")
            done[seed, fold] = run.folder
    wanted = product(sorted({seed for seed, _ in done}), range(first.metrics["settings"]["folds"]))
    if missing := [f"fold {fold} of seed {seed}" for seed, fold in wanted if (seed, fold) not in done]:
        raise EEGHeadsError(f"The runs lack {listing(missing)}. Run them with --fold, and merge again.")
    records = [record for run in runs for record in run.metrics["folds"]]
    model = Model.from_pretrained(first.folder)
    result = result_of(model, concatenate([run.table for run in runs]), records, first.metrics)
    jobs = [job for run in runs for job in _jobs_behind(run.folder)]
    result.provenance = provenance(call("merge_runs", folders=list(folders))) | {"jobs": jobs}
    if first.metrics["settings"]["within_subject"] or "tuned" in first.metrics:
        people = in_order(first.table["subject"][first.table["fold"] == 0])
        result.subject_models = {name: Model.from_pretrained(subject_folder(first.folder, name)) for name in people}
    return result
