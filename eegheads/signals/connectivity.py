"""Coherence and phase locking between channels, from Morlet coefficients."""

import numpy as np
from scipy.signal import fftconvolve

from eegheads.errors import EEGHeadsError

BANDS = {"theta": (4, 8), "alpha": (8, 13), "beta": (13, 30)}


def connectivity(segments: np.ndarray, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    """Coherence (its magnitude) and the phase-locking value, each (bands, channels, channels).

    The expectation runs over `segments` (segments, channels, samples); the result is then averaged over time and over
    each band's whole frequencies, both edges included. A wavelet has f/2 cycles, so that the one at 4 Hz fits.
    """
    from mne.time_frequency import morlet

    frequencies = np.arange(BANDS["theta"][0], BANDS["beta"][1] + 1)
    if sfreq <= 2 * frequencies[-1]:
        raise EEGHeadsError(
            f"Connectivity up to {frequencies[-1]} Hz needs a rate above twice that; found {sfreq:g} Hz."
        )
    centred = (segments - segments.mean(-1, keepdims=True)).astype(np.float32).T
    coherence, locking = [], []
    for wavelet in morlet(sfreq, frequencies, n_cycles=frequencies / 2, zero_mean=True):
        z = fftconvolve(centred, wavelet.astype(np.complex64)[:, None, None], "same", axes=0).copy()
        cross = np.abs(z @ z.conj().swapaxes(1, 2))
        power = np.sqrt(cross.diagonal(axis1=1, axis2=2)) + 1e-12
        coherence.append((cross / (power[:, :, None] * power[:, None])).mean(0))
        phase = z / (np.abs(z) + 1e-20)
        locking.append(np.abs(phase @ phase.conj().swapaxes(1, 2)).mean(0) / len(segments))
    inside = np.array([(low <= frequencies) & (frequencies <= high) for low, high in BANDS.values()])
    weights = inside / inside.sum(1, keepdims=True)
    return np.tensordot(weights, np.array(coherence), 1), np.tensordot(weights, np.array(locking), 1)


def connectivity_size(channels: int) -> int:
    return len(BANDS) * channels * (channels - 1)


def connectivity_vector(segments: np.ndarray, sfreq: float) -> np.ndarray:
    rows, columns = np.triu_indices(segments.shape[1], 1)
    return np.stack(connectivity(segments, sfreq))[..., rows, columns].ravel()
