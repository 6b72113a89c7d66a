"""Tables of predictions, and their form as CSV."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from eegheads.data.splits import one_class_each
from eegheads.data.trials import Trials
from eegheads.tasks.base import Table, Task
from eegheads.tasks.classification import as_task
from eegheads.utils.moved import old_arguments


def concatenate(tables: Sequence[Table]) -> Table:
    return {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}


def by_seed(table: Table) -> dict[int, Table]:
    seeds = np.unique(table.get("seed", [])).tolist()
    return {seed: {key: column[table["seed"] == seed] for key, column in table.items()} for seed in seeds}


def rival(table: Table, prefix: str) -> Table:
    """The table with the estimates whose names start with `prefix` in place of the model's."""
    return table | {key.removeprefix(prefix): column for key, column in table.items() if key.startswith(prefix)}


@old_arguments(classes="task", probabilities="estimates")
def prediction_table(trials: Trials, task: Task | Sequence[Any], estimates: np.ndarray) -> Table:
    return {
        "recording": trials.recordings,
        "subject": np.asarray(trials.subjects, str),
        "session": trials.sessions,
        "run": trials.runs,
        "onset": trials.onsets,
        "end": trials.ends,
        **as_task(task).label_columns(trials),
        **as_task(task).estimate_columns(estimates),
    }


@old_arguments(classes="task")
def per_recording(table: Table, task: Task | Sequence[Any]) -> Table:
    """One row for each recording and seed, with the mean estimates of its windows."""
    return _averaged(table, as_task(task), "recording", ("recording", "subject", "session", "run"))


def per_subject(table: Table, task: Task) -> Table:
    """One row for each subject and seed, with the mean estimates of their windows."""
    return _averaged(table, task, "subject", ("subject", "fold"))


def _averaged(table: Table, task: Task, by: str, kept: tuple[str, ...]) -> Table:
    if len(seeds := by_seed(table)) > 1:  # averaging over seeds would score an ensemble that nobody has
        parts = [_averaged(part, task, by, kept) for part in seeds.values()]
        return concatenate(parts) | {"seed": np.repeat(list(seeds), [len(part[by]) for part in parts])}
    _, first, which, counts = np.unique(table[by], True, True, True)
    means = np.stack([np.bincount(which, column) / counts for column in task.estimates_in(table).T], 1)
    about = {key: table[key][first] for key in table if key in kept}
    labels = {key: column for key, column in table.items() if key.startswith(("label", "baseline"))}
    if all(one_class_each(table[by], column) for key, column in labels.items() if key.startswith("label")):
        about |= {key: column[first] for key, column in labels.items()}
    return {**about, "windows": counts, **task.estimate_columns(means)}


@old_arguments(classes="task")
def outcomes_of(table: Table, task: Task | Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """The targets and the estimates in a table of predictions."""
    return as_task(task).targets_in(table), as_task(task).estimates_in(table)


def to_csv(table: Mapping[str, np.ndarray]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(table)
    writer.writerows(zip(*(map(to_cell, column.tolist()) for column in table.values()), strict=True))
    return text.getvalue()


def to_cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:.10g}"
    # A spreadsheet would run text that starts like a formula; the apostrophe keeps it text.
    risky = (
        isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r\n]", value) and not re.fullmatch(r"-\d+(\.\d+)?", value)
    )
    return f"'{value}" if risky else str(value)


def read_cell(column: str, text: str) -> Any:
    """The inverse of `to_csv` for one cell."""
    if column in ("fold", "seed"):
        return int(text)
    if column in ("onset", "end") or re.match(r"(p|confounds_p|tuned_p|shots\d+|alone\d+)_", column):
        return float(text or "nan")
    return text[1:] if text.startswith("'") and to_cell(text[1:]) == text else text
