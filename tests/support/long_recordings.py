"""Simulated days with planted seizures, and simulated nights."""

import edfio
import numpy as np

RATE, NAMES = 64, ("F3", "F4", "C3", "C4")
RHYTHMS = {"W": 10, "N1": 6, "N2": 13, "N3": 1.5, "R": 22}


def background(random, seconds):
    """Power falls with frequency, and people differ in amplitude."""
    hertz = np.fft.rfftfreq(seconds * RATE, 1 / RATE)
    spectrum = np.fft.rfft(random.normal(size=(len(NAMES), seconds * RATE))) / np.maximum(hertz, 1) ** 0.5
    x = np.fft.irfft(spectrum)
    return x / x.std() * random.uniform(15, 22)


def write(path, x, notes=()):
    path.parent.mkdir(parents=True, exist_ok=True)
    signals = [
        edfio.EdfSignal(row, RATE, label=name, physical_dimension="uV") for row, name in zip(x, NAMES, strict=True)
    ]
    edfio.Edf(signals, annotations=[edfio.EdfAnnotation(*note) for note in notes]).write(path)
    return path


def write_day(path, seed, seconds=1800, events=3, size=40, marked=True):
    """Returns the start and stop of each seizure. Brief bursts of the same rhythm are none, and tempt a false alarm."""
    random = np.random.default_rng(seed)
    x, slot = background(random, seconds), seconds // max(events, 1)
    starts = (slot * (np.arange(events) + random.uniform(0.1, 0.4, events))).round(1)
    spans = np.c_[starts, starts + random.uniform(24, 50, events).round(1)]
    for start, stop in [*spans, *((at, at + 1.5) for at in slot * (np.arange(events) + 0.8))]:
        samples = np.arange(round(start * RATE), round(stop * RATE))
        x[:, samples] += (
            size * random.uniform(0.5, 1, (len(x), 1)) * np.sin(2 * np.pi * random.uniform(3, 5) * samples / RATE)
        )
    write(path, x, [(start, stop - start, "seizure") for start, stop in spans.tolist() if marked])
    return spans


def write_night(path, seed, stages):
    """A recording, and beside it a hypnogram with a stage on each line."""
    x = background(np.random.default_rng(seed), 30 * len(stages))
    hertz = np.repeat([RHYTHMS.get(stage, 0) for stage in stages], 30 * RATE)
    write(path, x + 25 * np.sin(2 * np.pi * hertz * np.arange(x.shape[1]) / RATE))
    path.with_name(f"{path.stem}_hypnogram.txt").write_text("\n".join(stages) + "\n")
    return path
