"""Several labels, each of which a trial has or lacks."""

import re
from typing import Any

import numpy as np
from scipy.special import expit, logit
from torch import Tensor
from torch.nn import functional as F

from eegheads.data.metadata import as_numbers, is_missing
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, listing
from eegheads.tasks.base import TASKS, Table, Words
from eegheads.tasks.class_scores import CLASS_MEASURES, ClassMetrics, as_classes, by_class, swapping_p_value
from eegheads.tasks.classification import Classification
from eegheads.tasks.metrics import Metrics, each_label
from eegheads.tasks.multi_output import SeveralTargets
from eegheads.tasks.predictions import Predictions
from eegheads.tasks.subjects import balancing_weights

_WORDS = dict.fromkeys(("yes", "y", "true", "present"), "1") | dict.fromkeys(("no", "n", "false", "absent"), "0")


class _LabelMetrics(ClassMetrics):
    def terms(self, predictions: Predictions) -> tuple[np.ndarray, np.ndarray]:
        """The recall of no and of yes for each label. A label that shows only one of them has that one twice."""
        targets, answers = predictions.targets, predictions.estimates > 0.5
        no, yes = (predictions.subject_means(np.where(targets == value, answers == value, np.nan)) for value in (0, 1))
        has_no, has_yes = np.isfinite(no).any(0), np.isfinite(yes).any(0)
        own = np.hstack([np.where(has_no, no, yes), np.where(has_yes, yes, no)])
        blind, scored = 0 * own + np.tile(np.where(has_no & has_yes, 0.5, 1.0), 2), np.tile(has_no | has_yes, 2)
        return own[:, scored], blind[:, scored]

    def noise(self, targets: np.ndarray) -> float:
        return max(map(super().noise, (column[np.isfinite(column)] for column in targets.T)))

    def chance_p_value(self, predictions: Predictions) -> float:
        """Where each person has one set of labels, two-sided by shuffling those sets among the people."""
        people = predictions.identity.groups("subject")
        if not people.constant(predictions.targets):
            return 0.0
        no, yes = (people.first(predictions.targets) == value for value in (0, 1))
        worth = (yes / yes.sum(0).clip(1) - no / no.sum(0).clip(1)) * (yes.any(0) & no.any(0))
        return swapping_p_value(people.mean(predictions.estimates > 0.5) @ worth.T)

    def details(self, predictions: Predictions, weights: np.ndarray) -> dict[str, dict[Any, np.ndarray]]:
        each = ((one, weights[:, rows]) for rows, one in each_label(predictions) if (one.targets == 1).any())
        found = {one.labels[0]: by_class(*as_classes(one), own) for one, own in each}
        return {name: {label: own[name][1] for label, own in found.items()} for name in CLASS_MEASURES}


@TASKS.register("multilabel")
class MultiLabel(SeveralTargets):
    """Each output is the logit of one label. Each metric is the mean over the labels of its value for two classes."""

    headline, noun = "balanced_accuracy", "labels"
    words = Words(
        aim="say which of the labels {labels} applied",
        score="The score was the balanced accuracy of each label at a threshold of 0.5, with subjects weighing the "
        "same, averaged over the labels.",
        loss="binary cross-entropy",
    )

    @classmethod
    def read(cls, trials: Trials) -> tuple[list[Any], np.ndarray]:
        """Columns of 0 and 1 or of yes and no, or one column of lists such as "spike;slowing"."""
        if trials.labels is None:
            raise EEGHeadsError("The trials have no labels, and training needs them. Name the columns with --labels.")
        cells, which = np.unique(np.asarray(trials.labels, str), return_inverse=True)
        plain = np.array([_WORDS.get(cell.strip().lower(), cell) for cell in cells.tolist()])
        if not trials.several_labels and any(
            re.search("[a-z;|+]", cell, re.IGNORECASE) and not is_missing(cell) for cell in plain
        ):
            lists = [{name.strip() for name in re.split("[;|+,]", cell)} - {"", "none"} for cell in cells.tolist()]
            unknown = np.array([is_missing(cell) and cell.lower() != "none" for cell in cells.tolist()])
            names = sorted({name for own, gap in zip(lists, unknown, strict=True) if not gap for name in own})
            return names, np.where(unknown[:, None], np.nan, [[name in own for name in names] for own in lists])[which]
        values = as_numbers(plain, "The task multilabel")
        if strange := sorted(set(values[np.isfinite(values)].tolist()) - {0, 1}):
            raise EEGHeadsError(
                f"The task multilabel takes labels of 0 and 1, or yes and no; found {listing(strange, 4)}."
            )
        values = values[which].reshape(trials.labels.shape if trials.several_labels else (-1, 1))
        return list(trials.label_names) or list(range(len(values.T))), values

    def targets(self, trials: Trials) -> np.ndarray:
        names, values = self.read(trials)
        if len(names) == 1 < len(self.labels) and (np.char.lower(np.asarray(trials.labels, str)) == "none").all():
            return np.zeros((len(trials), len(self.labels)))  # `read` takes a column of empty lists for one of gaps
        if trials.several_labels or names in ([*trials.label_names], [0]) or set(names) > set(self.labels):
            return super().targets(trials)
        if strange := sorted(set(names) - set(self.labels)):
            raise EEGHeadsError(
                f"The trials have the labels {listing(strange)}, which are not among the model's "
                f"({listing(self.labels)}). Name the model's with --labels."
            )
        absent = 0 * values.sum(1)  # these lists need not name every label that the model knows
        return np.stack([values[:, names.index(name)] if name in names else absent for name in self.labels], 1)

    def strata(self, trials: Trials) -> np.ndarray:
        """Whether a trial has the first label."""
        return np.where(self.targets(trials)[:, 0] == 1, str(self.labels[0]), f"not {self.labels[0]}")

    def column_weights(self, targets: np.ndarray, subjects: np.ndarray | None, balanced: bool) -> np.ndarray:
        return balancing_weights(targets, subjects) if balanced else super().column_weights(targets, subjects, False)

    def losses(self, outputs: Tensor, targets: Tensor, smoothing: float = 0.0) -> Tensor:
        targets = targets.view_as(outputs).to(outputs.dtype)
        truth = targets.nan_to_num() * (1 - smoothing) + smoothing / 2
        return F.binary_cross_entropy_with_logits(outputs, truth, reduction="none") * ~targets.isnan()

    def ridge_targets(self, targets: np.ndarray) -> np.ndarray:
        return np.nan_to_num(targets - 0.5)

    def loss_and_slope(self, outputs: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        truth = np.nan_to_num(targets)
        return np.logaddexp(0, outputs) - truth * outputs, expit(outputs) - truth

    def estimates(self, outputs: np.ndarray) -> np.ndarray:
        return expit(outputs)

    def outputs(self, estimates: np.ndarray) -> np.ndarray:
        return logit(estimates.clip(1e-15, 1 - 1e-15))

    def answers(self, estimates: np.ndarray) -> np.ndarray:
        return (estimates > 0.5).astype(int)

    def estimate_columns(self, estimates: np.ndarray) -> Table:
        return self.columns("prediction", self.answers(estimates)) | self.columns("p", estimates)

    @property
    def metrics(self) -> Metrics:
        return _LabelMetrics(self.headline)

    def one_baseline(self, x: np.ndarray, targets: np.ndarray, new: np.ndarray) -> np.ndarray:
        return Classification([0, 1]).linear_baseline(x, targets.astype(int), new)[:, 1]

    def groups(self, targets: np.ndarray) -> list[tuple[Any, np.ndarray, np.ndarray]]:
        """The trials that have each label; all trials if none has it."""
        masks = [has if has.any() else ~has for has in (targets == 1).T]
        return list(zip(self.labels, masks, np.eye(len(self.labels)), strict=True))

    def believed(self, estimates: np.ndarray) -> np.ndarray:
        return self.answers(estimates).astype(float)
