"""Join the answers for windows into events, or into stages."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np

from eegheads.data.spans import INSTANT, shares, united
from eegheads.errors import EEGHeadsError


@dataclass(frozen=True)
class EventRule:
    """How `Model.annotate` turns the probabilities of windows into events. `fit` chooses one on validation people.

    Attributes:
        background: The position of the background among the model's `labels`.
        threshold: A window is part of an event if the other classes together have at least this probability.
        min_duration: Events that last fewer seconds than this, once they are merged, are dropped.
        merge_gap: Events that are at most this many seconds apart become one.
    """

    background: int
    threshold: float = 0.5
    min_duration: float = 0.0
    merge_gap: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.threshold, Real) or not 0 < self.threshold <= 1:
            raise EEGHeadsError(f"A threshold is a probability above 0 and at most 1; found {self.threshold!r}.")
        for name in ("min_duration", "merge_gap"):
            if not isinstance(value := getattr(self, name), Real) or not 0 <= float(value) < math.inf:
                raise EEGHeadsError(f"{name} is a number of seconds from 0 up; found {value!r}.")
        for name in ("threshold", "min_duration", "merge_gap"):
            object.__setattr__(self, name, float(getattr(self, name)))

    def spans(self, windows: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """Find the events of one recording.

        Args:
            windows: The start and stop of each window in seconds, in order of time, as (windows, 2).
            probabilities: The model's answers, as (windows, labels).

        Returns:
            The start and stop of each event, as (events, 2).
        """
        above = 1 - probabilities[:, self.background] >= self.threshold
        events = united(shares(windows)[above], self.merge_gap + INSTANT)
        return events[np.diff(events)[:, 0] >= self.min_duration - INSTANT]


def joined(
    windows: np.ndarray, probabilities: np.ndarray, rule: EventRule | None
) -> list[tuple[float, float, int, float]]:
    """The start, stop, class and mean probability of each event; without a rule, of each run of one class."""
    own = shares(windows)
    if rule is None:
        answers = probabilities.argmax(1)
        runs = [united(own[answers == number]) for number in range(probabilities.shape[1])]
        spans = np.concatenate(runs)
    else:
        spans = rule.spans(windows, probabilities)
    found = []
    for (start, stop), (first, last) in zip(spans.tolist(), own.mean(1).searchsorted(spans), strict=True):
        means = probabilities[first:last].mean(0)
        if rule is not None:
            means[rule.background] = -1
        found.append((start, stop, int(means.argmax()), float(means.max())))
    return sorted(found)
