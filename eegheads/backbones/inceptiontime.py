"""InceptionTime (Ismail Fawaz et al., 2020), written from the paper."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from eegheads.backbones.base import BACKBONES, Backbone
from eegheads.backbones.eegnet import samples_at
from eegheads.features import Features, Signal
from eegheads.layers.norms import BatchNorm
from eegheads.layers.regroup import TimeCourse
from eegheads.utils.options import Count, Depth

_SHORTCUT_EVERY = 3


class _Inception(nn.Module):
    def __init__(self, inputs: int, filters: int, kernels: Sequence[int]) -> None:
        super().__init__()
        self.bottleneck = nn.Conv1d(inputs, filters, 1, bias=False) if inputs > 1 else nn.Identity()
        narrow = filters if inputs > 1 else 1
        self.branches = nn.ModuleList(
            nn.Conv1d(narrow, filters, size, padding=size // 2, bias=False) for size in kernels
        )
        self.pooled = nn.Conv1d(inputs, filters, 1, bias=False)
        self.norm = BatchNorm(filters * (len(kernels) + 1))

    def forward(self, x: Tensor) -> Tensor:
        narrow = self.bottleneck(x)
        paths = [branch(narrow)[..., -x.shape[-1] :] for branch in self.branches]
        return F.relu(self.norm(torch.cat([*paths, self.pooled(F.max_pool1d(x, 3, 1, 1))], 1)))


@BACKBONES.register("inceptiontime")
class InceptionTime(Backbone):
    """Residual stacks of parallel convolutions at three time scales; one token for each sample."""

    def __init__(
        self, signal: Signal, depth: Depth = 6, filters: Count = 32, kernels: Sequence[Count] | None = None
    ) -> None:
        super().__init__(signal)
        if kernels is None:
            kernels = self.options["kernels"] = [samples_at(signal.sfreq, size) for size in (40, 20, 10)]
        width = filters * (len(kernels) + 1)
        inputs = [len(signal.ch_names)] + [width] * (depth - 1)
        self.blocks = nn.ModuleList(_Inception(size, filters, kernels) for size in inputs)
        self.shortcuts = nn.ModuleList(
            nn.Sequential(nn.Conv1d(inputs[group * _SHORTCUT_EVERY], width, 1, bias=False), BatchNorm(width))
            for group in range(depth // _SHORTCUT_EVERY)
        )
        self.feature_spec = TimeCourse(1, signal.n_times, width)

    def forward(self, x: Tensor) -> Features:
        skipped = x
        for count, block in enumerate(self.blocks, start=1):
            x = block(x)
            if count % _SHORTCUT_EVERY == 0:
                x = skipped = F.relu(x + self.shortcuts[count // _SHORTCUT_EVERY - 1](skipped))
        return Features.from_tokens(x.mT.unsqueeze(1))
