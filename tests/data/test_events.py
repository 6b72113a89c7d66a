"""Events, damage and scored stretches, with MNE and MOABB as the judges."""

import edfio
import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from eegheads import EEGHeadsError, Notice, Trials
from eegheads.data.events import report_spellings
from eegheads.data.preprocessing import Preprocessing
from eegheads.data.read_options import Cut
from eegheads.data.recording import marker_events
from eegheads.training.recipes import Recipe

pytestmark = pytest.mark.filterwarnings("ignore::eegheads.Notice", "ignore::RuntimeWarning")
RATE, NAMES = 100, ["F3", "F4", "O1", "O2"]


@pytest.fixture(autouse=True, scope="module")
def quiet():
    with mne.use_log_level("error"):
        yield


def made(seconds, *notes, offset=0.0, names=NAMES, first=0):
    x = np.random.default_rng(len(notes)).normal(offset, 10, (len(names), round(seconds * RATE)))
    raw = mne.io.RawArray(x * 1e-6, mne.create_info(names, RATE, "eeg"), first_samp=first)
    return raw.set_annotations(mne.Annotations(*zip(*notes, strict=True))) if notes else raw


def table(path, *rows):
    path.write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))


def found(trials):
    return list(zip(trials.onsets.round(2).tolist(), trials.labels.tolist(), strict=True))


_TIME = st.integers(0, 2900).map(lambda n: n / 1000 + 0.0001)
_CUE = st.tuples(_TIME, st.just(0.0), st.sampled_from(["a", "b"]))
_SPAN = st.tuples(_TIME, st.sampled_from([0.0, 0.013, 0.09]), st.sampled_from(["BAD_eye", "bad", "note"]))
_RUN = st.tuples(st.lists(_CUE, min_size=1, max_size=5), st.lists(_SPAN, max_size=3))


@settings(max_examples=40, deadline=None)
@given(
    st.lists(_RUN, min_size=1, max_size=3),
    st.sampled_from([-0.204, 0.0, 0.117]),
    st.integers(2, 60),
    st.sets(st.sampled_from(["reference", "ssp", "bad channel"])),
    st.sampled_from([0, 137]),
)
def test_trials_are_those_of_mne(runs, start, samples, extras, first):
    raw = mne.concatenate_raws([made(3, *cues, *spans, first=first) for cues, spans in runs])
    if "reference" in extras:
        raw.set_eeg_reference(projection=True)
    if "ssp" in extras:
        vector = {"nrow": 1, "ncol": 4, "row_names": None, "col_names": NAMES, "data": np.array([[0.7, 0.5, 0.1, 0.5]])}
        raw.add_proj(mne.Projection(data=vector, desc="blink"))
    raw.info["bads"] = ["O1"] * ("bad channel" in extras)
    events, _ = mne.events_from_annotations(raw, {"a": 1, "b": 2})
    last = (round(start * RATE) + samples - 1) / RATE
    epochs = mne.Epochs(raw, events, None, start, last, baseline=None, event_repeated="drop", preload=True)
    chosen = ({"ab"[code - 1]: code for code in events[:, 2]}, (start, start + samples / RATE))
    if not len(epochs):
        with pytest.raises(EEGHeadsError, match="No trial"):
            Trials.load(raw, *chosen)
        return
    trials = Trials.load(raw, *chosen)
    assert trials.labels.tolist() == epochs.events[:, 2].tolist()
    np.testing.assert_allclose(trials.x, epochs.get_data("eeg") * 1e6, atol=1e-3)
    assert len(trials) + sum(trials.account["dropped_trials"].values()) == len(np.unique(events, axis=0))


@pytest.mark.parametrize("suffix", ["_raw.fif", ".edf", ".vhdr", ".set", ".tsv"])
def test_damage_in_every_format(tmp_path, suffix):
    notes = [(2, 0, "go"), (4.2, 0.5, "BAD_jaw"), (5, 0, "go"), (6.5, 0, "boundary"), (7, 0, "go"), (9, 0, "go")]
    if suffix == ".tsv":
        made(10).save(tmp_path / "a_raw.fif")
        table(tmp_path / "a_events.tsv", ("onset", "duration", "trial_type"), *notes)
    else:
        raw = made(10, *notes)
        (raw.save if suffix == "_raw.fif" else raw.export)(tmp_path / f"a{suffix}")
    trials = Trials.load(tmp_path, ["go"], (0, 1))
    assert trials.onsets.tolist() == [2, 5, 7, 9]
    assert trials.rest.onsets.tolist() == [2, 9]
    fixed = Trials.load(tmp_path, window=(0, 2))
    assert fixed.onsets.tolist() == [0, 2, 8]
    assert fixed.account["dropped_trials"] == {"the window spans a gap": 1, "the window overlaps a span marked bad": 1}
    assert len(Trials.load(tmp_path, ["BAD_jaw"], (0, 1))) == 1


@pytest.mark.parametrize("join", [(5, 0, "EDGE boundary"), (4.995, 80, "boundary"), (5, 0.01, "New Segment/")])
def test_each_side_of_a_join_is_filtered_alone(join):
    left, right = made(5, (4, 0, "go"), offset=3000), made(5, (0, 0, "go"), offset=-3000)
    both = mne.io.RawArray(np.hstack([left.get_data(), right.get_data()]), left.info)
    both.annotations.append(*zip((4, 0, "go"), (5, 0, "go"), join, strict=True))
    together, apart = (Trials.load(data, ["go"], (0, 1)).filter((2, 30)).x for data in (both, [left, right]))
    np.testing.assert_allclose(together, apart, atol=1e-3)


def test_nan_matters_only_inside_a_trial():
    raw = made(9, (1, 0, "go"), (4, 0, "go"), (7, 0, "go"))
    raw[1, 430:450] = np.nan
    with pytest.raises(EEGHeadsError, match=r"F4 at 4\.30 s"):
        Trials.load(raw, ["go"], (0, 1))
    assert np.isfinite(Trials.load(raw, ["go"], (-1, 0)).filter((1, 30)).x).sum() == 3 * 4 * RATE
    raw.annotations.append(4.3, 0.2, "BAD_NAN")
    assert Trials.load(raw, ["go"], (0, 1)).filter((1, 30)).onsets.tolist() == [1, 7]


@pytest.mark.parametrize(
    ("codes", "tenths", "events"),
    [
        ([0, 2, 18, 2, 0], [5, 5, 2, 5, 5], [2, 18]),
        ([0, 2, 18, 2, 0], [5, 10, 15, 30, 5], [2, 18]),
        ([0, 2, 100, 2, 0], [5, 9, 1, 9, 5], [2, 100]),
        ([0, 2, 18, 16, 0], [5, 9, 2, 2, 5], [2, 18]),
        ([1, 2, 1, 2], [5, 5, 5, 5], [1, 2, 1, 2]),
        ([0, 1, 3, 1, 0], [20, 20, 20, 20, 20], [1, 3, 1]),
    ],
)
def test_a_pulse_on_a_held_code_is_no_new_cue(codes, tenths, events):
    assert marker_events(np.repeat(codes, tenths), 0, 10)[1].tolist() == events


def test_tags_and_spellings():
    names = ["x/up/fast", "up", "Up.", "x/down", "upper", "y/up"]
    assert Cut({"up": 1, "up/y": 2}).labels_of(names) == {"x/up/fast": 1, "up": 1, "Up.": 1, "y/up": 2}
    assert Cut(["r"]).labels_of(["r", "R"]) == {"r": "r"}
    with pytest.warns(Notice, match="'rigth'"):
        assert len(Trials.load(made(5, (0, 0, "right"), (1, 0, "right"), (2, 0, "rigth")), ["right"], (0, 1))) == 2


def test_events_that_coincide():
    raw = made(5, (1, 0, "up"), (1, 0, "7"), (3, 0, "up"), (3, 0, "down"))
    with pytest.warns(Notice, match="2 events at the same moment.*labels differ"):
        trials = Trials.load(raw, {"up": "up", "7": "up", "down": "down"}, (0, 1))
    assert found(trials) == [(1, "up"), (3, "up")]


def test_a_row_has_one_name_in_all_tables(tmp_path):
    for run, side in ((1, "near"), (2, "far")):
        made(4).save(tmp_path / f"run{run}_raw.fif")
        table(tmp_path / f"run{run}_events.tsv", ("onset", "trial_type", "value", "side"), (1, "tone", run, side))
    assert dict(Trials.load(tmp_path, ["tone"], (0, 1)).source.events) == {"tone/1": 1, "tone/2": 1}
    assert Trials.load(tmp_path, ["tone/2", "1"], (0, 1)).labels.tolist() == ["1", "tone/2"]
    assert Trials.load(tmp_path, ["near", "far"], (0, 1)).labels.tolist() == ["near", "far"]
    assert len(Trials.load(tmp_path / "run2_raw.fif", ["tone/2"], (0, 1))) == 1
    table(tmp_path / "run2_events.tsv", ("onset", "sample", "depth"), (1, 100, 3), (2, 200, 4))
    assert found(Trials.load(tmp_path / "run2_raw.fif", ["3", "4"], (0, 1))) == [(1, "3"), (2, "4")]


@pytest.mark.parametrize(
    ("signal", "stages"),
    [("ST7011J0-PSG", "ST7011JP-Hypnogram"), ("SN001", "SN001_sleepscoring"), ("night_eeg", "night.hypnogram")],
)
def test_a_hypnogram_gives_a_trial_for_each_window(tmp_path, signal, stages):
    made(170).export(tmp_path / f"{signal}.edf")
    notes = [edfio.EdfAnnotation(*note) for note in ((0, 70, "Éveil"), (70, 20, "N1"), (90, 60, "N2"))]
    edfio.Edf([], annotations=notes).write(tmp_path / f"{stages}.edf")
    trials = Trials.load(tmp_path, ["Éveil", "N1", "N2"], (0, 30))
    assert found(trials) == [(0, "Éveil"), (30, "Éveil"), (90, "N2"), (120, "N2")]
    assert trials.account["files"] == {f"{signal}.edf": "used", f"{stages}.edf": "part of another recording"}
    assert trials.account["dropped_trials"] == {"the window is longer than the scored stretch": 1}


def test_a_cue_gives_one_trial():
    assert len(Trials.load(made(9, (1, 6, "go")), ["go"], (0, 1))) == 1
    with pytest.warns(Notice, match="only their start"):
        assert len(Trials.load(made(30, (2, 25, "go")), ["go"], (-1, 1))) == 1


def test_epochs_bring_their_groups_channels_and_cut(tmp_path):
    raw = made(9, (1, 0, "a"), (3, 0, "b"), (5, 0, "a"))
    about = pd.DataFrame({"Participant ID": [7.0, 7.0, 8.0], "session": list("xyx"), "run_id": [1, 2, 3]})
    epochs = mne.Epochs(raw, tmin=-0.3, tmax=0.49, baseline=None, metadata=about, preload=True)
    epochs.save(tmp_path / "all-epo.fif")
    table(tmp_path / "all_channels.tsv", ("name", "status"), ("EEG f4-REF", "bad"))
    trials = Trials.load(tmp_path)
    assert (list(trials.domains), list(trials.runs)) == (["7/x", "7/y", "8/x"], ["1", "2", "3"])
    assert list(trials.signal.ch_names) == ["F3", "O1", "O2"]
    assert list(Trials.from_epochs(epochs, session="z").domains) == ["7/z", "7/z", "8/z"]
    usual = Preprocessing.from_config(Preprocessing.of(trials).config).cut
    again = Trials.load(raw, usual=usual)
    assert list(again.labels) == ["a", "b", "a"]
    np.testing.assert_allclose(again.x, epochs.get_data() * 1e6, atol=1e-3)
    epochs.event_id = {"a": 1, "unknown": 2}
    assert len(Trials.load(epochs, usual=usual)) == 3


def test_a_channel_table_of_other_names(tmp_path):
    made(2, names=["F3", "X1", "X2"]).save(tmp_path / "a_raw.fif")
    table(tmp_path / "a_channels.tsv", ("name", "type"), ("F3", "EEG"), ("heart", "ECG"), ("O1", "EEG"))
    assert list(Trials.load(tmp_path, window=(0, 1)).signal.ch_names) == ["F3", "X2"]
    table(tmp_path / "a_channels.tsv", ("name", "type"), ("heart", "ECG"), ("F3", "EEG"))
    with pytest.warns(Notice, match="heart were not applied"):
        Trials.load(tmp_path, window=(0, 1))


def test_renamed_brainvision_and_repeated_labels(tmp_path):
    made(3, (1, 0, "Stimulus/S  4")).export(tmp_path / "old.vhdr")
    for file in list(tmp_path.iterdir()):
        file.rename(file.with_stem("new"))
    trials = Trials.load(tmp_path, ["S4"], (0, 1))
    assert (found(trials), trials.account["files"]["new.eeg"]) == ([(1, "S4")], "part of another recording")
    x = made(2).get_data() * 1e6
    signals = [
        edfio.EdfSignal(x[n], RATE, label=name, physical_dimension="uV") for n, name in enumerate(["EEG", "O1", "EEG"])
    ]
    edfio.Edf(signals).write(path := tmp_path / "twice.edf")
    np.testing.assert_allclose(Trials.load(path, window=(0, 2), channels=["O1", "EEG-1"]).x[0], x[1:3], atol=0.01)
    with pytest.raises(EEGHeadsError, match=r"duplicate.*--channels"):
        Trials.load(path, window=(0, 2))


def test_physionet_runs_keep_their_meaning(tmp_path):
    for run in ("08", "10"):
        made(4, (0, 1, "T1"), (2, 1, "T2")).export(tmp_path / f"S001R{run}.edf")
    for labels, runs in ((("left", "right"), {"08"}), (("fists", "feet"), {"10"}), ("ab", {"08", "10"})):
        with pytest.warns(Notice, match="both feet"):
            assert set(Trials.load(tmp_path, dict(zip(("T1", "T2"), labels, strict=True)), (0, 1)).runs) == runs


@pytest.mark.parametrize("stim", [True, False])
@pytest.mark.parametrize(
    ("paradigm", "classes"),
    [
        ("SSVEP", {"8": 1, "9": 2, "1": 3, "2.0": 8}),
        ("MotorImagery", {"left_hand": 1, "right_hand": 2, "feet": 3}),
        ("P300", {"Target": 2, "NonTarget": 1, "other": 3}),
    ],
)
def test_trials_are_those_of_moabb(tmp_path, monkeypatch, paradigm, classes, stim):
    monkeypatch.setenv("_MNE_FAKE_HOME_DIR", str(tmp_path))  # MOABB writes to MNE's settings
    monkeypatch.setenv("MNE_DATA", str(tmp_path))
    paradigms = pytest.importorskip("moabb.paradigms")
    from moabb.datasets.base import BaseDataset

    class StandIn(BaseDataset):
        def data_path(self, *args, **options):
            return []

        def _get_single_subject_data(self, subject):
            cues = list(zip(range(1, 18, 2), list(classes) * 3, strict=False))
            raw = made(18.5, (5.7, 0.1, "BAD_x"), *[(time, 0, name) for time, name in cues if not stim], first=50)
            if stim:
                line = np.zeros((1, raw.n_times))
                for time, name in cues:
                    line[0, time * RATE] = classes[name]
                trigger = mne.io.RawArray(line, mne.create_info(["STI"], RATE, "stim"), first_samp=50)
                raw.add_channels([trigger], force_update_info=True)
            return {"0": {"0": raw.set_eeg_reference(projection=True)}}

    kind = {"MotorImagery": "imagery"}.get(paradigm, paradigm.lower())
    dataset = StandIn([1], 1, classes, "StandIn", [0.5, 1.5], kind)
    judge = getattr(paradigms, paradigm)(**({} if kind == "p300" else {"n_classes": len(classes)}))
    monkeypatch.setattr(judge, "_get_raw_pipelines", lambda: [None])  # no filter
    x, labels, _ = judge.get_data(dataset)
    trials = Trials.load(dataset)
    assert list(trials.labels) == list(labels)
    np.testing.assert_allclose(trials.x, x[..., :-1], atol=1e-3)


def test_the_recipe_for_two_hands_names_them():
    assert Recipe.load("hypereegnet-bcic2a").data.events == ["left_hand", "right_hand"]


@pytest.mark.parametrize("slip", ["lefft", "ｌｅｆｔ"])
def test_a_mistyped_event_is_named(slip):
    with pytest.warns(Notice, match=f"{slip}.* look like 'left'"):
        report_spellings(Cut({"left": "left", "right": "right"}), {"left": 9, "right": 10, slip: 1})
