"""Predictions, the metrics on them, and tasks that were written before either existed."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from sklearn import metrics as sk

from eegheads import Task, build_model, fit, merge_runs, simulate
from eegheads.errors import Notice
from eegheads.tasks.base import TASKS
from eegheads.tasks.classification import Classification
from eegheads.tasks.regression import Regression

RIDGE = {"backbone": "rhythm-covariance", "head": "flatten", "solver": "ridge"}
TRIALS = simulate(subjects=4, trials_each=16, seconds=1, effect=0.8)
NUMBERS = replace(TRIALS, labels=1.0 * (TRIALS.labels == "left"))


def run(trials, task=None, **protocol):
    return fit(build_model("linear-probe", trials, task=task, **RIDGE), trials, **RIDGE, **protocol)


def spelled(trials, labels):
    return replace(trials, labels=np.array(labels)[1 * (trials.labels == "left")])


@pytest.mark.parametrize(
    ("known", "written"),
    [([1, 2], ["1.0", "2.0"]), ([1, 2], [1.0, 2.0]), (["1", "2"], ["01", "2e0"]), ([False, True], ["False", "True"])],
)
def test_a_class_is_scored_and_merged_however_it_is_spelled(known, written, tmp_path):
    train = spelled(TRIALS[:48], known)
    plain, other = (run(train, test=spelled(TRIALS[48:], labels)) for labels in (known, written))
    other.save(tmp_path)
    for result in (other, merge_runs([tmp_path])):
        assert result.balanced_accuracy == plain.balanced_accuracy
        assert result.predictions["label"].tolist() == plain.predictions["label"].tolist()
    table = plain.predictions | {"label": spelled(TRIALS[48:], written).labels}
    assert plain.model.task.targets_in(table).tolist() == (TRIALS[48:].labels == "left").tolist()


@pytest.mark.parametrize("name", ["classification", "regression", "multilabel"])
def test_the_memory_of_scores_does_not_grow_with_people_times_rows(name):
    task, rng = TASKS.create(name, [0, 1]), np.random.default_rng(0)
    truth = rng.integers(2, size=(50_000, 2))
    table = task.columns("label", 1.0 * truth) if task.independent else {"label": truth[:, 0]}
    table |= {"subject": np.arange(1000).repeat(50).astype(str)} | task.estimate_columns(rng.random(truth.shape))
    tracemalloc.start()
    own = task.metrics.terms(task.from_table(table))[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(own) == 1000 and peak < 25e6  # a byte for each person and row would be 50 MB


def test_weights_are_those_of_scikit_learn():
    task, rng = Regression(["age"]), np.random.default_rng(0)
    truth, said, weights = rng.normal(size=30), rng.normal(size=30), rng.random((3, 30))
    found = task.metrics.resampled(task.from_table({"label": truth, "prediction": said}), weights)
    for name, metric in (("mae", sk.mean_absolute_error), ("r2", sk.r2_score)):
        assert found[name] == pytest.approx([metric(truth, said, sample_weight=row) for row in weights])


def test_a_group_is_averaged_within_each_seed_and_keeps_only_a_label_of_its_own():
    table = {"subject": np.array(list("aabaab")), "seed": np.arange(2).repeat(3), "prediction": np.arange(6.0)}
    task = Regression(["age"])
    people = task.from_table(table | {"label": np.array([7.0, 7, 9, 7, 7, 9])}).by("subject")
    assert people.estimates[:, 0].tolist() == [0.5, 2, 3.5, 5] and people.targets[:, 0].tolist() == [7, 9, 7, 9]
    assert task.from_table(table | {"label": np.arange(6.0)}).by("subject").targets is None


def test_an_old_task_is_scored_through_its_own_methods(monkeypatch):
    def errors(table):
        return np.abs(table["prediction"] - table["label"])

    def terms(self, table):
        own = np.array([[errors(table)[table["subject"] == name].max()] for name in np.unique(table["subject"])])
        return own, 0 * own + 9

    def score(self, targets, estimates, names, subjects):
        return {"worst": float(np.abs(targets - estimates).max())}

    def summarize(self, table):
        return {"worst": errors(table).max(), "chance": 9.0, "per_subject": {"all": 0.0}}

    layers = Regression.__mro__[1::-1]  # their labels and loss, on a class that descends from Task alone
    members = {key: value for base in layers for key, value in vars(base).items() if not key.startswith("__")}
    for key in ("metrics", "_metrics", "from_table", "words", "config", "alone", "label_columns", "matched"):
        members.pop(key, None)
    members |= {"name": "old", "headline": "worst", "score": score, "summarize": summarize, "subject_scores": terms}
    members |= {"mean": 0.0, "scale": 1.0, "alone": lambda self, number: self}
    members["label_columns"] = lambda self, trials: {"label": trials.labels}
    monkeypatch.setitem(TASKS._classes, "old", type("Old", (Task,), members))
    result = run(NUMBERS, "old", cv=2)
    assert result.metrics["worst"] == errors(result.predictions).max() and result.metrics["chance"] == 9


def test_an_old_subclass_may_build_on_the_scores_of_its_parent(monkeypatch):
    class Counting(Classification):
        name = "counting"

        def summarize(self, table):
            return super().summarize(table) | {"rows": len(table["label"])}

    monkeypatch.setitem(TASKS._classes, "counting", Counting)
    result = run(TRIALS, "counting", cv=2)
    assert result.metrics["rows"] == 64 and result.balanced_accuracy == run(TRIALS, cv=2).balanced_accuracy


def test_an_override_that_is_no_longer_called_gives_a_notice():
    with pytest.warns(Notice, match="stack, which eegheads no longer calls"):
        type("Own", (Classification,), {"stack": None})
