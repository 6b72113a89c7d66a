"""What MNE does not tell of an EDF or BDF file: units, pauses, late annotations and exact trigger codes."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from eegheads.data.readers import limits
from eegheads.errors import EEGHeadsError

_NOTE = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\x00]*)\x14\x00")
# Where each field of the channel table starts, counted in bytes for each channel, and how wide it is.
_LABEL, _UNIT, _SAMPLES, _RANGES = (0, 16), (96, 8), (216, 8), [(start, 8) for start in (104, 112, 120, 128)]


@dataclass
class Edf:
    """Channels are numbered as in the file, annotation channels included."""

    labels: list[str]
    units: list[str]
    samples: list[int]
    #: (channels, 4): the physical minimum and maximum, then the digital ones.
    ranges: np.ndarray
    seconds: float
    sample_bytes: int
    continuous: bool
    #: (records, bytes), mapped.
    records: np.ndarray

    @classmethod
    def open(cls, path: Path, name: str, sample_bytes: int) -> "Edf":
        size = path.stat().st_size
        limits.require_bytes(name, 256, size)
        with path.open("rb") as file:
            head = file.read(256)
            count, seconds, channels = (_number(_text(head, *at), name) for at in ((236, 8), (244, 8), (252, 4)))
            limits.require_sane(name, channels := int(channels))
            limits.require_bytes(name, start := 256 * (channels + 1), size)
            table = file.read(256 * channels)

        def column(first: int, width: int) -> list[str]:
            return [_text(table, first * channels + width * index, width) for index in range(channels)]

        samples = [int(_number(text, name)) for text in column(*_SAMPLES)]
        if min(samples) < 0 or not sum(samples) or seconds < 0:
            raise EEGHeadsError(f"Cannot read {name}: its header gives records of no length. Copy it again.")
        record = sum(samples) * sample_bytes
        # A count of -1 is left by a recorder that was stopped before it could write the real one.
        limits.require_bytes(name, start + max(int(count), 1) * record, size)
        ranges = np.array([[_number(text, name) for text in column(*at)] for at in _RANGES]).T
        records = np.memmap(path, np.uint8, "r", start, ((size - start) // record, record))
        whole = head[192:197] not in (b"EDF+D", b"BDF+D")
        edf = cls(column(*_LABEL), column(*_UNIT), samples, ranges, seconds or 1.0, sample_bytes, whole, records)
        if not edf.signals:
            raise EEGHeadsError(f"{name} holds annotations and no signal. Leave it out.")
        limits.require_sane(name, channels, max(samples[index] for index in edf.signals) / edf.seconds)
        return edf

    @property
    def signals(self) -> list[int]:
        return [i for i, label in enumerate(self.labels) if label not in ("EDF Annotations", "BDF Annotations")]

    def stored(self, channel: int) -> np.ndarray:
        """One channel's bytes in each record."""
        first = sum(self.samples[:channel]) * self.sample_bytes
        return np.asarray(self.records[:, first : first + self.samples[channel] * self.sample_bytes])

    def trigger(self, channel: int) -> tuple[np.ndarray, float]:
        """Whole codes at the channel's own rate, and that rate."""
        stored = self.stored(channel).reshape(-1, self.sample_bytes)
        codes = stored[:, -1].view(np.int8).astype(np.int32)
        for lower in stored.T[-2::-1]:
            codes = codes << 8 | lower
        low, high, least, most = self.ranges[channel]
        if self.sample_bytes == 3 and self.labels[channel].lower() == "status":
            codes &= 0xFFFF  # BioSemi keeps its own flags in the upper byte, and its ranges mean nothing here
        elif least != most and (low, high) != (least, most):
            codes = np.round(low + (codes - least) * (high - low) / (most - least))
        return codes, self.samples[channel] / self.seconds

    def annotations(self) -> tuple[list[tuple[float, float, str]], np.ndarray]:
        """Onset, duration and text of each, and the times of pauses. Time is counted in stored samples."""
        notes: list[tuple[float, float, str]] = []
        stamps: list[float] = []
        for number, channel in enumerate(sorted(set(range(len(self.labels))) - set(self.signals))):
            for record in self.stored(channel):
                for place, (onset, duration, texts) in enumerate(_NOTE.findall(record.tobytes() + b"\x00")):
                    first, *_ = parts = texts.split(b"\x14")
                    if not (number or place or first):  # a record opens with an empty note that gives its time
                        stamps.append(float(onset))
                    notes += [(float(onset), float(duration or 0), decoded(text)) for text in parts if text]
        starts = np.array(stamps[:1] or [0.0])
        if not self.continuous and len(stamps) == len(self.records):
            starts = np.array(stamps)
        after = np.flatnonzero(np.abs(np.diff(starts) - self.seconds) > self.seconds / max(self.samples)) + 1
        firsts = np.concatenate([[0], after])
        resumed, ends = starts[firsts], np.append(after * self.seconds, np.inf)
        moved = []
        for onset, duration, text in notes:
            part = max(0, int(np.searchsorted(resumed, onset, "right")) - 1)
            stored = onset - resumed[part] + firsts[part] * self.seconds
            moved.append((stored if stored < ends[part] else np.nan, duration, text))  # NaN: during a pause
        return moved, after * self.seconds


def holds_only_notes(path: Path) -> bool:
    """Whether a file is an EDF+ file without a signal, as a hypnogram is."""
    with path.open("rb") as file:
        count = _text(file.read(256), 252, 4)
        labels = file.read(16 * int(count)) if count.isdecimal() else b""
    return bool(labels) and not labels.replace(b"EDF Annotations ", b"")


def _text(header: bytes, start: int, length: int) -> str:
    return decoded(header[start : start + length].split(b"\x00")[0]).strip()


def decoded(text: bytes) -> str:
    """UTF-8, as the standard asks, or else Latin-1."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")


def _number(text: str, name: str) -> float:
    try:
        if np.isfinite(number := float(text.replace(",", "."))):
            return number
    except ValueError:
        pass
    raise EEGHeadsError(f"Cannot read {name}: its header is not that of an EDF or BDF file. Copy it again.")
