"""Read text, and write files whole or not at all."""

import codecs
import errno
import hashlib
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import TextIO
from urllib.parse import quote

from eegheads.errors import EEGHeadsError, MissingError, notice

_MAX_TEXT = 2**26
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class NoRoomError(EEGHeadsError, OSError):
    """The disk, or the user's share of it, is full."""


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(4096)
        if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            return "utf-32"
        if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return "utf-16"
        if start.count(0) > len(start) / 4:
            return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
        file.seek(0)
        try:
            for _ in codecs.iterdecode(iter(lambda: file.read(2**20), b""), "utf-8"):
                pass
        except UnicodeDecodeError:
            return "cp1252"
    return "utf-8-sig"


@contextmanager
def open_text(path: Path, quiet: bool = False) -> Iterator[TextIO]:
    """Open text in the encoding that it shows signs of, with any line ending."""
    if not path.is_file():
        raise MissingError(f"There is no file {path}. Check the path.")
    encoding = _encoding(path)
    if encoding == "cp1252" and not quiet:
        notice(f"{path.name} is not UTF-8 and was read as Windows-1252. If letters look wrong, save it as UTF-8.")
    try:
        with path.open(encoding=encoding) as file:
            yield file
    except UnicodeError:
        raise EEGHeadsError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.") from None


def read_text(path: Path, quiet: bool = False) -> str:
    with open_text(path, quiet) as file:
        text = file.read(_MAX_TEXT + 1)
    if len(text) > _MAX_TEXT:
        raise EEGHeadsError(
            f"{path} is over the limit of {_MAX_TEXT // 2**20} MB for a table or settings. Is it the right file?"
        )
    return text.rstrip("\x1a\x00")


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class _Batch:
    """Drafts of a file, or of the files of a folder, that wait in a hidden place on the same disk."""

    def __init__(self, place: Path, home: Path) -> None:
        self.place, self.drafts = place, home / f".{place.name}.{uuid.uuid4().hex[:8]}.part"
        self.written: dict[Path, None] = {}
        self.removed: list[Path] = []

    def draft(self, path: Path) -> Path:
        return self.drafts / path.relative_to(self.place)

    def commit(self) -> None:
        """Nothing here takes room once the first old file has been replaced."""
        if self.written and (self.place in self.written or not self.place.exists()):
            for path in self.removed:
                self.draft(path).unlink(missing_ok=True)
            self.drafts.replace(self.place)
            return
        for path in self.written:
            path.parent.mkdir(parents=True, exist_ok=True)
            if path.is_dir():
                raise EEGHeadsError(f"{path} is a folder, where a file must be written. Move it away.")
        for path in self.written:
            self.draft(path).replace(path)
        for path in self.removed:
            path.unlink(missing_ok=True)

    def discard(self) -> None:
        if self.drafts.is_dir():
            shutil.rmtree(self.drafts)
        elif self.drafts.exists():
            self.drafts.unlink()


_BATCHES: ContextVar[tuple[_Batch, ...]] = ContextVar("batches", default=())


@contextmanager
def _batch(place: Path, home: Path) -> Iterator[_Batch]:
    """The open batch that covers `place`, or else a new one that ends with the block."""
    outer = next((each for each in _BATCHES.get() if place.is_relative_to(each.place)), None)
    if outer is not None:
        yield outer
        return
    batch = _Batch(place, home)
    token = _BATCHES.set((*_BATCHES.get(), batch))
    try:
        yield batch
        batch.commit()
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        raise NoRoomError(
            f"The disk has no room for {place} ({os.strerror(error.errno)}), so nothing there was changed. "
            "Free some space, or write to another disk."
        ) from error
    finally:
        _BATCHES.reset(token)
        batch.discard()


@contextmanager
def together(place: str | Path) -> Iterator[None]:
    """Hold back all that the block writes to or under `place` through this module, until the block has ended well."""
    place = Path(place).expanduser().absolute()
    with _batch(place, place if place.is_dir() else place.parent):
        yield


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a hidden path to write a file or folder to; it becomes `path` only if the block ends well."""
    path = path.absolute()
    with _batch(path, path.parent) as batch:
        draft = batch.draft(path)
        draft.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        if draft.is_file():
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
        batch.written[path] = None


def remove(path: Path) -> None:
    """Delete a file, if it is there. Within `together`, that happens after all the writing."""
    with _batch(path := path.absolute(), path.parent) as batch:
        batch.removed.append(path)


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as draft:
        draft.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def subject_folder(folder: str | Path, subject: str) -> Path:
    """Where one person's results go. Their name is escaped, so that it cannot lead out of `folder`."""
    return Path(folder, "subjects", quote(subject, safe="").replace(".", "%2E"))
