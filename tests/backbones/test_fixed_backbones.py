from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.linalg import logm
from scipy.signal import welch

from eegheads import AutoBackbone, EEGClassifier, EEGHeadsError, Signal, Trials, build_model, fit
from eegheads.backbones.base import BACKBONES
from eegheads.backbones.feature_cache import FeatureMemo
from eegheads.backbones.fixed.base import cosine_basis
from eegheads.layers.domains import domain_mode
from eegheads.layers.whitening import DomainEmphasis, DomainWhiten

FIXED = ["band-covariance", "rhythm-covariance", "waveform", "spectrum", "periodicity", "template-covariance"]
SIGNAL = Signal(["C3", "Cz", "C4"], 100, 200)
TIME = np.arange(200) / 100


def tokens(name, x, **options):
    """Before calibration the whitening is the identity."""
    return AutoBackbone.create(name, SIGNAL, **options)(torch.tensor(x).float()).tokens.numpy()


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def calibrated(name, trials, **options):
    model = build_model("linear-probe", trials, backbone={"name": name, **options}, head="flatten")
    model.calibrate(trials)
    return model


def test_the_spectrum_is_welchs():
    x = noise(2, 3, 200)
    frequencies, power = welch(x, 100, nperseg=100)
    offsets = tokens("spectrum", x)[:, :, 0] - np.log(power[..., (frequencies >= 2) & (frequencies < 45)])
    assert np.ptp(offsets) < 1e-3


def test_a_bands_covariance_holds_the_rhythms_of_that_band_only():
    alpha, beta = np.array([1.0, 2.0, 0.0]), np.array([0.0, 1.0, -1.0])
    x = np.outer(alpha, np.sin(2 * np.pi * 10 * TIME)) + np.outer(beta, np.cos(2 * np.pi * 25 * TIME))
    found = tokens("band-covariance", x[None], bands=[(8, 13), (20, 30)], ridge=1.0)[0, 0]
    energy = float(AutoBackbone.create("waveform", SIGNAL).taper.square().sum()) / 4
    for vector, pattern in zip(found, (alpha, beta), strict=True):
        expected = logm(energy * np.outer(pattern, pattern) + np.eye(3)) * np.where(np.eye(3), 1, 2**0.5)
        np.testing.assert_allclose(vector, expected[np.tril_indices(3)], atol=0.05)


def test_the_waveform_keeps_slow_waves_and_drops_fast_ones():
    def wave(hertz, steps):
        return np.cos(2 * np.pi * hertz * 2 * (np.arange(steps) + 0.5) / steps)

    slow = (wave(3, 200) + wave(30, 200)) @ cosine_basis(SIGNAL, 10).numpy()
    np.testing.assert_allclose(slow, wave(3, 40) * (200 / 40) ** 0.5, atol=1e-4)


@pytest.mark.parametrize("name", ["waveform", "template-covariance"])
def test_a_waveform_too_long_for_memory_is_refused(name):
    with pytest.raises(EEGHeadsError, match="Cut shorter trials"):
        AutoBackbone.create(name, Signal(["Cz"], 1000, 600_000))


def test_periodicity_peaks_at_a_steady_rhythm():
    level = tokens("periodicity", noise(1, 3, 200) + np.sin(2 * np.pi * 17 * TIME)).ravel()
    assert 2 + level.argmax() / 2 == 17


def test_templates_find_the_response_and_its_electrode():
    labels, response = np.arange(120) % 2, np.sin(2 * np.pi * 3 * TIME)
    x = noise(120, 3, 200)
    x[labels == 1, 2] += response
    trials = Trials.from_arrays(20 * x, labels, sfreq=100, ch_names=SIGNAL.ch_names, unit="uV")
    backbone = calibrated("template-covariance", trials).backbone
    assert backbone.filters[0].abs().argmax() == 2
    assert abs(np.corrcoef(backbone.templates[0], response @ backbone.basis.numpy())[0, 1]) > 0.95


def test_centred_features_ignore_each_subjects_mixing_of_electrodes(trials):
    """After whitening, two mixtures of one signal differ by a rotation, which keeps distances between trials."""
    own = trials[:16]
    mixed = replace(own, store=((np.eye(8) + 0.1 * noise(8, 8)) @ own.store).astype(np.float32)).renamed("other")
    model = calibrated("rhythm-covariance", trials, domain_norm="center")
    first, second = model.embed(own), model.embed(mixed)
    np.testing.assert_allclose(second.mean(0), 0, atol=1e-4)
    np.testing.assert_allclose(first @ first.T, second @ second.T, atol=0.02)


@pytest.mark.parametrize("norm", [None, "center", "standardize", "emphasize"])
@pytest.mark.parametrize("name", FIXED)
def test_flat_channels_and_trials_give_finite_features_and_gradients(trials, name, norm):
    x = trials.x[:32].copy()
    x[:, 0], x[:16, 1], x[3] = 0, 7, 0
    flat = replace(trials[:32], store=x)
    model = calibrated(name, flat, domain_norm=norm)
    batch = next(model.prepare(flat).batches(model.backbone.scale))
    features = model.features(batch["x"].requires_grad_(), domains=batch["domains"]).tokens
    features.square().sum().backward()
    assert not list(model.backbone.parameters())
    assert features.isfinite().all() and features.std() > 0 and batch["x"].grad.isfinite().all()


@pytest.mark.parametrize(("sfreq", "samples"), [(10, 2), (20, 21), (1000, 50)])
@pytest.mark.parametrize("name", FIXED)
def test_short_trials_and_low_rates_keep_the_promised_shape(name, sfreq, samples):
    backbone = AutoBackbone.create(name, Signal(["Cz"], sfreq, samples))
    found = backbone(torch.randn(2, 1, samples)).tokens
    assert found.shape[1:] == backbone.feature_spec.shape and found.isfinite().all()


@pytest.mark.parametrize("name", FIXED)
def test_a_trained_head_on_fixed_features_reloads(trials, tmp_path, name):
    model = build_model("linear-probe", trials, backbone={"name": name, "domain_norm": "emphasize"}, head="attention")
    fit(model, trials[:48], epochs=1, cv=0).model.save_pretrained(tmp_path)
    loaded = EEGClassifier.from_pretrained(tmp_path)
    np.testing.assert_allclose(loaded.predict_proba(trials[32:64]), model.predict_proba(trials[32:64]), atol=1e-6)


@pytest.mark.parametrize(
    ("build", "shape"), [(lambda: DomainWhiten(2, 3), (24, 2, 3, 10)), (lambda: DomainEmphasis(5), (24, 5))]
)
def test_statistics_gathered_in_pieces_equal_those_fitted_at_once(build, shape):
    x, outputs = torch.randn(shape) + 1, []
    for mode, size in (("fit", 24), ("update", 5)):
        with domain_mode(layer := build().eval(), mode):
            for piece in x.split(size):
                layer(piece, ["a"] * len(piece))
        outputs.append(layer(x, ["a"] * 24))
    torch.testing.assert_close(*outputs, atol=1e-4, rtol=1e-4)


def test_emphasis_multiplies_by_the_correlations_over_their_largest_eigenvalue():
    x = noise(50, 4) @ noise(5, 4)[1:]
    with domain_mode(layer := DomainEmphasis(4).eval(), "fit"):
        found = layer(torch.tensor(x).float(), ["a"] * 50)
    correlations = np.corrcoef(x.T)
    expected = (x - x.mean(0)) / x.std(0) @ correlations / np.linalg.eigvalsh(correlations)[-1]
    np.testing.assert_allclose(found, expected, atol=0.02)


def test_a_memo_never_serves_features_of_other_weights_or_statistics():
    memo, x = FeatureMemo(), torch.randn(3, 3, 200)
    fixed = AutoBackbone.create("waveform", SIGNAL)
    with torch.no_grad():
        for backbone in (fixed, *(AutoBackbone.create("eegnet", SIGNAL).eval() for _ in range(2)), fixed):
            torch.testing.assert_close(memo.encode(backbone, x).tokens, backbone(x).tokens)
        fixed.products.mul_(4)
        torch.testing.assert_close(memo.encode(fixed, x).tokens, fixed(x).tokens)


@pytest.mark.parametrize("name", FIXED)
def test_the_card_names_every_option(name):
    card = (Path(__file__).parents[2] / "model_cards" / f"{name}.md").read_text(encoding="utf-8")
    assert [option for option in BACKBONES[name].defaults() if f"`{option}`" not in card] == []
