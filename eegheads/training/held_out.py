"""What held-out outputs are measured against, when a penalty or a blend is chosen."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from eegheads.data.splits import one_class_each
from eegheads.tasks.base import Task
from eegheads.tasks.subjects import subject_means
from eegheads.utils.moved import old_names

__getattr__ = old_names(__name__)


def one_label_each(subjects: np.ndarray, labels: np.ndarray | None) -> bool:
    """Whether this is a study of people, such as one of patients and controls."""
    return len(set(subjects)) > 1 and one_class_each(subjects, labels)


@dataclass
class HeldOut:
    """Where each subject has one label, the sample is the people: each counts once, by their mean outputs."""

    task: Task
    targets: np.ndarray
    subjects: np.ndarray | None = None
    by_person: bool = False

    @classmethod
    def of(cls, task: Task, targets: np.ndarray, subjects: np.ndarray | None) -> Self:
        return cls(task, targets, subjects, subjects is not None and one_label_each(subjects, targets))

    def __getitem__(self, rows: Any) -> Self:
        subjects = None if self.subjects is None else self.subjects[rows]
        return type(self)(self.task, self.targets[rows], subjects, self.by_person)

    def _sample(self, *outputs: np.ndarray) -> tuple[list[np.ndarray], np.ndarray, np.ndarray | None]:
        if self.subjects is None or not self.by_person:
            return list(outputs), self.targets, self.subjects
        first = np.unique(self.subjects, return_index=True)[1]
        return [subject_means(each, self.subjects) for each in outputs], self.targets[first], None

    def agreement(self, outputs: np.ndarray) -> float:
        (outputs,), targets, subjects = self._sample(outputs)
        return self.task.agreement(outputs, targets, subjects)

    def stack(self, outputs: list[np.ndarray]) -> np.ndarray:
        return self.task.stack(*self._sample(*outputs))

    def spread(self, outputs: np.ndarray) -> float:
        return float(self._sample(outputs)[0][0].std())

    def headline(self, outputs: np.ndarray) -> float:
        (estimates,), targets, subjects = self._sample(self.task.estimates(outputs))
        return self.task.score(targets, estimates, [self.task.headline], subjects)[self.task.headline]

    def lead(self, outputs: np.ndarray, over: np.ndarray) -> float:
        """By how many standard errors over the sample `outputs` have less loss than the outputs `over`."""
        both, targets, subjects = self._sample(outputs, over)
        new, old = (self.task.weights(targets, subjects) * self.task.loss_and_slope(each, targets)[0] for each in both)
        gains = (old - new).reshape(len(targets), -1).sum(1)
        return float(gains.mean() * (len(gains) - 1) ** 0.5 / (gains.std() + 1e-12))
