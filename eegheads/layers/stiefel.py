"""Maps with orthonormal columns."""

from typing import Any, Self

import torch
from torch import Tensor

from eegheads.geometry.manifolds import load_geoopt
from eegheads.geometry.spd import congruence
from eegheads.layers.constraints import Constrained


class StiefelMaps(Constrained):
    """`count` maps X ↦ WᵀXW from (..., inputs, inputs) to (count, ..., outputs, outputs), which keep matrices SPD."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        load_geoopt()  # unpickling skips __init__, and would import geoopt by itself to rebuild the weight
        return super().__new__(cls)

    def __init__(self, count: int, inputs: int, outputs: int) -> None:
        super().__init__()
        geoopt = load_geoopt()
        start = self.project(torch.randn(count, inputs, outputs))
        self.weight = geoopt.ManifoldParameter(start, manifold=geoopt.EuclideanStiefel())

    def project(self, weight: Tensor) -> Tensor:
        orthonormal, triangle = torch.linalg.qr(weight.detach())
        return (orthonormal * torch.where(triangle.diagonal(dim1=-2, dim2=-1) < 0, -1, 1).unsqueeze(-2)).contiguous()

    def forward(self, matrices: Tensor) -> Tensor:
        self.watch()
        mapped = congruence(self.weight.to(matrices.dtype).mT, matrices.reshape(-1, *matrices.shape[-2:]))
        return mapped.reshape(len(self.weight), *matrices.shape[:-2], *mapped.shape[-2:])
