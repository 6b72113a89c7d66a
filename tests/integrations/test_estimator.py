"""The scikit-learn estimator, alone and inside scikit-learn's and MOABB's machinery."""

import pickle

import mne
import numpy as np
import pytest
from recordings import CUT, write_tree
from sklearn.base import clone, is_classifier
from sklearn.exceptions import NotFittedError
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from eegheads import EEGEstimator, EEGHeadsError, Trials, build_model, fit
from eegheads.data.simulate import simulate

SMALL = simulate(subjects=4, trials_each=12, seconds=1.0, sfreq=100.0, effect=0.9)
ABOUT = {"sfreq": 100.0, "ch_names": SMALL.signal.ch_names, "unit": "uV"}


def as_epochs(trials):
    pandas = pytest.importorskip("pandas")
    events = np.c_[200 * np.arange(len(trials)), np.zeros(len(trials), int), 1 + (trials.labels == "right")]
    info = mne.create_info(list(trials.signal.ch_names), trials.signal.sfreq, "eeg")
    about = {"event_id": {"left": 1, "right": 2}, "metadata": pandas.DataFrame({"subject": trials.subjects})}
    return mne.EpochsArray(trials.x.astype(float) * 1e-6, info, events, **about, verbose="error")


def test_arrays_epochs_and_trials_all_give_what_fit_gives():
    expected = fit(build_model("scratch", SMALL), SMALL, "scratch", cv=0, epochs=1).model.predict_proba(SMALL)
    for x, more in [(SMALL, ()), (as_epochs(SMALL), ()), (SMALL.x, (SMALL.labels, SMALL.subjects))]:
        estimator = EEGEstimator(epochs=1, **ABOUT).fit(x, *more)
        np.testing.assert_allclose(estimator.predict_proba(x), expected, atol=1e-4)
        assert estimator.classes_.tolist() == ["left", "right"]


def test_it_clones_and_pickles():
    estimator = EEGEstimator("heegnet", epochs=1, settings={"head.directions": 8}, **ABOUT).fit(SMALL.x, SMALL.labels)
    copy = clone(estimator)
    assert is_classifier(copy) and copy.get_params() == estimator.get_params()
    with pytest.raises(NotFittedError):
        copy.predict(SMALL.x)
    restored = pickle.loads(pickle.dumps(estimator))
    np.testing.assert_array_equal(restored.predict_proba(SMALL.x), estimator.predict_proba(SMALL.x))


@pytest.mark.parametrize("classes", [(10, 2), (True, False), (1.0, -1.0), np.array(["b", "a"], object)])
def test_labels_come_back_as_they_were_given(classes):
    y = np.asarray(classes)[(SMALL.labels == "right").astype(int)]
    estimator = EEGEstimator(epochs=1, sfreq=100, unit="uV").fit(SMALL.x, y)
    assert estimator.classes_.tolist() == sorted(classes)
    assert estimator.score(SMALL.x, y) == np.mean(estimator.classes_[estimator.predict_proba(SMALL.x).argmax(1)] == y)


def test_a_grid_search_over_a_pipeline_finds_the_rate_that_learns():
    estimator = EEGEstimator(epochs=np.int64(10), sfreq=100, unit="uV")
    pipeline = make_pipeline(FunctionTransformer(lambda x: x[:, [2, 4]]), estimator)
    grid = {"eegestimator__settings": [{"lr": lr, "batch_size": 8, "validation": 0} for lr in (1e-9, 1e-2)]}
    search = GridSearchCV(pipeline, grid, cv=GroupKFold(2), scoring="roc_auc", refit=False, error_score="raise")
    search.fit(SMALL.x, SMALL.labels, groups=SMALL.subjects)
    assert search.best_index_ == 1 and search.best_score_ > 0.8


@pytest.mark.parametrize("kind", [as_epochs, lambda trials: trials], ids=["epochs", "trials"])
def test_cross_validation_keeps_each_trials_subject(kind):
    folds = list(GroupKFold(2).split(SMALL.x, groups=SMALL.subjects))
    estimator = EEGEstimator(epochs=1, settings={"align": "ea"})
    found = cross_val_predict(estimator, kind(SMALL), SMALL.labels, cv=folds, method="predict_proba")
    train, test = folds[0]
    np.testing.assert_allclose(found[test], estimator.fit(SMALL[train]).predict_proba(SMALL[test]), atol=1e-4)


def test_two_jobs_score_as_one_does(tmp_path, monkeypatch):
    monkeypatch.setenv("EEGHEADS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("EEGHEADS_CACHE_ABOVE_MB", "0")
    options = {"cv": GroupKFold(2), "scoring": "neg_log_loss", "error_score": "raise"}
    cached = Trials.load(write_tree(tmp_path / "data", runs=1), **CUT)
    temporary = Trials.from_arrays(SMALL.x, SMALL.labels, subjects=SMALL.subjects, **ABOUT)
    for trials in (SMALL, cached, temporary):
        arguments = (EEGEstimator(epochs=1), trials, trials.labels)
        one, two = (cross_val_score(*arguments, groups=trials.subjects, n_jobs=n, **options) for n in (1, 2))
        np.testing.assert_allclose(two, one, atol=1e-4)


def test_fitting_leaves_the_callers_trials_alone():
    trials = SMALL[:]
    EEGEstimator(epochs=1).fit(trials, np.arange(len(trials)) % 2, np.arange(len(trials)) % 3)
    assert (trials.labels == SMALL.labels).all() and (trials.subjects == SMALL.subjects).all()


@pytest.mark.parametrize(
    ("options", "arguments", "complaint"),
    [
        ({}, (SMALL.x, SMALL.labels), "needs sfreq and unit"),
        ({"sfreq": 100}, (SMALL.x, SMALL.labels), "unit"),
        (ABOUT, (SMALL.x[:, 0], SMALL.labels), "trials, channels, samples"),
        (ABOUT, (SMALL.x, SMALL.labels[1:]), "48 trials but y"),
        (ABOUT, (SMALL.x, np.eye(2)[np.arange(48) % 2]), "48 trials but y"),
        (ABOUT, (SMALL.x, np.r_[np.nan, np.arange(47) % 2]), "y has NaN"),
        (ABOUT, (SMALL.x, np.linspace(0, 1, 48)), "continuous"),
        (ABOUT, (SMALL.x, SMALL.labels, SMALL.subjects[1:]), "48 trials but groups"),
        (ABOUT, (SMALL.x,), "no labels"),
    ],
)
def test_bad_input_is_named(options, arguments, complaint):
    with pytest.raises(EEGHeadsError, match=complaint):
        EEGEstimator(epochs=1, **options).fit(*arguments)


@pytest.mark.parametrize("return_epochs", [False, True])
def test_moabb_evaluates_it_on_its_fake_data(return_epochs, tmp_path, monkeypatch):
    for name in ("MNE_DATA", "MOABB_RESULTS", "_MNE_FAKE_HOME_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    pytest.importorskip("moabb")
    from moabb.datasets.fake import FakeDataset
    from moabb.evaluations import CrossSubjectEvaluation
    from moabb.paradigms import LeftRightImagery

    sizes = {"n_subjects": 2, "n_sessions": 1, "n_runs": 1, "n_events": 12, "duration": 60}
    dataset, paradigm = FakeDataset(["left_hand", "right_hand"], seed=0, **sizes), LeftRightImagery()
    estimator = EEGEstimator(epochs=1) if return_epochs else EEGEstimator(epochs=1, sfreq=128, unit="uV")
    evaluation = CrossSubjectEvaluation(
        paradigm=paradigm, datasets=[dataset], hdf5_path=str(tmp_path), return_epochs=return_epochs
    )
    results = evaluation.process({"eegheads": make_pipeline(estimator)})
    assert sorted(map(int, results["subject"])) == [1, 2]

    (x, y, _), (new_x, new_y, _) = (paradigm.get_data(dataset, [n], return_epochs=return_epochs) for n in (1, 2))
    expected = roc_auc_score(new_y, estimator.fit(x, y).predict_proba(new_x)[:, 1])
    assert results["score"][results["subject"].astype(int) == 2].item() == pytest.approx(expected, abs=1e-6)
