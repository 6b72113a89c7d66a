"""Closed-form calibration: its mathematics, what it leaves alone, the curve of shots, and its use online."""

import copy
import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from pushing import everything
from recordings import write_npz, write_tree
from sklearn.linear_model import Ridge

from eegheads import (
    Blend,
    EEGHeadsError,
    Model,
    Notice,
    Trials,
    build_model,
    export_model,
    fit,
    fit_subject,
    merge_runs,
)
from eegheads.legacy.scores import shot_columns
from eegheads.models import closed_form
from eegheads.models.closed_form import PENALTIES, Seen, regressions
from eegheads.tasks.base import TASKS
from eegheads.tasks.classification import as_task
from eegheads.training.personal import seen_by

RIDGE = {"backbone": "spectrum", "head": "flatten", "solver": "ridge", "band": "none"}


def personal(people=9, each=32):
    """The class shows weakly in a rhythm that all share, and strongly in one of each person's own."""
    rng, time = np.random.default_rng(0), np.arange(64) / 64
    second = np.tile(np.arange(each) % 2, people)
    own = np.repeat(4 + 3 * np.arange(people), each)
    x = rng.normal(0, 10, (people * each, 2, 64))
    x[:, 0] += second[:, None] * 3 * np.sin(2 * np.pi * 10 * time)
    x[:, 1] += (second ^ (np.arange(len(x)) // each % 2))[:, None] * 25 * np.sin(2 * np.pi * own[:, None] * time)
    subjects = np.char.mod("p%d", np.arange(people)).repeat(each)
    return Trials.from_arrays(
        x, np.where(second, "b", "a"), sfreq=64, ch_names=["C3", "C4"], unit="uV", subjects=subjects
    )


EVERYONE = personal()
KNOWN, NEW = EVERYONE[EVERYONE.subjects != "p8"], EVERYONE[EVERYONE.subjects == "p8"]


def labelled(trials, task):
    numbers = (trials.labels == "b").astype(float)
    return (
        trials
        if task == "classification"
        else replace(trials, labels=np.c_[numbers, 1 - numbers] * (1 + 9 * (task == "regression")))
    )


def ridge(trials, task="classification", **protocol):
    return fit(build_model("linear-probe", trials, task=task, **RIDGE), trials, **RIDGE, **protocol)


@pytest.fixture(scope="module")
def shared_model():
    return ridge(KNOWN, cv=0).model


def test_each_regression_is_scikit_learns():
    rng = np.random.default_rng(0)
    targets, task = np.array([0, 1, 2] * 4), as_task(3)
    seen, new = (closed_form.Seen([5 + rng.normal(size=(n, 20))], rng.normal(size=(n, 3))) for n in (12, 5))
    found = closed_form.terms(closed_form.regressions(task, seen, targets), new)[..., 1 + closed_form.EACH :]
    aims = np.eye(3)[targets] - task.estimates(seen.outputs), np.eye(3)[targets] - 1 / 3
    spread = seen.embeddings[0].var(0).sum()
    for term, (penalty, aim) in enumerate((penalty, aim) for penalty in closed_form.PENALTIES for aim in aims):
        expected = Ridge(penalty * spread).fit(seen.embeddings[0], aim).predict(new.embeddings[0]) - aim.mean(0)
        np.testing.assert_allclose(found[..., term], expected, atol=1e-8)


@pytest.mark.parametrize("kind", ["ridge", "network", "blend"])
@pytest.mark.parametrize("task", ["classification", "regression", "multilabel"])
def test_calibration_helps_its_person_changes_no_one_else_and_travels(kind, task, tmp_path):
    known, new = labelled(KNOWN, task), labelled(NEW, task)
    model = ridge(known, task, cv=0).model
    if kind != "ridge":
        network = fit(
            build_model("linear-probe", known, task=task, backbone="spectrum", head="hmlr"), known[:95], epochs=1, cv=0
        ).model
        model = network if kind == "network" else Blend(model.task, [model, network], [0.8, 0.3])
    before, seen, targets = copy.deepcopy(model), seen_by(model, new), model.task.targets(new)
    assert fit_subject(model, new[:16], **({"solver": "ridge"} if kind == "network" else {})) == []
    after = model.estimate(new[16:])
    np.testing.assert_allclose(
        after, model.task.estimates(closed_form.corrected(model, seen[:16], targets[:16], seen[16:])), atol=1e-3
    )
    losses = [
        model.task.loss_and_slope(model.task.outputs(each), targets[16:])[0].mean()
        for each in (before.estimate(new[16:]), after)
    ]
    assert losses[1] < losses[0] and np.array_equal(model.estimate(known), before.estimate(known))
    model.save_pretrained(tmp_path / "whole")
    model.subject_adapter("p8").save_pretrained(tmp_path / "own")
    before.load_subject(tmp_path / "own")
    for again, name in (
        (before, "p8"),
        (Model.from_pretrained(tmp_path / "whole"), "p8"),
        (model.merged("p8"), "anyone"),
    ):
        np.testing.assert_allclose(again.estimate(new[16:].renamed(name)), after, atol=1e-4)


def test_a_calibration_is_exported_and_stays_out_of_a_push(shared_model, hub, logged_in):
    model = copy.deepcopy(shared_model)
    fit_subject(model, NEW[:8].renamed("rosalind"))
    outputs = export_model(model, "rosalind").module()(torch.tensor(model.prepare(NEW).x))
    np.testing.assert_allclose(outputs.softmax(1), model.predict_proba(NEW.renamed("rosalind")), atol=1e-4)
    model.push_to_hub("me/model")
    pulled = Model.from_pretrained("me/model")
    assert b"rosalind" not in everything(hub) and not pulled.calibration.people["table"].any()
    assert pulled.rehearsal == model.rehearsal != []
    with pytest.raises(EEGHeadsError, match="merged into these weights"):
        model.merged("rosalind").push_to_hub("me/merged")


def test_the_solver_is_obeyed_or_refused(shared_model):
    model = copy.deepcopy(shared_model)
    with pytest.raises(EEGHeadsError, match="cannot obey epochs"):
        fit_subject(model, NEW, solver="ridge", epochs=2)
    with pytest.raises(EEGHeadsError, match="cannot obey probe_epochs"):
        fit_subject(model, NEW, probe_epochs=2)
    with pytest.warns(Notice, match="p8 lack a trial of some class"):
        fit_subject(model, NEW[:1])
    assert np.array_equal(model.estimate(NEW), shared_model.estimate(NEW))
    assert len(fit_subject(model, NEW, epochs=2)) == 2 and model.adapter is not None


def test_the_curve_of_shots_rises_and_merges(cli, tmp_path):
    flags = [word for key, value in RIDGE.items() for word in ("--set", f"{key}={value}")]
    data = write_npz(tmp_path / "data.npz", EVERYONE[:-20])
    said = cli("fit", "linear-probe", data, *flags, "--cv", 2, "--shots", "0,2,8", "--out", tmp_path / "run")
    metrics = json.loads((tmp_path / "run/metrics.json").read_text())
    curve, details = metrics["calibration"], metrics["calibration_details"]
    assert list(curve) == ["0", "2", "8"] and curve["0"] < curve["2"] < curve["8"] and details["alone"]["0"] == 0.5
    assert (details["subjects"], details["trials"]) == (8, 8 * 16) and "p8 have too few trials" in said.stderr
    assert "8 shots" in said.stdout and "What each labelled trial buys" in (tmp_path / "run/report.html").read_text()
    for fold in range(2):
        ridge(Trials.load(data), cv=2, fold=fold, shots=[0, 2, 8]).save(tmp_path / str(fold))
    assert merge_runs([tmp_path / "0", tmp_path / "1"]).metrics["calibration"] == pytest.approx(curve)


def test_the_labels_of_the_scored_trials_change_no_prediction(shared_model):
    shuffled = replace(NEW, labels=np.r_[NEW.labels[:8], np.random.default_rng(0).permutation(NEW.labels[8:])])
    plain, other = (shot_columns(shared_model, trials, [0, 1, 4]) for trials in (NEW, shuffled))
    np.testing.assert_equal(plain, other)
    np.testing.assert_allclose(plain["shots0_a"][8:], shared_model.predict_proba(NEW[8:])[:, 0], atol=1e-6)
    assert np.isnan(plain["shots0_a"][:8]).all()


def test_no_scored_trial_overlaps_one_that_calibrated(tmp_path):
    trials = Trials.load(write_tree(tmp_path, 2, 1), ["T1", "T2"], (0, 3))
    table = ridge(trials, cv=2, shots=[1]).predictions
    onsets, scored = table["onset"][table["fold"] == 0], np.isfinite(table["shots1_T1"][table["fold"] == 0])
    assert onsets[2] < onsets[1] + 3 and scored.tolist() == (onsets >= onsets[1] + 3).tolist()


@pytest.mark.parametrize(
    ("protocol", "message"),
    [
        ({"shots": [-1]}, "whole numbers"),
        ({"shots": [2], "cv": 0}, "held out"),
        ({"shots": [2], "adaptation": "online"}, "offline or none"),
    ],
)
def test_shots_that_cannot_be_scored_are_refused(protocol, message):
    with pytest.raises(EEGHeadsError, match=message):
        ridge(KNOWN, **protocol)


def test_adapt_and_predict_say_what_the_labels_bought(shared_model, cli, tmp_path):
    shared_model.save_pretrained(tmp_path / "model")
    data = write_npz(tmp_path / "new.npz", NEW)
    said = cli("adapt", tmp_path / "model", data, "--supervised", "--out", tmp_path / "own").stdout
    before, after = (float(said.partition(word)[0].split()[-1]) for word in (" before", " after"))
    assert "Used 32 labels" in said and before == pytest.approx(
        np.mean(shared_model.predict(NEW) == NEW.labels), abs=1e-3
    )
    assert after > before + 0.1 and (tmp_path / "own/subjects/p8/config.json").is_file()
    assert (
        f"balanced_accuracy {before:.3f}"
        in cli("predict", tmp_path / "model", data, "--out", tmp_path / "p.csv").stdout
    )


def test_online_a_known_person_gets_their_own_answers(shared_model):
    model = copy.deepcopy(shared_model)
    fit_subject(model, NEW[:16])
    for subject, expected in (("p8", model), (None, shared_model)):
        np.testing.assert_allclose(
            model.online(subject=subject).predict_proba(NEW.x[20]), expected.predict_proba(NEW[20])[0], atol=1e-5
        )
    with pytest.raises(EEGHeadsError, match="knows no subject"):
        model.online(subject="nobody")


def test_online_labels_give_the_offline_calibration_in_bounded_memory(shared_model):
    predictor, offline, sizes = shared_model.online(), copy.deepcopy(shared_model), []
    with pytest.raises(EEGHeadsError, match="Call predict"):
        predictor.learn("a")
    fit_subject(offline, NEW[:12])
    for step in range(150):
        probabilities = predictor.predict_proba(NEW.x[step % 32])
        if step == 12:
            np.testing.assert_allclose(probabilities, offline.predict_proba(NEW[12])[0], atol=1e-4)
        predictor.learn(NEW.labels[step % 32])
        if step in (130, 149):
            sizes.append(len(pickle.dumps(predictor)))
    assert sizes[1] < 1.01 * sizes[0] and shared_model.calibration is None
    with pytest.raises(EEGHeadsError, match="Call predict"):
        predictor.learn("a")


@pytest.mark.filterwarnings("error::eegheads.Notice")
def test_online_a_label_brings_no_notice_and_a_missing_one_is_refused():
    predictor = build_model("linear-probe", labelled(NEW, "regression"), task="regression", **RIDGE).online()
    predictor.predict(NEW.x[0])
    with pytest.raises(EEGHeadsError, match="has no value"):
        predictor.learn([None, np.nan])
    predictor.learn([10, np.nan])
    assert predictor.model.subjects == ["online"]


def test_trials_that_lack_a_class_do_not_erase_an_earlier_calibration(shared_model):
    model = copy.deepcopy(shared_model)
    fit_subject(model, NEW[:16])
    calibrated = model.estimate(NEW)
    with pytest.warns(Notice, match="leaves their answers as they were"):
        fit_subject(model, NEW[NEW.labels == "a"])
    assert np.array_equal(model.estimate(NEW), calibrated) and not np.allclose(calibrated, shared_model.estimate(NEW))


@pytest.mark.parametrize("trials, width", [(12, 30), (60, 5)])
def test_either_side_of_the_solve_is_sklearns_ridge(trials, width):
    rng, task = np.random.default_rng(0), TASKS.create("classification", ["a", "b"])
    x, targets = rng.standard_normal((trials, width)), np.arange(trials) % 3 // 2
    ours = regressions(task, Seen([x], np.zeros((trials, 2))), targets)[1][-1]
    x = x - x.mean(0)
    theirs = Ridge(PENALTIES[-1] * np.square(x).sum(1).mean(), fit_intercept=False)
    theirs.fit(x, task.ridge_targets(targets), task.weights(targets))
    np.testing.assert_allclose(ours[:-1], theirs.coef_.T, atol=1e-10)
