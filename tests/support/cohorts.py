"""Simulated studies with one label a person."""

import numpy as np

from eegheads import Trials

NAMES = ["C3", "C4", "O1"]


def cohort(people=24, windows=4, seed=0, follows_age=False):
    """Alpha weakens with age. Frontal beta marks the patients, unless the diagnosis merely `follows_age`."""
    rng = np.random.default_rng(seed)
    age = rng.uniform(20, 80, people).round(1)
    patient = (age + rng.normal(0, 8, people) > 50) if follows_age else rng.permutation(people) % 2 == 1
    time, x = np.arange(64) / 64, rng.normal(0, 10, (people, windows, 3, 64))
    waves = np.sin(2 * np.pi * (np.array([10, 20])[:, None] * time + rng.random((people, windows, 2, 1))))
    x[:, :, 2] += (5 + (80 - age) / 2)[:, None, None] * waves[:, :, 0]
    x[:, :, 0] += (20 * patient * (not follows_age))[:, None, None] * waves[:, :, 1]
    columns = {
        "age": age,
        "patient": patient.astype(int),
        "old": (age > 50).astype(int),
        "sex": rng.choice(["f", "m"], people),
    }
    return Trials.from_arrays(
        x.reshape(-1, 3, 64),
        np.where(patient, "patient", "control").repeat(windows),
        sfreq=64,
        ch_names=NAMES,
        unit="uV",
        subjects=np.char.mod("p%02d", np.arange(people)).repeat(windows),
        metadata={key: column.repeat(windows) for key, column in columns.items()},
    )


def labelled(trials, *names):
    trials = trials[:]
    trials.labels, trials.label_names = np.column_stack([trials.metadata[name] for name in names]).astype(float), names
    trials.labels = trials.labels if len(names) > 1 else trials.labels[:, 0]
    return trials


def write_cohort(path, trials):
    columns = {key: np.array(column.tolist()) for key, column in trials.metadata.items()}
    np.savez(
        path, x=trials.x, labels=trials.labels, subjects=trials.subjects, sfreq=64, ch_names=NAMES, unit="uV", **columns
    )
    return path
