"""What every reader returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from eegheads.data.arrays import spans
from eegheads.data.metadata import are_measurements
from eegheads.data.read_options import Cut
from eegheads.errors import EEGHeadsError
from eegheads.features import Signal
from eegheads.signals import units
from eegheads.signals.channels import select_channels, standard_names

UNKNOWN_SUBJECT = "unknown"


@dataclass
class Recording:
    """One continuous signal with its events, or one block of trials with their labels.

    `read(start, stop)` gives those samples as (channels, samples), or those trials as (trials, channels, samples).
    """

    name: str
    signal: Signal
    read: Callable[[int, int], np.ndarray]
    unit: str | None
    events: np.ndarray | None = None
    #: Seconds from the start of the recording to each event; or from that of its run to each trial that came cut.
    onsets: np.ndarray = field(default_factory=lambda: np.empty(0))
    #: Seconds that each event lasts, where the file says.
    durations: np.ndarray | None = None
    #: True where the events are the stretches of a column that labels the samples.
    stretches: bool = False
    #: For trials that are already cut: how many there are, and the time of their first sample from the event.
    n_epochs: int | None = None
    tmin: float = 0.0
    #: Where the source itself names them: "subjects", "sessions" and "runs", one for all trials or one for each.
    groups: dict[str, Any] = field(default_factory=dict)
    #: Where those change within a continuous signal: the second at which each of their names begins to hold.
    group_starts: list[float] = field(default_factory=list)
    #: The channels that were left out, each with what it was taken for.
    dropped: dict[str, str] = field(default_factory=dict)
    #: The times at which samples are missing, or two stretches were joined.
    gaps: np.ndarray = field(default_factory=lambda: np.empty(0))
    #: Onset, duration and name of each stretch that is marked bad.
    bad_spans: Sequence[tuple[float, float, str]] = ()
    #: Where a table gave the events: each one's type under "", its "value", and the table's other columns of words.
    event_columns: dict[str, list[str]] | None = None
    #: Further facts by name, with a value for each event or for each trial that is already cut.
    metadata: dict[str, list[Any]] = field(default_factory=dict)
    #: Further facts of a continuous signal by name: the seconds at which each changes, and its values from then on.
    timelines: dict[str, tuple[list[float], list[str]]] = field(default_factory=dict)
    #: True for trials that were cut around the `events`, so that a continuous recording can be cut likewise.
    anchored: bool = False
    #: Measured by `header` on a sample of the signal, in the stored unit.
    amplitude: float = 0.0
    flat: list[str] = field(default_factory=list)

    @property
    def plausible(self) -> bool:
        """Whether the declared unit gives the amplitude of EEG."""
        if self.unit is None or (unit := units.standard_unit(self.unit)) == units.ARBITRARY:
            return self.unit is not None
        return not self.amplitude or units.likely_unit(self.amplitude * units.MICROVOLTS[unit], unit) == unit

    def covers(self, window: tuple[float, float]) -> bool:
        """Whether trials that are already cut hold this window."""
        first, length = (round(s * self.signal.sfreq) for s in (window[0] - self.tmin, window[1] - window[0]))
        return first >= 0 and first + length <= self.signal.n_times

    def header(self) -> dict[str, Any]:
        """All but the samples, as plain JSON values."""
        if self.n_epochs is not None:
            first = next(spans(min(self.n_epochs, 256), len(self.signal.ch_names) * self.signal.n_times))
            sample = self.read(0, first.stop)
        else:
            second = min(self.signal.n_times, max(2, round(self.signal.sfreq)))
            starts = np.linspace(0, self.signal.n_times - second, 5).astype(int)
            sample = np.stack([self.read(start, start + second) for start in starts])
        flat = [
            name for name, x in zip(self.signal.ch_names, sample.swapaxes(0, 1), strict=True) if (x == x[:, :1]).all()
        ]
        facts = {key: value.tolist() if isinstance(value, np.ndarray) else value for key, value in vars(self).items()}
        facts |= {"signal": asdict(self.signal), "amplitude": units.amplitude(sample), "flat": flat, "read": None}
        return facts | {"groups": {key: np.asarray(value).astype(str).tolist() for key, value in self.groups.items()}}

    @classmethod
    def from_header(cls, header: dict[str, Any]) -> "Recording":
        arrays: dict[str, Any] = {
            key: np.array(header[key]) for key in ("events", "onsets", "durations", "gaps") if header[key] is not None
        }
        return cls(**{**header, **arrays, "signal": Signal(**header["signal"])})


@dataclass
class Entry:
    """How to open one recording, and what is known of it from outside."""

    name: str
    open: Callable[[Cut], Recording]
    #: Its subject, session and run, where it does not name them itself.
    groups: tuple[str, str, str] = (UNKNOWN_SUBJECT, "1", "1")
    #: One label for the whole recording.
    label: Any = None
    path: Path | None = None
    #: Which of the three `groups` the user gave. Those overrule the recording's own.
    told: tuple[bool, ...] = (False, False, False)
    #: Its cells in the tables of labels, subjects and visits.
    metadata: Mapping[str, str] = field(default_factory=dict)


def marker_events(line: np.ndarray, idle: Any, sfreq: float | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The samples at which a trigger line takes a new value other than `idle`, and those values.

    Given `sfreq`, a line of whole numbers that falls back after a short pulse on top of a held code starts no event.
    """
    starts = np.flatnonzero(line != np.concatenate([[idle], line[:-1]]))
    new = line[starts] != idle
    if sfreq and len(starts) > 2:
        texts = [str(value).removesuffix(".0") for value in line[starts].tolist()]
        codes = np.array([int(text) if text.isdecimal() and len(text) < 18 else 0 for text in texts]) * new
        seconds = np.diff(starts, append=len(line)) / sfreq
        top, under = np.append(0, codes[:-1]), np.append([0, 0], codes[:-2])
        pulse, before = np.append(0, seconds[:-1]), np.append([0, 0], seconds[:-2])
        released = top & codes == codes
        # A block design also steps down, but from a code that was held about as long as its neighbours.
        returned = (under == codes) & (pulse < 0.75 * np.maximum(before, seconds)) & (pulse < np.where(released, 3, 1))
        new &= ~((codes > 0) & (codes < top) & (returned | (released & (pulse > 1 / sfreq) & (pulse < 0.5))))
    return starts[new], line[starts[new]]


def from_array(
    name: str,
    x: Any,
    labels: Any,
    sfreq: float,
    ch_names: Any,
    unit: str | None,
    cut: Cut | None = None,
    kinds: list[str] | None = None,
    **groups: Any,
) -> Recording:
    x = np.asarray(x)
    if x.ndim != 3 or x.dtype.kind not in "fiu" or not x.size:
        raise EEGHeadsError(
            f"{name}: x must be numbers of shape (trials, channels, samples); found {x.dtype} {x.shape}."
        )
    if np.ndim(ch_names) != 1 or len(ch_names) != x.shape[1]:
        raise EEGHeadsError(
            f"{name}: x has shape {x.shape}, so {x.shape[1]} channels, but ch_names has {np.size(ch_names)} names. "
            "The axes are (trials, channels, samples)."
        )
    given = {key: value for key, value in {"labels": labels, **groups}.items() if value is not None}
    columns = {key: _column(value) for key, value in given.items()}
    for key, column in columns.items():
        several = key == "labels" and column.ndim == 2 and len(column) == len(x)
        if several or (key == "labels" and column.shape == (len(x),) and _measured(column)):
            continue  # a target may be missing, but a class may not
        if column.shape != (len(x),) and (column.ndim or key == "labels"):
            raise EEGHeadsError(f"{name}: x has {len(x)} trials but {key} has shape {column.shape}. Give one for each.")
        if (gaps := _gaps(given[key])).any():
            raise EEGHeadsError(f"{name}: {key} has NaN or None at trial {gaps.argmax()}. Fill or remove it.")
    given_names, labels = [str(each) for each in _column(ch_names).tolist()], columns.pop("labels", None)
    dropped: dict[str, str]
    if cut is None:  # an array in hand is taken at its word
        picks, names, dropped = list(range(x.shape[1])), standard_names(given_names, name), {}
    else:
        picks, names, dropped = select_channels(
            given_names, kinds or ["eeg"] * x.shape[1], name, cut.rename, cut.channels
        )
    signal = Signal(names, sfreq, x.shape[2])
    read = lambda start, stop: x[start:stop, picks]  # noqa: E731
    return Recording(name, signal, read, unit, labels, n_epochs=len(x), groups=columns, dropped=dropped)


def _measured(labels: np.ndarray) -> bool:
    return labels.dtype.kind == "f" and (are_measurements(labels) or bool((labels % 1 > 0).any()))


def _gaps(values: Any) -> np.ndarray:
    """Among text, NumPy would turn None and NaN into names, which pass for a class or a subject."""
    cells = np.asarray(values, dtype=object).ravel()
    return np.array([cell is None or (isinstance(cell, float | np.floating) and np.isnan(cell)) for cell in cells])


def _column(values: Any) -> np.ndarray:
    column = np.asarray(values)
    if column.dtype.kind == "O":
        column = np.asarray(column.tolist())
    return (
        np.char.decode(column, errors="replace")
        if column.dtype.kind == "S"
        else column.astype(str if column.dtype.kind == "O" else column.dtype)
    )
