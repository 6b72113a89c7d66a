from pathlib import Path

import mne
import numpy as np
import pytest
from recordings import CUT, write_edf, write_npz, write_tree
from scipy import signal

from eegheads import EEGHeadsError, Notice, Trials
from eegheads.data import cutting
from eegheads.data.naming import groups_from_path
from eegheads.signals.channels import match_channels, standard_name
from eegheads.signals.filters import resample

X = 20 * np.random.default_rng(0).standard_normal((4, 2, 100))


def arrays(x=X, labels=None, **changes):
    return Trials.from_arrays(x, labels, **{"sfreq": 100, "ch_names": ["C3", "C4"], "unit": "uV", **changes})


def windows(x, onsets, sfreq):
    return np.stack([x[:, onset * sfreq : (onset + 1) * sfreq] for onset in onsets])


def test_an_edf_gives_its_own_samples_in_microvolts(tmp_path):
    x, onsets = write_edf(tmp_path / "a.edf")
    trials = Trials.load(tmp_path / "a.edf", CUT["events"], (-0.5, 0.5))
    np.testing.assert_allclose(trials.x, windows(np.roll(x, 50, 1), onsets, 100), atol=1e-3)
    assert list(trials.labels) == ["left", "right"] * 4
    assert list(trials.onsets) == list(onsets)
    assert list(trials.signal.ch_names) == ["FC3", "C3", "Cz", "C4"]


def test_a_tree_a_glob_and_a_shuffled_list_agree(tmp_path):
    tree = Trials.load(write_tree(tmp_path, subjects=2), **CUT)
    assert list(tree.subjects) == ["S001"] * 16 + ["S002"] * 16
    assert list(tree.runs[::8]) == ["01", "02"] * 2
    for data in (f"{tmp_path}/**/*.edf", sorted(tmp_path.rglob("*.edf"), reverse=True)):
        other = Trials.load(data, **CUT)
        assert np.array_equal(other.x, tree.x) and np.array_equal(other.subjects, tree.subjects)


def test_windows_past_the_end_are_dropped_aloud(tmp_path):
    write_edf(tmp_path / "a.edf")
    with pytest.warns(Notice, match="dropped 1 of 8"):
        assert len(Trials.load(tmp_path, CUT["events"], (0, 5))) == 7


def test_files_of_other_rates_and_montages_join_by_name(tmp_path):
    write_edf(tmp_path / "a.edf", names=("C3", "C4", "Oz"), sfreq=160)
    x, onsets = write_edf(tmp_path / "b.edf", names=("C4", "C3"), sfreq=100)
    with pytest.warns(Notice, match="dropped Oz"):
        trials = Trials.load(tmp_path, **CUT)
    expected = windows(signal.resample_poly(x[::-1], 8, 5, axis=-1), onsets, 160)
    np.testing.assert_allclose(trials.x[8:], expected, atol=0.01)


@pytest.mark.parametrize("block", [2**22, 1])
def test_filters_act_on_the_continuous_signal(tmp_path, monkeypatch, block):
    monkeypatch.setattr(cutting, "_BLOCK_NUMBERS", block)
    x, onsets = write_edf(tmp_path / "a.edf", sfreq=160, seconds=90)
    trials = Trials.load(tmp_path, **CUT)[2:-2].filter((1, 70), notch=50)
    x = signal.sosfiltfilt(signal.butter(4, (1, 70), "bandpass", fs=160, output="sos"), x)
    x = signal.filtfilt(*signal.iirnotch(50, 30, fs=160), x)
    np.testing.assert_allclose(trials.x, windows(x, onsets[2:-2], 160), atol=0.01)
    assert trials.filter((1, 70), notch=50) is trials


def test_a_band_past_the_nyquist_rate_is_a_high_pass():
    expected = signal.sosfiltfilt(signal.butter(4, 5, "highpass", fs=100, output="sos"), X, padtype="even", padlen=99)
    np.testing.assert_allclose(arrays().filter((5, 75)).x, expected, atol=1e-3)


@pytest.mark.parametrize("sfreq", [128, 160, 250, 512])
def test_resampling_keeps_a_sine_on_a_large_offset(sfreq):
    def wave(rate):
        return 5000 + np.sin(2 * np.pi * 10 * np.arange(2 * rate) / rate)

    np.testing.assert_allclose(resample(wave(sfreq), sfreq, 200)[20:-20], wave(200)[20:-20], atol=0.01)


@pytest.mark.parametrize(
    ("path", "groups"),
    [
        ("S001/S001R04.edf", ("S001", "1", "04")),
        ("sub-07/ses-pre/eeg/sub-07_ses-pre_task-x_run-2_eeg.edf", ("sub-07", "pre", "2")),
        ("subject_3/session2/block1.edf", ("subject_3", "2", "1")),
        ("A01T.edf", ("A01", "T", "A01T")),
        ("alice/day2/rest.edf", ("alice", "2", "rest")),
        ("alice.edf", ("alice", "1", "alice")),
        ("alice_run2.edf", ("alice", "1", "2")),
        ("alice_session3_run2.edf", ("alice", "3", "2")),
        ("run2.edf", ("study", "1", "2")),
    ],
)
def test_groups_come_from_names(path, groups):
    assert groups_from_path(Path("/study") / path, Path("/study")) == groups


def test_channel_spellings():
    assert {standard_name(name) for name in ("Fp1.", "EEG Fp1-Ref", "FP1", "fp1", "EEG FP1-LE")} == {"Fp1"}
    assert [standard_name(name) for name in ("Fcz.", "EEG fp1-f7", "ch 1")] == ["FCz", "Fp1-F7", "ch 1"]
    assert match_channels(["T7", "Cz"], ["Cz", "O1", "T3"]) == [2, 0]
    with pytest.raises(EEGHeadsError, match="lacks the channels Pz"):
        match_channels(["Cz", "Pz"], ["Cz"])


@pytest.mark.parametrize(("unit", "factor"), [("V", 1e-6), ("mV", 1e-3), ("uV", 1), ("µV", 1)])
def test_units_become_microvolts(unit, factor, recwarn):
    np.testing.assert_allclose(arrays(X * factor, unit=unit).x, X, rtol=1e-6)
    assert not recwarn.list


def test_implausible_and_arbitrary_units_are_reported():
    with pytest.warns(Notice, match="likely unit is V"):
        arrays(X * 1e-6)
    with pytest.warns(Notice, match="arbitrary"):
        scaled = arrays(X * 1e-9, unit="arbitrary").x
    assert 10 < scaled.std() < 30
    np.testing.assert_allclose(scaled / scaled.std(), X / X.std(), rtol=1e-5)


def test_epochs_keep_good_eeg_channels_and_event_names():
    info = mne.create_info(["c3", "C4", "EOG"], 100, ["eeg", "eeg", "eog"])
    info["bads"] = ["C4"]
    events = np.c_[np.arange(4) * 200, np.zeros(4, int), [7, 3, 3, 7]]
    epochs = mne.EpochsArray(X[:, [0, 1, 1]] * 1e-6, info, events, event_id={"a": 7, "b": 3}, verbose="error")
    trials = Trials.from_epochs(epochs, subject="S01")
    np.testing.assert_allclose(trials.x, X[:, :1], rtol=1e-6)
    assert list(trials.labels) == list("abba") and set(trials.subjects) == {"S01"}
    with pytest.raises(EEGHeadsError, match="4 trials but 5 subjects"):
        Trials.from_epochs(epochs, subject=list("vwxyz"))
    with pytest.raises(EEGHeadsError, match="every epoch was dropped"):
        Trials.from_epochs(epochs.drop(range(4), verbose="error"))
    with pytest.raises(EEGHeadsError, match="found ndarray"):
        Trials.from_epochs(X)


def test_npz_round_trip_and_selection(tmp_path, trials):
    path = write_npz(tmp_path / "a.npz", trials)
    loaded = Trials.load(path)
    for key in ("x", "labels", "subjects", "runs"):
        assert np.array_equal(getattr(loaded, key), getattr(trials, key))
    part = Trials.load(path, {"left": "L"}, (0.2, 0.7))
    assert np.array_equal(part.x, trials.x[trials.labels == "left", :, 20:70]) and set(part.labels) == {"L"}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"unit": None}, "declares no unit"),
        ({"unit": "volts"}, "Unknown unit"),
        ({"x": X[0]}, "trials, channels, samples"),
        ({"x": X.swapaxes(1, 2)}, "ch_names has 2"),
        ({"x": np.where(X[2, 1, 5] == X, np.nan, X)}, "channel C4 at trial 2"),
        ({"x": np.where(X[2, 1, 5] == X, np.inf, X)}, "channel C4 at trial 2"),
        ({"labels": [0, 1]}, "4 trials"),
        ({"labels": [0, 1, np.nan, 1]}, "at trial 2"),
        ({"labels": ["a", None, "b", "a"]}, "at trial 1"),
        ({"subjects": ["a", "a", "b", np.nan]}, "at trial 3"),
        ({"ch_names": ["C3", "c3."]}, "duplicate"),
    ],
)
def test_bad_arrays(changes, message):
    with pytest.raises(EEGHeadsError, match=message):
        arrays(**changes)


@pytest.mark.parametrize("settings", [{"band": 8}, {"band": (30, 8)}, {"band": (60, 70)}, {"notch": -50}])
def test_bad_filters(settings):
    with pytest.raises(EEGHeadsError, match=next(iter(settings))):
        arrays().filter(**settings)
