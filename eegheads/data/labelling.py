"""The label and the subject of each recording, from a table."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NoReturn

import numpy as np

from eegheads.data.metadata import Metadata, are_measurements, as_numbers, is_missing, missing_in
from eegheads.data.read_options import Cut
from eegheads.data.recording import Entry
from eegheads.data.tables import Table, read_table
from eegheads.errors import EEGHeadsError, listing

_FILE_COLUMNS = ("file", "filename", "file_name", "path", "recording")
_SUBJECT_COLUMNS = ("participant_id", "subject", "subject_id", "participant")


def labelled_by(entries: list[Entry], table: Path, column: str | None = None) -> list[Entry]:
    """With a `column`, the table is one of people. Without, it may list files, and its label column is looked for."""
    return _labelled(entries, read_table(table, *(() if column else _FILE_COLUMNS), *_SUBJECT_COLUMNS), column)


def read_people(path: Path) -> Table:
    return read_table(path, *_SUBJECT_COLUMNS)


def metadata_of(subjects: np.ndarray, people: Table) -> Metadata:
    """The columns of a table of `people`, for each trial. Where a subject's rows disagree, the value is missing."""
    rows: dict[str, dict[str, str]] = {}
    for row in people.rows:
        old = rows.setdefault(_group_key(row[str(people.find(_SUBJECT_COLUMNS))]), dict(row))
        old |= {key: "n/a" for key in row if row[key] != old[key]}
    names, which = np.unique(subjects, return_inverse=True)
    found = [next((rows[key] for key in _subject_keys(name) if key in rows), {}) for name in names.tolist()]
    return {key: np.array([row.get(key, "n/a") for row in found], object)[which] for key in people.columns}


def named_by(entries: list[Entry], path: Path) -> list[Entry]:
    """The entries with the subjects, and any sessions and runs, that a table of files gives them."""
    table = read_table(path, *_FILE_COLUMNS)
    if (column := table.find(_SUBJECT_COLUMNS)) is None:
        raise EEGHeadsError(f"{table.name} needs the columns file and subject. It has: {listing(table.columns)}.")
    named = _labelled(entries, table, column, by_files=True)
    return [replace(new, label=old.label) for new, old in zip(named, entries, strict=True)]


def _labelled(entries: list[Entry], table: Table, wanted: str | None, by_files: bool = False) -> list[Entry]:
    by_file, by_subject = None if wanted and not by_files else table.find(_FILE_COLUMNS), table.find(_SUBJECT_COLUMNS)
    others = [key for key in table.columns if key not in (by_file, by_subject, "session", "run")]
    column = table.find([wanted] if wanted else ["label", "class", "target", *(others if len(others) == 1 else [])])
    if column is None:
        raise EEGHeadsError(f"{table.name} has no column {wanted or 'label'}. It has: {listing(table.columns)}.")
    within = [] if by_file else [key for key in ("session", "run") if key in table.columns and key != column]
    rows: dict[str, dict[str, str]] = {}
    for row in table.rows:
        names = [row[key] for key in (str(by_subject), *within)] if not by_file else []
        key = _file_key(row[by_file]) if by_file else "/".join(map(_group_key, names))
        if key and rows.setdefault(key, row)[column] != row[column]:
            raise EEGHeadsError(f"{table.name}, lines {rows[key]['']} and {row['']}: {key} has two labels. Keep one.")
    _require_one_spelling(table, column)
    if by_file:  # paths from another machine still find a file whose name is the only one of its kind
        listed = Counter(key.rpartition("/")[2] for key in rows)
        present = Counter(_file_key(entry.name).rpartition("/")[2] for entry in entries)
        rows = {name: rows[key] for key in rows if listed[name := key.rpartition("/")[2]] == present[name] == 1} | rows
    measured = not by_files and are_measurements([row[column] for row in rows.values()])
    cells = np.array([row[column] for row in rows.values()], str)
    labelled, missing, gaps = [], [], set(cells[missing_in(cells)].tolist())
    for entry in entries:
        found = next((rows[key] for key in _keys(entry, bool(by_file), within) if key in rows), None)
        if found is None or (found[column] in gaps and not measured):
            missing.append(entry.name)
            cell = f" (it says {found[column]!r})" if found and found[column] else ""
            fault = f"{table.name} has no {column} for {entry.name}{cell}. Add a row, or leave that file out."
            labelled.append(replace(entry, open=partial(_refuse, fault)))  # a bad file, which can be skipped
            continue
        named = [found.get(key) if by_file else None for key in (by_subject or "subject", "session", "run")]
        subject, session, run = (
            old if told else new or old for new, old, told in zip(named, entry.groups, entry.told, strict=True)
        )
        given = tuple(map(bool, named)) if by_files else entry.told
        label = as_numbers(found[column], table.name).item() if measured else found[column]
        facts = {key: found[key] for key in others} | dict(entry.metadata)
        labelled.append(replace(entry, label=label, groups=(subject, session, run), told=given, metadata=facts))
    if len(missing) == len(entries):
        raise EEGHeadsError(f"{table.name} has no {column} for {listing(missing)}. Add a row for each.")
    return labelled


def _refuse(fault: str, cut: Cut) -> NoReturn:
    raise EEGHeadsError(fault)


def _keys(entry: Entry, by_file: bool, within: Sequence[str]) -> list[str]:
    """What a table may call a recording, the most exact first."""
    assert entry.path is not None
    if by_file:
        paths = [_file_key(path.as_posix()).split("/") for path in (entry.path, entry.path.with_suffix(""))]
        return ["/".join(parts[start:]) for parts in paths for start in range(len(parts))]
    session, run = map(_group_key, entry.groups[1:])
    rest = [session if key == "session" else run for key in within]
    return ["/".join([name, *rest]) for name in _subject_keys(entry.groups[0])]


def _subject_keys(name: str) -> tuple[str, str]:
    number = re.sub(r"^(subject|subj|sub|participant|patient|s|p|vp)[ _-]?(?=\d+$)", "", _group_key(name))
    return _group_key(name), _group_key(number)


def _group_key(text: str) -> str:
    """A spreadsheet turns 007 into 7."""
    return re.sub(r"^(sub-|ses-|run-)?(0+(?=\d+$))?", "", unicodedata.normalize("NFC", text).lower())


def _file_key(text: str) -> str:
    return unicodedata.normalize("NFC", text).replace("\\", "/").lower().removeprefix("./")


def _require_one_spelling(table: Table, column: str) -> None:
    spelling: dict[str, str] = {}
    for row in table.rows:
        if not is_missing(row[column]) and spelling.setdefault(row[column].lower(), row[column]) != row[column]:
            raise EEGHeadsError(
                f"{table.name}, line {row['']}: {row[column]!r} and {spelling[row[column].lower()]!r} differ only in "
                "letter case. Spell one class one way."
            )
