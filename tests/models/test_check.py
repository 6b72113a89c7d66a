"""A model says how new recordings differ from its training data, and says nothing of those that do not."""

import csv
import json
import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from recordings import write_npz
from scipy.signal import welch

from eegheads import EEGHeadsError, Model, Notice, Trials, fit, simulate
from eegheads.errors import CaveatNotice
from eegheads.hub.privacy import without_people
from eegheads.models.adaptation_checks import _in_two_groups
from eegheads.signals.filters import resample
from eegheads.signals.quality import bad_electrodes, measure
from eegheads.signals.steps import Filter
from eegheads.training.recipes import Recipe, SearchSettings

RATE, CAP = 200, ["F3", "F4", "C3", "Cz", "C4", "P3", "P4", "O1"]
TIME = np.arange(2 * RATE) / RATE
RIDGE = {"backbone": "spectrum", "head": "flatten", "solver": "ridge"}


def study(x, subjects="new", labels=None, rate=RATE):
    return Trials.from_arrays(x, labels, sfreq=rate, ch_names=CAP, unit="uV", subjects=subjects)


def eeg(count, seed):
    """Power falls with frequency, and the electrodes share the signal of their reference."""
    spectrum = np.fft.rfft(np.random.default_rng(seed).normal(size=(count, 9, len(TIME))))
    x = 40 * np.fft.irfft(spectrum / np.maximum(np.fft.rfftfreq(len(TIME), 1 / RATE), 1) ** 0.5)
    return x[:, :8] + x[:, 8:]


def at_o1(fault):
    return lambda x: x + np.eye(8)[-1][:, None] * fault


@pytest.fixture(scope="module", params=["network", "blend"])
def model(request, tmp_path_factory):
    trials = study(eeg(72, 0), np.repeat(list("abcdef"), 12), np.tile(["x", "y"], 36))
    search = Recipe("search", search=SearchSettings(candidates={"one": {"backbone": "spectrum"}}))
    result = fit(search, trials, cv=0) if request.param == "blend" else fit("linear-probe", trials, cv=0, **RIDGE)
    result.model.save_pretrained(folder := tmp_path_factory.mktemp("model"))
    return Model.from_pretrained(folder)


CHANGES = {
    "times larger": lambda x: 10 * x,
    "times smaller": lambda x: x / 4,
    "less power at 2\\d to 45 Hz": lambda x: Filter((0, 18))(x, RATE),
    "less power at 1 to 4 Hz": lambda x: Filter((5, 100))(x, RATE),
    "another reference": lambda x: x - x.mean(1, keepdims=True),
    "Cz is flat": lambda x: x - x[:, [3]],
    "O1 hums": at_o1(500 * np.sin(2 * np.pi * 60 * TIME)),
    "O1 pops": at_o1(900 * np.exp(-(TIME % 1.3) / 0.1)),
    "O1 is noisy": at_o1(np.random.default_rng(0).normal(0, 150, (12, 1, len(TIME)))),
}


@pytest.mark.parametrize("words", CHANGES)
def test_predict_names_the_recording_and_what_differs(model, words):
    x = np.concatenate([eeg(12, 1), CHANGES[words](eeg(12, 2))])
    with pytest.warns(CaveatNotice) as said:
        model.predict(study(x, np.repeat(["sound", "odd"], 12)))
    texts = [str(each.message) for each in said if each.category is CaveatNotice]
    assert all(text.startswith("odd: ") for text in texts)
    assert any(re.search(words, text) for text in texts), texts


def test_a_rate_is_too_low_only_if_it_loses_what_the_model_reads(model):
    kinds = {
        rate: [c.kind for c in model.check(study(resample(eeg(12, 1), RATE, rate), rate=rate))]
        for rate in (64, 128, 500)
    }
    assert kinds == {64: ["rate"], 128: [], 500: []}


def test_the_order_of_channels_and_further_ones_do_not_matter(model):
    x = np.concatenate([eeg(12, 1)[:, ::-1], 100 * eeg(12, 2)[:, :1]], 1)
    assert model.check(Trials.from_arrays(x, sfreq=RATE, ch_names=[*CAP[::-1], "T7"], unit="uV")) == []


def test_a_whole_cohort_is_held_to_a_tighter_limit_than_one_person(model):
    x, people = 2.2 * eeg(48, 3), np.repeat(list("pqrs"), 12)
    assert model.check(study(x[:12])) == [] and [each.kind for each in model.check(study(x, people))] == ["amplitude"]


def test_the_summary_is_pushed_and_a_model_without_one_says_so(model, tmp_path):
    assert without_people(model.to_saved()).config["summary"] == model.summary
    model.save_pretrained(tmp_path)
    config = json.loads((tmp_path / "config.json").read_text())
    (tmp_path / "config.json").write_text(json.dumps({key: value for key, value in config.items() if key != "summary"}))
    with pytest.warns(Notice, match="cannot check"):
        Model.from_pretrained(tmp_path).predict(study(eeg(12, 1)))


def test_commands_mark_the_rows_and_name_the_electrode(model, cli, tmp_path):
    x = np.concatenate([eeg(12, 1), CHANGES["O1 pops"](eeg(12, 2))])
    data = write_npz(tmp_path / "new.npz", study(x, np.repeat(["anna", "bob"], 12), ["x"] * 24))
    model.save_pretrained(tmp_path / "model")
    said = cli("predict", tmp_path / "model", data, "--out", tmp_path / "out.csv").output
    marks = [row["caveats"] for row in csv.DictReader((tmp_path / "out.csv").read_text().splitlines())]
    assert marks == [""] * 12 + ["electrode O1"] * 12 and "no score" in said and "chance" not in said
    assert "bob in new.npz: O1 pops" in cli("adapt", tmp_path / "model", data, "--out", tmp_path / "again").output
    assert json.loads(cli("inspect", data, "--json").stdout)["bad_electrodes"] == {"bob in new.npz": {"O1": "pops"}}


def test_the_amplitude_is_that_of_scipy():
    hertz, power = welch(x := eeg(64, 0), RATE, nperseg=len(TIME))
    expected = np.median(np.sqrt(power[..., (hertz >= 4) & (hertz < 30)].sum(-1) * hertz[1]))
    assert 10 ** measure(x, RATE)["amplitude"] == pytest.approx(expected, rel=0.02)


@given(st.floats(-2, 3), st.integers(0, 1000))
def test_a_gain_moves_the_amplitude_alone_and_makes_no_electrode_bad(power, seed):
    before, after = (measure(gain * eeg(8, seed), RATE) for gain in (1, 10**power))
    assert all(np.allclose(after[key] - power * (key == "amplitude"), before[key], atol=1e-3) for key in before)
    assert bad_electrodes(after) == {}


@pytest.mark.parametrize("name", ["arithmetic", "dementia", "ssvep", "seizures"])
def test_sound_real_recordings_are_seldom_flagged(shared, name):
    trials = Trials.load(shared / "data" / f"{name}.npz")
    new = np.unique(trials.subjects)[::4]
    model = fit("linear-probe", trials[~np.isin(trials.subjects, new)][::3], cv=0, **RIDGE).model
    assert np.mean([bool(model.check(trials[trials.subjects == person])) for person in new]) <= 0.1


def states(closed, subjects, seed):
    x = np.random.default_rng(seed).normal(0, 10, (len(closed), 8, RATE))
    x[:, 5:] += (4 + 8 * closed)[:, None, None] * np.sin(20 * np.pi * TIME[:RATE] + np.arange(len(x))[:, None, None])
    return study(x, subjects, np.array(["open", "closed"])[closed])


@pytest.mark.parametrize(
    "settings",
    [{"backbone": {"name": "spectrum", "domain_norm": way}} for way in ("center", "standardize", "emphasize")]
    + [{"backbone": "rhythm-covariance", "align": "ea"}],
    ids=str,
)
def test_a_clip_of_one_state_is_not_erased(settings):
    trials = states(np.tile([0, 1], 120), np.repeat(list("abcdef"), 40), 0)
    model = fit("linear-probe", trials, cv=0, **RIDGE | settings).model
    clip, mixed = states(np.ones(40, int), "dora", 1), states(np.tile([0, 1], 20), "emil", 2)
    with pytest.warns(CaveatNotice, match="dora: .* one class .* adaptation none"):
        np.testing.assert_allclose(model.estimate(clip), model.estimate(clip, "none"))
    with pytest.warns(CaveatNotice, match="adapting erases"):
        model.estimate(clip, "online")
    with pytest.warns(CaveatNotice, match="one class"):
        assert "dora" not in model.adapt(clip).subjects
    with warnings.catch_warnings(action="error", category=CaveatNotice):
        assert (model.predict(mixed) == mixed.labels).mean() > 0.8 and "emil" in model.adapt(mixed).subjects


@pytest.mark.parametrize(
    "settings", [{"align": "ea"}, {"backbone": {"name": "spectrum", "domain_norm": "center"}}], ids=str
)
def test_a_namesake_is_told_from_a_known_person(settings):
    ours = simulate(6, 60, 1)
    model = fit("linear-probe", ours[ours.runs != "4"], cv=0, **RIDGE | settings).model
    with warnings.catch_warnings(action="error", category=CaveatNotice):
        model.predict(ours)
    with pytest.warns(CaveatNotice, match="Took sim01, sim02 for"):
        model.predict(simulate(2, 30, 1, seed=5))


def test_rejection_drops_training_trials_only_and_says_if_it_follows_the_label():
    trials = simulate(6, 20, 1)
    blinks = replace(trials, store=trials.x.copy())
    blinks.store[(trials.labels == "left") & (trials.runs < "3"), 0, 10:30] += 500
    with pytest.warns(CaveatNotice, match="rejected follows the label"):
        result = fit("linear-probe", blinks, cv=2, reject="auto", **RIDGE)
    record = result.metrics["folds"][0]["rejected"]
    assert record["classes"]["left"][0] > 10 > 1 >= record["classes"]["right"][0]
    assert len(result.predictions["label"]) == len(trials) and result.model.summary["reject"] == record["limit"]
    blinks.store[np.isin(trials.subjects, result.metrics["folds"][0]["test"])] *= 3
    assert fit("linear-probe", blinks, cv=2, fold=0, reject="auto", **RIDGE).metrics["folds"][0]["rejected"] == record
    assert fit("linear-probe", trials, cv=2, reject="auto", **RIDGE).metrics["caveats"] == []
    with pytest.raises(EEGHeadsError, match="every training trial"):
        fit("linear-probe", trials, reject=1, **RIDGE)


def test_two_states_that_lie_close_are_not_taken_for_one():
    noise = np.random.default_rng(0).normal(size=(60, 1)) * [1, -1]
    assert not _in_two_groups(noise) and _in_two_groups(9 + noise + 6 * (np.arange(60) < 15)[:, None] * [1, -1])
