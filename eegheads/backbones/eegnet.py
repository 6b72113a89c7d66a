"""EEGNet (Lawhern et al., 2018)."""

import math
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from eegheads.backbones.base import BACKBONES, Backbone
from eegheads.errors import EEGHeadsError
from eegheads.features import Features, FeatureSpec, Signal
from eegheads.layers.activation import ELU
from eegheads.layers.convolution import SpatialFilter, TemporalFilter, padded_length
from eegheads.layers.lorentz import LorentzBatchNorm, Space
from eegheads.layers.norms import BatchNorm
from eegheads.layers.regroup import TimeCourse
from eegheads.utils.options import Count, Depth, Positive, Share

REFERENCE_RATE = 128.0


def samples_at(sfreq: float, samples: int) -> int:
    """How many samples at `sfreq` last as long as `samples` at 128 Hz, the rate for which default sizes were chosen."""
    return max(1, round(samples * sfreq / REFERENCE_RATE))


def filter_bank(filters: int, kernel: int, sfreq: float) -> Tensor:
    """Windowed cosines (filters, kernel) that share out the band below 32 Hz."""
    centres = (torch.arange(filters) + 0.5) / filters * min(32.0, sfreq / 2)
    seconds = (torch.arange(kernel) - kernel // 2) / sfreq
    # The peak is far above Adam's step, or the first few steps would let the slow waves back in.
    return torch.cos(2 * math.pi * centres[:, None] * seconds) * torch.hann_window(kernel + 2, periodic=False)[1:-1]


def _norm(maps: int, hyperbolic: bool) -> nn.Module:
    return LorentzBatchNorm(maps) if hyperbolic else BatchNorm(maps, eps=1e-3, momentum=0.05)


def _projected(x: Tensor) -> Tensor:
    """HEEGNet's way into hyperbolic space: the maps at each time step, at unit length, are a point's space coordinates.

    A Lorentz convolution is the ordinary one on those coordinates, so only norms and pools change from there on.
    """
    return F.normalize(x, dim=1, eps=1e-8)


@BACKBONES.register("eegnet")
class EEGNet(Backbone):
    """A compact convolutional network: spatial filters, frequency filters, then a separable convolution.

    The paper filters every electrode in time and then mixes them. Both steps are linear and the second batch norm
    undoes the first, so mixing first gives the same family of functions while filtering far fewer rows.
    """

    def __init__(
        self,
        signal: Signal,
        filters: Count = 8,
        spatial_depth: Depth = 2,
        kernel: Count | None = None,
        separable_kernel: Count = 16,
        pools: tuple[Count, Count] | None = None,
        dropout: Share = 0.25,
        max_norm: Positive | None = 1.0,
        pointwise: bool = True,
        init: Literal["bands", "random"] | None = None,
        hyperbolic: Literal["block2", "all"] | None = None,
    ) -> None:
        super().__init__(signal)
        # Without its pointwise convolution this is HEEGNet's front end, whose paper has the same sizes at every rate.
        rate, usual = (self.signal.sfreq, "bands") if pointwise else (REFERENCE_RATE, "random")
        kernel, pools = kernel or samples_at(rate, 64), pools or (samples_at(rate, 4), 8)
        self.options |= {"kernel": kernel, "pools": pools, "init": init or usual}
        maps, self.pools = filters * spatial_depth, pools
        self.spatial = SpatialFilter(len(signal.ch_names), maps, 1, bias=False, max_norm=max_norm)
        self.temporal = TemporalFilter(filters, kernel)
        if self.options["init"] == "bands":
            # Random filters all pass the slow waves, which are so much the strongest that no rhythm gets a gradient.
            self.temporal.weight.detach().copy_(filter_bank(filters, kernel, self.signal.sfreq).unsqueeze(1))
        if hyperbolic and not pointwise:
            raise EEGHeadsError("A hyperbolic EEGNet needs its pointwise convolution. Drop one of the two options.")
        self.hyperbolic, self.space = hyperbolic, Space() if hyperbolic else None
        self.norm1 = _norm(maps, hyperbolic == "all")
        self.depthwise = TemporalFilter(maps, separable_kernel)
        self.activation, self.dropout = ELU(), nn.Dropout(dropout)
        steps = padded_length(max(1, padded_length(signal.n_times, kernel) // pools[0]), separable_kernel)
        # HEEGNet taps the network before its pointwise convolution, which it does in hyperbolic space instead.
        self.pointwise = SpatialFilter(maps, maps, 1, bias=False) if pointwise else None
        self.norm2 = _norm(maps, bool(hyperbolic)) if pointwise else nn.Identity()
        self.feature_spec = TimeCourse(1, max(1, steps // pools[1]), maps) if pointwise else FeatureSpec(1, steps, maps)

    def forward(self, x: Tensor) -> Features:
        mixed = self.spatial(_projected(x) if self.hyperbolic == "all" else x)
        # The spatial maps that share a temporal filter go through it as separate examples.
        x = self.temporal(mixed.reshape(-1, self.temporal.in_channels, x.shape[-1])).unflatten(0, (x.shape[0], -1))
        x = self._pooled(self.norm1, x.flatten(1, 2), self.pools[0])
        x = self.depthwise(_projected(x) if self.hyperbolic == "block2" else x)
        if self.pointwise is not None:
            x = self._pooled(self.norm2, self.pointwise(x), self.pools[1])
        return Features.from_tokens(x.mT.unsqueeze(1))

    def _pooled(self, norm: nn.Module, x: Tensor, size: int) -> Tensor:
        size = min(size, x.shape[-1])
        if self.space is None or not isinstance(norm, LorentzBatchNorm):
            return self.dropout(F.avg_pool1d(self.activation(norm(x)), size))
        return self.dropout(self.space.centroid_pool(self.activation(norm(x.mT, self.space.c)), size, size).mT)
