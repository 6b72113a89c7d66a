import json

import numpy as np
import pytest

from eegheads.legacy.scores import summarize
from eegheads.tasks.class_scores import chance_levels, score


def binary(*second):
    return np.c_[1 - np.array(second), second]


def test_every_metric_against_a_hand_count():
    scores = score(np.array([0, 0, 0, 1, 1]), binary(0.1, 0.2, 0.7, 0.4, 0.9))
    expected = {"balanced_accuracy": 7 / 12, "accuracy": 0.6, "kappa": 1 / 6, "weighted_f1": 0.6}
    assert scores == pytest.approx({**expected, "auroc": 5 / 6, "auc_pr": 5 / 6})


def test_chance_levels_match_guessing():
    rng = np.random.default_rng(0)
    targets = rng.choice(3, 20_000, p=[0.6, 0.3, 0.1])
    guessed, chance = score(targets, rng.dirichlet(np.ones(3), len(targets))), chance_levels(targets, 3)
    guessed["weighted_f1"] = score(targets, np.eye(3)[rng.permutation(targets)])["weighted_f1"]
    guessed["accuracy"] = np.mean(targets == 0)
    assert chance == pytest.approx(guessed, abs=0.015)


def test_the_headline_is_the_mean_over_subjects():
    summary = summarize(np.array([0, 1] * 3), binary(0, 1, 0, 1, 1, 0), np.array(list("aaaabb")))
    assert summary["per_subject"] == {"a": 1, "b": 0}
    assert (summary["balanced_accuracy"], summary["chance"]) == (0.5, 0.5)
    assert summary["standard_error"] == pytest.approx(0.5)
    assert summary["overall"]["balanced_accuracy"] == pytest.approx(2 / 3)


def test_a_subject_of_one_class_has_no_kappa_or_auroc():
    summary = summarize(np.array([0, 1, 1, 1]), binary(0, 1, 1, 0), np.array(list("aabb")))
    assert summary["per_subject_metrics"]["b"]["auroc"] is None
    assert (summary["kappa"], summary["auroc"]) == pytest.approx((0.5, 5 / 6))  # pooled, so not subject a's alone


def test_one_class_for_each_subject_is_ranked_across_subjects():
    summary = summarize(np.array([0, 0, 1, 1]), binary(0.1, 0.6, 0.7, 0.9), np.array(list("aabb")))
    assert (summary["balanced_accuracy"], summary["auroc"], summary["kappa"]) == (0.75, 1, 0.5)
    json.dumps(summary, allow_nan=False)
