"""One meaning of "missing", and one spelling of a class, wherever labels come from."""

import warnings

import mne
import numpy as np
import pytest

from eegheads import Notice, Trials, build_model, fit
from eegheads.data.metadata import missing_in

RIDGE = {"backbone": "spectrum", "head": "flatten", "solver": "ridge"}


def labelled(labels):
    x = np.random.default_rng(0).normal(0, 15, (len(labels), 2, 64))
    return Trials.from_arrays(x, labels, sfreq=64, ch_names=["C3", "C4"], unit="uV")


def recording(path, seed=0):
    x = np.random.default_rng(seed).normal(0, 15e-6, (2, 64 * 6))
    mne.io.RawArray(x, mne.create_info(["C3", "C4"], 64, "eeg"), verbose="error").export(path, verbose="error")


@pytest.mark.parametrize(
    ("cells", "gaps"),
    [
        (["AD", "NA", " n/a", "", "NaN", "#N/A", "<NA>"], [0, 1, 1, 1, 1, 1, 1]),
        (["none", "mild", "unknown", "?"], [0, 0, 0, 0]),
        (["none", "1", "2,5", "unknown", "?"], [1, 0, 0, 1, 1]),
        ([1.0, np.nan], [0, 1]),
    ],
)
def test_a_vague_word_is_a_gap_among_numbers_only(cells, gaps):
    assert missing_in(cells).tolist() == list(map(bool, gaps))


@pytest.mark.parametrize("gap", ["NA", "n/a", "nan", "", "#N/A"])
def test_a_gap_is_never_a_class(gap):
    with pytest.warns(Notice, match="Left out 4 trials"):
        assert fit("linear-probe", labelled(["AD", "CN", gap] * 4), cv=0, **RIDGE).model.labels == ["AD", "CN"]


def test_a_vague_word_among_classes_is_one_and_is_named():
    with pytest.warns(Notice, match="'unknown'.* class"):
        model = build_model("linear-probe", labelled(["AD", "CN", "unknown"] * 4), **RIDGE)
    assert model.labels == ["AD", "CN", "unknown"]


def test_an_event_that_was_asked_for_is_a_class_whatever_its_name():
    raw = mne.io.RawArray(labelled([0]).x[0].repeat(9, 1) * 1e-6, mne.create_info(["C3", "C4"], 64, "eeg"))
    raw.set_annotations(mne.Annotations(range(8), 0, ["pa", "na", "none", "ta"] * 2))
    trials = Trials.load(raw, ["pa", "na", "none"], (0, 1))
    with warnings.catch_warnings(action="error", category=Notice):
        assert build_model("linear-probe", trials, **RIDGE).labels == ["na", "none", "pa"]


@pytest.mark.parametrize(
    ("typed", "classes"),
    [
        (["0", "1", "0.0", "1.0", "1.0"], ["0", "1", "0", "1", "1"]),
        (["yes", "no ", "Yes", "no", "yes"], ["yes", "no", "yes", "no", "yes"]),
        (["1,5", "1.5", "02", "2"], ["1,5", "1,5", "2", "2"]),
        (["a", "A", "b"], ["a", "A", "b"]),
    ],
)
def test_spellings_of_one_class_are_joined_or_named(typed, classes):
    with pytest.warns(Notice, match="labels"):
        assert labelled(typed).labels.tolist() == classes


def test_a_table_with_r_s_gap_leaves_that_person_out(tmp_path):
    for seed, name in enumerate("abc"):
        recording(tmp_path / f"{name}.edf", seed)
    (table := tmp_path / "labels.csv").write_text("file,label\na.edf,AD\nb.edf,NA\nc.edf,CN\n")
    with pytest.warns(Notice, match="b.edf .it says 'NA'"):
        assert set(Trials.load(tmp_path, window=(0, 2), labels=table, skip_bad=True).labels) == {"AD", "CN"}


@pytest.mark.parametrize("gap", ["NaN", "NA", "", "None"])
def test_an_event_without_a_time_is_left_out(gap, tmp_path):
    recording(tmp_path / "anna_eeg.edf")
    rows = f"onset\tduration\ttrial_type\n1\t0\tleft\n{gap}\t{gap}\tleft\n3\t0\tright\n"
    (tmp_path / "anna_events.tsv").write_text(rows)
    assert Trials.load(tmp_path, ["left", "right"], (0, 1)).onsets.tolist() == [1, 3]
