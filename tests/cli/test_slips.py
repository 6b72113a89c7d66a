"""Slips of a new user, and what they are told."""

import numpy as np
import pytest
from recordings import write_npz, write_tree

from eegheads import EEGClassifier, EEGHeadsError, Signal, Trials, build_model, fit
from eegheads.analysis.explanation import _peaks
from eegheads.analysis.saliency import Saliency
from eegheads.signals.filters import BANDS


@pytest.fixture(scope="module")
def folder(trials, tmp_path_factory):
    folder, newcomer = tmp_path_factory.mktemp("slips"), trials.subjects == trials.subjects[-1]
    write_npz(folder / "new.npz", trials[newcomer])
    model = build_model("scratch", trials, align="ea")
    fit(model, trials[~newcomer], "scratch", align="ea", epochs=1).save(folder / "run")
    return folder


def test_a_forgotten_subject_is_noticed_and_explain_takes_one(cli, folder):
    data, model = folder / "new.npz", folder / "alice"
    cli("adapt", folder / "run", data, "--subject", "alice", "--supervised", "--epochs", 1, "--out", model)
    assert "personal weights for alice" in cli("predict", model, data, "--out", folder / "a.csv").stderr
    assert not cli("predict", model, data, "--subject", "alice", "--out", folder / "b.csv").stderr
    assert not cli("explain", model, data, "--subject", "alice", "--segments", 1, "--out", folder / "why").stderr
    stranger, alice = (np.genfromtxt(folder / name, delimiter=",", names=True)["p_left"] for name in ("a.csv", "b.csv"))
    expected = EEGClassifier.from_pretrained(model).predict_proba(Trials.load(data).renamed("alice"))[:, 0]
    assert alice == pytest.approx(expected, abs=1e-6) and stranger != pytest.approx(expected, abs=1e-6)


def test_adapt_claims_only_what_it_fitted(cli, folder):
    assert "Adapted to" in cli("adapt", folder / "run", folder / "new.npz", "--out", folder / "once").stdout
    assert "Nothing to fit" in cli("adapt", folder / "once", folder / "new.npz", "--out", folder / "twice").stdout
    before, once, twice = (EEGClassifier.from_pretrained(folder / name).subjects for name in ("run", "once", "twice"))
    assert set(once) - set(before) == {"sim06"} and twice == once


@pytest.mark.parametrize("skip_bad", [False, True])
def test_a_missing_window_is_not_blamed_on_the_files(tmp_path, skip_bad):
    with pytest.raises(EEGHeadsError, match=r"^\S+ is continuous.* as in --window 0,4\. Its events: [^.]*\.$"):
        Trials.load(write_tree(tmp_path, 2, 1), ["T1", "T2"], skip_bad=skip_bad)


def test_channels_may_be_written_as_on_the_command_line(folder, trials):
    names = trials.signal.ch_names[:2]
    assert Trials.load(folder / "new.npz", channels=", ".join(names)).signal.ch_names == names


def test_indexing_by_label_as_in_mne_shows_the_way(trials):
    with pytest.raises(EEGHeadsError, match=r"trials\.labels == 'left'"):
        trials["left"]


def test_a_model_out_of_reach_is_reported_in_whole_sentences(tmp_path):
    with pytest.raises(EEGHeadsError, match=r"Could not download me/absent\. It is not in the cache\."):
        EEGClassifier.from_pretrained("me/absent", cache_dir=tmp_path, local_files_only=True)


def test_the_edge_of_a_trial_does_not_outweigh_a_larger_peak():
    magnitude = np.zeros((1, 1, 100))
    magnitude[..., :5], magnitude[..., 50:60] = 1.0, 0.8
    spectrogram, bands = np.ones((1, 1, 1)), np.ones((1, len(BANDS), 1))
    found = Saliency(Signal(("Cz",), 100, 100), ["a"], magnitude, magnitude, spectrogram, [0.0], [0.0], bands)
    assert _peaks(found, 0, 0.0)["peak_time"] == pytest.approx(0.55, abs=0.02)


def test_fit_refuses_a_path_and_swapped_arguments(trials):
    model = build_model("scratch", trials)
    for arguments in ((model, "recordings/"), (trials, model)):
        with pytest.raises(EEGHeadsError, match="a model and then Trials"):
            fit(*arguments)


def test_overwriting_names_what_an_earlier_run_left(cli, trials, tmp_path):
    data = write_npz(tmp_path / "a.npz", trials[trials.subjects == trials.subjects[0]])
    (tmp_path / "run/subjects/gone").mkdir(parents=True)
    options = ("--within-subject", "--split", "block", "--epochs", 1, "--overwrite", "--out", tmp_path / "run")
    assert f"this result: {tmp_path / 'run/subjects/gone'}.\n" in cli("fit", "scratch", data, *options).stderr
