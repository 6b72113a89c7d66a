import json
import pickle
import warnings
from dataclasses import replace

import mne
import numpy as np
import pytest

from eegheads import EEGHeadsError, Notice, Trials, fit, simulate
from eegheads.analysis.inspection import inspect
from eegheads.data.read_options import Cut

RIDGE = {"backbone": "rhythm-covariance", "head": "flatten", "solver": "ridge"}
CUT = (["left", "right"], (0, 1))


def raw(seed, names=("C3", "Cz", "C4"), rate=128, events=("left", "right")):
    x = np.random.default_rng(seed).normal(0, 1.5e-5, (len(names), 20 * rate))
    notes = mne.Annotations(3 + 2 * np.arange(8), 0, events * 4)
    return mne.io.RawArray(x, mne.create_info(list(names), rate, "eeg"), verbose=False).set_annotations(notes)


def study(folder, first=1, age=None, **options):
    folder.mkdir(parents=True)
    names = [f"sub-{first + number:02}" for number in range(3)]
    for name in names:
        raw([*f"{folder.name}{name}".encode()], **options).save(folder / f"{name}_eeg.fif", verbose=False)
    if age:
        (folder / "participants.tsv").write_text("participant_id\tage\n" + "".join(f"{n}\t{age}\n" for n in names))
    return folder


def test_sets_are_brought_to_what_they_share_and_filtered_on_their_recordings():
    slow = Trials.from_raw(raw(0), *CUT, subject="anna")
    fast = Trials.from_raw(raw(1, ("C4", "Pz", "C3"), 256), *CUT, subject="anna")
    with pytest.warns(Notice, match="dropped Cz, Pz"), pytest.warns(Notice, match="fall to 128"):
        both = pickle.loads(pickle.dumps(Trials.concat({"a": slow[2:], "b": fast})))
    assert both.shape == (14, 2, 128) and both.datasets.tolist() == ["a"] * 6 + ["b"] * 8
    assert set(both.subjects) == set(both.rest.subjects) == {"a/anna", "b/anna"}
    assert set(both.recordings) == set(both.account["files"]) == {"a/recording 1", "b/recording 1"}
    np.testing.assert_array_equal(both[1:].filter((1, 30)).x[:5], slow.filter((1, 30)).x[3:, [0, 2]])
    np.testing.assert_array_equal(both.filter((1, 30)).isolated().x, both.x)


@pytest.mark.parametrize(
    ("change", "says"),
    [
        (lambda trials: trials.filter((1, 30)), "different filters"),
        (lambda trials: replace(trials, labels=None), "b has none"),
        (lambda trials: replace(trials, labels=np.ones((len(trials), 2))), "same targets"),
        (lambda trials: simulate(2, 4, 2.0, 100), "Trials last"),
        (lambda trials: trials[:0], "no trials"),
        (lambda trials: trials.x, "takes Trials by name"),
    ],
)
def test_sets_that_do_not_fit_are_refused(trials, change, says):
    with pytest.raises(EEGHeadsError, match=says):
        Trials.concat({"a": trials, "b": change(trials)})


def test_only_unlike_sets_get_a_notice(trials):
    with warnings.catch_warnings(action="error"):
        Trials.concat({"a": trials, "b": trials})
    with pytest.warns(Notice, match="not have the same labels"):
        Trials.concat({"a": trials, "b": replace(trials, labels=np.arange(len(trials)) % 2)})


@pytest.mark.parametrize("cv", [None, 2, "loso", "leave-2-out"])
def test_whole_sets_are_held_out(cv):
    sets = Trials.concat({name: simulate(3, 12, 1, seed=seed) for seed, name in enumerate("abc")})
    metrics = fit("linear-probe", sets, split="dataset", cv=cv, shots=[2], **RIDGE).metrics
    assert all({*fold["test"]} <= {*"abc"} - {*fold["train"]} for fold in metrics["folds"])
    assert "unseen data sets" in metrics["protocol"] and "known" not in metrics["protocol"]


def test_each_study_is_read_with_its_own_people_and_events(tmp_path, cli):
    roots = [study(tmp_path / "all/berlin", age=20), study(tmp_path / "all/oslo", age=60, events=("L", "R"))]
    events = {"left": "left", "right": "right", "L": "left", "R": "right"}
    for data in (roots, tmp_path / "all", f"{tmp_path}/all/*"):
        trials = Trials.load(data, events, (0, 1))
        assert len(set(trials.subjects)) == 6 and trials.metadata["age"].tolist() == ["20"] * 24 + ["60"] * 24
    with pytest.raises(EEGHeadsError, match="No set has the event up"):
        Trials.load(roots, ["left", "L", "up"], (0, 1))
    options = ["--events", "left=l,L=l,right=r,R=r", "--window", "0,1", "--split", "dataset", "--cv", "loso"]
    settings = [word for key, value in RIDGE.items() for word in ("--set", f"{key}={value}")]
    cli("fit", "linear-probe", *roots, *options, *settings, "--out", tmp_path / "run")
    folds = json.loads((tmp_path / "run/metrics.json").read_text())["folds"]
    assert [fold["test"] for fold in folds] == [["berlin"], ["oslo"]]


def test_inspect_keeps_studies_apart_as_loading_does(tmp_path):
    study(tmp_path / "berlin", age=20), study(tmp_path / "oslo", age=60, events=("L", "R"))
    (tmp_path / "oslo/sub-09_eeg.edf").write_text("not a recording")
    report, trials = inspect(str(tmp_path), Cut()), Trials.load(tmp_path, ["left", "L"], (0, 1), skip_bad=True)
    assert report["subjects"] == sorted(set(trials.subjects)) and len(report["subjects"]) == 6
    assert list(report["unreadable"]) == ["oslo/sub-09_eeg.edf"] and "age" in report["columns"]
    assert report["account"]["files"].keys() == trials.account["files"].keys()
    assert not any("could not be cut" in each for each in report["warnings"])


@pytest.mark.parametrize(
    ("names", "first", "people", "apart"),
    [("berlin oslo", 1, 6, True), ("site1 site2", 4, 6, True), ("day1 day2", 1, 3, False), ("ad hc", 4, 6, False)],
)
def test_plain_folders_are_sets_unless_their_names_say_otherwise(tmp_path, names, first, people, apart):
    one, other = names.split()
    trials = Trials.load([study(tmp_path / one), study(tmp_path / other, first)], *CUT)
    assert len(set(trials.subjects)) == people and (trials.datasets is not None) == apart
    assert set(trials.rest.subjects) == set(trials.subjects)
    assert ("sub-01" in trials.subjects) == (names != "berlin oslo")


def test_files_with_the_same_names_get_a_notice(tmp_path, trials):
    about = {"sfreq": 100, "ch_names": trials.signal.ch_names, "unit": "uV", "subjects": trials.subjects}
    for name in ("berlin", "oslo"):
        np.savez(tmp_path / name, x=trials.x, labels=trials.labels, **about)
    with pytest.warns(Notice, match="sim01.*taken for the same people"):
        assert set(Trials.load(sorted(tmp_path.iterdir())).subjects) == set(trials.subjects)


@pytest.mark.parametrize(
    ("column", "values", "subjects", "expected"),
    [("Centre", [1, 2], "ab", ["a", "b"]), ("site", ["x", "y"], "aa", ["x/a", "y/a"])],
)
def test_a_column_names_the_site(trials, column, values, subjects, expected):
    about = {"sfreq": 100, "ch_names": trials.signal.ch_names, "unit": "uV", "subjects": list(subjects)}
    found = Trials.from_arrays(trials.x[:2], **about, rest=trials.x[:2], metadata={column: values})
    assert found.subjects.tolist() == found.rest.subjects.tolist() == expected
    assert found.datasets.tolist() == list(map(str, values))
    assert Trials.from_arrays(trials.x[:2], **about, metadata={"dataset": ["train", "test"]}).datasets is None
