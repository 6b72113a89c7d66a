"""The Lorentz model of hyperbolic space, with curvature −c for c > 0 (LAtte's k is 1/c).

A point satisfies ‖s‖² − t² = −1/c, so its space coordinates s say everything. Points and tangent vectors are passed
here by their space coordinates alone, shape (..., n), and so cannot drift off the manifold; `lift` adds the time.
`c` is a number or a scalar tensor. Functions keep the type of their input, and stay finite at the origin, at coincident
points and far out.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Curvature = Tensor | float
_FARTHEST = 40.0  # in units of the radius of curvature; beyond it a squared norm overflows float32
_RESCALE_LIMIT = 0.6 * math.acosh(1 / 2.4e-7)
_RESCALE_RATE = math.atanh(0.99) / (3 * _RESCALE_LIMIT)


class _SquaredNorm(torch.autograd.Function):
    """Autograd would take the slope through each factor and add the two: three passes over the points for one."""

    @staticmethod
    def forward(ctx: Any, p: Tensor) -> Tensor:
        ctx.save_for_backward(p)
        return (p * p).sum(-1, keepdim=True)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Tensor:
        return ctx.saved_tensors[0] * (2 * upstream)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return _SquaredNorm.apply(a) if a is b and a.requires_grad else (a * b).sum(-1, keepdim=True)


def _over_root(function: Callable[[Tensor], Tensor], cubic: float, square: Tensor) -> Tensor:
    """f(x)/x from x², for an odd f(x) = x + cubic·x³ + ...; smooth at zero, where the quotient is not."""
    threshold = torch.finfo(square.dtype).eps ** 0.5
    root = square.clamp_min(threshold).sqrt()
    return torch.where(square < threshold, 1 + cubic * square, function(root) / root)


def _sinhc(square: Tensor) -> Tensor:
    return _over_root(lambda x: x.clamp_max(_FARTHEST).sinh(), 1 / 6, square)


def _asinhc(square: Tensor) -> Tensor:
    return _over_root(torch.asinh, -1 / 6, square)


def time_of(p: Tensor, c: Curvature) -> Tensor:
    """Shape (..., 1)."""
    return (_dot(p, p) + 1 / c).sqrt()


def lift(p: Tensor, c: Curvature) -> Tensor:
    """All coordinates (..., 1 + n), time first."""
    return torch.cat([time_of(p, c), p], -1)


def lift_tangent(p: Tensor, v: Tensor, c: Curvature) -> Tensor:
    """All coordinates of the tangent vector `v` at `p`."""
    return torch.cat([_dot(p, v) / time_of(p, c), v], -1)


def squared_chord(p: Tensor, q: Tensor, c: Curvature) -> Tensor:
    """The squared Lorentzian distance −2/c − 2⟨p,q⟩, shape (..., 1), without cancellation between near points."""
    gap = p - q
    return (_dot(gap, gap) - (_dot(gap, p + q) / (time_of(p, c) + time_of(q, c))).square()).clamp_min(0)


def pairwise_squared_chords(p: Tensor, q: Tensor, c: Curvature) -> Tensor:
    """(..., m, n) and (..., k, n) to (..., m, k), by one matrix product."""
    return 2 * (time_of(p, c) * time_of(q, c).mT - p @ q.mT) - 2 / c


def squared_distance(p: Tensor, q: Tensor, c: Curvature) -> Tensor:
    chord = squared_chord(p, q, c)
    return (chord * _asinhc(c * chord / 4).square()).squeeze(-1)


def distance(p: Tensor, q: Tensor, c: Curvature) -> Tensor:
    square = squared_distance(p, q, c)
    return square.clamp_min(torch.finfo(square.dtype).tiny).sqrt() * (square > 0)


def exp_origin(v: Tensor, c: Curvature) -> Tensor:
    return v * _sinhc(c * _dot(v, v))


def log_origin(p: Tensor, c: Curvature) -> Tensor:
    return p * _asinhc(c * _dot(p, p))


def exp_map(p: Tensor, v: Tensor, c: Curvature) -> Tensor:
    return gyro_add(p, exp_origin(transport(p, torch.zeros_like(p), v, c), c), c)


def log_map(p: Tensor, q: Tensor, c: Curvature) -> Tensor:
    half = c * squared_chord(p, q, c) / 4  # sinh² of half the distance
    return (q - p - 2 * half * p) * (_asinhc(half) * (1 + half).rsqrt())


def transport(p: Tensor, q: Tensor, v: Tensor, c: Curvature) -> Tensor:
    """Carry the tangent vector `v` from `p` to `q` along their geodesic."""
    inner = _dot(q - p * (time_of(q, c) / time_of(p, c)), v)
    return v + c * inner / (2 + c * squared_chord(p, q, c) / 2) * (p + q)


def gyro_add(p: Tensor, q: Tensor, c: Curvature) -> Tensor:
    """p ⊕ q: the isometry that takes the origin to `p`, applied to `q`. The inverse ⊖p is −p."""
    return q + (c**0.5 * time_of(q, c) + c * _dot(p, q) / (1 + c**0.5 * time_of(p, c))) * p


def gyro_scale(factor: Tensor | float, p: Tensor, c: Curvature) -> Tensor:
    """factor ⊙ p: the point that many times as far from the origin."""
    square = c * _dot(p, p)
    stretch = factor * _asinhc(square)
    return p * (stretch * _sinhc(stretch.square() * square))


def geodesic(p: Tensor, q: Tensor, fraction: Tensor | float, c: Curvature) -> Tensor:
    return exp_map(p, fraction * log_map(p, q, c), c)


def normalize_mean(space: Tensor, time: Tensor, c: Curvature) -> Tensor:
    """Project an arithmetic mean of points back onto the manifold. Its norm is never under one but by rounding."""
    norm = c * (time.square() - _dot(space, space))
    return space * torch.where(norm > 0.5, norm, 1.0).rsqrt()


def centroid(points: Tensor, c: Curvature, weights: Tensor | None = None) -> Tensor:
    """The Lorentzian centroid of (..., m, n); with `weights` (..., k, m) whose rows sum to one, k of them."""
    if weights is None:
        return normalize_mean(points.mean(-2), time_of(points, c).mean(-2), c)
    return normalize_mean(weights @ points, weights @ time_of(points, c), c)


def frechet_mean(points: Tensor, c: Curvature, tolerance: float = 1e-5) -> Tensor:
    """The point of least mean squared distance to (..., m, n).

    Reweighted centroids (Lou et al. 2020) get near it, and a last Newton step both polishes it and carries the exact
    implicit gradient, so no round needs to be differentiated.
    """
    with torch.no_grad():
        times = time_of(points, c)
        mean = centroid(points, c).unsqueeze(-2)
        for _ in range(100):
            half = ((c * (time_of(mean, c) * times.mT - mean @ points.mT) - 1) / 2).clamp_min(0)
            weights = _asinhc(half) * (1 + half).rsqrt()
            weights = weights / weights.sum(-1, keepdim=True)
            previous, mean = mean, normalize_mean(weights @ points, weights @ times, c)
            if (mean - previous).abs().max() <= tolerance * (1 + mean.abs().max()):
                break
    logs = log_origin(gyro_add(-mean, points, c), c)
    with torch.no_grad():
        square = c * _dot(logs, logs)
        across = 1 / _over_root(torch.tanh, -1 / 3, square)  # the curvature of d²/2 across each geodesic; along it, 1
        identity = torch.eye(points.shape[-1], dtype=points.dtype, device=points.device)
        along = (logs * c * (1 - across) / square.clamp_min(1e-30)).mT @ logs / points.shape[-2]
        inverse_hessian = torch.cholesky_inverse(
            torch.linalg.cholesky_ex(across.mean(-2, keepdim=True) * identity + along).L
        )
    return gyro_add(mean, exp_origin(logs.mean(-2, keepdim=True) @ inverse_hessian, c), c).squeeze(-2)


def frechet_variance(points: Tensor, mean: Tensor, c: Curvature) -> Tensor:
    return squared_distance(points, mean.unsqueeze(-2), c).mean(-1)


def concatenate(points: Tensor) -> Tensor:
    """Join (..., m, n) into one point of (..., m·n)."""
    return points.flatten(-2)


def rescale(p: Tensor, c: Curvature) -> Tensor:
    """Pull every point in, so that none lies where float32 fails (Bdeir et al. 2025)."""
    square = _dot(p, p)
    shrink = _asinhc(c * square)
    squared_reach = square * shrink.square()
    factor = _RESCALE_LIMIT * _RESCALE_RATE * _over_root(torch.tanh, -1 / 3, _RESCALE_RATE**2 * squared_reach)
    factor = torch.minimum(factor, _RESCALE_LIMIT * (c * squared_reach).clamp_min(1).rsqrt())
    return p * (factor * shrink * _sinhc(c * squared_reach * factor.square()))


def hyperplane_logits(p: Tensor, normals: Tensor, offsets: Tensor, c: Curvature) -> Tensor:
    """Signed distances to hyperplanes, times the length of their `normals` (classes, n) (Bdeir et al. 2024)."""
    length, shift = normals.norm(dim=-1).clamp_min(1e-12), c**0.5 * offsets
    height = shift.cosh() * (p @ normals.mT) / length - shift.sinh() * time_of(p, c)
    return length / c**0.5 * torch.asinh(c**0.5 * height)


def busemann(p: Tensor, directions: Tensor, c: Curvature) -> Tensor:
    """Horospherical coordinates (..., k) along unit `directions` (k, n)."""
    time = time_of(p, c)
    return (c**0.5 * torch.maximum(time - p @ directions.mT, 1 / (2 * c * time))).log() / c**0.5


def sliced_wasserstein(points: Tensor, reference: Tensor, directions: Tensor, c: Curvature) -> Tensor:
    """The squared horospherical sliced-Wasserstein discrepancy (Bonet et al. 2023) of two sets (..., m, n)."""
    ours, theirs = (busemann(each, directions, c).mT.contiguous().sort(-1).values for each in (points, reference))
    return (ours - theirs).square().mean((-2, -1))


def to_poincare(p: Tensor, c: Curvature) -> Tensor:
    """The same point in the unit ball."""
    return p / (time_of(p, c) + c**-0.5)
