"""Keep a place on disk for one run. The system drops the claim of a run that is killed."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from eegheads.errors import EEGHeadsError


def _locked(path: Path) -> BinaryIO | None:
    """The open file, or None if another run holds it."""
    if sys.platform == "win32":  # where nobody can delete a file that is open
        with suppress(PermissionError, FileExistsError):
            path.unlink(missing_ok=True)
            return path.open("xb")
        return None
    import fcntl

    while True:
        file = path.open("ab")
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            file.close()
            return None
        except OSError:  # some network file systems have no locks, and must still be usable
            return file
        with suppress(FileNotFoundError):  # its last holder may have deleted it since it was opened
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                return file
        file.close()


@contextmanager
def claimed(place: Path) -> Iterator[None]:
    """Hold a file or folder, which need not exist yet. It is an error if another run holds it."""
    real = place.resolve()
    real.parent.mkdir(parents=True, exist_ok=True)
    path = (real.parent if os.access(real.parent, os.W_OK) else real) / f".{real.name}.lock"
    if (file := _locked(path)) is None:
        raise EEGHeadsError(f"Another run is writing to {place}. Wait until it ends, or choose another --out.")
    with file:
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()
