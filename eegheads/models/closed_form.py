"""Closed-form calibration: keep the shared model, and add ridge regressions on one person's labelled trials.

Each member's embedding, and a constant for the bias, gives four regressions: at two penalties, of the shared model's
residuals and of the labels themselves. With the negated shared outputs these are the *terms*. Their non-negative
weights depend on the number of trials, and come from `training.calibration_weights`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from eegheads.layers.calibration import Calibration
from eegheads.tasks.base import Task

PENALTIES = (0.3, 3.0)  # times the mean squared length of the person's centred embeddings
#: A member's rehearsal has a row for each number of shots: that number, and the weights of its terms.
EACH = 2 * len(PENALTIES)
TERMS = 1 + 2 * EACH


@dataclass
class Seen:
    """What a model makes of some trials: each member's embeddings, and the shared outputs."""

    embeddings: list[np.ndarray]
    outputs: np.ndarray

    def __getitem__(self, rows: Any) -> "Seen":
        return Seen([each[rows] for each in self.embeddings], self.outputs[rows])


def shots_in(task: Task, targets: np.ndarray) -> int:
    """The trials of the rarest class. Where the task has no classes, all trials."""
    return len(targets) if task.independent else int(np.bincount(targets, minlength=len(task.labels)).min())


def regressions(task: Task, seen: Seen, targets: np.ndarray, balanced: bool = True) -> list[np.ndarray]:
    """For the constant and then for each member, linear maps (EACH, features + 1, outputs) whose last row is a bias."""
    aims = np.stack([-task.loss_and_slope(seen.outputs, targets)[1], task.ridge_targets(targets)])
    roots = np.sqrt(task.weights(targets, None, balanced)).reshape(len(targets), -1)

    def slopes(x: np.ndarray) -> np.ndarray:
        """(EACH, features, outputs). A missing label has no weight, so each output may need its own solution."""
        found, wide = [], x.shape[1] > len(x)  # the smaller side is solved, so the time is linear in the larger
        for root, aim in zip(roots.T[..., None], np.split(aims, roots.shape[1], -1), strict=True):
            weighted = root * x
            square, right = (
                (weighted @ weighted.T, root * aim) if wide else (weighted.T @ weighted, weighted.T @ (root * aim))
            )
            solved = np.concatenate([np.linalg.solve(square + each * np.eye(len(square)), right) for each in PENALTIES])
            found.append(weighted.T @ solved if wide else solved)
        return np.concatenate(found, -1)

    maps = [slopes(np.ones((len(targets), 1)))]
    for embedding in seen.embeddings:
        centre = embedding.mean(0, dtype=float)
        x = embedding - centre
        size = max(float(np.square(x).sum(1).mean()), 1e-10 * float(centre @ centre), 1e-30) ** 0.5
        linear = slopes(x / size) / size
        maps.append(np.concatenate([linear, -(centre @ linear)[:, None]], 1))
    return maps


def terms(maps: Sequence[np.ndarray], seen: Seen) -> np.ndarray:
    """(trials, outputs, 1 + EACH × (1 + members)) for other trials."""
    inputs = [np.empty((len(seen.outputs), 0)), *seen.embeddings]
    found = [x @ each[:, :-1] + each[:, -1:] for x, each in zip(inputs, maps, strict=True)]
    return np.moveaxis(np.concatenate([-seen.outputs[None], *found]), 0, -1)


def term_weights(model: Any, shots: int) -> np.ndarray:
    """The weights of `terms` for this many shots. With none they are zero."""
    rehearsals = [member.rehearsal for member in model.members]
    if not all(rehearsals):
        # Nothing was rehearsed: one cautious Newton step on the residuals, at the larger penalty.
        step = np.eye(EACH)[-2] * bool(shots) / model.task.curvature
        return np.concatenate([[0], step / 2, *[step / len(rehearsals)] * len(rehearsals)])
    rows = [
        [np.interp(shots, [0, *column[0]], [0, *own]) for own in column[1:]] for column in map(np.transpose, rehearsals)
    ]
    return np.concatenate([rows[0][: 1 + EACH], *(row[1 + EACH :] for row in rows)])


def corrected(model: Any, known: Seen, targets: np.ndarray, new: Seen) -> np.ndarray:
    """The outputs for `new` trials after calibration on the `known` ones. The model does not change."""
    if not (shots := shots_in(model.task, targets)):
        return new.outputs
    return new.outputs + terms(regressions(model.task, known, targets), new) @ term_weights(model, shots)


def tables(model: Any, seen: Seen, targets: np.ndarray, balanced: bool = True) -> list[torch.Tensor]:
    """For each member, the table of a `Calibration` under which the model gives what `corrected` does."""
    task, maps = model.task, regressions(model.task, seen, targets, balanced)
    gain, *weights = term_weights(model, shots_in(task, targets))
    bias, *own = (np.tensordot(w, each, 1) for w, each in zip(np.reshape(weights, (-1, EACH)), maps, strict=True))
    found, first = [], np.flatnonzero(model.weights)[0]
    for number, (member, weight, linear) in enumerate(zip(model.members, model.weights, own, strict=True)):
        # A member of a blend may standardise its targets in its own way: the blend sees scale × output + offset.
        probes = np.array([[0.0], [1.0]]).repeat(len(task.labels), 1)
        offset, one = task.outputs(member.task.estimates(probes)) if task.independent else probes
        linear[-1] += bias[0] * (number == first) - gain * weight * offset
        linear = linear / (weight * (one - offset)) if weight else 0 * linear
        found.append(torch.tensor(np.vstack([linear, np.full(len(task.labels), -gain)])))
    return found


def calibration_of(member: Any, size: int) -> Calibration:
    if member.calibration is None:
        member.calibration = Calibration(size, len(member.labels)).to(member.backbone.scale)
    return member.calibration
