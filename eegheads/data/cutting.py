"""Decide where a recording's trials lie, then read them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from eegheads.data.arrays import spans
from eegheads.data.cut import Cut, describe_events, event_counts
from eegheads.data.recording import Recording
from eegheads.errors import EEGHeadsError, notice
from eegheads.features import Signal
from eegheads.signals.channels import match_channels
from eegheads.signals.filters import Filter, rate_ratio, resample
from eegheads.signals.units import LARGEST

_BLOCK_NUMBERS = 2**22  # a long recording is read in blocks of about this many samples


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


def plan_trials(recording: Recording, cut: Cut) -> Plan:
    labels, picks = recording.events, np.arange(recording.n_epochs or len(recording.onsets))
    if cut.events is not None:
        names = [] if recording.events is None else [str(name) for name in recording.events.tolist()]
        label_of = cut.labels_of(set(names))
        picks = np.flatnonzero([name in label_of for name in names])
        labels = np.array([label_of[names[index]] for index in picks])
    if recording.n_epochs is not None:
        return _plan_epochs(recording, cut, picks, labels)
    if cut.window is None:
        example = "--window 0,4" if cut.events else "--events A=left,B=right --window 0,4"
        raise NoWindowError(
            f"{recording.name} is continuous: say how to cut it, as in {example}. "
            f"Its events: {describe_events(event_counts(recording.events))}."
        )
    signal, duration = recording.signal, cut.window[1] - cut.window[0]
    samples = max(1, round(duration * signal.sfreq))
    if cut.events is None:
        picks, labels = np.arange(signal.n_times // samples), None
        onsets = starts = picks * samples / signal.sfreq
    else:
        onsets = recording.onsets[picks]
        if cut.tile and recording.durations is not None and labels is not None and len(picks):
            counts = np.clip(np.minimum(recording.durations[picks], signal.duration) // duration, 1, None).astype(int)
            picks, labels = picks.repeat(counts), labels.repeat(counts)
            onsets = onsets.repeat(counts) + duration * np.concatenate([np.arange(count) for count in counts])
        starts = onsets + cut.window[0]
    first = np.round(starts * signal.sfreq)
    inside = (first >= 0) & (first + samples <= signal.n_times)
    gaps = np.round(recording.gaps * signal.sfreq)
    unbroken = np.searchsorted(gaps, first, "right") == np.searchsorted(gaps, first + samples)
    faults = {
        "runs past the start or the end of the recording": ~inside,
        "spans a gap": inside & ~unbroken,
    }
    for fault, lost in faults.items():
        if lost.any():
            notice(f"{recording.name}: dropped {lost.sum()} of {len(lost)} trials whose window {fault}.")
    kept = inside & unbroken
    return Plan(
        picks[kept],
        starts[kept],
        duration,
        None if labels is None else labels[kept],
        onsets[kept],
        cut.events is None,
        {f"the window {fault}": int(lost.sum()) for fault, lost in faults.items() if lost.any()},
    )


def _plan_epochs(recording: Recording, cut: Cut, picks: np.ndarray, labels: np.ndarray | None) -> Plan:
    whole = (recording.tmin, recording.tmin + recording.signal.duration)
    start, stop = cut.window or whole
    if not recording.covers((start, stop)):
        raise EEGHeadsError(
            f"{recording.name} holds trials from {whole[0]:g} to {whole[1]:g} s, so the window {start:g},{stop:g} "
            "runs past their end. Choose a window inside them."
        )
    return Plan(picks, np.full(len(picks), start - recording.tmin), stop - start, labels, np.full(len(picks), np.nan))


def read_trials(
    recording: Recording, plan: Plan, signal: Signal, filters: Sequence[Filter], gain: float
) -> Iterator[np.ndarray]:
    """The planned trials in chunks, with the channels and rate of `signal`. Filters act before the cutting."""
    sfreq = recording.signal.sfreq
    channels = match_channels(signal.ch_names, recording.signal.ch_names, recording.name)

    def prepared(start: int, stop: int) -> np.ndarray:
        x = recording.read(start, stop)[..., channels, :].astype(np.float64) * gain
        _require_finite(x, recording, signal.ch_names, start)
        for apply in filters:
            x = apply(x, sfreq)
        return resample(x, sfreq, signal.sfreq)

    def window(x: np.ndarray, sample: int) -> np.ndarray:
        first = max(0, min(sample, x.shape[-1] - signal.n_times))
        return resample(x[..., first : first + signal.n_times], 1, 1, signal.n_times)

    if recording.n_epochs is not None:
        for span in spans(recording.n_epochs, len(channels) * recording.signal.n_times):
            chosen = plan.picks[(plan.picks >= span.start) & (plan.picks < span.stop)]
            if len(chosen):
                yield window(prepared(span.start, span.stop)[chosen - span.start], round(plan.starts[0] * signal.sfreq))
        return
    margin = max((settings.settling for settings in filters), default=0.0 if sfreq == signal.sfreq else 1.0)
    block_seconds = max(_BLOCK_NUMBERS / (len(channels) * sfreq), 4 * margin)
    ratio = rate_ratio(sfreq, signal.sfreq)
    stride = ratio.denominator  # blocks start where the two sample grids meet
    block_of = plan.starts // block_seconds
    for starts in np.split(plan.starts, np.flatnonzero(np.diff(block_of)) + 1) if len(plan.starts) else []:
        first = int(max(0, starts.min() - margin) * sfreq) // stride * stride
        last = min(recording.signal.n_times, math.ceil((starts.max() + plan.duration + margin) * sfreq) + 1)
        x = prepared(first, last)
        for span in spans(len(starts), len(channels) * signal.n_times):
            yield np.stack([window(x, round(s * sfreq * float(ratio)) - int(first * ratio)) for s in starts[span]])


def _require_finite(x: np.ndarray, recording: Recording, names: Sequence[str], start: int) -> None:
    if not -LARGEST < x.min() <= x.max() < LARGEST:
        *trial, channel, sample = np.argwhere(~(np.abs(x) < LARGEST))[0]
        where = f"trial {start + trial[0]}" if trial else f"{(start + sample) / recording.signal.sfreq:.2f} s"
        raise EEGHeadsError(
            f"{recording.name} has NaN or infinite samples, first in channel {names[channel]} at {where}. "
            "Remove or interpolate them."
        )
