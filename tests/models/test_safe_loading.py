"""Loading reads JSON and safetensors alone, and refuses what is damaged, foreign, newer or absurd."""

import json
import multiprocessing
import os
import signal
import sys
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file, save_file
from tiny_models import batch, tiny

from eegheads import AutoBackbone, AutoHead, EEGClassifier, EEGHeadsError
from eegheads.hub.privacy import encode_names

LOADERS = (EEGClassifier.from_pretrained, AutoBackbone.from_pretrained, AutoHead.from_pretrained)


@pytest.fixture
def folder(tmp_path):
    model = tiny(head="mlp").add_adapter("subject-lora")
    model.adapter.people.add(["ann"])
    model.save_pretrained(tmp_path / "model")
    return tmp_path / "model"


def edit(folder, path, value):
    """Set one entry of the config, by its dotted path."""
    config = section = json.loads((folder / "config.json").read_text())
    *parents, last = path.split(".")
    for key in parents:
        section = section[key]
    section[last] = value
    (folder / "config.json").write_text(json.dumps(config))


@pytest.mark.parametrize("name", ["config.json", "model.safetensors"])
@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.999])
def test_a_cut_file(name, share, folder):
    content = (folder / name).read_bytes()
    (folder / name).write_bytes(content[: int(share * len(content)) - (share > 0.9)])
    for load in LOADERS:
        with pytest.raises(EEGHeadsError, match=f"{name} is cut or damaged"):
            load(folder)


def test_missing_weights_are_not_looked_for_in_a_pickle(folder, hub):
    torch.save(load_file(folder / "model.safetensors"), folder / "pytorch_model.bin")
    (folder / "model.safetensors").unlink()
    hub.publish("me/model", folder)
    for source in (folder, "me/model"):
        with pytest.raises(EEGHeadsError, match=r"model\.safetensors is missing"):
            EEGClassifier.from_pretrained(source)
    assert not any("pytorch_model" in path for _, path in hub.requests)


@pytest.mark.parametrize("config", [None, b'{"model_type": "bert", "auto_map": {"AutoModel": "own.Model"}}', b"[1]"])
def test_a_foreign_repository_is_refused_before_its_weights_are_fetched(config, hub):
    files = {"model.safetensors": b"large", "own.py": b"print()"}
    hub.publish("lab/other", files | ({"config.json": config} if config else {}))
    with pytest.raises(EEGHeadsError, match="lab/other is not an eegheads model"):
        EEGClassifier.from_pretrained("lab/other")
    assert {path.rpartition("/")[2] for _, path in hub.requests if "/resolve/" in path} == {"config.json"}


def test_no_code_is_fetched_or_imported(folder, hub, monkeypatch):
    (folder / "own_head.py").write_text("class Head: pass")
    edit(folder, "head.name", "own_head.Head")
    hub.publish("me/model", folder)
    monkeypatch.syspath_prepend(folder)
    for source in (folder, "me/model"):
        with pytest.raises(EEGHeadsError, match="Unknown head"):
            EEGClassifier.from_pretrained(source)
    assert "own_head" not in sys.modules and not any(path.endswith(".py") for _, path in hub.requests)


def test_a_newer_format_is_refused_before_its_weights_are_fetched(folder, hub):
    edit(folder, "format_version", 99)
    hub.publish("me/model", folder)
    for load in LOADERS:
        with pytest.raises(EEGHeadsError, match=r"format version 99.*Upgrade"):
            load("me/model")
    assert not any("safetensors" in path for _, path in hub.requests)


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("head.num_labels", 10**9, "far too large"),
        ("head.num_labels", 10**30, "too large|damaged"),
        ("head.spec.width", 10**9, "far too large"),
        ("backbone.options.filters", 99_999, "far too large"),
        ("backbone.options.filters", 10**12, "from 1 to"),
        ("backbone.signal.n_times", 10**12, "too large"),
        ("backbone.signal.n_times", float("inf"), "damaged"),
        ("backbone.signal.sfreq", 1e12, "Hz"),
        ("backbone.signal.ch_names", [f"E{n}" for n in range(100_000)], "channels"),
        ("adapter.options.rank", 10**12, "from 1 to"),
        ("backbone.lora", {"rank": 10**9}, "from 1 to"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_absurd_sizes(path, value, message, folder):
    edit(folder, path, value)
    with pytest.raises(EEGHeadsError, match=message):
        EEGClassifier.from_pretrained(folder)


@pytest.mark.parametrize("value", [None, "text", [], {"a": 1}, -1])
def test_any_section_of_the_wrong_type_is_refused_in_words(value, folder):
    original = (folder / "config.json").read_text()
    sections = (
        "kind",
        "backbone",
        "head",
        "preprocessing",
        "backbone.signal",
        "head.spec",
        "head.name",
        "adapter.name",
    )
    for path in sections:
        (folder / "config.json").write_text(original)
        edit(folder, path, value)
        with pytest.raises(EEGHeadsError):
            EEGClassifier.from_pretrained(folder)


def test_a_damaged_config_is_not_pushed(folder, hub, cli):
    edit(folder, "backbone", [1])
    assert "damaged" in cli("push", folder, "me/model", "--token", hub.token, status=2).stderr
    assert not hub.repos


def test_a_table_must_have_a_row_for_each_name(folder):
    tensors = load_file(folder / "model.safetensors") | {"adapter.people.roster": encode_names(["ann", "bob"])}
    save_file({key: value.clone() for key, value in tensors.items()}, folder / "model.safetensors")
    with pytest.raises(EEGHeadsError, match="missing or damaged"):
        EEGClassifier.from_pretrained(folder)


def test_a_config_cannot_name_a_local_file(folder, tmp_path):
    (tmp_path / "preset.toml").write_text('adapter = "subject-lora"')
    edit(folder, "adapter.name", str(tmp_path / "preset.toml"))
    with pytest.raises(EEGHeadsError, match="Unknown adapter"):
        EEGClassifier.from_pretrained(folder)
    model = tiny()
    model.backbone.save_pretrained(tmp_path / "backbone")
    model.backbone.origin = {"source": str(tmp_path / "backbone"), "fingerprint": model.backbone.fingerprint()}
    model.head.save_pretrained(tmp_path / "head")
    with pytest.raises(EEGHeadsError, match="whole model is needed"):
        EEGClassifier.from_pretrained(tmp_path / "head")


@pytest.mark.parametrize("option", ["verify", "cache_dir", "token"])
def test_a_config_cannot_steer_the_download_of_its_backbone(option, hub, tmp_path):
    model = tiny()
    model.backbone.push_to_hub("me/backbone", token=hub.token)
    model.head.save_pretrained(tmp_path / "head")
    edit(tmp_path / "head", f"backbone.options.{option}", str(tmp_path / "elsewhere"))
    with pytest.raises(EEGHeadsError, match=f"Unknown option of backbone eegnet: '{option}'"):
        EEGClassifier.from_pretrained(tmp_path / "head")


def die_while_saving(model, folder, renames):
    """End this process outright just before one of the save's renames, so that nothing is cleaned up."""
    replace, left = Path.replace, iter(range(renames))

    def counted(self, target):
        if next(left, None) is None:
            os.kill(os.getpid(), signal.SIGKILL)
        return replace(self, target)

    Path.replace = counted
    model.save_pretrained(folder)


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_killed_save_leaves_the_old_model_or_the_new(tmp_path):
    old, new, outcomes = tiny(head="linear"), tiny(head="mlp"), []
    x = batch(old)
    for renames in range(5):
        old.save_pretrained(tmp_path)
        process = multiprocessing.get_context("fork").Process(target=die_while_saving, args=(new, tmp_path, renames))
        process.start()
        process.join()
        loaded = EEGClassifier.from_pretrained(tmp_path)
        assert torch.equal(loaded(x), {"linear": old, "mlp": new}[loaded.head.name](x))
        outcomes.append((process.exitcode, loaded.head.name))
    assert set(outcomes) == {(-signal.SIGKILL, "linear"), (-signal.SIGKILL, "mlp"), (0, "mlp")}
