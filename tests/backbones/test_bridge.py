"""The bridge to braindecode, on tiny networks that braindecode itself saved."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from hub_server import Refusal
from peers import FURTHER, NAMES, NINE, ROWS, models, published, stand_in
from peers import bank as bank

from eegheads import AutoBackbone, AutoHead, EEGClassifier, EEGHeadsError, Signal, Trials, build_model
from eegheads.analysis.inspection import _mapping
from eegheads.analysis.saliency import _own_gradients
from eegheads.errors import Notice
from eegheads.integrations.export import export_model
from eegheads.training.optimizers import _depth_factors


def noise(rate=200, names=NAMES, count=4):
    x = np.random.default_rng(0).normal(3, 20, (count, len(names), 3 * rate)).astype(np.float32)
    people = np.arange(count) // 2
    return Trials.from_arrays(x, np.arange(count) % 2, sfreq=rate, ch_names=names, subjects=people, unit="uV")


def around(backbone, head="linear"):
    return EEGClassifier(backbone, AutoHead.create(head, backbone.feature_spec, 2))


@torch.no_grad()
def expected(name, peer, x):
    """braindecode's features as a grid, from input that is scaled here."""
    x = torch.tensor(x)
    z = (x - x.mean(-1, keepdim=True)) / x.std(-1, keepdim=True, correction=0)
    if name == "luna-base":
        peer.final_layer = torch.nn.Identity()
        return peer(z)[:, None]
    if name == "bendr":
        low, high, z = x.amin((1, 2), keepdim=True), x.amax((1, 2), keepdim=True), torch.zeros(len(x), 20, x.shape[2])
        z[:, [18, 8, 4, 15]], z[:, 19:] = 2 * (x - low) / (high - low) - 1, 2 * (high - low) / 4860.6 - 1
        peer.contextualizer.norm = torch.nn.Identity()
    own = {"signal-jepa": x, "eegpt": (x - x.mean(1, keepdim=True)) / 1000, "bendr": z, "steegformer-small": z}
    given = own.get(name, x / 100)
    features = peer(given, return_features=True)["features"]
    if name == "steegformer-small":
        return features.unflatten(1, (-1, 4)).transpose(1, 2)
    return features.reshape(len(x), 1 if name in ("bendr", "eegpt") else 4, -1, features.shape[-1])


@pytest.mark.parametrize("name", NINE)
def test_a_checkpoint_equals_braindecode_and_is_an_ordinary_backbone(name, tmp_path, hub):
    peer, trials = published(name, tmp_path / "peer", hub), noise(NINE[name][1])
    backbone = AutoBackbone.from_pretrained(name, trials.signal)
    tokens, theirs = backbone.encode(trials).tokens, expected(name, peer, np.array(trials.x))
    assert tokens.shape == theirs.shape and (tokens - theirs).abs().max() < 1e-5 * theirs.std()
    assert backbone.fingerprint() == backbone.origin["fingerprint"]
    fresh = backbone.randomized()
    assert not fresh.origin and fresh.fingerprint() != backbone.fingerprint()
    assert fresh.encode(trials).tokens.std(0).mean() > 1e-4

    model = around(backbone).eval()
    x = model.prepare(trials).batch(slice(None), backbone.scale)["x"]
    assert np.abs(_own_gradients(model, trials, np.eye(2)[[0, 1, 0, 1]])).sum((0, 2)).all()
    factors = _depth_factors(model, 0.5)
    blocks = backbone.module.get_submodule(backbone.options["blocks"])
    depths = [factors[id(next(block.parameters()))] for block in blocks]
    assert depths and depths == sorted(set(depths)) and min(factors.values()) < depths[0]
    for head in ("linear", "rhop", "hmlr"):
        around(backbone, head).train()(x, torch.tensor([0, 1, 0, 1]))["loss"].backward()
        gradients = torch.cat([p.grad.flatten() for p in blocks[0].parameters() if p.grad is not None])
        assert gradients.isfinite().all() and gradients.any()
        backbone.zero_grad()

    if name in ("codebrain", "eegdino-small"):
        with pytest.raises(EEGHeadsError, match=r"Drop (the setting )?layer"):
            around(backbone).read_layer(1)(x)
    else:
        first, last = (around(backbone).read_layer(k).eval().features(x).tokens for k in (1, len(blocks)))
        assert torch.allclose(last, tokens, atol=1e-4) and not torch.allclose(first, tokens, atol=1e-4)

    model.head.save_pretrained(tmp_path / "head")
    model.eval().add_lora()
    with torch.no_grad():
        for target in backbone.lora["targets"]:
            before = backbone(x).tokens
            backbone.get_submodule(target).lora_B["default"].weight.normal_(std=0.1)
            assert not torch.equal(backbone(x).tokens, before), target
    model.save_pretrained(tmp_path / "model")
    assert AutoBackbone.from_pretrained(name, trials.signal, local_files_only=True).origin == backbone.origin
    (tmp_path / "reve_positions.json").unlink()
    assert torch.equal(EEGClassifier.from_pretrained(tmp_path / "head").backbone.encode(trials).tokens, tokens)
    hub.requests.clear()
    assert torch.equal(EEGClassifier.from_pretrained(tmp_path / "model")(x), model(x)) and not hub.requests


@pytest.mark.parametrize("name", [name for name in NINE if name != "reve-large"])
def test_each_trial_of_a_batch_gets_its_own_persons_adapter(name):
    network, rate, sizes = NINE[name]
    trials, places = noise(rate), {"places": dict(zip(ROWS, range(5), strict=True))} if "steeg" in name else {}
    model = around(AutoBackbone.create(f"braindecode:{network}", trials.signal, **sizes, **places))
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.add_(0.05 * torch.randn_like(parameter))
        model.add_adapter("subject-lora").eval().adapter.people.add(["a", "b"])
        for parameter in model.adapter.parameters():
            parameter.normal_(std=0.1)
        x = model.prepare(trials).batch([0, 0], model.backbone.scale)["x"]

        def tokens(x, people):
            with model.personalised(people, len(x)):
                return model.backbone(x).tokens

        both = tokens(x, ["a", "b"])
        torch.testing.assert_close(both, torch.cat([tokens(x[:1], [who]) for who in "ab"]), atol=1e-4, rtol=1e-4)
        assert not torch.allclose(both[0], both[1])


@pytest.mark.parametrize("network", ["EEGConformer", "ATCNet", "ShallowFBCSPNet"])
def test_a_plain_network_is_tapped_before_its_classifier(network, tmp_path):
    peer, trials, seen = stand_in(tmp_path / "peer", network, 250, {}), noise(250, NAMES[::-1]), []
    for last in peer.final_layer if network == "ATCNet" else [peer.final_layer]:
        last.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    peer(torch.tensor(np.array(trials.x)).flip(1))
    theirs = seen[0].permute(0, 3, 2, 1) if seen[0].ndim == 4 else torch.stack(seen, 1)[:, None]
    (tmp_path / "peer" / "README.md").unlink()
    with pytest.warns(Notice, match="does not record the unit"):
        torch.testing.assert_close(
            AutoBackbone.from_pretrained(tmp_path / "peer", trials.signal).encode(trials).tokens, theirs
        )
    with pytest.raises(EEGHeadsError, match="lacks the channels O2"):
        AutoBackbone.from_pretrained(tmp_path / "peer", noise(250, NAMES[1:]).signal)
    assert (
        build_model("scratch", trials, backbone=f"braindecode:{network}", sfreq="none").backbone.feature_spec.shape
        == theirs.shape[1:]
    )


@pytest.mark.parametrize("network", ["EEGConformer", "ShallowFBCSPNet"])
def test_a_tapped_network_exports(network):
    model = build_model("scratch", noise(250), backbone=f"braindecode:{network}", sfreq="none").eval()
    x = torch.randn(3, *noise(250).x.shape[1:])
    torch.testing.assert_close(export_model(model).module()(x), model(x))


def test_a_saved_folder_fits_on_the_command_line_and_reloads_in_a_new_process(tmp_path, cli):
    stand_in(tmp_path / "peer", *NINE["eegdino-small"])
    trials = noise(count=12)
    arrays = {"x": trials.x, "labels": trials.labels, "subjects": trials.subjects}
    np.savez(data := tmp_path / "data.npz", **arrays, sfreq=200, ch_names=NAMES, unit="uV")
    options = ["--backbone", tmp_path / "peer", "--head", "rhop", "--epochs", 1, "--out", tmp_path / "run"]
    cli("fit", "linear-probe", data, *options)
    shutil.rmtree(tmp_path / "peer")
    code = "import sys, eegheads as e; print(e.Model.from_pretrained(sys.argv[1]).backbone.fingerprint())"
    found = subprocess.run([sys.executable, "-c", code, tmp_path / "run"], check=True, capture_output=True, text=True)
    assert found.stdout.strip() == EEGClassifier.from_pretrained(tmp_path / "run").backbone.origin["fingerprint"]


def test_a_users_toml_adds_a_checkpoint(tmp_path):
    peer, trials = stand_in(tmp_path / "peer", *NINE["eegdino-small"]), noise()
    text = 'backbone = "braindecode"\nnetwork = "EEGDINO"\n[source]\npath = "peer"\n[input]\n'
    (path := tmp_path / "mine.toml").write_text(text + "microvolts = 50")
    tokens = AutoBackbone.from_pretrained(path, trials.signal).encode(trials).tokens
    torch.testing.assert_close(tokens, expected("eegdino-small", peer, 2 * np.array(trials.x)))
    path.write_text(text + "microvolt = 50")
    with pytest.raises(EEGHeadsError, match="Did you mean 'microvolts'"):
        AutoBackbone.from_pretrained(path, trials.signal)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n_layer": 3}, "lacks the tensors"),
        ({"n_layer": 1}, "has unknown tensors"),
        ({"dim_feedforward": 10**6}, "far too large"),
        ({"activation": "collections.Counter"}, "no layer of torch.nn"),
        ({"novelty": 1}, "novelty, which the installed EEGDINO does not take"),
        ({"chs_info": [1]}, "damaged"),
    ],
)
def test_a_config_that_does_not_fit_is_refused(change, message, tmp_path):
    stand_in(tmp_path, *NINE["eegdino-small"])
    path = tmp_path / "config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(EEGHeadsError, match=message):
        AutoBackbone.from_pretrained(tmp_path, noise().signal)


@pytest.mark.parametrize(
    ("network", "sizes", "key", "value"),
    [
        ("BIOT", {"n_chans": 16, "num_layers": 1}, "hop_length", 50),
        ("BIOT", {"n_chans": 16, "num_layers": 1}, "num_heads", 4),
        ("Labram", {"n_chans": 128, "num_layers": 1}, "activation", torch.nn.ReLU),
        ("CBraMod", {"n_chans": 2, "n_layer": 1}, "nhead", 4),
    ],
)
def test_our_own_three_refuse_a_config_that_they_cannot_obey(network, sizes, key, value, tmp_path):
    signal, sizes = Signal(["C3", "P3"], 200, 400), sizes | {"n_outputs": 2, "n_times": 400, "sfreq": 200}
    getattr(models, network)(**sizes).save_pretrained(tmp_path / "usual")
    assert AutoBackbone.from_pretrained(tmp_path / "usual", signal).name == network.lower()
    getattr(models, network)(**sizes, **{key: value}).save_pretrained(tmp_path / "other")
    with pytest.raises(EEGHeadsError, match=f"says {key}="):
        AutoBackbone.from_pretrained(tmp_path / "other", signal)


@pytest.mark.parametrize("name", ["reve-base", "eegpt", "signal-jepa", "steegformer-small", "luna-base"])
def test_another_montage_is_placed_and_what_cannot_be_is_named(name, tmp_path, hub):
    stand_in(tmp_path / "peer", *NINE[name])
    (tmp_path / "peer" / "steegformer_channels.json").write_text(json.dumps(ROWS))
    with pytest.warns(Notice, match="cannot place odd;"):
        backbone = AutoBackbone.from_pretrained(tmp_path / "peer", Signal(["Cz", "odd", "C3"], 250, 750))
    assert backbone.signal.ch_names == ["Cz", "C3"]
    with pytest.raises(EEGHeadsError, match="none of the channels odd"):
        AutoBackbone.from_pretrained(tmp_path / "peer", Signal(["odd"], 250, 750))


def test_inspect_maps_channels_without_weights(hub):
    found = _mapping("signal-jepa", Signal(["Cz", "odd"], 250, 250))
    assert (found["sfreq"], found["channels"], hub.requests) == (128, {"Cz": "matched", "odd": "dropped"}, [])


def test_a_gated_checkpoint_says_how_to_get_access(hub):
    hub.fault = Refusal(403, "GatedRepo")
    with pytest.raises(EEGHeadsError, match=r"brain-bzh/reve-base is gated.*Ask for access"):
        AutoBackbone.from_pretrained("reve-base", noise().signal)


def test_without_braindecode_the_message_gives_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "braindecode", None)
    with pytest.raises(EEGHeadsError, match=r"pip install '\.\[braindecode\]'"):
        AutoBackbone.create("braindecode:ATCNet", noise().signal)


def test_a_network_whose_final_layer_gets_logits_is_refused():
    with pytest.raises(EEGHeadsError, match="has its logits before"):
        AutoBackbone.create("braindecode:SSTDPN", Signal(NAMES, 200, 800))


def test_our_own_three_also_run_through_the_bridge():
    assert AutoBackbone.create("braindecode:CBraMod", noise().signal, n_layer=1).feature_spec.shape == (4, 3, 200)
    assert AutoBackbone.create("braindecode:Labram", noise().signal, num_layers=1).feature_spec.width == 200


def test_the_default_tap_does_not_take_logits_in_silence():
    with pytest.warns(Notice, match="If these are logits"):
        AutoBackbone.from_module(models.EEGNet(n_chans=4, n_outputs=2, n_times=600), noise().signal)


@pytest.mark.parametrize(("name", "seconds", "patch"), [("zuna", 33.125, 32), ("steegformer-small", 256.125, 16)])
def test_a_trial_beyond_a_networks_limit_is_encoded_in_pieces(name, seconds, patch, tmp_path):
    network, rate, sizes = (NINE | FURTHER)[name]
    options = sizes | ({"places": {"C3": 0}, "chan_pos_idx": [0]} if "steeg" in name else {})
    patches = round(seconds * rate / patch)
    half = (patches + 1) // 2 * patch
    with pytest.warns(Notice, match="in 2 pieces"):
        long = AutoBackbone.create(f"braindecode:{network}", Signal(["C3"], rate, patches * patch), **options).eval()
    short = AutoBackbone.create(f"braindecode:{network}", Signal(["C3"], rate, half), **options).eval()
    short.load_state_dict(long.state_dict())
    around(long).save_pretrained(tmp_path / "model")
    x = torch.randn(2, 1, patches * patch)
    with torch.no_grad():
        joined = torch.cat([short(x[..., :half]).tokens, short(x[..., -half:]).tokens[:, :, 1:]], 2)
        for each in (long, EEGClassifier.from_pretrained(tmp_path / "model").backbone):
            torch.testing.assert_close(each(x).tokens, joined, atol=1e-4, rtol=1e-4)
    assert long.feature_spec.patches == patches and long.adapter_targets == short.adapter_targets
