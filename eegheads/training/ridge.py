"""Ridge regression on class targets, with its penalty chosen by leaving out groups, all in closed form."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import log_softmax
from torch import Tensor

from eegheads.training.metrics import balancing_weights

PENALTIES = (0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300)  # times the mean eigenvalue


@dataclass
class Ridge:
    """Logits are x·weightᵀ + bias. `held_out` has each training trial's logits from the groups that it is not in."""

    weight: Tensor
    bias: Tensor
    held_out: np.ndarray
    penalty: float


def agreement(scores: np.ndarray, targets: np.ndarray, subjects: np.ndarray | None = None) -> float:
    """The cosine between scores (trials, classes) and the truth, weighted as balanced accuracy is, but smoother."""
    root = np.sqrt(balancing_weights(targets, subjects))[:, None]
    truth, scores = root * (np.eye(scores.shape[1])[targets] - 1 / scores.shape[1]), root * scores
    return float((truth * scores).sum() / (np.linalg.norm(truth) * np.linalg.norm(scores) + 1e-30))


def stack(
    scores: list[np.ndarray], targets: np.ndarray, subjects: np.ndarray | None = None, shrinkage: float = 0.02
) -> np.ndarray:
    """The non-negative weights under which the softmax of summed `scores` has the least class-balanced log loss."""
    sizes = np.array([each.std() + 1e-30 for each in scores])
    inputs, share = np.stack(scores, -1) / sizes, balancing_weights(targets, subjects)[:, None] / len(targets)
    truth, penalty = np.eye(inputs.shape[1])[targets], shrinkage * min(1.0, 200 / len(targets))

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        logarithms = log_softmax(inputs @ weights, 1)
        gradient = np.einsum("nk,nkm->m", share * (np.exp(logarithms) - truth), inputs)
        return -(share * truth * logarithms).sum() + penalty * weights @ weights, gradient + 2 * penalty * weights

    return minimize(loss, np.zeros(len(scores)), jac=True, bounds=[(0, None)] * len(scores)).x / sizes


def fit_ridge(
    x: Tensor,
    targets: np.ndarray,
    groups: np.ndarray,
    classes: int,
    balanced: bool = True,
    subjects: np.ndarray | None = None,
) -> Ridge:
    """One eigendecomposition serves every penalty and every left-out group. The logits come calibrated."""
    root = torch.tensor(balancing_weights(targets) if balanced else np.ones(len(x))).sqrt().unsqueeze(1)
    mean = x.double().mean(0)
    x = x.double() - mean
    size = float(x.square().mean(0).sum().clamp_min(1e-20))
    constant = 10 * size**0.5  # a column so large that the penalty barely touches the intercept
    design = root * torch.cat([x, x.new_full((len(x), 1), constant)], 1)
    truth = root * (torch.eye(classes, dtype=x.dtype)[targets] - 1 / classes)
    dual = len(design) <= design.shape[1]
    values, vectors = torch.linalg.eigh(design @ design.mT if dual else design.mT @ design)
    live = values > 1e-12 * values[-1]
    values, vectors = values[live], vectors[:, live]
    left = vectors if dual else design @ vectors / values.sqrt()
    projected, unit = left.mT @ truth, size * len(x) / min(x.shape)
    shrunk = torch.stack([values / (values + penalty * unit) for penalty in PENALTIES])
    held_out = truth.repeat(len(PENALTIES), 1, 1)
    residuals = truth - left @ (shrunk.unsqueeze(-1) * projected)
    for group in np.unique(groups):
        rows = torch.tensor(np.flatnonzero(groups == group))
        held_out[:, rows] -= _left_out_residuals(left[rows], shrunk, residuals[:, rows])
    candidates = (held_out / root).numpy()
    best = int(np.argmax([agreement(scores, targets, subjects) for scores in candidates]))
    coefficients = design.mT @ (left @ (projected / (values + PENALTIES[best] * unit).unsqueeze(1)))
    # Scores that did not hold up on left-out groups keep their order, and say next to nothing.
    sharpness = max(float(stack([candidates[best]], targets, subjects)[0]), 1e-2)
    weight = sharpness * coefficients[:-1].mT
    bias = sharpness * constant * coefficients[-1] - weight @ mean
    return Ridge(weight, bias, sharpness * candidates[best], PENALTIES[best])


def _left_out_residuals(left: Tensor, shrunk: Tensor, residuals: Tensor) -> Tensor:
    """(I − U D Uᵀ)⁻¹ r for a group's rows U and each diagonal D, through whichever side of U is the smaller."""
    small = len(left) <= left.shape[1]
    gram = None if small else left.mT @ left
    solved = []
    for diagonal, residual in zip(shrunk, residuals, strict=True):
        scaled = left * diagonal.sqrt()
        inner = scaled @ scaled.mT if gram is None else gram * torch.outer(diagonal, diagonal).sqrt()
        factor = torch.linalg.cholesky_ex((1 + 1e-10) * torch.eye(len(inner), dtype=inner.dtype) - inner).L
        answer = torch.cholesky_solve(residual if small else scaled.mT @ residual, factor)
        solved.append(answer if small else residual + scaled @ answer)
    return torch.stack(solved)
