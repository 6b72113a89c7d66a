"""The usual bands, and resampling along the last axis."""

from fractions import Fraction

import numpy as np
from scipy import signal

from eegheads.utils.moved import old_names

__getattr__ = old_names(__name__)
#: The bands of clinical EEG, in hertz.
BANDS = {"delta": (1, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 30), "gamma": (30, 45)}


def rate_ratio(sfreq: float, target: float) -> Fraction:
    return Fraction(target / sfreq).limit_denominator(10_000)


def resample(x: np.ndarray, sfreq: float, target: float, n_times: int | None = None) -> np.ndarray:
    """Polyphase resampling; `n_times` settles the rounding of the new length."""
    ratio = rate_ratio(sfreq, target)
    if ratio != 1:
        offset = x.mean(-1, keepdims=True)  # an amplifier's offset would otherwise leak through as ripple
        x = signal.resample_poly(x - offset, ratio.numerator, ratio.denominator, axis=-1, padtype="edge") + offset
    if n_times is not None and n_times > x.shape[-1]:
        x = np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, n_times - x.shape[-1])], mode="edge")
    return x[..., :n_times]
