"""The scores of sleep staging, from held-out predictions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from eegheads.data.identity import Groups
from eegheads.data.spans import length, shares
from eegheads.data.stages import are_stages
from eegheads.tasks.base import Table, Task
from eegheads.tasks.sleep import agreement, night_summary

_LEAST_SCORED = 0.8  # of a recording's span; with less, its pages are only a sample and make no night


@dataclass
class Night:
    spans: np.ndarray
    scorer: np.ndarray
    model: np.ndarray

    def scores(self, labels: Sequence[Any]) -> dict[str, Any]:
        summaries = {key: night_summary(self.spans, getattr(self, key), labels) for key in ("scorer", "model")}
        return {"kappa": agreement(self.scorer, self.model, labels)["kappa"], **summaries}


def nights_in(table: Table) -> dict[str, Night]:
    """The recordings whose pages have their times, with the answers of the first seed."""
    first = np.flatnonzero(table["seed"] == table["seed"].min())
    recordings, nights = Groups(table["recording"][first]), {}
    for name, own in zip(recordings.names.tolist(), recordings.rows(), strict=True):
        rows = first[own][table["onset"][first[own]].argsort(kind="stable")]
        windows = np.c_[table["onset"][rows], table["end"][rows]]
        one_clock = all(len(set(table[key][rows])) == 1 for key in ("subject", "session", "run"))
        timed = one_clock and np.isfinite(windows).all() and (np.diff(windows[:, 0]) > 0).all()
        if timed and length(spans := shares(windows)) >= _LEAST_SCORED * np.ptp(windows):
            nights[name] = Night(spans, table["label"][rows].astype(str), table["prediction"][rows].astype(str))
    return nights


def sleep_metrics(table: Table, task: Task) -> dict[str, Any]:
    """The key `sleep` of metrics.json, where the classes are stages of sleep."""
    if task.name != "classification" or not are_stages(task.labels) or not len(table["subject"]):
        return {}
    nights = {name: night.scores(task.labels) for name, night in nights_in(table).items()} if "end" in table else {}
    return {"sleep": agreement(table["label"], table["prediction"], task.labels) | {"nights": nights}}
