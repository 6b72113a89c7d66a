"""Arithmetic on stretches of time, each a row of start and stop in an array of (stretches, 2)."""

from typing import Any

import numpy as np

#: Seconds. Times that differ by less are the same, whatever the rounding.
INSTANT = 1e-6


def as_spans(pairs: Any) -> np.ndarray:
    return np.asarray(pairs, float).reshape(-1, 2)


def united(spans: np.ndarray, gap: float = INSTANT) -> np.ndarray:
    """In order of time, with those joined that overlap or are less than `gap` apart."""
    if not len(spans):
        return spans
    starts, stops = spans[spans[:, 0].argsort(kind="stable")].T
    stops = np.maximum.accumulate(stops)
    apart = starts[1:] - stops[:-1] >= gap
    return np.column_stack([starts[np.r_[True, apart]], stops[np.r_[apart, True]]])


def length(spans: np.ndarray) -> float:
    return float(np.diff(spans).sum())


def covered(spans: np.ndarray, by: np.ndarray) -> np.ndarray:
    """How much of each of `spans` lies in any of the others."""
    if not len(by := united(by)):
        return np.zeros(len(spans))
    totals = np.diff(by)[:, 0].cumsum()
    so_far = np.interp(spans, by.ravel(), np.column_stack([np.r_[0, totals[:-1]], totals]).ravel())
    return so_far[:, 1] - so_far[:, 0]


def shares(windows: np.ndarray) -> np.ndarray:
    """The time that each of these ordered windows speaks for: neighbours that overlap meet in the middle."""
    own, middles = windows.copy(), (windows[1:, 0] + windows[:-1, 1]) / 2
    meet = windows[1:, 0] < windows[:-1, 1] + 0.01 * np.diff(windows)[1:, 0]  # rounding may leave a sample between
    own[1:, 0][meet], own[:-1, 1][meet] = middles[meet], middles[meet]
    return own
