"""One module for each family of formats. Each turns a file or an object into a `Recording`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from eegheads.data.read_options import Cut
from eegheads.data.readers import archives, headsets, mne_files
from eegheads.data.recording import Recording
from eegheads.errors import EEGHeadsError, MissingError, first_line

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
SUFFIXES = (*mne_files.SUFFIXES, ".npz", *TEXT_SUFFIXES)


def suffix_of(path: Path) -> str:
    return ".fif" if path.name.lower().endswith(".fif.gz") else path.suffix.lower()


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Readers fail on a damaged file in every possible way; all of them become an error with its name."""
    try:
        yield
    except EEGHeadsError as error:
        if name.rpartition("/")[2] in str(error):
            raise
        raise type(error)(f"{name}: {error}") from error.__cause__
    except Exception as error:
        raise EEGHeadsError(f"Cannot read {name}: {first_line(error)}. Check that the file is whole.") from error


def open_file(path: Path, name: str, cut: Cut) -> Recording:
    suffix = suffix_of(path)
    if not path.is_file():
        fault = "is a link to a file that is not there" if path.is_symlink() else "is not there"
        raise MissingError(f"{name} {fault}. Fetch its content.")
    with reading(name):
        if not path.stat().st_size:
            raise EEGHeadsError(f"{name} is empty. Copy it again.")
        if suffix in TEXT_SUFFIXES:
            recording = headsets.open_text(path, name, cut)
        elif suffix == ".npz":
            recording = archives.open_npz(path, name, cut)
        else:
            recording = mne_files.open_recording(path, suffix, name, cut)
    recording.read = reading(name)(recording.read)
    return recording
