"""Models, backbones and heads come back as they were saved, or say why they cannot."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from stand_ins import FAMILIES, noise, official, saved

from eegheads import AutoBackbone, AutoHead, EEGClassifier, EEGHeadsError, FeatureSpec, Signal

TRIALS = noise(sfreq=128, samples=256)


def around(backbone, head="linear", labels=("left", "right")):
    """A model whose running statistics and scale have left their starting values."""
    model = EEGClassifier(backbone, AutoHead.create(head, backbone.feature_spec, len(labels)), labels).train()
    model.calibrate(TRIALS)
    model(torch.tensor(model.prepare(TRIALS).x, dtype=torch.float32))
    return model


def small(name="eegnet", *arguments):
    return around(AutoBackbone.create(name, TRIALS.signal, **({} if name == "eegnet" else {"depth": 1})), *arguments)


def same(first, second):
    return first.labels == second.labels and np.array_equal(first.predict_proba(TRIALS), second.predict_proba(TRIALS))


def publish(hub, tmp_path, family="cbramod", seed=0):
    hub.publish("lab/base", {"pytorch_model.bin": saved(official(family, seed), tmp_path / "base.pth").read_bytes()})


@pytest.mark.parametrize(
    ("name", "head"),
    [("labram", "rhop"), ("biot", "attention"), ("cbramod", "mlp"), ("eegnet", "flatten"), ("inceptiontime", "rhop")],
)
def test_a_model_and_its_parts_reload_exactly(name, head, tmp_path):
    model = small(name, head)
    for folder, part in {"model": model, "backbone": model.backbone, "head": model.head}.items():
        part.save_pretrained(tmp_path / folder)
        assert {path.name for path in (tmp_path / folder).iterdir()} == {
            "config.json",
            "model.safetensors",
            "README.md",
        }
        assert json.loads((tmp_path / folder / "config.json").read_text())["format_version"] == 3
    loaded = EEGClassifier.from_pretrained(tmp_path / "model")
    assert same(loaded, model) and not any(module.training for module in loaded.modules())
    expected = model.logits(model.prepare(TRIALS))
    for first, second in (("model", "model"), ("backbone", "head")):
        backbone, head = AutoBackbone.from_pretrained(tmp_path / first), AutoHead.from_pretrained(tmp_path / second)
        torch.testing.assert_close(head(backbone.encode(TRIALS)), expected)
    assert same(EEGClassifier.from_pretrained(tmp_path / "head", backbone=tmp_path / "backbone"), model)


def test_a_model_that_was_never_scored_can_be_saved(tmp_path):
    model = small()
    model.evaluation = {}
    model.save_pretrained(tmp_path)
    assert same(EEGClassifier.from_pretrained(tmp_path), model)


def test_a_model_loads_from_the_hub_and_then_from_the_cache(hub, tmp_path):
    model = small()
    model.save_pretrained(tmp_path)
    hub.publish("me/model", tmp_path, private=True)
    assert same(EEGClassifier.from_pretrained("me/model", token=hub.read_token), model)
    assert same(EEGClassifier.from_pretrained("me/model", local_files_only=True), model)


@pytest.mark.parametrize(("family", "options"), [*((name, {}) for name in FAMILIES), ("biot", {"montage": "native"})])
def test_a_head_alone_fetches_the_commit_of_its_backbone(family, options, hub, tmp_path):
    publish(hub, tmp_path, family)
    model = around(AutoBackbone.from_pretrained("lab/base", TRIALS.signal, **options))
    model.head.save_pretrained(tmp_path / "head")
    assert (tmp_path / "head/model.safetensors").stat().st_size < 20_000
    hub.publish("me/head", tmp_path / "head")
    publish(hub, tmp_path, family, seed=1)
    assert same(EEGClassifier.from_pretrained("me/head", cache_dir=tmp_path / "empty"), model)
    AutoHead.from_pretrained("me/head").save_pretrained(tmp_path / "again")
    assert same(EEGClassifier.from_pretrained(tmp_path / "again"), model)
    with pytest.raises(EEGHeadsError, match="Use the backbone that it was trained on"):
        EEGClassifier.from_pretrained("me/head", backbone="lab/base")


@pytest.mark.parametrize("case", ["tuned", "local file", "random", "no model"])
def test_a_head_alone_needs_an_unchanged_published_backbone(case, hub, tmp_path):
    publish(hub, tmp_path)
    backbone = AutoBackbone.from_pretrained("lab/base" if case == "tuned" else tmp_path / "base.pth", TRIALS.signal)
    head = (small() if case == "random" else around(backbone)).head
    if case == "tuned":
        backbone.spectral.bias.data[0] += 1e-4
    elif case == "no model":
        head = AutoHead.create("linear", backbone.feature_spec, 2)
    head.save_pretrained(tmp_path / "head")
    assert str(tmp_path) not in (tmp_path / "head/config.json").read_text()
    assert AutoHead.from_pretrained(tmp_path / "head").name == "linear"
    with pytest.raises(EEGHeadsError, match="whole model is needed"):
        EEGClassifier.from_pretrained(tmp_path / "head")


def test_a_saved_foundation_model_takes_other_channels(tmp_path):
    path, other = saved(official("labram"), tmp_path / "base.pth"), noise(["Oz", "Cz"], 600)
    AutoBackbone.from_pretrained(path, TRIALS.signal).save_pretrained(tmp_path / "ours")
    ours, theirs = (AutoBackbone.from_pretrained(source, other.signal) for source in (tmp_path / "ours", path))
    assert torch.equal(ours.encode(other).tokens, theirs.encode(other).tokens)


def test_a_saved_eegnet_keeps_its_channels(tmp_path):
    backbone = small().backbone
    backbone.save_pretrained(tmp_path)
    loaded = AutoBackbone.from_pretrained(tmp_path, Signal(TRIALS.signal.ch_names[::-1], 128, 256))
    assert torch.equal(loaded.encode(TRIALS).tokens, backbone.encode(TRIALS).tokens)
    with pytest.raises(EEGHeadsError, match="holds a backbone and no head"):
        EEGClassifier.from_pretrained(tmp_path)


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("model.safetensors", lambda data: data[:-10], "cut or damaged"),
        ("config.json", lambda data: data[:-10], "cut or damaged"),
        ("config.json", lambda data: data.replace(b'"format_version": 3', b'"format_version": 9'), "Upgrade"),
        ("config.json", lambda data: data.replace(b'"labels"', b'"other"'), "lacks 'labels'"),
        ("config.json", lambda data: data.replace(b'"filters": 8', b'"filters": 4'), "does not fit"),
        ("config.json", lambda data: b"{}", "not an eegheads model"),
    ],
)
def test_damaged_folders(name, damage, message, tmp_path):
    small().save_pretrained(tmp_path)
    (tmp_path / name).write_bytes(damage((tmp_path / name).read_bytes()))
    with pytest.raises(EEGHeadsError, match=message):
        EEGClassifier.from_pretrained(tmp_path)


def save_until(model, folder, renames, monkeypatch):
    """Stop the save just before one of its renames, the only steps that a reader can see."""
    replace, left = Path.replace, iter(range(renames))

    def counted(self, target):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return replace(self, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", counted)
        try:
            model.save_pretrained(folder)
        except KeyboardInterrupt:
            return False
    return True


@pytest.mark.parametrize("first", range(4))
@pytest.mark.parametrize("second", range(4))
def test_killed_saves_leave_one_whole_model(first, second, tmp_path, monkeypatch):
    models = [small("eegnet", "linear", (f"a{n}", f"b{n}")) for n in range(3)]
    current = models[0]
    current.save_pretrained(tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    for model, renames in zip(models[1:], (first, second), strict=True):
        assert not save_until(model, tmp_path, renames, monkeypatch)
        loaded = EEGClassifier.from_pretrained(tmp_path)
        assert same(loaded, current) or same(loaded, model)
        current = loaded
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_killed_first_save_leaves_no_folder(tmp_path, monkeypatch):
    model, renames = small(), 0
    while not save_until(model, tmp_path / "new", renames, monkeypatch):
        assert not list(tmp_path.iterdir())
        renames += 1
    assert renames and same(EEGClassifier.from_pretrained(tmp_path / "new"), model)


def test_whoever_may_read_the_config_may_read_the_weights(tmp_path):
    AutoHead.create("linear", FeatureSpec(1, 1, 4), 2).save_pretrained(tmp_path / "head")
    assert len({path.stat().st_mode for path in (tmp_path / "head").iterdir()}) == 1
