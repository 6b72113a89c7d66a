import numpy as np
import pytest
import torch
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.utils.class_weight import compute_sample_weight

from eegheads import EEGHeadsError, Notice, build_model, fit
from eegheads.legacy.scores import agreement, stack
from eegheads.tasks.class_scores import balancing_weights
from eegheads.training.fitting import inner_groups
from eegheads.training.ridge import PENALTIES, fit_ridge


def problem(count, size, effect=1.0):
    """Three classes of unequal size in four groups, far from the origin."""
    rng = np.random.default_rng(0)
    targets = rng.choice(3, count, p=[0.6, 0.3, 0.1])
    return 5 + rng.standard_normal((count, size)) + effect * np.eye(3, size)[targets], targets, np.arange(count) % 4


def scaled_alike(found, expected):
    factor = (found * expected).sum() / np.square(expected).sum()
    assert factor > 0
    np.testing.assert_allclose(found / factor, expected, atol=0.01 * np.abs(expected).max())
    return factor


@pytest.mark.parametrize("balanced", [True, False])
@pytest.mark.parametrize(("count", "size"), [(60, 200), (60, 30), (200, 5)])
def test_the_fit_and_its_left_out_scores_are_those_of_scikit_learn(count, size, balanced):
    x, targets, groups = problem(count, size, effect=3)
    ridge = fit_ridge(torch.tensor(x), targets, groups, 3, balanced)
    truth = np.eye(3)[targets] - 1 / 3
    weights = compute_sample_weight("balanced" if balanced else None, targets)
    unit = x.var(0).sum() * count / min(count, size)

    def refitted(penalty, rows):
        return Ridge(penalty * unit).fit(x[rows], truth[rows], weights[rows])

    def left_out(penalty):
        return np.stack([refitted(penalty, groups != g).predict(x) for g in range(4)])[groups, np.arange(count)]

    sharpness = scaled_alike(ridge.held_out, left_out(ridge.penalty))
    logits = x @ ridge.weight.numpy().T + ridge.bias.numpy()
    assert scaled_alike(logits, refitted(ridge.penalty, slice(None)).predict(x)) == pytest.approx(sharpness, rel=0.01)
    best = max(agreement(left_out(penalty), targets) for penalty in PENALTIES)
    assert agreement(ridge.held_out, targets) == pytest.approx(best, abs=1e-3)


def test_balancing_weights_are_those_of_scikit_learn_even_with_a_class_absent():
    targets = np.array([0, 0, 0, 2, 3, 3])
    np.testing.assert_allclose(balancing_weights(targets), compute_sample_weight("balanced", targets))


def test_constant_features_say_nothing():
    _, targets, groups = problem(40, 1)
    ridge = fit_ridge(torch.ones(40, 6), targets, groups, 3)
    logits = ridge.weight.sum(1) + ridge.bias
    np.testing.assert_allclose(softmax(logits.numpy()), 1 / 3, atol=1e-3)


def test_stacking_is_logistic_regression_without_negative_weights():
    rng = np.random.default_rng(0)
    targets = (rng.random(2000) < 0.2).astype(int)
    evidence = (2 * targets[:, None] - 1) * [1, 0.5, -1] + rng.standard_normal((2000, 3))
    weights = stack([np.outer(column, [-0.5, 0.5]) for column in evidence.T], targets, shrinkage=0)
    oracle = LogisticRegression(C=1e6, fit_intercept=False, class_weight="balanced").fit(evidence[:, :2], targets)
    np.testing.assert_allclose(weights, [*oracle.coef_[0], 0], atol=0.01)


def test_inner_groups_fall_back_to_runs_where_subjects_are_few(trials):
    assert len(set(zip(inner_groups(trials, "subject"), trials.subjects, strict=True))) == 6
    two = trials[:32]
    np.testing.assert_array_equal(inner_groups(two, "subject"), two.runs.astype(int) - 1)


@pytest.mark.parametrize("head", ["flatten", "linear"])
def test_a_probe_is_fitted_in_closed_form(trials, head):
    model = build_model("linear-probe", trials, backbone="rhythm-covariance", head=head)
    result = fit(model, trials, solver="ridge")
    assert result.balanced_accuracy > 0.75
    assert result.metrics["folds"][0]["history"] == []


@pytest.mark.parametrize("head", ["mlp", "hmlr", "attention"])
def test_a_head_that_is_not_one_linear_layer_is_refused(trials, head):
    with pytest.raises(EEGHeadsError, match=r"train\.solver=gradient"):
        fit(build_model("linear-probe", trials, backbone="spectrum", head=head), trials, solver="ridge")


def test_inner_groups_hold_every_class_where_each_subject_has_one(trials):
    patients = trials[(trials.labels == "left") == np.isin(trials.subjects, ["sim01", "sim02"])]
    groups = inner_groups(patients, "subject")
    assert [set(patients.labels[groups == group]) for group in np.unique(groups)] == [{"left", "right"}] * 2
    assert all(len(set(groups[patients.subjects == subject])) == 1 for subject in patients.subjects)


def test_a_recipe_that_would_train_the_backbone_says_that_ridge_does_not(trials):
    model = build_model("scratch", trials)
    with pytest.warns(Notice, match="fits the head alone"):
        fit(model, trials[:48], "probe-then-finetune", solver="ridge", cv=0)
