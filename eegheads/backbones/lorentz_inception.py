"""The encoder of LAtte (Lorentz attention for cross-subject EEG classification)."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from eegheads.backbones.base import BACKBONES, Backbone
from eegheads.errors import EEGHeadsError
from eegheads.features import Features, FeatureSpec, Signal
from eegheads.layers.convolution import padded_length, spatiotemporal_filters
from eegheads.layers.lorentz import SMALL_START, LorentzBatchNorm, LorentzConv1d, Space, farthest_pool
from eegheads.utils.options import Amount, Count, Depth, Positive


class _Inception(nn.Module):
    """Parallel convolutions of (batch, steps, n), beside one on the same steps pooled."""

    def __init__(
        self, inputs: int, narrow: int, filters: int, kernels: Sequence[int], norm: bool, start: float
    ) -> None:
        super().__init__()
        self.bottleneck = LorentzConv1d(inputs, narrow, 1, bound=start)
        self.branches = nn.ModuleList(LorentzConv1d(narrow, filters, size, bound=start) for size in kernels)
        self.pooled = LorentzConv1d(inputs, filters, 1, bound=start)
        self.norms = nn.ModuleList(map(LorentzBatchNorm, [narrow] + [filters] * len(kernels) if norm else []))

    def forward(self, steps: Tensor, pooled: Tensor, space: Space) -> Tensor:
        def activated(x: Tensor, index: int) -> Tensor:
            return F.relu(self.norms[index](x.mT, space.c)).mT if self.norms else x

        narrow = activated(self.bottleneck(steps.mT), 0)
        paths = [activated(branch(narrow), index) for index, branch in enumerate(self.branches, start=1)]
        return space.rescale(torch.cat([path.mT for path in (*paths, self.pooled(space.rescale(pooled).mT))], -1))


@BACKBONES.register("lorentz-inception")
class LorentzInception(Backbone):
    """In each time window, the difference of a baseline and a task inception block in hyperbolic space."""

    space: Space

    def __init__(
        self,
        signal: Signal,
        spatial_maps: Count = 22,
        width: Count = 20,
        kernel: Count = 12,
        windows: Depth = 5,
        bottleneck: Count = 10,
        filters: Count = 28,
        kernels: Sequence[Count] = (9, 19, 39),
        max_pool: Literal["distance", "coordinate"] = "distance",
        batch_norm: bool = False,
        curvature: Amount = 1.0,
        learn_curvature: bool = True,
        start: Positive = SMALL_START,
    ) -> None:
        super().__init__(signal)
        if batch_norm and not curvature:
            raise EEGHeadsError(
                "The batch norm of lorentz-inception is hyperbolic. Give a curvature, or switch it off."
            )
        self.steps = steps = padded_length(signal.n_times, kernel)
        self.windows, self.max_pool = min(windows, steps), max_pool
        self.space = Space(curvature, learn_curvature)
        self.processor = spatiotemporal_filters(len(signal.ch_names), spatial_maps, width, kernel)
        self.baseline, self.task = (
            _Inception(width, bottleneck, filters, kernels, batch_norm, start) for _ in range(2)
        )
        self.feature_spec = FeatureSpec(self.windows, math.ceil(steps / self.windows), filters * (len(kernels) + 1))

    def _windows(self, steps: int) -> tuple[list[int], int]:
        length = math.ceil(steps / self.windows)
        return [round(i * (steps - length) / max(1, self.windows - 1)) for i in range(self.windows)], length

    def in_time_order(self, tokens: Tensor) -> Tensor:
        """Join the windows of `tokens`, which may overlap, into one row that has each time step once."""
        starts, _ = self._windows(self.steps)
        bounds = pairwise([*starts, self.steps])
        return torch.cat([tokens[:, i : i + 1, : end - start] for i, (start, end) in enumerate(bounds)], 2)

    def forward(self, x: Tensor) -> Features:
        sequence = self.processor(x).mT
        starts, length = self._windows(sequence.shape[1])
        steps = torch.stack([sequence[:, start : start + length] for start in starts], 1).flatten(0, 1)
        peaks = farthest_pool(steps, 3, 1, 1) if self.max_pool == "distance" else F.max_pool1d(steps.mT, 3, 1, 1).mT
        baseline = self.baseline(steps, self.space.centroid_pool(steps, 3, 1, 1), self.space)
        difference = F.relu(baseline - self.task(steps, peaks, self.space))
        return Features.from_tokens(difference.unflatten(0, (-1, self.windows)))
