"""Score found events against true ones, by the rules of SzCORE (Dan et al. 2024)."""

import math
from typing import Any

import numpy as np

from eegheads.data.spans import as_spans, covered, united
from eegheads.errors import EEGHeadsError

_TICKS = 10  # a second; SzCORE compares times on this grid
_DAY = 24 * 3600


def _standard(spans: np.ndarray, merge: float, longest: float) -> np.ndarray:
    spans, pieces = united(spans, merge), []
    for start, stop in spans[np.diff(spans)[:, 0] > longest].tolist():
        while stop - start > longest:
            pieces.append((start, start := start + longest))
        pieces.append((start, stop))
    return np.concatenate([spans[np.diff(spans)[:, 0] <= longest], as_spans(pieces)])


def event_counts(
    true: np.ndarray,
    found: np.ndarray,
    seconds: float,
    before: float = 30,
    after: float = 60,
    merge: float = 90,
    longest: float = 300,
) -> np.ndarray:
    """The numbers of true events, of those that were detected, and of false alarms, in one recording."""
    true, found = (_standard(each, merge, longest) for each in (true, found))
    last = round(seconds * _TICKS)
    widened, said = (np.round(each * _TICKS).clip(0, last) for each in (true + np.array([-before, after]), found))
    detected = covered(widened, said) > 0.5
    return np.array([len(true), detected.sum(), (covered(said, widened[detected]) < 0.5).sum()])


def scores_from(events: float, detected: float, false_alarms: float, seconds: float) -> dict[str, Any]:
    """A share of nothing is None, such as the sensitivity for a person who has no event."""

    def ratio(part: float, whole: float) -> float | None:
        return float(part / whole) if whole else None

    counts = {"events": events, "detected": detected, "false_alarms": false_alarms}
    return {
        "sensitivity": ratio(detected, events),
        "precision": ratio(detected, detected + false_alarms),
        "f1": ratio(2 * detected, events + detected + false_alarms),
        "false_alarms_per_day": ratio(false_alarms * _DAY, seconds),
        "hours": float(seconds) / 3600,
        **{key: float(count) if count % 1 else int(count) for key, count in counts.items()},  # a mean over seeds
    }


def _given(events: Any, name: str, seconds: float) -> np.ndarray:
    if hasattr(events, "onset") and hasattr(events, "duration"):
        events = np.column_stack([events.onset, np.add(events.onset, events.duration)])
    try:
        spans = np.asarray(events, float)
    except (TypeError, ValueError):
        spans = np.array(np.nan)
    if spans.size and (spans.shape[1:] != (2,) or not np.isfinite(spans).all() or (np.diff(spans) < 0).any()):
        raise EEGHeadsError(f"The {name} events must be mne.Annotations, or pairs of a start and a later stop.")
    if spans.size and not (spans[:, 0].max() <= seconds and spans[:, 1].min() >= 0):
        raise EEGHeadsError(f"Some {name} events lie outside the recording's {seconds:g} s. Give times in seconds.")
    return as_spans(spans)


def score_events(
    true: Any,
    found: Any,
    seconds: float,
    *,
    before: float = 30,
    after: float = 60,
    merge: float = 90,
    longest: float = 300,
) -> dict[str, Any]:
    """Score the events that were found in one recording. The defaults are SzCORE's, which suit seizures.

    Args:
        true: The scorer's events, as `mne.Annotations` or as pairs of start and stop in seconds. Each one counts,
            whatever its description, so leave out other notes.
        found: Likewise, those of `Model.annotate`.
        seconds: How long the recording lasts.
        before: A true event is detected if a found one overlaps it, or comes up to this many seconds before it.
        after: Likewise, the seconds after its end.
        merge: On both sides, events that are fewer seconds apart than this count as one.
        longest: On both sides, an event is then split into pieces of at most this many seconds.

    Returns:
        The `sensitivity`, `precision`, `f1`, `false_alarms_per_day` and `hours`, and the numbers of true `events`, of
        those `detected` and of `false_alarms`. A score that has nothing to count is None.

    Examples:
        >>> from eegheads import score_events
        >>> scores = score_events([(100, 160), (900, 930)], [(110, 150), (2000, 2010)], seconds=3600)
        >>> scores["sensitivity"], scores["false_alarms_per_day"]
        (0.5, 24.0)
    """
    if not (0 < seconds < math.inf and longest >= 1 / _TICKS and all(each >= 0 for each in (before, after, merge))):
        raise EEGHeadsError("seconds must be above 0, longest at least 0.1, and before, after and merge 0 or more.")
    spans = _given(true, "true", seconds), _given(found, "found", seconds)
    events, detected, false_alarms = event_counts(*spans, seconds, before, after, merge, longest)
    return scores_from(events, detected, false_alarms, seconds)
