"""Tiny networks that braindecode itself saved, under the names of the published checkpoints."""

import json

import numpy as np
import pytest
import torch

from eegheads.backbones import checkpoints

models = pytest.importorskip("braindecode.models")

NAMES = ["O2", "C3", "Fz", "P4"]
BANK = {
    "Cz": [0, 0, 0.1],
    "C3": [-0.06, 0, 0.06],
    "Fz": [0, 0.06, 0.07],
    "O2": [0.03, -0.1, 0],
    "P4": [0.05, -0.07, 0.05],
}
ROWS = ["Fz", "Cz", "P4", "O2", "C3"]
REVE = {"embed_dim": 32, "depth": 2, "heads": 2, "head_dim": 8, "freqs": 2}
JEPA = {"transformer__num_encoder_layers": 2, "transformer__num_decoder_layers": 1}
BRAIN = {"res_channels": 200, "num_res_layers": 1, "s4_lmax": 16, "s4_d_state": 8, "out_channels": 16}
#: The class, its rate, and sizes that make it small.
NINE = {
    "reve-base": ("REVE", 200, REVE),
    "reve-large": ("REVE", 200, REVE | {"depth": 3, "attention_pooling": True}),
    "eegpt": ("EEGPT", 256, {"embed_dim": 16, "depth": 2, "num_heads": 2, "chan_proj_type": "none"}),
    "bendr": ("BENDR", 256, {"encoder_h": 16, "contextualizer_hidden": 16, "transformer_layers": 2}),
    "signal-jepa": ("SignalJEPA", 128, JEPA | {"channel_embedding": "pretrain_aligned"}),
    "eegdino-small": ("EEGDINO", 200, {"n_layer": 2, "dim_feedforward": 16}),
    "codebrain": ("CodeBrain", 200, BRAIN | {"codebook_size_t": 4, "codebook_size_f": 4}),
    "steegformer-small": ("STEEGFormer", 128, {"embed_dim": 16, "depth": 2, "chan_pos_idx": [3, 4, 0, 2]}),
    "luna-base": ("LUNA", 256, {"embed_dim": 16, "depth": 2, "num_queries": 2, "patch_size": 64}),
}
FURTHER = {
    **dict.fromkeys(("steegformer-base", "steegformer-large"), NINE["steegformer-small"]),
    "steegformer-large-v2": ("STEEGFormer", 128, NINE["steegformer-small"][2] | {"n_chans_pos": 256}),
    "eegdino-medium": (
        "EEGDINO",
        200,
        models.eegdino.EEGDINO_CONFIGS["medium"] | {"n_layer": 1, "dim_feedforward": 16},
    ),
    "zuna": ("ZUNA", 256, {"dim": 16, "n_layers": 2, "n_heads": 2, "head_dim": 8, "multiple_of": 8, "pos_bins": 100}),
}


@pytest.fixture(autouse=True)
def bank(tmp_path, monkeypatch, hub):
    """REVE finds its positions here, and any other request goes to the Hub on loopback."""
    (tmp_path / "reve_positions.json").write_text(json.dumps(BANK))
    monkeypatch.setenv("REVE_POSITIONS_PATH", str(tmp_path))


def stand_in(folder, network, rate, sizes, names=NAMES):
    torch.manual_seed(0)
    info = [{"ch_name": name, "loc": np.r_[BANK.get(name, BANK["Cz"]), np.zeros(9)]} for name in names]
    peer = getattr(models, network)(n_outputs=3, chs_info=info, n_times=3 * rate, sfreq=rate, **sizes).eval()
    with torch.no_grad():
        for parameter in peer.parameters():
            parameter.add_(0.05 * torch.randn_like(parameter))
    peer.save_pretrained(folder)
    return peer


def published(name, folder, hub):
    order = models.bendr.BENDR_CHANNEL_ORDER
    peer = stand_in(folder, *(NINE | FURTHER)[name], order if name == "bendr" else NAMES)
    (folder / "pytorch_model.bin").write_bytes(b"never read")
    upload(name, folder, hub)
    return peer


def upload(name, folder, hub, revision=None):
    """Serve a folder as the checkpoint, under its own file name and at the commit that is pinned or asked for."""
    source = checkpoints.published()[name]["source"]
    if (folder / "model.safetensors").exists():
        (folder / "model.safetensors").rename(folder / source["file"])
    commit = hub.publish(source["repo"], folder)
    repo = hub.repos[source["repo"]]
    repo.commits |= dict.fromkeys(filter(None, (source.get("revision"), revision)), repo.commits[commit])
