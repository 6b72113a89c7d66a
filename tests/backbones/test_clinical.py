import numpy as np
import pytest
import torch
from scipy.signal import welch

from eegheads import AutoBackbone, Signal

TIME = np.arange(6000) / 100


def measures(x):
    backbone = AutoBackbone.create("clinical", Signal(["C3", "C4"], 100, 6000))
    return backbone(torch.tensor(x[None]).float()).tokens[0, :, 0].numpy()


def coloured(slope):
    spectrum = np.fft.rfft(np.random.default_rng(0).normal(size=(2, 6000)))
    return np.fft.irfft(spectrum * np.fft.rfftfreq(6000, 0.01).clip(0.5) ** (slope / 2))


def test_band_powers_are_welchs():
    x = coloured(-1)
    hertz, power = welch(x, 100, nperseg=200)
    bands = np.stack(
        [
            power[:, (low <= hertz) & (hertz < high)].sum(1)
            for low, high in [(1, 4), (4, 8), (8, 13), (13, 30), (30, 45)]
        ],
        1,
    )
    assert np.ptp(measures(x)[:, :5] - np.log(bands)) < 0.02
    np.testing.assert_allclose(np.exp(measures(x)[:, 5:10]), bands / bands.sum(1, keepdims=True), atol=0.005)


@pytest.mark.parametrize(("slope", "peak"), [(-1, 8.0), (-2, 11.5)])
def test_the_peak_and_the_slope_are_found(slope, peak):
    found = measures(coloured(slope) + 0.5 * np.sin(2 * np.pi * peak * TIME))
    np.testing.assert_allclose(found[:, [10, 12]], [[peak, slope]] * 2, atol=0.15)


@pytest.mark.parametrize(("lag", "imaginary"), [(0, 0), (np.pi / 2, 1)])
def test_only_a_lag_gives_imaginary_coherence(lag, imaginary):
    found = measures(0.1 * coloured(0) + np.sin(2 * np.pi * 10 * TIME + np.array([[0], [lag]])))
    np.testing.assert_allclose(found[0, [15, 20, 16]], [1, imaginary, 0], atol=0.03)
