"""Further columns about each trial, such as age, and how they become labels."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from eegheads.data.tables import column_key, to_number
from eegheads.errors import EEGHeadsError, listing

Metadata = dict[str, np.ndarray]
_MISSING = {"", "n/a", "na", "n.a.", "nan", "none", "null", "<na>", "#n/a", "-", "?", ".", "missing", "unknown"}


def is_missing(cell: Any) -> bool:
    return str(cell).strip().lower() in _MISSING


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
    if column_key(name) not in found:
        raise EEGHeadsError(
            f"The data have no column {name}. They have: {listing(metadata, 20)}. Columns come from participants.tsv, "
            "a label table, events.tsv, the metadata of epochs, or further arrays of an .npz."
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
