"""Foreign checkpoints: their layouts, strict and safe reading, and every way to name one."""

import argparse
import fractions
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from stand_ins import FAMILIES, noise, official, saved

from eegheads import AutoBackbone, EEGClassifier, EEGHeadsError, Notice
from eegheads.backbones import checkpoints
from eegheads.backbones.checkpoints import read_checkpoint
from eegheads.utils import resources
from eegheads.utils.files import sha256

TRIALS = noise()


def load(source, **options):
    return AutoBackbone.from_pretrained(source, TRIALS.signal, **options)


def renamed(tensors, *steps):
    for pattern, replacement in steps:
        tensors = {re.sub(pattern, replacement, key): value for key, value in tensors.items()}
    return tensors


def labram_encoder():
    tensors = official("labram").items()
    return {k.removeprefix("student."): v for k, v in tensors if k.startswith("student.") and "lm_head" not in k}


@pytest.fixture
def read(tmp_path):
    return lambda content, **options: load(saved(content, tmp_path / "file.pth"), **options)


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return saved(official("cbramod"), tmp_path_factory.mktemp("checkpoint") / "cbramod.pth")


@pytest.fixture(params=["repo", "url"])
def preset(request, hub, file, tmp_path):
    """A checkpoint on the loopback Hub, and a file like those of `adapters/` that pins it."""
    commit = hub.publish("lab/model", {"a+b.pth": file.read_bytes()})
    hub.publish("lab/model", {"a+b.pth": b"a later upload"})
    source = {
        "repo": f'repo = "lab/model"\nfile = "a+b.pth"\nrevision = "{commit}"',
        "url": f'url = "{hub.url}/lab/model/resolve/{commit}/a%2Bb.pth"',
    }[request.param]
    path = tmp_path / "mine.toml"
    path.write_text(f'backbone = "cbramod"\n[source]\n{source}\nsha256 = "{sha256(file)}"\n')
    return path


@pytest.mark.parametrize("family", FAMILIES)
def test_every_layout_gives_the_same_weights(family, read, tmp_path):
    tensors, head = official(family), torch.zeros(2, 200)
    if family == "labram":
        tuned = labram_encoder() | {"head.weight": head, "blocks.0.attn.relative_position_index": head}
        steps = [("pos_embed", "position_embedding"), ("time_embed", "temporal_embedding"), ("fc1", "0"), ("fc2", "2")]
        peer = renamed(labram_encoder(), *steps, ("patch_embed", "patch_embed.temporal_conv"))
    else:
        tuned = renamed(tensors, ("^", "biot." if family == "biot" else "backbone.")) | {"classifier.1.weight": head}
        peer = renamed(tensors, ("^", "encoder." if family == "biot" else ""))
    with pytest.warns(Notice, match="holds 1 blocks"):
        expected = read(tensors)
    assert expected.name == family and not expected.training
    for content in (
        {"model": tuned},
        {"state_dict": renamed(tuned, ("^", "model."))},
        renamed(tuned, ("^", "module.")),
    ):
        assert read(content).fingerprint() == expected.fingerprint()
    safetensors.torch.save_file(peer | {"final_layer.weight": head}, tmp_path / "model.safetensors")
    assert load(tmp_path).fingerprint() == expected.fingerprint()
    assert read(official(family, seed=1)).fingerprint() != expected.fingerprint()


def test_the_old_format_is_read_exactly_and_runs_no_code(tmp_path):
    def old(content):
        torch.save(content, path, _use_new_zipfile_serialization=False)
        return path

    path, grid = tmp_path / "old.pth", torch.randn(4, 6)
    tensors = {"view": grid[1:, ::2].T, "grid": grid, "empty": torch.empty(0, 3), "one": torch.tensor(3)}
    tensors |= {str(kind): grid.to(kind) for kind in (torch.half, torch.bfloat16, torch.double, torch.bool)}
    tensors["parameter"] = torch.nn.Parameter(grid + 1)
    torch.testing.assert_close(read_checkpoint(old({"model": tensors})), tensors, atol=0, rtol=0)
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(EEGHeadsError, match="ends early"):
        read_checkpoint(path)
    with pytest.raises(EEGHeadsError, match=r"getcwd, which could run code"):
        read_checkpoint(old({"model": tensors, "hook": os.getcwd}))


@pytest.mark.parametrize("module", [b"numpy._core", b"numpy.core"])
def test_a_training_checkpoint_from_either_numpy_loads(module, tmp_path):
    model = official("labram") | {"logit_scale": torch.tensor(2.0)}
    content = {"model": model, "optimizer": {"lr": np.float64(1e-4)}, "args": argparse.Namespace(lr=1.0), "epoch": 3}
    path = tmp_path / "labram.pth"
    torch.save(content, path, _use_new_zipfile_serialization=False)
    path.write_bytes(path.read_bytes().replace(b"numpy._core", module))
    assert torch.equal(load(path).pos_embed, model["student.pos_embed"])


@pytest.mark.parametrize("leftover", [{}, {"norm.weight": torch.ones(200), "norm.bias": torch.zeros(200)}])
def test_fc_norm_acts_on_the_mean_of_unnormalised_tokens(leftover, read):
    tensors = renamed(labram_encoder(), (r"^norm\.", "fc_norm.")) | leftover
    features = read(tensors).encode(TRIALS)
    affine = tensors["fc_norm.weight"], tensors["fc_norm.bias"]
    torch.testing.assert_close(features.cls, torch.layer_norm(features.tokens.mean((1, 2)), (200,), *affine, 1e-6))
    plain = read(labram_encoder()).encode(TRIALS).tokens
    torch.testing.assert_close(torch.layer_norm(features.tokens, (200,), *affine, 1e-6), plain)


def test_query_and_value_biases_are_packed_around_a_zero_key_bias(read):
    query, value = torch.randn(2, 200)
    tensors = labram_encoder() | {"blocks.0.attn.q_bias": query}
    bias = read(tensors | {"blocks.0.attn.v_bias": value}).blocks[0].attn.qkv.bias
    assert torch.equal(bias, torch.cat([query, torch.zeros(200), value]))
    with pytest.raises(EEGHeadsError, match="q_bias"):
        read(tensors)


def test_a_short_time_table_limits_the_length_of_a_piece(read):
    tensors = labram_encoder()
    short = read(tensors | {"time_embed": tensors["time_embed"][:, :3]})
    assert torch.equal(short.encode(TRIALS).tokens, read(tensors).encode(TRIALS).tokens)
    with pytest.warns(Notice, match="up to 1 s at once"):
        read(tensors | {"time_embed": tensors["time_embed"][:, :1]})


@pytest.mark.parametrize(
    ("family", "key"),
    [
        ("labram", "student.blocks.0.attn.k_norm.bias"),
        ("labram", "student.time_embed"),
        ("biot", "positional_encoding.pe"),
        ("biot", "channel_tokens.weight"),
        ("cbramod", "encoder.layers.0.self_attn_t.in_proj_bias"),
    ],
)
def test_missing_extra_and_misshapen_tensors_are_errors(family, key, read):
    tensors = official(family)
    with pytest.raises(EEGHeadsError, match="lacks the tensors"):
        read({name: value for name, value in tensors.items() if name != key})
    with pytest.raises(EEGHeadsError, match="unknown tensors surprise"):
        read(tensors | {"surprise": torch.ones(1)})
    with pytest.raises(EEGHeadsError, match="does not fit"):
        read(tensors | {key: tensors[key][..., :-1]})


def test_two_tensors_for_one_place_are_an_error(read):
    with pytest.raises(EEGHeadsError, match=r"both student\.cls_token and cls_token"):
        read(official("labram") | {"cls_token": torch.zeros(1, 1, 200)})


def test_a_biot_with_unnamed_channel_rows_is_explained(read):
    with pytest.raises(EEGHeadsError, match="22 channel rows"):
        read(official("biot") | {"channel_tokens.weight": torch.zeros(22, 256)})


def test_an_unlisted_global_is_refused_by_name(read):
    with pytest.raises(EEGHeadsError, match=r"fractions\.Fraction.*refused"):
        read({"model": official("cbramod"), "note": fractions.Fraction(1, 3)})


def test_a_pickle_runs_no_code(read, tmp_path):
    class Maker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    with pytest.raises(EEGHeadsError, match="mkdir"):
        read({"model": Maker()})
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize("content", [{"conv.weight": torch.ones(1)}, {}, [1, 2], torch.ones(1), {"model": None}])
def test_another_network_is_not_taken_for_a_backbone(content, read):
    with pytest.raises(EEGHeadsError, match="not a checkpoint of biot, cbramod, labram"):
        read(content)


@pytest.mark.parametrize("name", ["a.pth", "a.safetensors"])
def test_cut_and_wrong_files(name, file, tmp_path):
    whole = safetensors.torch.save(official("cbramod"))
    pointer = b"version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 1\n"
    for content in (b"", b"<!DOCTYPE html><html>", pointer, file.read_bytes()[:-999], whole[:-999]):
        (tmp_path / name).write_bytes(content)
        with pytest.raises(EEGHeadsError, match=rf"{name}.*ownload it again"):
            load(tmp_path / name)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("labram-bsae", "Did you mean 'labram-base'"),
        ("labram", "architecture.*labram-base"),
        ("nowhere/file.pth", "no checkpoint"),
        ("nowhere.toml", "no file"),
        ("lab/nothing", "neither a folder here nor a repository"),
    ],
)
def test_wrong_names(source, message, hub):
    with pytest.raises(EEGHeadsError, match=message):
        load(source)


def test_a_preset_is_pinned_and_downloads_once(preset, hub, file):
    assert load(preset, revision=None).fingerprint() == load(file).fingerprint()
    hub.requests.clear()
    load(preset)
    load(preset, local_files_only=True)
    assert not hub.requests


def test_a_new_name_is_one_new_file(preset, file, monkeypatch):
    shipped = resources.shipped
    monkeypatch.setattr(resources, "shipped", lambda kind: {**shipped(kind), "mine": preset})
    assert load("mine").origin["source"] == load(file).origin["source"] == "mine"


def test_a_wrong_hash_is_refused_until_overridden(preset, hub, file):
    preset.write_text(preset.read_text().replace(sha256(file), "0" * 64))
    with pytest.raises(EEGHeadsError, match=f"{sha256(file)}, not the recorded 0+.*verify=False") as refusal:
        load(preset)
    Path(re.search(r"Delete (\S+)", str(refusal.value))[1]).unlink()
    hub.requests.clear()
    assert load(preset, verify=False).name == "cbramod"
    assert any(method == "GET" and path.endswith(".pth") for method, path in hub.requests)


@pytest.mark.parametrize("fault", [500, 403, "cut"])
def test_a_failed_download_is_explained_and_not_kept(fault, preset, hub):
    hub.fault = fault
    with pytest.raises(EEGHeadsError, match="Could not download") as failure:
        load(preset)
    assert len(str(failure.value)) < 400
    hub.fault = None
    assert load(preset).name == "cbramod"


def test_offline_with_an_empty_cache(preset, hub):
    with pytest.raises(EEGHeadsError, match="offline"):
        load(preset, local_files_only=True)
    assert not hub.requests


@pytest.mark.parametrize("source", ['url = "weights.pth"', 'repo = "lab/model"'])
def test_a_malformed_preset(source, hub, tmp_path):
    (tmp_path / "a.toml").write_text(f"[source]\n{source}")
    with pytest.raises(EEGHeadsError, match=r"(?i)url"):
        load(tmp_path / "a.toml")


@pytest.mark.parametrize("name", ["pytorch_model.bin", "pretrained_weights.pth", "tuned.ckpt"])
@pytest.mark.parametrize("beside", [{}, {"config.json": b'{"n_chans": 19}'}])
def test_a_hub_id_loads_and_then_works_offline(name, beside, hub, file):
    commit = hub.publish("lab/model", {name: file.read_bytes(), **beside})
    backbone = load("lab/model")
    assert backbone.origin == {"source": "lab/model", "revision": commit, "fingerprint": load(file).fingerprint()}
    assert load("lab/model", local_files_only=True).origin == backbone.origin
    hub.fault = 500
    assert load("lab/model").origin == backbone.origin


def test_private_repositories_revisions_and_ambiguous_ones(hub, file):
    hub.publish("me/model", {"a.pth": b"", "b.pth": b""}, private=True)
    hub.publish("me/model", {"pytorch_model.bin": file.read_bytes()}, branch="v2")
    with pytest.raises(EEGHeadsError, match="private"):
        load("me/model")
    with pytest.raises(EEGHeadsError, match="no such revision"):
        load("me/model", token=hub.token, revision="v3")
    with pytest.raises(EEGHeadsError, match="Give the checkpoint file itself"):
        load("me/model", token=hub.token)
    assert load("me/model", token=hub.token, revision="v2").name == "cbramod"


def test_the_shipped_checkpoints_are_pinned_and_list_their_corpora():
    named = checkpoints.published()
    assert {"labram-base", "biot-prest-16", "biot-shhs-prest-18", "biot-six-datasets-18", "cbramod-base"} <= set(named)
    for entry in named.values():
        source = entry["source"]
        if entry["backbone"] == "chronos-bolt":  # the hash pins those that were downloaded
            assert entry["corpora"] and ("sha256" in source or entry["unconfirmed"])
            continue
        if "network" in entry:  # never downloaded, which the file must admit
            assert entry["unconfirmed"] and entry["corpora"] and "sha256" not in source
            continue
        assert re.fullmatch("[0-9a-f]{64}", source["sha256"]) and entry["corpora"]
        assert re.search("[0-9a-f]{40}", source.get("revision") or source["url"])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("recipe", ["linear-probe", "finetune"])
def test_a_checkpoint_file_trains_on_the_command_line(family, recipe, cli, tmp_path):
    x, labels = noise(count=24).x, np.arange(24) % 2
    names = list(TRIALS.signal.ch_names)
    subjects = np.arange(24) // 4
    np.savez(tmp_path / "data.npz", x=x, labels=labels, subjects=subjects, sfreq=200, ch_names=names, unit="uV")
    path = saved(official(family), tmp_path / "file.pth")
    options = ["--backbone", path, "--head", "rhop", "--epochs", 2, "--out", tmp_path / "run"]
    cli("fit", recipe, tmp_path / "data.npz", *options)
    backbone = EEGClassifier.from_pretrained(tmp_path / "run").backbone
    assert (backbone.fingerprint() == load(path).fingerprint()) == (recipe == "linear-probe")


@pytest.mark.skipif(not os.environ.get("EEGHEADS_TEST_DOWNLOADS"), reason="set EEGHEADS_TEST_DOWNLOADS=1 to download")
@pytest.mark.parametrize("name", sorted(checkpoints.published()))
def test_the_real_files(name):
    code = (
        "import sys; from eegheads import AutoBackbone; from stand_ins import noise; trials = noise()\n"
        "tokens = AutoBackbone.from_pretrained(sys.argv[1], trials.signal).encode(trials).tokens\n"
        "assert tokens.isfinite().all() and tokens.std(0).mean() > 1e-3"
    )
    online = os.environ | {"HF_HUB_OFFLINE": "0", "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", code, name], env=online, check=True)
