"""Convolutions for long, narrow signals."""

from collections import OrderedDict
from typing import Any

import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn

from eegheads.geometry.precision import precise
from eegheads.layers.constraints import Constrained
from eegheads.layers.norms import BatchNorm


class SpatialFilter(nn.Conv1d, Constrained):
    """Mix electrodes at each time step, with an optional limit on each filter's norm."""

    def __init__(self, *arguments: Any, max_norm: float | None = None, **keywords: Any) -> None:
        """Takes the arguments of Conv1d, with a kernel of 1, because peft builds its own layers from this class."""
        super().__init__(*arguments, **keywords)
        self.max_norm = max_norm

    def project(self, weight: Tensor) -> Tensor:
        if self.max_norm is None:
            return weight
        return weight * self.max_norm / weight.norm(dim=-2, keepdim=True).clamp_min(self.max_norm)

    def forward(self, x: Tensor) -> Tensor:
        self.watch()
        return super().forward(x)

    def _conv_forward(self, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        mixed = torch.bmm(weight.squeeze(-1).expand(x.shape[0], -1, -1), x)
        return mixed if bias is None else mixed + bias.unsqueeze(-1)


class TemporalFilter(nn.Conv1d):
    """One filter for each map, with half a kernel of zeros on both sides, computed by FFT."""

    def __init__(self, maps: int, kernel: int) -> None:
        super().__init__(maps, maps, kernel, padding=kernel // 2, groups=maps, bias=False)

    def _conv_forward(self, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        (kernel,), samples = self.kernel_size, x.shape[-1]
        size = next_fast_len(samples + kernel, real=True)
        with precise(x, torch.float32) as x:
            response = torch.fft.rfft(weight.squeeze(-2).flip(-1).to(x.dtype), size)
            full = torch.fft.irfft(torch.fft.rfft(x, size) * response, size)
        return full[..., (kernel - 1) // 2 : samples + kernel // 2]


def convolve_maps_last(layer: nn.Conv1d, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """The layer's convolution with the maps innermost in memory: faster for few maps, and how tokens are laid out."""
    plane = x.mT.contiguous().unsqueeze(1).permute(0, 3, 1, 2)
    padding: Any = layer.padding if isinstance(layer.padding, str) else (0, *layer.padding)
    sizes = (1, *layer.stride), padding, (1, *layer.dilation)
    return torch.conv2d(plane, weight.unsqueeze(2), bias, *sizes, layer.groups).squeeze(2)


class Convolution(nn.Conv1d):
    def _conv_forward(self, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        return convolve_maps_last(self, x, weight, bias)


def padded_length(samples: int, kernel: int) -> int:
    """With half a kernel of padding on both sides, an even kernel adds one sample."""
    return samples + 1 - kernel % 2


def spatiotemporal_filters(channels: int, spatial_maps: int, width: int, kernel: int) -> nn.Sequential:
    """Mix electrodes into components, then filter across components and time, with a batch norm after each."""
    layers = OrderedDict(
        spatial=SpatialFilter(channels, spatial_maps, 1),
        norm1=BatchNorm(spatial_maps),
        temporal=Convolution(spatial_maps, width, kernel, padding=kernel // 2),
        norm2=BatchNorm(width),
    )
    return nn.Sequential(layers)
