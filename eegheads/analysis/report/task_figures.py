"""The pictures in a report that depend on the task. A new task adds its function to `PANELS`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from eegheads.analysis.report import figures
from eegheads.analysis.report.figures import ACCENT, INK, MOST_DOTS, Picture, picture, short
from eegheads.evaluation.subject_level import resampling_weights, tail_share
from eegheads.tasks.base import Table, Task
from eegheads.tasks.class_scores import ranking_curve


@picture
def _roc(curves: dict[Any, tuple[np.ndarray, np.ndarray]], of_people: bool) -> Figure:
    """For each label, which rows have it and their probabilities. Only people are resampled, never windows."""
    figure, panels = figures.panel_grid(len(curves))
    steps = np.linspace(0, 1, 201)
    for axes, (label, (positive, scores)) in zip(panels, curves.items(), strict=False):
        weights = resampling_weights(positive)[:401] if of_people else np.ones((1, len(positive)))
        hits, alarms = (counts / counts[:, -1:] for counts in ranking_curve(positive, scores, weights))
        if of_people:
            drawn = [np.interp(steps, x, y) for x, y in zip(alarms, hits, strict=True)]
            tail = tail_share(np.bincount(positive))
            axes.fill_between(steps, *np.quantile(drawn, [tail, 1 - tail], 0), color=ACCENT, alpha=0.2, linewidth=0)
        axes.plot(alarms[0], hits[0], color=ACCENT)
        axes.plot([0, 1], [0, 1], color=INK, linestyle="--")
        axes.set(title=short(label), xlabel="1 − specificity", ylabel="sensitivity", aspect=1)
    return figure


@picture
def _against_truth(labels: list[Any], targets: np.ndarray, estimates: np.ndarray) -> Figure:
    figure, panels = figures.panel_grid(len(labels))
    for axes, label, truth, answers in zip(panels, labels, targets.T, estimates.T, strict=False):
        alpha = min(0.8, max(0.1, 150 / len(truth)))
        axes.scatter(truth, answers, s=12, color=ACCENT, alpha=alpha, linewidths=0, rasterized=len(truth) > MOST_DOTS)
        ends = [np.nanmin([truth, answers]), np.nanmax([truth, answers])]
        axes.plot(ends, ends, color=INK, linestyle="--")
        axes.set(title=short(label), xlabel="true", ylabel="predicted", aspect=1)
    return figure


def _curves(task: Task, table: Table, of_people: bool) -> dict[str, Picture]:
    first = next(iter(task.from_table(table).seeds().values()))
    targets, probabilities = first.targets, first.estimates
    has = targets if targets.ndim == 2 else np.eye(len(task.labels))[targets]
    rows = zip(task.labels, has.T, probabilities.T, np.isfinite(has).T, strict=True)
    curves = {label: (own[known] == 1, scores[known]) for label, own, scores, known in rows if len(set(own[known])) > 1}
    return {"roc": _roc(curves, of_people)} if curves else {}


def _of_classes(task: Task, table: Table, of_people: bool) -> dict[str, Picture]:
    targets, probabilities, subjects = task.targets_in(table), task.estimates_in(table), table["subject"]
    return {
        "confusion": figures.confusion(targets, probabilities.argmax(1), task.labels, subjects),
        "calibration": figures.calibration(targets, probabilities, subjects),
        **(_curves(task, table, True) if of_people else {}),
    }


def _of_numbers(task: Task, table: Table, of_people: bool) -> dict[str, Picture]:
    return {"against_truth": _against_truth(task.labels, task.targets_in(table), task.estimates_in(table))}


#: By the task's name: pictures of held-out predictions, and whether each row of those is a person.
#: `pages/panels.html` has their captions.
PANELS: dict[str, Callable[[Task, Table, bool], dict[str, Picture]]] = {
    "classification": _of_classes,
    "regression": _of_numbers,
    "multilabel": _curves,
}
