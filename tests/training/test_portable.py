"""No gain or reference moves the answers of a portable model."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import periodogram
from scipy.signal.windows import tukey

from eegheads import AutoBackbone, EEGHeadsError, Model, Notice, Trials, fit, simulate
from eegheads.backbones.base import BACKBONES
from eegheads.utils.options import option_types

TRIALS = simulate(subjects=6, trials_each=12, seconds=1)
QUICK = {"cv": 0, "budget": "quick", "portable": True}
RELATIVE = [name for name in BACKBONES.names() if "relative" in option_types(BACKBONES[name])]


def recorded(x, names=TRIALS.signal.ch_names, labels=None, subjects="new"):
    return Trials.from_arrays(x, labels, sfreq=TRIALS.signal.sfreq, ch_names=names, unit="uV", subjects=subjects)


@pytest.mark.parametrize(
    ("task", "settings"),
    [
        ("classification", {}),
        ("classification", {"adaptation": "none", "interpolate": True}),
        ("regression", {"adaptation": "none"}),
        ("multilabel", {"adaptation": "none"}),
    ],
)
def test_neither_gain_nor_reference_moves_an_answer(task, settings, tmp_path):
    left = (TRIALS.labels == "left").astype(float)
    labels = {"classification": TRIALS.labels, "regression": left, "multilabel": np.stack([left, 1 - left], 1)}[task]
    fit("auto", replace(TRIALS, labels=labels), task=task, **QUICK, **settings).model.save_pretrained(tmp_path)
    model, x = Model.from_pretrained(tmp_path), simulate(subjects=1, trials_each=12, seconds=1, seed=1).x
    expected = model.estimate(recorded(x))
    assert np.ptp(expected[:, 0]) > 0.2
    for other in (0.1 * x, 10 * x, x - x[:, [TRIALS.signal.ch_names.index("Cz")]]):
        np.testing.assert_allclose(model.estimate(recorded(other)), expected, atol=1e-3)


@pytest.mark.parametrize("name", [*RELATIVE, "relative-power", "biot"])
def test_a_backbone_that_says_so_ignores_the_gain(name):
    backbone = AutoBackbone.create(name, TRIALS.signal, **{"relative": True} if name in RELATIVE else {})
    quiet, loud = (backbone.encode(recorded(gain * TRIALS.x[:2])).tokens for gain in (0.1, 10))
    assert backbone.ignores_gain
    np.testing.assert_allclose(quiet, loud, atol=2e-3)


def test_relative_power_equals_scipy():
    bands, n = [(4, 8), (8, 13), (13, 30)], TRIALS.signal.n_times
    hertz, power = periodogram(TRIALS.x[:2], TRIALS.signal.sfreq, tukey(n + 2, 0.1)[1:-1])
    power = np.stack([power[..., (low <= hertz) & (hertz < high)].sum(-1) for low, high in bands], -1)
    tokens = AutoBackbone.create("relative-power", TRIALS.signal, bands=bands).encode(TRIALS[:2]).tokens
    np.testing.assert_allclose(tokens[:, :, 0].exp(), power / power.sum(-1, keepdims=True), atol=1e-4)


@pytest.mark.parametrize("portable", [True, False])
def test_relative_power_is_usual_for_people_only_in_a_portable_search(portable):
    people = replace(TRIALS, labels=np.unique(TRIALS.subjects, return_inverse=True)[1] % 2)
    record = fit("auto", people, **QUICK | {"portable": portable}).metrics["folds"][0]
    assert any("relative power" in name for name in record["usual"]) == portable
    assert any(row["backbone"] == "relative-power" for row in record["candidates"]) == portable
    assert any(row["backbone"] == "clinical" for row in record["candidates"]) != portable


def test_bipolar_data_keep_their_reference_and_one_electrode_gets_a_notice():
    def steps(names):
        trials = recorded(TRIALS.x[:, 2 : 2 + len(names)], names, TRIALS.labels, TRIALS.subjects)
        return [step.config["name"] for step in fit("auto", trials, adaptation="none", **QUICK).model.filters]

    assert steps(["C3-P3", "C4-P4"]) == ["filter"]
    with pytest.warns(Notice, match="portable in gain only"):
        assert steps(["C3"]) == ["filter"]


def test_a_given_backbone_that_depends_on_the_gain_is_refused():
    with pytest.raises(EEGHeadsError, match="ignores the amplifier's gain"):
        fit("auto", TRIALS, backbone="spectrum", **QUICK)
