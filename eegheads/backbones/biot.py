"""BIOT (Yang, Westover and Sun, NeurIPS 2023)."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from torch import Tensor, nn

from eegheads.backbones.base import BACKBONES
from eegheads.backbones.pretrained import PATCH, PatchBackbone
from eegheads.errors import EEGHeadsError, listing
from eegheads.features import Features, Signal
from eegheads.layers.dense import Dropout, Linear
from eegheads.layers.transformer import DropPath, FeedForward
from eegheads.signals.channels import modern_name, standard_name, true_sites
from eegheads.signals.places import nearest
from eegheads.utils.options import Depth, Positive, Share

WIDTH = 256
_HEADS = 8
_MAX_FRAMES = 1000
PAIRS = (
    *("Fp1-F7", "F7-T7", "T7-P7", "P7-O1", "Fp2-F8", "F8-T8", "T8-P8", "P8-O2"),
    *("Fp1-F3", "F3-C3", "C3-P3", "P3-O1", "Fp2-F4", "F4-C4", "C4-P4", "P4-O2", "C3-A2", "C4-A1"),
)


class _Block(nn.Module):
    """Linear attention: keys are normalised over the tokens, and queries over their features."""

    def __init__(self, dropout: float) -> None:
        super().__init__()
        self.norm1, self.norm2 = nn.LayerNorm(WIDTH), nn.LayerNorm(WIDTH)
        self.query, self.key, self.value = (Linear(WIDTH, WIDTH, bias=False) for _ in range(3))
        self.proj = Linear(WIDTH, WIDTH)
        self.mlp = FeedForward(WIDTH)
        self.dropout, self.drop_path = Dropout(dropout), DropPath()

    def forward(self, x: Tensor) -> Tensor:
        normed, heads = self.norm1(x), (_HEADS, WIDTH // _HEADS)
        query = self.query(normed).unflatten(-1, heads).softmax(-1).transpose(1, 2)
        key = self.key(normed).softmax(1).unflatten(-1, heads).permute(0, 2, 3, 1)
        context = key @ self.value(normed).unflatten(-1, heads).transpose(1, 2) / math.sqrt(heads[1])
        x = x + self.drop_path(self.dropout(self.proj((query @ context).transpose(1, 2).flatten(2))))
        return x + self.drop_path(self.mlp(self.norm2(x)))


@BACKBONES.register("biot")
class BIOT(PatchBackbone):
    """A linear-attention transformer over the spectra of bipolar pairs, which it derives itself."""

    hop = PATCH // 2
    group_matcher: ClassVar = {"stem": r"spectral|channel_tokens", "blocks": r"blocks\.(\d+)"}
    signature = r"channel_tokens|fn\.to_q"
    renames = (
        (r"^(biot|encoder)\.", ""),
        (r"^patch_embedding\.projection", "spectral"),
        (r"^positional_encoding\.pe", "frame_codes"),
        (r"^channel_tokens\.weight", "channel_tokens"),
        (r"^transformer\.layers\.layers", "blocks"),
        (r"\.0\.norm\.", ".norm1."),
        (r"\.1\.norm\.", ".norm2."),
        *((rf"\.0\.fn\.to_{old}\.", f".{new}.") for old, new in (("q", "query"), ("k", "key"), ("v", "value"))),
        (r"\.0\.fn\.to_out\.", ".proj."),
        (r"\.1\.fn\.fn\.w", ".mlp.fc"),
    )
    extras = r"index$|(classifier|final_layer)\."
    ignores_gain = True
    peer = ("BIOT", {"num_heads": _HEADS, "hop_length": hop})
    rows: Tensor
    frame_codes: Tensor

    def __init__(
        self,
        signal: Signal,
        depth: Depth = 4,
        pairs: Literal[16, 18] = 18,
        montage: Literal["auto", "pairs", "native"] = "auto",
        dropout: Share = 0.2,
        pad: bool = False,
        step: Positive | None = None,
    ) -> None:
        super().__init__(signal, pad, _MAX_FRAMES, step)
        names = self.signal.ch_names
        sites = names if montage == "native" else true_sites(names)
        placed = [name if name in sites else "" for name in names]
        formed = {pair: weights for pair in PAIRS[:pairs] if (weights := _derivation(pair, placed)).any()}
        own = {pair: pair for pair in formed}
        if montage == "pairs" and not formed:  # such as Fpz-Cz, which takes the row of the nearest pair
            own = {name: pair for name in placed if "-" in name and (pair := nearest(name, PAIRS[:pairs]))}
            formed = {name: (np.array(names) == name).astype(np.float32) for name in own}
        if montage == "pairs" and not formed:
            raise EEGHeadsError(
                f"biot reads bipolar pairs such as Fp1-F7 and C3-P3, and {listing(names)} form none. Rename the "
                "channels, or give them new, untrained rows with montage='native' (--set backbone.montage=native)."
            )
        self.native = montage == "native" or not formed
        self.tied_to_montage = self.native  # such rows belong to these channels alone
        self.options["montage"] = "native" if self.native else "pairs"
        if self.native:
            self.derivation, rows = np.eye(len(names), dtype=np.float32), list(range(len(names)))
            self.use_channels(names, names, WIDTH, "each channel is read as it is, with a channel row of its own")
        else:
            derivation, rows = np.stack(list(formed.values())), [PAIRS.index(own[name]) for name in formed]
            used = derivation.any(0)
            self.derivation = derivation[:, used]
            derived = [pair for pair, weights in formed.items() if np.count_nonzero(weights) == 2]
            report = f"matched {listing(p for p in formed if p not in derived)}; derived {listing(derived, 18)}"
            if moved := [f"{name} at {pair}" for name, pair in own.items() if name != pair]:
                report = f"placed {listing(moved, 18)}"
            self.use_channels(np.array(names)[used].tolist(), list(formed), WIDTH, report)
        self.register_buffer("rows", torch.tensor(rows), persistent=False)
        self.register_buffer("frame_codes", _sinusoids())
        self.channel_tokens = nn.Parameter(torch.randn(len(names) if self.native else pairs, WIDTH))
        self.spectral = Linear(PATCH // 2 + 1, WIDTH)
        self.dropout = Dropout(dropout / 2)
        self.blocks = nn.Sequential(*(_Block(dropout) for _ in range(depth)))

    def scaled(self, x: np.ndarray) -> np.ndarray:
        x = self.derivation @ x
        return x / (np.quantile(np.abs(x), 0.95, axis=-1, keepdims=True) + 1e-8)

    def encode_piece(self, x: Tensor) -> Features:
        _, channels, frames = self.grid_of(x)
        tokens = self.spectral(torch.fft.rfft(x.unfold(-1, PATCH, self.hop)).abs())
        tokens = self.dropout(tokens + (self.channel_tokens[self.rows, None] + self.frame_codes[:, :frames]))
        return Features.from_tokens(self.blocks(tokens.flatten(1, 2)).unflatten(1, (channels, frames)))

    @classmethod
    def require_config(cls, config: Mapping[str, Any], source: object) -> None:
        super().require_config(config, source)
        info = config.get("chs_info")
        names = [str(row.get("ch_name")) for row in info if isinstance(row, dict)] if isinstance(info, list) else []
        if tuple(modern_name(standard_name(name)) for name in names) != PAIRS[: len(names)]:
            raise EEGHeadsError(
                f"{source} gives BIOT's rows to {listing(names)}, but biot reads them as {listing(PAIRS, 4)}. To use "
                "braindecode's own network, pass network='BIOT' (--set backbone.network=BIOT)."
            )

    @classmethod
    def translate(cls, tensors: Mapping[str, Tensor]) -> tuple[dict[str, Tensor], dict[str, Any]]:
        ours, options = super().translate(tensors)
        pairs = len(ours.get("channel_tokens", PAIRS))
        if pairs not in (16, 18):
            raise EEGHeadsError(
                f"This BIOT checkpoint has {pairs} channel rows and does not say which channels they are. "
                "Give one that keeps the 16 or 18 published pairs."
            )
        return ours, {**options, "pairs": pairs, "montage": "pairs"}

    def fitted(self, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
        if self.native:  # the same new rows at every load, so that a head saved alone finds its backbone again
            rows = np.random.RandomState(0).standard_normal(self.channel_tokens.shape)
            tensors = tensors | {"channel_tokens": torch.from_numpy(rows)}
        return super().fitted(tensors)


def _derivation(pair: str, names: Sequence[str]) -> np.ndarray:
    """Weights on `names` that give `pair`: from a bipolar channel either way round, or from two electrodes."""
    position = {modern_name(name).replace("M", "A"): index for index, name in enumerate(names)}
    weights, (first, second) = np.zeros(len(names), np.float32), pair.split("-")
    # Two channels that share a reference, such as Fp1-A1 and F7-A1, differ by the pair as well.
    references = ["", *sorted({f"-{name.split('-')[1]}" for name in position if "-" in name})]
    ways = [{pair: 1}, {f"{second}-{first}": -1}, *({first + end: 1, second + end: -1} for end in references)]
    for name, sign in next((way for way in ways if way.keys() <= position.keys()), {}).items():
        weights[position[name]] = sign
    return weights


def _sinusoids() -> Tensor:
    angles = torch.arange(_MAX_FRAMES)[:, None] * 10_000 ** (-torch.arange(0, WIDTH, 2) / WIDTH)
    return torch.stack([angles.sin(), angles.cos()], -1).reshape(1, _MAX_FRAMES, WIDTH)
