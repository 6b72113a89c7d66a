"""Windows over whole recordings, hypnograms in text, and what `inspect` suggests for them."""

import mne
import numpy as np
import pytest
from long_recordings import RATE, write_day, write_night

from eegheads import EEGHeadsError, Notice, Trials
from eegheads.analysis.inspection import inspect
from eegheads.data.read_options import Cut

STAGES = ["W", "N1", "N2", "N2", "?", "R"]


def raw_with(*notes, seconds=24):
    x = 2e-5 * np.random.default_rng(0).standard_normal((2, seconds * RATE))
    raw = mne.io.RawArray(x, mne.create_info(["C3", "C4"], RATE, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations(*zip(*notes, strict=True))) if notes else raw


@pytest.mark.parametrize(
    ("notes", "stride", "labels"),
    [
        ([(6, 7, "a")], None, "-aa---"),
        ([(6.5, 8, "a")], None, "--aa--"),
        ([(7.8, 0.3, "a"), (20, 0, "b")], None, "-a---b"),
        ([(4, 1, "a"), (5, 3, "b"), (12, 4, "blink")], None, "-b----"),
        ([(0, 24, "a"), (2, 1, "a")], None, "aaaaaa"),
        ([(8, 4, "a")], 2, "---aaa-----"),
        ([(0, 4, "a"), (9, 1, "BAD"), (16, 4, "Sleep stage ?")], None, "a---"),
    ],
)
def test_the_label_of_a_window(notes, stride, labels):
    events = [text for *_, text in notes if len(text) == 1]
    assert "".join(Trials.load(raw_with(*notes), events, (0, 4), background="-", stride=stride).labels) == labels


def test_a_recording_without_events_is_background_and_look_alikes_are_named():
    with pytest.warns(Notice, match="sz_focal were not chosen"):
        trials = Trials.load(
            [raw_with((0, 4, "seizure")), raw_with((0, 4, "sz_focal"))], ["seizure"], (0, 12), background="-"
        )
    assert trials.labels.tolist() == ["seizure", "-", "-", "-"]


def test_a_stride_without_a_background():
    pages = raw_with((1, 4, "a"), (5, 4, "a"), (9, 3, "b"), (14, 5, "b"))
    assert Trials.load(pages, ["a", "b"], (0, 4), stride=2).onsets.tolist() == [1, 3, 5, 14]
    assert Trials.load(pages, window=(0, 4), stride=10).onsets.tolist() == [0, 10, 20]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stride": 0}, "above 0"),
        ({"stride": 2}, "no duration"),
        ({"stride": 0.001, "background": "-"}, "less than one sample"),
        ({"stride": 5, "background": "-"}, "skip events"),
        ({"background": "-", "window": (1, 5)}, "window from 0"),
        ({"background": "-", "events": None}, "Give --events"),
        ({"background": " "}, "name of a class"),
    ],
)
def test_what_cannot_slide_is_refused(options, message):
    with pytest.raises(EEGHeadsError, match=message):
        Trials.load(raw_with((4, 0, "a")), **{"events": ["a"], "window": (0, 4)} | options)


@pytest.fixture
def night(tmp_path):
    return write_night(tmp_path / "anna.edf", 0, STAGES)


@pytest.mark.parametrize(
    "text",
    [
        "\r\n".join(["Stage", *STAGES]),
        "\n\n".join(["# by AB", *STAGES]),
        "Epoch;Sleep stage\n" + "\n".join(f"{n};{s}" for n, s in enumerate(STAGES, 1) if s != "?"),
        "onset\tstage\n0\tW\n30\tN1\n60\tN2\n120\t?\n150\tR",
        "stage,duration\nW,30\nN1,30\nN2,60\n,30\nR,30",
    ],
)
def test_a_hypnogram_in_text(night, text):
    night.with_name("anna_hypnogram.txt").write_text(text)
    trials = Trials.load(night.parent, {"W": "W", "N1": "light", "N2": "light", "S2": "light", "R": "R"}, (0, 30))
    assert trials.onsets.tolist() == [0, 30, 60, 90, 150] and trials.labels.tolist() == ["W", *["light"] * 3, "R"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("W\n" * 9, "Pages of 20 s"),
        ("W\n" * 14, "belong together"),
        ("W\n\nW\nW\nW\nW", "line 2 is empty"),
        ("", "no stage"),
    ],
)
def test_a_hypnogram_that_may_be_out_of_step_is_refused(night, text, message):
    night.with_name("anna_hypnogram.txt").write_text(text)
    with pytest.raises(EEGHeadsError, match=message):
        Trials.load(night, ["W"], (0, 30))


def test_inspect_knows_nights_and_seizures(night, tmp_path_factory):
    night.with_name("anna_scores.csv").write_text("test,score\nmemory,12\n")
    assert "--events N1=N1,N2=N2,R=R,W=W --window 0,30" in inspect(str(night.parent), Cut())["command"]
    write_day((folder := tmp_path_factory.mktemp("days")) / "p1.edf", 0, 600, 2, size=100)
    report = inspect(str(folder), Cut())
    assert "--events seizure=seizure --window 0,4 --background background" in report["command"]
    assert report["warnings"] == []
