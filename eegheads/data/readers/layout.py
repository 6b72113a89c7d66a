"""Work out from its first lines how a text recording is laid out."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from statistics import median_low

import numpy as np

from eegheads.data.readers import dialects
from eegheads.data.readers.clocks import seconds, stated_unit
from eegheads.data.tables import DELIMITERS, split_lines, to_number
from eegheads.errors import EEGHeadsError
from eegheads.signals.channels import electrode, kind_of, standard_name
from eegheads.utils.files import open_text

UNIT = re.compile(r"(?:\s*[(\[]\s*|[ _/](?=[uµμm]))([uµμm]?)V\s*[)\]]?$", re.IGNORECASE)
_TOP_LINES = 200
_STATED_RATE = re.compile(
    r"(?:sampl(?:e|ing)[ _]?(?:rate|freq)|sfreq|\b(?:sampling|srate|fs)(?= ?[:=]))\D{0,16}(\d+(?:[.,]\d+)?) ?(k?)",
    re.IGNORECASE,
)
_ABOUT_TRIALS = re.compile(
    r"(?<![a-z])(rt|correct|response|resp|answer|key|accuracy|score|rating|latency|duration|age)(?![a-z])|reaction",
    re.IGNORECASE,
)
_NOTES = re.compile(r"\.txt$|(?<![a-z])(notes?|logs?|readme|todo|behaviou?r(al)?|beh|comments)(?![a-z])", re.IGNORECASE)
_ABOUT_FILES = re.compile(r"file|path|recording|onset|^name$", re.IGNORECASE)
_ABOUT_PEOPLE = re.compile(r"participant|subject|patient|^id$", re.IGNORECASE)


@dataclass
class Layout:
    delimiter: str | None
    columns: list[str]
    first_line: int
    #: The text above the header, and the first rows of numbers.
    preamble: str
    sample: list[list[str]]
    has_header: bool = True
    #: The program or board that was recognised in a file without a header.
    dialect: str | None = None
    usual_rate: float | None = None

    @property
    def stated_rate(self) -> float | None:
        match = _STATED_RATE.search(self.preamble)
        return float(match[1].replace(",", ".")) * (1000 if match[2] else 1) if match else None

    def values(self, index: int) -> np.ndarray:
        """A column's first values, with NaN for what is no number."""
        return np.array([seconds(cells[index]) if index < len(cells) else None for cells in self.sample], dtype=float)

    def kind(self, index: int) -> str:
        """What a column's first cells show it to be. An electrode is always signal, so that its faults are reported."""
        if not (title := self.columns[index]):
            return "unnamed"
        if _count_electrodes([title]) or kind_of(UNIT.sub("", title)) != "eeg":
            return "eeg"  # the name decides
        cells = [row[index] for row in self.sample if index < len(row)]
        if all(to_number(cell) is None for cell in cells):
            return "text"
        return "index or clock" if not self.has_header and (self.values(index) > 1e9).all() else "eeg"


def _count_electrodes(titles: Sequence[str]) -> int:
    return sum(all(map(electrode, standard_name(UNIT.sub("", title)).split("-"))) for title in titles)


def _count_numbers(cells: Sequence[str]) -> int:
    return sum(seconds(cell) is not None for cell in cells)


def is_comment(cells: Sequence[str]) -> bool:
    """A spreadsheet's #N/A or #DIV/0! is a broken cell, not a comment."""
    return cells[0].startswith(("%", "#")) and not re.fullmatch(r"#[A-Z/0]+[!?]|#N/A|##+\d*", cells[0])


def _numbers_channels(cells: Sequence[str]) -> bool:
    """Whether a row is a header such as time,1,2,3."""
    numbers = [cell for cell in cells if to_number(cell) is not None]
    counts = any(numbers == [str(n + start) for n in range(len(numbers))] for start in (0, 1))
    return counts and (len(numbers) > 2 or (bool(numbers) and kind_of(cells[0]) == "time"))


def _layout_with(top: list[str], delimiter: str | None, name: str) -> Layout | None:
    rows = list(split_lines(top, delimiter, name))
    counts = [0 if is_comment(cells) else _count_numbers(cells) for _, cells in rows]
    data = [index for index, (_, cells) in enumerate(rows) if 3 * counts[index] >= sum(map(bool, cells))]
    if len(data) > 1 and _numbers_channels(rows[data[0]][1]) and not _numbers_channels(rows[data[1]][1]):
        data.pop(0)
    if not data:
        return None
    # A title such as "Subject,12" holds fewer numbers than a row of samples.
    usual = median_low(counts[index] for index in data)
    first = next(index for index in data if counts[index] >= usual)
    width = max(at for at, cell in enumerate(rows[first][1], start=1) if cell)

    def worth(index: int) -> tuple[bool, int, int]:
        cells = rows[index][1]  # of a row of names and a row of units, the names are the one without repeats
        return _count_electrodes(cells) > 1, len({cell for cell in cells if cell and seconds(cell) is None}), index

    def is_short_header(index: int) -> bool:
        cells = rows[index][1]
        adjacent, one_short = index + 1 in (first, *data[:2]), len(cells) == width - 1
        if _count_electrodes(cells) > 1:
            return (adjacent or one_short) and not is_comment(cells)
        return adjacent and one_short and width > 3 and all(cells) and not counts[index] and not is_comment(cells)

    # A first row of samples with one broken cell is neither a title nor a header.
    if first - 1 in data and counts[first - 1] == usual - 1 > 1 and kind_of(rows[first - 1][1][0]) != "time":
        first -= 1
    listed = dialects.LISTED_TITLES.search(preamble := "".join(top[: rows[first][0] - 1]))
    if listed and len(titles := listed[1].split()) > 1:
        return Layout(delimiter, titles, rows[first][0], preamble, [rows[i][1] for i in data if i >= first])
    above = [
        index
        for index, (_, cells) in enumerate(rows[:first])
        if (len(cells) >= width and 2 * sum(map(bool, cells)) >= width and not cells[0].startswith("%"))
        or is_short_header(index)
    ]
    if above and not (delimiter is None and is_comment(rows[above[-1]][1]) and len(rows[above[-1]][1]) > width + 1):
        at = max(above, key=worth)
        columns = _titles(rows[at][1], rows[at + 1][1], delimiter)
        first = next(index for index in range(at + 1, first + 1) if counts[index])
        preamble = "".join(top[: rows[at][0] - 1] + top[rows[at][0] : rows[first][0] - 1])
        layout = Layout(delimiter, columns, rows[first][0], preamble, [rows[i][1] for i in data if i >= first])
        titled = max((at for at, title in enumerate(columns, start=1) if title), default=0)
        if _has_row_names(layout, columns[:titled]):
            layout.columns = ["", *columns[:titled]]
        return layout
    first = next(index for index in data if len(rows[index][1]) >= width)
    preamble = "".join(top[: rows[first][0] - 1])
    layout = Layout(delimiter, [], rows[first][0], preamble, [rows[i][1] for i in data if i >= first], False)
    layout.columns = _unnamed_columns(layout, width)
    return layout


def _has_row_names(layout: Layout, titles: list[str]) -> bool:
    """R and pandas write row names under no title, which leaves the header one short. A spreadsheet then pads it."""
    count = len(titles)
    if not (count and titles[0] and all(len(row) > count and not any(row[count + 1 :]) for row in layout.sample)):
        return False
    first, second = (np.diff(layout.values(index)) for index in (0, 1))
    if not (len(first) and all(row[0] for row in layout.sample) and (np.isnan(first) | (first > 0)).mean() > 0.95):
        return False
    kinds = [kind_of(UNIT.sub("", title)) for title in titles]
    if kinds[0] in ("time", "counter"):  # then the column that rises may be the title's own
        rises = (second >= 0).mean() > 0.9 and (second > 0).any()
        return bool(rises) and (not {"time", "counter"} & set(kinds[1:2]) or _suits(layout, count, kinds[-1]))
    return bool(_count_electrodes(titles[:1])) or _suits(layout, count, kinds[-1])


def _suits(layout: Layout, index: int, kind: str) -> bool:
    """Whether a column has values that suit a title of this kind."""
    filled = any(row[index] for row in layout.sample)
    return filled and (kind == "eeg") == (dialects.shape_of(layout.values(index)) is None)


def _titles(header: list[str], below: list[str], delimiter: str | None) -> list[str]:
    """Without the mark that NumPy puts before a header, and with the units of the row below, if it has any."""
    titles = header[1:] if delimiter is None and header[0] == "#" else [header[0].lstrip("# "), *header[1:]]
    for index, cell in enumerate(below[: len(titles)]):
        if unit := re.fullmatch(r"[(\[]?([uµμm]?V|m?s)[)\]]?", cell):
            titles[index] += f" ({unit[1]})"
    return titles


def _unnamed_columns(layout: Layout, width: int) -> list[str]:
    """Those of a known board, or else numbers. Early OpenBCI files have an index, the EEG, then other readings."""
    if "openbci" not in layout.preamble.lower():
        titles = [f"Ch{number}" for number in range(1, width + 1)]
        if board := dialects.board_of([layout.values(index) for index in range(width)]):
            layout.dialect, layout.usual_rate = board.name, board.sfreq
            titles = [title if index in board.eeg else f"Aux {index + 1}" for index, title in enumerate(titles)]
            for index, title in board.titles.items():
                titles[index] = title
        return titles
    layout.dialect = "OpenBCI"
    stated = re.search(r"number of channels\D+(\d{1,4})", layout.preamble, re.IGNORECASE)
    # Only the four-channel Ganglion runs at 200 Hz; with its other readings it is as wide as a Cyton.
    usual = 4 if layout.stated_rate == 200 or width < 9 else 8 if width < 17 else 16
    count = min(width - 1, int(stated[1]) if stated else usual)
    others = [f"Aux {n}" for n in range(width - count - 1)]
    return ["Sample Index", *(f"EXG Channel {n}" for n in range(count)), *others]


def _top_lines(path: Path, quiet: bool = False) -> list[str]:
    with open_text(path, quiet) as file:
        return list(islice(iter(lambda: file.readline(2**20), ""), _TOP_LINES))


def find_layout(path: Path, name: str) -> Layout:
    """The layout under the delimiter that gives the most numbers beneath a header."""
    top = _top_lines(path)
    found: list[Layout] = []
    # OpenBCI once wrote decimal commas between commas, told apart only by a space.
    spaced = any(re.match(r"\d+, -?\d+,\d+, -?\d+,\d+, ", line) for line in top)
    for delimiter in (", ",) if spaced else (*DELIMITERS, None):
        with suppress(EEGHeadsError):  # quotation marks need only make sense under the right delimiter
            found += filter(None, [_layout_with(top, delimiter, name)])
    if not found:
        raise EEGHeadsError(f"{name} holds no table of numbers in its first {_TOP_LINES} lines. Is it a recording?")
    most = max(len(layout.sample) for layout in found)

    def worth(layout: Layout) -> tuple[bool, bool, bool, int]:
        cells = [cell for row in layout.sample for cell in row if cell]
        whole = not any(re.search(r"\d[,;|\t ]\s*-?\d.*[,;|\t ]|\d[;|\t]", cell) for cell in cells)
        sure = len(layout.columns) > 1 and layout.delimiter not in (",", None)
        return whole, layout.has_header, sure, len(layout.columns) if layout.delimiter else 1

    return max((layout for layout in found if 2 * len(layout.sample) > most), key=worth)


def looks_like_recording(path: Path) -> bool:
    """Tells recordings, even broken ones, from the notes and label tables that lie beside them."""
    try:
        top = _top_lines(path, quiet=True)
        if not top:
            return not _NOTES.search(path.name)
        if "%openbci" in top[0].lower():
            return True
        layout = find_layout(path, path.name)
    except EEGHeadsError:
        with suppress(EEGHeadsError):  # a header and nothing else
            return len(top := _top_lines(path, True)) < 3 and _count_electrodes(re.split("[,;\t]", top[0])) > 1
        return False
    timed = "time" in map(kind_of, layout.columns)
    if 2 * len(layout.sample) < sum(bool(line.strip(",; \t\n")) for line in top[layout.first_line - 1 :]):
        return False
    if _count_electrodes(layout.columns) > 1:
        return True
    if any(_ABOUT_FILES.search(title) or (_ABOUT_PEOPLE.search(title) and not timed) for title in layout.columns):
        return False
    signal = [
        title
        for index, title in enumerate(layout.columns)
        if layout.kind(index) == kind_of(title) == "eeg"
        and dialects.kind_by_values(layout.values(index), title, layout.has_header) == "eeg"
    ]
    inputs = layout.has_header and any(dialects.is_numbered(UNIT.sub("", title)) for title in signal)
    inputs = (inputs or _count_electrodes(signal) > 0) and (timed or not any(map(_ABOUT_TRIALS.search, layout.columns)))
    return bool(signal) and len(layout.sample) >= 50 and (inputs or bool(layout.dialect) or not _is_log(layout))


def _is_log(layout: Layout) -> bool:
    """Whether the rows are trials or happenings, and not samples."""
    for index, title in enumerate(layout.columns):
        steps = np.diff(layout.values(index))
        if _ABOUT_TRIALS.search(title) or (title.lower().startswith("trial") and (steps == 1).mean() > 0.5):
            return True
        if kind_of(title) == "time" and (steps > 0).all():
            unit = stated_unit(title, layout.sample[0][index])
            if np.median(steps) * (unit or 1) > 0.05 and (unit or steps.std() > 0.3 * steps.mean()):
                return True
    return False
