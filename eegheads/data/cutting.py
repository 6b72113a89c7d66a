"""Decide where a recording's trials lie, then read them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from eegheads.data import sliding
from eegheads.data.arrays import spans
from eegheads.data.read_options import Cut, describe_events, event_counts, plain_name
from eegheads.data.recording import Recording
from eegheads.errors import EEGHeadsError, listing, notice
from eegheads.features import Signal
from eegheads.signals.channels import match_channels
from eegheads.signals.filters import rate_ratio, resample
from eegheads.signals.steps import Step, apply_steps
from eegheads.signals.units import LARGEST

_BLOCK_NUMBERS = 2**22  # a long recording is read in blocks of about this many samples
_LONGEST_CUE = 10.0  # seconds; an event that lasts longer is a scored stretch, such as a stage of sleep
_MANY_WINDOWS = 5  # so are the stretches of a column of labels, if most hold this many windows


class NoWindowError(EEGHeadsError):
    """A fault of the call and not of the file, so skipping the file is no mend."""


@dataclass
class Plan:
    """The trials of one recording. `picks` counts events or epochs; `starts` is in seconds."""

    picks: np.ndarray
    starts: np.ndarray
    duration: float
    labels: np.ndarray | None
    onsets: np.ndarray
    #: True for fixed windows, which follow no event.
    fixed: bool = False
    #: How many trials were lost, by reason.
    dropped: dict[str, int] = field(default_factory=dict)
    #: Where there is a background: the start, stop and label of each event, which the windows only approximate.
    marks: list[tuple[float, float, str]] | None = None


def plan_trials(recording: Recording, cut: Cut) -> Plan:
    labels, picks = recording.events, np.arange(recording.n_epochs or len(recording.onsets))
    names = [] if recording.events is None else [str(name) for name in recording.events.tolist()]
    if cut.events is not None:
        label_of = cut.labels_of(set(names))
        picks = np.flatnonzero([name in label_of for name in names])
        labels = np.array([label_of[names[index]] for index in picks])
    _require_cuttable(recording, cut)
    if recording.n_epochs is not None:
        return _plan_epochs(recording, cut, picks, labels)
    assert cut.window is not None
    signal, duration = recording.signal, cut.window[1] - cut.window[0]
    samples = max(1, round(duration * signal.sfreq))
    marks = None
    short: Any
    unscored: Any = False
    if fixed := cut.events is None or labels is None or bool(cut.background):
        first = sliding.grid(recording, samples, cut.stride)
        onsets, short = first / signal.sfreq, False
        if cut.background:
            marks, windows = (
                sliding.marks_of(recording, picks, labels, cut.background),
                np.c_[onsets, onsets + duration],
            )
            labels = sliding.labels_over(windows, marks, cut.background)
            unscored = sliding.unscored(recording, picks, windows)
        picks, labels = np.arange(len(first)), labels if cut.background else None
    else:
        assert labels is not None
        onsets, places, short = _at_events(recording, cut, picks, labels)
        picks, labels = picks[places], labels[places]
        first = np.round(onsets * signal.sfreq) + round(cut.window[0] * signal.sfreq)  # each apart, as MNE rounds
    joins = _joins(recording)
    faults = {
        "runs past the start or the end of the recording": (first < 0) | (first + samples > signal.n_times),
        "spans a gap": np.searchsorted(joins, first, "right") != np.searchsorted(joins, first + samples),
        "overlaps a span marked bad": _in_bad_span(recording, cut, first, first + samples),
        "is longer than the scored stretch": short,
        "overlaps a page that was not scored": unscored,
    }
    kept, dropped = np.ones(len(picks), bool), {}
    for fault, lost in faults.items():
        if count := int((lost & kept).sum()):
            notice(f"{recording.name}: dropped {count} of {len(kept)} trials whose window {fault}.")
            dropped[f"the window {fault}"] = count
        kept &= np.logical_not(lost)
    if labels is not None:
        rows = np.flatnonzero(kept)
        _, earliest, moment = np.unique(first[rows], return_index=True, return_inverse=True)
        if (again := (twins := rows[earliest[moment]]) != rows).any():
            clashes = {
                f"{names[picks[twin]]} and not {names[picks[row]]}": None
                for twin, row in zip(twins[again], rows[again], strict=True)
                if labels[twin] != labels[row]
            }
            doubt = f" Their labels differ, and the first counts: {listing(clashes, 3)}. Check the events."
            notice(
                f"{recording.name}: dropped {again.sum()} events at the same moment as another.{doubt * bool(clashes)}"
            )
            dropped["another event is at the same moment"] = int(again.sum())
            kept[rows[again]] = False
        labels = labels[kept]
    return Plan(picks[kept], first[kept] / signal.sfreq, duration, labels, onsets[kept], fixed, dropped, marks)


def _require_cuttable(recording: Recording, cut: Cut) -> None:
    events = f"Its events: {describe_events(event_counts(recording.events))}."
    if recording.n_epochs is not None:
        if cut.background or cut.stride:
            raise NoWindowError(
                f"{recording.name} is cut into trials already. A background, a stride and annotate need continuous "
                "recordings."
            )
    elif cut.window is None:
        example = "--window 0,4" if cut.events else "--events A=left,B=right --window 0,4"
        raise NoWindowError(f"{recording.name} is continuous: say how to cut it, as in {example}. {events}")
    elif cut.background and not cut.events:
        raise NoWindowError(f"A background is the time between events. Give --events for {recording.name}. {events}")


def _at_events(
    recording: Recording, cut: Cut, picks: np.ndarray, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each trial's onset, its event's place in `picks`, and whether that event is too short for it."""
    assert cut.window is not None
    duration = cut.window[1] - cut.window[0]
    if cut.stride:
        return sliding.along_events(recording, picks, labels, duration, cut.stride)
    fits = _windows_in(recording, cut.window, picks, cut.tile)
    counts = np.maximum(fits, 1)
    places = np.arange(len(picks)).repeat(counts)
    turns = np.arange(len(places)) - (counts.cumsum() - counts)[places]
    return recording.onsets[picks[places]] + duration * turns, places, fits[places] == 0


def _windows_in(recording: Recording, window: tuple[float, float], picks: np.ndarray, tile: bool) -> np.ndarray:
    """How many trials each event gives: one for a cue, and as many as fit for a scored stretch."""
    ones = np.ones(len(picks), int)
    if recording.durations is None or recording.events is None:
        return ones
    signal, names = recording.signal, recording.events[picks]
    seconds = np.clip(recording.durations[picks], 0, signal.duration)
    fits = ((seconds + 0.5 / signal.sfreq) // (window[1] - window[0])).astype(int)
    if tile:
        return np.maximum(fits, 1)
    many = recording.stretches and 2 * (fits >= _MANY_WINDOWS).sum() >= len(fits)
    scored = (many | np.isin(names, names[seconds > _LONGEST_CUE])) & (seconds > 0)
    if not (fits[scored] > 1).any():
        return ones
    if window[0]:
        notice("Some events outlast the window, and only their start is used. A window from 0 would fill them.")
        return ones
    notice("Some events outlast the window, so each gives a trial for every window that fits in it.")
    return np.where(scored, fits, 1)


def _joins(recording: Recording) -> np.ndarray:
    """The first sample after each gap. EEGLAB puts its mark half a sample before that."""
    return np.ceil(np.sort(recording.gaps) * recording.signal.sfreq - 0.25).astype(int)


def _in_bad_span(recording: Recording, cut: Cut, first: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """By MNE's rule. A span that is asked for by name, as when blinks are a class, is not bad."""
    asked = {plain_name(event) for event in cut.events or ()}
    marked = sorted(
        (onset, onset + seconds)
        for onset, seconds, name in recording.bad_spans
        if asked.isdisjoint(map(plain_name, (name, name.removeprefix("Comment/"))))
    )
    begins, ends = np.array([(-np.inf, -np.inf), *marked]).T
    latest = np.searchsorted(begins, stop / recording.signal.sfreq) - 1
    return np.maximum.accumulate(ends)[latest] > first / recording.signal.sfreq


def _plan_epochs(recording: Recording, cut: Cut, picks: np.ndarray, labels: np.ndarray | None) -> Plan:
    whole = (recording.tmin, recording.tmin + recording.signal.duration)
    start, stop = cut.window or whole
    if not recording.covers((start, stop)):
        raise EEGHeadsError(
            f"{recording.name} holds trials from {whole[0]:g} to {whole[1]:g} s, so the window {start:g},{stop:g} "
            "runs past their end. Choose a window inside them."
        )
    onsets = recording.onsets[picks] if len(recording.onsets) else np.full(len(picks), np.nan)
    return Plan(picks, np.full(len(picks), start - recording.tmin), stop - start, labels, onsets)


def read_trials(
    recording: Recording, plan: Plan, signal: Signal, filters: Sequence[Step], gain: float
) -> Iterator[np.ndarray]:
    """The planned trials in chunks, with the channels and rate of `signal`. Filters act before the cutting.

    Each stretch between two joins is filtered and resampled alone.
    """
    sfreq, as_recorded = recording.signal.sfreq, replace(recording.signal, ch_names=signal.ch_names)
    channels = match_channels(signal.ch_names, recording.signal.ch_names, recording.name)

    def stored(start: int, stop: int) -> np.ndarray:
        return recording.read(start, stop)[..., channels, :].astype(np.float64) * gain

    def prepared(x: np.ndarray) -> np.ndarray:
        return resample(apply_steps(filters, x, as_recorded), sfreq, signal.sfreq)

    if recording.n_epochs is not None:
        for span in spans(recording.n_epochs, len(channels) * recording.signal.n_times):
            if len(chosen := plan.picks[(plan.picks >= span.start) & (plan.picks < span.stop)]):
                _require_finite(x := stored(span.start, span.stop), recording, signal.ch_names, span.start)
                yield _window(prepared(x)[chosen - span.start], round(plan.starts[0] * signal.sfreq), signal)
        return
    margin = max((settings.settling for settings in filters), default=0.0 if sfreq == signal.sfreq else 1.0)
    block_seconds = max(_BLOCK_NUMBERS / (len(channels) * sfreq), 4 * margin)
    ratio = rate_ratio(sfreq, signal.sfreq)
    stride = ratio.denominator  # blocks start where the two sample grids meet
    block_of, joins, samples = plan.starts // block_seconds, _joins(recording), max(1, round(plan.duration * sfreq))
    for starts in np.split(plan.starts, np.flatnonzero(np.diff(block_of)) + 1) if len(plan.starts) else []:
        first = int(max(0, starts.min() - margin) * sfreq) // stride * stride
        last = min(recording.signal.n_times, math.ceil((starts.max() + plan.duration + margin) * sfreq) + 1)
        x, edges = stored(first, last), joins[(joins > first) & (joins < last)] - first
        at = np.round(starts * sfreq).astype(int) - first
        if not -LARGEST < x.min() <= x.max() < LARGEST:  # harmless between trials, if no filter spreads it
            for start in at:
                _require_finite(x[:, start : start + samples], recording, signal.ch_names, first + start)
            edges = np.union1d(edges, np.flatnonzero(np.diff((np.abs(x) < LARGEST).all(0))) + 1)
        edges = np.concatenate([[0], edges, [last - first]])
        stretch_of = np.searchsorted(edges, at, "right") - 1
        for rows in np.split(np.arange(len(at)), np.flatnonzero(np.diff(stretch_of)) + 1):
            begin, end = edges[stretch_of[rows[0]] :][:2].tolist()
            stretch, (whole, part) = prepared(x[:, begin:end]), divmod((first + begin) * ratio, 1)
            places = np.round((first + at[rows]) * float(ratio) - float(part)).astype(int) - whole
            batches = (places[span] for span in spans(len(rows), len(channels) * signal.n_times))
            yield from (np.stack([_window(stretch, place, signal) for place in batch]) for batch in batches)


def _window(x: np.ndarray, sample: int, signal: Signal) -> np.ndarray:
    first = max(0, min(sample, x.shape[-1] - signal.n_times))
    return resample(x[..., first : first + signal.n_times], 1, 1, signal.n_times)


def _require_finite(x: np.ndarray, recording: Recording, names: Sequence[str], start: int) -> None:
    if not -LARGEST < x.min() <= x.max() < LARGEST:
        *trial, channel, sample = np.argwhere(~(np.abs(x) < LARGEST))[0]
        where = f"trial {start + trial[0]}" if trial else f"{(start + sample) / recording.signal.sfreq:.2f} s"
        raise EEGHeadsError(
            f"{recording.name} has NaN or infinite samples, first in channel {names[channel]} at {where}. "
            "Remove or interpolate them, or mark them with an annotation that starts with BAD."
        )
