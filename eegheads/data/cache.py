"""Large arrays on disk, memory-mapped and keyed by content. What cannot be shown to be whole is built again."""

import hashlib
import json
import math
import mmap
import os
import shutil
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from eegheads.errors import EEGHeadsError
from eegheads.utils.files import replacing, sha256, write_text

_ABANDONED = 24 * 3600  # seconds after which a draft cannot be that of a process still at work
_VERSION = 4  # part of every key: raise it when the same settings would give other numbers


def folder() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("EEGHEADS_CACHE") or home / "eegheads")


def is_large(size: int) -> bool:
    """Whether this many bytes belong on disk."""
    setting = os.environ.get("EEGHEADS_CACHE_ABOVE_MB") or "256"
    try:
        return size > float(setting) * 2**20
    except ValueError:
        raise EEGHeadsError(f"EEGHEADS_CACHE_ABOVE_MB is {setting!r}. Set it to a number, such as 256.") from None


def key_of(*parts: Any) -> str:
    """Arrays count by their shape and bytes, and everything else by its repr."""
    digest = hashlib.sha256(str(_VERSION).encode())
    for part in parts:
        digest.update(repr([(part.shape, part.dtype.str) if isinstance(part, np.ndarray) else part]).encode())
        if isinstance(part, np.ndarray):
            digest.update(np.ascontiguousarray(part).data)
    return digest.hexdigest()[:32]


def remembered(key: str, compute: Callable[[], Any]) -> Any:
    """A small JSON value, computed once."""
    path = folder() / "notes" / f"{key}.json"
    try:
        note = json.loads(path.read_text(encoding="utf-8"))
        if note["check"] == key_of(key, note["value"]):
            return note["value"]
    except (OSError, ValueError, KeyError, TypeError):
        pass  # absent or damaged: the same thing
    value = json.loads(json.dumps(compute()))
    with suppress(OSError):  # a note only saves time
        write_text(path, json.dumps({"check": key_of(key, value), "value": value}))
    return value


def _stamp(path: Path) -> list[int]:
    """Changes whenever the file is written, even by a tool that restores its modification time."""
    status = path.stat()
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino]


def content_key(path: Path) -> str:
    return remembered(key_of("content", str(path), _stamp(path)), lambda: sha256(path))


def _require_room(shape: tuple[int, ...]) -> None:
    try:
        folder().mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder()).close()
    except OSError as error:
        raise EEGHeadsError(
            f"Cannot write the cache in {folder()}: {error.strerror}. Set EEGHEADS_CACHE to another folder."
        ) from None
    for draft in folder().glob("arrays/.*.part"):  # left by a process that was killed
        with suppress(OSError):
            if time.time() - draft.stat().st_mtime > _ABANDONED:
                draft.unlink()
    if (needed := 4 * math.prod(shape)) > shutil.disk_usage(folder()).free:
        raise EEGHeadsError(
            f"The cache needs {needed / 2**30:.1f} GB more. Clear {folder()}, or set EEGHEADS_CACHE to a larger disk."
        )


def allocate(shape: tuple[int, ...]) -> np.ndarray:
    """An empty float32 array: in memory if small, else in a file that goes when the array does."""
    if not is_large(4 * math.prod(shape)):
        return np.empty(shape, np.float32)
    _require_room(shape)
    with tempfile.TemporaryFile(dir=folder()) as file:
        return np.memmap(file, np.float32, "w+", shape=shape)


def _is_sealed(path: Path, shape: tuple[int, ...]) -> bool:
    seal = path.with_suffix(".seal")
    return path.is_file() and seal.is_file() and seal.read_bytes() == repr((shape, _stamp(path))).encode()


def file_of(array: np.ndarray) -> Path | None:
    """The file of an array that `cached_array` gave, if `reopened` can map it again."""
    if isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap) and array.filename:
        return path if _is_sealed(path := Path(array.filename), array.shape) else None
    return None


def reopened(path: Path, shape: tuple[int, ...]) -> np.ndarray | None:
    """The read-only array in a file of the cache, or None if the file is gone or has changed."""
    return np.memmap(path, np.float32, "r", shape=shape) if _is_sealed(path, shape) else None


def cached_array(key: str, shape: tuple[int, ...], fill: Callable[[np.ndarray], None]) -> np.ndarray:
    """The array that `fill` writes, read-only. Its seal is written last, and names the file exactly as it was then."""
    path = folder() / "arrays" / f"{key}.f32"
    if not _is_sealed(path, shape):
        _require_room(shape)
        with replacing(path) as draft:
            array = np.memmap(draft, np.float32, "w+", shape=shape)
            fill(array)
            array.flush()
            del array
        write_text(path.with_suffix(".seal"), repr((shape, _stamp(path))))
    return np.memmap(path, np.float32, "r", shape=shape)
