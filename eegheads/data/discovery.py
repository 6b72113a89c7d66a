"""Find the recordings in files, folders and globs, and the label of each where it has one."""

import glob
import os
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from eegheads.data import bids
from eegheads.data.drop_log import by_reason
from eegheads.data.labelling import labelled_by, named_by, read_people
from eegheads.data.metadata import are_measurements, column_names
from eegheads.data.naming import groups_of_files
from eegheads.data.readers import SUFFIXES, TEXT_SUFFIXES, open_file, suffix_of
from eegheads.data.readers.layout import looks_like_recording
from eegheads.data.readers.mne_files import companions
from eegheads.data.readers.positions import lists_positions
from eegheads.data.readers.sidecars import hypnograms
from eegheads.data.recording import Entry
from eegheads.data.study_tables import with_facts
from eegheads.data.tables import Table, read_table
from eegheads.errors import EEGHeadsError, MissingError, Notice, listing, notice

_PART, _NO_SIGNAL = "part of another recording", "no signal was found there"
_FOREIGN, _ORPHAN = "eegheads does not read that format", "there is no .vhdr header of that name"
_WORTH_A_NOTICE = {
    _NO_SIGNAL: "",
    _ORPHAN: "",
    _FOREIGN: " If that is a recording, save it as EDF, FIF or .npz, or pass it to Trials.from_arrays.",
}
_EXPECTED = re.compile(r"(^|/)(readme|licen[cs]e|changes|sha256sums)[^/]*$|label[^/]*\.(txt|[ct]sv)$", re.IGNORECASE)
_NOT_RAW_DATA = {"derivatives", "sourcedata", "code", "stimuli", "__MACOSX"}
_SIDECAR = re.compile(r"(^|_)(events|channels|electrodes|scans|sessions|participants|physio|predictions)\.[tc]sv$")
# Signals that eegheads cannot read. Any other file of an unknown kind is accounted for, but gets no notice.
_UNREAD = re.compile(
    r"\.(mat|npy|xdf|xdfz|h5|hdf5?|nwb|pkl|pickle|pth?|xlsx?|ods|parquet|feather|cnt|cdt|mff|egi|raw|nxe|trc|e|eeg|dat|bin|"
    r"rec|easy|nedf|ov|acq|smr|ncs|ns\d|zip|gz|7z|rar|tar)$",
    re.IGNORECASE,
)


class Entries(list[Entry]):
    """Recordings, and in `left_out` why each other file beside them is none."""

    def __init__(
        self,
        entries: Iterable[Entry],
        left_out: Mapping[str, str],
        label_names: tuple[str, ...] = (),
        people: Table | None = None,
    ) -> None:
        super().__init__(entries)
        self.left_out = dict(left_out)
        #: The columns that hold the labels, and the table of participants if there is one.
        self.label_names, self.people = label_names, people


def find_files(data: Sequence[str | Path]) -> tuple[list[Path], Path]:
    """The recordings, sorted, and the folder that holds them all."""
    return _sort_files(data)[:2]


def _sort_files(data: Sequence[str | Path]) -> tuple[list[Path], Path, dict[str, str]]:
    places: list[Path] = []
    for entry in data:
        path = Path(entry).expanduser()
        found = [path] if path.exists() else [Path(p) for p in glob.glob(str(path), recursive=True)]  # noqa: PTH207
        if not found:
            raise MissingError(f"There is no file or folder {entry}. Check the path.")
        places += [Path(os.path.abspath(place)) for place in found]  # noqa: PTH100 - links keep their names
    root = Path(os.path.commonpath([place if place.is_dir() else place.parent for place in places]))
    fates: dict[Path, str | None] = {}
    for place in places:
        header = place.with_suffix(".vhdr")
        whole = header if place.suffix in (".eeg", ".vmrk") and (header.exists() or len(places) == 1) else place
        fates |= _in_folder(place) if place.is_dir() else {whole: None}
    # A file that is named alone is read whatever it looks like, so that its reader can say what is wrong with it.
    alone = len(data) == 1 and Path(data[0]).expanduser().is_file()
    fates |= dict.fromkeys(bids.other_signals(fates), "another kind of signal, by its place in the BIDS tree")
    fates |= {file: _fault(file, alone) for file, fate in fates.items() if fate is None}
    for file in [file for file, fate in fates.items() if fate is None]:
        with suppress(OSError):
            fates |= {part: _PART for part in hypnograms(file) if part in fates}
    readable = sorted(file for file, fate in fates.items() if fate is None)
    if not readable:
        seen = f" It holds {listing(sorted(file.name for file in fates), 5)}." * (bool(fates) and not alone)
        raise EEGHeadsError(f"Found no recording in {listing(data)}. eegheads reads {listing(SUFFIXES)}.{seen}")
    for file in readable if len(fates) > len(readable) else ():
        with suppress(EEGHeadsError, OSError):  # a damaged header is reported when it is opened
            fates |= {part: _PART for part in companions(file) if fates.get(part)}
    left_out = {file.relative_to(root).as_posix(): fate for file, fate in sorted(fates.items()) if fate}
    for fate, names in by_reason(left_out).items():
        if fate in _WORTH_A_NOTICE and (names := [name for name in names if not _EXPECTED.search(name)]):
            notice(f"Left out {listing(names)}: {fate}.{_WORTH_A_NOTICE[fate]}")
    return readable, root, left_out


def _in_folder(folder: Path) -> dict[Path, str | None]:
    fates: dict[Path, str | None] = {}
    for parent, folders, names in os.walk(folder, followlinks=True):
        real = Path(parent).resolve()
        looping = [name for name in folders if real.is_relative_to(Path(parent, name).resolve())]
        fates |= {Path(parent, name): "a folder that holds no raw data" for name in folders if name in _NOT_RAW_DATA}
        fates |= {Path(parent, name): _FOREIGN for name in folders if name.lower().endswith((".mff", ".ds"))}
        folders[:] = [n for n in folders if n not in looping and Path(parent, n) not in fates and not n.startswith(".")]
        fates |= {Path(parent, name): None for name in names if not name.startswith((".", "~$"))}
    return fates


def _fault(file: Path, alone: bool) -> str | None:
    """Why a file is no recording, or None if it is one."""
    suffix = suffix_of(file)
    if suffix == ".vmrk" and not file.with_suffix(".vhdr").exists():
        return _ORPHAN
    if suffix not in SUFFIXES:
        return _FOREIGN if _UNREAD.search(file.name) else "not a kind of file that holds EEG"
    if _is_later_part(file):
        return _PART
    if suffix in TEXT_SUFFIXES and not alone:
        if _SIDECAR.search(file.name.lower()) or file.parent.name == "phenotype":
            return "a table about the recordings"
        if lists_positions(file):
            return "a table about the electrodes"
        return None if looks_like_recording(file) else _NO_SIGNAL
    return None


def _is_later_part(file: Path) -> bool:
    """MNE follows a split FIF recording from its first file."""
    first = re.sub(r"_split-\d+", "_split-01", re.sub(r"-\d+\.fif$", ".fif", file.name))
    return file.suffix == ".fif" and first != file.name and file.with_name(first).exists()


def entries_in_files(
    data: Sequence[str | Path], labels: str | Path | None = None, subjects: str | Path | None = None
) -> Entries:
    """`labels` and `subjects` are as in `Trials.load`."""
    files, root, left_out = _sort_files(data)
    names = [file.relative_to(root).as_posix() for file in files]
    if labels == "folders" and (loose := [name for name in names if "/" not in name]):
        raise EEGHeadsError(f"{loose[0]} is in no class folder. Move it into one, or give the folder above.")
    classes = [name.partition("/")[0] if labels == "folders" else None for name in names]
    by_table = subjects not in (None, "folders", "files")
    if by_table and Path(str(subjects)).suffix.lower() not in TEXT_SUFFIXES:
        raise EEGHeadsError(f"--subjects takes folders, files, or a table of file and subject; found {subjects}.")
    places = [(file, root / (label or "")) for file, label in zip(files, classes, strict=True)]
    with warnings.catch_warnings(record=True, action="always", category=Notice) as doubts:
        groups = groups_of_files(places, root.name, None if by_table or not subjects else str(subjects))
    guessed = entries = [
        Entry(name, partial(open_file, file, name), own, label, file, (subjects in ("folders", "files"), False, False))
        for file, name, own, label in zip(files, names, groups, classes, strict=True)
    ]
    if by_table:
        entries = named_by(entries, Path(str(subjects)).expanduser())
    columns, participants, people = column_names(labels), find_participants(root), None
    try:
        people = read_people(participants) if participants else None
    except EEGHeadsError:
        if columns:  # otherwise nothing has asked for it
            raise
    if labels not in (None, "folders") and not columns:
        entries = labelled_by(entries, Path(str(labels)).expanduser())
    elif participants and people and len(columns) == 1 and _holds_classes(people, columns[0], files):
        entries = labelled_by(entries, participants, columns[0])
    if not by_table and [each.groups[0] for each in entries] == [each.groups[0] for each in guessed]:
        for doubt in doubts:  # unless a table has settled who is who
            notice(str(doubt.message))
    entries = with_facts(entries, participants.parent if participants else root, people, columns)
    return Entries(entries, left_out, columns, people)


def _holds_classes(people: Table, name: str, files: list[Path]) -> bool:
    """Then a recording without a class is a bad file. An archive names its subjects inside, so it cannot be judged."""
    column = people.find([name])
    return column is not None and suffix_of(files[0]) != ".npz" and not are_measurements(people.cells(column))


def find_participants(root: Path) -> Path | None:
    return next(filter(Path.is_file, (place / "participants.tsv" for place in (root, *root.parents[:3]))), None)


def read_renaming(table: str | Path) -> dict[str, str]:
    """A table with the columns `old` and `new`."""
    found = read_table(Path(table).expanduser(), "old", "from")
    old, new = found.find(["old", "from"]), found.find(["new", "to"])
    if old is None or new is None:
        raise EEGHeadsError(f"{found.name} needs the columns old and new. It has: {listing(found.columns)}.")
    names: dict[str, str] = {}
    for row in found.rows:
        if row[new] and names.setdefault(row[old], row[new]) != row[new]:
            raise EEGHeadsError(f"{found.name}, line {row['']}: {row[old]} has two new names. Keep one.")
    return names
