"""A model is never scored on labels that it has learned, and `fit` follows the recipe that it was built with."""

import copy
import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

from eegheads import AutoBackbone, AutoHead, EEGClassifier, EEGHeadsError, Model, Notice, build_model, fit, simulate
from eegheads.hub.format import fingerprint
from eegheads.hub.privacy import without_people

NOISE = simulate(subjects=8, trials_each=20, seconds=1, effect=0)
MEMORISING = {"backbone": "waveform", "head": "flatten", "validation": 0, "epochs": 15, "lr": 0.01}


def trained(trials=NOISE, **more):
    return fit("linear-probe", trials, cv=0, **MEMORISING | more).model


def kinds(result):
    return [each["kind"] for each in result.metrics["caveats"]]


@pytest.mark.parametrize("protocol", [{"cv": 4, "refit": True}, {"cv": 4}, {}, {"split": "run"}])
def test_running_the_same_cell_twice_gives_the_same_chance_score(protocol):
    model = build_model("linear-probe", NOISE, **MEMORISING)
    first = fit(model, NOISE, **protocol)
    with pytest.warns(Notice, match="starts again"):
        second = fit(model, NOISE, **protocol)
    assert second.model is model and second.metrics == first.metrics and abs(first.balanced_accuracy - 0.5) < 0.13


@pytest.mark.parametrize(
    "change",
    [
        lambda trials: trials,
        lambda trials: trials.filter((2, 30)),
        lambda trials: trials[::2],
        lambda trials: replace(trials, subjects=np.char.add("p", trials.subjects)),
    ],
    ids=["same", "filtered", "subset", "renamed"],
)
def test_a_loaded_model_refuses_a_score_on_what_it_learned(change, tmp_path):
    trained().save_pretrained(tmp_path)
    with pytest.raises(EEGHeadsError, match=r"learned from the labels of p?sim01"):
        fit(Model.from_pretrained(tmp_path), change(NOISE), cv=2)


@pytest.mark.parametrize("part", ["head", "backbone", "backbone in auto"])
def test_a_part_remembers_what_it_learned(part, tmp_path):
    fit("scratch", NOISE, cv=0, epochs=1).model.save_pretrained(tmp_path)
    with pytest.raises(EEGHeadsError, match="learned from the labels"):
        if part == "head":
            fit(EEGClassifier(AutoBackbone.from_pretrained(tmp_path), AutoHead.from_pretrained(tmp_path)), NOISE)
        else:
            fit("auto" if "auto" in part else "linear-probe", NOISE, backbone=str(tmp_path))


def test_fair_further_training_goes_on_from_the_weights_and_gets_no_caveat():
    model = trained(NOISE[:80])
    before = copy.deepcopy(model)
    with warnings.catch_warnings(action="error", category=Notice):
        result = fit(model, NOISE[80:], cv=2, lr=1e-9)
    torch.testing.assert_close(model.head.classifier[-1].weight, before.head.classifier[-1].weight)
    assert kinds(result) == [] and {each["subject"] for each in model.trained_on} > set(NOISE.subjects[:80])


def test_a_ridge_fit_replaces_the_head_and_so_leaks_nothing():
    again = fit(copy.deepcopy(trained()), NOISE, cv=2, solver="ridge")
    assert again.balanced_accuracy == fit("linear-probe", NOISE, cv=2, solver="ridge", **MEMORISING).balanced_accuracy


def test_namesakes_are_scored_with_a_caveat_that_a_card_gives_without_names():
    with pytest.warns(Notice, match="people called sim01"):
        result = fit(copy.deepcopy(trained()), simulate(4, 20, 1, seed=1), cv=2)
    sent = json.dumps(without_people(result.model.to_saved()).config)
    assert "same_names" in kinds(result) and "bear the names" in sent and "sim0" not in sent


def test_a_model_that_was_given_new_parts_is_not_put_back_in_silence():
    fit(model := build_model("scratch", NOISE, epochs=1), NOISE, cv=0)
    with pytest.raises(EEGHeadsError, match="learned from the labels"):
        fit(model.add_adapter("subject-lora"), NOISE, cv=2)


def test_a_fit_that_fails_leaves_the_model_as_it_was():
    model = build_model("scratch", NOISE, epochs=2)
    before = fingerprint(model.state_dict())
    with pytest.raises(EEGHeadsError, match="not finite"):
        fit(model, NOISE, lr=1e30, clip=None)
    assert fingerprint(model.state_dict()) == before and not model.trained_on


def test_the_parts_in_the_user_s_hands_are_the_trained_ones():
    backbone = AutoBackbone.create("eegnet", NOISE.signal)
    head = AutoHead.create("linear", backbone.feature_spec, 2)
    before = fingerprint(backbone.state_dict())
    fit(model := EEGClassifier(backbone, head), NOISE, "scratch", cv=2, epochs=1)
    assert model.backbone is backbone and model.head is head and fingerprint(backbone.state_dict()) != before
    assert head.to_saved().config["labels"] == ["left", "right"]


@pytest.mark.parametrize("named", [(), ("scratch",)])
@pytest.mark.parametrize("saved", [False, True])
def test_fit_keeps_what_the_model_was_built_with(named, saved, tmp_path):
    model = build_model("scratch", NOISE, align="ea", band=(8, 30), epochs=1)
    model.save_pretrained(tmp_path)
    result = fit(Model.from_pretrained(tmp_path) if saved else model, NOISE, *named, cv=0)
    assert (result.model.aligner.name, result.model.preprocessing.filters[-1].band) == ("ea", (8, 30))
    assert (result.metrics["recipe"], result.metrics["settings"]["train"]["epochs"]) == ("scratch", 1)


def test_another_recipe_says_what_it_replaces():
    with pytest.warns(Notice, match="finetune replaces .*: align, band"):
        fit(build_model("scratch", NOISE, align="ea", band=(8, 30)), NOISE, "finetune", cv=0, epochs=1)


@pytest.mark.parametrize(
    "setting",
    [
        {"head": "rhop"},
        {"backbone": "spectrum"},
        {"sfreq": 64},
        {"head.dropout": 0.4},
        {"adapter": "none"},
        {"task": "regression"},
    ],
    ids=str,
)
def test_a_setting_that_the_built_model_contradicts_is_refused(setting):
    with pytest.raises(EEGHeadsError, match=f"cannot take (data.)?{next(iter(setting))}="):
        fit(build_model("scratch", NOISE, adapter="subject-lora"), NOISE, **setting)


def test_the_recorded_rate_is_the_one_that_ran():
    backbone = AutoBackbone.create("eegnet", NOISE.signal.at_rate(64))
    model = EEGClassifier(backbone, AutoHead.create("linear", backbone.feature_spec, 2))
    assert fit(model, NOISE, "scratch", cv=0, epochs=1).metrics["settings"]["data"]["sfreq"] == 64
