"""Which channels of a stream a model reads, and what can be wrong with their latest samples."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from eegheads.errors import Notice, listing, unheard
from eegheads.features import Signal
from eegheads.signals.channels import modern_name
from eegheads.signals.interpolation import Interpolate
from eegheads.signals.references import Bipolar, Reference, channel_reader
from eegheads.signals.steps import Filter, settle

#: Seconds for which a live electrode never keeps one value.
STILL = 0.25
DEAD = "no signal"
_FAINT = 0.01  # of the median electrode's change from sample to sample


def channels_read(member: Any, signal: Signal) -> np.ndarray:
    """A mask of the channels that reach a network, so that a trigger or a spare input raises no alarm."""
    names, count = list(map(modern_name, signal.ch_names)), len(signal.ch_names)
    mixing, read = np.eye(count), np.zeros(count, bool)
    with unheard(Notice):  # the predictor gives them when it does the same to the samples
        for step in settle(member.filters, signal)[0]:
            if isinstance(step, Reference | Bipolar):
                mixing = step(mixing, signal)
            elif isinstance(step, Interpolate):
                read |= np.isin(names, list(map(modern_name, step.electrodes)))
                mixing = np.pad(mixing, [(0, len(step.output(signal).ch_names) - len(mixing)), (0, 0)])
            elif not isinstance(step, Filter):  # a plug-in's step may read any channel
                return np.ones(count, bool)
            signal = step.output(signal)
        return read | (np.abs(channel_reader(member.signal.ch_names, signal.ch_names)(mixing)) > 1e-9).any(0)


def fault_in(recent: np.ndarray, samples: int, still: int, names: Sequence[str], flat: Sequence[str]) -> str | None:
    """What spoils the last `samples` of `recent`, which reaches back far enough to show a run of `still` equal ones."""
    window = recent[:, -samples:]
    if (missing := np.isnan(window).any(1)).any():
        return f"NaN or infinite samples in {listing(compress(names, missing))}"
    moves = np.cumsum(np.diff(recent[:, -(samples + still - 1) :], prepend=np.nan) != 0, 1)
    stuck = (moves[:, still - 1 :] == moves[:, : 1 - still]).any(1)
    activity = np.abs(np.diff(window)).mean(1)
    dead = (stuck | (activity < _FAINT * np.median(activity))) & ~np.isin(names, flat)
    return f"{DEAD} in {listing(compress(names, dead))}" if dead.any() else None
