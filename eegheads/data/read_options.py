"""The user's choices about reading, which a model remembers."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Protocol

import numpy as np

from eegheads.data.stages import is_unscored
from eegheads.errors import EEGHeadsError, listing, notice


class Header(Protocol):
    """What a cut needs to know of a recording."""

    name: str
    unit: str | None
    events: Any

    @property
    def n_epochs(self) -> int | None: ...

    @property
    def plausible(self) -> bool: ...

    def covers(self, window: tuple[float, float]) -> bool: ...


@dataclass(frozen=True)
class Cut:
    """How recordings become trials: above all which events start one, and its window in seconds from the event."""

    events: Mapping[str, Any] | None = None
    window: tuple[float, float] | None = None
    #: The unit of the stored numbers, where the files lack one or get it wrong.
    unit: str | None = None
    #: The event that starts rest; without one, rest is the two seconds before each cue.
    rest: str | None = None
    #: The seconds that a continuous recording's trials last where no window is given.
    length: float | None = None
    #: The rate of text files that have no time column.
    sfreq: float | None = None
    rename: Mapping[str, str] | None = None
    #: The channels to keep, whatever they seem to be; otherwise the good EEG.
    channels: Sequence[str] | None = None
    allow_gaps: bool = False
    #: Fill the whole duration of each event with windows, and not only its start.
    tile: bool = False
    #: The events are those that the training epochs happened to have, so they choose nothing among other epochs.
    implied: bool = False
    #: The label of the time that no event covers. With it, windows slide over the whole recording.
    background: str | None = None
    #: Seconds from the start of one window to that of the next; by default their length.
    stride: float | None = None

    def __post_init__(self) -> None:
        if self.events is not None:
            events = [self.events] if isinstance(self.events, str) else self.events
            pairs = events.items() if isinstance(events, Mapping) else zip(events, events, strict=True)
            object.__setattr__(self, "events", {str(event): label for event, label in pairs})
        if isinstance(self.channels, str):
            object.__setattr__(self, "channels", [name.strip() for name in self.channels.split(",")])
        if self.window is not None:
            if np.shape(self.window) != (2,) or not -math.inf < self.window[0] < self.window[1] < math.inf:
                raise EEGHeadsError(f"A window is start,stop in seconds with start < stop; found {self.window!r}.")
            object.__setattr__(self, "window", (float(self.window[0]), float(self.window[1])))
        self._check_sliding()

    def _check_sliding(self) -> None:
        if self.stride is not None:
            if not isinstance(self.stride, Real) or not 0 < self.stride < math.inf:
                raise EEGHeadsError(f"A stride is a number of seconds above 0; found {self.stride!r}.")
            object.__setattr__(self, "stride", float(self.stride))
        if self.background is not None:
            if isinstance(self.background, bool) or not str(self.background).strip():
                raise EEGHeadsError(f"The background is the name of a class, such as other; found {self.background!r}.")
            object.__setattr__(self, "background", str(self.background))
        if self.window and self.window[0] and (self.background or (self.stride and self.events)):
            raise EEGHeadsError(
                "With a background or a stride, windows slide and follow no cue. Give a window from 0, such as "
                f"0,{self.window[1] - self.window[0]:g}."
            )
        if self.background and self.window and (self.stride or 0) > self.window[1]:
            raise EEGHeadsError(
                "A stride longer than the window would skip events. Shorten it, or drop the background."
            )

    def labels_of(self, names: Iterable[str]) -> dict[str, Any]:
        """The label of each wanted name. `S1` finds `Stimulus/S  1`; `left` finds `Left.` and `visual/left/slow`.

        A name itself counts first, and then the choice that has the most of its tags.
        """
        events, names = self.events or {}, list(names)
        known, wanted, found = set(names), {event: set(_tags(event)) for event in events}, {}
        for name in names if events else ():
            if name in events:
                found[name] = events[name]
                continue
            tags = _tags(name)
            fits = [
                (len(own), max(map(tags.index, own)), event)
                for event, own in wanted.items()
                # Codes as short as r and R are two events where a file has both.
                if own.issubset(tags) and not (event in known and len(event) < 3 and name.swapcase() == event)
            ]
            if fits:
                most, _, best = max(fits)
                found[name] = events[best]
                if rivals := [event for count, _, event in fits if count == most and events[event] != events[best]]:
                    notice(
                        f"The event {name} fits {listing([best, *rivals])}, and was taken for {best}. Name it in full."
                    )
        return found

    def absent_from(self, names: Iterable[str]) -> list[str]:
        names = list(names)
        return [event for event in self.events or () if not Cut([event]).labels_of(names)]  # type: ignore[arg-type]

    def lacking_in(self, names: Iterable[str]) -> list[str]:
        """The absent events that leave their label without any. Not every sleeper reaches stage 4, which is N3 too."""
        names, events = list(names), self.events or {}
        found, absent = self.labels_of(names), self.absent_from(names)
        lacking = [event for event in absent if events[event] not in [*found.values(), self.background]]
        others = [name for name in names if name not in found and not is_unscored(name)]
        if absent and others and not lacking:
            notice(f"No recording has the event {listing(absent)}. If that is a slip, choose from {listing(others)}.")
        return lacking

    def for_opening(self, usual: Cut | None) -> Cut:
        """Only what a reader needs."""
        usual = usual or Cut()
        given = {key: getattr(self, key) or getattr(usual, key) for key in ("sfreq", "rename", "channels")}
        return Cut(**given, allow_gaps=self.allow_gaps)

    def completed(self, usual: Cut, recording: Header) -> Cut:
        """Fill the gaps from a model's usual cut, as far as that applies to this recording."""
        events, window, continuous = usual.events, usual.window, recording.n_epochs is None
        background = self.background or (usual.background if continuous else None)
        unmarked = not (background or usual.labels_of(event_counts(recording.events)))
        if (usual.implied and not continuous) or unmarked:
            if events and not self.events and recording.n_epochs is None:
                notice(f"{recording.name} has none of the events {listing(events)}, so it is cut into fixed windows.")
            events = None
        if recording.n_epochs is None:
            window = window or ((0.0, usual.length) if usual.length else None)
            if window and not (self.events or events):
                window = (0.0, window[1] - window[0])
        elif window and not recording.covers(window):
            window = None
        # Another amplifier's file may well be right about its unit, so the usual one serves only where it is not.
        unit = self.unit or (usual.unit if usual.unit and not recording.plausible else recording.unit)
        cut = replace(self, events=self.events or events, window=self.window or window, unit=unit)
        stride = self.stride or (usual.stride if continuous and not self.window else None)
        return replace(cut, background=background, stride=stride)


def plain_name(event: str) -> str:
    """Without the case, spaces and punctuation in which typed names differ."""
    name = "".join(event.lower().split()).removesuffix(".0")  # MATLAB stores the code 1 as 1.0
    return re.sub(r"(?<=[^\W\d])[_-]+(?=[^\W\d])", "", name).rstrip(".,;:!").strip("'\"") or name


def _tags(event: str) -> list[str]:
    return [plain_name(tag) for tag in event.split("/")]


def event_counts(events: np.ndarray | None) -> dict[str, int]:
    return dict(sorted(Counter([] if events is None else map(str, events.tolist())).items()))


def describe_events(counts: Mapping[str, int]) -> str:
    return listing([f"{name} ({count})" for name, count in counts.items()], 30)


class CutOfOneSet(Cut):
    """Sets may name their events differently, so each may lack some."""

    def absent_from(self, names: Iterable[str]) -> list[str]:
        return []
