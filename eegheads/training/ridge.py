"""Ridge regression with its penalty chosen by leaving out groups, all in closed form."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from eegheads.tasks.base import Task
from eegheads.tasks.classification import as_task
from eegheads.utils.moved import old_arguments, old_names

__getattr__ = old_names(__name__)

PENALTIES = (0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300)  # times the mean eigenvalue


@dataclass
class Ridge:
    """Logits are x·weightᵀ + bias. `held_out` has each training trial's logits from the groups that it is not in."""

    weight: Tensor
    bias: Tensor
    held_out: np.ndarray
    penalty: float


def agreement(scores: np.ndarray, targets: np.ndarray, subjects: np.ndarray | None = None) -> float:
    """`Task.agreement` for class numbers."""
    return as_task(scores.shape[1]).agreement(scores, targets, subjects)


def stack(scores: list[np.ndarray], targets: np.ndarray, shrinkage: float = 0.02) -> np.ndarray:
    """`Task.stack` for class numbers."""
    return as_task(scores[0].shape[1]).stack(scores, targets, None, shrinkage)


@old_arguments(classes="task")
def fit_ridge(
    x: Tensor,
    targets: np.ndarray,
    groups: np.ndarray,
    task: Task | int,
    balanced: bool = True,
    subjects: np.ndarray | None = None,
) -> Ridge:
    """One eigendecomposition serves every penalty and every left-out group. The logits come calibrated."""
    task, x = as_task(task), x.cpu() if x.device.type == "mps" else x  # which has no float64
    root = torch.tensor(task.weights(targets, None, balanced), device=x.device).sqrt().unsqueeze(1)
    mean = x.double().mean(0)
    x = x.double() - mean
    size = float(x.square().mean(0).sum().clamp_min(1e-20))
    constant = 10 * size**0.5  # a column so large that the penalty barely touches the intercept
    design = root * torch.cat([x, x.new_full((len(x), 1), constant)], 1)
    truth = root * torch.tensor(task.ridge_targets(targets), device=x.device)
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
        rows = torch.tensor(np.flatnonzero(groups == group), device=x.device)
        held_out[:, rows] -= _left_out_residuals(left[rows], shrunk, residuals[:, rows])
    candidates = (held_out / root).cpu().numpy()
    best = int(np.argmax([task.agreement(scores, targets, subjects) for scores in candidates]))
    coefficients = design.mT @ (left @ (projected / (values + PENALTIES[best] * unit).unsqueeze(1)))
    # Scores that did not hold up on left-out groups keep their order, and say next to nothing.
    sharpness = max(float(task.stack([candidates[best]], targets, subjects)[0]), 1e-2)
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
        factor = torch.linalg.cholesky_ex(
            (1 + 1e-10) * torch.eye(len(inner), dtype=inner.dtype, device=inner.device) - inner
        ).L
        answer = torch.cholesky_solve(residual if small else scaled.mT @ residual, factor)
        solved.append(answer if small else residual + scaled @ answer)
    return torch.stack(solved)
