"""Layers on the Lorentz model. Points travel as space coordinates (..., n), so every output is on the manifold.

A Lorentz layer applies its Euclidean twin to the space coordinates and lets the time follow. Where that is all it does,
the twin is the layer.
"""

import math
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from eegheads.geometry import lorentz
from eegheads.geometry.precision import precise
from eegheads.layers.activation import ELU
from eegheads.layers.convolution import convolve_maps_last

LorentzELU = ELU
LorentzLayerNorm = nn.LayerNorm
SMALL_START = 0.02


class Space(nn.Module):
    """Hyperbolic space of curvature −`curvature`, fixed or learned. Curvature 0 gives the Euclidean twin."""

    log_curvature: Tensor
    no_decay = ("log_curvature",)

    def __init__(self, curvature: float = 1.0, learnable: bool = False) -> None:
        super().__init__()
        self.flat = curvature == 0
        start = torch.tensor(math.log(curvature or 1.0))
        if learnable and not self.flat:
            self.log_curvature = nn.Parameter(start)
        else:
            self.register_buffer("log_curvature", start)

    @property
    def c(self) -> Tensor:
        return self.log_curvature.exp()

    def rescale(self, p: Tensor) -> Tensor:
        with precise(p, torch.float32) as p:
            return p if self.flat else lorentz.rescale(p, self.c)

    def centroid(self, points: Tensor, weights: Tensor | None = None) -> Tensor:
        with precise(points, torch.float32) as points:
            if self.flat:
                return points.mean(-2) if weights is None else weights @ points
            return lorentz.centroid(points, self.c, weights)

    def squared_chords(self, p: Tensor, q: Tensor) -> Tensor:
        with precise(p, torch.float32) as p:
            q = q.to(p.dtype)
            if self.flat:
                return p.square().sum(-1, keepdim=True) + q.square().sum(-1).unsqueeze(-2) - 2 * p @ q.mT
            return lorentz.pairwise_squared_chords(p, q, self.c)

    def centroid_pool(self, sequence: Tensor, size: int, stride: int, padding: int = 0) -> Tensor:
        """Centroids of windows along (batch, steps, n). The padding is the origin."""
        return self.centroid(F.pad(sequence, (0, 0, padding, padding)).unfold(1, size, stride).mT)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        # Two parts may share one space, and safetensors refuses shared memory.
        destination[f"{prefix}log_curvature"] = self.log_curvature if keep_vars else self.log_curvature.detach().clone()


def farthest_pool(sequence: Tensor, size: int, stride: int, padding: int = 0) -> Tensor:
    """From each window along (batch, steps, n), the point farthest from the origin."""
    _, chosen = F.max_pool1d(sequence.detach().float().square().sum(-1), size, stride, padding, return_indices=True)
    return sequence.gather(1, chosen.unsqueeze(-1).expand(-1, -1, sequence.shape[-1]))


class LorentzLinear(nn.Linear):
    """A map without bias. To let it see the time coordinate too, give it `lorentz.lift(p)` and one more input."""

    def __init__(self, inputs: int, outputs: int, bound: float = SMALL_START) -> None:
        super().__init__(inputs, outputs, bias=False)
        nn.init.uniform_(self.weight, -bound, bound)


class LorentzConv1d(nn.Conv1d):
    """A convolution along (batch, n, steps) that keeps the length; its zero padding is the origin."""

    def __init__(self, *arguments: Any, bound: float = SMALL_START, **keywords: Any) -> None:
        """Takes the arguments of Conv1d, because peft builds its own layers from this class."""
        padding = {"padding": "same"} if len(arguments) < 5 else {}
        super().__init__(*arguments, **{**padding, "bias": False, **keywords})
        nn.init.uniform_(self.weight, -bound, bound)

    def _conv_forward(self, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        return convolve_maps_last(self, x, weight, bias)


class LorentzBatchNorm(nn.Module):
    """Move the centroid of (batch, steps, n) to a learned point, and scale the spread about it (Bdeir et al. 2024)."""

    running_mean: Tensor
    running_spread: Tensor

    def __init__(self, size: int, momentum: float = 0.1) -> None:
        super().__init__()
        self.momentum = momentum
        self.gain, self.centre = nn.Parameter(torch.ones(())), nn.Parameter(torch.zeros(size))
        self.register_buffer("running_mean", torch.zeros(size))
        self.register_buffer("running_spread", torch.ones(()))

    def forward(self, sequence: Tensor, c: Tensor) -> Tensor:
        with precise(sequence) as points:
            c = c.to(points.dtype)
            mean = lorentz.centroid(lorentz.centroid(points, c), c) if self.training else self.running_mean.to(points)
            tangents = lorentz.log_origin(lorentz.gyro_add(-mean, points, c), c)
            spread = tangents.norm(dim=-1).mean() if self.training else self.running_spread
            if self.training:
                with torch.no_grad():
                    self.running_mean.copy_(lorentz.geodesic(self.running_mean.to(points), mean, self.momentum, c))
                    self.running_spread.lerp_(spread.to(self.running_spread), self.momentum)
            scaled = lorentz.exp_origin(tangents * (self.gain / (spread + 1e-5)), c)
            return lorentz.gyro_add(self.centre.to(points), scaled, c).to(self.gain.dtype)


class Hyperplanes(nn.Module):
    """Hyperbolic multinomial logistic regression: logits from the distance to one hyperplane for each class."""

    def __init__(self, size: int, num_labels: int, space: Space) -> None:
        super().__init__()
        self.space = space
        self.normals = nn.Parameter(torch.empty(num_labels, size).uniform_(-(size**-0.5), size**-0.5))
        self.offsets = nn.Parameter(torch.empty(num_labels).uniform_(-(size**-0.5), size**-0.5))

    def forward(self, p: Tensor) -> Tensor:
        with precise(p, torch.float32) as p:
            return lorentz.hyperplane_logits(p, self.normals, self.offsets, self.space.c)


class Prototypes(nn.Module):
    """Logits are minus the squared Lorentzian distance to one point for each class.

    Those are never positive, which suits only a softmax. If `mirrored`, each point competes with its own mirror image.
    """

    mirrored = False

    def __init__(
        self, size: int, num_labels: int, space: Space, learnable: bool, start: Literal["normal", "wrapped"]
    ) -> None:
        super().__init__()
        self.space = space
        points = torch.randn(num_labels, size)
        if start == "wrapped" and not space.flat:  # about unit distance; a unit normal would land e^√size away
            points = lorentz.exp_origin(points / size**0.5, space.c.detach())
        self.points = nn.Parameter(points, requires_grad=learnable)

    def forward(self, p: Tensor) -> Tensor:
        with precise(p) as wide:  # the logits are small differences of large products
            logits = -self.space.squared_chords(wide, self.points)
            if self.mirrored:
                logits = (logits + self.space.squared_chords(wide, -self.points)) / (4 * self.points.norm(dim=-1))
        return logits.to(self.points.dtype)
