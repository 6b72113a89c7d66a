"""The label and the subject of each recording, from a table."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NoReturn

import numpy as np

from eegheads.data.metadata import Metadata, are_measurements, as_numbers, is_missing, missing_in
from eegheads.data.read_options import Cut
from eegheads.data.recording import Entry
from eegheads.data.roles import role_of, titles_in
from eegheads.data.tables import Table, read_table, to_number
from eegheads.errors import EEGHeadsError, listing

_FILE_COLUMNS = ("file", "filename", "file_name", "path", "recording")
_SUBJECT_COLUMNS = ("participant_id", "subject", "subject_id", "participant")
_Row = dict[str, str]
#: For each column of sessions or runs, its place in `Entry.groups` and the names that the entries have there.
_Visits = dict[str, tuple[int, set[str]]]


def labelled_by(entries: list[Entry], table: Path, column: str | None = None) -> list[Entry]:
    """With a `column`, the table is one of people. Without, it may list files, and its label column is looked for."""
    keys = (*(() if column else _FILE_COLUMNS), *_SUBJECT_COLUMNS)
    return _labelled(entries, read_table(table, *keys, fits=_names_people), column)


def read_people(path: Path) -> Table:
    _subject_column(table := read_table(path, *_SUBJECT_COLUMNS, fits=_names_people))
    return table


def _names_people(title: str) -> bool:
    return role_of(title) == "subjects"


def _roles(table: Table, label: str | None = None) -> dict[str, str]:
    """The columns of subjects, sessions and runs, apart from that of the `label`."""
    found = titles_in({key: table.cells(key) for key in table.columns if key != label and role_of(key)})
    found.pop("trials", None)
    return found | ({"subjects": usual} if (usual := table.find(_SUBJECT_COLUMNS)) else {})


def _subject_column(table: Table, label: str | None = None) -> str:
    if (column := _roles(table, label).get("subjects")) is None:
        raise EEGHeadsError(f"{table.name} needs a column subject. It has: {listing(table.columns)}.")
    return column


def agreed(rows: Sequence[_Row]) -> _Row:
    """Several rows as one. Where they disagree, the value is missing."""
    return {key: rows[0][key] if len({row[key] for row in rows}) == 1 else "n/a" for key in (rows[0] if rows else ())}


def metadata_of(subjects: np.ndarray, people: Table) -> Metadata:
    """The columns of a table of `people`, for each trial. Where a subject's rows disagree, the value is missing."""
    rows = _by_visit(people, _subject_column(people), {})
    names, which = np.unique(subjects, return_inverse=True)
    found = [agreed(next((rows[key] for key in _subject_keys(name) if key in rows), [])) for name in names.tolist()]
    return {key: np.array([row.get(key, "n/a") for row in found], object)[which] for key in people.columns}


def visit_columns(entries: Sequence[Entry], table: Table, label: str | None = None, strict: bool = False) -> _Visits:
    """The columns that say which of a person's sessions or runs a row is about.

    Unless `strict`, one that names none of those of the `entries` is about something else, such as an interview.
    """
    roles, found = _roles(table, label), {}
    for place, role in enumerate(("sessions", "runs"), start=1):
        if title := roles.get(role):
            names = {_group_key(entry.groups[place]) for entry in entries}
            if strict or f"{title}s" == role or names & {_visit_key(cell, names) for cell in table.cells(title)}:
                found[title] = place, names
    return found


def _visit_key(cell: str, names: set[str]) -> str:
    """A folder called visit2 is the session 2."""
    number = re.sub(r"^(session|sess|ses|visit|day|week|night|run|v|s)[ _-]?(?=\d+$)", "", key := _group_key(cell))
    return _group_key(number) if key not in names and _group_key(number) in names else key


def _by_visit(table: Table, subject: str, visits: _Visits) -> dict[str, list[_Row]]:
    rows = defaultdict(list)
    for row in table.rows:
        within = ["" if is_missing(row[key]) else _visit_key(row[key], names) for key, (_, names) in visits.items()]
        rows["/".join([_group_key(row[subject]), *within]).rstrip("/")].append(row)
    return rows


def rows_of_visits(entries: Sequence[Entry], table: Table, strict: bool = False) -> list[_Row]:
    """What a table of people, or of their visits, says of each entry."""
    visits = visit_columns(entries, table, strict=strict)
    rows = _by_visit(table, _subject_column(table), visits)
    return [agreed(next((rows[key] for key in _visit_keys(each, visits) if key in rows), [])) for each in entries]


def named_by(entries: list[Entry], path: Path) -> list[Entry]:
    """The entries with the subjects, and any sessions and runs, that a table of files gives them."""
    table = read_table(path, *_FILE_COLUMNS)
    if (column := _roles(table).get("subjects")) is None:
        raise EEGHeadsError(f"{table.name} needs the columns file and subject. It has: {listing(table.columns)}.")
    named = _labelled(entries, table, column, by_files=True)
    return [replace(new, label=old.label) for new, old in zip(named, entries, strict=True)]


def _label_column(table: Table, wanted: str | None, others: list[str]) -> str:
    """The `wanted` one, or one with a usual title, or the only one of the `others` that names no group."""
    free = [key for key in others if key not in _roles(table).values()] or others
    if column := table.find([wanted] if wanted else ["label", "class", "target", *(free if len(free) == 1 else [])]):
        return column
    raise EEGHeadsError(f"{table.name} has no column {wanted or 'label'}. It has: {listing(table.columns)}.")


def _one_each(rows: Mapping[str, list[_Row]], table: Table, column: str, mend: str) -> dict[str, _Row]:
    for key, (first, *later) in rows.items():
        if key and (other := next((row for row in later if row[column] != first[column]), None)):
            raise EEGHeadsError(f"{table.name}, lines {first['']} and {other['']}: {key} has two labels. {mend}")
    return {key: own[0] for key, own in rows.items() if key}


def _rows_by_file(entries: list[Entry], table: Table, column: str, files: str) -> list[_Row | None]:
    grouped = defaultdict(list)
    for row in table.rows:
        grouped[_file_key(row[files])].append(row)
    rows = _one_each(grouped, table, column, "Keep one.")
    # Paths from another machine still find a file whose name is the only one of its kind.
    listed = Counter(key.rpartition("/")[2] for key in rows)
    present = Counter(_file_key(entry.name).rpartition("/")[2] for entry in entries)
    rows = {name: rows[key] for key in rows if listed[name := key.rpartition("/")[2]] == present[name] == 1} | rows
    return [next((rows[key] for key in _file_keys(entry) if key in rows), None) for entry in entries]


def _rows_by_person(entries: list[Entry], table: Table, column: str) -> list[_Row | None]:
    visits, sessions = visit_columns(entries, table, column), sorted({entry.groups[1] for entry in entries})
    mend = "Keep one." if visits else f"Keep one, or say in a column session which is whose: {listing(sessions)}."
    rows = _one_each(_by_visit(table, _subject_column(table, column), visits), table, column, mend)
    return [next((rows[key] for key in _visit_keys(entry, visits) if key in rows), None) for entry in entries]


def _labelled(entries: list[Entry], table: Table, wanted: str | None, by_files: bool = False) -> list[Entry]:
    files = None if wanted and not by_files else table.find(_FILE_COLUMNS)
    others = [key for key in table.columns if key not in (files, table.find(_SUBJECT_COLUMNS), "session", "run")]
    column = _label_column(table, wanted, others)
    rows = _rows_by_file(entries, table, column, files) if files else _rows_by_person(entries, table, column)
    _require_one_spelling(table, column)
    roles = _roles(table, None if by_files else column) if files else {}
    keys = [files] if files else [_subject_column(table, column), *visit_columns(entries, table, column)]
    cells = np.array(list({tuple(map(row.get, keys)): row[column] for row in table.rows}.values()), str)
    measured, gaps = not by_files and are_measurements(cells), set(cells[missing_in(cells)].tolist())
    labelled, missing = [], []
    for entry, row in zip(entries, rows, strict=True):
        if row is None or (row[column] in gaps and not measured):
            missing.append(entry.name)
            cell = f" (it says {row[column]!r})" if row and row[column] else ""
            fault = f"{table.name} has no {column} for {entry.name}{cell}. Add a row, or leave that file out."
            labelled.append(replace(entry, open=partial(_refuse, fault)))  # a bad file, which can be skipped
            continue
        label = as_numbers(row[column], table.name).item() if measured else row[column]
        facts = {key: row[key] for key in others} | dict(entry.metadata)
        labelled.append(replace(_regrouped(entry, row, roles, by_files), label=label, metadata=facts))
    if len(missing) == len(entries):
        raise EEGHeadsError(f"{table.name} has no {column} for {listing(missing)}. Add a row for each.")
    return labelled


def _regrouped(entry: Entry, row: _Row, roles: Mapping[str, str], overrules: bool) -> Entry:
    """The entry with the subject, session and run of its row, where the user has not given others."""
    cells = (row[roles[role]] if role in roles else "" for role in ("subjects", "sessions", "runs"))
    named = ["" if is_missing(cell, among_numbers=False) else cell for cell in cells]
    subject, session, run = (
        old if told else new or old for new, old, told in zip(named, entry.groups, entry.told, strict=True)
    )
    return replace(entry, groups=(subject, session, run), told=tuple(map(bool, named)) if overrules else entry.told)


def _refuse(fault: str, cut: Cut) -> NoReturn:
    raise EEGHeadsError(fault)


def _file_keys(entry: Entry) -> list[str]:
    """What a table may call a recording, the most exact first."""
    assert entry.path is not None
    paths = [_file_key(path.as_posix()).split("/") for path in (entry.path, entry.path.with_suffix(""))]
    return ["/".join(parts[start:]) for parts in paths for start in range(len(parts))]


def _visit_keys(entry: Entry, visits: _Visits) -> list[str]:
    """Likewise, its visit. A row that names no visit is about all of them."""
    within = [_group_key(entry.groups[place]) for place, _ in visits.values()]
    names = _subject_keys(entry.groups[0])
    return ["/".join([name, *within[:count]]) for count in range(len(within), -1, -1) for name in names]


def _subject_keys(name: str) -> tuple[str, str]:
    number = re.sub(r"^(subject|subj|sub|participant|patient|s|p|vp)[ _-]?(?=\d+$)", "", _group_key(name))
    return _group_key(name), _group_key(number)


def _group_key(text: str) -> str:
    """A spreadsheet turns 007 into 7, and pandas turns 7 into 7.0."""
    text = unicodedata.normalize("NFKC", text).lower()
    if re.search(r"[.,]0+$|e\+", text) and (number := to_number(text)) is not None and number.is_integer():
        return str(int(number))
    return re.sub(r"^(sub-|ses-|run-)?(0+(?=\d+$))?", "", text)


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
