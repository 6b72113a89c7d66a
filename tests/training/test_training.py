import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.optim.optimizer import register_optimizer_step_pre_hook

from eegheads import EEGClassifier, EEGHeadsError, Trials, fit
from eegheads.backbones.eegnet import EEGNet
from eegheads.heads.rhop import RHOPHead
from eegheads.training.building import build_model
from eegheads.training.optimizers import build_optimizers
from eegheads.training.recipes import TrainSettings


def run(trials, recipe="scratch", parts=None, **settings):
    model = build_model("scratch", trials, **(parts or {}))
    return fit(model, trials, recipe, **{"epochs": 2, **settings})


def probabilities(result):
    return result.predictions["p_left"]


@pytest.fixture
def steps():
    """The rate and the gradient's norm at each step of any optimiser."""
    seen = []

    def record(optimizer, *_):
        gradients = [p.grad.flatten() for group in optimizer.param_groups for p in group["params"]]
        seen.append((optimizer.param_groups[0]["lr"], float(torch.cat(gradients).norm())))

    with register_optimizer_step_pre_hook(record):
        yield seen


def test_the_seed_alone_decides_the_result(trials):
    first = run(trials)
    torch.manual_seed(99)
    assert np.array_equal(probabilities(run(trials)), probabilities(first))
    assert not np.array_equal(probabilities(run(trials, seed=1)), probabilities(first))


@pytest.mark.parametrize("recipe", ["scratch", "linear-probe"])
def test_test_labels_change_no_prediction(trials, recipe):
    first = run(trials, recipe)
    held_out, labels = np.isin(trials.subjects, first.metrics["folds"][0]["test"]), trials.labels.copy()
    labels[held_out] = np.random.default_rng(0).permutation(labels[held_out])
    second = run(replace(trials, labels=labels), recipe)
    assert not np.array_equal(first.predictions["label"], second.predictions["label"])
    assert np.array_equal(probabilities(first), probabilities(second))


def test_a_reloaded_model_matches_channels_by_name(trials, tmp_path):
    result, names = run(trials, cv=2), list(trials.signal.ch_names)
    result.save(tmp_path / "run")
    model, test = EEGClassifier.from_pretrained(tmp_path / "run"), trials[:16]
    turned = Trials.from_arrays(test.x[:, ::-1], sfreq=100, ch_names=names[::-1], unit="uV")
    np.testing.assert_allclose(model.predict_proba(turned)[:, 0], probabilities(result)[:16], atol=1e-6)
    with pytest.raises(EEGHeadsError, match="lacks the channels F3"):
        model.predict(Trials.from_arrays(test.x[:, 1:], sfreq=100, ch_names=names[1:], unit="uV"))


@pytest.mark.parametrize("cache", [True, False])
def test_frozen_means_frozen(trials, cache):
    model = build_model("scratch", trials)
    before = copy.deepcopy(model.state_dict())
    fit(model, trials, "linear-probe", epochs=2, cache_features=cache)
    changed = {key for key, value in model.state_dict().items() if not torch.equal(value, before[key])}
    assert {key for key in changed if key.startswith("backbone.")} == {"backbone.scale"}
    assert any(key.startswith("head.") for key in changed)


def test_a_probe_encodes_and_pools_each_trial_once(trials, monkeypatch):
    model, encoded, pooled = build_model("scratch", trials, head="rhop"), [], []
    forward, descriptor = EEGNet.forward, RHOPHead.descriptor
    monkeypatch.setattr(EEGNet, "forward", lambda self, x: encoded.append(len(x)) or forward(self, x))
    monkeypatch.setattr(RHOPHead, "descriptor", lambda self, x: pooled.append(len(x)) or descriptor(self, x))
    fit(model, trials, "linear-probe", epochs=3)
    assert sum(encoded) == sum(pooled) == len(trials)


def test_cosine_with_warm_up(trials, steps):
    run(trials, cv=0, validation=0, epochs=4, warmup_epochs=1, lr=0.01, start_lr=0.001)
    expected = [0.001, 0.004, 0.007, *(0.005 * (1 + np.cos(np.pi * np.arange(9) / 9)))]
    assert [rate for rate, _ in steps] == pytest.approx(expected)


def test_one_cycle(trials, steps):
    run(trials, epochs=5, schedule="onecycle", lr=0.01, start_lr=0.001, min_lr=1e-5)
    rates = [rate for rate, _ in steps]
    assert (rates[0], max(rates), rates[-1]) == pytest.approx((0.001, 0.01, 1e-5))


@pytest.mark.parametrize("clip", [0.01, None])
def test_clipping(trials, steps, clip):
    run(trials, clip=clip)
    assert all((norm < 0.0101) == bool(clip) for _, norm in steps) and steps


def test_layer_wise_decay(trials):
    model = build_model("scratch", trials, backbone="labram", **{"backbone.depth": 2})
    (optimizer,) = build_optimizers(model, TrainSettings(lr=1.0, layer_decay=0.5))
    rate = {id(p): group["lr"] for group in optimizer.param_groups for p in group["params"]}
    parts = [*model.backbone.blocks, model.head]
    assert [{rate[id(p)] for p in part.parameters()} for part in parts] == [{0.25}, {0.5}, {1.0}]
    assert min(rate.values()) == 0.125


def test_drop_path_acts_in_training_only(trials):
    parts = {"backbone": "labram", "backbone.depth": 2, "head": "linear"}
    plain, dropped = (run(trials[:48], "finetune", parts, epochs=1, drop_path=rate) for rate in (0, 0.5))
    assert not np.array_equal(probabilities(plain), probabilities(dropped))
    np.testing.assert_allclose(dropped.model.predict_proba(trials[:16])[:, 0], probabilities(dropped), atol=1e-6)


@pytest.mark.parametrize(("weighted", "expected"), [(True, 0.5), (False, 0.75)])
def test_class_weights_undo_the_prior(weighted, expected):
    x = np.tile(20 * np.random.default_rng(0).standard_normal((1, 1, 100)), (16, 1, 1))
    same = Trials.from_arrays(x, list("aaab") * 4, sfreq=100, ch_names=["Cz"], unit="uV")
    parts = {"head": "linear", "head.standardize": False}
    result = run(same, "linear-probe", parts, cv=0, validation=0, epochs=80, lr=0.05, class_weights=weighted)
    assert result.model.predict_proba(same)[0, 0] == pytest.approx(expected, abs=0.03)


def test_early_stopping_restores_the_best_epoch(trials):
    noise = replace(trials, labels=np.random.default_rng(0).permutation(trials.labels))
    stopped = run(noise, epochs=40, patience=2, schedule="constant", lr=0.02)
    fold = stopped.metrics["folds"][0]
    assert len(fold["history"]) == fold["best_epoch"] + 2 < 40
    assert sorted(fold["train"] + fold["validation"] + fold["test"]) == sorted(set(trials.subjects))
    shorter = run(noise, epochs=fold["best_epoch"], schedule="constant", lr=0.02)
    assert np.array_equal(probabilities(stopped), probabilities(shorter))


def test_the_saved_split_names_the_held_out_blocks(trials):
    fold = run(trials[:16], split="block", cv=5, epochs=1).metrics["folds"][0]
    assert fold["test"] == ["sim01/1/0"]


def test_unfit_test_data_are_refused_before_training(trials, steps):
    test = Trials.from_arrays(trials.x[:4, :1], trials.labels[:4], sfreq=100, ch_names=["F3"], unit="uV")
    with pytest.raises(EEGHeadsError, match="lacks the channels"):
        run(trials, test=test)
    assert not steps
