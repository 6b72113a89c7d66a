"""Normalisations of a covariance matrix (..., n, n) for second-order pooling."""

from typing import Any

import torch
from torch import Tensor

from eegheads.geometry.spd import function_from_factor, identity_like, matrix_function, symmetrize, trace

_TINY = 1e-12  # keeps the trace of a flat input off zero
_RIDGE = 1e-9
_INVERSE_ITERATIONS = 7


def newton_schulz(matrix: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
    """Approach A^½ and A^−½ by matrix products alone. Few iterations stay well short of both, by design."""
    size = trace(matrix).clamp_min(_TINY)
    root, inverse_root = matrix / size, identity_like(matrix)
    start = 1.5 * inverse_root
    for index in range(iterations):
        step = torch.add(start, inverse_root @ root if index else root, alpha=-0.5)
        root, inverse_root = root @ step, step @ inverse_root if index else step
    return root * size.sqrt(), inverse_root / size.sqrt()


def newton_schulz_from_factor(factor: Tensor, iterations: int) -> Tensor:
    """The root that `newton_schulz` gives for FᵀF. It is FᵀF times a polynomial, which can as well act on FFᵀ."""
    return factor.mT @ (newton_schulz(factor @ factor.mT, iterations)[1] @ factor)


def _capped_reciprocal(eigenvalues: Tensor) -> tuple[Tensor, Tensor]:
    """What `newton_schulz` does to each eigenvalue of a matrix of trace one, squared; and the slope of that."""
    value, slope = torch.ones_like(eigenvalues), torch.zeros_like(eigenvalues)
    for _ in range(_INVERSE_ITERATIONS):
        step = (3 - eigenvalues * value) / 2
        value, slope = value * step**2, slope * step**2 - value * step * (value + eigenvalues * slope)
    return value, slope


def capped_inverse(matrix: Tensor, spectral: bool) -> Tensor:
    """An inverse whose eigenvalues stop near 292 / trace, so that a singular matrix is welcome.

    The iteration is a polynomial in the matrix, so `spectral` gets the same result from one eigendecomposition in
    place of 22 products. That is faster and smaller on a CPU, while GPUs are built for the products.
    """
    matrix = matrix + _RIDGE * identity_like(matrix)
    if spectral:
        scale = trace(matrix).clamp_min(_TINY).reciprocal()
        return matrix_function(matrix * scale, _capped_reciprocal) * scale
    _, inverse_root = newton_schulz(matrix, _INVERSE_ITERATIONS)
    return inverse_root @ inverse_root


def isice(matrix: Tensor, iterations: int = 5, sparsity: float = 0.01, rate: float = 1.0) -> Tensor:
    """Iterative sparse inverse covariance estimation (Rahman et al. 2023). It may be neither SPD nor sparse."""
    target = matrix / trace(matrix).clamp_min(_TINY)
    return _sparsen(target, capped_inverse(target, matrix.device.type == "cpu"), iterations, sparsity, rate)


def isice_from_factor(factor: Tensor, iterations: int, sparsity: float, rate: float) -> Tensor:
    """`isice` of FᵀF. Only its first inverse is of a matrix of low rank."""
    factor = factor * factor.square().sum((-2, -1), keepdim=True).clamp_min(_TINY).rsqrt()
    target = factor.mT @ factor

    def inverse(eigenvalues: Tensor) -> tuple[Tensor, Tensor]:
        size = eigenvalues.sum(-1, keepdim=True) + _RIDGE * factor.shape[-1]
        value, slope = _capped_reciprocal((eigenvalues + _RIDGE) / size)
        return value / size, slope / size**2

    return _sparsen(target, function_from_factor(factor, inverse), iterations, sparsity, rate)


class _Threshold(torch.autograd.Function):
    """(P₊ − step·(λ + H))₊ − (P₋ − step·(λ − H))₊, in a few passes over memory and with one byte kept for each mask."""

    @staticmethod
    def forward(ctx: Any, precision: Tensor, gradient: Tensor, step: float, sparsity: float) -> Tensor:
        positive = precision.clamp_min(0).sub_(gradient, alpha=step).sub_(step * sparsity).relu_()
        negative = precision.clamp_max(0).sub_(gradient, alpha=step).add_(step * sparsity).clamp_max_(0)
        above, below = positive > 0, negative < 0
        ctx.step = step
        ctx.save_for_backward((above & (precision >= 0)) | (below & (precision < 0)), above.byte() + below)
        return positive.add_(negative)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor, None, None]:
        kept, moved = ctx.saved_tensors
        return upstream * kept, (upstream * moved).mul_(-ctx.step), None, None


def _sparsen(target: Tensor, precision: Tensor, iterations: int, sparsity: float, rate: float) -> Tensor:
    for index in range(iterations - 1):  # the step size falls to zero, so the last step would change nothing
        gradient = target - capped_inverse(precision, target.device.type == "cpu")
        precision = symmetrize(_Threshold.apply(precision, gradient, rate * (1 - index / (iterations - 1)), sparsity))
    return precision * trace(precision).clamp_min(_TINY).rsqrt()
