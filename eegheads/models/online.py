"""Predict one trial at a time, adapting from past trials only."""

from __future__ import annotations

import copy
from collections import Counter
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError
from eegheads.features import Signal

if TYPE_CHECKING:
    from eegheads.model import EEGClassifier

#: A domain with fewer trials than this is served by the pooled training statistics.
MIN_TRIALS = 4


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

    def __init__(self, model: EEGClassifier, signal: Signal | None = None) -> None:
        self.model, self.signal = copy.deepcopy(model).eval(), signal or model.signal
        self._known = model.known_domains
        self._seen: Counter[str] = Counter()

    def predict_proba(self, trials: Trials | np.ndarray) -> np.ndarray:
        """Probabilities (trials, classes) for `Trials` taken in order, or (classes,) for one array.

        An array is (channels, samples) in microvolts, with the channels and rate of `signal`.
        """
        if not isinstance(trials, Trials):
            return self._step(as_trial(trials, self.signal))
        if not len(trials):
            raise EEGHeadsError("There are no trials. Check the selection.")
        isolated = trials.isolated()
        return np.stack([self._step(isolated[index]) for index in range(len(trials))])

    def predict(self, trials: Trials | np.ndarray) -> Any:
        return np.asarray(self.model.labels)[self.predict_proba(trials).argmax(-1)]

    def _step(self, trial: Trials) -> np.ndarray:
        trial, domain = self.model.filtered(trial), str(trial.domains[0])
        ready = domain in self._known or self._seen[domain] >= MIN_TRIALS
        probabilities = self.model.predict_proba(trial if ready else replace(trial, sessions=np.array([""])), "none")
        if domain not in self._known:
            self.model.update(trial)
            self._seen[domain] += 1
        return probabilities[0]
