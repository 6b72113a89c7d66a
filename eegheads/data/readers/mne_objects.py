"""MNE's Raw and Epochs as recordings."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from eegheads.data.arrays import spans
from eegheads.data.events import mark_damage, set_events
from eegheads.data.read_options import Cut
from eegheads.data.recording import Recording, marker_events
from eegheads.data.roles import groups_in
from eegheads.errors import EEGHeadsError, notice
from eegheads.features import Signal
from eegheads.signals.channels import kind_of, select_channels

_SIGNAL_TYPES = ("eeg", "seeg", "ecog", "dbs")


def declared_kinds(data: Any) -> list[str]:
    """What the file itself says that each channel is."""
    kinds = ["eeg" if kind in _SIGNAL_TYPES else kind for kind in data.get_channel_types()]
    return ["bad" if name in data.info["bads"] else kind for name, kind in zip(data.ch_names, kinds, strict=True)]


def from_raw(
    raw: Any,
    name: str,
    cut: Cut,
    declared: list[str] | None = None,
    notes: Iterable[tuple[float, float, str]] | None = None,
    trigger: Callable[[int], tuple[np.ndarray, float]] | None = None,
    project: bool = True,
) -> Recording:
    """A file's reader may know better than `raw` its annotations (`notes`) and a channel's codes and rate."""
    declared = declared or declared_kinds(raw)
    picks, names, dropped = select_channels(raw.ch_names, declared, name, cut.rename, cut.channels)
    sfreq, own = raw.info["sfreq"], raw.annotations
    notes = list(
        zip(own.onset - raw.first_time, own.duration, own.description, strict=True) if notes is None else notes
    )
    timed = [note for note in notes if np.isfinite(note[0])]
    if len(timed) < len(notes):
        notice(f"{name}: left out {len(notes) - len(timed)} events at times when nothing was recorded.")
    events = [(onset, duration, str(text).strip()) for onset, duration, text in timed]
    read = _reader(raw, picks, declared if project else None)
    recording = Recording(name, Signal(names, sfreq, raw.n_times), read, "V", dropped=dropped)
    mark_damage(recording, events)
    for index in _trigger_channels(raw, declared):
        codes, rate = trigger(index) if trigger else (_codes(raw, index), sfreq)
        found = zip(*marker_events(codes, _idle_code(codes), rate), strict=True)
        events += [(sample / rate, 0.0, str(int(code))) for sample, code in found]
    set_events(recording, events)
    return recording


def _reader(raw: Any, picks: list[int], declared: list[str] | None) -> Callable[[int, int], np.ndarray]:
    """Applies the projectors that are still to be applied, as `mne.Epochs` does, unless `declared` is None."""
    if declared is None or all(projector["active"] for projector in raw.info["projs"]):
        return lambda start, stop: raw.get_data(picks, start, stop, verbose="error")
    import mne

    probe = mne.io.RawArray(np.eye(len(raw.ch_names)), raw.info.copy(), verbose="error")
    probe.info["bads"] = [name for name, kind in zip(raw.ch_names, declared, strict=True) if kind == "bad"]
    matrix = probe.apply_proj(verbose="error").get_data(picks)
    needed = np.flatnonzero(np.abs(matrix).max(0) > 1e-12)
    return lambda start, stop: matrix[:, needed] @ raw.get_data(needed, start, stop, verbose="error")


def _codes(raw: Any, index: int) -> np.ndarray:
    line = np.empty(raw.n_times, np.float32)
    for span in spans(raw.n_times, 1):
        line[span] = raw.get_data([index], span.start, span.stop, verbose="error")[0]
    np.nan_to_num(line, copy=False, posinf=0, neginf=0)
    # A trigger that the file calls EEG has been scaled to volts. BioSemi keeps its own flags above bit 16.
    codes = np.round(line * (1e6 if np.abs(line).max() < 0.5 else 1)).astype(np.int32)
    return codes & 0xFFFF if raw.ch_names[index] == "Status" else codes


def _idle_code(codes: np.ndarray) -> int:
    """Zero, or on a line that never falls to zero the value that it holds for nine tenths of the time."""
    middle = int(np.median(codes[:: max(1, len(codes) // 10_000)]))
    return middle if codes.all() and (codes == middle).mean() > 0.9 else 0


def _trigger_channels(raw: Any, declared: list[str]) -> list[int]:
    found = [i for i, name in enumerate(raw.ch_names) if declared[i] == "stim" or kind_of(name) == "stim"]
    # Neuromag sums its single lines into one channel.
    return [i for i in found if raw.ch_names[i] in ("STI 014", "STI101")] or found


def from_epochs(epochs: Any, name: str, cut: Cut, declared: list[str] | None = None) -> Recording:
    if not hasattr(epochs, "event_id"):
        raise EEGHeadsError(f"Expected mne.Epochs, found {type(epochs).__name__}. Cut it into epochs first.")
    declared = declared or declared_kinds(epochs)
    picks, names, dropped = select_channels(epochs.ch_names, declared, name, cut.rename, cut.channels)
    if not epochs.preload:
        epochs = epochs.copy().drop_bad(verbose="error")
    if not len(epochs):
        raise EEGHeadsError(f"{name}: every epoch was dropped. Check their drop_log and rejection limits.")
    columns = {str(key): list(cells) for key, cells in _by_column(epochs.metadata).items()}
    label_of = {code: label for label, code in epochs.event_id.items()}
    return Recording(
        name,
        Signal(names, epochs.info["sfreq"], len(epochs.times)),
        lambda start, stop: epochs.get_data(picks, item=slice(start, stop), verbose="error"),
        "V",
        np.array([label_of.get(code, code) for code in epochs.events[:, 2]], dtype=str),
        n_epochs=len(epochs),
        tmin=float(epochs.tmin),
        groups=groups_in(columns, name),
        dropped=dropped,
        anchored=True,
        metadata={key: ["n/a" if cell is None else str(cell) for cell in cells] for key, cells in columns.items()},
    )


def _by_column(metadata: Any) -> Any:
    """Without pandas, MNE reads a list of rows."""
    if isinstance(metadata, list):
        return {key: [row[key] for row in metadata] for key in metadata[0]}
    return {} if metadata is None else metadata
