"""Scores from class numbers and probabilities, in which every subject weighs the same."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import stats

from eegheads.data.identity import Groups, ranks
from eegheads.errors import EEGHeadsError, listing
from eegheads.tasks.metrics import Metrics
from eegheads.tasks.predictions import Predictions
from eegheads.tasks.subjects import balancing_weights, subject_weights
from eegheads.utils.moved import old_names

__getattr__ = old_names(__name__)
_DRAWS = 20_000
METRICS = ("balanced_accuracy", "accuracy", "kappa", "weighted_f1", "auroc", "auc_pr")
CLASS_MEASURES = ("sensitivity", "specificity", "auroc", "ppv", "npv")


def _units(targets: np.ndarray, subjects: np.ndarray) -> list[np.ndarray]:
    """The sets of trials that are scored apart: each subject's if everyone has two classes or more, else all as one."""
    people = Groups(subjects)
    own = people.rows()
    return own if all(np.ptp(targets[rows]) for rows in own) else [np.arange(len(targets))]


def score(
    targets: np.ndarray, probabilities: np.ndarray, names: Iterable[str] = METRICS, subjects: np.ndarray | None = None
) -> dict[str, Any]:
    """Each named metric, or None where the trials leave it undefined. Without `subjects`, all trials weigh the same."""
    subjects = np.zeros(len(targets)) if subjects is None else np.asarray(subjects)
    if not np.isfinite(probabilities).all():
        raise EEGHeadsError(
            "The model's outputs are not finite, so they have no score. Check the data's unit and train.lr."
        )
    weights, names = subject_weights(subjects), list(names)
    units = _units(targets, subjects) if names != ["balanced_accuracy"] else []
    each = [resampled(targets[rows], probabilities[rows], weights[None, rows]) for rows in units]
    values = {name: np.mean([unit[name] for unit in each]) for name in names if name != "balanced_accuracy"}
    values["balanced_accuracy"] = np.average(
        probabilities.argmax(1) == targets, weights=balancing_weights(targets, subjects)
    )
    return {name: float(values[name]) if np.isfinite(values[name]) else None for name in names}


def chance_levels(targets: np.ndarray, classes: int, subjects: np.ndarray | None = None) -> dict[str, float]:
    """The most that `score` gives for a constant answer, or for guesses at the classes' own frequencies."""
    subjects = np.zeros(len(targets)) if subjects is None else np.asarray(subjects)
    weights = subject_weights(subjects)
    shares = np.stack([np.bincount(targets[rows], weights[rows], classes) for rows in _units(targets, subjects)])
    shares = shares / shares.sum(1, keepdims=True)
    guesses = np.vstack([np.eye(classes), shares.mean(0)])[:, None]
    f1 = 2 * shares * guesses / (shares + guesses).clip(1e-12)
    return {
        "balanced_accuracy": 1 / len(np.unique(targets)),
        "accuracy": float(shares.mean(0).max()),
        "kappa": 0.0,
        "weighted_f1": float((shares * f1).sum(2).mean(1).max()),
        "auroc": 0.5,
        "auc_pr": float(np.mean(shares[:, 1] if classes == 2 else 1 / (shares > 0).sum(1))),
    }


def confusions(targets: np.ndarray, probabilities: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    """Counts of trials by (subject, true class, answer), with the subjects sorted."""
    people, classes = Groups(subjects), probabilities.shape[1]
    counts = np.zeros((len(people), classes, classes), int)
    np.add.at(counts, (ranks(people.names)[people.index], targets, probabilities.argmax(1)), 1)
    return counts


def recalls(counts: np.ndarray) -> np.ndarray:
    """(subjects, classes that occur) from `confusions`, with NaN where a subject lacks the class."""
    totals = counts.sum(2)
    return (counts.diagonal(0, 1, 2) / np.where(totals, totals, np.nan))[:, totals.any(0)]


def chance_p_value(counts: np.ndarray) -> float:
    """Two-sided: would labels that have nothing to do with the answers give this balanced accuracy of `confusions`?

    Subjects of one class swap labels with each other. The others have theirs shuffled within themselves, once as whole
    classes, since neighbouring trials resemble each other, and once trial by trial, since a class of few trials is
    noisier than a class of many. The larger p-value counts.
    """
    rng, totals = np.random.default_rng(0), counts.sum(2)
    answers, has = counts / totals.clip(1)[..., None], totals > 0
    weight = 1 / (has.sum(0).clip(1) * has.any(0).sum())
    observed = (answers.diagonal(0, 1, 2) * weight).sum()
    single = has.sum(1) == 1
    labels = rng.permuted(np.tile(has[single].argmax(1), (_DRAWS, 1)), axis=1)
    null = np.tile((answers[single].sum(1) * weight)[np.arange(single.sum()), labels].sum(1), (2, 1))
    for subject in np.flatnonzero(~single):
        own, given = np.flatnonzero(has[subject]), counts[subject].sum(0)
        null[0] += answers[subject][rng.permuted(np.tile(own, (_DRAWS, 1)), axis=1), own] @ weight[own]
        tables = stats.random_table.rvs(totals[subject], given, size=_DRAWS, random_state=rng)
        null[1] += tables.diagonal(0, 1, 2) @ (weight / totals[subject].clip(1))
    return _two_sided(null, observed)


def swapping_p_value(gains: np.ndarray) -> float:
    """Two-sided, where `gains[i, j]` is what the answers of person i would score under the labels of person j."""
    people = np.arange(len(gains))
    shuffled = np.random.default_rng(0).permuted(np.tile(people, (_DRAWS, 1)), axis=1)
    return _two_sided(gains[people, shuffled].sum(1), gains.trace())


def _two_sided(null: np.ndarray, observed: float) -> float:
    """The p-value among `_DRAWS` values of a shuffled score. Of several rows of those, the largest."""
    tail = np.minimum((null >= observed - 1e-9).sum(-1), (null <= observed + 1e-9).sum(-1))
    return float(min(1.0, 2 * (tail.max() + 1) / (_DRAWS + 1)))


def ranking_curve(positive: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weight of the positives and of the negatives above each threshold, from none to all, for each draw."""
    order = np.argsort(-scores, kind="stable")
    last = np.flatnonzero(np.diff(scores[order], append=-np.inf))
    hits, alarms = (
        np.pad((weights * kind)[:, order].cumsum(1)[:, last], [(0, 0), (1, 0)]) for kind in (positive, ~positive)
    )
    return hits, alarms


@np.errstate(invalid="ignore", divide="ignore")
def by_class(targets: np.ndarray, probabilities: np.ndarray, weights: np.ndarray) -> dict[str, dict[int, np.ndarray]]:
    """Each class against the rest, for each row of `weights` (draws, trials)."""
    found: dict[str, dict[int, np.ndarray]] = {name: {} for name in (*CLASS_MEASURES, "auc_pr")}
    for c in np.unique(targets).tolist():
        positive, said = targets == c, probabilities.argmax(1) == c
        hits, alarms = ranking_curve(positive, probabilities[:, c], weights)
        found["sensitivity"][c] = weights @ (positive & said) / hits[:, -1]
        found["specificity"][c] = weights @ (~positive & ~said) / alarms[:, -1]
        found["ppv"][c] = weights @ (positive & said) / (weights @ said)
        found["npv"][c] = weights @ (~positive & ~said) / (weights @ ~said)
        found["auroc"][c] = np.trapezoid(hits, alarms) / (hits[:, -1] * alarms[:, -1])
        found["auc_pr"][c] = (np.diff(hits) * np.nan_to_num(hits / (hits + alarms))[:, 1:]).sum(1) / hits[
            :, -1
        ] + 0 * found["auroc"][c]
    return found


@np.errstate(invalid="ignore", divide="ignore")
def resampled(targets: np.ndarray, probabilities: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
    """`METRICS` as scikit-learn defines them, for all rows of `weights` (draws, trials) at once.

    scikit-learn takes 10 ms for each draw, which is too slow for thousands. Of two classes the second is the positive
    one; of more, each that occurs is taken against the rest. On one class, kappa and the areas are NaN.
    """
    classes, each = np.eye(probabilities.shape[1]), by_class(targets, probabilities, weights)
    truth, said, shares = classes[targets], classes[probabilities.argmax(1)], weights / weights.sum(1, keepdims=True)
    true, chosen, right = shares @ truth, shares @ said, shares @ (truth * said)
    expected, positives = (true * chosen).sum(1), [max(each["auroc"])] if len(classes) == 2 else list(each["auroc"])
    return {
        "balanced_accuracy": np.mean(list(each["sensitivity"].values()), 0),
        "accuracy": right.sum(1),
        "kappa": (right.sum(1) - expected) / (1 - expected) + 0 * each["auroc"][positives[0]],
        "weighted_f1": (true * np.nan_to_num(2 * right / (true + chosen))).sum(1),
        **{name: np.mean([each[name][c] for c in positives], 0) for name in ("auroc", "auc_pr")},
    }


def as_classes(one: Predictions) -> tuple[np.ndarray, np.ndarray]:
    """Class numbers and probabilities. A label that a trial has or lacks is two classes."""
    if one.targets.ndim == 1:
        return one.targets, one.estimates
    return one.targets[:, 0].astype(int), np.hstack([1 - one.estimates, one.estimates])


class ClassMetrics(Metrics):
    names = METRICS

    def compute(self, one: Predictions, weights: np.ndarray) -> dict[str, np.ndarray]:
        return resampled(*as_classes(one), weights)

    def measure(self, one: Predictions, names: Iterable[str]) -> dict[str, Any]:
        return score(*as_classes(one), names, one.people.index)

    def chance(self, one: Predictions) -> dict[str, float]:
        return chance_levels(as_classes(one)[0], max(2, len(one.labels)), one.people.index)

    def terms(self, predictions: Predictions) -> tuple[np.ndarray, np.ndarray]:
        own = recalls(confusions(*as_classes(predictions), predictions.people.index))
        return own, 0 * own + 1 / own.shape[1]

    def noise(self, targets: np.ndarray) -> float:
        counts = np.unique(targets, return_counts=True)[1]
        return max(0.05, 3 * float(np.sqrt(((len(counts) - 1) / counts).sum())) / len(counts) ** 2)

    def chance_p_value(self, predictions: Predictions) -> float:
        return chance_p_value(confusions(*as_classes(predictions), predictions.people.index))

    def details(self, predictions: Predictions, weights: np.ndarray) -> dict[str, dict[Any, np.ndarray]]:
        found, labels = by_class(*as_classes(predictions), weights), predictions.labels
        return {name: {labels[c]: draws for c, draws in found[name].items()} for name in found if name != "auc_pr"}

    def caveats(self, predictions: Predictions) -> list[str]:
        absent = sorted(str(label) for c, label in enumerate(predictions.labels) if c not in predictions.targets)
        sentence = f"No held-out trial is of {listing(absent)}, so the scores cover the other classes only."
        return [sentence] if absent and predictions.targets.ndim == 1 else []
