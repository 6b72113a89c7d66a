"""The encoder of Chronos-Bolt (Ansari et al., TMLR 2024), a foundation model of time series, and not of EEG."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from eegheads.backbones.base import BACKBONES, Backbone
from eegheads.backbones.pieces import announce, in_pieces
from eegheads.errors import EEGHeadsError
from eegheads.features import Features, FeatureSpec, Signal
from eegheads.geometry.precision import precise
from eegheads.layers.dense import Dropout, Linear
from eegheads.utils.options import Count, Depth, Share

PATCH, CONTEXT = 16, 2048
_HEAD_WIDTH = 64
_FLAT = 1e-3  # of `scale`; the amplitude of a dead electrode, whose logarithm would be infinite


class _PatchEmbedding(nn.Module):
    def __init__(self, width: int, dropout: float) -> None:
        super().__init__()
        self.hidden_layer, self.output_layer = Linear(2 * PATCH, 4 * width), Linear(4 * width, width)
        self.residual_layer, self.dropout = Linear(2 * PATCH, width), Dropout(dropout)

    def forward(self, patches: Tensor) -> Tensor:
        return self.dropout(self.output_layer(self.hidden_layer(patches).relu_())) + self.residual_layer(patches)


@BACKBONES.register("chronos-bolt")
class ChronosBolt(Backbone):
    """A transformer that reads each electrode alone, as a series of any rate in patches of 16 samples.

    It standardises each series, so its tokens hold no amplitude. With `amplitude`, each token gains a last coordinate:
    the logarithm of its series' standard deviation over 20 µV. `cls` is the electrodes' mean summary token.
    """

    tied_to_montage = False
    group_matcher: ClassVar = {"stem": r"input_patch_embedding|summary_token", "blocks": r"encoder\.block\.(\d+)"}
    adapter_targets: ClassVar = ("q", "v")
    signature = r"^input_patch_embedding\.residual_layer"

    def __init__(
        self, signal: Signal, width: Count = 256, depth: Depth = 4, dropout: Share = 0.1, amplitude: bool = True
    ) -> None:
        from transformers import T5Config, T5EncoderModel

        super().__init__(signal)
        if width % _HEAD_WIDTH:
            raise EEGHeadsError(f"The width of chronos-bolt must be a multiple of {_HEAD_WIDTH}; found {width}.")
        self.ignores_gain, patches = not amplitude, math.ceil(signal.n_times / PATCH)
        self.feature_spec = FeatureSpec(len(signal.ch_names), patches, width + amplitude)
        announce(self.name, patches, CONTEXT // PATCH, CONTEXT / signal.sfreq)
        sizes: dict[str, Any] = {"d_model": width, "d_ff": 4 * width, "num_heads": width // _HEAD_WIDTH}
        sizes |= {"vocab_size": 2, "d_kv": _HEAD_WIDTH, "num_layers": depth, "dropout_rate": dropout}
        self.input_patch_embedding = _PatchEmbedding(width, dropout)
        self.summary_token = nn.Parameter(torch.randn(width))
        self.encoder: Any = T5EncoderModel(T5Config(**sizes)).encoder
        self.encoder.embed_tokens = None
        for module in self.encoder.modules():  # the same sums, faster and in less memory
            if type(module) is nn.Linear:
                module.__class__ = Linear
            elif isinstance(module, nn.ReLU):
                module.inplace = True

    def calibrate(self, chunks: Iterable[np.ndarray]) -> None:
        """Each series is standardised by itself, so the data have no scale to set."""

    def blocks_in_order(self) -> list[nn.Module]:
        return list(self.encoder.block)

    def forward(self, x: Tensor) -> Features:
        # A second plane marks the samples that are real, since the first patch is padded at its start.
        marked = F.pad(torch.stack([x, torch.ones_like(x)], 2), (-x.shape[-1] % PATCH, 0))
        return in_pieces(self._encode_piece, marked, PATCH, PATCH, CONTEXT // PATCH)

    def _encode_piece(self, marked: Tensor) -> Features:
        with precise(marked.flatten(0, 1), torch.float32) as planes:
            x, real = planes.unbind(1)
            count = real.sum(-1, keepdim=True)
            x = (x - x[:, -1:]) * real  # so that a constant series becomes exactly zero, and not rounding noise
            x = (x - x.sum(-1, keepdim=True) / count) * real
            deviation = (x.square().sum(-1, keepdim=True) / count + 1e-20).sqrt()
            patches = torch.cat([each.unflatten(-1, (-1, PATCH)) for each in (x / deviation, real)], -1)
        tokens = self.input_patch_embedding(patches.to(marked.dtype))
        tokens = torch.cat([tokens, self.summary_token.to(tokens.dtype).expand(tokens.shape[0], 1, -1)], 1)
        tokens = self.encoder(inputs_embeds=tokens).last_hidden_state
        if not self.ignores_gain:
            level = deviation.clamp_min(_FLAT).log().to(tokens.dtype)
            tokens = torch.cat([tokens, level.unsqueeze(1).expand(-1, tokens.shape[1], 1)], -1)
        tokens = tokens.unflatten(0, (-1, marked.shape[1]))
        return Features(tokens[:, :, -1].mean(1), tokens[:, :, :-1])

    @classmethod
    def require_config(cls, config: Mapping[str, Any], source: object) -> None:
        """Refuse weights that were trained on other patches, since they would load and give other features."""
        ours = {"input_patch_stride": PATCH, "use_reg_token": True, "dense_act_fn": "relu", "d_kv": _HEAD_WIDTH}
        ours |= {"relative_attention_max_distance": 128}
        theirs = {**config, **config.get("chronos_config", {})}
        for key, value in ours.items():
            if theirs.get(key, value) != value:
                raise EEGHeadsError(f"{source} says {key}={theirs[key]}, but chronos-bolt is built with {value}.")

    @classmethod
    def translate(cls, tensors: Mapping[str, Tensor]) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """A checkpoint without its forecasting decoder, and the options that its contents decide."""
        blocks = {int(match[1]) for key in tensors if (match := re.match(r"encoder\.block\.(\d+)\.", key))}
        if not blocks or "shared.weight" not in tensors or not any("SelfAttention" in key for key in tensors):
            raise EEGHeadsError(
                "This is not a checkpoint of Chronos-Bolt. Chronos-2 has other blocks, and is not read."
            )
        forecasting = r"decoder\.|output_patch_embedding\.|shared\.|encoder\.embed_tokens\."
        ours = {key: value for key, value in tensors.items() if not re.match(forecasting, key)}
        ours["summary_token"] = tensors["shared.weight"][-1]
        return ours, {"depth": max(blocks) + 1, "width": len(ours["summary_token"])}

    def fitted(self, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
        return {**tensors, "scale": self.scale}
