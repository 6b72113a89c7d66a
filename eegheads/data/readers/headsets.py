"""Headset text: Muse CSV, OpenBCI, and any table with a time column or a given rate."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from eegheads.data.cut import Cut
from eegheads.data.readers import clocks, limits, sidecars
from eegheads.data.readers.layout import UNIT, Layout, find_layout, is_comment
from eegheads.data.recording import Recording, marker_events
from eegheads.data.tables import split_lines, to_number
from eegheads.errors import EEGHeadsError, listing
from eegheads.features import Signal
from eegheads.signals.channels import kind_of, renamed, select_channels
from eegheads.utils.files import open_text as open_lines

_CHUNK_ROWS = 20_000
_NO_MARKER = ("", "nan", "n/a", "na", "none", "null")
_ABOUT_A_MARKER = re.compile(r"date|duration|time|index|onset", re.IGNORECASE)
_STATE = re.compile(r"label|class|target|condition|eye", re.IGNORECASE)


def _numbers(cells: Sequence[str], lines: Sequence[int], title: str, name: str) -> np.ndarray:
    try:
        return np.array(cells, dtype=np.float64)
    except ValueError:
        values = [to_number(cell) if cell else np.nan for cell in cells]
    if None in values:
        at = values.index(None)
        raise EEGHeadsError(
            f"{name}, line {lines[at]}: {title} is {cells[at]!r}. Write plain numbers, without separators or units."
        )
    with_comma = [index for index, cell in enumerate(cells) if "," in cell]
    if with_comma and any("." in cell for cell in cells):
        at = with_comma[0]
        raise EEGHeadsError(
            f"{name}, line {lines[at]}: {title} mixes {cells[at]!r} with decimal points. Use one decimal mark."
        )
    return np.array(values, dtype=np.float64)


def _chunks(path: Path, name: str, layout: Layout, needed: int) -> Iterator[tuple[list[int], list[tuple[str, ...]]]]:
    """Line numbers and columns of text, a bounded number of rows at a time."""
    width = len(layout.columns)
    with open_lines(path, quiet=True) as file:
        rows = (row for row in split_lines(file, layout.delimiter, name) if row[0] >= layout.first_line)
        rows = (row for row in rows if not is_comment(row[1]) and row[1] != layout.columns)
        while chunk := list(islice(rows, _CHUNK_ROWS)):
            for number, cells in chunk:
                if len(cells) < needed or any(cells[width:]):
                    raise EEGHeadsError(
                        f"{name}, line {number}: {len(cells)} cells where the header has {width}. "
                        "The file is cut short or damaged; mend or remove that line."
                    )
                cells += [""] * (width - len(cells))
            yield [number for number, _ in chunk], list(zip(*(cells[:width] for _, cells in chunk), strict=True))


def _marker(cell: str) -> str:
    value = to_number(cell)
    text = str(int(value)) if value is not None and value.is_integer() else cell
    return "" if text.lower() in _NO_MARKER else text


def _events(marks: np.ndarray, titles: Sequence[str]) -> list[tuple[int, str]]:
    """The sample and name of each event. Zero is no event, except in a column that labels every sample."""
    events: list[tuple[int, str]] = []
    for column, title in zip(marks, titles, strict=True):
        if not (_STATE.match(title) and (column != "").all() and (column != "0").mean() > 0.1):
            column = np.where(column == "0", "", column)
        starts, codes = marker_events(column, idle="")
        events += zip(starts.tolist(), codes.tolist(), strict=True)
    return events


def _unit(titles: Sequence[str], name: str) -> str:
    prefixes = {match[1].lower() for title in titles if (match := UNIT.search(title))}
    units = {{"": "V", "m": "mV"}.get(prefix, "uV") for prefix in prefixes}
    if len(units) > 1:
        raise EEGHeadsError(f"{name} mixes the units {listing(sorted(units))}. Convert its channels to one.")
    return units.pop() if units else "uV"


def open_text(path: Path, name: str, cut: Cut) -> Recording:
    limits.require_loadable(name, path.stat().st_size)
    layout = find_layout(path, name)
    limits.require_sane(name, len(layout.columns))
    titles = renamed([UNIT.sub("", title) for title in layout.columns], cut.rename)
    kinds = [layout.kind(index) if kind_of(title) == "eeg" else kind_of(title) for index, title in enumerate(titles)]
    kinds = [kind if title else "unnamed" for kind, title in zip(kinds, titles, strict=True)]
    picks, names, dropped = select_channels(titles, kinds, name, None, cut.channels)
    clock = kinds.index("time") if "time" in kinds else None
    markers = [i for i, kind in enumerate(kinds) if kind == "stim" and not _ABOUT_A_MARKER.search(titles[i])]
    notes = next((index for index, title in enumerate(titles) if title.lower() == "elements"), None)
    samples, times, marks, events = [], [], [], []
    lines: list[np.ndarray] = []
    for numbers, columns in _chunks(path, name, layout, max(*picks, clock or 0) + 1):
        values = np.stack([_numbers(columns[index], numbers, titles[index], name) for index in picks])
        real = np.ones(len(numbers), bool)
        if notes is not None:  # Mind Monitor logs a blink or a marker button as a row with a note and no samples
            real = ~np.isnan(values).all(0) | (np.array(columns[notes]) == "")
            places = sum(map(len, lines)) + np.cumsum(real) - real
            events += [
                (int(place), note[len("/Marker/") :])
                for place, note in zip(places, columns[notes], strict=True)
                if note.startswith("/Marker/")
            ]
        samples.append(values[:, real])
        lines.append(np.array(numbers)[real])
        cells = [list(map(_marker, columns[index])) for index in markers]
        marks.append(np.array(cells, str).reshape(-1, len(real))[:, real])
        if clock is not None:
            times.append(clocks.parse(columns[clock], numbers, name)[real])
    if not sum(map(len, lines)):
        raise EEGHeadsError(f"{name} holds no samples. Copy it again.")
    x, sfreq, gaps = np.concatenate(samples, 1), layout.stated_rate, np.empty(0)
    if clock is not None:
        unit = clocks.stated_unit(titles[clock], columns[clock][0])
        sfreq, gaps = clocks.rate_and_gaps(np.concatenate(times), np.concatenate(lines), unit, sfreq, name, cut)
    if not (sfreq := sfreq or cut.sfreq):
        raise EEGHeadsError(
            f"{name} has no running time column ({listing(titles)}) and states no rate. Give sfreq (--sfreq)."
        )
    limits.require_sane(name, len(picks), sfreq)
    events = sorted(events + _events(np.concatenate(marks, 1), [titles[index] for index in markers]))
    recording = Recording(
        name,
        Signal(names, sfreq, x.shape[1]),
        lambda start, stop: x[:, start:stop],
        _unit([layout.columns[index] for index in picks], name),
        np.array([code for _, code in events], dtype=str),
        np.array([start for start, _ in events], dtype=float) / sfreq,
        dropped=dropped,
        gaps=gaps,
    )
    return sidecars.with_events(recording, path)
