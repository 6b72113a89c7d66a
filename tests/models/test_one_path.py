"""Every way to ask a model prepares the input alike, whatever its steps are."""

import json
import pickle
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
import torch

from eegheads import Blend, EEGHeadsError, Model, Notice, Trials, build_model, export_model, fit, simulate
from eegheads.signals.steps import Filter, Step

KNOWN, NEW = simulate(subjects=3, trials_each=8, seconds=1), simulate(subjects=1, trials_each=4, seconds=1, seed=1)


@dataclass(frozen=True)
class Subtract(Step):
    channels: tuple[str, ...]

    def __call__(self, x, signal):
        return x - x[..., [signal.ch_names.index(name) for name in self.channels], :].mean(-2, keepdims=True)


def cut(x, unit, like=NEW, order=slice(None)):
    names = like.signal.ch_names[order]
    return Trials.from_arrays(
        x, like.labels, sfreq=like.signal.sfreq, ch_names=names, unit=unit, subjects=like.subjects
    )


def trained(trials):
    return fit(build_model("scratch", trials, sfreq=100), trials, "scratch", cv=0, epochs=1, sfreq=100).model


@pytest.mark.parametrize(("unit", "size"), [("uV", 1), ("arbitrary", 1000)])
def test_predict_online_and_an_export_agree(unit, size, tmp_path):
    model = trained(cut(KNOWN.x * size, unit, KNOWN).with_filters([Subtract(("C3", "C4"))]))
    x = 3 * size * NEW.x[:, ::-1]  # louder, so that these trials get another gain of their own
    new = cut(x, unit, order=slice(None, None, -1))
    assert unit == "uV" or new.gain != model.preprocessing.gain
    expected = model.predict_proba(new)
    Blend(model.task, [model], [1]).save_pretrained(tmp_path)
    for each in (model, Model.from_pretrained(tmp_path)):
        live = each.online(new.signal)
        with warnings.catch_warnings(action="error", category=Notice):
            np.testing.assert_allclose([live.predict_proba(trial) for trial in x], expected, atol=1e-5)
        np.testing.assert_allclose(pickle.loads(pickle.dumps(live)).predict_proba(x[0]), expected[0], atol=1e-5)
        np.testing.assert_allclose(each.online().predict_proba(new), expected, atol=1e-5)
        np.testing.assert_allclose(each.predict_proba(new), expected, atol=1e-5)
    logits = export_model(model).module()(torch.tensor(model.prepare(new).x))
    np.testing.assert_allclose(logits.softmax(1), expected, atol=1e-5)
    assert "subtract (channels" in (tmp_path / "README.md").read_text("utf-8")


def test_an_array_that_was_scaled_already_gets_a_notice():
    trials = cut(KNOWN.x * 1000, "arbitrary", KNOWN)
    with pytest.warns(Notice, match="implausible"):
        trained(trials).online(trials.signal).predict(trials.x[0])


def test_old_filters_are_read_as_steps_and_an_unknown_step_is_refused(tmp_path):
    model = trained(KNOWN.filter((8, 30)))
    model.save_pretrained(tmp_path)
    config = json.loads((path := tmp_path / "config.json").read_text())
    steps = config["preprocessing"].pop("steps")
    config["preprocessing"]["filters"] = [{"band": each["band"], "notch": each["notch"]} for each in steps]
    path.write_text(json.dumps(config | {"format_version": 2}))
    assert Model.from_pretrained(tmp_path).preprocessing.steps == model.filters and Filter((8, 30)) in model.filters
    config["preprocessing"] = model.preprocessing.config | {"steps": [{"name": "polish"}]}
    path.write_text(json.dumps(config))
    with pytest.raises(EEGHeadsError, match="Unknown step 'polish'"):
        Model.from_pretrained(tmp_path)
