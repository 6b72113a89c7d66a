"""A live stream answers from the past alone, however it is cut, and says what is wrong with its signal."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from scipy.signal import butter, sosfiltfilt

from eegheads import Blend, EEGHeadsError, Model, Notice, Trials, fit
from eegheads.signals.running import RunningFilter
from eegheads.signals.steps import Filter

NAMES, RATE = ["C3", "Cz", "C4", "P3", "Pz"], 64
RIDGE = {"head": "flatten", "solver": "ridge", "cv": 0, "band": (4, 25)}


def recording(states, rate=RATE, number=0):
    """A second for each state. The rhythm is at C3 in state 0, and at C4 in state 1."""
    on = np.repeat(states, rate)
    x = np.random.default_rng(number).normal(0, 8, (len(NAMES), len(on)))
    x[2 * on, np.arange(len(on))] += 40 * np.sin(2 * np.pi * 10 * np.arange(len(on)) / rate)
    return x


LABELS = np.arange(48) % 2
CUT = np.stack(np.hsplit(recording(LABELS, number=1), 48))
TRIALS = Trials.from_arrays(CUT, LABELS, sfreq=RATE, ch_names=NAMES, unit="uV", subjects=np.arange(48) // 12)
STATES = [0, 1, 1, 0, 1, 0, 0, 1]
X = recording(STATES)


def trained(trials=TRIALS, backbone="spectrum", **more):
    return fit("linear-probe", trials, backbone=backbone, **RIDGE | more).model


@pytest.fixture(scope="module")
def plain():
    return trained()


@pytest.fixture(scope="module")
def blend(plain, tmp_path_factory):
    """Saved and loaded, with a member that adapts and has a reference of its own."""
    folder = tmp_path_factory.mktemp("blend")
    Blend([0, 1], [plain, trained(align="ea", reference=["Pz"])], [0.3, 0.3]).save_pretrained(folder)
    return Model.from_pretrained(folder)


def told(answers):
    return [(a.time, a.label, a.fault, a.probabilities is not None and a.probabilities.tolist()) for a in answers]


def test_the_filter_equals_scipys_over_all_the_past():
    x, running = 300 + np.random.default_rng(0).normal(0, 20, (2, 900)), RunningFilter([Filter((1, 20))], 64, 256)
    sections = butter(4, (1, 20), "bandpass", fs=64, output="sos")
    for end in range(256, 900, 50):
        expected = sosfiltfilt(sections, x[:, :end], padtype="even", padlen=192)[:, -256:]
        assert np.allclose(running(x[:, end - 256 : end], x[:, end - 50 : end]), expected)


@seed(26)
@settings(max_examples=8, deadline=None)
@given(st.lists(st.integers(0, 512), max_size=12), st.sampled_from([0.3, 0.5, 1.7]), st.integers(1, 511))
def test_neither_the_chunks_nor_a_later_sample_change_an_answer(blend, cuts, step, changed):
    x, times = X.copy(), np.arange(512) / RATE + 2 * (np.arange(512) > 430)
    x[1, 20] = np.nan
    whole = told(blend.stream(NAMES, RATE, step).push(x, times))
    stream, parts = blend.stream(NAMES, RATE, step), np.split(np.arange(512), sorted(cuts))
    assert told([answer for part in parts for answer in stream.push(x[:, part], times[part])]) == whole
    x[:, changed:] *= -3
    other = told(blend.stream(NAMES, RATE, step).push(x, times))
    earlier = sum(each[0] <= times[changed] for each in whole)
    assert other[:earlier] == whole[:earlier] and any(each[3] for each in whole)


@pytest.mark.parametrize("rate", [64, 250])
def test_it_follows_the_states_at_any_rate_and_order_of_channels(blend, rate):
    x = np.vstack([recording(STATES, rate)[::-1] + 5000, np.zeros(8 * rate), np.full(8 * rate, np.nan)])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        answers = blend.stream([*NAMES[::-1], "Trigger", "Oz"], rate, step=0.25, threshold=0.6).push(x)
    assert [each.time for each in answers] == pytest.approx(np.arange(4, 33) / 4, abs=0.51 / rate)
    assert [each.label for each in answers[::4]] == STATES and not any(each.fault for each in answers)


def test_an_answer_is_that_of_predict_on_the_past(plain):
    past = sosfiltfilt(butter(4, (4, 25), "bandpass", fs=RATE, output="sos"), X[:, :224], padtype="even", padlen=63)
    window = Trials.from_arrays(past[None, :, -RATE:], sfreq=RATE, ch_names=NAMES, unit="uV")
    expected = plain.predict_proba(replace(window, filters=plain.filters))[0]
    for threshold, label in ((expected.max() - 1e-4, expected.argmax()), (min(1, expected.max() + 1e-4), None)):
        last = plain.stream(NAMES, RATE, threshold=threshold).push(X[:, :224])[-1]
        assert np.allclose(last.probabilities, expected, atol=1e-5) and last.label == label


def test_it_adapts_once_to_each_sample_unless_told_not_to():
    model = trained(align="ea")
    often, seldom = (told(model.stream(NAMES, RATE, step).push(X)) for step in (0.25, 1))
    model.adaptation = "none"
    fixed = told(model.stream(NAMES, RATE, 1).push(X))
    assert often[::4] == seldom and fixed[:4] == seldom[:4] and fixed[4] != seldom[4]
    assert "online" not in model.subjects


@pytest.mark.parametrize(("value", "words"), [(np.nan, "NaN"), (np.inf, "infinite"), (187500.0, "no signal")])
def test_a_bad_electrode_is_named_and_leaves_no_trace(plain, value, words):
    x = X.copy()
    x[2, 2 * RATE : 3 * RATE + 5] = value
    with pytest.warns(Notice, match=f"{words}.* in C4"):
        answers = plain.stream(NAMES, RATE, 0.5, None).push(x)
    assert [each.time for each in answers if each.fault] == [2.5, 3, 3.5, 4]
    assert all((each.label is None) == bool(each.fault) == (each.probabilities is None) for each in answers)
    afresh = plain.stream(NAMES, RATE, 0.5, None).push(X[:, 224:])
    assert [each[1:] for each in told(answers[7:])] == [each[1:] for each in told(afresh)]


def test_an_electrode_that_only_flickers_is_dead_and_can_be_rebuilt():
    model, x = trained(interpolate=True), X * [[1], [1e-4], [1], [1], [1]]
    assert {each.fault for each in model.stream(NAMES, RATE, 1).push(x)} == {"no signal in Cz"}
    assert model.stream(NAMES, RATE, 1, flat=["Cz"]).push(x[:, :RATE])[0].fault is None
    with pytest.warns(Notice, match="Cz is absent"):
        answers = model.stream(np.delete(NAMES, 1), RATE, 1, None).push(np.delete(x, 1, 0)[:, :128])
    assert [each.fault for each in answers] == [None, None]


def test_other_tasks_and_pickles():
    both = replace(TRIALS, labels=np.c_[LABELS, 1.0 - LABELS])
    stream = trained(both, task="multilabel").stream(NAMES, RATE, 1, 0.6)
    assert [each.label for each in stream.push(X[:, :128])] == [[0, 1], [1, 0]]
    assert told(pickle.loads(pickle.dumps(stream)).push(X[:, 128:])) == told(stream.push(X[:, 128:]))
    with pytest.warns(Notice, match="threshold does nothing"):
        answers = trained(both, task="regression").stream(NAMES, RATE, 1).push(X)
    assert [round(each.label[0]) for each in answers] == STATES and answers[0].probabilities is None


class StandInLSL:
    """The part of mne-lsl's `StreamLSL` that `pull` uses: a ring buffer that starts as zeros. It opens no socket."""

    def __init__(self):
        self.ch_names, self.info, self.arrived = ["Trigger", *NAMES], {"sfreq": float(RATE)}, 0

    def get_data(self, winsize=None, picks=None):
        rows = np.vstack([1e-6 * X[[NAMES.index(name) for name in picks]], 9000 + np.arange(512) / RATE])
        buffer = np.hstack([np.zeros((len(rows), 2 * RATE)), rows[:, : self.arrived]])[:, -2 * RATE :]
        return buffer[:-1], buffer[-1]


def test_an_lsl_stream_feeds_it_and_an_overrun_is_a_gap(plain):
    source, stream, answers = StandInLSL(), plain.stream(NAMES, RATE, 0.5), []
    for source.arrived in (0, 10, 10, 100, 192, 384, 512):
        answers += stream.pull(source, unit="V")
    assert [(each.time, each.fault) for each in answers[4:7]] == [(3, None), (4.5, "a gap in the samples"), (5, None)]
    expected = plain.stream(NAMES, RATE, 0.5).push(X[:, :192])
    assert np.allclose([each.probabilities for each in answers[:5]], [each.probabilities for each in expected])
    assert answers[-1].time == 8
    with pytest.raises(EEGHeadsError, match="runs at 64 Hz"):
        plain.stream(NAMES, 128).pull(source, "V")


def test_bad_input_is_refused_and_changes_nothing(plain):
    for change, message in (
        ({"ch_names": NAMES[1:]}, "C3"),
        ({"sfreq": 0}, "positive rate"),
        ({"step": 0.001}, "at least one sample"),
        ({"flat": ["Oz"]}, "Unknown flat channel"),
        ({"threshold": 80}, "from 0 to 1"),
    ):
        with pytest.raises(EEGHeadsError, match=message):
            plain.stream(**{"ch_names": NAMES, "sfreq": RATE} | change)
    stream = plain.stream(NAMES, RATE, 1)
    for arguments, message in (((X.T,), "transpose"), ((X, [0.0]), "512 finite"), ((X, -np.arange(512)), "go back")):
        with pytest.raises(EEGHeadsError, match=message):
            stream.push(*arguments)
    assert told(stream.push(X)) == told(plain.stream(NAMES, RATE, 1).push(X))
    with pytest.warns(Notice, match="likely unit is V"):
        plain.stream(NAMES, RATE, 1).push(1e-6 * X)
