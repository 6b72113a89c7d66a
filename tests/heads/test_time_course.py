"""No head forgets by default when something happened, and no other backbone or saved head changes for it."""

import json

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from eegheads import AutoBackbone, AutoHead, EEGClassifier, Features, FeatureSpec, Signal, Trials, build_model, fit
from eegheads.heads.base import HEADS, SEGMENTS
from eegheads.layers.regroup import TimeCourse

each_head = pytest.mark.parametrize("name", HEADS.names())
SIGNAL = Signal(["C3", "Cz", "C4"], 32, 128)


def bursts():
    """The same burst in both classes, 0.75 s apart and far from the ends, where padding would give its place away."""
    labels, seconds = np.arange(256) % 2, np.arange(256) / 32
    lags = seconds - np.where(labels, 3.875, 3.125)[:, None, None]
    x = 6 * np.exp(-((lags / 0.1) ** 2)) * np.cos(12 * lags) + np.random.default_rng(0).normal(size=(256, 3, 256))
    return Trials.from_arrays(
        10 * x, labels, subjects=np.arange(256) // 64, sfreq=32, ch_names=SIGNAL.ch_names, unit="uV"
    )


def score(**head):
    trials = bursts()
    result = fit(build_model("scratch", trials, head=head), trials, "scratch", epochs=6, lr=1e-2)
    return result.metrics["balanced_accuracy"]


@each_head
def test_every_head_on_eegnet_tells_an_early_burst_from_a_late_one(name):
    assert score(name=name) > 0.9


def test_the_mean_token_does_not():
    assert score(name="linear", summary="mean") < 0.75


def test_the_course_is_the_mean_of_each_stretch():
    tokens = torch.randn(2, 3, 2 * SEGMENTS, 5)
    head = AutoHead.create("linear", FeatureSpec(*tokens.shape[1:]), 2, summary="course")
    assert_close(head.embed(Features.from_tokens(tokens)), tokens.unflatten(2, (-1, 2)).mean((1, 3)).flatten(1))


@each_head
def test_a_head_saves_what_it_chose(name, tmp_path):
    head, features = AutoHead.create(name, TimeCourse(1, 20, 8), 3), Features.from_tokens(torch.randn(4, 20, 8))
    head.eval().save_pretrained(tmp_path)
    assert "auto" not in head.options.values()
    assert torch.equal(AutoHead.from_pretrained(tmp_path)(features), head(features))


@each_head
def test_a_long_course_stays_affordable(name):
    with torch.device("meta" if name != "matt" else "cpu"):
        head = AutoHead.create(name, TimeCourse(1, 7681, 128), 40)
    assert sum(parameter.numel() for parameter in head.parameters()) <= 21_000_000


@pytest.mark.parametrize(
    ("recipe", "option", "value"), [("matt", "summary", None), ("latte", "residual", False), ("heegnet", "pool", 8)]
)
def test_the_papers_heads_stay_the_papers(recipe, option, value, trials):
    assert build_model(recipe, trials).head.options[option] == value


@pytest.mark.parametrize(
    ("name", "option", "values"), [("rhop", "max_patches", [2, 10]), ("heegnet", "hhsw", [0.01, 0.5])]
)
def test_what_would_drown_the_course_is_turned_down_there_alone(name, option, values):
    assert [AutoHead.create(name, kind(1, 16, 16), 2).options[option] for kind in (TimeCourse, FeatureSpec)] == values


@pytest.mark.parametrize(("name", "summary"), [("linear", "mean"), ("rhop", "cls"), ("attention", None)])
def test_a_transformer_keeps_its_summary_even_on_one_channel(name, summary):
    spec = AutoBackbone.create("labram", Signal(["Cz"], 200, 800), depth=1).feature_spec
    assert AutoHead.create(name, spec, 2).summary == summary


@pytest.mark.parametrize(
    ("name", "option", "old"),
    [("attention", "summary", None), ("matt", "summary", None), ("lorentz-attention", "residual", False)],
)
def test_version_1_gets_the_behaviour_that_it_had(name, option, old, tmp_path):
    backbone = AutoBackbone.create("eegnet", SIGNAL, init="random")
    model = EEGClassifier(backbone, AutoHead.create(name, backbone.feature_spec, 2, **{option: old}), ["a", "b"])
    model.save_pretrained(tmp_path)
    config = json.loads((tmp_path / "config.json").read_text())
    del config["head"]["options"][option], config["backbone"]["options"]["init"], config["task"]
    (tmp_path / "config.json").write_text(json.dumps(config | {"format_version": 1}))
    opened = EEGClassifier.from_pretrained(tmp_path)
    assert (opened.head.options, opened.backbone.options) == (model.head.options, backbone.options)
