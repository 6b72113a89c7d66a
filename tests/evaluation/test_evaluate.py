"""A trained model on an outside cohort."""

import copy
import json
from dataclasses import replace

import numpy as np
import pytest
from cohorts import cohort, labelled, write_cohort

from eegheads import EEGHeadsError, Model, Notice, evaluate, fit, simulate, write_report
from eegheads.hub.format import fingerprint
from eegheads.hub.privacy import without_people

RIDGE = {"backbone": "spectrum", "head": "flatten", "solver": "ridge"}
OURS, NAMESAKES = cohort(16), cohort(16, seed=1)
THEIRS = replace(NAMESAKES, subjects=np.char.add("oslo-", NAMESAKES.subjects))
POSED = {"classification": (), "regression": ("age",), "multilabel": ("patient", "old")}


@pytest.fixture(scope="module")
def model():
    return fit("linear-probe", OURS, cv=2, refit=True, **RIDGE).model


def kinds(result):
    """The simulated patients can be told by the size of one channel, and that is rightly said."""
    return [each["kind"] for each in result.metrics["caveats"] if each["kind"] != "telling_channel"]


@pytest.mark.parametrize("task", POSED)
@pytest.mark.parametrize("recipe", ["linear-probe", "auto"])
def test_it_scores_as_fit_does_on_test_data_and_changes_nothing(task, recipe, tmp_path):
    ours, theirs = (labelled(each, *POSED[task]) if POSED[task] else each for each in (OURS, THEIRS))
    fitted = fit(recipe, ours, task=task, test=theirs, **{"budget": "quick"} if recipe == "auto" else RIDGE)
    before = fingerprint(fitted.model.state_dict()), copy.deepcopy(fitted.model.evaluation)
    result = evaluate(fitted.model, theirs, confounds=["sex"])
    assert all(result.metrics[key] == fitted.metrics[key] for key in ("subject_level", "per_subject", "verdict"))
    assert (fingerprint(fitted.model.state_dict()), fitted.model.evaluation) == before and kinds(result) == []
    write_report(result, tmp_path / "report.html")
    methods = (tmp_path / "report-files/methods.txt").read_text("utf-8")
    assert "no further training" in methods and "16 people" in methods


def test_it_says_whom_it_knows(model):
    with pytest.warns(Notice, match="these very recordings of x-p00"):
        assert "learned_people" in kinds(evaluate(model, replace(OURS, subjects=np.char.add("x-", OURS.subjects))))
    assert kinds(evaluate(model, NAMESAKES)) == ["same_names"]
    pulled = Model.from_content(without_people(model.to_saved()), "the Hub")
    assert "does not record whom" in evaluate(pulled, THEIRS).metrics["protocol"]


def test_confounds_are_cross_validated_in_the_cohort(model):
    aged = replace(cohort(40, seed=2, follows_age=True), subjects=np.char.mod("q%02d", np.arange(40)).repeat(4))
    confounds = evaluate(model, aged, confounds="age").metrics["confounds"]
    assert confounds["subject_level"]["balanced_accuracy"] > 0.75 and not confounds["eeg_adds"]


def test_adaptation_is_obeyed_and_marked():
    trials = simulate(6, 16, 1, effect=0.8)
    model = fit("linear-probe", trials[:64], cv=0, align="ea", **RIDGE).model
    for way in ("none", "online", "offline"):
        result = evaluate(model, trials[64:], adaptation=way)
        assert (result.metrics["adaptation"], result.metrics["transductive"]) == (way, way != "none")
        np.testing.assert_allclose(result.predictions["p_left"], model.estimate(trials[64:], way)[:, 0])


@pytest.mark.parametrize(
    ("trials", "words"),
    [
        (THEIRS[THEIRS.labels == "patient"], "same label"),
        (replace(THEIRS, labels=None), "no labels"),
        (THEIRS.x, "Expected Trials"),
    ],
)
def test_what_cannot_be_scored_is_refused(model, trials, words):
    with pytest.raises(EEGHeadsError, match=words):
        evaluate(model, trials)


def test_the_command_writes_a_report_and_leaves_the_model_alone(model, cli, tmp_path):
    model.save_pretrained(tmp_path / "model")
    data = write_cohort(tmp_path / "oslo.npz", replace(THEIRS, store=THEIRS.store / 5))
    said = cli("evaluate", tmp_path / "model", data, "--out", tmp_path / "out", "--confounds", "age,sex").output
    written = {path.name for path in (tmp_path / "out").iterdir()}
    assert {"metrics.json", "subjects.csv", "report.html"} <= written and "model.safetensors" not in written
    assert json.loads((tmp_path / "out/metrics.json").read_text())["caveats"][0]["kind"] == "amplitude"
    assert "times smaller" in said and "times smaller" in (tmp_path / "out/report.html").read_text("utf-8")
    assert "amplitude" in (tmp_path / "out/subjects.csv").read_text()
    assert (
        "holds a model"
        in cli("evaluate", tmp_path / "model", data, "--out", tmp_path / "model", "--overwrite", status=2).stderr
    )
