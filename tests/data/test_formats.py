"""Binary formats: real samples, one recording in every format, triggers, rates and channel sets."""

import edfio
import mne
import numpy as np
import pytest
from recordings import CUT, exported, made_raw, patch, write_edf
from scipy.io import loadmat, savemat

from eegheads import Trials
from eegheads.data.read_options import Cut
from eegheads.errors import Notice

SAMPLES = {
    "bids": ("bids/sub-01/ses-eeg/eeg/sub-01_ses-eeg_task-rest_eeg.vhdr", 5000, 63, "Fp1", "Fp1"),
    "biosemi.bdf": ("biosemi.bdf", 2048, 69, "Fp1", "Fp1"),
    "brainvision": ("brainvision/test.vhdr", 1000, 26, "Fp1", "FP1"),
    "clinical-names.edf": ("clinical-names.edf", 200, 32, "Fp1", "EEG Fp1-Ref"),
    "ssvep.gdf": ("ssvep.gdf", 256, 8, "Oz", "Oz"),
}


def signal(x, sfreq, label, unit="uV", limit=200):
    return edfio.EdfSignal(
        np.asarray(x, float), sfreq, label=label, physical_dimension=unit, physical_range=(-limit, limit)
    )


def wave(sfreq, seconds=20):
    return 50 * np.sin(2 * np.pi * 3.3 * np.arange(seconds * sfreq) / sfreq)


@pytest.mark.parametrize("sample", SAMPLES)
def test_continuous_samples(shared, sample):
    file, sfreq, channels, first, stored_name = SAMPLES[sample]
    trials = Trials.load(shared / "data/formats" / sample, window=(0, 1))
    names = trials.signal.ch_names
    assert (trials.signal.sfreq, len(names), names[0]) == (sfreq, channels, first)
    expected = mne.io.read_raw(shared / "data/formats" / file, verbose="error").get_data([stored_name], 0, sfreq)
    np.testing.assert_allclose(trials.x[0, 0], 1e6 * expected[0], rtol=1e-5)


@pytest.mark.parametrize(
    ("sample", "read", "sfreq", "channels"),
    [("eeglab-epochs.set", mne.read_epochs_eeglab, 50, 2), ("motor-epo.fif", mne.read_epochs, 160, 62)],
)
def test_epoched_samples(shared, sample, read, sfreq, channels):
    trials = Trials.load(shared / "data/formats" / sample)
    epochs = read(shared / "data/formats" / sample, verbose="error")
    assert (trials.signal.sfreq, len(trials.signal.ch_names)) == (sfreq, channels)
    np.testing.assert_allclose(trials.x, 1e6 * epochs.get_data("eeg"), rtol=1e-5)


def test_openbci_sample(shared):
    trials = Trials.load(shared / "data/formats/openbci.txt", window=(0, 1))
    assert (trials.signal.sfreq, trials.x.shape) == (250, (20, 8, 250))
    assert 10 < np.median(trials.x.std(-1)) < 1000


@pytest.mark.parametrize("unit", [None, "stated"])
@pytest.mark.parametrize("suffix", [".edf", ".bdf", ".vhdr", ".set", ".fif", ".fif.gz"])
def test_every_format_gives_the_same_trials(tmp_path, suffix, unit):
    expected = 1e6 * np.stack([made_raw().get_data(start=start, stop=start + 100) for start in (200, 400, 600, 800)])
    unit = unit and ("V" if "fif" in suffix else "uV")
    trials = Trials.load(exported(tmp_path, suffix), **CUT, unit=unit)
    assert list(trials.labels) == ["left", "right"] * 2
    assert (trials.signal.ch_names, trials.signal.sfreq) == (["C3", "Cz", "C4"], 100)
    np.testing.assert_allclose(trials.x, expected, atol=0.005)


@pytest.mark.parametrize("name", ["a-epo.fif", "a_eeg.fif", "a-epo.fif.gz", "a.set"])
def test_epochs_files(tmp_path, name):
    epochs = mne.Epochs(made_raw(), tmin=-0.5, tmax=1, baseline=None, preload=True, verbose="error")
    epochs.set_annotations(None)
    (epochs.export if name.endswith("set") else epochs.save)(tmp_path / name, verbose="error")
    trials, expected = Trials.load(tmp_path, **CUT), Trials.load(made_raw(), **CUT)
    assert list(trials.labels) == list(expected.labels)
    np.testing.assert_allclose(trials.x, expected.x, atol=1e-3)


@pytest.mark.parametrize(
    ("unit", "size"), [(b"uv", 1), (b"UV", 1), ("µV".encode(), 1), (b"\xb5V", 1), (b"mV", 1e3), (b"nV", 1e-3)]
)
def test_spellings_of_units(tmp_path, unit, size):
    edfio.Edf([signal(wave(100), 100, "Cz"), signal(wave(100), 100, "Pz")]).write(tmp_path / "a.edf")
    patch(tmp_path / "a.edf", 256 + 2 * 96, unit.ljust(8))
    x = Trials.load(tmp_path, window=(0, 20)).x[0]
    np.testing.assert_allclose(x / [[size], [1]], [wave(100)] * 2, atol=0.01)


def test_a_model_remembers_that_the_declared_unit_is_wrong(tmp_path):
    edfio.Edf([signal(wave(100), 100, "Cz", "mV")]).write(tmp_path / "a.edf")
    with pytest.warns(Notice, match="likely unit is uV"):
        Trials.load(tmp_path, window=(0, 20))
    trials = Trials.load(tmp_path, usual=Cut(window=(0, 20), unit="uV"))
    np.testing.assert_allclose(trials.x[0, 0], wave(100), atol=0.01)


def test_mixed_rates_rise_to_the_highest(tmp_path):
    notes = [edfio.EdfAnnotation(7.35, None, "go")]
    edfio.Edf([signal(wave(200), 200, "Cz"), signal(wave(50), 50, "Pz")], annotations=notes).write(tmp_path / "a.edf")
    trials = Trials.load(tmp_path, ["go"], (0, 1))
    assert trials.signal.sfreq == 200
    np.testing.assert_allclose(trials.x[0], [wave(200)[1470:1670]] * 2, atol=0.5)


@pytest.mark.parametrize("sfreq", [200, 50])
@pytest.mark.parametrize("label", ["Trigger", "Marker", "STI 014"])
def test_trigger_channels(tmp_path, label, sfreq):
    line = np.zeros(20 * sfreq)
    line[np.array([2, 5, 9]) * sfreq] = [1, 2, 7]
    edfio.Edf([signal(wave(200), 200, "Cz"), signal(line, sfreq, label)]).write(tmp_path / "a.edf")
    trials = Trials.load(tmp_path, ["1", "2", "7"], (0, 1))
    assert (trials.signal.ch_names, list(trials.onsets), list(trials.labels)) == (["Cz"], [2, 5, 9], ["1", "2", "7"])


def test_intracranial_bad_and_trigger_channels_of_a_raw():
    info = mne.create_info(["LA1", "G1", "Cz", "Pz", "STI"], 100, ["seeg", "ecog", "eeg", "eeg", "stim"])
    info["bads"] = ["Pz"]
    x = 2e-5 * np.random.default_rng(0).standard_normal((5, 500))
    x[4] = 3 * (np.arange(500) // 10 == 20)
    with pytest.warns(Notice, match=r"Pz \(bad\)"):
        trials = Trials.load(mne.io.RawArray(x, info, first_samp=777, verbose="error"), {3: "go"}, (0, 1))
    assert trials.signal.ch_names == ["LA1", "G1", "Cz"]
    np.testing.assert_allclose(trials.x[0], 1e6 * x[:3, 200:300], rtol=1e-5)


def test_files_of_different_rates_orders_and_channels(tmp_path):
    edfio.Edf([signal(k * wave(100), 100, name) for k, name in enumerate(["Fz", "T3", "Cz"])]).write(tmp_path / "a.edf")
    edfio.Edf([signal(2 * wave(250), 250, "CZ"), signal(wave(250), 250, "T7")]).write(tmp_path / "b.edf")
    with pytest.warns(Notice, match="dropped Fz"), pytest.warns(Notice, match="rise to 250"):
        trials = Trials.load(tmp_path, window=(0, 2))
    assert trials.x.shape == (20, 2, 500)
    np.testing.assert_allclose(trials.x[1:9], trials.x[11:19], atol=0.5)


def test_events_after_a_pause_keep_their_place(tmp_path):
    notes = [edfio.EdfAnnotation(onset, None, "go") for onset in (2, 9.5, 15)]
    edfio.Edf([signal(wave(100), 100, "Cz")], annotations=notes).write(path := tmp_path / "a.edf")
    content = path.read_bytes().replace(b"EDF+C", b"EDF+D")
    for second in range(10, 20):  # the recorder stood still for 60 s
        content = content.replace(b"+%d\x14" % second, b"+%d\x14" % (second + 60))
    path.write_bytes(content)
    with pytest.warns(Notice, match="1 of 3 trials whose window spans a gap"):
        assert list(Trials.load(path, ["go"], (0, 1)).onsets) == [2, 15]


def test_no_trial_spans_a_join():
    raw = mne.concatenate_raws([made_raw(), made_raw()], verbose="error")
    with pytest.warns(Notice, match="spans a gap"):
        assert list(Trials.load(raw, window=(0, 4)).onsets) == [0, 4, 12, 16]


def test_a_bipolar_pair_listed_twice_is_read_once(tmp_path):
    edfio.Edf([signal(wave(100), 100, name) for name in ("T8-P8", "FZ-CZ", "T8-P8")]).write(tmp_path / "a.edf")
    with pytest.warns(Notice, match="copy"):
        assert Trials.load(tmp_path, window=(0, 1)).signal.ch_names == ["T8-P8", "Fz-Cz"]


def test_bids_sidecars(tmp_path):
    folder = tmp_path / "sub-07/ses-b/eeg"
    write_edf(folder / "sub-07_ses-b_task-x_run-2_eeg.edf", names=("C3", "Cz", "C4", "Pz"))
    (folder / "sub-07_ses-b_task-x_channels.tsv").write_text(
        "name\ttype\tstatus\nC3\tn/a\tgood\nCz\tEEG\tbad\nC4\tSEEG\tn/a\nPz\tEOG\tgood\n"
    )
    events = folder / "sub-07_ses-b_task-x_run-2_events.tsv"
    events.write_text("onset\tduration\ttrial_type\tvalue\n1\t0\tcue\t3\n3\t0\tcue\t4\nn/a\t0\tcue\t4\n5\t0\tend\t9\n")
    with pytest.warns(Notice, match="1 events that have no onset"):
        trials = Trials.load(tmp_path, ["cue"], (0, 1))
    assert (trials.signal.ch_names, list(trials.onsets)) == (["C3", "C4"], [1, 3])
    assert (trials.subjects[0], trials.sessions[0], trials.runs[0]) == ("sub-07", "b", "2")
    assert list(Trials.load(tmp_path, ["4", "end"], (0, 1)).onsets) == [3, 5]
    events.write_text("onset\tduration\n1\t0\n")
    assert len(Trials.load(tmp_path, ["event"], (0, 1))) == 1


def test_an_eeglab_epoch_is_labelled_by_its_event_at_time_zero(tmp_path):
    epochs = mne.Epochs(made_raw(), tmin=-0.5, tmax=1, baseline=None, preload=True, verbose="error")
    epochs.set_annotations(None).export(path := tmp_path / "a.set", verbose="error")
    fields = {key: value for key, value in loadmat(path).items() if key[0] != "_"}
    names = [np.array(["fixation", cue, "response"], object) for cue in ["T1", "T2"] * 2]
    fields["epoch"] = np.array([(each, [-300, 0, 400]) for each in names], [("eventtype", "O"), ("eventlatency", "O")])
    events = [(name, 1 + 151 * k + at) for k in range(4) for name, at in zip(names[k], (20, 50, 90), strict=True)]
    fields["event"] = np.array(events, [("type", "O"), ("latency", "O")])
    savemat(path, fields, appendmat=False)
    assert list(Trials.load(path).labels) == ["T1", "T2"] * 2
