"""Zero-phase filtering and resampling along the last axis."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cache

import numpy as np
from scipy import signal

from eegheads.errors import EEGHeadsError

#: The bands of clinical EEG, in hertz.
BANDS = {"delta": (1, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 30), "gamma": (30, 45)}


@dataclass(frozen=True)
class Filter:
    """A fourth-order Butterworth band and a notch, in hertz. An edge at 0 or past the Nyquist rate is left open."""

    band: tuple[float, float] | None = None
    notch: float | None = None

    def __post_init__(self) -> None:
        if self.band is not None:
            if np.shape(self.band) != (2,) or not 0 <= self.band[0] < self.band[1]:
                raise EEGHeadsError(f"A band is low,high in hertz with 0 ≤ low < high; found {self.band}.")
            object.__setattr__(self, "band", (float(self.band[0]), float(self.band[1])))
        if self.notch is not None and (np.ndim(self.notch) or not self.notch >= 0):
            raise EEGHeadsError(f"A notch is one frequency in hertz, such as 50; found {self.notch}.")

    def __bool__(self) -> bool:
        return bool(self.band or self.notch)

    @property
    def settling(self) -> float:
        """Seconds after which an edge no longer shows in the output."""
        return max(5.0, 6 / self.band[0] if self.band and self.band[0] else 0.0)

    def __call__(self, x: np.ndarray, sfreq: float) -> np.ndarray:
        sections = _design(self, sfreq)
        if not len(sections):
            return x
        return signal.sosfiltfilt(sections, x, padtype="even", padlen=min(x.shape[-1] - 1, round(3 * sfreq)))


@cache
def _design(settings: Filter, sfreq: float) -> np.ndarray:
    (low, high), nyquist = settings.band or (0.0, np.inf), sfreq / 2
    if low >= nyquist:
        raise EEGHeadsError(f"The band starts at {low:g} Hz, but {sfreq:g} Hz data end at {nyquist:g} Hz. Lower it.")
    sections = [np.empty((0, 6))]
    if low and high < nyquist:
        sections.append(signal.butter(4, (low, high), "bandpass", fs=sfreq, output="sos"))
    elif low or high < nyquist:
        sections.append(signal.butter(4, low or high, "highpass" if low else "lowpass", fs=sfreq, output="sos"))
    if settings.notch and settings.notch < nyquist:
        sections.append(signal.tf2sos(*signal.iirnotch(settings.notch, 30, fs=sfreq)))
    return np.concatenate(sections)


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
