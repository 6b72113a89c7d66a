"""Delimited text as people save it: any delimiter and line ending, title rows, empty rows and decimal commas."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from eegheads.errors import EEGHeadsError, listing
from eegheads.utils.files import read_text

DELIMITERS = ("\t", ";", ",", "|")


def split_lines(lines: Iterable[str], delimiter: str | None, name: str) -> Iterator[tuple[int, list[str]]]:
    """The trimmed cells of each row that has any, with its line number. No delimiter means white space."""
    ended = False

    def feed() -> Iterator[str]:
        nonlocal ended
        yield from lines
        ended = True

    rows = (
        csv.reader(feed(), delimiter=delimiter, skipinitialspace=True)
        if delimiter in DELIMITERS
        else ([cell.strip('"') for cell in line.split(delimiter)] for line in lines)
    )
    number = 0
    try:
        for row in rows:
            if ended:  # the row ran on to the end of the file, and took the others with it
                raise EEGHeadsError(f"{name}, line {number + 1}: a quotation mark is never closed. Remove it.")
            number = getattr(rows, "line_num", number + 1)
            if any(cells := [cell.strip() for cell in row]):
                yield number, cells
    except csv.Error as error:
        raise EEGHeadsError(f"{name} is not a readable table ({error}). Check its quotation marks.") from None


def column_key(title: str) -> str:
    return re.sub(r"[\s_-]+", "_", title.strip().lower())


def to_number(cell: str) -> float | None:
    """A lone comma is a decimal mark."""
    if "_" in cell or cell.endswith(","):
        return None
    try:
        return float(cell.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        return None


@dataclass
class Table:
    """A small table. Each row maps lower-case column names to text, and "" to its line number."""

    name: str
    columns: list[str]
    rows: list[dict[str, str]]

    def find(self, choices: Sequence[str]) -> str | None:
        return next((key for key in map(column_key, choices) if key in self.columns), None)

    def cells(self, column: str) -> list[str]:
        return [row[column] for row in self.rows]

    def number(self, row: dict[str, str], column: str) -> float:
        value = to_number(row[column])
        if value is None or not math.isfinite(value):
            raise EEGHeadsError(f"{self.name}, line {row['']}: {column} is {row[column]!r}. Write a plain number.")
        return value


def read_table(path: Path, *keys: str, fits: Callable[[str], bool] = lambda title: False) -> Table:
    """The table whose header row has one of the columns `keys`, or one that `fits`. Rows above that are titles."""
    lines = list(io.StringIO(unicodedata.normalize("NFC", read_text(path))))  # one spelling of each accent
    candidates = []
    for delimiter in DELIMITERS:
        top: list[list[str]] = []
        with suppress(EEGHeadsError):  # quotation marks need only make sense under the right delimiter
            top.extend(cells for _, cells in islice(split_lines(lines, delimiter, path.name), 50))
        headers = [i for i, cells in enumerate(top) if any(column_key(c) in keys or fits(c) for c in cells)]
        candidates += [(sum(map(bool, top[i])), -i, delimiter) for i in headers]
    if not candidates:
        raise EEGHeadsError(f"{path.name} has no header row with a column named {listing(keys)}. Add one.")
    _, above, delimiter = max(candidates, key=lambda candidate: candidate[:2])
    (_, header), *body = islice(split_lines(lines, delimiter, path.name), -above, None)
    columns = list(map(column_key, header))
    if repeated := [key for key in columns if key and columns.count(key) > 1]:
        raise EEGHeadsError(f"{path.name} has duplicate columns named {repeated[0]}. Rename one.")
    table = Table(path.name, list(filter(None, columns)), [])
    for number, cells in body:
        if cells[0].startswith("# ") or (cells[0].startswith("#") and not any(cells[1:])):
            continue
        if any(cells[len(columns) :]):
            raise EEGHeadsError(
                f"{path.name}, line {number}: more cells than columns. Quote text that holds the delimiter."
            )
        if list(map(column_key, cells)) != columns:
            table.rows.append({**dict(zip(columns, cells + [""] * len(columns), strict=False)), "": str(number)})
    return table
