"""From predictions to scores, in the same way for every task."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from eegheads.data.identity import in_order
from eegheads.tasks.predictions import Predictions
from eegheads.tasks.subjects import standard_error


def mean_over(alike: list[Any]) -> Any:
    """The mean of nested dictionaries of numbers or arrays. It is None wherever one of them is."""
    if isinstance(alike[0], dict):
        return {key: mean_over([each[key] for each in alike]) for key in alike[0]}
    if any(each is None for each in alike):
        return None
    return np.mean(alike, 0) if np.ndim(alike[0]) else float(np.mean(alike))


def each_label(predictions: Predictions) -> Iterator[tuple[Any, Predictions]]:
    """The rows in which each label is known, and those rows with that label alone. Classes are one label."""
    p = replace(predictions, columns={"subject": predictions.identity.subjects}, rivals={})
    if p.targets.ndim == 1:
        yield slice(None), p
        return
    for j, known in enumerate(np.isfinite(p.targets).T):
        baseline = None if p.baseline is None else p.baseline[:, [j]]
        yield known, Predictions([p.labels[j]], p.targets[:, [j]], p.estimates[:, [j]], p.columns, baseline)[known]


@dataclass
class Metrics:
    """The metrics of a task, which are computed together because they share most of their work.

    A subclass writes `compute` and `chance` for one label that no row lacks, and `terms` and `noise` for all labels.
    *Weights* are (draws, rows): a score is one row of weights, and a bootstrap is many.

    Attributes:
        headline: The metric that leads a report, and that `terms`, `noise` and `chance_p_value` are about.
        names: All that `compute` gives.
    """

    headline: str
    names: ClassVar[tuple[str, ...]]

    def compute(self, one: Predictions, weights: np.ndarray) -> dict[str, np.ndarray]:
        """Each metric as (draws,), with NaN where it is not defined."""
        raise NotImplementedError

    def measure(self, one: Predictions, names: Iterable[str]) -> dict[str, Any]:
        """The named metrics of one label, with each subject counting the same."""
        found = self.compute(one, one.people.weights()[None])
        return {name: found[name].item() if np.isfinite(found[name]) else None for name in names}

    def chance(self, one: Predictions) -> dict[str, float]:
        """What `measure` gives for a model that has learned nothing."""
        raise NotImplementedError

    def terms(self, predictions: Predictions) -> tuple[np.ndarray, np.ndarray]:
        """The model's terms and those of chance, each as (subjects, terms), with NaN where one is absent.

        The headline is the mean over the terms, such as the recall of each class, of their means over subjects.
        """
        raise NotImplementedError

    def noise(self, targets: np.ndarray) -> float:
        """A lead over chance that is too small to speak of, even if trials were independent."""
        raise NotImplementedError

    def chance_p_value(self, predictions: Predictions) -> float:
        """A floor for the paired tests against chance, where those assume more than is true of guesses."""
        return 0.0

    def details(self, predictions: Predictions, weights: np.ndarray) -> dict[str, dict[Any, np.ndarray]]:
        """For each measure that a label has of its own, such as its sensitivity, each label's values as (draws,)."""
        return {}

    def caveats(self, predictions: Predictions) -> list[str]:
        """Whole sentences that a reader of the scores must know, such as that a class was never held out."""
        return []

    def _by_label(self, predictions: Predictions, names: Iterable[str]) -> list[dict[str, Any]]:
        return [self.measure(one, names) if len(one) else dict.fromkeys(names) for _, one in each_label(predictions)]

    def score(self, predictions: Predictions, names: Iterable[str] | None = None) -> dict[str, Any]:
        """Each metric, or those named, as the mean over the labels for which it is defined. If there is none, None."""
        each = self._by_label(predictions, list(names or self.names))
        defined = {name: [scores[name] for scores in each if scores[name] is not None] for name in each[0]}
        return {name: float(np.mean(values)) if values else None for name, values in defined.items()}

    def resampled(self, predictions: Predictions, weights: np.ndarray) -> dict[str, np.ndarray]:
        """Each metric as (draws,), as the mean over the labels."""
        return mean_over([self.compute(one, weights[:, rows]) for rows, one in each_label(predictions) if len(one)])

    def summarize(self, predictions: Predictions) -> dict[str, Any]:
        """The scores of metrics.json, in which subjects count the same. Under `overall`, trials do."""
        people, nameless = predictions.people, replace(predictions, columns={}, rivals={})
        names = in_order(people.first(predictions.identity.subjects))
        each = {name: self.score(nameless[own]) for name, own in zip(names, people.rows(), strict=True)}
        chance = mean_over([self.chance(one) for _, one in each_label(predictions) if len(one)])
        found = self.score(predictions) | {
            "standard_error": standard_error(self.terms(predictions)[0]),
            "chance": chance[self.headline],
            "per_subject": {name: scores[self.headline] for name, scores in each.items()},
            "overall": self.score(nameless),
            "chance_levels": chance,
            "per_subject_metrics": each,
        }
        if predictions.targets.ndim > 1:
            labels = map(str, predictions.labels)
            found["per_target"] = dict(zip(labels, self._by_label(predictions, self.names), strict=True))
        return found
