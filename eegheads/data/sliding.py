"""Windows that slide over a whole recording or along its events, and the label that each of them gets."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from eegheads.data.read_options import Cut, plain_name
from eegheads.data.recording import Recording
from eegheads.data.spans import INSTANT, as_spans, covered, united
from eegheads.data.stages import is_seizure, is_unscored
from eegheads.errors import EEGHeadsError, listing, notice


def _step(recording: Recording, stride: float) -> float:
    """In samples, which need not be whole."""
    if (step := stride * recording.signal.sfreq) < 1 - INSTANT:
        raise EEGHeadsError(f"A stride of {stride:g} s is less than one sample of {recording.name}. Raise it.")
    return step


def grid(recording: Recording, samples: int, stride: float | None) -> np.ndarray:
    """The first sample of each window that fits into the recording."""
    step = _step(recording, stride) if stride else samples
    count = max(0, int((recording.signal.n_times - samples + INSTANT) // step) + 1)
    return np.round(np.arange(count) * step).astype(int)


def _spans(recording: Recording, picks: np.ndarray) -> np.ndarray:
    onsets = recording.onsets[picks]
    seconds = 0.0 if recording.durations is None else np.maximum(recording.durations[picks], 0)
    return as_spans(np.column_stack([onsets, np.minimum(onsets + seconds, recording.signal.duration)]))


def marks_of(recording: Recording, picks: np.ndarray, labels: Any, background: str) -> list[tuple[float, float, str]]:
    """The start, stop and label of each chosen event that is no background, as far as it was recorded."""
    rows = zip(_spans(recording, picks).tolist(), map(str, labels), strict=True)
    return [(max(a, 0.0), b, label) for (a, b), label in rows if label != background and max(a, 0) <= b]


def labels_over(windows: np.ndarray, marks: list[tuple[float, float, str]], background: str) -> np.ndarray:
    """A window gets the label that covers half of it, or whose event is so short that half of that lies in it.

    Of two such labels, the one that covers more of the window wins.
    """
    names = [background, *dict.fromkeys(label for *_, label in marks)]
    claims, seconds = np.zeros((len(names), len(windows))), np.diff(windows)[:, 0]
    for claim, name in zip(claims[1:], names[1:], strict=True):
        events = united(as_spans([mark[:2] for mark in marks if mark[2] == name]))
        inside, middles = covered(windows, events), events.mean(1)
        holds_middle = middles.searchsorted(windows[:, 0]) < middles.searchsorted(windows[:, 1])
        claim[:] = (inside + INSTANT) * (holds_middle | (inside >= seconds / 2 - INSTANT))
    return np.array(names)[claims.argmax(0)]


def unscored(recording: Recording, chosen: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """Which windows reach into a page that the scorer left open. Nobody has said that those are background."""
    names = [] if recording.events is None else recording.events.tolist()
    pages = np.setdiff1d(np.flatnonzero([is_unscored(name) for name in names]), chosen)
    return covered(windows, _spans(recording, pages)) > 0.5 / recording.signal.sfreq


def along_events(
    recording: Recording, picks: np.ndarray, labels: np.ndarray, seconds: float, stride: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Windows within events: each one's onset, its event's place in `picks`, and whether that is too short for it.

    Pages of one label that follow each other are one stretch.
    """
    _step(recording, stride)
    spans, slack = _spans(recording, picks), 0.5 / recording.signal.sfreq
    if len(spans) and not (np.diff(spans) > 0).any():
        raise EEGHeadsError(
            f"A stride moves the window along an event, and those of {recording.name} have no duration. Drop --stride."
        )
    onsets, places, short = [np.empty(0)], [np.empty(0, int)], [np.empty(0, bool)]
    for label in np.unique(labels):
        own = np.flatnonzero(labels == label)
        own = own[spans[own, 0].argsort(kind="stable")]
        for start, stop in united(spans[own], slack):
            onsets.append(start + stride * np.arange(1 + max(0, (stop - start - seconds + slack) // stride)))
            places.append(own[spans[own, 0].searchsorted(onsets[-1], "right") - 1])
            short.append(np.full(len(onsets[-1]), stop - start + slack < seconds))
    order = np.concatenate(onsets).argsort(kind="stable")
    return np.concatenate(onsets)[order], np.concatenate(places)[order], np.concatenate(short)[order]


def report_background(cut: Cut, counts: Mapping[str, int], marks: list[tuple[float, float, str]]) -> None:
    """Say where the background may hold what is looked for."""
    chosen = cut.labels_of(counts)
    sought = [plain_name(name) for name, label in chosen.items() if str(label) != cut.background]
    seizures = any(map(is_seizure, chosen))
    others = (name for name in counts if name not in chosen)
    if alike := [n for n in others if (seizures and is_seizure(n)) or plain_name(n).startswith(tuple(sought))]:
        notice(
            f"The events {listing(alike)} were not chosen, so their time is {cut.background}. If it is not, add them."
        )
    if points := sorted({label for start, stop, label in marks if stop == start}):
        notice(
            f"Some events of {listing(points)} have no duration, so only the windows that hold their onset get that "
            f"label, and what follows is {cut.background}. If they last, give each its duration."
        )
