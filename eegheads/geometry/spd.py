"""Symmetric positive-definite matrices, shape (..., n, n)."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

# Maps eigenvalues to f(λ) and f′(λ).
Spectral = Callable[[Tensor], tuple[Tensor, Tensor]]
_NUMBERS_PER_THREAD = 30_000


def _eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """On a CPU torch decomposes a batch one matrix after another, so a large batch is shared among threads."""
    if matrix.device.type != "cpu" or torch.compiler.is_compiling() or not torch.backends.openmp.is_available():
        return torch.linalg.eigh(matrix)
    flat, available = matrix.reshape(-1, *matrix.shape[-2:]), torch.get_num_threads()
    threads = min(available, len(flat), flat.numel() // _NUMBERS_PER_THREAD)
    if threads < 2:
        return torch.linalg.eigh(matrix)

    def alone(part: Tensor) -> tuple[Tensor, Tensor]:
        # LAPACK would start threads of its own. The limit binds this thread, and is the default of threads to come.
        torch.get_num_threads()  # a new thread takes that default at its first call, which must not undo the limit
        torch.set_num_threads(1)
        try:
            return torch.linalg.eigh(part)
        finally:
            torch.set_num_threads(available)

    with ThreadPoolExecutor(threads) as pool:
        values, vectors = zip(*pool.map(alone, flat.chunk(threads)), strict=True)
    transposed = torch.cat([part.mT for part in vectors])  # LAPACK stores by columns, so this is a plain copy
    return torch.cat(values).view(matrix.shape[:-1]), transposed.view_as(matrix).mT


def _divided_differences(eigenvalues: Tensor, values: Tensor, slopes: Tensor) -> Tensor:
    """(f(λi) − f(λj)) / (λi − λj), and the mean slope where the two are tied."""
    gaps = eigenvalues.unsqueeze(-1) - eigenvalues.unsqueeze(-2)
    size = eigenvalues.abs() + values.abs() / slopes.abs().clamp_min(1e-30) * (slopes != 0)
    # Closer than this, rounding in f(λi) − f(λj) costs more than the mean slope errs.
    near = torch.finfo(gaps.dtype).eps ** 0.5 * size
    quotients = (values.unsqueeze(-1) - values.unsqueeze(-2)).div_(gaps)
    tied = gaps.abs_() <= torch.minimum(near.unsqueeze(-1), near.unsqueeze(-2))
    return torch.where(tied, (slopes / 2).unsqueeze(-1) + (slopes / 2).unsqueeze(-2), quotients)


class _MatrixFunction(torch.autograd.Function):
    """U f(Λ) Uᵀ with the Daleckii-Krein gradient, which unlike that of `eigh` is finite at tied eigenvalues."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, function: Spectral) -> Tensor:
        eigenvalues, vectors = _eigh(matrix.detach())
        values, slopes = function(eigenvalues)
        ctx.save_for_backward(eigenvalues, vectors, values, slopes)
        return (vectors * values.unsqueeze(-2)) @ vectors.mT

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        eigenvalues, vectors, values, slopes = ctx.saved_tensors
        quotients = _divided_differences(eigenvalues, values, slopes)
        return vectors @ quotients.mul_(vectors.mT @ upstream @ vectors) @ vectors.mT, None


class _FunctionFromFactor(torch.autograd.Function):
    """f(FᵀF) = f(0) I + Vᵀ (f(Λ) − f(0)) V, where F = U √Λ V comes from the small Gram matrix FFᵀ."""

    @staticmethod
    def forward(ctx: Any, factor: Tensor, function: Spectral) -> Tensor:
        eigenvalues, left = _eigh(factor.detach() @ factor.detach().mT)
        values, slopes = function(F.pad(eigenvalues, (1, 0)))
        at_zero, rises, slopes = values[..., :1], values[..., 1:] - values[..., :1], slopes[..., 1:]
        floored, free = _floored(eigenvalues)
        right = (left * (free * floored.rsqrt()).unsqueeze(-2)).mT @ factor
        ctx.save_for_backward(floored, left, right, values[..., 1:], rises, slopes)
        result = (right.mT * rises.unsqueeze(-2)) @ right
        result.diagonal(dim1=-2, dim2=-1).add_(at_zero)
        return result

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        eigenvalues, left, right, values, rises, slopes = ctx.saved_tensors
        turned = right @ (upstream + upstream.mT)
        to_zero = (rises / eigenvalues).unsqueeze(-1)  # the divided difference with each eigenvalue that F lacks
        within = _divided_differences(eigenvalues, values, slopes).sub_(to_zero).mul_(turned @ right.mT)
        return (left * eigenvalues.sqrt().unsqueeze(-2)) @ (within @ right).addcmul_(to_zero, turned), None


def matrix_function(matrix: Tensor, function: Spectral) -> Tensor:
    return _MatrixFunction.apply(symmetrize(matrix), function)


def function_from_factor(factor: Tensor, function: Spectral) -> Tensor:
    """`matrix_function` of FᵀF, for F of shape (..., m, n). It decomposes an m × m matrix, so it pays where m < n."""
    return _FunctionFromFactor.apply(factor, function)


def _floored(eigenvalues: Tensor, margin: float = 1) -> tuple[Tensor, Tensor]:
    """Eigenvalues lost in the rounding of the largest, raised to that level; and a mask of the others."""
    info = torch.finfo(eigenvalues.dtype)
    floor = (eigenvalues[..., -1:] * margin * info.eps).clamp_min(info.tiny**0.25)
    return torch.maximum(eigenvalues, floor), eigenvalues > floor


def logm(matrix: Tensor) -> Tensor:
    def log(eigenvalues: Tensor) -> tuple[Tensor, Tensor]:
        eigenvalues, free = _floored(eigenvalues)
        return eigenvalues.log(), free / eigenvalues

    return matrix_function(matrix, log)


def expm(matrix: Tensor) -> Tensor:
    return matrix_function(matrix, lambda eigenvalues: (eigenvalues.exp(), eigenvalues.exp()))


def power(exponent: float) -> Spectral:
    def raised(eigenvalues: Tensor) -> tuple[Tensor, Tensor]:
        # A zero eigenvalue comes out as a few roundings, which a root would magnify into noise with a huge slope.
        eigenvalues, free = _floored(eigenvalues, margin=16 if exponent > 0 else 1)
        values = eigenvalues**exponent
        return values, free * exponent * values / eigenvalues

    return raised


def powm(matrix: Tensor, exponent: float) -> Tensor:
    return matrix_function(matrix, power(exponent))


def clamp_eigenvalues(matrix: Tensor, lowest: float) -> Tensor:
    def clamp(eigenvalues: Tensor) -> tuple[Tensor, Tensor]:
        return eigenvalues.clamp_min(lowest), (eigenvalues > lowest).to(eigenvalues.dtype)

    if torch.compiler.is_compiling():
        return matrix_function(matrix, clamp)
    # A Cholesky factorisation finds the matrices that need it, at a twentieth of the cost of their eigenvalues.
    flat = symmetrize(matrix).reshape(-1, *matrix.shape[-2:])
    low = torch.linalg.cholesky_ex(flat.detach() - lowest * identity_like(flat)).info > 0
    if low.any():
        flat = flat.index_put((low,), matrix_function(flat[low], clamp))
    return flat.view_as(matrix)


def symmetrize(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT).mul_(0.5)


def trace(matrix: Tensor) -> Tensor:
    """Shape (..., 1, 1), ready to divide by."""
    return matrix.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]


def identity_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def covariance(samples: Tensor, correction: int = 0) -> Tensor:
    """(..., m, n) to (..., n, n), about the mean and with divisor m − correction."""
    centred = samples - samples.mean(-2, keepdim=True)
    return centred.mT @ centred / (samples.shape[-2] - correction)


def covariance_factor(samples: Tensor) -> Tensor:
    """(..., m, n) to an F whose FᵀF is their `covariance`. Centring takes one from the rank, so F has m − 1 rows."""
    count = samples.shape[-2]
    centred = (samples - samples.mean(-2, keepdim=True)) / math.sqrt(count)
    return centred[..., :-1, :] - centred[..., -1:, :] / (1 + math.sqrt(count))


def triangle_size(n: int) -> int:
    return n * (n + 1) // 2


def upper_triangle(matrix: Tensor) -> Tensor:
    """Row by row, with the diagonal, unweighted."""
    n = matrix.shape[-1]
    rows, columns = torch.triu_indices(n, n, device=matrix.device)
    return matrix.flatten(-2).index_select(-1, rows * n + columns)


def isometric_vector(matrix: Tensor) -> Tensor:
    """The lower triangle row by row with √2 off the diagonal, which keeps the Frobenius norm."""
    n = matrix.shape[-1]
    rows, columns = torch.tril_indices(n, n, device=matrix.device)
    weights = matrix.new_ones(len(rows)).masked_fill(rows != columns, math.sqrt(2))
    return matrix.flatten(-2).index_select(-1, rows * n + columns) * weights


def congruence(factor: Tensor, points: Tensor) -> Tensor:
    """F P Fᵀ for F (..., k, n) and each symmetric P of (..., m, n, n), as two tall products and not 2m tiny ones."""
    for _ in range(2):
        points = (points.flatten(-3, -2) @ factor.mT).unflatten(-2, points.shape[-3:-1]).mT
    return points.mT


def _whitened_logs(base: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """A factor F of `base` = FFᵀ, and log(F⁻¹ P F⁻ᵀ) for each P of `points` (..., m, n, n)."""
    whitening = powm(base, -0.5)
    return base @ whitening, logm(congruence(whitening, points))


def log_map(base: Tensor, points: Tensor) -> Tensor:
    """Affine-invariant tangent vectors at `base` (..., n, n) towards `points` (..., m, n, n)."""
    return congruence(*_whitened_logs(base, points))


def affine_invariant_distance(a: Tensor, b: Tensor) -> Tensor:
    """‖log(A^−½ B A^−½)‖, shape (...). Mixing the variables of both matrices alike leaves it unchanged."""
    return torch.linalg.matrix_norm(_whitened_logs(a, b.unsqueeze(-3))[1].squeeze(-3))


def log_euclidean_distance(a: Tensor, b: Tensor) -> Tensor:
    """‖log A − log B‖, shape (...)."""
    return torch.linalg.matrix_norm(logm(a) - logm(b))


def frechet_mean(points: Tensor, iterations: int | None = None, tolerance: float = 1e-5) -> Tensor:
    """Karcher flow from the arithmetic mean of `points` (..., m, n, n) under the affine-invariant metric.

    With `iterations` None, each mean moves until its step is shorter than `tolerance`, for at most 100 rounds.
    """
    mean = points.mean(-3)
    rate = torch.ones_like(mean[..., :1, :1])
    last = torch.full_like(rate, math.inf)
    for _ in range(iterations or 100):
        factor, logs = _whitened_logs(mean, points)
        step = logs.mean(-3)
        if iterations is None:
            length = torch.linalg.matrix_norm(step.detach(), keepdim=True)
            # Full steps overshoot on widely spread points. A finished mean stops, whatever shares its batch.
            rate = torch.where(length > 0.9 * last, rate / 2, rate) * (length >= tolerance)
            last = length
            if not rate.any():
                break
        mean = factor @ expm(rate * step) @ factor.mT
    return mean
