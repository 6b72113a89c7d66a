"""`auto` with the user's backbone: its layers and poolings from one pass, and what it adds."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import torch

from eegheads import (
    AutoBackbone,
    AutoHead,
    EEGClassifier,
    EEGHeadsError,
    EventRule,
    Model,
    Notice,
    fit,
    simulate,
    write_report,
)
from eegheads.backbones import feature_cache
from eegheads.backbones.feature_cache import FeatureMemo
from eegheads.backbones.labram import _Block
from eegheads.training import search
from eegheads.training.recipes import Recipe

TRIALS = simulate(subjects=6, trials_each=12, seconds=1, sfreq=200, effect=0.8)
AUTO = Recipe.load("auto")
ONE_RIVAL = replace(AUTO, search=replace(AUTO.search, candidates={"plain": {"backbone": "rhythm-covariance"}}))


def small(name="labram"):
    torch.manual_seed(0)
    return AutoBackbone.create(name, TRIALS.signal, depth=2).eval()


@pytest.mark.parametrize("name, room", [("labram", 2**30), ("labram", 1), ("chronos-bolt", 2**30)])
def test_the_memo_pools_each_layer_as_a_model_does(name, room, monkeypatch):
    monkeypatch.setattr(feature_cache, "_MAX_BYTES", room)
    backbone, memo = small(name), FeatureMemo()
    heads = [AutoHead.create(head, backbone.feature_spec, 2) for head in ("linear", "rhop")]
    memo.expect(heads, [None, 1])
    for head, rows in zip(heads, (slice(5), slice(3, 9)), strict=True):
        for layer in (1, None):
            model = EEGClassifier(backbone, head).eval()
            expected = (model.read_layer(layer) if layer else model).embed(TRIALS[rows])
            model.memo = memo
            np.testing.assert_allclose(model.embed(TRIALS[rows]), expected, atol=1e-4)
    assert len(memo._pooled) == 4 * (9 if room > 1 else 5) and copy.deepcopy(model).memo is None


def test_one_pass_serves_every_fold_and_the_control_is_auto_alone(monkeypatch, tmp_path):
    seen, forward = [], _Block.forward
    monkeypatch.setattr(_Block, "forward", lambda block, x: seen.append(len(x)) or forward(block, x))
    result = fit(ONE_RIVAL, TRIALS, cv=2, backbone=small())
    assert sum(seen) == 2 * (len(TRIALS) + 2)  # each fold tries one made-up trial, to see that the layers can be read
    rows = result.metrics["folds"][0]["candidates"]
    assert [row["note"][-4:] for row in rows] == ["of 2"] * 8 + [""] and sum(row["adaptive"] for row in rows) == 4
    alone = fit(ONE_RIVAL, TRIALS, cv=2).metrics
    assert result.metrics["controls"]["without_backbone"] == pytest.approx(alone["balanced_accuracy"])
    assert all(member.memo is None for member in result.model.members)
    write_report(result, tmp_path / "report.html")
    assert "Without the given backbone" in (tmp_path / "report.html").read_text("utf-8")


def test_the_backbone_joins_only_where_it_clearly_adds(monkeypatch):
    def share(given, rival):
        recipe = replace(AUTO, search=replace(AUTO.search, candidates={"rival": {"backbone": rival}}))
        trials = simulate(subjects=6, trials_each=20, seconds=1, sfreq=100, effect=0.4)
        rows = fit(recipe, trials, cv=0, backbone=given, head="flatten").metrics["folds"][0]["candidates"]
        return sum(row["share"] for row in rows if row["name"] != "rival")

    assert share("band-covariance", "waveform") > 0.7 and share("periodicity", "rhythm-covariance") == 0
    monkeypatch.setattr(search, "_CLEAR_LEAD", -np.inf)
    assert share("periodicity", "rhythm-covariance") > 0


@pytest.mark.parametrize("solver", ["ridge", "gradient"])
def test_a_centred_head_ignores_a_sessions_offset_and_survives_saving(solver, tmp_path):
    head = {"name": "flatten", "domain_norm": "center"}
    settings = {"backbone": "spectrum", "head": head, "solver": solver} | ({"epochs": 2} if solver != "ridge" else {})
    fit("linear-probe", TRIALS[TRIALS.subjects != "sim01"], cv=0, **settings).model.save_pretrained(tmp_path)
    model, new = Model.from_pretrained(tmp_path), TRIALS[TRIALS.subjects == "sim01"]
    assert model.adaptive and np.abs(model.embed(new).mean(0)).max() < 1e-4
    louder = replace(new, store=2 * new.store)  # which shifts every logarithm of power alike
    np.testing.assert_allclose(model.predict_proba(louder), model.predict_proba(new), atol=1e-2)
    assert np.abs(model.predict_proba(louder, "none") - model.predict_proba(new, "none")).max() > 1e-2


def test_a_backbone_object_is_not_said_to_do_nothing(recwarn):
    settings = {"cv": 0, "solver": "ridge"}
    model = fit("linear-probe", TRIALS[:24], backbone=small(), **settings).model
    fit(model, TRIALS[:24], backbone=small(), **settings)
    assert not [each for each in recwarn if "do nothing" in str(each.message)]
    with pytest.raises(EEGHeadsError, match="built already"):
        fit(model, TRIALS[:24], backbone=small().randomized(), **settings)


def test_a_heads_rule_for_events_holds_only_on_its_own_backbone(tmp_path):
    model = fit("linear-probe", TRIALS[:24], cv=0, backbone=small(), solver="ridge").model
    model.event_rule = EventRule(0, threshold=0.9)
    model.head.save_pretrained(tmp_path)
    assert EEGClassifier(model.backbone, AutoHead.from_pretrained(tmp_path)).event_rule == model.event_rule
    with pytest.warns(Notice, match="Left behind: .*threshold for events"):
        assert EEGClassifier(small().randomized(), AutoHead.from_pretrained(tmp_path)).event_rule is None
