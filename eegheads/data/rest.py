"""Where the resting EEG of a set of trials is. It is read only if something asks for it."""

import warnings
from dataclasses import replace
from pathlib import Path

from eegheads.data.discovery import entries_in_files
from eegheads.data.read_options import Cut
from eegheads.data.readers import SUFFIXES
from eegheads.data.source import Source
from eegheads.errors import EEGHeadsError, Notice

SECONDS = 2.0
HOW_TO_GIVE_REST = (
    "Name an event or a recording with --rest (rest= in Trials.load), pass rest= to Trials.from_arrays, "
    f"or use continuous recordings with {SECONDS:g} s before each cue."
)


def is_recording(rest: str | Path | None) -> bool:
    """Whether `rest` names files, not an event."""
    if not isinstance(rest, str):
        return rest is not None
    return Path(rest).suffix.lower() in SUFFIXES or "*" in rest or Path(rest).expanduser().exists()


def recorded_rest(rest: str | Path, source: Source) -> Source:
    cut = replace(source.cut.for_opening(source.usual), unit=source.cut.unit)
    return Source(entries_in_files([rest]), cut, Cut(length=SECONDS))


def rest_within(source: Source) -> Source | None:
    """Rest in the recordings of the trials themselves: from an event on, or before each cue."""
    usual = source.usual or Cut()
    event, cues = source.cut.rest or usual.rest, source.cut.events or usual.events or {}
    cues = dict.fromkeys(Cut(cues).labels_of(source.events), "rest")
    if not (event or cues):
        return None
    events, window = ({event: "rest"}, (0.0, SECONDS)) if event else (cues, (-SECONDS, 0.0))
    cut = replace(source.cut.for_opening(usual), events=events, window=window, tile=bool(event))
    try:
        with warnings.catch_warnings(action="ignore", category=Notice):  # a first cue seldom has time before it
            return Source(source.entries, replace(cut, unit=source.cut.unit), Cut(unit=usual.unit))
    except EEGHeadsError:
        if source.cut.rest:
            raise
        return None
