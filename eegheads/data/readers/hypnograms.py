"""Hypnograms in text: a stage on each line, or a table with a column of stages."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from eegheads.data.events import Note
from eegheads.data.stages import is_unscored, stage_of
from eegheads.data.tables import DELIMITERS, Table, column_key, read_table, to_number
from eegheads.errors import EEGHeadsError, notice
from eegheads.utils.files import read_text

SUFFIXES = (".txt", ".csv", ".tsv", ".hyp")
PAGE = 30.0
_OTHER_PAGES = (1, 2, 4, 5, 10, 15, 20, 60)
_TITLES = ("stage", "stages", "sleep_stage", "hypnogram", "hypno", "score", "label", "description", "annotation")
_ONSETS = ("onset", "onset_s", "onset_(s)", "start", "start_s", "start_(s)", "seconds")
_MEND = "Write it as a table with the columns onset, duration and stage, in seconds."


def names_stages(path: Path) -> bool:
    """Whether most lines name a stage. Any study may have a file of scores, or of the stages of its task."""
    try:
        lines = [line for line in read_text(path, quiet=True).splitlines()[:200] if line.strip()]
    except EEGHeadsError:
        return False
    return 2 * sum(any(map(stage_of, re.split(r'[\t;,|"]', line))) for line in lines) > len(lines)


def read_hypnogram(path: Path, seconds: float) -> list[Note]:
    """An event for each line, for a recording that lasts `seconds`."""
    lines = [line.strip().strip("".join(DELIMITERS)).strip() for line in read_text(path).splitlines()]
    body = [line for line in lines if line and not line.startswith("#")]
    if 2 * sum(any(mark in line for mark in DELIMITERS) for line in body) > len(body):
        return _from_table(read_table(path, *_TITLES), seconds)
    stages = _listed(path.name, lines, seconds)
    _require_fit(path.name, len(stages), seconds)
    return [(PAGE * page, PAGE, stage) for page, stage in enumerate(stages)]


def _spelled(cell: str) -> str:
    """NumPy writes the code 2 as 2.000e+00."""
    number = to_number(cell := cell.strip('"').strip())
    return str(int(number)) if number is not None and number.is_integer() else cell or "?"


def _listed(name: str, lines: list[str], seconds: float) -> list[str]:
    cells = {number: _spelled(line) for number, line in enumerate(lines, 1) if line and not line.startswith("#")}
    counts = Counter(cells.values())
    for number, cell in list(cells.items()):
        if counts[cell] > 1 or stage_of(cell) or is_unscored(cell) or to_number(cell) is not None:
            break
        if column_key(cells.pop(number)) not in _TITLES:
            notice(f"{name}, line {number}: {cell!r} was taken for a title, and not for a stage.")
    if not cells:
        raise EEGHeadsError(f"{name} names no stage of sleep. {_MEND}")
    for number, cell in cells.items():
        if re.search(r"^\d+\s+\S|\d:\d\d|[\t;,|]", cell) or column_key(cell) in _TITLES:
            raise EEGHeadsError(f"{name}, line {number}: {cell!r} is not one stage. {_MEND}")
    # An empty line may be a page that was not scored, and to skip it would move all later ones.
    empty = [number for number in range(min(cells), max(cells)) if not lines[number - 1]]
    if empty and len(cells) < seconds // PAGE:
        raise EEGHeadsError(f"{name}, line {empty[0]} is empty. Remove it, or write ? for a page that was not scored.")
    return list(cells.values())


def _require_fit(name: str, pages: int, seconds: float) -> None:
    if abs(pages * PAGE - seconds) <= PAGE:
        return
    found = (
        f"{name} has {pages} pages, which at {PAGE:g} s each last {pages * PAGE:g} s, and its recording {seconds:g} s."
    )
    if other := [page for page in _OTHER_PAGES if abs(pages * page - seconds) < page]:
        raise EEGHeadsError(f"{found} Pages of {other[0]} s would fit. {_MEND}")
    if pages * PAGE > seconds:
        raise EEGHeadsError(f"{found} Check that they belong together. {_MEND}")
    notice(f"{found} The first page was taken to start with the recording, and the end to be unscored.")


def _from_table(table: Table, seconds: float) -> list[Note]:
    column, onset, epoch = table.find(_TITLES), table.find(_ONSETS), table.find(["epoch", "page", "epoch_number"])
    if column is None or not table.rows:
        raise EEGHeadsError(f"{table.name} names no stage of sleep. {_MEND}")
    stages = list(map(_spelled, table.cells(column)))

    def numbers(title: str) -> np.ndarray:
        return np.array([table.number(row, title) for row in table.rows])

    lasting = next((key for key in table.columns if re.fullmatch(r"duration(_?[\[(]?s(ec)?[\])]?)?", key)), None)
    if onset:
        onsets = numbers(onset)
        steps = np.diff(onsets)
        durations = numbers(lasting) if lasting else np.r_[steps, steps.min() if len(steps) else PAGE]
    elif lasting:
        durations = numbers(lasting)
        onsets = durations.cumsum() - durations
    else:
        pages = numbers(epoch) if epoch else np.arange(len(stages))
        onsets, durations = PAGE * (pages - min(pages[0], 1)), np.full(len(pages), PAGE)  # counted from 0 or from 1
        _require_fit(table.name, round(onsets.max() / PAGE) + 1, seconds)
    if len(back := np.flatnonzero(np.diff(onsets) <= 0)):
        raise EEGHeadsError(f"{table.name}, line {table.rows[back[0] + 1]['']}: time does not go on. Sort the rows.")
    if np.median(onsets) > seconds:
        raise EEGHeadsError(f"Most of {table.name} lies past the end of its recording, at {seconds:g} s. {_MEND}")
    return list(zip(onsets.tolist(), durations.tolist(), stages, strict=True))
