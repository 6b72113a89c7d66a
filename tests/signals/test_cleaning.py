"""References, notches and interpolation: against MNE, and in every use of a model that has saved them."""

import pickle
import warnings

import mne
import numpy as np
import pytest

from eegheads import EEGHeadsError, Model, Notice, Trials, build_model, explain, fit
from eegheads.analysis.report.methods import filtering
from eegheads.signals.interpolation import Interpolate
from eegheads.signals.references import Bipolar, Reference, channel_reader
from eegheads.signals.steps import Filter
from eegheads.training.recipes import Recipe

NAMES = ["Fp1", "Fp2", "F7", "F3", "Fz", "F4", "F8", "T7", "C3", "Cz", "C4", "T8", "P7", "P3", "Pz", "P4", "P8"]
NAMES += ["O1", "O2"]
X = 20 * np.random.default_rng(0).standard_normal((24, len(NAMES), 200))
X[::2, NAMES.index("C3")] *= 1.5
RIDGE = {"backbone": "spectrum", "head": "flatten", "solver": "ridge"}
SEARCH = {"candidates": {"a": {"backbone": "spectrum"}, "b": {"backbone": "rhythm-covariance", "band": [4, 30]}}}


def cut(x=X, names=NAMES):
    people = np.arange(len(x)) // 6
    return Trials.from_arrays(x, np.arange(len(x)) % 2, sfreq=200, ch_names=names, unit="uV", subjects=people)


def without(*absent):
    return cut(X[:, [name not in absent for name in NAMES]], [name for name in NAMES if name not in absent])


def epochs():
    return mne.EpochsArray(X.copy(), mne.create_info(NAMES, 200, "eeg"), verbose=False).set_montage("colin27_1005")


def silent():
    return warnings.catch_warnings(action="error", category=Notice)


@pytest.mark.parametrize("reference", ["average", ["Cz"], ["T7", "T8"]])
def test_a_reference_equals_mne(reference):
    steps = Recipe.load(Recipe(""), {"reference": reference}).data.steps
    np.testing.assert_allclose(cut().with_filters(steps).x, epochs().set_eeg_reference(reference).get_data(), atol=1e-4)


def test_the_bipolar_chains_equal_mne():
    with silent():
        ours = cut().with_filters([Bipolar()])
    anodes, cathodes = map(list, zip(*(name.split("-") for name in ours.signal.ch_names), strict=True))
    theirs = mne.set_bipolar_reference(epochs(), anodes, cathodes)
    assert len(anodes) == 18
    np.testing.assert_allclose(ours.x, theirs.get_data(ours.signal.ch_names), atol=1e-4)


def test_the_adjoint_of_a_reference_is_its_transpose():
    step, signal = Reference(("Cz", "Pz")), cut().signal
    assert np.vdot(step(X[:2], signal), X[2:4]) == pytest.approx(np.vdot(X[:2], step.adjoint(X[2:4], signal)))


def test_several_notches_remove_each_frequency():
    waves = np.sin(2 * np.pi * np.array([[50], [60], [20]]) * np.arange(4000) / 200)
    left = Filter(None, [60, 50])(waves, 200)[:, 1000:-1000].std(1) * 2**0.5
    np.testing.assert_allclose(left, [0, 0, 1], atol=0.01)
    assert Filter(None, [50]) == Filter(None, 50)


def test_bad_and_absent_electrodes_are_rebuilt_as_mne_does():
    theirs = epochs()
    theirs.info["bads"] = ["C3", "P4", "O1"]
    expected, broken = theirs.interpolate_bads().get_data(), without("O1")
    broken.x[:, NAMES.index("C3")] *= 30
    broken.x[:, NAMES.index("P4")] = 0
    with pytest.warns(Notice, match="O1 is absent.*C3 is noisy.*P4 is flat"):
        ours = broken.with_filters([Interpolate(tuple(NAMES))])
    np.testing.assert_allclose(ours.x[:, [ours.signal.ch_names.index(name) for name in NAMES]], expected, atol=1e-3)


def test_a_fault_in_one_trial_changes_no_other():
    x = X.copy()
    x[0, 3] *= 100
    with pytest.warns(Notice, match="F3 .* in 1 of 24 trials"):
        np.testing.assert_array_equal(cut(x).with_filters([Interpolate()]).x[1:], cut().x[1:])


def test_nearly_all_real_trials_are_left_alone(shared):
    trials = Trials.load(shared / "data/arithmetic.npz").filter((0.1, 45))
    assert (trials.with_filters([Interpolate()]).x != trials.x).any((1, 2)).mean() < 0.005


@pytest.mark.parametrize("reference", ["average", "Cz", "bipolar"])
@pytest.mark.parametrize(("recipe", "settings"), [("linear-probe", RIDGE), (Recipe("small"), SEARCH)])
def test_a_saved_model_cleans_alike_in_every_use(recipe, settings, reference, tmp_path):
    result = fit(recipe, cut(), cv=0, reference=reference, interpolate=True, notch=[50, 60], **settings)
    result.model.save_pretrained(tmp_path)
    model, expected = Model.from_pretrained(tmp_path), result.model.predict_proba(cut())
    other = cut(np.concatenate([X[:, ::-1], 3 * X[:, :1]], 1) + X[::-1, :1], [*NAMES[::-1], "Oz"])
    with silent():
        np.testing.assert_allclose(model.predict_proba(other), expected, atol=1e-4)
        np.testing.assert_allclose(model.online(other.signal).predict_proba(other.x[0]), expected[0], atol=1e-4)
        np.testing.assert_allclose(model.embed(other), model.embed(cut()), atol=1e-3)
    with pytest.warns(Notice, match="P3 is absent"):
        lacking = without("P3")
        np.testing.assert_allclose(model.online().predict_proba(lacking), model.predict_proba(lacking), atol=1e-4)
        shares = explain(model, lacking)["classes"]
    assert len(shares) == 2
    card = (tmp_path / "README.md").read_text("utf-8")
    words = {"average": "average of 19 electrodes", "Cz": "re-referencing to Cz", "bipolar": "montage of 18 pairs"}
    assert all(each in card for each in ("50 Hz notch", "60 Hz notch", "interpolation", words[reference]))


def test_a_test_set_may_lack_an_electrode_and_the_report_names_the_steps():
    with pytest.warns(Notice, match="P3 is absent"):
        result = fit(
            "linear-probe", cut()[:18], test=without("P3")[18:], reference="average", interpolate=True, **RIDGE
        )
    assert "absent electrodes, and then re-referencing to the average of 19" in filtering(
        result.metrics["study"]["data"]
    )


def test_trials_of_a_continuous_recording_can_be_cleaned_and_read_again():
    raw = mne.io.RawArray(1e-6 * np.hstack(X), mne.create_info(NAMES, 200, "eeg"), verbose=False)
    trials, steps, rows = Trials.from_raw(raw, window=(0, 1)), [Filter((1, 40)), Bipolar()], [7, 2, 9]
    part = pickle.loads(pickle.dumps(trials[rows].with_filters(steps)))
    np.testing.assert_array_equal(part.x, Trials.from_raw(raw, window=(0, 1), filters=steps).x[rows])
    np.testing.assert_array_equal(part.isolated().x, trials.x[rows])
    assert part.isolated().signal == trials.signal


@pytest.mark.parametrize(
    ("names", "mix"),
    [(["P3", "C3"], [[0, 1, 0], [1, 0, 0]]), (["P3-C3"], [[-1, 1, 0]]), (["C3-A2", "P3-A2"], [[1, 0, -1], [0, 1, -1]])],
)
def test_a_bipolar_channel_is_derived(names, mix):
    with pytest.warns(Notice, match="Derived the bipolar channels C3-P3"):
        np.testing.assert_allclose(channel_reader(["C3-P3"], names)(mix @ X[:, :3])[:, 0], X[:, 0] - X[:, 1], atol=1e-9)


def test_a_model_of_pairs_takes_electrodes_and_refuses_unrelated_references():
    pairs = cut(X[:, :2] - X[:, 2:4], ["C3-P3", "C4-P4"])
    model = fit("linear-probe", pairs, cv=0, **RIDGE).model
    with pytest.warns(Notice, match="Derived"):
        found = model.predict_proba(cut(X[:, :4], ["C3", "C4", "P3", "P4"]))
    np.testing.assert_allclose(found, model.predict_proba(pairs), atol=1e-4)
    with pytest.raises(EEGHeadsError, match="lacks the channels C3-P3"):
        model.predict(cut(X[:, :3], ["C3-A2", "P3-A1", "C4-P4"]))


@pytest.mark.parametrize(
    ("names", "setting", "message"),
    [
        (["C3-P3", "C4-P4"], {"reference": "average"}, "two channels that are not bipolar"),
        (["C3", "C4"], {"reference": "bipolar"}, "needs neighbours"),
        (["C3", "C4"], {"reference": "A1"}, "lacks the channels A1"),
        (["C3", "C4"], {"interpolate": True}, "needs 4 electrodes"),
    ],
)
def test_cleaning_that_cannot_be_done_is_refused(names, setting, message):
    with pytest.raises(EEGHeadsError, match=message):
        fit("linear-probe", cut(X[:, :2], names), cv=0, **RIDGE, **setting)


def test_a_model_of_electrodes_cannot_become_bipolar_nor_lose_most_of_them():
    with pytest.raises(EEGHeadsError, match="built already"):
        fit(build_model("scratch", cut()), cut(), reference="bipolar")
    with pytest.raises(EEGHeadsError, match="too many to rebuild"):
        without(*NAMES[:10]).with_filters([Interpolate(tuple(NAMES))])
