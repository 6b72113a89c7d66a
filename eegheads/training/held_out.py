"""What held-out outputs are measured against, when a penalty or a blend is chosen."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from eegheads.data.identity import Design, Groups
from eegheads.tasks.base import Task
from eegheads.tasks.predictions import Predictions
from eegheads.utils.moved import old_names

__getattr__ = old_names(__name__)


def one_label_each(subjects: np.ndarray, labels: np.ndarray | None) -> bool:
    """Whether this is a study of people, such as one of patients and controls."""
    return labels is not None and len(people := Groups(subjects)) > 1 and people.constant(labels)


@dataclass
class HeldOut:
    """Where each subject has one label, the sample is the people: each counts once, by their mean outputs."""

    task: Task
    targets: np.ndarray
    subjects: np.ndarray | None = None
    by_person: bool = False

    @classmethod
    def of(cls, task: Task, targets: np.ndarray, subjects: np.ndarray | None, design: Design | None = None) -> Self:
        by_person = subjects is not None and (design.of_people if design else one_label_each(subjects, targets))
        return cls(task, targets, subjects, by_person)

    def __getitem__(self, rows: Any) -> Self:
        subjects = None if self.subjects is None else self.subjects[rows]
        return type(self)(self.task, self.targets[rows], subjects, self.by_person)

    def _sample(self, *outputs: np.ndarray) -> tuple[list[np.ndarray], np.ndarray, np.ndarray | None]:
        if self.subjects is None or not self.by_person:
            return list(outputs), self.targets, self.subjects
        people = Groups(self.subjects)
        return [people.mean(each) for each in outputs], people.first(self.targets), None

    def agreement(self, outputs: np.ndarray) -> float:
        """The weighted cosine between `outputs` and what a ridge fit aims at. This is smoother than a score."""
        (outputs,), targets, subjects = self._sample(outputs)
        root = np.sqrt(self.task.weights(targets, subjects)).reshape(len(targets), -1)
        truth, outputs = root * self.task.ridge_targets(targets), root * outputs
        return float((truth * outputs).sum() / (np.linalg.norm(truth) * np.linalg.norm(outputs) + 1e-30))

    def stack(self, outputs: Sequence[np.ndarray], shrinkage: float = 0.02, offset: Any = 0.0) -> np.ndarray:
        """The non-negative weights under which `offset` and the sum of several models' outputs have the least loss.

        `shrinkage` is the penalty on the squared weights. It is lessened beyond 200 trials.
        """
        from scipy.optimize import minimize

        (offset, *outputs), targets, subjects = self._sample(np.broadcast_to(offset, outputs[0].shape), *outputs)
        sizes = np.array([each.std() + 1e-30 for each in outputs])
        inputs, share = np.stack(outputs, -1) / sizes, self.task.weights(targets, subjects)
        share, penalty = share / share.size, shrinkage * min(1.0, 200 / len(targets))

        def objective(weights: np.ndarray) -> tuple[float, np.ndarray]:
            losses, slope = self.task.loss_and_slope(offset + inputs @ weights, targets)
            gradient = np.einsum("nk,nkm->m", share.reshape(len(slope), -1) * slope, inputs)
            return (share * losses).sum() + penalty * weights @ weights, gradient + 2 * penalty * weights

        return minimize(objective, np.zeros(len(outputs)), jac=True, bounds=[(0, None)] * len(outputs)).x / sizes

    def spread(self, outputs: np.ndarray) -> float:
        return float(self._sample(outputs)[0][0].std())

    def headline(self, outputs: np.ndarray) -> float:
        (estimates,), targets, subjects = self._sample(self.task.estimates(outputs))
        said = Predictions(self.task.labels, targets, estimates, {} if subjects is None else {"subject": subjects})
        return self.task.metrics.score(said, [self.task.headline])[self.task.headline]

    def lead(self, outputs: np.ndarray, over: np.ndarray, by_people: bool = False) -> float:
        """By how many standard errors over the sample `outputs` have less loss than the outputs `over`.

        With `by_people` the errors are over the subjects if there are three, since one person's trials are alike.
        """
        both, targets, subjects = self._sample(outputs, over)
        new, old = (self.task.weights(targets, subjects) * self.task.loss_and_slope(each, targets)[0] for each in both)
        gains = (old - new).reshape(len(targets), -1).sum(1)
        if by_people and subjects is not None and len(people := Groups(subjects)) > 2:
            gains = people.sum(gains)
        return float(gains.mean() * (len(gains) - 1) ** 0.5 / (gains.std() + 1e-12))
