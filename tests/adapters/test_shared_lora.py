import numpy as np
import pytest
import torch
from recordings import write_npz
from stand_ins import official, saved
from tiny_models import around, batch, close, shake, tiny

from eegheads import AutoBackbone, EEGClassifier, EEGHeadsError, build_model, fit, fit_subject
from eegheads.backbones.base import BACKBONES
from eegheads.backbones.fixed.base import FixedBackbone


def factors(module, side):
    return {name: parameter for name, parameter in module.named_parameters() if f".lora_{side}." in name}


@pytest.mark.parametrize("name", [name for name in BACKBONES.names() if not issubclass(BACKBONES[name], FixedBackbone)])
def test_every_default_target_acts_saves_and_merges(name, tmp_path):
    from peft import PeftModel

    model = tiny(name)
    x, bare = batch(model), model.merged()
    output = model.add_lora(rank=2)(x, torch.tensor([0, 1, 0, 1, 1]))
    close(output["logits"], bare(x))
    output["loss"].backward()
    assert all(p.requires_grad == (".lora_" in key) for key, p in model.backbone.named_parameters())
    assert len(factors(model, "B")) == len(model.backbone.lora["targets"])
    with torch.no_grad():
        for key, up in factors(model, "B").items():
            before = model(x)
            shake(up)
            assert up.grad.any() and not torch.equal(model(x), before), key
        merged = model.merged()
        assert merged.state_dict().keys() == bare.state_dict().keys()
        close(merged(x), model(x))
        model.save_pretrained(tmp_path)
        assert torch.equal(EEGClassifier.from_pretrained(tmp_path)(x), model(x))
        close(PeftModel.from_pretrained(bare.backbone, tmp_path)(x).tokens, model.backbone(x).tokens)


def test_stock_peft_loads_what_fit_lora_writes(cli, trials, tmp_path):
    from peft import PeftModel

    base, data = saved(official("cbramod"), tmp_path / "base.pth"), write_npz(tmp_path / "data.npz", trials[:32])
    cli("fit", "lora", data, "--backbone", base, "--cv", 0, "--epochs", 2, "--out", tmp_path / "out")
    model, bare = EEGClassifier.from_pretrained(tmp_path / "out"), AutoBackbone.from_pretrained(base, trials.signal)
    x = batch(model)
    assert not torch.allclose(bare(x).tokens, model.backbone(x).tokens, atol=1e-4)
    theirs = PeftModel.from_pretrained(bare, tmp_path / "out")
    close(theirs(x).tokens, model.backbone(x).tokens)
    close(theirs.merge_and_unload()(x).tokens, model.backbone(x).tokens)


def test_the_base_stays_frozen_with_its_batch_norms(trials):
    model = tiny(signal=trials.signal)
    before = {key: value.clone() for key, value in model.backbone.tensors().items() if key != "scale"}
    fit(model, trials[:32], "lora", cv=0, epochs=2)
    assert any("running_mean" in key for key in before)
    assert all(torch.equal(model.backbone.tensors()[key], value) for key, value in before.items())
    assert all(up.any() for up in factors(model, "B").values())


def test_whole_model_adaptation_reaches_under_the_lora(trials):
    model = tiny(signal=trials.signal).add_lora()
    before = model.backbone.temporal.weight.clone()
    fit_subject(model, trials[:16], whole_model=True, epochs=1)
    assert not torch.equal(model.backbone.temporal.weight, before)
    assert not model.backbone.temporal.weight.requires_grad


def test_a_lora_alone_fetches_its_published_backbone(hub, trials, tmp_path):
    hub.publish("lab/base", {"pytorch_model.bin": saved(official("cbramod"), tmp_path / "base.pth").read_bytes()})
    model = around(AutoBackbone.from_pretrained("lab/base", trials.signal), "linear").add_lora(rank=2)
    shake(*factors(model, "B").values())
    model.shared_lora().save_pretrained(tmp_path / "lora")
    assert (tmp_path / "lora/model.safetensors").stat().st_size < 50_000
    hub.publish("me/lora", tmp_path / "lora")
    loaded = EEGClassifier.from_pretrained("me/lora")
    assert np.array_equal(loaded.predict_proba(trials[:4]), model.predict_proba(trials[:4]))


@torch.no_grad()
def test_a_subject_lora_shares_layers_with_it():
    model = tiny().add_lora().add_adapter("subject-lora")
    model.adapter.people.add(["a"])
    shake(*factors(model, "B").values(), *model.adapter.parameters())
    x = batch(model)
    close(model.merged("a")(x), model(x, subjects="a"))


def test_mistakes_are_named():
    with pytest.raises(EEGHeadsError, match="grouped"):
        tiny().add_lora(targets=["depthwise"])
    with pytest.raises(EEGHeadsError, match="choose from"):
        tiny().add_lora(targets=["qkv"])
    with pytest.raises(EEGHeadsError, match="already"):
        tiny().add_lora().add_lora()
    with pytest.raises(EEGHeadsError, match="no shared LoRA"):
        tiny().shared_lora()


def test_a_single_temporal_filter_is_refused_like_several(trials):
    with pytest.raises(EEGHeadsError, match="Choose other targets"):
        build_model("lora", trials, backbone="eegnet", **{"backbone.filters": 1})
