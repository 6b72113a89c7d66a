"""Adapters that always act, their variants, inner layers, and the probe that comes before fine-tuning."""

import copy

import numpy as np
import pytest
import torch
from tiny_models import SIGNAL, around, batch, close, shake, tiny
from torch import nn

from eegheads import AutoBackbone, EEGHeadsError, Model, export_model, fit
from eegheads.training import fitting


def on_torchs_transformer():
    layer = nn.TransformerEncoderLayer(128, 2, 16, dropout=0.0, batch_first=True)
    module = nn.Sequential(layer, nn.Linear(128, 2))
    return around(AutoBackbone.from_module(module, SIGNAL, layer="0", axes="rw"))


@pytest.mark.parametrize("kind", ["lora", "subject-lora"])
def test_an_adapter_on_torchs_transformer_acts_in_evaluation_too(kind):
    model = on_torchs_transformer()
    x = batch(model)
    with torch.no_grad():
        before = model(x)
    model.add_lora() if kind == "lora" else model.add_adapter(kind)
    shake(*(p for name, p in model.named_parameters() if ".lora_" in name or name.startswith("adapter")))
    for each in (model.eval(), copy.deepcopy(model)):
        with torch.no_grad():
            quick = each(x)
        close(quick, each(x))  # with gradients torch takes its plain path
        assert (quick - before).abs().max() > 0.01


@pytest.mark.parametrize("target", ["out_proj", "module.1"])
def test_a_target_that_cannot_change_the_output_is_an_error(target):
    for add in (
        lambda m: m.add_lora(targets=["linear1", target]),
        lambda m: m.add_adapter("subject-lora", targets=[target]),
    ):
        with pytest.raises(EEGHeadsError, match=f"{target} could not change the output"):
            add(on_torchs_transformer())
    assert on_torchs_transformer().add_lora().backbone.lora["targets"] == ["module.0.linear1", "module.0.linear2"]


@pytest.mark.parametrize("variant", ["use_dora", "use_rslora"])
def test_a_variant_of_lora_reloads_merges_and_opens_in_peft(variant, tmp_path):
    from peft import PeftModel

    plain = tiny("labram")
    model, usual = copy.deepcopy(plain).add_lora(**{variant: True}), copy.deepcopy(plain).add_lora()
    shake(*(p for name, p in model.named_parameters() if ".lora_" in name))
    usual.load_state_dict(model.state_dict(), strict=False)
    x = batch(model)
    assert (model(x) - usual(x)).abs().max() > 1e-3
    model.save_pretrained(tmp_path)
    close(Model.from_pretrained(tmp_path)(x), model(x))
    close(model.merged()(x), model(x))
    close(PeftModel.from_pretrained(plain.backbone, tmp_path).eval()(x).tokens, model.backbone(x).tokens)


def test_dora_and_a_subject_adapter_are_refused_together():
    with pytest.raises(EEGHeadsError, match="DoRA"):
        tiny("labram").add_lora(use_dora=True).add_adapter("subject-lora")
    with pytest.raises(EEGHeadsError, match="DoRA"):
        tiny("labram").add_adapter("subject-lora").add_lora(use_dora=True)


@pytest.mark.parametrize("name", ["labram", "biot", "cbramod"])
def test_an_inner_layer_is_what_the_shorter_network_gives(name, tmp_path):
    model = around(AutoBackbone.create(name, SIGNAL, depth=3)).read_layer(2)
    shorter, x = copy.deepcopy(model.backbone), batch(model)
    del shorter.blocks[2]
    close(model.features(x).tokens, shorter(x).tokens)
    model.save_pretrained(tmp_path)
    close(Model.from_pretrained(tmp_path)(x), model(x))
    assert not any("blocks.2" in target for target in model.add_lora().backbone.lora["targets"])
    with pytest.raises(EEGHeadsError, match="from 1 to 3"):
        around(AutoBackbone.create(name, SIGNAL, depth=3)).read_layer(4)


def test_a_probe_learns_its_mix_of_layers_and_keeps_it(trials, tmp_path):
    model = around(AutoBackbone.create("labram", trials.signal, depth=2), "linear")
    weights, few = model.backbone.fingerprint(), trials[:32]
    fit(model, few, "linear-probe", layer="mix", epochs=2, cv=0, validation=0)
    assert model.backbone.fingerprint() == weights and (model.tap.shares - 0.5).abs().min() > 1e-3
    model.head.save_pretrained(tmp_path)
    again = Model.from_pretrained(tmp_path, backbone=model.backbone)
    np.testing.assert_allclose(again.predict_proba(few), model.predict_proba(few), atol=1e-6)
    close(export_model(model).module()(x := batch(model)), model(x))


@pytest.mark.parametrize(
    ("recipe", "settings", "later"),
    [("probe-then-finetune", {}, {"backbone"}), ("lora", {"adapter": "subject-lora"}, {"backbone", "adapter"})],
)
def test_the_head_is_fitted_before_anything_else_may_move(recipe, settings, later, trials, monkeypatch):
    model = around(AutoBackbone.create("labram", trials.signal, depth=1), "linear")
    moved, train = [], fitting.train_model

    def watched(model, *arguments):
        before = copy.deepcopy(dict(model.named_parameters()))
        history = train(model, *arguments)
        moved.append({key.partition(".")[0] for key, now in model.named_parameters() if not now.equal(before[key])})
        return history

    monkeypatch.setattr(fitting, "train_model", watched)
    fit(model, trials[:48], recipe, epochs=1, probe_epochs=2, cv=0, **settings)
    assert moved == [{"head"}, {"head", *later}]
