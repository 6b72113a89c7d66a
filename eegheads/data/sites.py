"""Tell from the places that were given, or from a column, which data set or site each trial is of."""

import glob
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from eegheads.data import naming
from eegheads.data.identity import Groups, Identity, in_order
from eegheads.data.metadata import missing_in
from eegheads.data.readers import SUFFIXES, TEXT_SUFFIXES, suffix_of
from eegheads.data.recording import Entry
from eegheads.data.tables import column_key
from eegheads.errors import listing, notice

_WORDS = ("dataset", "data_set", "site", "centre", "center", "hospital", "clinic", "institution", "lab", "study")
_COLUMNS = [form.format(word) for word in _WORDS for form in ("{}", "{}s", "{}_id", "{}_name", "recording_{}")]
_HALVES = {"train", "training", "test", "testing", "val", "valid", "validation", "eval", "dev"}


def _is_root(place: Path) -> bool:
    return any((place / name).is_file() for name in ("dataset_description.json", "participants.tsv"))


def _places(data: Any) -> list[Path]:
    """What `data` names on disk. A folder that holds nothing but the roots of studies stands for those."""
    items = data if isinstance(data, list | tuple) else [data]
    if not all(isinstance(item, str | Path) for item in items):
        return []
    paths = [Path(os.path.abspath(Path(item).expanduser())) for item in items]  # noqa: PTH100 - links keep their names
    found = [[path] if path.exists() else sorted(map(Path, glob.glob(str(path), recursive=True))) for path in paths]  # noqa: PTH207
    places = list(dict.fromkeys(place for each in found for place in each)) if all(found) else []
    if len(places) == 1 and places[0].is_dir() and not _is_root(places[0]):
        signals = set(SUFFIXES) - set(TEXT_SUFFIXES)
        inside = [each for each in sorted(places[0].glob("[!.]*")) if each.is_dir() or suffix_of(each) in signals]
        return inside if len(inside) > 1 and all(map(_is_root, inside)) else places
    return places


def _names(places: Sequence[Path]) -> list[str]:
    """The first part in which their paths differ, if that is enough."""
    root = os.path.commonpath(places)
    paths = [place.relative_to(root) for place in places]
    short = [(path.stem if place.is_file() else path.name) for path, place in zip(paths, places, strict=True)]
    tops = [(*path.parts, "")[0] if len(path.parts) != 1 else name for path, name in zip(paths, short, strict=True)]
    return tops if len(set(tops)) == len(tops) else [path.as_posix() for path in paths]


def study_roots(data: Any, labels: Any = None, subjects: Any = None) -> dict[str, Path]:
    """The sets in `data` by name, if they must be read one by one, each with its own table of participants."""
    places = _places(data) if labels != "folders" and subjects in (None, "folders", "files") else []
    if len(places) < 2 or not any(map(_is_root, places)):
        return {}
    whole = all(place.is_dir() or suffix_of(place) == ".npz" for place in places)
    if not whole or any(place.parent.is_relative_to(other) for place in places for other in places):
        return {}
    return dict(zip(names, places, strict=True)) if naming.are_studies(names := _names(places)) else {}


def _homes(data: Any, entries: Sequence[Entry]) -> dict[str, Path]:
    """For each recording, the nearest root of a study that was given, or else the place that it was found in."""
    places, homes = set(_places(data)), {}
    for entry in entries:
        above = [entry.path, *entry.path.parents] if entry.path else []
        if (depth := next((n for n, place in enumerate(above) if place in places), None)) is None:
            return {}
        homes[entry.name] = next(filter(_is_root, above[1:depth]), above[depth])
    return homes


def sets_by_place(data: Any, entries: Sequence[Entry], identity: Identity, told: bool) -> np.ndarray | None:
    """Each trial's set, where places that were read together are studies. If `told`, the subjects are settled."""
    homes = _homes(data, entries)
    if len(places := sorted(set(homes.values()))) < 2:
        return None
    name_of = dict(zip(places, _names(places), strict=True))
    recordings = identity.groups("recording")
    sets = np.array([name_of[homes[name]] for name in recordings.names.tolist()])[recordings.index]
    if any(len(set(identity.subjects[rows])) < 2 for rows in Groups(sets).rows()):
        return None
    studies, twice = naming.are_studies(list(name_of.values())), namesakes(sets, identity.subjects)
    if studies and (not twice or (not told and all(map(Path.is_dir, places)))):
        return sets
    if twice and not told and (studies or all(map(_is_root, places))):
        notice(
            f"The same names ({listing(twice, 4)}) occur in {listing(name_of.values(), 4)}, and were taken for the "
            "same people. If they are different people, give each set as a folder named after it, or use Trials.concat."
        )
    return None


def sets_by_column(metadata: Mapping[str, np.ndarray], labels: Sequence[str], whole: np.ndarray) -> np.ndarray | None:
    """Each trial's site, from a column that is not among the `labels`. Rows with one name in `whole` have one site."""
    columns = {column_key(key): cells for key, cells in metadata.items() if np.ndim(cells) == 1}
    for key in (key for key in _COLUMNS if key in columns and key not in map(column_key, labels)):
        sites = np.char.strip(np.asarray(columns[key], str))
        known = set(sites[~(gaps := missing_in(sites))].tolist())
        # The site of a stimulus changes within a recording, and "train" and "test" are halves of one set.
        if len(known) > 1 and not set(map(str.lower, known)) <= _HALVES and Groups(whole).constant(sites):
            return np.where(gaps, "unknown", sites)
    return None


def namesakes(sets: np.ndarray, subjects: np.ndarray) -> list[str]:
    """The subjects that occur in more than one set."""
    people = Groups(subjects)
    return in_order(subjects[sets != people.first(sets)[people.index]])
