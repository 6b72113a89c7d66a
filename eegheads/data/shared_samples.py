"""Find windows that were cut from one signal by their samples alone, whatever their offset, gain or filter."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from eegheads.data.trials import Trials

_BITS, _MOST_MOMENTS, _MOST_MATCHES, _COMPARED = 64, 32, 6, 128
#: Where in a trial its probes start. Those further in escape the edge of a filter that acted on each trial alone.
_PROBES = np.array([0, 1, 2, 3, 5, 8, 12, 16, 20, 24, 27, 29, 30, 31, 32]) / 32


def chains(parts: Sequence[Trials]) -> tuple[np.ndarray, np.ndarray]:
    """For each trial of the `parts`, the first row of its chain of overlaps, and the seconds from that."""
    stride = max(1, round((sfreq := parts[0].signal.sfreq) / 100))
    waves = _waves(parts, stride)
    first, start = np.arange(len(waves)), np.zeros(len(waves), int)
    for one, other, shift in _candidates(waves, stride):
        if first[one] != first[other] and _follows(waves[one], waves[other], shift, stride):
            low, high = sorted((first[one], first[other]))
            start[first == first[other]] += start[one] + shift - start[other]
            first[first == high] = low
    return first, (start - start[first]) / sfreq


def _waves(parts: Sequence[Trials], stride: int) -> np.ndarray:
    """The slopes of one, two or four channels, without the mains hum that all trials would have in common."""
    live = np.flatnonzero(np.ptp(parts[0][:8].x, axis=-1).any(0)).tolist() or [0]
    count = min(4, 2 ** int(np.log2(len(live))))
    channels = live[:: len(live) // count][:count]
    x = np.concatenate([np.diff(x[:, channels]) for part in parts for x in part.chunks()])
    for hertz in (50, 60):
        weight = 2 * math.cos(2 * math.pi * hertz * stride / parts[0].signal.sfreq)
        x = x[..., 2 * stride :] - weight * x[..., stride:-stride] + x[..., : -2 * stride]
    return x


def _keys(wave: np.ndarray, stride: int) -> np.ndarray:
    """(channels, samples) to the signs that follow each moment, as one integer."""
    signs = wave > 0.01 * np.abs(wave).mean(-1, keepdims=True)  # rounding must not decide a slope of zero
    keys, bits = 2 ** np.arange(len(wave), dtype=np.uint64) @ signs, len(wave)
    while bits < min(_BITS, _MOST_MOMENTS * len(wave)) and stride < len(keys) // 2:
        keys, bits, stride = keys[:-stride] << np.uint64(bits) | keys[stride:], 2 * bits, 2 * stride
    return keys


def _candidates(waves: np.ndarray, stride: int) -> Iterator[tuple[int, int, int]]:
    """Pairs of trials, and the samples by which the second may follow the first."""
    probes = defaultdict(list)
    for row, wave in enumerate(waves if waves[0].size >= _BITS else ()):
        keys = _keys(wave, stride)
        for place in np.unique(_PROBES * (len(keys) - 1) // 1).astype(int).tolist():
            if (keys == keys[place]).sum() == 1:  # what recurs within a trial is no evidence
                probes[int(keys[place])].append((row, place))
    known = np.array(sorted(probes), np.uint64)
    for row, wave in enumerate(waves if probes else ()):
        keys = _keys(wave, stride)
        for place in np.flatnonzero(known.take(known.searchsorted(keys), mode="clip") == keys).tolist():
            matches = probes[int(keys[place])][:_MOST_MATCHES]
            yield from ((row, other, place - own) for other, own in matches if other != row)


def _follows(one: np.ndarray, other: np.ndarray, shift: int, stride: int) -> bool:
    """Whether the middle of what they would share is all but the same, and far more so than at any other shift."""
    shared = one.shape[1] - abs(shift)
    length = min(shared, max(shared // 2, _BITS // len(one)), _COMPARED * stride)
    at = max(shift, 0) + (shared - length) // 2
    piece, windows = other[:, None, at - shift : at - shift + length], sliding_window_view(one, length, axis=1)
    if (error := _mismatch(windows[:, [at]], piece)[0]) > 0.02:
        return False
    elsewhere = np.abs(np.arange(windows.shape[1]) - at) > 2 * stride
    return bool(10 * error + 1e-4 < _mismatch(windows, piece)[elsewhere].min(initial=1))


def _mismatch(windows: np.ndarray, piece: np.ndarray) -> np.ndarray:
    """One minus the cosine of each of (channels, windows, samples) with the piece, averaged over the channels."""
    norms = np.sqrt(np.einsum("cws,cws->cw", windows, windows) * np.square(piece).sum(-1))
    return 1 - (np.einsum("cws,cs->cw", windows, piece[:, 0]) / (norms + 1e-30)).mean(0)
