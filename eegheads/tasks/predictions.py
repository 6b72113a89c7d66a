"""What a model said of some trials, beside the truth."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from eegheads.data.identity import Groups, Identity, Level, ranks

#: Columns by name, with a row for each trial: the content of predictions.csv.
Table = dict[str, np.ndarray]
_NAMES = ("dataset", "subject", "session", "run", "recording")


@dataclass(frozen=True, eq=False)
class Predictions:
    """The form in which predictions are scored. `Task.from_table` makes them, and an index takes some of the rows.

    Attributes:
        labels: The name of each output.
        targets: The truth, in the task's form. It is None where the rows have no labels that the task knows.
        estimates: (rows, labels).
        columns: The rest of each row, such as its `subject`, `fold`, `seed` and label as text.
        baseline: The estimates of a model that knows only its training labels, where a task is measured against those.
        rivals: Other predictions for the same rows, by name, such as those from confounds alone.
    """

    labels: list[Any]
    targets: np.ndarray
    estimates: np.ndarray
    columns: Table = field(default_factory=dict)
    baseline: np.ndarray | None = None
    rivals: dict[str, "Predictions"] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.estimates)

    def __getitem__(self, rows: Any) -> Self:
        def part(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: each[rows] for key, each in value.items()}
            return None if value is None else value[rows]

        fields = ("targets", "estimates", "columns", "baseline", "rivals")
        return replace(self, **{name: part(getattr(self, name)) for name in fields})

    @cached_property
    def identity(self) -> Identity:
        """Where each row is from. Rows without a `subject`, say, are all of one."""
        names = (np.asarray(self.columns.get(key, np.full(len(self), "")), str) for key in _NAMES)
        times = (self.columns.get(key, np.full(len(self), np.nan)) for key in ("onset", "end"))
        return Identity(*names, *times)

    @cached_property
    def people(self) -> Groups:
        """The rows of each subject, with the subjects as `in_order` sorts them."""
        subjects = self.identity.groups("subject")
        return Groups(ranks(subjects.names)[subjects.index])

    def subject_means(self, values: np.ndarray) -> np.ndarray:
        """(rows, ...) to (subjects, ...), without the values that are NaN."""
        with np.errstate(invalid="ignore"):
            return self.people.sum(np.nan_to_num(values)) / self.people.sum(np.isfinite(values))

    def seeds(self) -> dict[int, Self]:
        """The rows of each seed. Those of several seeds together are the answers of no real model."""
        seeds = self.columns.get("seed", np.zeros(len(self), int))
        return {seed: self[seeds == seed] for seed in np.unique(seeds).tolist()}

    def by(self, level: Level) -> Self:
        """One row for each group and seed, with its mean estimates, and with its labels if all its rows agree."""
        names, seeds = self.identity.groups(level), Groups(self.columns.get("seed", np.zeros(len(self))))
        groups = Groups(seeds.index * len(names) + names.index)
        first = groups.first(self)
        agree = all(groups.constant(column) for key, column in self.columns.items() if key.startswith("label"))
        kept = ("dataset", "subject", "fold") if level == "subject" else _NAMES
        truth = ("label", "baseline") if agree else ()
        columns = {key: column for key, column in first.columns.items() if key in kept}
        columns |= {key: column for key, column in first.columns.items() if key.startswith(truth)}
        columns |= {"windows": groups.sizes} | ({"seed": first.columns["seed"]} if len(seeds) > 1 else {})
        if "caveats" in self.columns:
            marks = (
                {mark for cell in self.columns["caveats"][own] for mark in cell.split("; ")} for own in groups.rows()
            )
            columns["caveats"] = np.array(["; ".join(sorted(own - {""})) for own in marks])
        rivals = {name: rival.by(level) for name, rival in self.rivals.items()}
        targets: Any = first.targets if agree else None
        return replace(first, targets=targets, estimates=groups.mean(self.estimates), columns=columns, rivals=rivals)
