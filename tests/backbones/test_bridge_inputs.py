"""What reaches each bridged checkpoint, and what its licence and its corpora mean for a user."""

import json
import sys
import types
import warnings
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import torch
from peers import BANK, FURTHER, NAMES, NINE, ROWS, models, published, stand_in, upload
from peers import bank as bank
from released_bridge import released
from safetensors.torch import load_file, save_file

from eegheads import AutoBackbone, AutoHead, EEGClassifier, EEGHeadsError, Model, Signal, Trials, evaluate, fit
from eegheads.backbones.braindecode import networks
from eegheads.errors import Notice
from eegheads.evaluation.corpora import corpus_caveats
from eegheads.hub.format import Saved
from eegheads.hub.saveable import Snapshot
from eegheads.training.building import build_model

QUICK = {"cv": 0, "solver": "ridge"}


def noise(rate=200, names=NAMES, count=8):
    x = np.random.default_rng(0).normal(0, 20, (count, len(names), 2 * rate)).astype(np.float32)
    people = np.arange(count) // 2
    return Trials.from_arrays(x, np.arange(count) % 2, sfreq=rate, ch_names=names, subjects=people, unit="uV")


def around(backbone):
    return EEGClassifier(backbone, AutoHead.create("linear", backbone.feature_spec, 2))


def fresh(name, names, **options):
    network, rate, sizes = NINE[name]
    sizes = {key: value for key, value in sizes.items() if key != "chan_pos_idx"}
    return AutoBackbone.create(f"braindecode:{network}", Signal(names, rate, 2 * rate), **sizes, **options)


def arriving(backbone, trials):
    seen = []
    backbone.module.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0].numpy()))
    backbone.encode(trials)
    return seen[0]


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@contextmanager
def silent(about=""):
    with warnings.catch_warnings(record=True, action="always") as heard:
        yield
    assert [str(w.message) for w in heard if issubclass(w.category, Notice) and about in str(w.message)] == []


@pytest.mark.parametrize("name", [*NINE, *FURTHER])
def test_each_checkpoint_gets_its_own_amplitude_and_rate(name, tmp_path, hub):
    hub.publish("braindecode/STEEGFormer-small", {"steegformer_channels.json": json.dumps(ROWS).encode()})
    published(name, tmp_path / "peer", hub)
    rows = {"places": dict(zip(NAMES, range(200, 204), strict=True))} if name.endswith("v2") else {}
    trials = noise((NINE | FURTHER)[name][1])
    x = arriving(backbone := AutoBackbone.from_pretrained(name, trials.signal, **rows), trials)
    assert backbone.input_signal.sfreq == trials.signal.sfreq
    if name == "bendr":
        np.testing.assert_allclose(x[:, -1, 0], 2 * np.ptp(trials.x, axis=(1, 2)) / 4860.6 - 1, atol=1e-6)
        return
    sizes = {"eegpt": 0.02 * 0.75**0.5, "signal": 20, "zuna": 0.1, "luna": 1, "steegformer": 1}
    assert x.std() == pytest.approx(sizes.get(name.split("-")[0], 0.2), rel=0.03)
    assert (np.abs(x.mean(1)).max() < 1e-7) == (name == "eegpt")
    if name.startswith("steegformer"):
        assert backbone.module.channel_indices.tolist() == (list(range(200, 204)) if rows else [3, 4, 0, 2])


def test_zuna_equals_braindecode_and_takes_a_lora_and_an_inner_layer(tmp_path, hub):
    peer, trials = published("zuna", tmp_path / "peer", hub), noise(256)
    backbone = AutoBackbone.from_pretrained("zuna", Signal(NAMES, 256, 780))
    x = 0.1 * torch.randn(2, 4, backbone.input_signal.n_times)
    torch.testing.assert_close(backbone(x).tokens.mean(2), peer(x, return_features=True)["features"])
    model = around(AutoBackbone.from_pretrained("zuna", trials.signal))
    last = model.predict_proba(trials)
    np.testing.assert_allclose(model.read_layer(2).predict_proba(trials), last, atol=1e-6)
    assert len(model.add_lora().backbone.lora["targets"]) == 4


def test_unpublished_rows_must_be_given(tmp_path, hub):
    published("steegformer-large-v2", tmp_path / "peer", hub)
    with pytest.raises(EEGHeadsError, match="is not published"):
        AutoBackbone.from_pretrained("steegformer-large-v2", noise().signal)


def test_lunas_own_file_loads_with_its_two_norms(tmp_path, hub):
    peer, trials = stand_in(folder := tmp_path / "peer", *NINE["luna-base"]), noise(256)
    tensors = load_file(folder / "model.safetensors")
    for name in ("channel_location_embedder", "cross_attn.ffn"):
        mlp = peer.get_submodule(name)
        norm = torch.nn.LayerNorm(mlp.fc2.in_features)
        torch.nn.init.normal_(norm.bias)
        mlp.act = torch.nn.Sequential(mlp.act, norm)
        tensors |= {f"{name}.norm.{key}": value for key, value in norm.state_dict().items()}
    theirs = {
        k.replace("embedder.", "embedder.0.").replace("temperature", "temparature"): v for k, v in tensors.items()
    }
    save_file(theirs, folder / "model.safetensors")
    upload("luna-base", folder, hub)
    model, peer.final_layer = around(AutoBackbone.from_pretrained("luna-base", trials.signal)), torch.nn.Identity()
    x = torch.randn(2, 4, 512)
    torch.testing.assert_close(model.backbone(x).tokens[:, 0], peer(x))
    for part, place in ((model, tmp_path / "model"), (model.head, tmp_path / "head")):
        part.save_pretrained(place)
        assert np.array_equal(Model.from_pretrained(place).predict_proba(trials), model.predict_proba(trials))


def test_bendrs_own_config_loads_and_its_norm_does_nothing(tmp_path):
    stand_in(tmp_path / "peer", *NINE["bendr"], models.bendr.BENDR_CHANNEL_ORDER)
    edit(tmp_path / "peer" / "config.json", n_chans_pretrained=20, chan_proj_max_norm=1.0)
    with silent("config"):
        backbone = AutoBackbone.from_pretrained(tmp_path / "peer", (trials := noise(256)).signal)
    before = backbone.encode(trials).tokens
    torch.nn.init.normal_(backbone.module.contextualizer.norm.weight)
    assert torch.equal(backbone.encode(trials).tokens, before)


def test_reves_own_folder_is_recognised_with_its_licence(tmp_path, hub):
    stand_in(folder := tmp_path / "peer", *NINE["reve-base"])
    own = {"model_type": "reve", "architectures": ["Reve"], "auto_map": {}, "noise_ratio": 0.0025, "dtype": "float32"}
    (folder / "config.json").write_text(json.dumps(NINE["reve-base"][2] | own | {"transformers_version": "4.56.2"}))
    (folder / "README.md").unlink()
    with silent("config"):
        backbone = AutoBackbone.from_pretrained(folder, noise().signal)
    assert float(backbone.scale) == 100
    with pytest.raises(EEGHeadsError, match="REVE Responsible Use License"):
        backbone.push_to_hub("me/copy", token=hub.token)


def test_eegpt_drops_untrained_rows_and_averages_only_what_shares_a_reference():
    with pytest.warns(Notice, match="rows for AF7, PO6, but its pretraining never"):
        assert fresh("eegpt", ["AF7", "C3", "PO6", "C4"]).signal.ch_names == ["C3", "C4"]
    for names in (["Cz"], ["Fpz-Cz", "Pz-Oz"]):
        with pytest.warns(Notice, match="as recorded"):
            backbone = fresh("eegpt", names)
        np.testing.assert_allclose(arriving(backbone, trials := noise(256, names)), trials.x / 1000, atol=1e-7)


def test_pairs_are_placed_with_a_notice(tmp_path, hub):
    hub.publish("braindecode/STEEGFormer-small", {"steegformer_channels.json": json.dumps(ROWS).encode()})
    names, backbones = ["C3-A2", "Fz-Cz"], {}
    for name in ("reve-base", "luna-base", "eegpt", "signal-jepa", "steegformer-small", "bendr"):
        with pytest.warns(Notice, match="reads .*C3-A2 at C3"):
            backbones[name] = fresh(name, names)
        assert set(backbones[name].signal.ch_names) == set(names)
    midway = np.mean([BANK["Fz"], BANK["Cz"]], 0)
    np.testing.assert_allclose(backbones["reve-base"].module.default_pos, [BANK["C3"], midway], atol=1e-7)
    assert backbones["luna-base"].options["places"]["C3-A2"] == fresh("luna-base", ["C3"]).options["places"]["C3"]
    assert torch.equal(backbones["eegpt"].module.chans_id, fresh("eegpt", ["C3", "Fz"]).module.chans_id)
    assert backbones["steegformer-small"].options["places"] == {"C3-A2": 4, "Fz-Cz": 0}
    assert [backbones["bendr"].input_signal.ch_names.index(name) for name in names] == [8, 4]


def test_a_whole_bipolar_montage_finds_room_in_any_order():
    chains = ["Fp1 F7 T3 T5 O1", "Fp2 F8 T4 T6 O2", "Fp1 F3 C3 P3 O1", "Fp2 F4 C4 P4 O2", "Fz Cz Pz"]
    pairs = [f"{a}-{b}" for chain in map(str.split, chains) for a, b in pairwise(chain)]
    rows = fresh("bendr", pairs).input_signal.ch_names
    assert set(pairs) < set(rows) and rows == fresh("bendr", pairs[::-1]).input_signal.ch_names


def test_reve_trusts_numbered_names_on_its_two_caps_only(tmp_path):
    def cap(banks):
        return [f"{bank}{number}" for bank in banks for number in range(1, 33)]

    def net(size):
        return [f"E{number}" for number in range(1, size + 1)]

    table = {name: [0, 0, 0.01] for name in cap("ABCD") + net(129)} | BANK
    table |= {f"biosemi128_{name}": [0, 0, 0.02] for name in cap("ABCD")}
    (tmp_path / "reve_positions.json").write_text(json.dumps(table))
    with pytest.warns(Notice, match="for those of BioSemi's cap of 128"):
        assert fresh("reve-base", cap("ABCD")).options["places"] == {name: [0, 0, 0.02] for name in cap("ABCD")}
    with pytest.warns(Notice, match="for those of EGI's net of 128"):
        assert fresh("reve-base", [*net(128), "Cz"]).signal.ch_names == net(128)
    for names in (cap("A"), cap("AB"), cap("ABCDE"), cap("ABCDEFGH"), net(32), net(64), net(256)):
        with pytest.warns(Notice, match="cap="), pytest.raises(EEGHeadsError, match="can place none"):
            fresh("reve-base", names)
    assert fresh("reve-base", net(8), cap="egi128").signal.ch_names == net(8)
    with pytest.raises(EEGHeadsError, match="cap has no effect"):
        fresh("eegpt", NAMES, cap="egi128")
    with silent("numbered"):
        fresh("reve-base", NAMES)


@pytest.mark.parametrize("name", ["reve-base", "eegpt", "bendr", "luna-base"])
def test_what_the_release_saved_keeps_its_input_and_its_answers(name, tmp_path, hub):
    x = 20 * np.sin(np.arange(8000).reshape(4, 5, 400) ** 1.3 / 50).astype(np.float32) * np.arange(1, 5)[:, None, None]
    trials = Trials.from_arrays(x, sfreq=200, ch_names=["O2", "C3", "AF7", "P4", "C4-A1"], unit="uV")
    (tmp_path / "reve_positions.json").write_text(json.dumps(BANK | {"C4": [0.06, 0, 0.06]}))
    old = released(name, tmp_path)
    whole, head = Model.from_pretrained(old / "model"), old / "head"
    (folder := tmp_path / "peer").mkdir()
    save_file({k: v.clone() for k, v in whole.backbone.module.state_dict().items()}, folder / "model.safetensors")
    (folder / "config.json").write_text(json.dumps(whole.backbone.options["arguments"] | {"n_outputs": 2}))
    upload(name, folder, hub, whole.backbone.origin["revision"])
    today = AutoBackbone.from_pretrained(name, trials.signal)
    assert today.encode(trials).cls.sub(whole.backbone.encode(trials).cls).abs().max() > 1e-4
    with silent():
        rebuilt = [Model.from_pretrained(head), Model.from_pretrained(head, backbone=today)]
        rebuilt.append(EEGClassifier(today, AutoHead.from_pretrained(head)))
    rebuilt[-1].head.save_pretrained(tmp_path / "again")
    for model in (whole, *rebuilt, Model.from_pretrained(tmp_path / "again")):
        answers = json.loads((old / "answers.json").read_text())
        np.testing.assert_allclose(model.predict_proba(trials)[:, 0], answers, atol=1e-5)


def test_classes_are_found_when_braindecode_imports_them_on_first_access(monkeypatch):
    lazy = types.ModuleType("models")
    vars(lazy).update(__all__=models.__all__, __getattr__=lambda name: getattr(models, name))
    monkeypatch.setattr(sys.modules["braindecode"], "models", lazy)
    assert networks.classes()["REVE"] is models.REVE


def test_another_major_version_of_braindecode_is_named(tmp_path, monkeypatch):
    around(fresh("eegpt", NAMES)).save_pretrained(tmp_path / "model")
    monkeypatch.setattr(networks, "version", lambda: "1.99")
    with silent():
        Model.from_pretrained(tmp_path / "model")
    monkeypatch.setattr(networks, "version", lambda: "2.0.0")
    with pytest.warns(Notice, match=r"saved with braindecode 1\..*, and 2.0.0 is installed"):
        Model.from_pretrained(tmp_path / "model")


@pytest.mark.parametrize(
    ("name", "band"), [("signal-jepa", (0.5, 40)), ("reve-base", (0.5, 99.5)), ("luna-base", (0.1, 75))]
)
def test_the_band_is_the_checkpoints_unless_another_is_chosen(name, band, tmp_path, hub):
    published(name, tmp_path / "peer", hub)
    trials = noise(256)
    with silent("pretrained on"):
        model = fit(around(AutoBackbone.from_pretrained(name, trials.signal)), trials, **QUICK).model
    assert [step.band for step in model.filters] == [band]
    with pytest.warns(Notice, match="these trials are filtered to 0.3-75 Hz"):
        model = fit("linear-probe", trials, backbone=name, band=(0.3, 75), **QUICK).model
    assert [step.band for step in model.filters] == [(0.3, 75)]


def test_the_command_line_does_not_filter_before_it_knows_the_band(tmp_path, hub, cli):
    published("reve-base", tmp_path / "peer", hub)
    arrays = {key: getattr(noise(), key) for key in ("x", "labels", "subjects")}
    np.savez(data := tmp_path / "data.npz", **arrays, sfreq=200, ch_names=NAMES, unit="uV")
    options = ["--backbone", "reve-base", "--set", "solver=ridge", "--cv", 0, "--out", run := tmp_path / "run"]
    cli("fit", "linear-probe", data, *options)
    assert [step.band for step in Model.from_pretrained(run).filters] == [(0.5, 99.5)]


def test_push_refuses_every_part_that_holds_reves_weights(tmp_path, hub, cli, monkeypatch):
    monkeypatch.setenv("HF_TOKEN", hub.token)
    published("reve-base", tmp_path / "peer", hub)
    frozen, lora, personal = (around(AutoBackbone.from_pretrained("reve-base", noise().signal)) for _ in range(3))
    lora.add_lora()
    personal.add_adapter("subject-lora").adapter.people.add(["a"])
    blend = Snapshot(Saved.of_members({"kind": "blend"}, [around(fresh("eegpt", NAMES)).to_saved(), frozen.to_saved()]))
    # The release recorded no terms, and a backbone forgets its source once its weights have changed.
    old = released("reve-base", tmp_path) / "model"
    earlier = Model.from_pretrained(old).backbone
    torch.nn.init.normal_(next(earlier.parameters()))
    earlier.save_pretrained(tmp_path / "changed")
    changed = AutoBackbone.from_pretrained(tmp_path / "changed")
    parts = [frozen, frozen.backbone, lora.head, lora.shared_lora(), personal.adapter, personal.subject_adapter("a")]
    unnamed = earlier.to_saved()  # as the release saved weights from a folder
    unnamed.config["backbone"]["origin"] = {"fingerprint": earlier.fingerprint()}
    del unnamed.config["backbone"]["braindecode_version"]
    for part in (*parts, blend, changed, Snapshot(unnamed)):
        with pytest.raises(EEGHeadsError, match=r"REVE Responsible Use License.*have_permission=True"):
            part.push_to_hub("me/reve")
    cli("push", old, "me/reve", status=2)
    assert "me/reve" not in hub.repos
    cli("push", old, "me/reve", "--have-permission")
    frozen.head.push_to_hub("me/head")
    around(frozen.backbone.randomized()).push_to_hub("me/random")
    assert all("model.safetensors" in hub.files(f"me/{name}") for name in ("reve", "head", "random"))


def test_push_refuses_only_a_changed_copy_of_luna(tmp_path, hub):
    published("luna-base", tmp_path / "peer", hub)
    model, options = around(AutoBackbone.from_pretrained("luna-base", noise(256).signal)), {"token": hub.token}
    model.push_to_hub("me/frozen", **options, license="other")
    torch.nn.init.normal_(model.backbone.module.norm.weight)
    model.save_pretrained(tmp_path / "run")
    with pytest.raises(EEGHeadsError, match=r"CC BY-ND 4.0, which forbids sharing a changed copy"):
        AutoBackbone.from_pretrained(tmp_path / "run").push_to_hub("me/tuned", **options)
    assert "me/frozen" in hub.repos and "me/tuned" not in hub.repos


def test_a_score_on_a_corpus_of_the_checkpoint_has_a_caveat(tmp_path, hub):
    published("steegformer-small", tmp_path / "peer", hub)

    def kinds(result):
        return [each["kind"] for each in result.metrics["caveats"]]

    def of(code):
        return replace(trials := noise(128), recordings=np.array([f"{code}/{who}/0/0" for who in trials.subjects]))

    settings = {"backbone": "steegformer-small", "cv": 2, "solver": "ridge"}
    with pytest.warns(Notice, match="steegformer-small lists bcic2b among"):
        result = fit("linear-probe", of("BNCI2014-004"), **settings)
    assert "pretrained_on" in kinds(result) and "pretrained_on" in kinds(evaluate(result.model, of("BNCI2014-001")))
    assert not corpus_caveats(result.model, None, of("BNCI2015-001"))
    assert not corpus_caveats(around(result.model.backbone.randomized()), None, of("BNCI2014-004"))


@pytest.mark.parametrize(
    ("name", "public", "seen"),
    [
        ("labram-base", "PhysionetMotorImagery", True),
        ("labram-base", "tuab", False),
        ("cbramod-base", "tuev", True),
        ("biot-six-datasets-18", "CHBMIT", True),
        ("biot-prest-16", "tuab", False),
    ],
)
def test_our_own_three_know_their_corpora_also_in_a_search(name, public, seen):
    trials = replace(noise(), datasets=np.full(8, public))
    model = build_model("auto", trials, backbone=name)
    assert bool(corpus_caveats(model, model.recipe, trials)) == seen
