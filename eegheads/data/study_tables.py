"""What a study's own tables say of each recording: sessions.tsv, scans.tsv and those in phenotype/."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

from eegheads.data import bids
from eegheads.data.labelling import agreed, read_people, rows_of_visits, visit_columns
from eegheads.data.metadata import is_missing
from eegheads.data.recording import Entry
from eegheads.data.roles import role_of
from eegheads.data.tables import Table, column_key, read_table
from eegheads.errors import EEGHeadsError, listing, notice

_Row = dict[str, str]
_PEOPLE = "participants"


def with_facts(entries: list[Entry], top: Path, people: Table | None, asked: Sequence[str]) -> list[Entry]:
    """The entries with their task, and their cells of each table, as metadata.

    Args:
        entries: The recordings, each with a path.
        top: The folder of the study, for recordings that are in no BIDS tree.
        people: The table of participants, whose columns keep their titles.
        asked: The columns that hold the labels. Only they make a doubt about a table worth a notice.
    """
    placed = list(map(_as_named, entries))
    rows: dict[str, dict[int, _Row]] = defaultdict(dict)
    if people:
        rows[_PEOPLE] = dict(enumerate(rows_of_visits(placed, people)))
    for (kind, path), numbers in _tables(placed, top).items():
        try:
            found = _rows(kind, path, [placed[number] for number in numbers])
            rows[kind] |= {number: row for number, row in zip(numbers, found, strict=True) if row}
        except (EEGHeadsError, OSError) as error:
            if asked:
                notice(f"Left out the columns of {path.name}. {error}")
    columns = _columns(rows, len(entries))
    _report_rivals(asked, columns)
    if people and not visit_columns(placed, people):  # then they go by subject, whom a file may name inside
        columns = {key: cells for key, cells in columns.items() if key not in people.columns}
    tasks = [bids.entities(entry.name).get("task", "n/a") for entry in entries]
    if set(tasks) != {"n/a"} and not (people and "task" in people.columns):
        columns.setdefault("task", tasks)
    return [
        replace(entry, metadata={key: cells[number] for key, cells in columns.items()} | dict(entry.metadata))
        for number, entry in enumerate(entries)
    ]


def _report_rivals(asked: Sequence[str], columns: Collection[str]) -> None:
    for name in map(column_key, asked):
        if name in columns and (rivals := [key for key in columns if key.endswith(f".{name}")]):
            notice(f"Took {name} from participants.tsv. Other values are in {listing(rivals)}; name one to use it.")


def _as_named(entry: Entry) -> Entry:
    """The tables go by BIDS names, whoever the user says that the subjects are."""
    named = bids.entities(entry.name)
    subject, session, run = entry.groups
    return replace(entry, groups=(named.get("sub", subject), named.get("ses", session), run))


def _tables(entries: Sequence[Entry], top: Path) -> dict[tuple[str, Path], list[int]]:
    """The kind and path of each table, with the positions of the entries that lie under it. The nearest come last."""
    under: dict[Path, list[int]] = defaultdict(list)
    for number, entry in enumerate(entries):
        assert entry.path is not None
        for folder in bids.folders_above(entry.path) or [top]:
            under[folder].append(number)
    found: dict[tuple[str, Path], list[int]] = {}
    for folder in sorted(under):
        own = [(kind, path) for kind in ("sessions", "scans") for path in sorted(folder.glob(f"*{kind}.tsv"))]
        own += [(column_key(path.stem), path) for path in sorted(folder.glob("phenotype/*.[ct]sv"))]
        found |= {(kind, path): under[folder] for kind, path in own if not path.name.startswith(".")}
    return found


def _rows(kind: str, path: Path, entries: list[Entry]) -> list[_Row]:
    """Each entry's row, which is empty where the table has none."""
    if kind == "scans":
        by_file = defaultdict(list)
        for row in read_table(path, "filename").rows:
            by_file[_stem(row["filename"])].append(row)
        return [agreed(by_file[_stem(entry.name)]) for entry in entries]
    if kind == "sessions" and (subject := bids.entities(path.name).get("sub")):
        table = read_table(path, "session_id", "session")
        own = [row | {"participant_id": subject} for row in table.rows]
        return rows_of_visits(entries, Table(table.name, [*table.columns, "participant_id"], own), strict=True)
    return rows_of_visits(entries, read_people(path), strict=kind == "sessions")


def _stem(name: str) -> str:
    """A recording of several files may be listed under any of them."""
    return re.sub(r".*[/\\]|\.\w+(\.gz)?$", "", name).lower()


def _columns(rows: dict[str, dict[int, _Row]], count: int) -> dict[str, list[str]]:
    """Where tables give one title different values, each is called `table.title`, unless it is the participants'."""
    versions: dict[str, dict[str, list[str]]] = defaultdict(dict)
    for kind, own in rows.items():
        for title in dict.fromkeys(title for row in own.values() for title in row):
            if title not in ("", "filename") and not (title.endswith("_id") and role_of(title)):
                versions[title][kind] = [own.get(number, {}).get(title, "n/a") for number in range(count)]
    columns: dict[str, list[str]] = {}
    for title, found in versions.items():
        given = {kind: cells for kind, cells in found.items() if kind == _PEOPLE or not all(map(is_missing, cells))}
        if len(set(map(tuple, given.values()))) > 1:
            columns |= {title if kind == _PEOPLE else f"{kind}.{title}": cells for kind, cells in given.items()}
        else:
            columns[title] = next(iter((given or found).values()))
    return columns
