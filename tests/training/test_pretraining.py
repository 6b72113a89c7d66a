import json

import numpy as np
import pytest
import torch
from recordings import write_tree
from tiny_models import tiny

from eegheads import AutoBackbone, EEGClassifier, Trials, fit, pretrain
from eegheads.training import fitting, pretraining
from eegheads.training.augment import shifted, span_mask
from eegheads.training.building import build_backbone, build_model, seeded
from eegheads.training.recipes import Recipe, parse_settings

CUT = ("--events", "T1=left,T2=right", "--window", "0,1")
RECIPES = ("linear-probe", "finetune", "lora", "scratch", "matt", "heegnet", "latte", "hypereegnet")
SHALLOW = ("labram", "biot", "cbramod", "inceptiontime")


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    return write_tree(tmp_path_factory.mktemp("tree"), subjects=3, runs=1)


@pytest.fixture(scope="module")
def pretrained(cli, tree, tmp_path_factory):
    """Backbones that have seen S002 alone, in windows of the default length and without events."""
    root = tmp_path_factory.mktemp("pretrained")

    def folder(name):
        if not (root / name).exists():
            depth = ("--set", "backbone.depth=1") if name in SHALLOW else ()
            depth += ("--set", "backbone.montage=native") if name == "biot" else ()
            cli("pretrain", tree / "S002", "--backbone", name, "--epochs", 2, *depth, "--out", root / name)
        return root / name

    return folder


def scores(cli, recipe, tree, backbone, out, *flags):
    quick = ("--epochs", 1, "--set", "pretrain=off")
    cli("fit", recipe, tree, *CUT, "--backbone", backbone, *quick, *flags, "--out", out)
    return json.loads((out / "metrics.json").read_text())


@pytest.mark.parametrize("name", [*SHALLOW, "eegnet", "spatiotemporal", "lorentz-inception"])
def test_any_backbone_is_pretrained_and_then_probed(name, pretrained, cli, tree, tmp_path):
    backbone = AutoBackbone.from_pretrained(pretrained(name))
    assert backbone.name == name and backbone.origin["subjects"] == ["S002"]
    assert scores(cli, "linear-probe", tree, pretrained(name), tmp_path)["transductive"] is False
    assert EEGClassifier.from_pretrained(tmp_path).backbone.fingerprint() == backbone.fingerprint()


@pytest.mark.parametrize("name", ["eegnet", "lorentz-inception"])
@pytest.mark.parametrize("recipe", RECIPES[1:])
def test_its_output_is_a_backbone_for_every_recipe(recipe, name, pretrained, cli, tree, tmp_path):
    assert scores(cli, recipe, tree, pretrained(name), tmp_path)["backbone"] == name
    assert EEGClassifier.from_pretrained(tmp_path).backbone.name == name


def test_pretraining_on_a_test_subject_is_transductive(pretrained, cli, tree, tmp_path):
    saved = scores(cli, "linear-probe", tree, pretrained("eegnet"), tmp_path, "--cv", 3)
    assert saved["transductive"] and [fold["seen_by_backbone"] for fold in saved["folds"]] == [[], ["S002"], []]


def test_inside_cross_validation_it_sees_training_groups_only(trials, monkeypatch):
    seen = []

    def spy(encoder, given, *more):
        seen.append(sorted(set(given.subjects)))
        return pretraining.pretrain_encoder(encoder, given, *more)

    monkeypatch.setattr(fitting, "pretrain_encoder", spy)
    metrics = fit(build_model("latte", trials), trials, "latte", cv=2, epochs=1, **{"pretrain.epochs": 1}).metrics
    assert seen == [fold["train"] for fold in metrics["folds"]] and metrics["transductive"] is False


@pytest.mark.parametrize("reconstruction", [0, 1])
def test_both_tasks_lower_their_loss_and_move_the_backbone(reconstruction, trials):
    backbone = tiny("spatiotemporal", signal=trials.signal).backbone
    before = backbone.filters.spatial.weight.clone()
    history = pretrain(backbone, trials, epochs=8, reconstruction=reconstruction, **{"pretrain.lr": 1e-2})
    assert history[-1]["train_loss"] < history[0]["train_loss"]
    assert not torch.equal(backbone.filters.spatial.weight, before) and not backbone.training


@pytest.fixture(scope="module")
def rhythms():
    """Every trial has its own phase and strength, so nothing about an unseen one can be had by heart."""
    rng, names = np.random.default_rng(0), ["Fp1", "F7", "T7", "P7"]
    waves = np.sin(2 * np.pi * (3 * np.arange(400) / 200 + rng.random((160, 1, 1)))) * rng.uniform(5, 40, (160, 1, 1))
    x = waves * np.array([[1], [-1], [0.5], [-0.5]]) + rng.normal(size=(160, 4, 400))
    return Trials.from_arrays(x, sfreq=200, ch_names=names, unit="uV")


@pytest.mark.parametrize(
    "name", [*SHALLOW, "eegnet", "spatiotemporal", "lorentz-inception", "braindecode:ShallowFBCSPNet"]
)
def test_it_beats_the_trivial_answer_on_held_out_trials(name, rhythms):
    changes = {"backbone": name, "pretrain.batch_size": 16} | ({"backbone.depth": 1} if name in SHALLOW else {})
    recipe = Recipe.load(
        pretraining.usual_recipe(name), changes | ({"backbone.montage": "native"} if name == "biot" else {})
    )
    epochs = 10 if name.startswith("braindecode") else 3  # it drops half of its tokens' numbers, and learns slowly
    with seeded(0):
        history = pretrain(build_backbone(recipe, rhythms.signal), rhythms, recipe, epochs=epochs)
    assert min(row["loss"] for row in history) < 0.9 * history[0]["trivial_loss"]
    assert len({row["trivial_loss"] for row in history}) == 1 and "nothing" not in pretraining.verdict(history)


def test_it_says_when_it_learned_nothing(rhythms):
    backbone = tiny("spatiotemporal", signal=rhythms.signal).backbone
    with pytest.warns(UserWarning, match="learned nothing"):
        pretrain(backbone, rhythms, epochs=1, **{"pretrain.lr": 1e-9})
    with pytest.warns(UserWarning, match="too few trials"):
        pretrain(backbone, rhythms[:9], epochs=1)


def test_a_braindecode_architecture_starts_from_scratch():
    names = "braindecode:EEGNet", "eegnet", "labram", "labram-base"
    assert [*map(pretraining.usual_recipe, names)] == ["scratch", "scratch", "finetune", "finetune"]


def test_overlapping_windows_are_joined_in_time_order(rhythms):
    backbone = AutoBackbone.create("lorentz-inception", rhythms.signal, windows=5)
    starts, length = backbone._windows(401)
    times = (torch.tensor(starts)[:, None] + torch.arange(length))[None, ..., None]
    assert backbone.in_time_order(times).flatten().tolist() == list(range(401))


def test_a_mask_is_one_span_on_all_channels():
    mask = span_mask(torch.zeros(500, 3, 100), (0.05, 0.15))
    lengths, edges = mask[:, 0].sum(1), torch.nn.functional.pad(mask[:, 0].int(), (1, 1)).diff().abs().sum(1)
    assert (mask == mask[:, :1]).all() and (edges == 2).all() and mask.any(0).all()
    assert (lengths.min(), lengths.max()) == (5, 15)


def test_a_shift_moves_all_channels_of_a_trial_together():
    moved = shifted(torch.arange(50.0).expand(200, 2, 50), 0.1)
    assert torch.equal(moved[:, 0], moved[:, 1]) and (moved[..., 5:45].diff() == 1).all()
    assert (moved[:, 0, 25] - 25).unique().tolist() == list(range(-5, 6))


def latte(trials, *switches, name="latte"):
    recipe = Recipe.load(name, parse_settings(["epochs=1", "pretrain.epochs=1", *switches]))
    return fit(build_model(recipe, trials), trials[:32], recipe, cv=0).model


@pytest.fixture(scope="module")
def whole(trials):
    return latte(trials)


@pytest.mark.parametrize(
    "switch", ["adapter=none", "head.projection=none", "mask=none", "pretrain.reconstruction=0", "pretrain=off"]
)
def test_each_part_of_latte_switches_off(switch, whole, trials):
    model = latte(trials, switch)
    assert (model.adapter is None) == (switch == "adapter=none")
    assert hasattr(model.head.projection, "weight") == (switch != "head.projection=none")
    assert not np.array_equal(model.predict_proba(trials[:4]), whole.predict_proba(trials[:4]))


def test_the_euclidean_twin_has_the_same_layers(whole, trials):
    twin = latte(trials, name="latte-euclidean")
    assert twin.backbone.space.flat and twin.head.classifier.space.flat and not whole.backbone.space.flat
    assert twin.adapter.terms == whole.adapter.terms


def test_tied_curvature_survives_a_reload(whole, trials, tmp_path):
    whole.save_pretrained(tmp_path)
    loaded = EEGClassifier.from_pretrained(tmp_path)
    for model in (whole, loaded, loaded.merged()):
        assert model.head.classifier.space is model.backbone.space
        assert model.backbone.space.c == whole.backbone.space.c != 1
    assert np.array_equal(loaded.predict_proba(trials), whole.predict_proba(trials))
