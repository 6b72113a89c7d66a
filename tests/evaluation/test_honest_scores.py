"""What must hold of every score and test, whatever the mix of classes and subjects."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from recordings import write_tree
from sklearn import metrics as sk

from eegheads import EEGHeadsError, Trials, build_model, fit
from eegheads.data.identity import Design
from eegheads.data.simulate import simulate
from eegheads.data.splits import validation_mask
from eegheads.errors import Notice
from eegheads.evaluation import statistics
from eegheads.evaluation.scores import run_scores
from eegheads.tasks import class_scores
from eegheads.tasks.class_scores import chance_levels, confusions, recalls, score
from eegheads.tasks.classification import as_task
from eegheads.tasks.subjects import standard_error

KINDS = ("everyone has every class", "one class a person", "mixed", "a class is absent")
designs = st.builds(
    lambda kind, seed: design(kind, np.random.default_rng(seed)), st.sampled_from(KINDS), st.integers(0)
)


def design(kind, rng):
    """Targets, subjects and the number of classes, with unequal classes and numbers of trials."""
    present, people = rng.integers(2, 5), rng.integers(14, 20)
    shares, cells = rng.dirichlet(np.full(present, 2)), []
    for person in range(people):
        own = [person % present if person < 2 * present else rng.choice(present, p=shares)]
        if kind == "everyone has every class" or (kind != "one class a person" and rng.random() < 0.4):
            own = range(present)
        cells += [(label, person) for label in own for _ in range(rng.integers(1, 2 + 30 * shares[label]))]
    targets, subjects = np.array(cells).T
    return targets, subjects.astype(str), present + (kind == "a class is absent")


@settings(max_examples=8)
@given(designs)
def test_a_constant_answer_scores_chance(case):
    targets, subjects, classes = case
    chance = chance_levels(targets, classes, subjects)
    scores = [score(targets, np.eye(classes)[0 * targets + c], subjects=subjects) for c in np.unique(targets)]
    for name in ("balanced_accuracy", "kappa", "auroc", "auc_pr"):
        assert [each[name] for each in scores] == pytest.approx([chance[name]] * len(scores))
    assert max(each["accuracy"] for each in scores) == pytest.approx(chance["accuracy"])
    assert max(each["weighted_f1"] for each in scores) <= chance["weighted_f1"] + 1e-9


@settings(max_examples=8)
@given(designs)
def test_a_perfect_answer_scores_one(case):
    targets, subjects, classes = case
    assert list(score(targets, np.eye(classes)[targets], subjects=subjects).values()) == pytest.approx([1] * 6)


@settings(max_examples=8)
@given(designs)
def test_a_second_session_of_the_same_trials_changes_no_score_or_choice(case):
    targets, subjects, classes = case
    answers = np.random.default_rng(0).dirichlet(np.ones(classes), len(targets))
    answers = 0.8 * answers + 0.2 * np.eye(classes)[targets]
    again = np.r_[np.arange(len(targets)), np.flatnonzero(subjects == "0")]
    for measure in (
        lambda rows: score(targets[rows], answers[rows], subjects=subjects[rows]),
        lambda rows: chance_levels(targets[rows], classes, subjects[rows]),
        lambda rows: standard_error(recalls(confusions(targets[rows], answers[rows], subjects[rows]))),
    ):
        assert measure(again) == pytest.approx(measure(slice(None)))
    truth, agreement, stack = (
        (targets[again], subjects[again]),
        as_task(int(classes)).agreement,
        as_task(int(classes)).stack,
    )
    assert agreement(answers[again], *truth) == pytest.approx(agreement(answers, targets, subjects))
    assert stack([answers[again]], *truth, 1e-9) == pytest.approx(stack([answers], targets, subjects, 1e-9), rel=0.05)


@settings(max_examples=8)
@given(designs)
def test_balanced_accuracy_is_the_mean_over_classes_of_the_mean_recall_of_their_subjects(case):
    targets, subjects, classes = case
    answers = np.random.default_rng(0).dirichlet(np.ones(classes), len(targets))
    right = answers.argmax(1) == targets
    by_class = [
        np.mean([right[(targets == c) & (subjects == s)].mean() for s in set(subjects[targets == c])])
        for c in set(targets)
    ]
    assert score(targets, answers, subjects=subjects)["balanced_accuracy"] == pytest.approx(np.mean(by_class))
    assert statistics.mean_of(recalls(confusions(targets, answers, subjects))) == pytest.approx(np.mean(by_class))


def test_the_standard_error_of_a_diagnosis_is_that_of_two_samples():
    controls, patients = np.random.default_rng(0).random(32), np.random.default_rng(1).random(8)
    table = np.full((40, 2), np.nan)
    table[:32, 0], table[32:, 1] = controls, patients
    assert standard_error(table) == pytest.approx(np.sqrt(controls.var(ddof=1) / 32 + patients.var(ddof=1) / 8) / 2)
    assert standard_error(table[:33]) is None


@pytest.mark.parametrize("kind", KINDS)
def test_random_answers_are_rejected_no_more_often_than_the_level(kind, monkeypatch):
    for module in (statistics, class_scores):
        monkeypatch.setattr(module, "_DRAWS", 200)
    rng, p_values, covered = np.random.default_rng(0), [], []
    for _ in range(80):
        targets, subjects, classes = design(kind, rng)
        present, counts = len(set(targets)), {}
        for name in "ab":  # each leans to some classes, and in half of the studies each person has a habit too
            habits = rng.gumbel(size=(20, present))[subjects.astype(int)] * rng.choice([0, 5])
            logits = rng.normal(size=present) + habits + rng.gumbel(size=habits.shape)
            counts[name] = confusions(targets, np.eye(classes)[logits.argmax(1)], subjects)
        tables = {name: recalls(each) for name, each in counts.items()}
        p_values.append(
            [*statistics.paired_p_values(tables["a"] - tables["b"]), class_scores.chance_p_value(counts["a"])]
        )
        low, high = statistics.confidence_interval(tables["a"])
        covered.append(low - 1e-9 <= 1 / present <= high + 1e-9)
    assert (np.array(p_values) < 0.05).sum(0).max() <= 9  # 4 are expected, and more than 9 once in 150 tries
    assert sum(covered) >= 70


def test_always_saying_control_is_no_finding_and_a_real_lead_is_one():
    targets, subjects = np.repeat([0] * 32 + [1] * 8, 5), np.repeat(np.arange(40), 5).astype(str)
    answers = {"constant": 0 * targets, "right": targets}
    counts = {name: confusions(targets, np.eye(2)[each], subjects) for name, each in answers.items()}
    scores = {name: recalls(each) for name, each in counts.items()}
    floors = {name: class_scores.chance_p_value(each) for name, each in counts.items()}
    tests = statistics.pairwise(scores | {"chance": 0 * scores["right"] + 0.5}, floors)
    found = {tuple(test["pair"]): test for test in tests}
    assert found["constant", "chance"]["permutation_p"] == found["constant", "chance"]["wilcoxon_p"] == 1
    assert found["right", "chance"]["significant"] and found["right", "constant"]["significant"]


def test_scores_of_several_seeds_are_means_and_not_those_of_mixed_trials():
    table = {"label": np.array([0, 1, 0, 1]), "p_1": np.array([0.1, 0.2, 0.8, 0.9]), "seed": np.array([0, 0, 1, 1])}
    table |= {"p_0": 1 - table["p_1"], "subject": np.array(list("aaaa")), "recording": np.array(list("aaaa"))}
    assert sk.roc_auc_score(table["label"], table["p_1"]) == 0.75
    assert run_scores(as_task(2).from_table(table), as_task(2), Design())["auroc"] == 1


def diagnosed(labels):
    trials = simulate(subjects=len(labels), trials_each=6, seconds=1.0, sfreq=100.0)
    return replace(trials, labels=np.repeat(list(labels), 6))


def run(trials, recipe="scratch", **protocol):
    return fit(build_model(recipe, trials), trials, recipe, epochs=1, **protocol).metrics


def test_a_fold_that_lacks_a_class_is_named():
    with pytest.raises(EEGHeadsError, match="Fold 1 has no training trial of b, which leaves one class"):
        run(diagnosed("abaa"), cv=2, fold=1)
    with pytest.warns(Notice, match="Fold 0 has no training trial of c"):
        metrics = run(diagnosed("caabbaabb"), cv=2)
    assert metrics["folds"][0]["untrained_classes"] == ["c"] and "no training trial of c" in metrics["protocol"]


def test_a_class_that_is_never_held_out_is_named_and_changes_chance():
    metrics = run(diagnosed("acabbcab"))
    assert metrics["chance"] == 0.5 and "No held-out trial is of c" in metrics["protocol"]


def test_validation_on_one_class_or_on_known_patients_is_never_silent():
    trials = diagnosed("aaab")
    with pytest.warns(Notice, match="rewards recognising the person"):
        validation_mask(trials, "subject", 0.2, 0)
    with pytest.warns(Notice, match="No trial of b can be spared"):
        assert not validation_mask(trials[:19], "subject", 0.2, 0).any()
    with pytest.warns(Notice, match="include none of c"):
        validation_mask(diagnosed("aabbc"), "subject", 0.2, 0)


def test_rest_from_the_test_recordings_makes_a_score_transductive(tmp_path):
    tree, apart = write_tree(tmp_path / "tasks", runs=2), write_tree(tmp_path / "rest", runs=1)
    cut = {"events": {"T1": "left", "T2": "right"}, "window": (0, 1)}
    for rest, split, expected in [(None, "subject", True), ("T1", "run", True), (apart, "subject", False)]:
        metrics = run(Trials.load(tree, **cut, rest=rest), "hypereegnet", split=split)
        assert metrics["uses_rest"] and metrics["transductive"] is expected
        assert ("recordings of the test trials" in metrics["protocol"]) is expected


def test_rest_given_for_each_trial_is_transductive_and_rest_given_apart_is_not(trials):
    arrays = {"sfreq": 100, "ch_names": trials.signal.ch_names, "unit": "uV", "subjects": trials.subjects}
    for rest, expected in [(trials.x, True), (Trials.from_arrays(-trials.x, **arrays), False)]:
        given_rest = Trials.from_arrays(trials.x, trials.labels, **arrays, rest=rest)
        assert run(given_rest, "hypereegnet")["transductive"] is expected
