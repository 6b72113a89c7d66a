"""A head on its own backbone is the model that was trained, and on another it says what differs."""

import copy
import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from tiny_models import around, shake, tiny

from eegheads import AutoBackbone, AutoHead, Blend, EEGClassifier, EEGHeadsError, EEGRegressor, Model, fit, simulate
from eegheads.errors import Notice
from eegheads.heads.base import HEADS
from eegheads.models.drift import summary_of

pytestmark = pytest.mark.filterwarnings("error:The head:eegheads.errors.Notice")
TRIALS = simulate(subjects=3, trials_each=8, seconds=1, sfreq=200)
SIGNAL = TRIALS.signal
REVERSED = replace(SIGNAL, ch_names=SIGNAL.ch_names[::-1])


def probe(backbone="spectrum", trials=TRIALS, **settings):
    settings = {"backbone": backbone, "head": "flatten", "solver": "ridge", "band": (8, 30), **settings}
    return fit("linear-probe", trials, cv=0, **settings).model


def loaded(part, folder, **options):
    part.save_pretrained(folder)
    return AutoHead.from_pretrained(folder, **options)


def assert_same(again, model):
    np.testing.assert_allclose(again.estimate(TRIALS), model.estimate(TRIALS), atol=1e-5)
    ours, theirs = (json.loads(json.dumps(each.to_saved().config)) for each in (again, model))
    assert ours | {"backbone": None} == theirs | {"backbone": None}


def labram(signal=SIGNAL, seed=0):
    torch.manual_seed(seed)
    return AutoBackbone.create("labram", signal, depth=2)


@pytest.fixture(scope="module")
def rich():
    model = around(labram()).read_layer(1).add_lora().add_adapter("subject-lora")
    model.use_alignment("ea")
    model.adapter.people.add(["sim01"])
    model.calibrate(TRIALS.with_filters(probe().filters))
    model.backbone.scale.copy_(labram().scale)
    shake(*(parameter for parameter in model.parameters() if parameter.requires_grad))
    model.adaptation, model.summary, model.evaluation = "none", summary_of(model, TRIALS), {"recipe": "own"}
    return model.eval()


@pytest.mark.parametrize("signal", [SIGNAL, REVERSED], ids=["same order", "reversed"])
@pytest.mark.parametrize("piece", ["model", "head", "lora", "adapter", "live"])
def test_a_head_brings_its_model(piece, signal, rich, tmp_path):
    pieces = {"model": rich, "head": rich.head, "lora": rich.shared_lora(), "adapter": rich.adapter}
    backbone = labram(signal)
    assert_same(EEGClassifier(backbone, loaded(pieces[piece], tmp_path) if piece in pieces else rich.head), rich)
    assert backbone.lora is None and backbone.signal == signal


@pytest.mark.parametrize("signal", [SIGNAL, REVERSED], ids=["same order", "reversed"])
@pytest.mark.parametrize(("name", "options"), [("template-covariance", {}), ("spectrum", {"domain_norm": "center"})])
def test_a_backbone_without_weights_travels_with_its_head(name, options, signal, tmp_path):
    model = probe({"name": name, **options})
    assert_same(EEGClassifier(AutoBackbone.create(name, signal, **options), loaded(model.head, tmp_path)), model)
    assert_same(Model.from_pretrained(tmp_path), model)


@pytest.mark.parametrize(("task", "kind"), [("regression", EEGRegressor), ("multilabel", EEGClassifier)])
def test_the_task_comes_along(task, kind, tmp_path):
    labels = np.random.default_rng(0).integers(0, 2, (len(TRIALS), 2)) * (50 if task == "regression" else 1)
    model = probe(trials=replace(TRIALS, labels=labels, label_names=("a", "b")), task=task)
    assert_same(kind(AutoBackbone.create("spectrum", SIGNAL), loaded(model.head, tmp_path)), model)


@pytest.mark.parametrize(
    ("signal", "seed", "words"),
    [
        (SIGNAL, 1, r"on the backbone labram .*LoRA, subject adapter, alignment"),
        (replace(SIGNAL, ch_names=["Oz", *SIGNAL.ch_names[1:]]), 0, "on the channels .* not on Oz"),
        (SIGNAL.at_rate(250), 0, "at 200 Hz, not at 250 Hz"),
        (replace(SIGNAL, n_times=260), 0, "length of 1 s, not of 1.3 s"),
    ],
)
def test_a_difference_is_named_and_the_head_still_knows_its_own(signal, seed, words, rich, tmp_path):
    head = loaded(rich.head, tmp_path)
    with pytest.warns(Notice, match=words):
        other = EEGClassifier(labram(signal, seed), head)
    assert (other.evaluation, other.summary, other.labels, other.filters) == ({}, None, rich.labels, rich.filters)
    assert_same(EEGClassifier(labram(), head), rich)


def test_training_a_borrowed_head_leaves_its_model_alone(tmp_path):
    model = probe()
    before = copy.deepcopy(model)
    other = simulate(subjects=2, trials_each=8, seconds=1, sfreq=200, seed=5)
    fit(EEGClassifier(model.backbone, model.head), other, cv=0, band=(1, 8))
    assert_same(model, before)
    model.head.save_pretrained(tmp_path)
    assert_same(Model.from_pretrained(tmp_path), before)


def test_given_labels_and_tasks_are_obeyed_aloud():
    model = probe()
    assert_same(EEGClassifier(model.backbone, model.head, ["left", "right"], "classification"), model)
    with pytest.warns(Notice, match="trained as the labels left, right, and are now called right, left"):
        assert EEGClassifier(model.backbone, model.head, ["right", "left"]).labels == ["right", "left"]
    with pytest.warns(Notice, match="trained for classification, and this model is for regression"):
        assert EEGRegressor(model.backbone, model.head).task.name == "regression"
    with pytest.raises(EEGHeadsError, match="but 3 labels"):
        EEGClassifier(model.backbone, model.head, list("abc"))


@pytest.mark.parametrize("name", HEADS.names())
def test_num_labels_renews_the_last_layer_alone(name, tmp_path):
    model = tiny(head=name)
    assert loaded(model.head, tmp_path, num_labels=2).num_labels == 2
    with pytest.warns(Notice, match="last layer is new and untrained"):
        head = AutoHead.from_pretrained(tmp_path, num_labels=3)
    old, new = model.head.state_dict(), head.state_dict()
    assert 1 <= sum(not torch.equal(old[key], new[key]) for key in old) <= 2
    again = EEGClassifier(model.backbone, loaded(head, tmp_path), list("abc")).eval()
    assert again(torch.randn(2, 4, 128)).shape == (2, 3)


def test_an_unknown_keyword_is_named(tmp_path):
    with pytest.raises(EEGHeadsError, match="Unexpected arguments: dropout"):
        loaded(tiny().head, tmp_path, dropout=0.5)


def test_a_module_serves_a_head_and_a_blend(tmp_path):
    module = torch.nn.Conv1d(8, 3, 50, stride=50)
    model = around(AutoBackbone.from_module(module, SIGNAL, axes="wp"))
    model.calibrate(TRIALS)
    fresh = AutoBackbone.from_module(module, REVERSED, axes="wp")
    assert_same(EEGClassifier(fresh, loaded(model.head, tmp_path)), model)
    blend = Blend(model.labels, [tiny(signal=SIGNAL), model], [0.5, 0.5])
    blend.save_pretrained(tmp_path)
    assert "backbone=module" in (tmp_path / "README.md").read_text()
    np.testing.assert_allclose(Model.from_pretrained(tmp_path, module).estimate(TRIALS), blend.estimate(TRIALS))
    with pytest.raises(EEGHeadsError, match="another library's module"):
        Model.from_pretrained(tmp_path)
