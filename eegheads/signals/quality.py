"""A few robust measures of a recording, and the electrodes that they single out.

Each measure is the base-10 logarithm of an amplitude, so a difference of 1 is a factor of ten.
"""

import math
from collections.abc import Mapping
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy import fft

Measures = dict[str, np.ndarray]
#: The edges of the bands that describe a spectrum, in hertz.
EDGES = (1, 4, 8, 13, 20, 28, 36, 45)
_SECONDS, _LEAST_TRIALS = 24, 6
#: How many times the median electrode's each measure may be. Eyes and muscles reach about two thirds of these.
_FACTORS = {"level": 4.5, "fast": 7.0, "jump": 6.0, "hum": 8.0}
_FLAT, _SPREADS = 8.0, 4.0


def sample_of(rows: np.ndarray, seconds: float) -> np.ndarray:
    """Enough of `rows`, evenly spaced, to measure a recording whose trials last this long."""
    count = min(len(rows), max(_LEAST_TRIALS, math.ceil(_SECONDS / seconds)))
    return rows[np.linspace(0, len(rows) - 1, count).round().astype(int)]


@lru_cache(maxsize=16)
def _weights(samples: int, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    """A taper, and the share of each frequency in: the bands, 4 to 30 Hz, 20 to 45 Hz, and the two kinds of mains."""
    hertz, taper = fft.rfftfreq(samples, 1 / sfreq), np.hanning(samples + 2)[1:-1]
    spans = [*pairwise(EDGES), (4, 30), (20, 45), (48, 52), (58, 62)]
    inside = np.stack([(low <= hertz) & (hertz < high) for low, high in spans], 1)
    return taper.astype(np.float32), (inside * 2 / (samples * np.square(taper).sum())).astype(np.float32)


def _middle(values: np.ndarray, share: float = 0.5) -> np.ndarray:
    """A quantile along the first axis. NumPy's own takes longer than all else here."""
    ordered, place = np.sort(values, 0), share * (len(values) - 1)
    return (ordered[math.floor(place)] + ordered[math.ceil(place)]) / 2


def measure(x: np.ndarray, sfreq: float) -> Measures:
    """Of (trials, channels, samples) in microvolts.

    `amplitude` is that of the median electrode from 4 to 30 Hz, and `spectrum` has each band against it. `common` is
    the share of the signal that all electrodes have in common, which depends on the reference. The others have each
    electrode against the median one: its `level`, its `fast` activity, its largest `jump`, and its `hum`.
    """
    taper, weights = _weights(x.shape[-1], sfreq)
    z = fft.rfft((x - x.mean(-1, keepdims=True)).astype(np.float32, copy=False) * taper)
    power = (z.real**2 + z.imag**2) @ weights
    *bands, level, fast, fifty, sixty = np.log10(_middle(power) + 1e-12).T / 2
    common = (np.abs(z.mean(1)) ** 2 @ weights[:, -4]) / (power[..., -4].mean(1) + 1e-12)
    jump = np.log10(_middle(np.abs(np.diff(x)).max(-1, initial=0), 0.75) + 1e-6)
    each = {"level": level, "fast": fast, "jump": jump, "hum": np.maximum(np.maximum(fifty, sixty), level - 0.5)}
    found = {"amplitude": _middle(level), "spectrum": _middle(np.transpose(bands - level)).clip(-3)}
    return found | {"common": np.log10(_middle(common) + 1e-3) / 2} | {k: v - _middle(v) for k, v in each.items()}


def bad_electrodes(found: Measures, usual: Mapping | None = None, spread: Mapping | None = None) -> dict[int, str]:
    """The position of each electrode that "hums", "pops", "is noisy" or "is flat".

    `usual` and `spread` are the median and the deviation of the same measures over other recordings, where known.
    """
    excess = {key: found[key] - (usual[key] if usual else 0) for key in _FACTORS}
    room = {key: _SPREADS * np.median(spread[key]) if spread else 0 for key in _FACTORS}
    over = {key: excess[key] > max(math.log10(factor), room[key]) for key, factor in _FACTORS.items()}
    faults = {
        "is noisy": over["level"] | over["fast"] | over["jump"],
        "pops": over["jump"] & (excess["jump"] > excess["fast"] + 0.15),
        "hums": over["hum"] & (excess["hum"] > np.maximum(excess["level"], excess["fast"]) + 0.3),
        "is flat": -excess["level"] > max(math.log10(_FLAT), room["level"]),
    }
    return dict(sorted({int(i): fault for fault, where in faults.items() for i in np.flatnonzero(where)}.items()))
