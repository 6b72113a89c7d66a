"""Neighbouring windows: who they are, what they weigh, and what each use of a model does with them."""

import copy
import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import convolve1d
from typer.testing import CliRunner

from eegheads import Blend, EEGClassifier, EEGHeadsError, Model, Notice, Trials, evaluate, export_model, fit
from eegheads.analysis.report.methods import of_fit
from eegheads.cli import app
from eegheads.models.context import Context, neighbours
from eegheads.training import search
from eegheads.training.recipes import Recipe

RIDGE = {"backbone": "spectrum", "head": "flatten", "solver": "ridge"}


def windows(block=15, people=4, each=90, seed=0):
    """A faint rhythm that is on or off for `block` windows at a time."""
    rng = np.random.default_rng(seed)
    on = np.concatenate([rng.permutation(np.arange(each // block) % 2).repeat(block) for _ in range(people)])
    rhythm = np.sin(2 * np.pi * (10 * np.arange(64) / 64 + rng.random((len(on), 2, 1))))
    x = rng.normal(0, 20, rhythm.shape) + (7 if block > 1 else 12) * on[:, None, None] * rhythm
    names = [f"p{seed}{number}" for number in np.arange(people).repeat(each)]
    trials = Trials.from_arrays(x, on, sfreq=64, ch_names=["C3", "C4"], unit="uV", subjects=names)
    return replace(trials, onsets=np.tile(np.arange(each, dtype=float), people))


KNOWN, NEW = windows(), windows(people=2, seed=1)


@pytest.fixture(scope="module")
def result():
    return fit("linear-probe", KNOWN, test=NEW, context=2, **RIDGE)


def without(model):
    plain = copy.deepcopy(model)
    plain.context = 0
    return plain


@pytest.mark.parametrize("column", ["subjects", "sessions", "runs", "recordings"])
def test_a_stretch_ends_at_a_gap_and_with_its_run(column):
    onsets, names = np.array([1, 0, 2, 3, 4, 6, np.nan]), np.array(list("aaabbbb"))
    near = neighbours(replace(KNOWN[:7], onsets=onsets, **{column: names}), 2)
    assert near[:, 0].tolist() == [[1, 2], [-1, 0], [0, -1], [-1, 4], [3, -1], [-1, -1], [-1, -1]]
    assert near[:, 1].tolist() == [[-1, -1], [-1, 2], [1, -1], *[[-1, -1]] * 4]


def test_it_is_a_convolution_that_cannot_tell_a_windows_place():
    context, own, values = Context((0.5, 0.3, 0.2), 1.0), KNOWN[:20], np.random.default_rng(0).random((20, 2))
    expected = convolve1d(values, [0.1, 0.15, 0.5, 0.15, 0.1], axis=0)
    assert np.allclose(context(own, values)[2:-2], expected[2:-2])
    assert np.allclose(context(own, np.full((20, 2), 0.3)), 0.3)
    assert np.allclose(context(replace(own, onsets=500 - own.onsets), values), context(own, values))


def test_it_helps_where_labels_last_and_the_score_says_so(result, tmp_path):
    model, order = result.model, np.random.default_rng(0).permutation(len(NEW))
    plain = evaluate(without(model), NEW)
    assert model.context == 2 and result.balanced_accuracy > plain.balanced_accuracy + 0.05
    assert np.allclose(model.estimate(NEW[order]), model.estimate(NEW)[order], atol=1e-6)
    with pytest.warns(Notice, match="neighbouring windows"):
        again = evaluate(model, NEW)
    assert again.balanced_accuracy == result.balanced_accuracy
    for each in (result, again, plain):
        assert ({"kind": "context", "facts": {"windows": 2}} in each.metrics["caveats"]) == (each is not plain)
        assert ("2 windows on each side" in str(vars(of_fit(each.metrics, {})))) == (each is not plain)
    result.save(tmp_path)
    assert all(words in (tmp_path / "README.md").read_text() for words in ("flatters", "| Context |"))


def test_the_weights_come_from_the_training_people_alone(result):
    other = fit("linear-probe", KNOWN, test=windows(block=1, people=1, seed=2), context=2, **RIDGE)
    assert other.model._context == result.model._context
    assert fit("linear-probe", windows(block=1), cv=0, context=2, **RIDGE).model._context.weights[0] > 0.85


def test_it_is_saved_with_a_model_and_with_a_head(result, tmp_path):
    model = result.model
    model.save_pretrained(tmp_path / "model")
    model.head.save_pretrained(tmp_path / "head")
    copies = [Model.from_pretrained(tmp_path / name) for name in ("model", "head")]
    for each in (*copies, EEGClassifier(model.backbone, model.head)):
        assert each.context == 2 and np.allclose(each.estimate(NEW), model.estimate(NEW))
    assert fit(copies[0], KNOWN, cv=0, context=0).model.context == 0
    config = json.loads((path := tmp_path / "model" / "config.json").read_text())
    path.write_text(json.dumps(config | {"context": {"weights": [2, -1], "step": 1}}))
    with pytest.raises(EEGHeadsError, match="context"):
        Model.from_pretrained(tmp_path / "model")


def test_a_blend_learns_it_from_a_sample_of_the_windows(tmp_path, monkeypatch):
    monkeypatch.setitem(search.BUDGETS, "quick", search.Budget(1e9, 200, 0))
    recipe = Recipe.load(Recipe("small"), {"candidates": {"spectrum": {"backbone": "spectrum"}}, "budget": "quick"})
    with pytest.warns(Notice, match="covers 200"):
        fit(recipe, KNOWN, cv=0, context=2).model.save_pretrained(tmp_path)
    blend = Model.from_pretrained(tmp_path)
    assert isinstance(blend, Blend) and (blend.context, blend.members[0].context) == (2, 0)
    assert (blend.predict(NEW) == NEW.labels).mean() > (without(blend).predict(NEW) == NEW.labels).mean() + 0.05


@pytest.mark.parametrize("task", ["regression", "multilabel"])
def test_other_tasks_gain_too(task):
    known, new = (replace(each, labels=np.c_[each.labels, 1.0 - each.labels]) for each in (KNOWN, NEW))
    model = fit("linear-probe", known, task=task, cv=0, context=2, **RIDGE).model
    used, plain = (np.abs((each.estimate(new) > 0.5) - new.labels).mean() for each in (model, without(model)))
    assert used < plain - 0.05


def test_the_command_learns_it_on_validation_people(tmp_path):
    columns = {key: getattr(KNOWN, key) for key in ("x", "labels", "subjects", "onsets")}
    np.savez(tmp_path / "data.npz", **columns, sfreq=64, ch_names=["C3", "C4"], unit="uV")
    options = ["--backbone", "spectrum", "--head", "flatten", "--epochs", "5", "--context", "1", "--cv", "0"]
    ran = CliRunner().invoke(app, ["fit", "linear-probe", f"{tmp_path}/data.npz", "--out", f"{tmp_path}/run", *options])
    assert ran.exit_code == 0 and Model.from_pretrained(tmp_path / "run").context == 1


@pytest.mark.parametrize(
    ("onsets", "settings", "message"),
    [
        (np.nan, {}, "needs the time of each trial"),
        (2, {}, "stands apart"),
        (1, {"shots": [2]}, "--shots"),
        (1, {"adaptation": "online"}, "later windows"),
        (1, {"solver": "gradient", "validation": 0}, "validation is 0"),
        (1, {"context": -1}, "context"),
    ],
)
def test_what_cannot_be_obeyed_is_refused(onsets, settings, message):
    with pytest.raises(EEGHeadsError, match=message):
        fit("linear-probe", replace(KNOWN, onsets=onsets * KNOWN.onsets), **RIDGE | {"context": 2} | settings)


def test_whatever_does_without_it_says_so(result):
    model, few = result.model, NEW[:8]
    alone = without(model).estimate(few)
    for trials, way in ((few, "online"), (replace(few, onsets=np.nan * few.onsets), None), (few[::2], None)):
        with pytest.warns(Notice, match="alone"):
            assert np.allclose(model.estimate(trials, way), alone[:: 8 // len(trials)], atol=1e-5)
    for use in (model.online, lambda: model.stream(["C3", "C4"], 64), lambda: export_model(model)):
        with pytest.warns(Notice, match="without the model's context"):
            use()
    with pytest.warns(Notice, match="0.5 s apart"):
        model.estimate(replace(few, onsets=few.onsets / 2))
    with pytest.raises(EEGHeadsError, match="Fit with context=3"):
        model.context = 3
    with pytest.raises(EEGHeadsError, match="member of a blend"):
        Blend(model.task, [model], [1])
