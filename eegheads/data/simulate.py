"""Simulated motor imagery, for the demo and for tests. It is not real EEG and its scores say nothing of real EEG."""

import numpy as np

from eegheads.data.trials import Trials
from eegheads.signals.steps import Filter

_CHANNELS = ("F3", "F4", "C3", "Cz", "C4", "P3", "P4", "O1")


def simulate(
    subjects: int = 8,
    trials_each: int = 40,
    seconds: float = 2.0,
    sfreq: float = 128.0,
    effect: float = 0.5,
    seed: int = 0,
) -> Trials:
    """Simulate motor imagery, for examples and tests. A score on it says nothing about real EEG.

    Imagining a hand damps a rhythm of 8 to 13 Hz on the other side of the head. Each subject mixes the sources in a way
    of their own.

    Args:
        subjects: The number of people, who are called sim01, sim02 and so on.
        trials_each: The number of trials of each person, half of each class, in four runs.
        seconds: The length of a trial in seconds.
        sfreq: The sampling rate in hertz.
        effect: The share of the rhythm's amplitude that imagery removes, from 0 (nothing to learn) to 1.
        seed: The same seed gives the same trials.

    Returns:
        Trials of eight channels, with the labels "left" and "right".

    Examples:
        >>> from eegheads import simulate
        >>> simulate(subjects=2, trials_each=10)
        Trials(20 trials, 2 subjects, 2 classes, 8 channels, 2 s at 128 Hz)
    """
    rng = np.random.default_rng(seed)
    shape = (subjects, trials_each, len(_CHANNELS), round(seconds * sfreq))
    right = rng.permuted(np.tile(np.arange(trials_each) % 2, (subjects, 1)), axis=1)
    sources = Filter((0, 30))(rng.standard_normal(shape), sfreq)
    rhythm = 4 * Filter((8, 13))(rng.standard_normal(shape), sfreq)
    for site, damped in (("C3", right), ("C4", 1 - right)):
        index = _CHANNELS.index(site)
        sources[:, :, index] += rhythm[:, :, index] * (1 - effect * damped[..., None])
    mixing = np.eye(len(_CHANNELS)) + 0.2 * rng.standard_normal((subjects, 1, len(_CHANNELS), len(_CHANNELS)))
    x = 12 * rng.uniform(0.8, 1.25, (subjects, 1, 1, 1)) * mixing @ sources
    return Trials.from_arrays(
        x.reshape(-1, *shape[2:]),
        np.where(right.ravel(), "right", "left"),
        sfreq=sfreq,
        ch_names=_CHANNELS,
        unit="uV",
        subjects=np.repeat([f"sim{number:02}" for number in range(1, subjects + 1)], trials_each),
        runs=np.tile(1 + 4 * np.arange(trials_each) // trials_each, subjects),
    )
