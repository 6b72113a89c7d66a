"""Further columns about each trial, such as age, and how they become labels."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from eegheads.data.tables import column_key, to_number
from eegheads.errors import EEGHeadsError, listing, notice

Metadata = dict[str, np.ndarray]
_GAPS = {"", "n/a", "na", "n.a.", "nan", "<na>", "#n/a"}
_VAGUE = {"none", "null", "missing", "unknown", "-", "?", "."}


def is_missing(cell: Any, among_numbers: bool = True) -> bool:
    """The one meaning of "missing". A word such as "none" is a gap among numbers, but may name a class."""
    text = "" if cell is None else str(cell).strip().lower()
    return text in _GAPS or (among_numbers and text in _VAGUE)


def missing_in(column: Any) -> np.ndarray:
    """`is_missing` for each cell of one column."""
    texts, which = np.unique(np.asarray(column, str), return_inverse=True)
    numeric = (values := numbers_in(texts)) is not None and bool(np.isfinite(values).any())
    return np.array([is_missing(text, numeric) for text in texts], bool)[which]


def one_spelling(labels: np.ndarray) -> np.ndarray:
    """Classes as people type them, each under its commonest spelling: 1 and 1.0 are one, and so are yes and Yes."""
    if labels.dtype.kind != "U" or labels.ndim > 1:
        return labels
    labels, usual = np.char.strip(labels), dict[Any, str]()
    counts = Counter(labels[~missing_in(labels)].tolist())
    spelling = {
        text: usual.setdefault(text.casefold() if (value := _number(text)) is None or value != value else value, text)
        for text in sorted(counts, key=lambda text: (len(text), -counts[text], text))
    }
    variants = {text: name for text, name in spelling.items() if text != name}
    if letters := [
        f"{text!r} and {variants.pop(text)!r}" for text in list(variants) if len(text) == 1 and text.isalpha()
    ]:
        notice(f"The labels {listing(letters, 4)} were kept apart. If they are one class, spell it one way.")
    if variants:
        taken = listing((f"{text!r} as {name!r}" for text, name in variants.items()), 4)
        notice(f"Read the labels {taken}. If they are different classes, give them names that differ more.")
    return np.array([variants.get(text, text) for text in labels.tolist()], str)


def _number(cell: str) -> float | None:
    value = math.nan if is_missing(cell) else to_number(cell.strip())
    return None if value is None or math.isinf(value) else value


def numbers_in(cells: Any) -> np.ndarray | None:
    """`cells` as floats of the same shape, with NaN for the missing; None if any is other than a finite number."""
    cells = np.asarray(cells)
    if cells.dtype.kind in "biuf":
        return None if np.isinf(cells).any() else cells.astype(float)
    distinct, which = np.unique(cells.astype(str), return_inverse=True)
    values = list(map(_number, distinct.tolist()))
    return None if None in values else np.array(values, float)[which].reshape(cells.shape)


def as_numbers(cells: Any, user: str) -> np.ndarray:
    if (values := numbers_in(cells)) is None:
        strange = sorted({cell for cell in np.asarray(cells).astype(str).ravel().tolist() if _number(cell) is None})
        raise EEGHeadsError(
            f"{user} needs numbers, and the labels include {listing(map(repr, strange), 4)}. Write plain numbers, and "
            "n/a where one is missing; or name another column with --labels."
        )
    return values


def are_measurements(cells: Any) -> bool:
    """Whether one cell for each person or file is better kept as a number than as the name of a class."""
    if (values := numbers_in(cells)) is None:
        return False
    counts = Counter(values[np.isfinite(values)].tolist())
    rare = sum(count == 1 for count in counts.values())
    return len(counts) > 4 and (4 * rare > len(counts) or len(counts) > 40 or bool(np.isnan(values).any()))


def column_of(metadata: Mapping[str, np.ndarray], name: str) -> np.ndarray:
    found = {column_key(key): column for key, column in metadata.items()}
    others = [key for key in found if key.endswith(f".{column_key(name)}")]
    if column_key(name) not in found:
        if others:
            raise EEGHeadsError(
                f"Several tables have a column {name}, and they differ. Choose from: {listing(others)}."
            )
        raise EEGHeadsError(
            f"The data have no column {name}. They have: {listing(metadata, 20)}. Columns come from the tables of a "
            "BIDS tree, a label table, events.tsv, the metadata of epochs, or further arrays of an .npz."
        )
    return found[column_key(name)]


def labels_from(metadata: Mapping[str, np.ndarray], names: Sequence[str]) -> np.ndarray:
    """(trials,) for one name, else (trials, names). Numbers become floats if they are measurements or have gaps."""
    columns = [np.asarray(column_of(metadata, name).tolist()) for name in names]
    cells = columns[0] if len(names) == 1 else np.column_stack([column.astype(str) for column in columns])
    values = numbers_in(cells)
    if values is None or cells.dtype.kind in "biuf":
        return cells
    codes = cells.ndim == 1 and (values == values.round()).all() and len(np.unique(values)) <= 4
    return cells if codes else values


def checked_columns(columns: Mapping[str, Any], count: int) -> dict[str, list[Any]]:
    """Plain lists with a value for each of `count` trials. A single value serves them all."""
    found = {}
    for key, cells in columns.items():
        array = np.asarray(cells)
        if array.shape[:1] not in ((), (count,)):
            raise EEGHeadsError(f"There are {count} trials but {len(array)} values of {key}. Give one for each.")
        array = np.char.decode(array, errors="replace") if array.dtype.kind == "S" else array
        array = array if array.dtype.kind in "biuf" else array.astype(str)
        found[str(key)] = array.tolist() if array.ndim else [array.item()] * count
    return found


def column_names(labels: Any) -> tuple[str, ...]:
    """The columns that `labels` of `Trials.load` names. "folders" and the path of a table name none."""
    if labels is None or labels == "folders" or str(labels).lower().endswith((".csv", ".tsv", ".txt")):
        return ()
    return tuple(name.strip() for name in (labels if isinstance(labels, list | tuple) else str(labels).split(",")))


def joined(parts: Sequence[Mapping[str, np.ndarray]], counts: Sequence[int]) -> Metadata:
    """The columns of several recordings of `counts` trials. Objects share their text, so a column costs little."""
    columns = {}
    for key in dict.fromkeys(key for part in parts for key in part):
        width = next(np.shape(part[key])[1:] for part in parts if key in part)
        columns[key] = np.concatenate(
            [
                np.broadcast_to(np.asarray(part.get(key, "n/a"), object), (count, *width))
                for part, count in zip(parts, counts, strict=True)
            ]
        )
    return columns
