"""LaBraM (Jiang, Zhao and Lu, ICLR 2024)."""

import re
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from eegheads.backbones.base import BACKBONES
from eegheads.backbones.pretrained import PATCH, PatchBackbone
from eegheads.errors import EEGHeadsError, listing
from eegheads.features import Features, Signal
from eegheads.layers.transformer import DropPath, FeedForward, PatchStem, SelfAttention
from eegheads.signals.channels import modern_name, standard_name, true_sites
from eegheads.signals.places import nearest, scalp_ends
from eegheads.utils.options import Count, Depth, Positive

WIDTH = 200
_EPS = 1e-6
# The channels of the position table, from its row 1. T3 and T7 were trained as different rows, so they stay apart.
_CHANNELS = """
FP1 FPZ FP2 AF9 AF7 AF5 AF3 AF1 AFZ AF2 AF4 AF6 AF8 AF10 F9 F7 F5 F3 F1 FZ F2 F4 F6 F8 F10
FT9 FT7 FC5 FC3 FC1 FCZ FC2 FC4 FC6 FT8 FT10 T9 T7 C5 C3 C1 CZ C2 C4 C6 T8 T10
TP9 TP7 CP5 CP3 CP1 CPZ CP2 CP4 CP6 TP8 TP10 P9 P7 P5 P3 P1 PZ P2 P4 P6 P8 P10
PO9 PO7 PO5 PO3 PO1 POZ PO2 PO4 PO6 PO8 PO10 O1 OZ O2 O9 CB1 CB2 IZ O10 T3 T5 T4 T6 M1 M2 A1 A2
CFC1 CFC2 CFC3 CFC4 CFC5 CFC6 CFC7 CFC8 CCP1 CCP2 CCP3 CCP4 CCP5 CCP6 CCP7 CCP8
T1 T2 FTT9H TTP7H TPP9H FTT10H TPP8H TPP10H FP1-F7 F7-T7 T7-P7 P7-O1 FP2-F8 F8-T8 T8-P8 P8-O2
"""
_ROWS = {name: row for row, name in enumerate(_CHANNELS.split(), start=1)}
# Rows that the published corpora fill. A pair is placed among these alone.
_USUAL = [standard_name(name) for name in _ROWS if re.fullmatch(r"(FP|AF|F|FC|FT|C|CP|TP|P|PO|O)[1-8Z]|T[78]", name)]


def _site_of(name: str) -> str | None:
    """The name in the table that stands for a channel."""
    if name.upper() in _ROWS or "-" not in name:
        return name if name.upper() in _ROWS else None
    if modern_name(name).upper() in _ROWS:
        return modern_name(name)
    ends = scalp_ends(name)
    return ends[0] if len(ends) == 1 and ends[0].upper() in _ROWS else nearest(name, _USUAL)


class _Block(nn.Module):
    def __init__(self, qkv_bias: bool) -> None:
        super().__init__()
        self.norm1, self.norm2 = nn.LayerNorm(WIDTH, eps=_EPS), nn.LayerNorm(WIDTH, eps=_EPS)
        self.attn = SelfAttention(WIDTH, heads=10, bias=qkv_bias, norm_eps=_EPS)
        self.mlp = FeedForward(WIDTH)
        self.gamma_1, self.gamma_2 = (nn.Parameter(torch.full((WIDTH,), 0.1)) for _ in range(2))
        self.drop_path = DropPath()

    def forward(self, x: Tensor) -> Tensor:
        x = torch.addcmul(x, self.gamma_1, self.drop_path(self.attn(self.norm1(x))))
        return torch.addcmul(x, self.gamma_2, self.drop_path(self.mlp(self.norm2(x))))


@BACKBONES.register("labram")
class LaBraM(PatchBackbone):
    """A transformer over one-second patches of named electrodes."""

    group_matcher: ClassVar = {"stem": r"cls_token|pos_embed|time_embed|stem", "blocks": r"blocks\.(\d+)"}
    signature = r"gamma_1|attn\.q_norm|cls_token"
    renames = (
        (r"^student\.", ""),
        (r"^position_embedding", "pos_embed"),
        (r"^temporal_embedding", "time_embed"),
        (r"^patch_embed\.(temporal_conv\.)?", "stem."),
        (r"mlp\.0\.", "mlp.fc1."),
        (r"mlp\.2\.", "mlp.fc2."),
        (r"^fc_norm\.", "norm."),
    )
    extras = r"logit_scale$|mask_token$|(lm_head|projection_head|head|final_layer)\.|.*relative_position_index$"
    peer = (
        "Labram",
        {"num_heads": 10, "patch_size": PATCH, "qk_scale": None, "activation": "GELU", "neural_tokenizer": True}
        | {"norm_layer": "LayerNorm", "qk_norm": "LayerNorm", "learned_patcher": False},
    )
    rows: Tensor

    def __init__(
        self,
        signal: Signal,
        depth: Depth = 12,
        max_patches: Count = 16,
        qkv_bias: bool = False,
        norm_after_mean: bool = False,
        pad: bool = False,
        step: Positive | None = None,
    ) -> None:
        super().__init__(signal, pad, max_patches, step)
        sites = {name: site for name in true_sites(self.signal.ch_names) if (site := _site_of(name))}
        known = list(sites)
        if not known:
            raise EEGHeadsError(
                f"labram knows electrodes by their 10-20 names, and none of {listing(signal.ch_names)} is one. "
                "A numbered cap, such as BioSemi's or EGI's, has none. "
                "Rename them with a table (--rename), or choose a backbone that needs no names: cbramod or eegnet."
            )
        moved = [f"{name} at {site}" for name, site in sites.items() if name != site]
        self.use_channels(known, known, WIDTH, f"placed {listing(moved, 30)}" * bool(moved))
        self.register_buffer("rows", torch.tensor([_ROWS[site.upper()] for site in sites.values()]), persistent=False)
        self.norm_after_mean = norm_after_mean
        self.cls_token = nn.Parameter(0.02 * torch.randn(1, 1, WIDTH))
        self.pos_embed = nn.Parameter(0.02 * torch.randn(1, len(_ROWS) + 1, WIDTH))
        self.time_embed = nn.Parameter(0.02 * torch.randn(1, max_patches, WIDTH))
        self.stem = PatchStem(maps=8, kernel=15, stride=8, groups=4)
        self.blocks = nn.Sequential(*(_Block(qkv_bias) for _ in range(depth)))
        self.norm = nn.LayerNorm(WIDTH, eps=_EPS)

    def encode_piece(self, x: Tensor) -> Features:
        batch, channels, patches = self.grid_of(x)
        maps = self.stem(x.unfold(-1, PATCH, self.hop).reshape(batch, 1, channels * patches, PATCH))
        tokens = maps.permute(0, 2, 3, 1).reshape(batch, channels * patches, WIDTH)
        places = self.pos_embed[0, self.rows, None] + self.time_embed[:, :patches]
        first = (self.cls_token + self.pos_embed[:, :1]).expand(batch, 1, WIDTH)
        x = self.blocks(torch.cat([first, tokens + places.flatten(0, 1)], 1))
        if not self.norm_after_mean:
            x = self.norm(x)
        cls = self.norm(x[:, 1:].mean(1)) if self.norm_after_mean else x[:, 0]
        return Features(cls, x[:, 1:].unflatten(1, (channels, patches)))

    @classmethod
    def translate(cls, tensors: Mapping[str, Tensor]) -> tuple[dict[str, Tensor], dict[str, Any]]:
        norm_after_mean = any("fc_norm." in key for key in tensors)
        if norm_after_mean:  # fine-tuning left the pretrained norm unused
            tensors = {k: v for k, v in tensors.items() if not k.removeprefix("student.").startswith("norm.")}
        ours, options = super().translate(tensors)
        for key in [key for key in ours if key.endswith(".q_bias") and key.replace("q_bias", "v_bias") in ours]:
            query, value = ours.pop(key), ours.pop(key.replace("q_bias", "v_bias"))
            ours[key.replace("q_bias", "qkv.bias")] = torch.cat([query, torch.zeros_like(query), value])
        if "time_embed" in ours and ours["time_embed"].ndim == 3:
            options["max_patches"] = ours["time_embed"].shape[1]
        options["qkv_bias"] = any(key.endswith("qkv.bias") for key in ours)
        options["norm_after_mean"] = norm_after_mean
        return ours, options
