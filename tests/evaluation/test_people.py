"""Studies with one label a person: their scores, intervals, confounds and refit."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from cohorts import cohort, labelled, write_cohort
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from sklearn import metrics as sk

from eegheads import EEGHeadsError, Model, build_model, fit
from eegheads.legacy.scores import subject_level
from eegheads.tasks import class_scores
from eegheads.tasks.base import TASKS
from eegheads.tasks.classification import as_task
from eegheads.training.blending import blend_weights
from eegheads.training.held_out import HeldOut

RIDGE = {"backbone": "clinical", "head": {"name": "flatten", "standardize": True}, "solver": "ridge", "band": "none"}


def run(trials, **protocol):
    return fit(build_model("linear-probe", trials, **RIDGE), trials, "linear-probe", **RIDGE, **protocol)


@settings(max_examples=20)
@given(st.integers(0, 999), st.integers(2, 4))
def test_the_metrics_of_a_draw_are_scikit_learns_on_the_drawn_people(seed, classes):
    rng = np.random.default_rng(seed)
    targets, counts = np.arange(20) % classes, np.r_[[1] * classes, rng.integers(0, 4, 20 - classes)]
    probabilities = rng.dirichlet(np.ones(classes), 20).round(1)  # with ties
    found = class_scores.resampled(targets, probabilities, counts[None].astype(float))
    truth, scores = targets.repeat(counts), probabilities.repeat(counts, 0)
    answers, positives = scores.argmax(1), [1] if classes == 2 else range(classes)
    expected = {
        "balanced_accuracy": sk.balanced_accuracy_score(truth, answers),
        "accuracy": sk.accuracy_score(truth, answers),
        "kappa": sk.cohen_kappa_score(truth, answers),
        "weighted_f1": sk.f1_score(truth, answers, average="weighted"),
        "auroc": np.mean([sk.roc_auc_score(truth == c, scores[:, c]) for c in positives]),
        "auc_pr": np.mean([sk.average_precision_score(truth == c, scores[:, c]) for c in positives]),
    }
    assert {name: draws[0] for name, draws in found.items()} == pytest.approx(expected)


def test_the_command_leads_with_one_answer_a_person(cli, tmp_path):
    data, out = write_cohort(tmp_path / "data.npz", cohort(windows=3)), tmp_path / "run"
    flags = ("--backbone", "band-covariance", "--head", "flatten", "--set", "solver=ridge", "--cv", 3, "--out", out)
    said = cli("fit", "linear-probe", data, *flags, "--confounds", "age,sex").stdout
    metrics, people = (
        json.loads((out / "metrics.json").read_text()),
        list(csv.DictReader((out / "subjects.csv").open())),
    )
    level, (truth, answers) = (
        metrics["subject_level"],
        ([row[key] for row in people] for key in ("label", "prediction")),
    )
    assert len(people) == 24 and level["balanced_accuracy"] == pytest.approx(sk.balanced_accuracy_score(truth, answers))
    assert level["per_class"]["patient"]["specificity"]["value"] == pytest.approx(
        sk.recall_score(truth, answers, pos_label="control")
    )
    assert level["p_value"] < 0.01 and level["interval"]["auroc"][0] > 0.5 and metrics["confounds"]["eeg_adds"]
    assert said.index("One answer a person") < said.index("--refit") < said.index("The EEG adds to age and sex")
    assert "p00" not in said and "One answer a person" in (out / "README.md").read_text()
    assert "With one answer a person" in (out / "report.html").read_text()


def test_a_long_recording_outweighs_no_one():
    trials = cohort()
    longer = trials[np.r_[: len(trials), np.tile(np.arange(4, 8), 10)]]
    plain = RIDGE | {"pool_subjects": True}
    once, often = (fit(build_model("linear-probe", each, **plain), each, cv=2, **plain) for each in (trials, longer))
    np.testing.assert_allclose(often.model.predict_proba(trials), once.model.predict_proba(trials), atol=1e-3)
    assert often.metrics["subject_level"]["auroc"] == once.metrics["subject_level"]["auroc"]


def test_with_shuffled_labels_the_interval_covers_chance_and_the_verdict_says_so():
    covered = doubted = 0
    for seed in range(20):
        trials = cohort(30, 2, seed)
        metrics = run(
            replace(trials, labels=np.random.default_rng(seed).permutation(trials.labels[::2]).repeat(2)), cv=4
        ).metrics
        low, high = metrics["subject_level"]["interval"]["balanced_accuracy"]
        covered += low <= 0.5 <= high
        doubted += "does not beat chance" in (metrics["verdict"] or "")
    assert covered >= 17 and doubted >= 17


def test_eeg_that_carries_only_age_adds_nothing_to_age():
    results = [run(cohort(60, 2, seed, follows_age=True), cv=4, confounds="age").metrics for seed in range(5)]
    assert all(metrics["verdict"] is None and metrics["confounds"]["balanced_accuracy"] > 0.7 for metrics in results)
    assert all("The EEG adds nothing to age" in metrics["confounds"]["verdict"] for metrics in results)


@pytest.mark.parametrize("follows_age", [False, True])
def test_confounds_are_judged_when_each_fold_is_one_person(follows_age):
    found = run(cohort(16, 1, follows_age=follows_age), cv="loso", confounds="age").metrics["confounds"]
    assert (found["eeg_adds_p_value"] < 0.025) == (not follows_age)


def test_refit_keeps_the_score_and_saves_a_model_of_everyone(tmp_path):
    trials = cohort()
    refitted, folded, everyone = run(trials, cv=2, refit=True), run(trials, cv=2), run(trials, cv=0)
    refitted.save(tmp_path)
    saved = Model.from_pretrained(tmp_path)
    assert saved.evaluation["subject_level"] == folded.metrics["subject_level"]
    assert "trained on all the data" in saved.evaluation["protocol"] and "--refit" not in saved.evaluation["protocol"]
    np.testing.assert_allclose(saved.predict_proba(trials), everyone.model.predict_proba(trials), atol=1e-6)
    assert not np.allclose(saved.predict_proba(trials), folded.model.predict_proba(trials), atol=1e-3)


@pytest.mark.parametrize(
    ("protocol", "message"),
    [
        ({"refit": True}, "Give --cv"),
        ({"refit": True, "cv": 2, "fold": 0}, "no --fold"),
        ({"confounds": "height"}, "no column height"),
        ({"confounds": "age", "cv": 0}, "nothing is held out"),
    ],
)
def test_what_cannot_be_obeyed_is_refused(protocol, message):
    with pytest.raises(EEGHeadsError, match=message):
        run(cohort(), **protocol)


@pytest.mark.parametrize("strength", [0, 2])
def test_the_usual_candidates_give_way_only_to_clear_evidence(strength):
    rng, targets = np.random.default_rng(0), np.arange(60) % 2
    signs = np.array([[1, -1], [-1, 1]])[targets]
    outputs = [(size + rng.normal(size=(60, 1))) * signs for size in (0.5, 0.5, strength, *[0] * 10)]
    truth = HeldOut.of(as_task(2), targets.repeat(50), np.arange(60).repeat(50))  # fifty windows are still one person
    weights = blend_weights([each.repeat(50, 0) for each in outputs], truth, usual=[0, 1])
    assert (weights[2] > 0) == bool(strength) and not weights[3:].any() and weights.any()


def people_table(name, truth, said):
    """One row a person, from (people, labels) of true and of answered yes or no."""
    chances, table = np.where(said, 0.8, 0.2), {"subject": np.char.mod("p%02d", np.arange(len(truth)))}
    if name == "classification":
        task = as_task(2)
        return table | {"label": truth[:, 0] * 1} | task.estimate_columns(np.c_[1 - chances, chances]), task
    task = TASKS.create(name, range(truth.shape[1]))
    return table | task.columns("label", truth * 1.0) | task.estimate_columns(chances), task


@pytest.mark.parametrize(("name", "label"), [("classification", "1"), ("multilabel", "0")])
def test_a_few_people_who_were_all_found_leave_doubt(name, label):
    truth = (np.arange(20) < 3)[:, None]
    perfect = subject_level(*people_table(name, truth, truth))
    for measure, size in (("sensitivity", 3), ("specificity", 17)):
        exact = stats.binomtest(size, size).proportion_ci()
        assert perfect["per_class"][label][measure]["interval"] == pytest.approx(list(exact))
    assert all(low < 0.8 and high == pytest.approx(1) for low, high in perfect["interval"].values())
    eager = subject_level(*people_table(name, truth, (np.arange(20) < 14)[:, None]))
    assert eager["interval"]["balanced_accuracy"][0] < 0.5 and eager["p_value"] > 0.05


def test_the_p_value_of_a_yes_or_no_label_is_fishers():
    truth, said = (np.arange(16) < 8)[:, None], (np.arange(16) < 12)[:, None]  # the model leans towards yes
    exact = stats.fisher_exact([[8, 0], [4, 4]], "greater").pvalue
    for copies in (1, 2):  # a second label that repeats the first is no further evidence
        table = people_table("multilabel", truth.repeat(copies, 1), said.repeat(copies, 1))
        assert subject_level(*table)["p_value"] == pytest.approx(exact, abs=0.005)


def test_predict_scores_one_answer_a_person(cli, tmp_path):
    trials = labelled(cohort(8, 3), "age")
    model = fit(build_model("linear-probe", trials, task="regression", **RIDGE), trials[:15], cv=0, **RIDGE).model
    model.save_pretrained(tmp_path / "model")
    data = write_cohort(tmp_path / "data.npz", cohort(8, 3))
    said = cli("predict", tmp_path / "model", data, "--out", tmp_path / "p.csv").stdout
    error = sk.mean_absolute_error(trials.labels[::3], list(model.predict_subjects(trials).values()))
    assert f"8 people, with one answer each: mae {error:.3f}" in said
