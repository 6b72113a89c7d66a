"""Chronos-Bolt on its published weights, against its authors' package."""

import json
import math
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from recordings import write_npz

from eegheads import (
    AutoBackbone,
    AutoHead,
    EEGClassifier,
    EEGHeadsError,
    Model,
    Notice,
    Trials,
    build_model,
    fit,
    simulate,
)

NAME = "chronos-bolt-tiny"
TRIALS = simulate(subjects=4, trials_each=8, seconds=0.5, sfreq=100)


def walks(samples):
    x = 30 + 5 * np.random.default_rng(0).standard_normal((2, 2, samples)).cumsum(-1)
    return Trials.from_arrays(x, sfreq=200, ch_names=["Fpz-Cz", "anything"], unit="uV")


@pytest.fixture(scope="module")
def theirs(chronos):
    pipeline = pytest.importorskip("chronos").ChronosBoltPipeline.from_pretrained(chronos)

    def embed(x):
        tokens, (_, scale) = pipeline.embed(torch.tensor(x).flatten(0, 1))
        level = (scale.view(-1, 1, 1) / 20).log().expand(-1, tokens.shape[1], 1)
        return torch.cat([tokens, level], -1).unflatten(0, x.shape[:2])

    return embed


@pytest.mark.parametrize("samples", [5, 380, 2048])
def test_the_tokens_are_the_authors_with_the_scale_beside_them(samples, theirs):
    trials = walks(samples)
    found, expected = AutoBackbone.from_pretrained(NAME, trials.signal).encode(trials), theirs(trials.x)
    torch.testing.assert_close(found.tokens, expected[:, :, :-1], atol=1e-4, rtol=0)
    torch.testing.assert_close(found.cls, expected[:, :, -1].mean(1), atol=1e-4, rtol=0)


def test_a_long_trial_keeps_its_start(theirs):
    trials = walks(2060)  # 129 patches, of which the first is short; the two pieces share one
    with pytest.warns(Notice, match="2 pieces"):
        found = AutoBackbone.from_pretrained(NAME, trials.signal).encode(trials)
    first, last = theirs(trials.x[..., : 65 * 16 - 4]), theirs(trials.x[..., -65 * 16 :])
    torch.testing.assert_close(found.tokens, torch.cat([first[:, :, :-1], last[:, :, 1:-1]], 2), atol=1e-4, rtol=0)


def test_only_the_last_coordinate_follows_the_gain_and_a_flat_electrode_does_no_harm(chronos):
    trials = walks(100)
    trials.store[0, 0] = 33.3
    louder = replace(trials, store=50 * trials.x)
    backbone = AutoBackbone.from_pretrained(NAME, trials.signal)
    change = backbone.encode(louder).tokens - backbone.encode(trials).tokens
    assert change[..., :-1].abs().max() < 1e-4 and not change[0, 0].any()
    np.testing.assert_allclose(change[1, ..., -1], math.log(50), atol=1e-4)
    deaf = AutoBackbone.from_pretrained(NAME, trials.signal, amplitude=False)
    assert deaf.ignores_gain and deaf.feature_spec.width == 256


def test_a_folder_is_recognised_and_other_patches_are_refused(chronos, tmp_path):
    folder = shutil.copytree(chronos, tmp_path / "copy")
    assert AutoBackbone.from_pretrained(folder, TRIALS.signal).origin["source"] == NAME
    config = json.loads((folder / "config.json").read_text())
    config["chronos_config"]["input_patch_stride"] = 8
    (folder / "config.json").write_text(json.dumps(config))
    with pytest.raises(EEGHeadsError, match="input_patch_stride=8"):
        AutoBackbone.from_pretrained(folder, TRIALS.signal)


@pytest.mark.parametrize(
    "recipe, settings",
    [("linear-probe", []), ("lora", ["--set", "layer=2"]), ("linear-probe", ["--adapter", "subject-lora"])],
)
def test_a_head_alone_answers_as_its_model_did(recipe, settings, chronos, cli, tmp_path):
    data = write_npz(tmp_path / "data.npz", TRIALS)
    cli("fit", recipe, data, "--backbone", NAME, "--head", "rhop", "--epochs", 1, "--out", tmp_path / "run", *settings)
    model = Model.from_pretrained(tmp_path / "run")
    model.head.save_pretrained(tmp_path / "head")
    assert (tmp_path / "head/model.safetensors").stat().st_size < 1e6
    joined = EEGClassifier(
        AutoBackbone.from_pretrained(NAME, TRIALS.signal), AutoHead.from_pretrained(tmp_path / "head")
    )
    for again in (joined, Model.from_pretrained(tmp_path / "head")):
        np.testing.assert_allclose(again.predict_proba(TRIALS), model.predict_proba(TRIALS), atol=1e-5)


def test_a_backbone_object_builds_a_model_and_is_left_as_it_was(chronos):
    backbone = AutoBackbone.from_pretrained(NAME, TRIALS.signal)
    before = backbone.fingerprint()
    model = fit(build_model("finetune", TRIALS, backbone=backbone, epochs=1, warmup_epochs=0), TRIALS, cv=0).model
    assert backbone.fingerprint() == before != model.backbone.fingerprint()
    with pytest.raises(EEGHeadsError, match=r"built already.*backbone\.amplitude"):
        build_model("finetune", TRIALS, backbone=backbone, **{"backbone.amplitude": False})
