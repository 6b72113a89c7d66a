"""One number for each trial, or several."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from eegheads.data.metadata import as_numbers
from eegheads.data.splits import in_order
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError
from eegheads.tasks.base import TASKS, Table
from eegheads.tasks.multi_output import SeveralTargets, known_only
from eegheads.utils.options import Positive


def _metrics(targets: np.ndarray, estimates: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
    """Each as (draws, labels), for `weights` of (draws, trials). Centring first keeps the sums of squares exact."""
    errors, truth = estimates - targets, targets - np.nanmean(targets, 0)
    guess = errors + truth - np.nanmean(errors, 0)

    def covariance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return known_only(a * b, weights) - known_only(a, weights) * known_only(b, weights)

    squared, variance, spread = known_only(errors**2, weights), covariance(truth, truth), covariance(guess, guess)
    variance = np.where(variance > 1e-12 * np.nanmean(targets**2, 0), variance, np.nan)
    # A constant answer has no correlation with anything, though the formula would divide by zero.
    spread = np.where(spread > 1e-20 * variance, spread, np.inf)
    return {
        "mae": known_only(np.abs(errors), weights),
        "rmse": np.sqrt(squared),
        "r2": 1 - squared / variance,
        "pearson_r": covariance(truth, guess) / np.sqrt(variance * spread),
    }


@TASKS.register("regression")
class Regression(SeveralTargets):
    """Outputs are standardised by the training `mean` and `scale`, and estimates are in the labels' own unit."""

    headline, less_is_better, chance_words, curvature = "mae", True, "the training mean", 1.0

    def __init__(self, labels: Sequence[Any], mean: Sequence[float] = (), scale: Sequence[Positive] = ()) -> None:
        super().__init__(labels)
        self.mean = np.array(mean, float) if len(mean) else np.zeros(len(self.labels))
        self.scale = np.array(scale, float) if len(scale) else np.ones(len(self.labels))
        if not len(self.mean) == len(self.scale) == len(self.labels):
            raise EEGHeadsError("A regression needs one mean and one scale for each target.")

    @property
    def config(self) -> dict[str, Any]:
        return super().config | {"mean": self.mean.tolist(), "scale": self.scale.tolist()}

    @classmethod
    def read(cls, trials: Trials) -> tuple[list[Any], np.ndarray]:
        if trials.labels is None:
            raise EEGHeadsError("The trials have no labels, and regression needs numbers. Name a column with --labels.")
        values = as_numbers(trials.labels, "Regression")
        values = values if trials.several_labels else values[:, None]
        return list(trials.label_names) or (
            ["target"] if values.shape[1] == 1 else list(range(values.shape[1]))
        ), values

    def calibrate(self, trials: Trials) -> None:
        targets = self.targets(trials)
        weights = self.weights(targets, trials.subjects)
        self.mean = np.mean(weights * np.nan_to_num(targets), 0)
        spread = np.sqrt(np.mean(weights * np.nan_to_num(targets - self.mean) ** 2, 0))
        self.scale = np.where(spread > 0, spread, 1.0)

    def alone(self, number: int) -> Self:
        return type(self)(*(each[number : number + 1] for each in (self.labels, self.mean, self.scale)))  # type: ignore[arg-type]

    def strata(self, trials: Trials) -> np.ndarray:
        """The halves of the first target."""
        first = self.targets(trials)[:, 0]
        return np.where(_upper_half(first), f"high {self.labels[0]}", f"low {self.labels[0]}")

    def losses(self, outputs: Tensor, targets: Tensor, smoothing: float = 0.0) -> Tensor:
        truth = (targets.view_as(outputs) - outputs.new_tensor(self.mean)) / outputs.new_tensor(self.scale)
        return (outputs - truth.nan_to_num().to(outputs.dtype)).square() * ~truth.isnan() / 2

    def ridge_targets(self, targets: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self.outputs(targets))

    def loss_and_slope(self, outputs: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        errors = outputs - self.ridge_targets(targets)
        return errors**2 / 2, errors

    def finished(self, outputs: Tensor) -> Tensor:
        outputs = outputs.to(torch.promote_types(outputs.dtype, torch.float32))
        return outputs * outputs.new_tensor(self.scale.tolist()) + outputs.new_tensor(self.mean.tolist())

    def estimates(self, outputs: np.ndarray) -> np.ndarray:
        return outputs * self.scale + self.mean

    def outputs(self, estimates: np.ndarray) -> np.ndarray:
        return (estimates - self.mean) / self.scale

    def probabilities(self, estimates: np.ndarray) -> np.ndarray:
        raise EEGHeadsError("A regressor answers with numbers and has no probabilities. Use predict.")

    def answers(self, estimates: np.ndarray) -> np.ndarray:
        return estimates[..., 0] if len(self.labels) == 1 else estimates

    def label_columns(self, trials: Trials) -> Table:
        labels = super().label_columns(trials)
        return labels and labels | self.columns("baseline", np.tile(self.mean, (len(trials), 1)))

    def estimate_columns(self, estimates: np.ndarray) -> Table:
        return self.columns("prediction", estimates)

    def estimates_in(self, table: Table) -> np.ndarray:
        return self.stacked("prediction", table)

    def _blind(self, table: Table) -> Table:
        """The table of answering the mean of each trial's training fold."""
        known = any(key.startswith("baseline") for key in table)
        means = self.stacked("baseline", table) if known else np.tile(self.mean, (len(self.targets_in(table)), 1))
        return table | self.estimate_columns(means)

    def score_each(self, table: Table, subjects: np.ndarray | None) -> list[dict[str, Any]]:
        targets, scores = self.targets_in(table), []
        estimates, blind, weights = (
            self.estimates_in(table),
            self.estimates_in(self._blind(table)),
            self.weights(targets, subjects),
        )
        for j in range(len(self.labels)):
            found = dict.fromkeys(("mae", "rmse", "r2", "pearson_r", "baseline_mae"), np.nan)
            if weights[:, j].any():
                found |= {
                    name: value.item()
                    for name, value in _metrics(targets[:, [j]], estimates[:, [j]], weights[:, [j]].T).items()
                }
                found["baseline_mae"] = known_only(np.abs(blind - targets)[:, [j]], weights[:, [j]].T).item()
            scores.append({name: value if np.isfinite(value) else None for name, value in found.items()})
        return scores

    def chance_levels(self, table: Table) -> dict[str, float]:
        blind = self._mean_score(self._blind(table), table["subject"])
        return {"mae": blind["mae"], "rmse": blind["rmse"], "r2": 0.0, "pearson_r": 0.0}

    def resampled(self, table: Table, weights: np.ndarray) -> dict[str, np.ndarray]:
        targets = self.targets_in(table)
        scores = _metrics(targets, self.estimates_in(table), weights)
        scores["baseline_mae"] = known_only(np.abs(self.estimates_in(self._blind(table)) - targets), weights)
        return {name: values.mean(1) for name, values in scores.items()}

    def subject_scores(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        targets = self.targets_in(table)
        members = (np.array(in_order(table["subject"]))[:, None] == table["subject"]).astype(np.float32)
        own, blind = (
            known_only(np.abs(self.estimates_in(each) - targets), members) for each in (table, self._blind(table))
        )
        return own[:, np.isfinite(own).any(0)], blind[:, np.isfinite(own).any(0)]

    def noise(self, targets: np.ndarray) -> float:
        return float(self.scale.mean()) * max(0.05, 2 / len(targets) ** 0.5)

    def one_baseline(self, x: np.ndarray, targets: np.ndarray, new: np.ndarray) -> np.ndarray:
        from sklearn.linear_model import RidgeCV

        return RidgeCV(np.logspace(-2, 5, 15)).fit(x, targets).predict(new)

    def groups(self, targets: np.ndarray) -> list[tuple[Any, np.ndarray, np.ndarray]]:
        """Each half of each target, with the direction that leads towards it."""
        found = []
        for label, column, direction in zip(self.labels, targets.T, np.eye(len(self.labels)), strict=True):
            upper = _upper_half(column)
            found += [(f"low {label}", np.isfinite(column) & ~upper, -direction), (f"high {label}", upper, direction)]
        return [group for group in found if group[1].any()]

    def believed(self, estimates: np.ndarray) -> np.ndarray:
        return estimates


def _upper_half(values: np.ndarray) -> np.ndarray:
    """A score with a ceiling may have its median there."""
    known = values[np.isfinite(values)]
    middle = np.median(known) if len(known) else 0.0
    return values > middle if (known > middle).any() else values >= middle
