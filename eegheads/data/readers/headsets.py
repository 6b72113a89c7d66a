"""Headset text: any table with a row for each sample, and a time column or a given rate."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress, islice, pairwise
from pathlib import Path

import numpy as np

from eegheads.data.read_options import Cut
from eegheads.data.readers import clocks, dialects, limits, marks, sidecars
from eegheads.data.readers.layout import UNIT, Layout, find_layout, is_comment
from eegheads.data.recording import Recording
from eegheads.data.roles import may_name_people, role_of, titles_in
from eegheads.data.tables import split_lines, to_number
from eegheads.errors import EEGHeadsError, listing, notice
from eegheads.features import Signal
from eegheads.signals.channels import electrode, kind_of, renamed, select_channels, standard_name
from eegheads.utils.files import open_text as open_lines

_CHUNK_ROWS = 20_000


@dataclass
class _Columns:
    """The columns that were read, by position. The one after the last title is that of cells without one."""

    numbers: dict[int, np.ndarray]
    words: dict[int, np.ndarray]
    times: np.ndarray
    lines: np.ndarray
    #: The events that have a row to themselves.
    events: list[tuple[int, str]]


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


def _misfit(name: str, line: int, cells: int, width: int) -> EEGHeadsError:
    mend = "Give every column a title, or mend" if cells > width else "The file is cut short or damaged; mend or remove"
    return EEGHeadsError(f"{name}, line {line}: {cells} cells where the header has {width}. {mend} that line.")


def _chunks(path: Path, name: str, layout: Layout, needed: int) -> Iterator[tuple[list[int], list[tuple[str, ...]]]]:
    """Line numbers and columns of text, a bounded number of rows at a time, with one column more than the header."""
    width = len(layout.columns) + 1
    with open_lines(path, quiet=True) as file:
        rows = (row for row in split_lines(file, layout.delimiter, name) if row[0] >= layout.first_line)
        header = layout.columns[1:] if layout.columns[0] == "" else None  # as it is written above row names
        rows = (row for row in rows if not is_comment(row[1]) and row[1] not in (layout.columns, header))
        while chunk := list(islice(rows, _CHUNK_ROWS)):
            for number, cells in chunk:
                if len(cells) < needed or any(cells[width:]):
                    raise _misfit(name, number, len(cells), width - 1)
                cells += [""] * (width - len(cells))
            yield [number for number, _ in chunk], list(zip(*(cells[:width] for _, cells in chunk), strict=True))


def _names_groups(title: str) -> bool:
    return bool(role_of(title)) or may_name_people(title)


def _read(path: Path, name: str, layout: Layout, titles: list[str], kinds: list[str], picks: list[int]) -> _Columns:
    clock = kinds.index("time") if "time" in kinds else None
    notes = next((index for index, title in enumerate(titles) if title.lower() == "elements"), None)
    # A column that --channels passes over may yet be the marker.
    spare = [index for index, kind in enumerate(kinds) if kind == "eeg" and index not in picks]
    numbers: dict[int, list[np.ndarray]] = {index: [] for index in (*picks, *spare)}
    worded = [i for i, title in enumerate(titles) if kinds[i] in ("stim", "state") or _names_groups(title)]
    words: dict[int, list[np.ndarray]] = {index: [] for index in (*worded, len(titles), len(layout.columns))}
    times, lines, events = [np.empty(0)], [np.empty(0, int)], []
    for rows, columns in _chunks(path, name, layout, max(*picks, clock or 0) + 1):
        values = {index: _numbers(columns[index], rows, titles[index], name) for index in picks}
        real = np.ones(len(rows), bool)
        if notes is not None:  # Mind Monitor logs a blink or a marker button as a row with a note and no samples
            real = ~np.isnan(list(values.values())).all(0) | (np.array(columns[notes]) == "")
            places = sum(map(len, lines)) + np.cumsum(real) - real
            events += [
                (int(place), note[len("/Marker/") :])
                for place, note in zip(places, columns[notes], strict=True)
                if note.startswith("/Marker/")
            ]
        for index in spare:
            with suppress(EEGHeadsError):
                values[index] = _numbers(columns[index], rows, titles[index], name)
        for index, parts in numbers.items():
            parts.append(values.get(index, np.full(len(rows), np.nan))[real])
        for index, parts in words.items():
            padded = index < len(titles) and _names_groups(titles[index])
            parts.append(marks.spelled(columns[index], padded)[real])
        lines.append(np.array(rows)[real])
        if clock is not None:
            times.append(clocks.parse(columns[clock], rows, name)[real])
    if not sum(map(len, lines)):
        raise EEGHeadsError(f"{name} holds no samples. Copy it again.")
    joined = [{index: np.concatenate(each.pop(index)) for index in list(each)} for each in (numbers, words)]
    return _Columns(joined[0], joined[1], np.concatenate(times), np.concatenate(lines), events)


def _untitled(found: _Columns, layout: Layout, titled: int, name: str) -> np.ndarray | None:
    """The codes after the last title. Beyond the header they must fill every later row, or they may be damage."""
    width = len(layout.columns)
    for index in dict.fromkeys((width, titled)):
        if (given := (column := found.words[index]) != "").any():
            coded = dialects.shape_of(np.unique(column, return_inverse=True)[1].astype(float)) in ("constant", "steps")
            whole = given[given.argmax() :].all() and given.sum() >= 20 and not any("." in cell for cell in set(column))
            if not coded or (index == width and not (whole and titled == width and layout.has_header)):
                if index == width or given.mean() > 0.5:
                    raise _misfit(name, found.lines[given.argmax()], index + 1, titled)
                return None
            return column
    return None


def _markers(
    found: _Columns, titles: list[str], kinds: list[str], untitled: np.ndarray | None, name: str
) -> list[tuple[str, np.ndarray]]:
    """The marker columns, or else the one column that could stand for them."""
    named = {
        kind: [(titles[i], found.words[i]) for i, k in enumerate(kinds) if k == kind] for kind in ("stim", "state")
    }
    silent = not any(np.isin(column, ("", "0"), invert=True).any() for _, column in named["stim"])
    if untitled is not None:
        fate = "read as markers" if silent else "left out"
        notice(f"{name}: the last column has no title, and was {fate}. If that is wrong, give it a title.")
        return [("marker", untitled)] if silent else named["stim"]
    coded = {i: np.nan_to_num(found.numbers[i]) for i, kind in enumerate(kinds) if kind == "steps"}
    others = named["state"] or [
        (titles[index], codes.astype(int).astype(str)) for index, codes in coded.items() if not (codes % 1).any()
    ]
    return others if silent and len(others) == 1 else named["stim"]


def _report_doubts(layout: Layout, names: list[str], name: str) -> None:
    sites = [each for each in names if all(map(electrode, each.split("-")))]
    if not layout.has_header and layout.dialect != "OpenBCI":
        known = f" It has the layout of {layout.dialect}." if layout.dialect else ""
        notice(
            f"{name} has no header, so its columns are numbered, and {listing(names)} were taken for EEG.{known} "
            "If that is wrong, add a row of titles or give --channels."
        )
    elif 2 * len(sites) > len(names) and (unknown := [each for each in names if each not in sites]):
        notice(
            f"Read {listing(unknown)} as EEG, beside electrodes with 10-20 names. If that is wrong, give --channels."
        )


def _onto_rows(recording: Recording, clock: clocks.Clock, own_gaps: np.ndarray) -> None:
    """A table of events goes by the clock, which ran on while samples were lost."""
    assert recording.events is not None
    onsets, lost = clock.recorded(recording.onsets)
    if lost.any():
        notice(f"{recording.name}: left out {lost.sum()} events that fall in a gap, when nothing was recorded.")
    if recording.durations is not None:
        shortened = clock.recorded(recording.onsets + recording.durations)[0] - onsets
        recording.durations = np.where(shortened < recording.durations - 0.01, shortened, recording.durations)[~lost]
    recording.events, recording.onsets = recording.events[~lost], onsets[~lost]
    if columns := recording.event_columns:
        recording.event_columns = {key: list(compress(cells, ~lost)) for key, cells in columns.items()}
    recording.metadata = {key: list(compress(cells, ~lost)) for key, cells in recording.metadata.items()}
    spans = [
        (clock.recorded(np.array([at, at + length]))[0].tolist(), text) for at, length, text in recording.bad_spans
    ]
    recording.bad_spans = [(start, stop - start, text) for (start, stop), text in spans]
    recording.gaps = np.union1d(own_gaps, clock.recorded(np.setdiff1d(recording.gaps, own_gaps))[0])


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
    while len(titles) > 1 and re.fullmatch(r"(Unnamed: \d+)?", titles[-1]):
        titles.pop()
    kinds = [layout.kind(index) if kind_of(title) == "eeg" else kind_of(title) for index, title in enumerate(titles)]
    kinds = ["counter" if role_of(title) else kind for kind, title in zip(kinds, titles, strict=True)]
    kinds = [kind if title else "unnamed" for kind, title in zip(kinds, titles, strict=True)]
    picks, names, dropped = select_channels(titles, kinds, name, None, cut.channels)
    found = _read(path, name, layout, titles, kinds, picks)
    shown = {
        index: dialects.kind_by_values(values, titles[index], layout.has_header)
        for index, values in found.numbers.items()
        if not (all(map(electrode, standard_name(titles[index]).split("-"))) or (cut.channels and index in picks))
        and layout.dialect != "OpenBCI"
    }
    if any(shown.get(index, "eeg") == "eeg" for index in picks):  # where all look alike, all are signal
        kinds = [shown.get(index, kind) for index, kind in enumerate(kinds)]
        picks, names, dropped = select_channels(titles, kinds, name, None, cut.channels)
    markers = _markers(found, titles, kinds, _untitled(found, layout, len(titles), name), name)
    if not cut.channels:
        _report_doubts(layout, names, name)
    naming = {title: found.words[index] for index, title in enumerate(titles) if _names_groups(title)}
    roles = {role: marks.filled(naming.pop(title)) for role, title in titles_in(naming).items()}
    joins, groups = marks.changes(*roles.values()), {r: c for r, c in roles.items() if r != "trials" and c[0]}
    clock = clocks.Clock(layout.stated_rate, np.empty(0, int))
    if "time" in kinds:
        at = kinds.index("time")
        unit = clocks.stated_unit(titles[at], first := next(cells[at] for cells in layout.sample if at < len(cells)))
        clock = clocks.read(found.times, found.lines, unit, clock.sfreq, joins, name, cut)
        clock.dated = to_number(first) is None
    if not (sfreq := clock.sfreq or cut.sfreq or layout.usual_rate):
        raise EEGHeadsError(
            f"{name} has no running time column ({listing(titles)}) and states no rate. Give sfreq (--sfreq)."
        )
    limits.require_sane(name, len(picks), sfreq)
    events = sorted(found.events + marks.events_in(markers, joins, sfreq, name))
    if len(joins) and len(found.times) and (found.times[joins] < np.minimum(0, found.times[joins - 1])).all():
        # Each trial has its own clock, which starts before the cue.
        cues = {
            row: row + int(np.argmax(found.times[row:end] >= 0)) for row, end in pairwise([0, *joins, len(found.times)])
        }
        events = sorted((cues.get(row, row), code) for row, code in events)
    x, starts = np.stack([found.numbers.pop(index) for index in picks]), np.append(0, marks.changes(*groups.values()))
    recording = Recording(
        name,
        Signal(names, sfreq, x.shape[1]),
        lambda start, stop: x[:, start:stop],
        _unit([layout.columns[index] for index in picks], name),
        np.array([code for _, code in events], dtype=str),
        own := np.array([start for start, _ in events], dtype=float) / sfreq,
        marks.lengths_of(events, markers, joins) / sfreq,
        stretches=True,
        timelines=marks.timelines({title: each for title, each in naming.items() if may_name_people(title)}, sfreq),
        groups={role: column[starts] if len(starts) > 1 else str(column[0]) for role, column in groups.items()},
        group_starts=(starts / sfreq).tolist() if len(starts) > 1 else [],
        dropped=dropped,
        gaps=(gaps := np.union1d(clock.gaps, starts[1:]) / sfreq),
    )
    if len(starts) > 1:
        counts = [f"{count} {role}" for role, column in groups.items() if (count := len(set(column[starts]))) > 1]
        notice(f"{name} holds {listing(counts)}, as its columns say. Each trial is counted with its own.")
    recording = sidecars.with_events(recording, path, clock)
    if recording.onsets is not own and clock.elapsed is not None:
        _onto_rows(recording, clock, gaps)
    return recording
