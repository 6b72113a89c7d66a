"""A table of a report. The page and the CSV file are made from the same rows, so they cannot differ."""

import csv
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from eegheads.evaluation.tables import to_cell
from eegheads.hub.wording import p_bound

#: How each kind of column shows a value on the page. The CSV file has the value itself.
FORMATS: dict[str, Callable[[Any], str]] = {
    "name": str,
    "text": str,
    "score": "{:z.3f}".format,
    "span": lambda ends: "{:z.3f} to {:z.3f}".format(*ends),
    "p": p_bound,
    "share": "{:.0%}".format,
    "bar": "{:.0%}".format,
    "count": "{:,}".format,
    "number": "{:.3g}".format,
    "seconds": "{:.1f}".format,
}


def shown(value: Any, kind: str) -> str:
    return "–" if value is None else FORMATS[kind](value)


@dataclass
class Sheet:
    #: The title of each column, and its kind in `FORMATS`.
    columns: dict[str, str]
    rows: Sequence[Sequence[Any]]

    def cells(self) -> list[list[tuple[Any, str]]]:
        return [list(zip(row, self.columns.values(), strict=True)) for row in self.rows]

    def csv(self) -> str:
        """An interval takes two columns."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        ends = {"span": (", from", ", to")}
        writer.writerow(title + end for title, kind in self.columns.items() for end in ends.get(kind, ("",)))
        for row in self.cells():
            values = (each for value, kind in row for each in ((value or [None] * 2) if kind == "span" else [value]))
            writer.writerow("" if value is None else to_cell(value) for value in values)
        return text.getvalue()
