"""Words that cards and reports share."""

import sys
from collections.abc import Iterable

_METRICS = {
    "mae": "MAE",
    "baseline_mae": "MAE of the training mean",
    "rmse": "RMSE",
    "r2": "R²",
    "auroc": "AUROC",
    "auc_pr": "AUC-PR",
    "pearson_r": "Pearson's r",
}
ALIGNMENTS = {"ea": "Euclidean alignment", "stma": "spatio-temporal Monge alignment"}


def version() -> str:
    return sys.modules["eegheads"].__version__


def spelled(metric: str) -> str:
    return _METRICS.get(metric, metric.replace("_", " ").replace("f1", "F1"))


def counted(count: int, noun: str) -> str:
    plural = "people" if noun == "person" else f"{noun}s"
    return f"{count:,} {noun if count == 1 else plural}"


def joined(items: Iterable[object], last: str = "and") -> str:
    *first, final = list(map(str, items)) or [""]
    return f"{', '.join(first)} {last} {final}" if first else final


def filters_in_words(filters: Iterable[dict], sfreq: float) -> list[str]:
    """What each of a config's `steps` does at this rate, where an edge past the Nyquist frequency is left open."""
    found = []
    for each in filters:
        if each.get("name", "filter") != "filter":
            options = ", ".join(f"{key} {value}" for key, value in each.items() if key != "name")
            found.append(f"{each['name']} ({options})" if options else each["name"])
            continue
        low, high = each["band"] or (0, sfreq)
        if low and high < sfreq / 2:
            found.append(f"{low:g}–{high:g} Hz band-pass")
        elif low or high < sfreq / 2:
            found.append(f"{low:g} Hz high-pass" if low else f"{high:g} Hz low-pass")
        if each["notch"] and each["notch"] < sfreq / 2:
            found.append(f"{each['notch']:g} Hz notch")
    return found
