"""Scores from tables and arrays, which now come from `Predictions`."""

from typing import Any

import numpy as np

from eegheads.data.identity import Design
from eegheads.evaluation import confounds, tuning
from eegheads.evaluation.protocol import Fold
from eegheads.evaluation.shots import calibration_scores, shot_rivals
from eegheads.evaluation.subject_level import person_scores
from eegheads.evaluation.tables import predictions_in, rival_columns
from eegheads.evaluation.verdicts import doubt
from eegheads.models.blend import Blend
from eegheads.tasks.base import Table, Task
from eegheads.tasks.classification import as_task
from eegheads.tasks.predictions import Predictions
from eegheads.utils.moved import old_arguments


def summarize(targets: np.ndarray, probabilities: np.ndarray, subjects: np.ndarray) -> dict[str, Any]:
    task = as_task(probabilities.shape[1])
    return task.metrics.summarize(Predictions(task.labels, targets, probabilities, {"subject": subjects}))


def agreement(scores: np.ndarray, targets: np.ndarray, subjects: np.ndarray | None = None) -> float:
    return as_task(scores.shape[1]).agreement(scores, targets, subjects)


def stack(scores: list[np.ndarray], targets: np.ndarray, shrinkage: float = 0.02) -> np.ndarray:
    return as_task(scores[0].shape[1]).stack(scores, targets, None, shrinkage)


def by_seed(table: Table) -> dict[int, Table]:
    seeds = np.unique(table.get("seed", [])).tolist()
    return {seed: {key: column[table["seed"] == seed] for key, column in table.items()} for seed in seeds}


@old_arguments(classes="task")
def outcomes_of(table: Table, task: Any) -> tuple[np.ndarray, np.ndarray]:
    return as_task(task).targets_in(table), as_task(task).estimates_in(table)


def subject_level(table: Table, task: Task) -> dict[str, Any]:
    return person_scores(task.from_table(table), task)


def verdict(scores: dict[str, Any], table: Table, task: Task) -> str | None:
    return doubt(scores, task.from_table(table), task)


def confound_columns(names: Any, task: Task, development: Any, test: Any) -> Table:
    fold = Fold(0, development, test, development.subjects, test.subjects)
    return rival_columns(confounds.confound_rivals(Blend(task), fold, names), task)


def added_p_value(table: Table, task: Task) -> float | None:
    predictions = task.from_table(table)
    return confounds.eeg_p_value(predictions, task, Design.of(predictions.identity, predictions.targets))


def shot_columns(model: Any, test: Any, shots: Any) -> Table:
    return rival_columns(
        shot_rivals(model, Fold(0, test[:0], test, test.subjects[:0], test.subjects), shots), model.task
    )


def shot_scores(table: Table, task: Task) -> dict[str, Any]:
    return calibration_scores(predictions_in(table, task), task)


def tuned_copies(model: Any, fold: Fold, settings: Any) -> tuple[Table, dict[str, Any]]:
    copies: dict[str, Any] = {}
    return rival_columns(tuning.tuned_rivals(model, fold, settings, copies), model.task), copies


def tuned_scores(table: Table, task: Task) -> dict[str, Any]:
    return tuning.tuning_scores(predictions_in(table, task), task)
