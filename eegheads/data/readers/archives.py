"""Trials in a .npz archive."""

import math
import struct
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np

from eegheads.data.metadata import checked_columns, numbers_in
from eegheads.data.read_options import Cut
from eegheads.data.readers import limits
from eegheads.data.recording import Recording, from_array
from eegheads.data.roles import groups_in, role_of
from eegheads.errors import EEGHeadsError, listing, notice

_KEYS = ("x", "sfreq", "ch_names", "labels", "unit", "subjects", "sessions", "runs")
_MOST_BYTES = 1024  # for each trial, in an array of metadata


def open_npz(path: Path, name: str, cut: Cut) -> Recording:
    with zipfile.ZipFile(path) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        if missing := [key for key in _KEYS[:3] if key not in members]:
            raise EEGHeadsError(f"{name} lacks the arrays {listing(missing)}; it has {listing(members)}. Add them.")
        arrays = {key: _array(path, archive, members[key], f"{key} in {name}") for key in _KEYS if key in members}
        further = {}
        for key in members.keys() - _KEYS:
            with suppress(EEGHeadsError, ValueError):  # whatever else the archive holds need not be readable
                if members[key].file_size <= _MOST_BYTES * max(np.shape(arrays["x"])[:1], default=0) + 1024:
                    further[key] = _array(path, archive, members[key], key)
    x, sfreq, unit = arrays.pop("x"), arrays.pop("sfreq").item(), arrays.pop("unit", None)
    unit = None if unit is None else unit.astype(str).item()
    limits.require_sane(name, x.shape[1] if x.ndim == 3 else 1, float(sfreq))
    recording = from_array(
        name, x, arrays.pop("labels", None), sfreq, arrays.pop("ch_names"), unit, cut, None, **arrays
    )
    fitting = {
        key: array for key, array in sorted(further.items()) if array.shape[:1] in ((), (len(x),)) and array.ndim < 3
    }
    recording.metadata = checked_columns(
        fitting | ({} if recording.events is None else {"labels": recording.events}), len(x)
    )
    plain = {key: recording.metadata[key] for key, array in fitting.items() if array.ndim < 2}
    unnamed = {key: cells for key, cells in plain.items() if role_of(key) not in recording.groups}
    recording.groups |= groups_in(unnamed, name)
    if title := next((key for key in plain if key.lower() in ("onset", "onsets") and fitting[key].ndim), None):
        _set_onsets(recording, title)
    return recording


def _set_onsets(recording: Recording, title: str) -> None:
    """An array of that name may also hold something else, such as the age at which an illness began."""
    if (onsets := numbers_in(recording.metadata[title])) is None:
        return
    known = np.isfinite(onsets)
    groups = [np.broadcast_to(names, onsets.shape)[known].tolist() for names in recording.groups.values()]
    if len(set(zip(*groups, onsets[known].tolist(), strict=True))) == known.sum():
        recording.onsets = onsets
    else:
        notice(
            f"{recording.name}: trials of one run share a value of {title}, so it was not taken for their times. "
            "If it starts again in each session or run, add the array sessions or runs."
        )


def _array(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo, name: str) -> np.ndarray:
    """A large array that is stored uncompressed is mapped, not loaded."""
    with archive.open(member) as file:
        first = np.lib.format.read_magic(file) == (1, 0)
        shape, by_column, dtype = (
            np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
        )(file)
        if dtype.hasobject:
            raise EEGHeadsError(f"{name} holds pickled objects, which could run code. Save it as numbers or text.")
        header, size = file.tell(), math.prod(shape) * max(1, dtype.itemsize)
        limits.require_bytes(name, header + size, member.file_size)
        limits.require_bytes(name, member.compress_size, path.stat().st_size)
        if member.compress_type != zipfile.ZIP_STORED or size < 2**26:
            limits.require_loadable(name, size, member.compress_size)
            file.seek(0)
            return np.lib.format.read_array(file, allow_pickle=False)
    with path.open("rb") as raw:
        raw.seek(member.header_offset + 26)
        start = member.header_offset + 30 + sum(struct.unpack("<HH", raw.read(4))) + header
    return np.memmap(path, dtype, "r", start, shape, "F" if by_column else "C")
