"""Predict one trial at a time, adapting from past trials only."""

import copy
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError
from eegheads.features import Signal
from eegheads.models.adaptive import MIN_TRIALS


def as_trial(x: np.ndarray, signal: Signal) -> Trials:
    """One array of a stream, in microvolts. Another length would most likely mean another rate, so it is refused."""
    if np.shape(x)[:-1] != (len(signal.ch_names),) or abs(np.shape(x)[-1] - signal.n_times) > 1:
        raise EEGHeadsError(
            f"An array must be one trial of {len(signal.ch_names)} channels by {signal.n_times} samples at "
            f"{signal.sfreq:g} Hz; found shape {np.shape(x)}. Pass trials one at a time, and describe another stream "
            "with model.online(signal)."
        )
    return Trials.from_arrays(
        np.asarray(x)[None], sfreq=signal.sfreq, ch_names=signal.ch_names, unit="uV", subjects="online"
    )


class OnlinePredictor:
    """Answers each trial from what came before it, then learns from it, unlabelled, in a copy of the model.

    Each trial is filtered alone, so no later sample reaches an answer. Domains that the model knows stay as they are.
    """

    def __init__(self, model: Any, signal: Signal | None = None) -> None:
        self.model, self.signal = copy.deepcopy(model).eval(), signal or model.signal
        self._streams = [_Stream(member) for member in self.model.members]

    def estimate(self, trials: Trials | np.ndarray) -> np.ndarray:
        """The task's estimates as (trials, labels) for `Trials` taken in order, or as (labels,) for one array.

        An array is (channels, samples) in microvolts, with the channels and rate of `signal`.
        """
        if not isinstance(trials, Trials):
            return self._step(as_trial(trials, self.signal))
        if not len(trials):
            raise EEGHeadsError("There are no trials. Check the selection.")
        isolated = trials.isolated()
        return np.stack([self._step(isolated[index]) for index in range(len(trials))])

    def predict_proba(self, trials: Trials | np.ndarray) -> np.ndarray:
        """The probabilities for `trials`, which are as in `estimate`."""
        return self.model.task.probabilities(self.estimate(trials))

    def predict(self, trials: Trials | np.ndarray) -> Any:
        """The answers for `trials`, which are as in `estimate`."""
        return self.model.task.answers(self.estimate(trials))

    def _step(self, trial: Trials) -> np.ndarray:
        return self.model.combine([stream.step(trial) for stream in self._streams])


class _Stream:
    """What one member has seen. The members of a blend may each know other domains."""

    def __init__(self, model: Any) -> None:
        self.model, self.known, self.seen = model, model.known_domains, Counter[str]()

    def step(self, trial: Trials) -> np.ndarray:
        trial, domain = self.model.filtered(trial), str(trial.domains[0])
        ready = domain in self.known or self.seen[domain] >= MIN_TRIALS
        estimates = self.model.estimate(trial if ready else replace(trial, sessions=np.array([""])), "none")
        if domain not in self.known:
            self.model.update(trial)
            self.seen[domain] += 1
        return estimates[0]
