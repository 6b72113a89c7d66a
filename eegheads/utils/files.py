"""Read text, and write files whole or not at all."""

import codecs
import hashlib
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO
from urllib.parse import quote

from eegheads.errors import EEGHeadsError, MissingError, notice

_MAX_TEXT = 2**26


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


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a neighbouring path to write a file or folder to; it becomes `path` only if the block ends well."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        if draft.is_file():
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
        draft.replace(path)
    finally:
        if draft.is_dir():
            shutil.rmtree(draft)
        elif draft.exists():
            draft.unlink()


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as draft:
        draft.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def subject_folder(folder: str | Path, subject: str) -> Path:
    """Where one person's results go. Their name is escaped, so that it cannot lead out of `folder`."""
    return Path(folder, "subjects", quote(subject, safe="").replace(".", "%2E"))
