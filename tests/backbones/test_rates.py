"""The defaults of the convolutional backbones mean the same at every sampling rate."""

import numpy as np
import pytest
import torch

from eegheads import AutoBackbone, Signal, Trials, build_model, fit

NAMES = ["O1", "Oz", "O2"]


def flicker(sfreq, count=192):
    """13 or 21 Hz in any phase, under slow waves ten times as strong. Every rate samples the same signals."""
    rng, seconds, labels = np.random.default_rng(0), np.arange(2 * sfreq) / sfreq, np.arange(count) % 2

    def wave(hertz):
        return np.sin(2 * np.pi * (hertz * seconds + rng.random((count, 3, 1))))

    x = wave(np.where(labels, 21, 13)[:, None, None]) + sum(10 * wave(rng.uniform(1, 5, (count, 3, 1))) for _ in "abc")
    return Trials.from_arrays(x, labels, subjects=np.arange(count) // 24, sfreq=sfreq, ch_names=NAMES, unit="uV")


@pytest.mark.parametrize("sfreq", [128, 250, 1000])
def test_scratch_finds_a_weak_rhythm_at_any_rate(sfreq):
    trials = flicker(sfreq)
    model = build_model("scratch", trials)
    assert model.backbone.feature_spec.patches in (7, 8)
    assert fit(model, trials, "scratch", epochs=12).metrics["balanced_accuracy"] > 0.9


def test_eegnet_starts_as_the_same_function_at_two_rates():
    tokens, shared = [], {}
    for sfreq in (256, 1024):
        backbone = build_model("scratch", trials := flicker(sfreq), **{"backbone.dropout": 0}).backbone
        shared = shared or {key: value for key, value in backbone.named_parameters() if key != "temporal.weight"}
        backbone.load_state_dict(shared, strict=False)
        tokens.append(backbone(torch.tensor(np.asarray(trials.x), dtype=torch.float32)).tokens.flatten())
    assert torch.corrcoef(torch.stack(tokens))[0, 1] > 0.99


@pytest.mark.parametrize(
    ("name", "given", "chosen"),
    [
        ("eegnet", {}, {"kernel": 256, "pools": (16, 8), "init": "bands"}),
        ("eegnet", {"kernel": 64, "pools": (4, 8)}, {"kernel": 64, "pools": (4, 8)}),
        ("eegnet", {"pointwise": False}, {"kernel": 64, "pools": (4, 8), "init": "random"}),
        ("spatiotemporal", {}, {"kernel": 48}),
        ("spatiotemporal", {"kernel": 12}, {"kernel": 12}),
        ("inceptiontime", {"depth": 1}, {"kernels": [160, 80, 40]}),
    ],
)
def test_default_sizes_follow_the_rate_and_stated_ones_count_samples(name, given, chosen):
    options = AutoBackbone.create(name, Signal(NAMES, 512, 512), **given).options
    assert {key: options[key] for key in chosen} == chosen
