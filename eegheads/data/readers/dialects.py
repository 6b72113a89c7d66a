"""What is known of the text that headsets write, and how a column's values show that it is no electrode."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

#: Where a line above the numbers lists the titles, as Emotiv's TestBench does.
LISTED_TITLES = re.compile(r"\blabels:\s*([^,;|\t\"\n]+)", re.IGNORECASE)
_FEWEST_ROWS = 20


class Board(NamedTuple):
    """A format without a header. `titles` are those of its other columns, by position."""

    name: str
    width: int
    eeg: range
    titles: dict[int, str]
    #: Its only rate, where it writes no clock.
    sfreq: float | None = None


def _brainflow(name: str, width: int, count: int) -> Board:
    return Board(f"BrainFlow's {name}", width, range(1, count + 1), {0: "Package", -2: "Timestamp", -1: "Marker"})


# Boards of one width share a row, with the most EEG that any has. The others' readings there are told by their values.
BOARDS = (
    _brainflow("one-channel boards", 4, 1),
    _brainflow("two-channel boards", 6, 2),
    _brainflow("Muse 2016 or Enophone", 7, 4),
    _brainflow("Muse 2, Muse S or Explore", 8, 4),
    _brainflow("PiEEG or Synchroni", 11, 8),
    _brainflow("Crown, Notion, BrainBit or Explore", 12, 8),
    _brainflow("Knight", 13, 8),
    _brainflow("ANT Neuro", 14, 8),
    _brainflow("Ganglion", 15, 4),
    _brainflow("AAVAA", 17, 8),
    _brainflow("ANT Neuro", 22, 16),
    _brainflow("Cyton", 24, 8),
    _brainflow("Ganglion over Wi-Fi", 25, 4),
    _brainflow("OB3000", 27, 23),
    _brainflow("Cyton with Daisy", 32, 16),
    _brainflow("ANT Neuro", 34, 24),
    _brainflow("FreeEEG32", 35, 32),
    _brainflow("Explore", 36, 32),
    _brainflow("ANT Neuro", 38, 32),
    _brainflow("ANT Neuro", 62, 32),
    _brainflow("ANT Neuro", 70, 64),
    _brainflow("ANT Neuro", 94, 64),
    _brainflow("FreeEEG128", 131, 128),
    Board("BrainFlow's Galea", 29, range(9, 25), {0: "Package", -2: "Timestamp", -1: "Marker"}),
    Board("BrainFlow's BrainAlive", 17, range(1, 9), {0: "Package", -2: "Marker", -1: "Timestamp"}),
    Board("BrainFlow's Unicorn", 19, range(8), {14: "Battery", 15: "Counter", -2: "Timestamp", -1: "Marker"}),
    *(
        Board("Unicorn Recorder", 17 + len(last), range(8), dict(enumerate((*pair, "Validation", *last), 14)), 250.0)
        for pair in (("Battery", "Counter"), ("Counter", "Battery"))
        for last in ((), ("Trigger",), ("DT",), ("DT", "Status"))
    ),
)


def board_of(columns: Sequence[np.ndarray]) -> Board | None:
    """The board whose clock, counter and marker lie where these columns have theirs."""

    def fits(title: str, values: np.ndarray) -> bool:
        if title == "Timestamp":
            return bool(((values > 1e9) & (values < 4e9)).all())
        if title == "DT":
            return bool((values >= 0).all())
        if title == "Trigger" and (values == 4).all():  # the time step, in milliseconds
            return False
        if title == "Package":
            return bool((values == values.round()).all() and values.min() >= 0)
        return shape_of(values) in (("counter",) if title == "Counter" else ("constant", "steps"))

    boards = (board for board in BOARDS if board.width == len(columns))
    return next((board for board in boards if all(fits(t, columns[at]) for at, t in board.titles.items())), None)


def shape_of(values: np.ndarray) -> str | None:
    """ "constant", "steps" or "counter" for values that no electrode gives. An empty cell is NaN."""
    if len(values) < _FEWEST_ROWS:
        return None
    values = np.nan_to_num(values, posinf=0, neginf=0)
    steps = np.diff(values)
    if not steps.any():
        return "constant"
    if np.count_nonzero(steps) < 0.2 * len(steps):
        return "steps"
    usual = np.median(steps[:1000])
    if (steps >= 0).all() or (usual and (np.abs(steps - usual) < 0.01 * abs(usual)).mean() > 0.9):
        return "counter"
    few = len(values) >= 100 and len(np.unique(values[:1000])) <= 10 and len(np.unique(values)) <= 10
    return "steps" if few else None


def is_numbered(title: str) -> bool:
    """Whether a title is that of an amplifier's input, such as `Ch3`, `EXG Channel 0` or `E17`."""
    words = r"((eeg|exg|raw|ch|chan|channel|electrode|[a-z])[\W_]*){0,2}"
    return bool(re.fullmatch(rf"{words}\d+|(raw[\W_]*)?eeg|raw", title, re.IGNORECASE))


def kind_by_values(values: np.ndarray, title: str, has_header: bool) -> str:
    """What a column is whose title names no electrode. An input that is dead or at its rail is still EEG."""
    shape = shape_of(values)
    if shape and is_numbered(title):
        codes = np.nan_to_num(values)
        whole = (codes == codes.round()).all() and np.abs(codes).max() < 2**15
        if (shape == "constant" and has_header) or (shape != "counter" and not whole):
            return "eeg"
    return shape or "eeg"
