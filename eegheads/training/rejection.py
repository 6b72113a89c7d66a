"""Leave out of training the trials whose peak-to-peak amplitude is too large, as MNE's `reject` does."""

from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
from scipy import stats

from eegheads.data.identity import Groups
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError
from eegheads.hub.caveats import Caveat
from eegheads.models.drift import peak_to_peak
from eegheads.tasks.base import Task

_SPREADS, _CLEAR_GAP = 3.0, 0.1


def reject(trials: Trials, task: Task, limit: float | Literal["auto"]) -> tuple[np.ndarray, dict[str, Any]]:
    """Which of these training trials stay, and a record of the `limit` and of each class's dropped and total trials.

    "auto" lies three robust deviations above the median, on a logarithmic scale.
    """
    sizes = peak_to_peak(trials)
    if limit == "auto":
        levels = np.log(sizes + 1e-6)
        limit = float(np.exp(np.median(levels) + _SPREADS * stats.median_abs_deviation(levels, scale="normal")))
    kept, classes = sizes <= limit, Groups(np.asarray(task.strata(trials), str))
    counts = zip(classes.names.tolist(), classes.sum(~kept).astype(int).tolist(), classes.sizes.tolist(), strict=True)
    by_class = {name: [dropped, total] for name, dropped, total in counts}
    if emptied := [name for name, (dropped, total) in by_class.items() if dropped == total]:
        raise EEGHeadsError(
            f"data.reject={limit:.4g} would drop every training trial of {emptied[0]}; the median trial spans "
            f"{np.median(sizes):.0f} µV. Raise it, or give auto."
        )
    return kept, {"limit": limit, "classes": by_class}


def rejection_caveats(records: Iterable[dict[str, Any]]) -> list[Caveat]:
    """One if the share of dropped trials clearly differs between the classes in any fold."""
    for classes in (record["classes"] for record in records):
        dropped, totals = np.array(list(classes.values())).T
        if np.ptp(dropped / totals) > _CLEAR_GAP and stats.chi2_contingency([dropped, totals - dropped]).pvalue < 0.01:
            return [
                Caveat("rejection", {"shares": [f"{name}: {n} of {total}" for name, (n, total) in classes.items()]})
            ]
    return []
