"""Tell a text file of electrode positions from a recording."""

import re
from pathlib import Path

from eegheads.data.tables import to_number
from eegheads.errors import EEGHeadsError
from eegheads.signals.channels import electrode, kind_of, standard_name
from eegheads.utils.files import open_text

_MOST_BYTES, _MOST_CELLS = 2**16, 24
_NAMED = re.compile(r"(?<![a-z])(electrodes|positions|(chan)?loc(ation)?s|montage|coord(inate)?s)(?![a-z])", re.I)
_NUMBERED = re.compile(r"([a-h]|ch|eeg)_?\d{1,3}", re.IGNORECASE)


def lists_positions(path: Path) -> bool:
    """Whether a small file without a clock has a row for each electrode, or is named as if it had."""
    try:
        if not 0 < path.stat().st_size <= _MOST_BYTES:
            return False
        with open_text(path, quiet=True) as file:
            rows = [cells for line in file if (cells := re.findall(r"[^\s,;|\"']+", line))]
    except (EEGHeadsError, OSError):  # its reader will say what is wrong
        return False
    numeric = [cells for cells in rows if sum(to_number(cell) is not None for cell in cells) > 1]
    if not numeric or any(kind_of(cell) == "time" for cells in rows[: rows.index(numeric[0])] for cell in cells):
        return False
    names = {next(filter(_names_a_channel, cells), None) for cells in numeric if len(cells) <= _MOST_CELLS} - {None}
    return len(names) > max(1, len(numeric) / 2) or bool(_NAMED.search(path.stem) and len(numeric) < 400)


def _names_a_channel(cell: str) -> bool:
    return to_number(cell) is None and bool(electrode(standard_name(cell)) or _NUMBERED.fullmatch(cell))
