"""Other libraries' data sets, and the Temple corpora on small made-up trees. Nothing is downloaded."""

import json

import numpy as np
import pytest
from recordings import CUT, made_raw, write_edf

from eegheads import Trials
from eegheads.data.datasets import MOABB_SETS, official_test
from eegheads.errors import EEGHeadsError

NAMES = ("EEG FP1-REF", "EEG T3-REF", "EEG CZ-REF", "EEG EKG1-REF", "PHOTIC-REF", "IBI")


def test_tuab_is_scored_on_its_official_half(tmp_path, cli):
    for number, person in enumerate("abcdefgh"):
        half, label = "train" if number < 6 else "eval", ("normal", "abnormal")[number % 2]
        write_edf(tmp_path / f"v3/edf/{half}/{label}/01_tcp_ar/aaaaaaa{person}_s001_t000.edf", number, NAMES)
    trials = Trials.load(f"tuab:{tmp_path}")
    assert trials.account["public_set"] == "tuab"
    assert (trials.signal.ch_names, trials.x.shape) == (["Fp1", "T3", "Cz"], (12, 3, 1000))
    assert set(trials.labels[trials.subjects == "aaaaaaab"]) == {"abnormal"}
    cli("fit", "scratch", f"tuab:{tmp_path}", "--epochs", 1, "--out", tmp_path / "run")
    assert set(json.loads((tmp_path / "run/metrics.json").read_text())["per_subject"]) == {"aaaaaaag", "aaaaaaah"}


def test_tuev(tmp_path):
    root = tmp_path / "copy [1]"
    for number, name in enumerate(["train/aaa/aaa_00000001", "train/bbb/bbb_00000001", "eval/007/pled_007_a_"]):
        x, _ = write_edf(root / f"edf/{name}.edf", number, NAMES)
        (root / f"edf/{name}.rec").write_text("0,4.0,5.0,3\n1,4.0,5.0,3\n0,9.5,10.5,6\n")
    test = Trials.load(official_test(f"tuev:{root}"))
    assert (list(test.labels), set(test.subjects)) == (["pled", "bckg"], {"007"})
    np.testing.assert_allclose(test.x[0], x[:3, 200:700], atol=1e-3)
    (root / "edf/train/bbb/bbb_00000001.rec").unlink()
    with pytest.raises(EEGHeadsError, match=r"bbb_00000001\.rec"):
        Trials.load(f"tuev:{root}")
    assert set(Trials.load(f"tuev:{root}", skip_bad=True).subjects) == {"aaa"}


def test_a_corpus_that_is_not_there(tmp_path):
    with pytest.raises(EEGHeadsError, match="no train folder"):
        Trials.load(f"tuab:{tmp_path}")


def test_moabb(tmp_path, monkeypatch):
    monkeypatch.setenv("_MNE_FAKE_HOME_DIR", str(tmp_path))  # MOABB writes to MNE's settings
    monkeypatch.setenv("MNE_DATA", str(tmp_path))
    datasets = pytest.importorskip("moabb.datasets")
    from moabb.datasets.fake import FakeDataset

    assert set(MOABB_SETS.values()) <= {each.__name__ for each in datasets.utils.dataset_list}
    dataset = FakeDataset(n_subjects=2, n_sessions=2, n_runs=1, seed=0, duration=60, n_events=6)
    trials = Trials.load(dataset)
    assert (set(trials.labels), len(set(trials.domains)), len(trials)) == (set(dataset.event_id), 4, 24)
    raw = dataset.get_data([1])[1]["0"]["0"]
    first = np.flatnonzero(raw.get_data()[-1])[0]
    np.testing.assert_allclose(trials.x[0], 1e6 * raw.get_data([0, 1, 2], first, first + 3 * 128), rtol=1e-5)
    with pytest.raises(EEGHeadsError, match="Unknown MOABB data set"):
        Trials.load("moabb:Nothing")


@pytest.mark.parametrize("as_epochs", [False, True])
def test_braindecode(as_epochs):
    datasets = pytest.importorskip("braindecode.datasets")
    from braindecode.preprocessing import create_windows_from_events

    raws = [made_raw(), made_raw()]
    for raw in raws:
        raw.annotations.set_durations(1.0)
    whole = datasets.BaseConcatDataset([datasets.RawDataset(raw, {"subject": n}) for n, raw in enumerate(raws)])
    continuous = Trials.load(whole, **CUT)
    windows = Trials.load(create_windows_from_events(whole, mapping={"T1": 0, "T2": 1}, use_mne_epochs=as_epochs))
    assert list(continuous.subjects) == list(windows.subjects) == ["0"] * 4 + ["1"] * 4
    assert list(windows.labels) == [0, 1] * 4
    np.testing.assert_allclose(windows.x, continuous.x, rtol=1e-5)
