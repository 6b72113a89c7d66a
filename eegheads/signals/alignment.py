"""Align the input of each domain without labels. Trials are (trials, channels, samples)."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from scipy.signal import get_window

from eegheads.errors import EEGHeadsError
from eegheads.utils.options import Between, Share

_NEGLIGIBLE = 1e-6  # of the largest eigenvalue: an average reference or ICA leaves only rounding noise below this


def _power(matrices: np.ndarray, exponent: float, negligible: float = 1e-16) -> np.ndarray:
    """A power of Hermitian matrices, with the directions that hold no signal dropped."""
    values, vectors = np.linalg.eigh(matrices)
    live = values > negligible * np.maximum(values[..., -1:], 0)
    return (vectors * (live * np.where(live, values, 1) ** exponent)[..., None, :]) @ vectors.conj().swapaxes(-1, -2)


@dataclass(frozen=True)
class EuclideanAlignment:
    """Whiten by the domain's mean covariance (He and Wu, 2020), then restore the amplitude of the training data."""

    def shape(self, channels: int) -> tuple[int, ...]:
        return channels, channels

    def statistic(self, x: np.ndarray) -> np.ndarray:
        """The mean over trials, so that it can be gathered in pieces."""
        centred = x - x.mean(-1, keepdims=True, dtype=np.float64)
        return (centred @ centred.swapaxes(1, 2)).mean(0) / x.shape[-1]

    def reference(self, statistics: np.ndarray) -> np.ndarray:
        """Where all domains are taken, from the statistics of the training domains."""
        return np.eye(statistics.shape[-1]) * np.median(np.trace(statistics, axis1=1, axis2=2)) / statistics.shape[-1]

    def apply(self, x: np.ndarray, statistic: np.ndarray, reference: np.ndarray) -> np.ndarray:
        return (np.sqrt(reference[0, 0]) * _power(statistic, -0.5, _NEGLIGIBLE)).astype(x.dtype) @ x


@dataclass(frozen=True)
class MongeAlignment:
    """Filter each domain's cross-spectrum into the barycentre of the training domains (Gnassounou et al., 2024).

    Spectra are stored as real arrays, with the real and imaginary parts along the last axis.
    """

    length: Annotated[int, Between(2, 512)] = 8
    shrinkage: Share = 1e-3
    rounds: Annotated[int, Between(1, 100)] = 1

    def shape(self, channels: int) -> tuple[int, ...]:
        return self.length // 2 + 1, channels, channels, 2

    def statistic(self, x: np.ndarray) -> np.ndarray:
        """Welch's estimate, averaged over trials."""
        if x.shape[-1] < self.length:
            raise EEGHeadsError(f"stma needs trials of {self.length} samples or more. Lower align_options.length.")
        frames = np.lib.stride_tricks.sliding_window_view(x, self.length, -1)[:, :, :: self.length - self.length // 2]
        frames = (frames - frames.mean(-1, keepdims=True, dtype=np.float64)) * get_window("hann", self.length)
        coefficients = np.fft.rfft(frames).transpose(3, 1, 0, 2).reshape(self.length // 2 + 1, x.shape[1], -1)
        spectrum = coefficients @ coefficients.conj().swapaxes(1, 2) / coefficients.shape[-1]
        return np.stack([spectrum.real, spectrum.imag], -1)

    def _shrunk(self, statistic: np.ndarray) -> np.ndarray:
        spectrum = statistic @ [1, 1j]
        power = spectrum.diagonal(axis1=-2, axis2=-1).real.mean()
        return (1 - self.shrinkage) * spectrum + self.shrinkage * power * np.eye(spectrum.shape[-1])

    def reference(self, statistics: np.ndarray) -> np.ndarray:
        spectra = np.stack([self._shrunk(statistic) for statistic in statistics])
        barycentre = spectra.mean(0)
        for _ in range(self.rounds):
            root = _power(barycentre, 0.5)
            barycentre = _power(root @ spectra @ root, 0.5).mean(0)
        return np.stack([barycentre.real, barycentre.imag], -1)

    def apply(self, x: np.ndarray, statistic: np.ndarray, reference: np.ndarray) -> np.ndarray:
        spectrum = self._shrunk(statistic)
        root, inverse_root = _power(spectrum, 0.5, _NEGLIGIBLE**2), _power(spectrum, -0.5, _NEGLIGIBLE**2)
        response = inverse_root @ _power(root @ (reference @ [1, 1j]) @ root, 0.5) @ inverse_root
        # With lag zero at tap length // 2, equal spectra give the identity and no delay.
        taps = np.fft.fftshift(np.fft.irfft(response, self.length, axis=0), 0).astype(x.dtype)
        padded = np.pad(x, [(0, 0), (0, 0), ((self.length - 1) // 2, self.length // 2)])
        terms = (tap @ padded[..., lag : lag + x.shape[-1]] for lag, tap in enumerate(taps[::-1]))
        return sum(terms, np.zeros_like(x))


ALIGNMENTS: dict[str, type[EuclideanAlignment | MongeAlignment]] = {"ea": EuclideanAlignment, "stma": MongeAlignment}
