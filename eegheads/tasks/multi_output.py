"""What the tasks share in which each output stands alone, and a trial may lack some of its labels."""

import copy
from typing import Any, Self

import numpy as np

from eegheads.data.splits import in_order
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, listing, notice
from eegheads.tasks.base import Table, Task
from eegheads.tasks.subjects import subject_weights


def known_only(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mean of each column of (trials, labels) without NaN, under each row of `weights` (draws, trials)."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return weights @ np.nan_to_num(values) / (weights @ np.isfinite(values))


class SeveralTargets(Task):
    """Targets are floats (trials, labels), with NaN where a label is missing."""

    noun, independent = "targets", True

    @classmethod
    def read(cls, trials: Trials) -> tuple[list[Any], np.ndarray]:
        """The names of the labels of `trials`, and their values as targets."""
        raise NotImplementedError

    @classmethod
    def of(cls, trials: Trials) -> Self:
        task = cls(cls.read(trials)[0])
        task.untrained(trials, "The data")
        task.calibrate(trials)
        return task

    def matched(self, trials: Trials) -> Self:
        nameless = not trials.label_names and len(self.read(trials)[0]) == len(self.labels)
        return (
            self
            if nameless and self.labels != list(range(len(self.labels))) and trials.several_labels
            else super().matched(trials)
        )

    def targets(self, trials: Trials) -> np.ndarray:
        names, values = self.read(trials)
        if set(map(str, names)) >= set(map(str, self.labels)):
            return values[:, [list(map(str, names)).index(str(label)) for label in self.labels]]
        if trials.label_names or len(names) != len(self.labels):
            raise EEGHeadsError(
                f"The trials have the labels {listing(names)}, but the model has {listing(self.labels)}. "
                "Name the model's with --labels."
            )
        return values

    def labelled(self, trials: Trials) -> Trials:
        missing = np.isnan(self.targets(trials))
        for label, lacking in zip(self.labels, missing.T, strict=True):
            if lacking.any():
                people = listing(in_order(trials.subjects[lacking]), 5)
                notice(f"{lacking.sum()} trials (of {people}) have no {label}, so they neither train nor score it.")
        return trials[~missing.all(1)] if missing.all(1).any() else trials

    def untrained(self, trials: Trials, title: str | None = None) -> list[Any]:
        columns = zip(self.labels, self.targets(trials).T, strict=True)
        missing = [label for label, column in columns if len(np.unique(column[np.isfinite(column)])) < 2]
        if missing and title:
            raise EEGHeadsError(
                f"{title} has fewer than two different values of {listing(missing)} to train on. Leave that label "
                "out, or give more subjects who differ in it."
            )
        return missing

    def weights(self, targets: np.ndarray, subjects: np.ndarray | None = None, balanced: bool = True) -> np.ndarray:
        weights = np.zeros(targets.shape)
        for column, known in enumerate(np.isfinite(targets).T):
            people = None if subjects is None else np.asarray(subjects)[known]
            if known.any():
                weights[known, column] = self.column_weights(targets[known, column], people, balanced) / known.mean()
        return weights

    def column_weights(self, targets: np.ndarray, subjects: np.ndarray | None, balanced: bool) -> np.ndarray:
        """Weights of mean one for the known values of one label."""
        return np.ones(len(targets)) if subjects is None else subject_weights(subjects)

    def alone(self, number: int) -> Self:
        task = copy.copy(self)
        task.labels = self.labels[number : number + 1]
        return task

    def _key(self, kind: str, label: Any) -> str:
        return kind if len(self.labels) == 1 and kind != "p" else f"{kind}_{label}"

    def columns(self, kind: str, values: np.ndarray) -> Table:
        """(trials, labels) as columns that are named by `kind` and, if there are several, by the label."""
        return {self._key(kind, label): column for label, column in zip(self.labels, values.T, strict=True)}

    def stacked(self, kind: str, table: Table) -> np.ndarray:
        """The inverse of `columns`."""
        return np.stack([table[self._key(kind, label)] for label in self.labels], 1).astype(float)

    def label_columns(self, trials: Trials) -> Table:
        try:
            return self.columns("label", self.targets(trials) if len(trials) else np.empty((0, len(self.labels))))
        except EEGHeadsError:  # new recordings may have no labels, or events that are no numbers
            return {}

    def targets_in(self, table: Table) -> np.ndarray:
        return self.stacked("label", table)

    def parsed(self, table: Table) -> Table:
        numeric = [key for key in table if key.startswith(("label", "prediction", "baseline"))]
        return table | {key: np.array([float(cell or "nan") for cell in table[key].tolist()]) for key in numeric}

    def linear_baseline(self, x: np.ndarray, targets: np.ndarray, new: np.ndarray) -> np.ndarray:
        known = np.isfinite(targets).T
        return np.stack([self.one_baseline(x[rows], targets[rows, j], new) for j, rows in enumerate(known)], 1)

    def one_baseline(self, x: np.ndarray, targets: np.ndarray, new: np.ndarray) -> np.ndarray:
        """`linear_baseline` for the known values of one label."""
        raise NotImplementedError
