"""Leave-N-out, tuning on each person, and the t-max test."""

import json
from itertools import product

import numpy as np
import pytest
from scipy import stats

from eegheads import EEGHeadsError, Model, Trials, build_model, compare, fit, merge_runs
from eegheads.analysis.report.fit import report_of
from eegheads.evaluation import statistics
from eegheads.evaluation.protocol import Protocol


@pytest.mark.parametrize(("size", "count"), [(1, 6), (2, 3), (4, 2), (5, 2)])
def test_leave_n_out_always_trains_on_the_rest_and_scores_everyone_once(trials, size, count):
    folds = Protocol(cv=f"leave-{size}-out").folds(trials, None)
    assert [len(set(fold.development.subjects)) for fold in folds] == [6 - size] * count
    assert not any(set(fold.development.subjects) & set(fold.test.subjects) for fold in folds)
    assert sorted(np.concatenate([fold.test.rows for fold in folds])) == sorted(trials.rows)


@pytest.mark.parametrize("cv", ["leave-6-out", "leave-0-out", "leave-two-out"])
def test_leave_n_out_refuses_an_impossible_n(trials, cv):
    with pytest.raises(EEGHeadsError, match="leave-N-out"):
        Protocol(cv=cv).folds(trials, None)


def test_each_seed_draws_other_people_and_the_baseline_follows(trials, tmp_path):
    compare(
        trials, heads=["flatten"], out=tmp_path, cv="leave-4-out", seeds=[0, 1], backbone="spectrum", solver="ridge"
    )
    orders = {}
    for name, seed in product(("flatten", "baseline"), (0, 1)):
        outcome = json.loads((tmp_path / "runs" / f"{name}-seed{seed}" / "outcome.json").read_text())
        orders[name, seed] = outcome["table"]["subject"]
    assert orders["flatten", 0] == orders["baseline", 0] != orders["flatten", 1] == orders["baseline", 1]


def test_t_max_is_that_of_counting_every_flip():
    gaps = np.random.default_rng(0).normal([0.8, 0.3, 0], [1, 0.2, 3], (9, 3))
    flipped = np.array(list(product((-1, 1), repeat=9)))[:, :, None] * gaps
    largest = np.abs(stats.ttest_1samp(flipped, 0, axis=1).statistic).max(1)
    expected = (largest[:, None] >= np.abs(stats.ttest_1samp(gaps, 0).statistic) - 1e-7).mean(0)
    assert statistics.t_max(list(gaps.T)) == pytest.approx(expected)
    assert statistics.t_max([np.zeros(9), np.ones(9)]) == pytest.approx([1, 2 / 2**9])


def test_t_max_agrees_with_mne_where_flips_are_drawn():
    from mne.stats import permutation_t_test

    gaps = np.random.default_rng(1).normal([0.5, 0.3, 0], 1, (30, 3))
    expected = permutation_t_test(gaps, 20_000, seed=0, verbose=False)[1]
    assert statistics.t_max(list(gaps.T)) == pytest.approx(expected, abs=0.015)


def test_bonferroni_multiplies_wilcoxons_p_by_the_pairs():
    scores = np.random.default_rng(0).normal([[0.9], [0.6], [0.5]], 0.1, (3, 10))
    first = statistics.pairwise(dict(zip("abc", scores, strict=True)))[0]
    assert first["bonferroni_p"] == pytest.approx(3 * stats.wilcoxon(scores[0], scores[1]).pvalue)


def opposed(task="classification"):
    """Half of the people show each class the other way round, so no shared model can beat chance."""
    rng, labels, people = np.random.default_rng(0), np.tile([0, 1], 96), np.repeat(np.arange(6), 32)
    x = rng.standard_normal((192, 2, 64))
    x[np.arange(192), labels ^ (people % 2)] += 3 * np.sin(np.arange(64))
    groups = {"subjects": people, "sessions": np.tile(np.repeat([1, 2], 16), 6)}
    labels = labels if task == "classification" else 10.5 * labels
    return Trials.from_arrays(20 * x, labels, sfreq=64, ch_names=["C3", "C4"], unit="uV", **groups)


def tuned(trials, task=None, **more):
    settings = {"epochs": 2, "tune_epochs": 10, "lr": 0.1, "band": "none", "validation": 0, "monitor": "loss"}
    return fit(build_model("scratch", trials, task=task), trials, "scratch", split="session", cv=2, **settings | more)


def test_tuning_on_each_person_is_scored_beside_the_shared_model(tmp_path):
    trials = opposed()
    result, plain = tuned(trials), tuned(trials, tune_epochs=0)
    assert result.metrics["per_subject"] == plain.metrics["per_subject"] and "tuned" not in plain.metrics
    found = result.metrics["tuned"]
    assert result.balanced_accuracy < 0.7 < 0.9 < found["balanced_accuracy"]
    assert found["gain"] == pytest.approx(found["balanced_accuracy"] - result.balanced_accuracy)
    assert f"<b>{found['balanced_accuracy']:.3f}</b>" in report_of(result)
    result.save(tmp_path)
    own = result.held_out[result.held_out.subjects == result.held_out.subjects[0]]
    answers = Model.from_pretrained(tmp_path / "subjects" / str(own.subjects[0])).predict_proba(own)
    assert answers[:, 1] == pytest.approx(result.predictions["tuned_p_1"][: len(own)], abs=1e-5)


@pytest.mark.parametrize(("task", "name"), [("classification", "balanced_accuracy"), ("regression", "mae")])
def test_tuned_folds_merge(task, name, tmp_path):
    trials = opposed(task)[:64]
    parts = [tuned(trials, task, fold=fold, tune_epochs=1) for fold in (0, 1)]
    for fold, part in enumerate(parts):
        part.save(tmp_path / str(fold))
    merged = merge_runs([tmp_path / "0", tmp_path / "1"])
    assert merged.metrics["tuned"][name] == pytest.approx(np.mean([part.metrics["tuned"][name] for part in parts]))
    assert list(merged.subject_models) == ["0", "1"]


def test_a_blend_is_tuned_too():
    trials = opposed()[:96]
    result = fit(
        build_model("auto", trials), trials, "auto", split="session", cv=2, fold=0, budget="quick", tune_epochs=1
    )
    assert len(result.subject_models) == 3 and 0 <= result.metrics["tuned"]["balanced_accuracy"] <= 1


@pytest.mark.parametrize("protocol", [{"cv": 2}, {"cv": 0}, {"within_subject": True}])
def test_tuning_needs_known_people(protocol):
    with pytest.raises(EEGHeadsError, match="tune_epochs"):
        fit(build_model("scratch", opposed()), opposed(), "scratch", tune_epochs=1, **protocol)
