"""Tables of predictions, and their form as CSV."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from eegheads.data.identity import Level
from eegheads.data.trials import Trials
from eegheads.tasks.base import Table, Task
from eegheads.tasks.classification import as_task
from eegheads.tasks.predictions import Predictions
from eegheads.utils.moved import old_arguments, old_names

__getattr__ = old_names(__name__)
#: What starts the name of a confound, of an estimate from the confounds alone, and of one from a person's own copy.
GIVEN, ALONE, TUNED = "confound_", "confounds_", "tuned_"
CONTROLS = ("usual_answer", "without_eyes", "before_the_cue", "without_backbone")
#: The rivals whose columns are bare estimates, with no answers: they have NaN where a trial is not scored.
_BARE = re.compile(rf"((shots|alone)\d+|{'|'.join(CONTROLS)})(?=_|$)")


def concatenate(tables: Sequence[Table]) -> Table:
    tables = [table for table in tables if any(map(len, table.values()))] or tables[:1]  # an empty one may lack columns
    return {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}


def rival(table: Table, prefix: str) -> Table:
    """The table with the estimates whose names start with `prefix` in place of the model's."""
    return table | {key.removeprefix(prefix): column for key, column in table.items() if key.startswith(prefix)}


@old_arguments(classes="task", probabilities="estimates")
def prediction_table(trials: Trials, task: Task | Sequence[Any], estimates: np.ndarray) -> Table:
    return {
        **({} if trials.datasets is None else {"dataset": np.asarray(trials.datasets, str)}),
        "recording": trials.recordings,
        "subject": np.asarray(trials.subjects, str),
        "session": trials.sessions,
        "run": trials.runs,
        "onset": trials.onsets,
        "end": trials.ends,
        **as_task(task).label_columns(trials),
        **as_task(task).estimate_columns(estimates),
    }


def predictions_of(trials: Trials, task: Task, estimates: np.ndarray) -> Predictions:
    return task.from_table(prediction_table(trials, task, estimates))


def rival_columns(rivals: Mapping[str, Predictions], task: Task) -> Table:
    """The columns that rivals add to a table of predictions."""
    table: Table = {}
    for name, each in rivals.items():
        bare = dict(zip(task.labels, each.estimates.T, strict=True))
        own = bare if _BARE.match(name) else task.estimate_columns(each.estimates)
        table |= {key: column for key, column in each.columns.items() if key.startswith(GIVEN)}
        table |= {f"{name}_{key}": column for key, column in own.items()}
    return table


def predictions_in(table: Table, task: Task) -> Predictions:
    """`Task.from_table` with the rivals that `rival_columns` wrote."""
    own, found = task.from_table(table), {}
    for name in dict.fromkeys(bare[0] if (bare := _BARE.match(key)) else key.partition("_")[0] for key in table):
        if _BARE.match(name):
            found[name] = np.stack([table[f"{name}_{label}"] for label in task.labels], 1)
        elif f"{name}_" in (ALONE, TUNED):
            found[name] = task.estimates_in(rival(table, f"{name}_"))
    return replace(own, rivals={name: replace(own, estimates=estimates) for name, estimates in found.items()})


@old_arguments(classes="task")
def per_recording(table: Table, task: Task | Sequence[Any]) -> Table:
    """One row for each recording and seed, with the mean estimates of its windows."""
    return _table_by("recording", table, as_task(task))


def per_subject(table: Table, task: Task) -> Table:
    """One row for each subject and seed, with the mean estimates of their windows."""
    return _table_by("subject", table, task)


def _table_by(level: Level, table: Table, task: Task) -> Table:
    columns = task.to_table(task.from_table(table).by(level))
    return {key: columns[key] for key in sorted(columns, key="seed".__eq__)}  # which stands last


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
    if column in ("onset", "end") or re.match(r"(p|confounds_p|tuned_p)_", column) or _BARE.match(column):
        return float(text or "nan")
    return text[1:] if text.startswith("'") and to_cell(text[1:]) == text else text
