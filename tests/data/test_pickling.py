"""Trials from every source survive pickle and deepcopy, with their rest and their way back to the recording."""

import copy
import pickle
import shutil

import mne
import numpy as np
import pytest
from recordings import CUT, made_raw, write_npz, write_tree

from eegheads import EEGHeadsError, Trials
from eegheads.data.simulate import simulate

SMALL = simulate(subjects=2, trials_each=8, seconds=1.0, sfreq=100.0)


def from_moabb(folder):
    fake = pytest.importorskip("moabb.datasets.fake")
    return Trials.load(fake.FakeDataset(n_subjects=2, n_sessions=1, n_runs=1, seed=0, duration=60, n_events=6))


def epochs():
    return mne.Epochs(made_raw(), tmin=0, tmax=1, baseline=None, verbose="error")


SOURCES = {
    "folder": lambda folder: Trials.load(write_tree(folder, 2, 1), **CUT),
    "rest files": lambda folder: Trials.load(write_tree(folder, 2, 1), **CUT, rest=folder),
    "npz": lambda folder: Trials.load(write_npz(folder.with_suffix(".npz"), SMALL)),
    "arrays": lambda _: Trials.from_arrays(
        SMALL.x, SMALL.labels, sfreq=100, ch_names=SMALL.signal.ch_names, unit="uV", rest=-SMALL.x
    ),
    "raw": lambda _: Trials.from_raw(made_raw(), **CUT, subject="ann"),
    "epochs": lambda _: Trials.from_epochs(epochs()),
    "loaded epochs": lambda _: Trials.load(epochs()),
    "moabb": from_moabb,
}


@pytest.fixture(autouse=True)
def store(tmp_path, monkeypatch):
    for name in ("_MNE_FAKE_HOME_DIR", "MNE_DATA"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setenv("EEGHEADS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("EEGHEADS_CACHE_ABOVE_MB", "0")
    return tmp_path / "cache"


def assert_same(found, expected):
    for key in ("x", "labels", "domains", "runs", "recordings", "onsets", "ends"):
        np.testing.assert_array_equal(getattr(found, key), getattr(expected, key))
    assert (found.signal, found.cut, found.filters) == (expected.signal, expected.cut, expected.filters)


@pytest.mark.parametrize("above_mb", ["0", "256"], ids=["mapped", "in memory"])
@pytest.mark.parametrize("source", SOURCES)
def test_a_copy_is_the_same(source, above_mb, tmp_path, monkeypatch):
    monkeypatch.setenv("EEGHEADS_CACHE_ABOVE_MB", above_mb)
    whole = SOURCES[source](tmp_path / "data")
    for trials in (whole, whole[[3, 1]], whole[1:].filter((4, 30)), whole[:2].isolated()):
        for twin in (pickle.loads(pickle.dumps(trials)), copy.deepcopy(trials)):
            assert_same(twin, trials)
            assert_same(twin.filter((8, 20)), trials.filter((8, 20)))
            assert twin.source is None or not twin.store.flags.writeable
            assert (twin.rest is None) == (trials.rest is None)
            if trials.rest is not None:
                assert_same(twin.rest, trials.rest)
    assert (whole.rest is None) == (source in ("npz", "epochs", "loaded epochs"))


def test_cached_samples_are_not_copied_and_are_rebuilt_if_they_go(tmp_path, store):
    trials = Trials.load(write_tree(tmp_path / "data", 2, 1), CUT["events"], (0, 3)).filter((4, 30))
    pickled = pickle.dumps(trials)
    assert len(pickled) < trials.x.nbytes / 5 and pickle.loads(pickled).store.filename == trials.store.filename
    shutil.rmtree(store)
    assert_same(pickle.loads(pickled), trials)


def test_a_lost_cache_with_no_recording_behind_it(tmp_path, store):
    trials = SOURCES["npz"](tmp_path / "data")
    pickled = pickle.dumps(trials)
    shutil.rmtree(store)
    with pytest.raises(EEGHeadsError, match="Load the recordings again"):
        pickle.loads(pickled)
    assert_same(pickle.loads(pickle.dumps(trials)), trials)


def test_a_subset_of_an_array_leaves_the_other_trials_behind():
    assert len(pickle.dumps(SMALL[:2])) < SMALL.x.nbytes / 3
