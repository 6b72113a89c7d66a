"""Measure each recording among some trials, on an even sample of its trials."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from eegheads.data.identity import Groups
from eegheads.data.trials import Trials
from eegheads.signals.quality import Measures, measure, sample_of


class Measured(NamedTuple):
    name: str
    subject: str
    measures: Measures


def recording_names(trials: Trials) -> np.ndarray:
    """Each trial's file. Where a file or an array holds several sessions, its subject and session instead."""
    identity = trials.identity
    files, sessions = identity.groups("recording"), identity.groups("session")
    shared = files.sum(sessions.index != files.first(sessions.index)[files.index]) > 0
    who = identity.subjects if len(sessions) == len(identity.groups("subject")) else sessions.names[sessions.index]
    within = np.char.add(np.char.add(who, " in "), identity.recordings)
    return np.where(identity.recordings == "array", who, np.where(shared[files.index], within, identity.recordings))


def measured(
    trials: Trials, chunks: Callable[[Trials], Iterable[np.ndarray]] = Trials.chunks, most: int | None = None
) -> list[Measured]:
    """Every recording, or an even sample of at `most` so many. `chunks` gives the samples of trials at their rate."""
    groups = Groups(recording_names(trials))
    step = 1 if most is None else -(-len(groups) // most)
    rows = [sample_of(own, trials.signal.duration) for own in groups.rows()[::step]]
    stream, found = (x for chunk in chunks(trials[np.concatenate(rows)]) for x in chunk), []
    for name, own in zip(groups.names[::step].tolist(), rows, strict=True):
        x = np.stack([next(stream) for _ in own])
        found.append(Measured(name, str(trials.subjects[own[0]]), measure(x, trials.signal.sfreq)))
    return found
