"""The check for leaks names its suspects, and is silent on clean data."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from eegheads import Notice, Trials, build_model, fit
from eegheads.data.leaks import find_leaks


def changed(trials, change):
    x = trials.x.copy()
    change(x)
    return replace(trials, store=x, rows=np.arange(len(x)))


@pytest.mark.parametrize("code", ["level", "pulse", "level over each person's offset"])
def test_a_channel_that_holds_the_label_is_named(trials, code):
    right, person = (trials.labels == "right")[:, None], np.unique(trials.subjects, return_inverse=True)[1][:, None]

    def plant(x):
        x[:, 2, : 3 if code == "pulse" else None] += 300 * right + 1000 * person * ("offset" in code)

    (warning,) = find_leaks(changed(trials, plant))
    assert f"({trials.signal.ch_names[2]}:" in warning


@pytest.mark.parametrize(("gain", "shift"), [(1, 0), (-0.3, 0), (2, 237)])
def test_a_copy_is_found_at_any_gain_and_shift(gain, shift):
    rng = np.random.default_rng(0)
    waves = rng.normal(0, 10, (8, 3, 4000)).cumsum(-1) + 300 * np.sin(
        np.arange(4000) * np.pi / 2.01
    )  # with a shared hum
    waves[5] = gain * np.roll(waves[1], shift, -1) + rng.normal(0, 0.1, waves[1].shape)
    x = waves.reshape(8, 3, 10, 400).swapaxes(1, 2).reshape(80, 3, 400)
    trials = Trials.from_arrays(
        x, sfreq=200, ch_names=["C3", "Cz", "C4"], unit="uV", subjects=np.repeat(list("abcdefgh"), 10)
    )
    (warning,) = find_leaks(trials)
    assert "the same signal: b and f." in warning


@pytest.mark.parametrize("rate", [128, 200, 500])
def test_a_copy_is_found_at_another_rate(tmp_path, rate):
    waves = signal.lfilter([1], [1, -0.95], np.random.default_rng(0).normal(0, 4, (8, 2, 10_000)))
    files = [(wave, 250) for wave in waves] + [(signal.resample_poly(waves[2], rate, 250, axis=1), rate)]
    for number, (wave, sfreq) in enumerate(files):
        x = wave.reshape(2, 20, -1).swapaxes(0, 1)
        np.savez(tmp_path / f"s{number}.npz", x=x, sfreq=sfreq, ch_names=["C3", "C4"], unit="uV")
    (warning,) = find_leaks(Trials.load(tmp_path))
    assert "the same signal: s2 and s8." in warning


@pytest.mark.parametrize("fact", ["sampling rate", "set of channels", "length", "file format", None])
def test_a_label_that_follows_the_files_is_named(tmp_path, fact):
    for number in range(6):
        odd = {fact: number % 2}
        rate, seconds = 100 + 28 * odd.get("sampling rate", 0), 6 + 6 * odd.get("length", 0)
        names, tabs = ["C3", "C4", "Cz"][: 2 + odd.get("set of channels", 0)], odd.get("file format", 0)
        x = np.c_[
            np.arange(rate * seconds) / rate, np.random.default_rng(number).normal(0, 15, (rate * seconds, len(names)))
        ]
        (folder := tmp_path / "ab"[number % 2]).mkdir(exist_ok=True)
        mark = ",\t"[tabs]
        np.savetxt(
            folder / f"s{number}.{'ct'[tabs]}sv", x, "%.6f", mark, header=mark.join(["time", *names]), comments=""
        )
    found = find_leaks(Trials.load(tmp_path, window=(0, 2), labels="folders"))
    assert [f"follows the {fact}" in warning for warning in found] == [True] * bool(fact)


def test_fit_warns_and_the_card_names_nobody(trials):
    def copy(x):
        x[trials.subjects == "sim02"] = 2 * x[trials.subjects == "sim01"]

    with pytest.warns(Notice, match="sim01 and sim02"):
        result = fit(build_model("scratch", trials), changed(trials, copy), "scratch", epochs=1)
    assert "sim01 and sim02" in result.metrics["warnings"][0]
    assert "leaks" in result.model.evaluation["protocol"] and "sim0" not in result.model.evaluation["protocol"]


@pytest.mark.parametrize("name", ["ssvep.npz", "arithmetic.npz", "dementia.npz", "motor-imagery", "p300-muse"])
def test_clean_real_data_get_no_warning(shared, name):
    cuts = {"motor-imagery": (["T1", "T2"], (0, 4)), "p300-muse": (["1", "2"], (0, 0.8))}
    assert find_leaks(Trials.load(shared / "data" / name, *cuts.get(name, ()))) == []
