"""Where trials lie in time: their order, which of them overlap, and the blocks that they fall into."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from eegheads.data.identity import Groups, ranks
from eegheads.data.shared_samples import chains
from eegheads.data.trials import Trials

BLOCKS = 5
_ENOUGH_TRIALS = 20  # among fewer, labels in random order may all have a like neighbour


@dataclass(frozen=True)
class Timeline:
    """Trials with one number in `clocks` are from one signal, and `times` says in seconds where in it they are."""

    clocks: np.ndarray
    times: np.ndarray
    #: Trials overlap if they are closer than this.
    reach: float

    @classmethod
    def of(cls, trials: Trials) -> Self:
        """From the onsets. For a subject who has none, or has one twice, from the samples."""
        stretches, times = Groups(_stretches(trials)), np.array(trials.onsets, float)
        clocks = stretches.first(np.arange(len(trials)))[stretches.index]
        for own in trials.identity.groups("subject").rows():
            if not _timed(clocks[own], times[own]):
                first, times[own] = chains([trials[own]])
                clocks[own] = own[first]
        return cls(clocks, times, _reach(trials))

    def near(self, rows: np.ndarray, others: np.ndarray, least: float = 0.0) -> np.ndarray:
        """Which of the trials at `rows` share a sample with one at `others`, and are `least` seconds from them all."""
        places = self.clocks * (np.ptp(self.times) + 2 * self.reach) + self.times
        taken = np.r_[-np.inf, np.sort(places[others]), np.inf]
        after = taken.searchsorted(places[rows])
        distances = np.minimum(taken[after] - places[rows], places[rows] - taken[after - 1])
        return (least <= distances) & (distances < self.reach)


def _reach(trials: Trials) -> float:
    return trials.signal.duration - 0.5 / trials.signal.sfreq


def _timed(clocks: np.ndarray, times: np.ndarray) -> bool:
    return bool(np.isfinite(times).all()) and len(np.unique(clocks + 1j * times)) == len(times)


def _stretches(trials: Trials) -> np.ndarray:
    """A number for each recording of each run, which rises with the names of subject, session, run and recording."""
    columns = [ranks(names) for names in (trials.subjects, trials.sessions, trials.runs, trials.recordings)]
    return np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()


def overlapping(trials: Trials, held_out: np.ndarray) -> np.ndarray:
    """Which other trials share a sample with one that the mask `held_out` marks."""
    found = np.zeros(len(trials), bool)
    both = np.isin(trials.subjects, np.intersect1d(trials.subjects[held_out], trials.subjects[~held_out]))
    if both.any():
        found[both & ~held_out] = Timeline.of(trials[both]).near(~held_out[both], held_out[both])
    return found


def overlapping_test(trials: Trials, test: Trials) -> np.ndarray:
    """Which `trials` share a sample with separate `test` trials, and are no plain duplicate.

    The samples decide, since two sets of data may use the same names for different recordings.
    """
    found = np.zeros(len(trials), bool)
    for name in np.intersect1d(trials.subjects, test.subjects) if trials.signal == test.signal else ():
        own = trials.subjects == name
        line = Timeline(*chains([trials[own], test[test.subjects == name]]), _reach(trials))
        training = np.arange(len(line.times)) < own.sum()
        found[own] = line.near(training, ~training, least=0.5 / trials.signal.sfreq)
    return found


def in_sequence(trials: Trials) -> list[np.ndarray]:
    """Each subject's rows in the order of time. Where nothing tells that, they stay in the order given."""
    line, stretches, found = Timeline.of(trials), _stretches(trials), []
    for own in trials.identity.groups("subject").rows():
        keys = [line.times[own], line.clocks[own], stretches[own]]
        mixed = np.count_nonzero(np.diff(stretches[own])) >= len(np.unique(stretches[own]))
        found.append(own[np.lexsort(keys if mixed or np.isfinite(trials.onsets[own]).any() else keys[:2])])
    return found


def _clip_starts(trials: Trials) -> np.ndarray:
    """Where a clip of one label starts, among one subject's trials in time. Unless labels last, each trial is one."""
    everywhere = np.arange(1, len(trials))
    if trials.labels is None:
        return everywhere
    labels = np.unique(np.asarray(trials.labels, str).reshape(len(trials), -1), axis=0, return_inverse=True)[1].ravel()
    changes, chance = np.diff(labels) != 0, 1 - np.square(np.bincount(labels) / len(labels)).sum()
    rare = changes.sum() < len(changes) * chance - 3 * np.sqrt(len(changes) * chance * (1 - chance))
    paired = len(trials) >= _ENOUGH_TRIALS and changes.any() and not (changes[1:] & changes[:-1]).any()
    return everywhere[changes | (np.diff(_stretches(trials)) != 0)] if rare or paired else everywhere


def _block_starts(trials: Trials) -> np.ndarray:
    """Those of equal blocks, each moved to the nearest start of a clip if there are enough clips."""
    starts, free = -(-np.arange(1, BLOCKS) * len(trials) // BLOCKS), _clip_starts(trials)
    for block in range(len(starts)) if len(free) >= len(starts) else ():
        nearest = np.abs(free[: len(free) - len(starts) + block + 1] - starts[block]).argmin()
        starts[block], free = free[nearest], free[nearest + 1 :]
    return starts


def blocks(trials: Trials) -> np.ndarray:
    """Each trial's stretch of time, counted within its subject."""
    numbers = np.zeros(len(trials), int)
    for own in in_sequence(trials):
        numbers[own] = np.unique(_block_starts(trials[own])).searchsorted(np.arange(len(own)), "right")
    return numbers


def with_cut_clips(trials: Trials) -> list[str]:
    """The subjects who have too few clips to keep them whole in `blocks`."""
    people = (trials[own] for own in in_sequence(trials) if len(own) > BLOCKS)
    return [str(own.subjects[0]) for own in people if len(_clip_starts(own)) < BLOCKS - 1]
