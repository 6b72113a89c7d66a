"""Prepared data on disk: used again while whole and current, and otherwise rebuilt."""

import os
import tracemalloc

import numpy as np
import pytest
from recordings import CUT, write_edf, write_tree

from eegheads import Trials, fit
from eegheads.data import cache, source
from eegheads.errors import EEGHeadsError, Notice
from eegheads.signals.steps import Filter
from eegheads.training.building import build_model
from eegheads.training.recipes import Recipe


@pytest.fixture(autouse=True)
def store(tmp_path, monkeypatch):
    monkeypatch.setenv("EEGHEADS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("EEGHEADS_CACHE_ABOVE_MB", "0")
    return tmp_path / "cache"


@pytest.fixture
def tree(tmp_path):
    return write_tree(tmp_path / "data", subjects=4, runs=1)


def in_memory(data, **reading):
    with pytest.MonkeyPatch.context() as patched:
        patched.setenv("EEGHEADS_CACHE_ABOVE_MB", "1000")
        return Trials.load(data, **CUT | reading).x


def test_a_second_start_opens_no_recording(tree, monkeypatch):
    expected, first = in_memory(tree), Trials.load(tree, **CUT)
    monkeypatch.setattr("eegheads.data.discovery.open_file", lambda *_: pytest.fail("a recording was opened"))
    second = Trials.load(tree, **CUT)
    assert isinstance(second.x, np.memmap)
    assert np.array_equal(first.x, expected) and np.array_equal(second.x, expected)


@pytest.mark.parametrize(
    "change", [{"window": (0.5, 1.5)}, {"unit": "mV"}, {"channels": ["C4", "C3"]}, {"filters": [Filter((8, 30))]}]
)
def test_other_settings(tree, change):
    Trials.load(tree, **CUT)
    assert np.array_equal(Trials.load(tree, **CUT | change).x, in_memory(tree, **change))


def test_changed_content_with_the_old_size_and_date(tree):
    old, path = Trials.load(tree, **CUT), tree / "S001/S001R01.edf"
    status = path.stat()
    write_edf(path, seed=99)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    new = Trials.load(tree, **CUT)
    assert np.array_equal(new.x, in_memory(tree)) and not np.array_equal(new.x, old.x)


def test_a_new_sidecar(tree):
    Trials.load(tree, **CUT)
    (tree / "S001/S001R01_events.tsv").write_text("onset\ttrial_type\n3\tT1\n")
    assert len(Trials.load(tree, **CUT)) == 25


@pytest.mark.parametrize("pattern", ["*.f32", "*.seal", "*.json"])
@pytest.mark.parametrize("damage", [lambda old: old[: len(old) // 2], lambda old: old[::-1]], ids=["cut", "changed"])
def test_a_damaged_cache_is_rebuilt(tree, store, pattern, damage):
    expected = np.array(Trials.load(tree, **CUT).x)
    files = list(store.rglob(pattern))
    assert files
    for file in files:
        file.write_bytes(damage(file.read_bytes()))
    assert np.array_equal(Trials.load(tree, **CUT).x, expected)


def test_an_interrupted_preparation_leaves_nothing(tree, store, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(source, "read_trials", interrupt)
        Trials.load(tree, **CUT)
    assert not list(store.glob("arrays/*"))
    (killed := store / "arrays/.old.f32.1234.part").touch()
    os.utime(killed, (0, 0))
    assert np.array_equal(Trials.load(tree, **CUT).x, in_memory(tree))
    assert not killed.exists()


def test_a_cache_that_cannot_be_written(tree, store):
    store.write_text("a file")
    with pytest.raises(EEGHeadsError, match="EEGHEADS_CACHE"):
        Trials.load(tree, **CUT)


def test_keys_tell_shapes_and_boundaries_apart():
    assert cache.key_of(np.zeros((2, 3))) != cache.key_of(np.zeros((3, 2)))
    assert cache.key_of(1, 23) != cache.key_of(12, 3)


def test_probe_features_are_computed_once(tree, store):
    trials, recipe = Trials.load(tree, **CUT), Recipe.load("linear-probe", {"backbone": "eegnet", "epochs": 1})

    def arrays_after(seed):
        seeded = Recipe.load(recipe, {"seed": seed})
        fit(build_model(seeded, trials), trials, recipe)
        return {file: file.stat().st_mtime_ns for file in store.glob("arrays/*.f32")}

    first = arrays_after(0)
    assert len(first) > 2 and arrays_after(0) == first
    assert len(arrays_after(1)) > len(first)


def test_a_long_recording_is_never_in_memory_whole(tmp_path, monkeypatch):
    write_edf(path := tmp_path / "long.edf", sfreq=1000, seconds=1000)
    expected = in_memory(path, filters=[Filter((2, 40))])
    monkeypatch.setattr("eegheads.data.cutting._BLOCK_NUMBERS", 2**16)
    tracemalloc.start()
    try:
        trials = Trials.load(path, **CUT, filters=[Filter((2, 40))])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4 * 4 * 1000 * 1000  # the recording in single precision
    np.testing.assert_allclose(trials.x, expected, atol=1e-3)


def test_a_second_start_says_again_what_was_left_out(tree, monkeypatch):
    (tree / "S001/S001R01_events.tsv").write_text("onset\ttrial_type\n3\tT1\nn/a\tT2\n")
    Trials.load(tree, **CUT, skip_bad=True)
    monkeypatch.setattr("eegheads.data.discovery.open_file", lambda *_: pytest.fail("a recording was opened"))
    with pytest.warns(Notice, match="no onset"):
        assert len(Trials.load(tree, **CUT, skip_bad=True)) == 25
