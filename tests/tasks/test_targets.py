"""Regression and multi-label classification, with every kind of model and through every door."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from cohorts import NAMES, cohort, labelled, write_cohort
from pushing import snippet
from recordings import write_edf
from scipy import stats
from sklearn import metrics as sk
from sklearn.base import is_regressor
from sklearn.model_selection import GroupKFold, cross_val_score

from eegheads import (
    AutoBackbone,
    AutoHead,
    EEGEstimator,
    EEGHeadsError,
    EEGRegressor,
    Features,
    FeatureSpec,
    Model,
    Notice,
    TrialDataset,
    Trials,
    build_model,
    compare,
    explain,
    export_model,
    fit,
    fit_subject,
    merge_runs,
)
from eegheads.heads.base import HEADS
from eegheads.tasks.base import TASKS
from eegheads.training.recipes import Recipe

PEOPLE = cohort()
AGE, BOTH, TAGS = labelled(PEOPLE, "age"), labelled(PEOPLE, "age", "patient"), labelled(PEOPLE, "old", "patient")
CASES = {"regression": AGE, "two numbers": BOTH, "multilabel": TAGS}
RIDGE = {"backbone": "clinical", "head": {"name": "flatten", "standardize": True}, "solver": "ridge", "band": "none"}


def task_of(case):
    return "multilabel" if case == "multilabel" else "regression"


def fitted(trials, task="regression", **protocol):
    return fit(build_model("linear-probe", trials, task=task, **RIDGE), trials, "linear-probe", **RIDGE, **protocol)


def test_regression_scores_are_those_of_scikit_learn_with_subjects_weighing_alike():
    trials = AGE[np.r_[: len(AGE), [0] * 9]]
    result = fitted(trials, cv=3)
    table, metrics = result.predictions, result.metrics
    truth, answers = table["label"], table["prediction"]
    weights = 1 / np.array([np.sum(table["subject"] == name) for name in table["subject"]])
    ages = dict(zip(trials.subjects, trials.labels, strict=True))
    means = np.array([np.mean([ages[name] for name in fold["train"]]) for fold in metrics["folds"]])[table["fold"]]
    covariance = np.cov(truth, answers, aweights=weights)
    expected = {
        "mae": sk.mean_absolute_error(truth, answers, sample_weight=weights),
        "rmse": sk.root_mean_squared_error(truth, answers, sample_weight=weights),
        "r2": sk.r2_score(truth, answers, sample_weight=weights),
        "pearson_r": covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]),
        "baseline_mae": sk.mean_absolute_error(truth, means, sample_weight=weights),
    }
    assert {name: metrics[name] for name in expected} == pytest.approx(expected)
    assert metrics["task"] == "regression" and metrics["balanced_accuracy"] is None and metrics["verdict"] is None
    by_person = [answers[table["subject"] == name].mean() for name in ages]
    assert metrics["subject_level"]["pearson_r"] == pytest.approx(stats.pearsonr(by_person, [*ages.values()])[0])
    assert metrics["subject_level"]["mae"] < metrics["baseline_mae"] / 2


def test_the_unit_of_the_labels_changes_only_the_unit_of_the_answers():
    years, days = (fitted(replace(AGE, labels=factor * AGE.labels + 1e6 * (factor > 1))).model for factor in (1, 365))
    assert years.predict(AGE).shape == (len(AGE),)
    np.testing.assert_allclose((days.predict(AGE) - 1e6) / 365, years.predict(AGE), atol=0.01)
    with pytest.raises(EEGHeadsError, match="no probabilities"):
        years.predict_proba(AGE)


def test_multilabel_scores_are_means_over_the_labels_of_scikit_learns():
    result = fitted(TAGS, "multilabel", cv=3)
    truth, answers, probabilities = (
        np.c_[tuple(result.predictions[f"{kind}_{name}"] for name in ("old", "patient"))]
        for kind in ("label", "prediction", "p")
    )
    assert result.metrics["auroc"] == pytest.approx(sk.roc_auc_score(truth, probabilities))
    each = [sk.balanced_accuracy_score(*pair) for pair in zip(truth.T, answers.T, strict=True)]
    assert result.metrics["balanced_accuracy"] == pytest.approx(np.mean(each)) and min(each) > 0.7
    assert result.model.predict(TAGS).shape == result.model.predict_proba(TAGS).shape == (len(TAGS), 2)


def test_labels_may_be_lists_or_words():
    lists = replace(PEOPLE[:4], labels=np.array(["spike;slow", "none", "slow", "n/a"]))
    task = TASKS["multilabel"].of(lists)
    np.testing.assert_array_equal(task.targets(lists), [[1, 1], [0, 0], [1, 0], [np.nan, np.nan]])
    np.testing.assert_array_equal(task.targets(lists[2]), [[1, 0]])
    words = replace(lists, labels=np.array([["Yes", "no"], ["n", "TRUE"], ["1", "0"], ["", "y"]]))
    np.testing.assert_array_equal(task.targets(words), [[1, 0], [0, 1], [1, 0], [np.nan, 1]])


@pytest.mark.parametrize("task", ["regression", "multilabel"])
@pytest.mark.parametrize("name", HEADS.names())
def test_every_head_can_give_one_output_of_either_sign(name, task):
    backbone = AutoBackbone.create("clinical", AGE.signal)
    backbone.feature_spec = spec = FeatureSpec(3, 8, 6)
    head = EEGRegressor(backbone, AutoHead.create(name, spec, 1), task=task).head
    targets = torch.arange(16.0)[:, None] % 2
    tokens = (torch.randn(16, *spec.shape) + 2 * targets[..., None, None]) * (
        1 + 3 * targets[..., None, None] * torch.eye(6)[0]
    )
    loss, optimizer = (
        TASKS.create(task, ["y"], **({"mean": [0.5], "scale": [0.5]} if task == "regression" else {})).losses,
        torch.optim.Adam(head.parameters(), 0.02),
    )
    for _ in range(60):
        outputs = head(Features.from_tokens(tokens))
        if ((outputs > 0) == targets).all() and outputs.abs().min() > 0.1:
            break
        optimizer.zero_grad()
        loss(outputs, targets).mean().backward()
        optimizer.step()
    assert ((outputs > 0) == targets).all()


@pytest.mark.parametrize(
    ("recipe", "case", "settings"),
    [
        ("scratch", "two numbers", {"adapter": "subject-lora", "head": "prototype"}),
        ("scratch", "multilabel", {"label_smoothing": 0.1}),
        ("heegnet", "regression", {}),
        ("matt", "regression", {}),
        ("hypereegnet", "multilabel", {"adapter.hidden": [4, 4]}),
        ("lora", "regression", {"backbone": "eegnet"}),
        ("linear-probe", "two numbers", {"backbone": "template-covariance", "head": "mlp"}),
    ],
)
def test_a_recipe_trains_and_reloads(recipe, case, settings, tmp_path):
    trials = CASES[case][:48]
    trials = trials.with_rest(trials)
    result = fit(build_model(recipe, trials, task=task_of(case), **settings), trials, recipe, epochs=2, **settings)
    result.save(tmp_path)
    again = Model.from_pretrained(tmp_path)
    assert type(again) is type(result.model) and again.labels == list(trials.label_names)
    assert np.isfinite(result.metrics[again.task.headline])
    np.testing.assert_allclose(again.estimate(trials), result.model.estimate(trials), atol=1e-4)


def test_a_loss_that_needs_classes_says_so():
    with pytest.raises(EEGHeadsError, match="needs classes"):
        fit(build_model("scratch", AGE, task="regression"), AGE, "scratch", label_smoothing=0.1)
    with pytest.raises(EEGHeadsError, match="--task multilabel"):
        build_model("scratch", TAGS)
    with pytest.raises(EEGHeadsError, match=r"needs numbers.*'control'"):
        build_model("scratch", PEOPLE, task="regression")


@pytest.mark.parametrize(
    ("text", "settings", "told"),
    [
        (None, {}, False),
        ("", {}, False),
        (None, {"monitor": "balanced_accuracy"}, True),
        ('train = { monitor = "kappa" }', {}, True),
    ],
)
def test_only_a_monitor_that_the_user_chose_gives_way_with_a_notice(text, settings, told, tmp_path, recwarn):
    (tmp_path / "scratch.toml").write_text(f'extends = "scratch"\n{text}')
    recipe = Recipe.load("scratch" if text is None else tmp_path / "scratch.toml", settings)
    fit(build_model(recipe, AGE[:16], task="regression"), AGE[:16], recipe, cv=0, epochs=1)
    assert any("The loss decides" in str(each.message) for each in recwarn) == told


def test_trials_may_all_have_none_of_the_labels():
    healthy = replace(PEOPLE[:2], labels=np.array(["none", "None"]))
    assert TASKS["multilabel"].of(TAGS).targets(healthy).tolist() == [[0, 0], [0, 0]]


def test_labels_of_other_names_are_not_taken_for_the_models_by_their_order():
    with pytest.raises(EEGHeadsError, match=r"control, which are not among the model's \(old, patient\)"):
        TASKS["multilabel"].of(TAGS).targets(PEOPLE)


@pytest.mark.parametrize("case", CASES)
def test_new_data_are_labelled_by_the_models_own_columns(case, tmp_path):
    model = build_model("linear-probe", CASES[case], task=task_of(case), **RIDGE)
    data = write_cohort(tmp_path / "data.npz", labelled(PEOPLE, "old"))
    np.testing.assert_array_equal(model.load_trials(data).labels, CASES[case].labels)
    assert model.load_trials(data, labels="sex").label_names == ("sex",)


def test_a_saved_classifier_finds_its_column_though_the_usual_labels_have_the_same_codes(tmp_path):
    data = write_cohort(tmp_path / "data.npz", replace(PEOPLE, labels=PEOPLE.metadata["old"].astype(int)))
    trials = Trials.load(data, labels="patient")
    fitted(trials, "classification", cv=0).model.save_pretrained(tmp_path / "model")
    model = Model.from_pretrained(tmp_path / "model")
    np.testing.assert_array_equal(model.load_trials(data).labels, PEOPLE.metadata["patient"])
    with pytest.warns(Notice, match="learned patient, which these data lack"):
        model.load_trials(write_cohort(tmp_path / "bare.npz", replace(trials, metadata={})))


def test_a_missing_target_leaves_the_others_as_they_were():
    holed = replace(BOTH, labels=BOTH.labels.copy())
    holed.labels[8:16, 1] = np.nan
    with pytest.warns(Notice, match=r"8 trials \(of p02, p03\) have no patient"):
        result = fitted(holed, cv=2)
    whole = fitted(BOTH, cv=2)
    assert result.metrics["per_target"]["age"] == pytest.approx(whole.metrics["per_target"]["age"])
    assert np.isfinite(result.metrics["per_target"]["patient"]["mae"]) and json.dumps(result.metrics, allow_nan=False)


def test_a_regressor_goes_from_recordings_to_the_hub_and_back(cli, hub, logged_in, tmp_path):
    ages = ["23,5", "31,25", "n/a", "52", "61,1", "", "35,4", "70,3", "44"]
    for number in range(len(ages)):
        write_edf(tmp_path / f"data/sub-{number}/sub-{number}_eeg.edf", number, seconds=8)
    (tmp_path / "data/participants.tsv").write_text(
        "participant_id\tage\n" + "".join(f"sub-{n}\t{age}\n" for n, age in enumerate(ages))
    )
    reading = (tmp_path / "data", "--window", "0,2", "--labels", "age")
    assert "--task regression" in cli("inspect", *reading).stdout.splitlines()[-1]
    assert "--task regression" in cli("fit", "scratch", *reading, "--out", tmp_path / "no", status=2).stderr
    said = cli(
        "fit",
        "scratch",
        *reading,
        "--task",
        "regression",
        "--epochs",
        1,
        "--cv",
        2,
        "--refit",
        "--out",
        tmp_path / "run",
    )
    assert "(of sub-2, sub-5) have no age" in said.stderr and "does not beat the training mean" in said.stdout
    people = list(csv.DictReader((tmp_path / "run/subjects.csv").open()))
    assert [float(row["label"]) for row in people] == [23.5, 31.25, 52, 61.1, 35.4, 70.3, 44]
    cli("push", tmp_path / "run", "me/age")
    cli("predict", tmp_path / "run", tmp_path / "data", "--out", tmp_path / "p.csv")
    pulled = Model.from_pretrained("me/age")
    written = {row["subject"]: float(row["prediction"]) for row in csv.DictReader((tmp_path / "p.subjects.csv").open())}
    assert (
        pulled.predict_subjects(pulled.load_trials(tmp_path / "data")) == pytest.approx(written) and len(written) == 9
    )
    card = hub.files("me/age")["README.md"].decode()
    assert "regressor" in card and "One answer a person" in card and "sub-" not in card
    assert isinstance(snippet(hub, "me/age")["model"], EEGRegressor)


def test_labels_come_from_events_and_from_the_metadata_of_epochs(tmp_path):
    import mne
    import pandas as pd

    write_edf(tmp_path / "s1_eeg.edf", seconds=8)
    (tmp_path / "s1_events.tsv").write_text(
        "onset\ttrial_type\trt\n1\tgo\t0,31\n2\tstop\t0.2\n3\tgo\tn/a\n4\tgo\t0.5\n"
    )
    np.testing.assert_array_equal(Trials.load(tmp_path, ["go"], (0, 1), labels="rt").labels, [0.31, np.nan, 0.5])
    with pytest.raises(EEGHeadsError, match=r"no column speed\. They have: onset, trial_type, rt"):
        Trials.load(tmp_path, ["go"], (0, 1), labels="speed")
    metadata = pd.DataFrame({"a": [1.5, 2.5], "b": [3, None]})
    epochs = mne.EpochsArray(1e-6 * PEOPLE.x[:2], mne.create_info(NAMES, 64, "eeg"), metadata=metadata, verbose="error")
    np.testing.assert_array_equal(Trials.load(epochs, labels="b,a").labels, [[3, 1.5], [np.nan, 2.5]])


@pytest.mark.parametrize("case", CASES)
def test_auto_finds_the_signal_and_explains_it(case, cli, tmp_path):
    trials, task = CASES[case], task_of(case)
    data = write_cohort(tmp_path / "data.npz", PEOPLE), "--labels", ",".join(trials.label_names)
    cli("fit", "auto", *data, "--task", task, "--set", "budget=quick", "--out", tmp_path / "run")
    model, level = (
        Model.from_pretrained(tmp_path / "run"),
        json.loads((tmp_path / "run/metrics.json").read_text())["subject_level"],
    )
    assert level["r2"] > 0.3 if task == "regression" else level["auroc"] > 0.8
    assert ("Predicted against true" if task == "regression" else "Sensitivity") in (
        tmp_path / "run/report.html"
    ).read_text()
    group = explain(model, trials)["classes"]["old" if task == "multilabel" else "high age"]
    assert next(iter(group["channel_shares"])) == "O1"
    assert max(group["band_shares"], key=group["band_shares"].get) == "alpha"


@pytest.mark.parametrize("case", ["two numbers", "multilabel"])
def test_folds_merge_and_heads_compare(case, tmp_path):
    trials, task = CASES[case], task_of(case)
    for fold in range(2):
        fitted(trials, task, cv=2, fold=fold, confounds=["sex"]).save(tmp_path / str(fold))
    merged, whole = merge_runs([tmp_path / "0", tmp_path / "1"]), fitted(trials, task, cv=2, confounds=["sex"]).metrics
    name = merged.model.task.headline
    for key in ("subject_level", "confounds"):
        assert merged.metrics[key][name] == pytest.approx(whole[key][name])
    found = compare(
        trials,
        "clinical",
        ["flatten"],
        tmp_path / "compared",
        cv=2,
        task=task,
        solver="ridge",
        band="none",
        **{"head.standardize": True},
    )
    assert found["methods"]["flatten"][name] == pytest.approx(whole["subject_level"][name])
    assert "flatten is better than chance" in [test["verdict"] for test in found["tests"]]


def test_export_the_trainer_and_personal_weights_speak_the_labels_unit(tmp_path):
    from transformers import Trainer, TrainingArguments

    model = build_model("scratch", AGE, task="regression")
    data = TrialDataset(model, AGE, calibrate=True)
    quiet = {"report_to": [], "save_strategy": "no", "max_steps": 2, "use_cpu": True, "disable_tqdm": True}
    trainer = Trainer(model, TrainingArguments(tmp_path, **quiet), train_dataset=data)
    assert trainer.train().training_loss < 5
    answers = model.predict(AGE)
    np.testing.assert_allclose(trainer.predict(data).predictions[:, 0], answers, atol=1e-3)
    np.testing.assert_allclose(
        export_model(model).module()(torch.tensor(model.prepare(AGE).x))[:, 0], answers, atol=1e-3
    )
    with pytest.raises(EEGHeadsError, match="label_smoothing_factor=0"):
        Trainer(model, TrainingArguments(tmp_path, label_smoothing_factor=0.1, **quiet), train_dataset=data)
    fit_subject(model, AGE[:24].renamed("new"), epochs=1, validation=0)
    assert not np.allclose(model.predict(AGE.renamed("new")), answers) and np.allclose(
        model.predict(AGE), answers, atol=1e-3
    )


def test_scikit_learn_takes_it_for_a_regressor_or_a_multilabel_classifier():
    regressor = EEGEstimator("linear-probe", settings=RIDGE, task="regression")
    assert is_regressor(regressor) and not hasattr(regressor, "predict_proba")
    assert cross_val_score(regressor, PEOPLE, AGE.labels, groups=AGE.subjects, cv=GroupKFold(2)).min() > 0.4
    assert (
        EEGEstimator("linear-probe", settings=RIDGE, task="multilabel")
        .fit(PEOPLE, TAGS.labels)
        .score(PEOPLE, TAGS.labels)
        > 0.7
    )
