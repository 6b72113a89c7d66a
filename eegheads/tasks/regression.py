"""One number for each trial, or several."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from eegheads.data.metadata import as_numbers
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError
from eegheads.tasks.base import TASKS, Table, Words
from eegheads.tasks.metrics import Metrics
from eegheads.tasks.multi_output import SeveralTargets, known_only
from eegheads.tasks.predictions import Predictions
from eegheads.utils.options import Positive


@dataclass
class _Errors(Metrics):
    #: The training mean of each label, for predictions that have no baseline of their own.
    means: dict[Any, float]
    scale: float
    names = ("mae", "rmse", "r2", "pearson_r", "baseline_mae")

    def _blind(self, predictions: Predictions) -> np.ndarray:
        means = np.broadcast_to([self.means[label] for label in predictions.labels], predictions.targets.shape)
        return means if predictions.baseline is None else predictions.baseline

    def compute(self, one: Predictions, weights: np.ndarray) -> dict[str, np.ndarray]:
        def mean(values: np.ndarray) -> np.ndarray:
            return known_only(values, weights)[:, 0]

        def covariance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return mean(a * b) - mean(a) * mean(b)

        # Centring first keeps the sums of squares exact.
        errors, truth = one.estimates - one.targets, one.targets - one.targets.mean()
        guess = errors + truth - np.nanmean(errors)
        squared, variance, spread = mean(errors**2), covariance(truth, truth), covariance(guess, guess)
        variance = np.where(variance > 1e-12 * np.mean(one.targets**2), variance, np.nan)
        # A constant answer has no correlation with anything, though the formula would divide by zero.
        spread = np.where(spread > 1e-20 * variance, spread, np.inf)
        return {
            "mae": mean(np.abs(errors)),
            "rmse": np.sqrt(squared),
            "r2": 1 - squared / variance,
            "pearson_r": covariance(truth, guess) / np.sqrt(variance * spread),
            "baseline_mae": mean(np.abs(self._blind(one) - one.targets)),
        }

    def chance(self, one: Predictions) -> dict[str, float]:
        return self.measure(replace(one, estimates=self._blind(one)), ("mae", "rmse")) | {"r2": 0.0, "pearson_r": 0.0}

    def terms(self, predictions: Predictions) -> tuple[np.ndarray, np.ndarray]:
        answers = predictions.estimates, self._blind(predictions)
        own, blind = (predictions.subject_means(np.abs(each - predictions.targets)) for each in answers)
        return own[:, np.isfinite(own).any(0)], blind[:, np.isfinite(own).any(0)]

    def noise(self, targets: np.ndarray) -> float:
        return self.scale * max(0.05, 2 / len(targets) ** 0.5)


@TASKS.register("regression")
class Regression(SeveralTargets):
    """Outputs are standardised by the training `mean` and `scale`, and estimates are in the labels' own unit."""

    headline, less_is_better, chance_words, curvature = "mae", True, "the training mean", 1.0
    words = Words(
        aim="estimate {labels}",
        score="The score was the mean absolute error (MAE), with subjects weighing the same, and it was compared with "
        "that of always answering the mean of the training data.",
        loss="squared error",
        linear_model="ridge regression",
        balancing="",
        test="a sign-flip permutation test over people",
    )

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

    def from_table(self, table: Table) -> Predictions:
        known = any(key.startswith("baseline") for key in table)
        return replace(super().from_table(table), baseline=self.stacked("baseline", table) if known else None)

    @property
    def metrics(self) -> Metrics:
        return _Errors(self.headline, dict(zip(self.labels, self.mean, strict=True)), float(self.scale.mean()))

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
