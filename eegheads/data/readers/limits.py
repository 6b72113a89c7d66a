"""Check what a header claims before any reader takes memory for it."""

import gzip
import math
import re
import struct
import zlib
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from eegheads.errors import EEGHeadsError, MissingError, listing, notice
from eegheads.signals.channels import kind_of
from eegheads.utils.files import read_text

MAX_CHANNELS = 4096
MIN_RATE, MAX_RATE = 1, 200_000
#: For one file that can only be read whole: text, a compressed array, or an EEGLAB file with its data inside.
MAX_WHOLE_BYTES = 4 * 2**30
MAX_EXPANSION = 200
_FIF_EPOCHS = {122, 373}
_GDF_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 8, 8: 8, 16: 4, 17: 8, 279: 3, 535: 3}


def require_sane(name: str, channels: int, sfreq: float = 1.0) -> None:
    if not 0 < channels <= MAX_CHANNELS:
        raise EEGHeadsError(f"{name} claims {channels} channels; the limit is {MAX_CHANNELS}. Check its header.")
    if not MIN_RATE <= sfreq <= MAX_RATE:
        raise EEGHeadsError(
            f"{name} claims a rate of {sfreq:g} Hz; the limit is {MIN_RATE} to {MAX_RATE} Hz. Check its header."
        )


def require_bytes(name: str, claimed: int, present: int) -> None:
    if claimed > present:
        raise EEGHeadsError(
            f"Cannot read {name}: it is cut short or its header is wrong. It claims {claimed:,} bytes and holds "
            f"{present:,}. Copy it again."
        )


def require_loadable(name: str, size: int, packed: int | None = None) -> None:
    if size > MAX_WHOLE_BYTES or (packed is not None and size > max(2**28, MAX_EXPANSION * packed)):
        raise EEGHeadsError(
            f"{name} would take {size / 2**30:.1f} GB at once. The limit is {MAX_WHOLE_BYTES // 2**30} GB, and "
            f"{MAX_EXPANSION} times its packed size. Split it into several files."
        )


def require_distinct(name: str, labels: list[str]) -> None:
    """MNE would number repeated names, which hides the fault. Repeats of blank and annotation channels are usual."""
    repeated = [label for label, count in Counter(labels).items() if count > 1 and kind_of(label) == "eeg"]
    if repeated:
        raise EEGHeadsError(
            f"{name} has duplicate channel names: {listing(repeated)}. Choose channels with --channels, where the "
            f"repeats are called {repeated[0]}-0, {repeated[0]}-1 and so on."
        )


def check_gdf(path: Path, name: str) -> None:
    size = path.stat().st_size
    require_bytes(name, 256, size)
    with path.open("rb") as file:
        head = file.read(256)
        if not head.startswith(b"GDF"):
            raise EEGHeadsError(f"Cannot read {name}: its header is not that of a GDF file. Copy it again.")
        old = head[4:5] in b"01" and head[4:8] < b"1.90"
        records, channels = struct.unpack_from("<q8xI" if old else "<q8xH", head, 236)
        require_sane(name, channels)
        require_bytes(name, 256 * (channels + 1), size)
        samples, kinds = np.frombuffer(file.read(256 * channels), "<u4", 2 * channels, 216 * channels).reshape(2, -1)
        record = sum(int(count) * _GDF_BYTES.get(int(kind), 1) for count, kind in zip(samples, kinds, strict=True))
        require_bytes(name, end := 256 * (channels + 1) + max(records, 1) * record, size)
        file.seek(end)
        table = file.read(8)
    if table[:1] in (b"\x01", b"\x03"):  # the events follow the samples, with 6 or 12 bytes each
        events = int.from_bytes(table[4:] if head[4:8] < b"1.94" else table[1:4], "little")
        require_bytes(name, end + 8 + events * (6 if table[0] == 1 else 12), size)


def brainvision_fields(path: Path) -> dict[str, str]:
    """Of a key that occurs twice, such as a channel's name and then its position, the first."""
    pairs = re.findall(r"^\s*(\w+)\s*=(.*)$", read_text(path, quiet=True), re.MULTILINE)
    return {key.lower(): value.strip() for key, value in reversed(pairs)}


def brainvision_parts(path: Path) -> dict[str, Path]:
    """The `datafile` and `markerfile`: as the header names them or, if all were renamed, those of its own name."""
    fields, parts = brainvision_fields(path), {}
    for key in ("datafile", "markerfile"):
        if fields.get(key):
            named = path.parent / fields[key]
            own = (path.with_suffix(suffix) for suffix in (named.suffix, named.suffix.lower()))
            parts[key] = next(filter(Path.is_file, (named, *own)), named)
    return parts


def check_brainvision(path: Path, name: str, distinct: bool = True) -> None:
    fields, parts = brainvision_fields(path), brainvision_parts(path)
    for key, file in parts.items():
        if not file.is_file():
            raise MissingError(f"{name} needs its sidecar {fields[key]}, which is missing. Put it beside the header.")
        if (own := path.with_suffix(file.suffix)).is_file() and not own.samefile(file):
            notice(f"{name} points to {file.name}, so {own.name} is not read. If it was renamed, edit the header.")
    if not (fields.get("datafile") and fields.get("numberofchannels", "").isdecimal()):
        raise EEGHeadsError(f"Cannot read {name}: it names no data file or channel count. Copy it again.")
    channels = int(fields["numberofchannels"])
    require_sane(name, channels)
    if distinct:
        require_distinct(name, [value.split(",")[0] for key, value in fields.items() if re.fullmatch(r"ch\d+", key)])
    if fields.get("dataformat", "").upper() == "BINARY":
        frame = channels * (2 if "16" in fields.get("binaryformat", "16") else 4)
        size = parts["datafile"].stat().st_size
        whole = int(fields["datapoints"]) if fields.get("datapoints", "").isdecimal() else max(1, -(-size // frame))
        require_bytes(f"{fields['datafile']}, the data of {name},", whole * frame, size)


def check_fif(path: Path, name: str) -> bool:
    """Walk the chain of tags, each of which says how long it is. True if the file holds epochs."""
    packed, position, depth, blocks = path.suffix.lower() == ".gz", 0, 0, set()
    size = _unpacked_size(path, name) if packed else path.stat().st_size
    with gzip.open(path) if packed else path.open("rb") as file:
        while position < size:
            require_bytes(name, position + 16, size)
            file.seek(position)
            kind, _, length, following = struct.unpack(">iiIi", file.read(16))
            require_bytes(name, position + 16 + length, size)
            depth += (kind == 104) - (kind == 105)  # the start and the end of a block
            if kind == 104:
                blocks.add(int.from_bytes(file.read(4)))
            position = max(position + 16 + length, following) if following >= 0 else size
    if depth:
        raise EEGHeadsError(f"{name} is cut short: it ends inside a block. Copy it again.")
    return bool(blocks & _FIF_EPOCHS)


def _unpacked_size(path: Path, name: str) -> int:
    size = 0
    with gzip.open(path) as file:
        while chunk := file.read(2**22):
            require_loadable(name, size := size + len(chunk), path.stat().st_size)
    return size


def check_eeglab(path: Path, name: str) -> None:
    """A .set file is a MATLAB file, which is read whole. Its samples are inside it or in a .fdt file."""
    from scipy.io import loadmat

    size, position, unpacked = path.stat().st_size, 128, 0
    require_loadable(name, size)
    with path.open("rb") as file:
        if file.read(128)[124:] != b"\x00\x01IM":  # version 7.3 is HDF5, which checks itself
            return
        while position + 8 <= size:
            file.seek(position)
            kind, length = struct.unpack("<II", file.read(8))
            require_bytes(name, position := position + 8 + length, size)
            if kind == 15:  # the first bytes of a compressed variable give its full length
                unpacked += int.from_bytes(zlib.decompressobj().decompress(file.read(1024), 8)[4:], "little")
    require_loadable(name, unpacked, size)
    keys = ("nbchan", "pnts", "trials", "srate")
    found: Any = loadmat(path, variable_names=["EEG", *keys], simplify_cells=True)
    channels, samples, trials, sfreq = (float(found.get("EEG", found).get(key, 1)) for key in keys)
    require_sane(name, int(channels), sfreq)
    if trials > 1:  # epochs are loaded at once
        require_loadable(name, 4 * int(math.prod((channels, samples, trials))))
