"""Ridge regression with its penalty chosen by leaving out groups, all in closed form."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from eegheads.data.identity import Design
from eegheads.tasks.base import Task
from eegheads.tasks.classification import as_task
from eegheads.training.held_out import HeldOut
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


@old_arguments(classes="task")
def fit_ridge(
    x: Tensor,
    targets: np.ndarray,
    groups: np.ndarray,
    task: Task | int,
    balanced: bool = True,
    subjects: np.ndarray | None = None,
    design: Design | None = None,
) -> Ridge:
    """One eigendecomposition serves every penalty and every left-out group. The logits come calibrated."""
    task, x = as_task(task), x.cpu() if x.device.type == "mps" else x  # which has no float64
    truth = HeldOut.of(task, targets, subjects, design)
    if not task.independent:
        return _fit(x, truth, groups, balanced)
    fits, held_out = [], np.zeros(targets.shape)
    for j, known in enumerate(np.isfinite(targets).T):  # each target has its own trials, penalty and calibration
        own = replace(truth, task=task.alone(j), targets=targets[:, [j]])[known]
        fits.append(_fit(x[torch.tensor(known, device=x.device)], own, groups[known], balanced))
        held_out[known, j] = fits[-1].held_out[:, 0]
    return Ridge(
        torch.cat([fit.weight for fit in fits]), torch.cat([fit.bias for fit in fits]), held_out, fits[0].penalty
    )


def _choice(candidates: np.ndarray, truth: HeldOut) -> int:
    """A few dozen people tell penalties apart poorly, so the usual one stays unless another is clearly better."""
    best, usual = int(np.argmax([truth.agreement(outputs) for outputs in candidates])), PENALTIES.index(1)
    if not truth.by_person or truth.subjects is None or len(set(truth.subjects)) < len(truth.subjects):
        return best
    calibrated = [truth.stack([candidates[index]])[0] * candidates[index] for index in (best, usual)]
    return best if truth.lead(*calibrated) > 2 else usual


def _fit(x: Tensor, truth: HeldOut, groups: np.ndarray, balanced: bool) -> Ridge:
    weights = truth.task.weights(truth.targets, truth.subjects if truth.by_person else None, balanced)
    root = torch.tensor(weights, device=x.device).sqrt().view(-1, 1)
    mean = x.double().mean(0)
    x = x.double() - mean
    size = float(x.square().mean(0).sum().clamp_min(1e-20))
    constant = 10 * size**0.5  # a column so large that the penalty barely touches the intercept
    design = root * torch.cat([x, x.new_full((len(x), 1), constant)], 1)
    aim = root * torch.tensor(truth.task.ridge_targets(truth.targets), device=x.device)
    dual = len(design) <= design.shape[1]
    values, vectors = torch.linalg.eigh(design @ design.mT if dual else design.mT @ design)
    live = values > 1e-12 * values[-1]
    values, vectors = values[live], vectors[:, live]
    left = vectors if dual else design @ vectors / values.sqrt()
    projected, unit = left.mT @ aim, size * len(x) / min(x.shape)
    shrunk = torch.stack([values / (values + penalty * unit) for penalty in PENALTIES])
    held_out = aim.repeat(len(PENALTIES), 1, 1)
    residuals = aim - left @ (shrunk.unsqueeze(-1) * projected)
    for group in np.unique(groups):
        rows = torch.tensor(np.flatnonzero(groups == group), device=x.device)
        held_out[:, rows] -= _left_out_residuals(left[rows], shrunk, residuals[:, rows])
    candidates = (held_out / root).cpu().numpy()
    best = _choice(candidates, truth)
    coefficients = design.mT @ (left @ (projected / (values + PENALTIES[best] * unit).unsqueeze(1)))
    # Scores that did not hold up on left-out groups keep their order, and say next to nothing.
    sharpness = max(float(truth.stack([candidates[best]])[0]), 1e-2)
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
