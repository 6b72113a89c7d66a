"""Answer for a window from a weighted mean of its own estimates and those of its neighbours in time."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from eegheads.data.trials import Trials
from eegheads.errors import notice

HOW_TO_GIVE_ONSETS = "Give continuous recordings, an .npz with the array onset, or set trials.onsets in seconds."
_SLACK = 0.01  # of a window's length, by which rounded onsets may leave a gap
_SAME_STEP = 0.1


def neighbours(trials: Trials, reach: int) -> np.ndarray:
    """(trials, reach, 2): the rows that lie 1 to `reach` windows before and after each one, and -1 where none does.

    A stretch goes on for as long as the windows of one run of one recording touch or overlap.
    """
    identity, signal = trials.identity, trials.signal
    runs, files = identity.groups("run").index, identity.groups("recording").index
    order = np.lexsort((onsets := np.asarray(identity.onsets, float), files, runs))
    touching = np.diff(onsets[order]) <= signal.duration + max(_SLACK * signal.duration, 1.5 / signal.sfreq)
    stretch = np.r_[0, np.cumsum(~touching | (np.diff(runs[order]) != 0) | (np.diff(files[order]) != 0))]
    found = np.full((len(order), reach, 2), -1)
    for distance in range(1, reach + 1):
        joined = stretch[:-distance] == stretch[distance:]
        earlier, later = order[:-distance][joined], order[distance:][joined]
        found[later, distance - 1, 0], found[earlier, distance - 1, 1] = earlier, later
    return found


def usual_step(trials: Trials) -> float | None:
    """The median seconds from a window to the next one of its stretch, or None if no window has a neighbour."""
    following, onsets = neighbours(trials, 1)[:, 0, 1], np.asarray(trials.onsets, float)
    return float(np.median(steps)) if len(steps := (onsets[following] - onsets)[following >= 0]) else None


def means_by_distance(values: np.ndarray, rows: np.ndarray, near: np.ndarray) -> list[np.ndarray]:
    """The `values` of `rows`, and then for each distance the mean of their two neighbours in `near`.

    A window stands in for a neighbour that it lacks, so the ends of a stretch look like any other place in it.
    """
    filled = np.where(near < 0, rows[:, None, None], near)
    return [values[rows], *(values[pair].mean(1) for pair in filled.swapaxes(0, 1))]


@dataclass(frozen=True)
class Context:
    #: The share of the window itself, and then that of the two neighbours at each distance. They sum to one.
    weights: tuple[float, ...]
    #: The seconds between the windows that the weights were learned on.
    step: float

    @classmethod
    def from_config(cls, config: dict[str, Any] | None) -> Self | None:
        if config is None:
            return None
        weights = tuple(map(float, config["weights"]))
        if len(weights) < 2 or min(weights) < 0 or abs(sum(weights) - 1) > 1e-6:
            raise ValueError("the weights of its context are not two or more shares that sum to one")
        return cls(weights, float(config["step"]))

    @property
    def config(self) -> dict[str, Any]:
        return {"weights": list(self.weights), "step": self.step}

    @property
    def reach(self) -> int:
        return len(self.weights) - 1

    def __call__(self, trials: Trials, estimates: np.ndarray) -> np.ndarray:
        """The `estimates` of `trials`, each of which was made alone, in the light of their neighbours.

        Probabilities are averaged and not logits, so that one window with a large artefact has a bounded effect.
        """
        if (step := usual_step(trials)) is None:
            timeless = not np.isfinite(np.asarray(trials.onsets, float)).any()
            reason = f"have no onsets. {HOW_TO_GIVE_ONSETS}" if timeless else "do not touch each other."
            notice(f"The model's context is not used, and each window is answered alone, because the trials {reason}")
            return estimates
        if abs(step - self.step) > _SAME_STEP * self.step:
            notice(
                f"The context was learned on windows {self.step:g} s apart, and these are {step:g} s apart, so it "
                "spans another time. Cut them as the training data were cut."
            )
        means = means_by_distance(estimates, np.arange(len(trials)), neighbours(trials, self.reach))
        return np.tensordot(self.weights, means, 1)


def saved_context(model: Any) -> dict[str, Any]:
    """The entry of a model's config, which one without context lacks."""
    return {"context": model._context.config} if model.context else {}


def notice_without_context(model: Any, what: str) -> None:
    if model.context:
        notice(
            f"{what} answers each window alone, without the model's context of {model.context} on each side. The "
            "model's score was measured with it, and does not hold here."
        )
