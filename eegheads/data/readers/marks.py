"""The columns of a text recording that say what happened, and to whom."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

import numpy as np

from eegheads.data.events import MOST_VALUES
from eegheads.data.metadata import is_missing
from eegheads.data.recording import marker_events
from eegheads.data.roles import role_of as role_of
from eegheads.data.tables import to_number
from eegheads.errors import listing, notice
from eegheads.signals.channels import kind_of

_IDLE = ("none", "null")  # what a column of markers says between events
_LABELS = re.compile(r"label|class|target|condition|eye", re.IGNORECASE)
_JOINED = re.compile(r"\d+([:;|]\d+)+")


def spelled(cells: Sequence[str], padded: bool = False) -> np.ndarray:
    """One spelling for each code. With `padded`, a name such as 007 keeps its zeros."""

    def spell(cell: str) -> str:
        value = None if padded and cell.isdigit() else to_number(cell)
        text = str(int(value)) if value is not None and value.is_integer() else unicodedata.normalize("NFC", cell)
        return "" if is_missing(text, among_numbers=False) or text.lower() in _IDLE else text

    spelling = {cell: spell(cell) for cell in set(cells)}
    return np.array([spelling[cell] for cell in cells], dtype=str)


def filled(column: np.ndarray) -> np.ndarray:
    """A name that is written once holds until the next. Letter case makes no new name."""
    names, places = np.unique(column, return_inverse=True)
    first: dict[str, str] = {}
    column = np.array([first.setdefault(name.casefold(), name) for name in names.tolist()], dtype=str)[places]
    given = column != ""
    return column[np.maximum.accumulate(np.where(given, np.arange(len(column)), given.argmax()))]


def changes(*columns: np.ndarray) -> np.ndarray:
    """The rows at which any of the columns takes a new value."""
    return np.array(sorted({row for each in columns for row in np.flatnonzero(each[1:] != each[:-1]) + 1}), dtype=int)


def events_in(
    columns: Sequence[tuple[str, np.ndarray]], trials: np.ndarray, sfreq: float, name: str
) -> list[tuple[int, str]]:
    """The sample and name of each event. Zero is no event, except in a column that labels every sample.

    Such a label is an event again at each row of `trials`, where a new trial or run begins.
    """
    found: dict[str, set[tuple[int, str]]] = {}
    for title, column in columns:
        labels = _holds_labels(title)
        if not (labels and (column != "").all() and (column != "0").mean() > 0.1):
            column = np.where(column == "0", "", column)
        starts = marker_events(column, "", None if labels else sfreq)[0]
        starts = np.union1d(starts, trials[column[trials] != ""]) if labels else starts
        found.setdefault(title, set()).update(
            (start, code)
            for start, cell in zip(starts.tolist(), column[starts].tolist(), strict=True)
            for code in (re.split("[:;|]", cell) if _JOINED.fullmatch(cell) else [cell])
        )
    _report_shared_codes(found, name)
    return sorted(set().union(*found.values()))


def _holds_labels(title: str) -> bool:
    return bool(_LABELS.match(title)) or kind_of(title) != "stim"


def lengths_of(
    events: Sequence[tuple[int, str]], columns: Sequence[tuple[str, np.ndarray]], trials: np.ndarray
) -> np.ndarray:
    """For how many samples a column of labels holds each event, up to the next of the `trials`. A marker has none."""
    rows, names = np.array([row for row, _ in events], int), np.array([name for _, name in events], str)
    lengths = np.zeros(len(events), int)
    for column in (column for title, column in columns if _holds_labels(title)):
        ends = np.union1d(changes(column), [*trials, len(column)])
        own = np.flatnonzero(column.take(rows, mode="clip") == names)
        lengths[own] = ends.take(np.searchsorted(ends, rows[own], "right"), mode="clip") - rows[own]
    return lengths


def timelines(columns: Mapping[str, np.ndarray], sfreq: float) -> dict[str, tuple[list[float], list[str]]]:
    """The seconds at which each column changes, and its values from then on. One that counts is left out."""
    found = {}
    for title, column in ((title, filled(column)) for title, column in columns.items()):
        if len(starts := np.append(0, changes(column))) <= MOST_VALUES:
            found[title] = (starts / sfreq).tolist(), column[starts].tolist()
    return found


def _report_shared_codes(found: Mapping[str, set[tuple[int, str]]], name: str) -> None:
    first: dict[str, tuple[str, set[int]]] = {}
    for title, events in found.items():
        starts: dict[str, set[int]] = {}
        for start, code in events:
            starts.setdefault(code, set()).add(start)
        if shared := sorted(code for code, own in starts.items() if first.setdefault(code, (title, own))[1] != own):
            notice(
                f"{name}: the columns {first[shared[0]][0]} and {title} both give the events {listing(shared)}, at "
                f"different times. If only one holds the cues, rename the other, as in --rename '{title}=note'."
            )
