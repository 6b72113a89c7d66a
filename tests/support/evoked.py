"""Simulated trials whose second class has a wave at a known electrode and time."""

import numpy as np

from eegheads import Trials

NAMES = ["Fp1", "C3", "Cz", "C4", "Pz"]


def evoked(site="C4", time=0.3, size=1.5, subjects=4, each=30, share=0.5, sfreq=64, seed=0):
    rng = np.random.default_rng(seed)
    labels = rng.permuted(np.tile(np.arange(each) < share * each, (subjects, 1)), axis=1).ravel()
    x = rng.standard_normal((len(labels), len(NAMES), sfreq))
    x[labels, NAMES.index(site)] += size * np.exp(-(((np.arange(sfreq) / sfreq - time) / 0.08) ** 2))
    people = np.repeat([f"s{seed}{number}" for number in range(subjects)], each)
    return Trials.from_arrays(
        15 * x, np.where(labels, "target", "other"), sfreq=sfreq, ch_names=NAMES, unit="uV", subjects=people
    )
