"""Euclidean and Monge alignment against pyRiemann and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import inv, sqrtm
from scipy.signal import csd

from eegheads.errors import EEGHeadsError
from eegheads.layers.aligner import Aligner
from eegheads.signals.alignment import EuclideanAlignment, MongeAlignment


def domain(seed, trials=20, samples=200):
    """Mixed noise with a lagged part, so that its cross-spectrum is complex."""
    rng = np.random.default_rng(seed)
    noise, (now, before) = rng.standard_normal((trials, 4, samples + 1)), 0.2 * rng.standard_normal((2, 4, 4))
    return (1 + seed) * ((np.eye(4) + now) @ noise[..., 1:] + before @ noise[..., :-1])


def covariance(x):
    return np.mean([np.cov(trial, bias=True) for trial in x], 0)


def aligned(name, x):
    aligner = Aligner(name, x.shape[1])
    aligner.observe("a", [x[:3], x[3:]])
    aligner.settle()
    return aligner(x, np.full(len(x), "a"))


def test_ea_whitens_as_pyriemann_does_and_keeps_the_amplitude():
    from pyriemann.estimation import Covariances

    x = domain(1) + 5
    mean = Covariances("scm").transform(x).mean(0)
    assert_allclose(EuclideanAlignment().statistic(x), mean)
    assert_allclose(aligned("ea", x), np.sqrt(np.trace(mean) / 4) * inv(sqrtm(mean)) @ x, atol=1e-4)


@pytest.mark.parametrize("defect", ["average reference", "flat channel", "copied channel"])
def test_ea_drops_the_directions_that_hold_no_signal(defect):
    x = 20 * domain(0).astype(np.float32)
    if defect == "average reference":
        x -= x.mean(1, keepdims=True)
    else:
        x[:, 0] = x[:, 1] * (defect == "copied channel")
    values = np.linalg.eigvalsh(covariance(aligned("ea", x)))
    assert_allclose(values / values[-1], [0, 1, 1, 1], atol=1e-4)
    assert_allclose(aligned("stma", x), x, atol=0.02)


@pytest.mark.parametrize("name", ["ea", "stma"])
def test_a_silent_domain_stays_silent(name):
    assert not aligned(name, np.zeros((5, 4, 50), np.float32)).any()


@pytest.mark.parametrize("length", [7, 8])
def test_the_stma_spectrum_is_welchs(length):
    x = domain(0)
    theirs = csd(x[:, None], x[:, :, None], nperseg=length, return_onesided=False)[1].mean(0).transpose(2, 0, 1)
    ours = MongeAlignment(length).statistic(x) @ [1, 1j]
    assert_allclose(ours / (3 * length / 8), theirs[: len(ours)], atol=1e-10)  # SciPy divides by the window's energy


@pytest.mark.parametrize("length", [2, 7, 8])
def test_stma_is_the_identity_at_the_barycentre(length):
    method, x = MongeAlignment(length), domain(0)
    statistic = method.statistic(x)
    assert_allclose(method.apply(x, statistic, method.reference(statistic[None])), x, atol=1e-8)


def test_stma_moves_a_spectrum_to_the_barycentre():
    method, xs = MongeAlignment(32, shrinkage=0), [domain(seed, samples=1000) for seed in range(3)]
    statistics = np.stack([method.statistic(x) for x in xs])
    reference = method.reference(statistics[:2])
    spectra = statistics[:2, 5] @ [1, 1j]
    root = sqrtm(spectra.mean(0))
    assert_allclose(reference[5] @ [1, 1j], np.mean([sqrtm(root @ s @ root) for s in spectra], 0), atol=1e-8)
    moved = method.statistic(method.apply(xs[2], statistics[2], reference))
    assert np.linalg.norm(statistics[2] - reference) > np.linalg.norm(reference)
    assert np.linalg.norm(moved - reference) < 0.03 * np.linalg.norm(reference)


def test_mistakes_are_named():
    with pytest.raises(EEGHeadsError, match="stma"):
        Aligner("smta", 4)
    with pytest.raises(EEGHeadsError, match="length"):
        MongeAlignment(64).statistic(domain(0, samples=20))
