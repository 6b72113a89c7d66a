"""One answer a person, how sure its score is, and whether it beats knowing nothing."""

from typing import Any

import numpy as np
from scipy import stats

from eegheads.evaluation.statistics import ALPHA, paired_p_values
from eegheads.tasks.base import Task
from eegheads.tasks.metrics import mean_over
from eegheads.tasks.predictions import Predictions
from eegheads.tasks.subjects import mean_of
from eegheads.utils.moved import old_names

__getattr__ = old_names(__name__)
_DRAWS = 2000


def resampling_weights(targets: np.ndarray) -> np.ndarray:
    """How often each person occurs in each draw, with the sample itself first. Classes keep their sizes."""
    strata = targets if targets.ndim == 1 else np.zeros(len(targets), int)
    rng, weights = np.random.default_rng(0), np.ones((1 + _DRAWS, len(targets)))
    for stratum in np.unique(strata):
        size = int((strata == stratum).sum())
        weights[1:, strata == stratum] = rng.multinomial(size, np.full(size, 1 / size), _DRAWS)
    return weights


def tail_share(sizes: np.ndarray) -> float:
    """Resampling few people understates their spread, so the percentiles are widened as Student's t would be."""
    size = max(2, sizes.min())
    return float(stats.norm.cdf(stats.t.ppf(ALPHA / 2, size - 1) * (size / (size - 1)) ** 0.5))


def _interval(draws: np.ndarray, tail: float, people: float | None) -> list[float] | None:
    """For a score from 0 to 1, `people` is how many it rests on.

    If they were all answered rightly, or all wrongly, every draw is the same. The interval therefore leaves room for
    the share of people of another kind that a sample of this size may miss altogether. For a plain share of none or of
    all, that is the exact binomial bound.
    """
    value, draws = draws[0], draws[1:][np.isfinite(draws[1:])]
    if len(draws) <= _DRAWS / 2:
        return None
    low, high = np.quantile(draws, [tail, 1 - tail])
    if people:
        seen = (ALPHA / 2) ** (1 / people)
        low, high = min(low, seen * value), max(high, 1 - seen * (1 - value))
    return [float(low), float(high)]


def person_scores(predictions: Predictions, task: Task) -> dict[str, Any]:
    """The scores of each person's mean estimates, averaged over seeds, with intervals and a one-sided p-value."""
    metrics, seeds = task.metrics, list(predictions.by("subject").seeds().values())
    targets = seeds[0].targets
    sizes = np.isfinite(metrics.terms(seeds[0])[0]).sum(0)  # the people in each class, or with each target
    weights, tail = resampling_weights(targets), tail_share(sizes)
    summaries = [metrics.summarize(each) for each in seeds]
    drawn = mean_over([metrics.resampled(each, weights) for each in seeds])
    details = mean_over([metrics.details(each, weights) for each in seeds])

    def described(name: str, label: Any) -> dict[str, Any]:
        draws = details[name][label]
        truth = task.ridge_targets(targets)[:, task.labels.index(label)]
        groups = {"sensitivity": (truth > 0).sum(), "specificity": (truth < 0).sum()}
        interval = _interval(draws, tail, groups.get(name, min(groups.values())))
        return {"value": float(draws[0]) if np.isfinite(draws[0]) else None, "interval": interval}

    def behind(name: str) -> float | None:
        """One person moves an accuracy by a share of all classes, and kappa or an area by a share of their own."""
        classes = 1 if name in ("kappa", "auroc", "auc_pr") else 2 if task.independent else len(sizes)
        return None if task.less_is_better else classes * float(stats.hmean(sizes))

    found = {name: mean_over([each[name] for each in summaries]) for name in drawn} | {
        "interval": {name: _interval(draws, tail, behind(name)) for name, draws in drawn.items()},
        "p_value": max(_p_value(each, task) for each in seeds),
        "subjects": len(targets),
        "chance": summaries[0]["chance"],
        "chance_levels": summaries[0]["chance_levels"],
    }
    if details:
        labels = next(iter(details.values()))
        found["per_class"] = {str(label): {name: described(name, label) for name in details} for label in labels}
    return found


def _p_value(people: Predictions, task: Task) -> float:
    """By shuffling labels among people where the task can, and else by flipping the signs of their leads on chance."""
    own, blind = task.metrics.terms(people)
    two_sided = task.metrics.chance_p_value(people) or paired_p_values(own - blind)[1]
    lead = mean_of(blind - own if task.less_is_better else own - blind)
    return 1.0 if two_sided >= 1 else two_sided / 2 if lead > 1e-12 else 1 - two_sided / 2
