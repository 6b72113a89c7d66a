"""Words that cards and reports share."""

import sys
from collections.abc import Iterable, Iterator
from typing import Any

_METRICS = {
    "mae": "MAE",
    "baseline_mae": "MAE of the training mean",
    "rmse": "RMSE",
    "r2": "R²",
    "auroc": "AUROC",
    "auc_pr": "AUC-PR",
    "ppv": "positive predictive value",
    "npv": "negative predictive value",
    "pearson_r": "Pearson's r",
}
ALIGNMENTS = {"ea": "Euclidean alignment", "stma": "spatio-temporal Monge alignment"}


def version() -> str:
    return sys.modules["eegheads"].__version__


def spelled(metric: str) -> str:
    return _METRICS.get(metric, metric.replace("_", " ").replace("f1", "F1"))


def p_bound(p: float) -> str:
    """Our tests draw 20,000 times and may be corrected for ten pairs, so they resolve nothing under a thousandth."""
    return "< 0.001" if p < 0.001 else f"{p:.2g}"


def p_words(p: float) -> str:
    return f"p {'= ' * (p >= 0.001)}{p_bound(p)}"


def counted(count: int, noun: str) -> str:
    plural = "people" if noun == "person" else f"{noun}s"
    return f"{count:,} {noun if count == 1 else plural}"


def joined(items: Iterable[object], last: str = "and") -> str:
    *first, final = list(map(str, items)) or [""]
    return f"{', '.join(first)} {last} {final}" if first else final


def filters_in_words(filters: Iterable[dict], sfreq: float) -> list[str]:
    """What each of a config's `steps` does at this rate, where an edge past the Nyquist frequency is left open."""
    return [words for each in filters for words in (_filter(each, sfreq) if is_filter(each) else [_step(**each)])]


def is_filter(step: dict) -> bool:
    return step.get("name", "filter") == "filter"


def _filter(step: dict, sfreq: float) -> Iterator[str]:
    low, high = step["band"] or (0, sfreq)
    if low and high < sfreq / 2:
        yield f"{low:g}–{high:g} Hz band-pass"
    elif low or high < sfreq / 2:
        yield f"{low:g} Hz high-pass" if low else f"{high:g} Hz low-pass"
    notches = step["notch"] if isinstance(step["notch"], list | tuple) else [step["notch"] or 0]
    yield from (f"{hertz:g} Hz notch" for hertz in notches if 0 < hertz < sfreq / 2)


def _step(name: str, **options: Any) -> str:
    if name == "interpolate":
        return "spherical-spline interpolation of bad or absent electrodes"
    if name == "bipolar":
        return f"a longitudinal bipolar montage of {counted(len(options['pairs']), 'pair')}"
    if name == "reference" and options["average"]:
        return f"re-referencing to the average of {counted(len(options['channels']), 'electrode')}"
    if name == "reference":
        return f"re-referencing to {'the mean of ' * (len(options['channels']) > 1)}{joined(options['channels'])}"
    given = ", ".join(f"{key} {value}" for key, value in options.items())
    return f"{name} ({given})" if given else name
