"""What a sleep laboratory reports of a night."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from eegheads.data.stages import STAGES, stage_of


def in_stage_order(labels: Sequence[Any]) -> list[str]:
    return sorted(map(str, labels), key=lambda label: STAGES.index(str(stage_of(label))))


def night_summary(spans: np.ndarray, stages: np.ndarray, labels: Sequence[Any]) -> dict[str, Any]:
    """In minutes. The time in bed is that of the `spans`, and the latency counts from the first of them."""
    stages, minutes = np.asarray(stages, str), np.diff(spans)[:, 0] / 60
    asleep = np.isin(stages, [str(label) for label in labels if stage_of(label) != "W"])
    return {
        "sleep_time": float(minutes[asleep].sum()),
        "efficiency": float(minutes[asleep].sum() / minutes.sum()),
        "latency": float(spans[asleep, 0].min() - spans[:, 0].min()) / 60 if asleep.any() else None,
        "minutes": {label: float(minutes[stages == label].sum()) for label in in_stage_order(labels)},
    }


def agreement(true: np.ndarray, said: np.ndarray, labels: Sequence[Any]) -> dict[str, Any]:
    """Cohen's kappa and F1, with every page counted alike. A stage that neither side gives has no F1."""
    names = in_stage_order(labels)
    theirs, ours = (np.asarray(each, str)[:, None] == np.array(names) for each in (true, said))
    both, either = (theirs & ours).sum(0), theirs.sum(0) + ours.sum(0)
    by_chance = float(theirs.mean(0) @ ours.mean(0))
    f1 = {
        name: float(2 * hits / total) if total else None for name, hits, total in zip(names, both, either, strict=True)
    }
    return {
        "kappa": float(both.sum() / len(true) - by_chance) / (1 - by_chance) if by_chance < 1 else None,
        "macro_f1": float(np.mean([value for value in f1.values() if value is not None])),
        "f1": f1,
    }
