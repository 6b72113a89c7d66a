"""CBraMod (Wang et al., ICLR 2025)."""

from typing import ClassVar

import torch
from torch import Tensor, nn

from eegheads.backbones.base import BACKBONES
from eegheads.backbones.pretrained import PATCH, PatchBackbone
from eegheads.features import Features, Signal
from eegheads.layers.dense import Dropout, Linear
from eegheads.layers.transformer import DropPath, FeedForward, PatchStem, SelfAttention
from eegheads.utils.options import Depth, Positive, Share

WIDTH = 200


class _CrissCrossBlock(nn.Module):
    """Half of the width attends across channels, and half across patches."""

    def __init__(self, dropout: float) -> None:
        super().__init__()
        self.norm1, self.norm2 = nn.LayerNorm(WIDTH), nn.LayerNorm(WIDTH)
        self.spatial, self.temporal = (SelfAttention(WIDTH // 2, heads=4, bias=True, dropout=dropout) for _ in range(2))
        self.mlp = FeedForward(WIDTH, dropout)
        self.drop = nn.Sequential(Dropout(dropout), DropPath())

    def forward(self, x: Tensor) -> Tensor:
        batch, channels, patches, _ = x.shape
        first, second = self.norm1(x).chunk(2, -1)
        spatial = self.spatial(first.transpose(1, 2).flatten(0, 1)).unflatten(0, (batch, patches)).transpose(1, 2)
        temporal = self.temporal(second.flatten(0, 1)).unflatten(0, (batch, channels))
        x = x + self.drop(torch.cat([spatial, temporal], -1))
        return x + self.drop(self.mlp(self.norm2(x)))


@BACKBONES.register("cbramod")
class CBraMod(PatchBackbone):
    """A criss-cross transformer over any channels; their order matters and is saved."""

    group_matcher: ClassVar = {"stem": r"stem|spectral|position", "blocks": r"blocks\.(\d+)"}
    signature = r"self_attn_s|spectral_proj"
    renames = (
        (r"^(backbone\.)?(patch_embedding\.)?", ""),
        *((rf"^proj_in\.{3 * stage}\.", f"stem.conv{stage + 1}.") for stage in range(3)),
        *((rf"^proj_in\.{3 * stage + 1}\.", f"stem.norm{stage + 1}.") for stage in range(3)),
        (r"^spectral_proj\.0", "spectral"),
        (r"^positional_encoding\.0", "position"),
        (r"^encoder\.layers", "blocks"),
        (r"self_attn_s", "spatial"),
        (r"self_attn_t", "temporal"),
        (r"in_proj_", "qkv."),
        (r"out_proj", "proj"),
        (r"\.linear(\d)", r".mlp.fc\1"),
    )
    extras = r"mask_encoding$|(proj_out|classifier|final_layer)\."
    peer = (
        "CBraMod",
        {"nhead": 8, "patch_size": PATCH, "activation": "GELU"}
        | {"channels_kernel_stride_padding_norm": [[25, 49, 25, 24, [5, 25]], *[[25, 3, 1, 1, [5, 25]]] * 2]},
    )

    def __init__(
        self, signal: Signal, depth: Depth = 12, dropout: Share = 0.1, pad: bool = False, step: Positive | None = None
    ) -> None:
        super().__init__(signal, pad, step=step)
        self.use_channels(self.signal.ch_names, self.signal.ch_names, WIDTH)
        self.stem = PatchStem(maps=25, kernel=49, stride=25, groups=5)
        self.spectral = Linear(PATCH // 2 + 1, WIDTH)
        self.dropout = Dropout(dropout)
        self.position = nn.Conv2d(WIDTH, WIDTH, (19, 7), padding=(9, 3), groups=WIDTH)
        self.blocks = nn.Sequential(*(_CrissCrossBlock(dropout) for _ in range(depth)))

    def encode_piece(self, x: Tensor) -> Features:
        batch, channels, patches = self.grid_of(x)
        x = x.unfold(-1, PATCH, self.hop)
        tokens = self.stem(x.flatten(1, 2).unsqueeze(1)).transpose(1, 2).reshape(batch, channels, patches, WIDTH)
        tokens = tokens + self.dropout(self.spectral(torch.fft.rfft(x, norm="forward").abs()))
        tokens = tokens + self.position(tokens.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
        return Features.from_tokens(self.blocks(tokens))
