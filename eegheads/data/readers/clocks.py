"""The time column of a text recording: its rate, and where it jumps."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from eegheads.data.read_options import Cut
from eegheads.data.tables import to_number
from eegheads.errors import EEGHeadsError, notice

_USUAL_RATES = np.array([100, 125, 128, 160, 200, 220, 250, 256, 300, 400, 500, 512, 600, 1000, 1024, 2000, 2048])
_JITTER = 0.25  # seconds that a wireless link may hold samples back without losing any
_DAY, _LOWEST_RATE, _UNIX = 86400, 20, 1e8
_TIME_OF_DAY = re.compile(r"(?:[\d./-]{6,10}[ T]+)?(?:(\d\d?):)?(\d\d?):(\d\d(?:[.,]\d+)?) ?([AP]M)?", re.IGNORECASE)
_UNITS = {"s|secs?|seconds": 1.0, "ms|msecs?|milliseconds": 1e-3, "[uµμ]s|microseconds": 1e-6, "ns|nanoseconds": 1e-9}


@dataclass
class Clock:
    """What a time column tells."""

    sfreq: float | None
    #: The rows before which samples are missing.
    gaps: np.ndarray
    #: The seconds from the first row to each, lost time included, where the column runs.
    elapsed: np.ndarray | None = None
    #: What the clock showed at each row, in seconds. A file without a time column has only its start.
    stamps: np.ndarray | None = None
    #: True if they were written as a date and a time, whose zone is seldom known.
    dated: bool = False

    def from_start(self, onsets: np.ndarray, length: float, table: str) -> tuple[np.ndarray, float]:
        """A table's onsets in seconds from the first row, and their unit, for a recording of `length` seconds.

        Onsets that all lie past the end are readings of the clock itself, as when both are in Unix time.
        """
        length = length if self.elapsed is None else self.elapsed[-1]
        if not len(onsets) or onsets.min() <= length:
            return onsets, 1.0
        unix = onsets.min() > _UNIX
        for unit in _UNITS.values() if unix else [1.0]:
            found = self._elapsed_at(onsets * unit)
            if ((found >= 0) & (found <= length)).any():
                if self.dated:
                    notice(
                        f"{table} goes by the clock, and the recording's start was taken to be in UTC. That puts the "
                        f"first event at {found.min():.1f} s. If that is wrong, give onsets in seconds from the start."
                    )
                return found, unit
        if unix:
            raise EEGHeadsError(
                f"The onsets of {table}, from {onsets.min():.0f} on, look like Unix time, but none falls within the "
                "recording by its own clock. Give them in seconds from the start of the recording."
            )
        return onsets, 1.0

    def _elapsed_at(self, times: np.ndarray) -> np.ndarray:
        if self.stamps is None or self.elapsed is None:
            return times - (np.nan if self.stamps is None else self.stamps[0])
        stamps, rows = np.unique(np.maximum.accumulate(self.stamps), return_index=True)
        return np.interp(times, stamps, self.elapsed[rows]) + (times - times.clip(stamps[0], stamps[-1]))

    def recorded(self, onsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """These times from the first row in seconds of recorded signal, and which of them fall in a gap."""
        assert self.sfreq is not None and self.elapsed is not None
        after = np.searchsorted(self.elapsed, onsets).clip(0, len(self.elapsed) - 1)
        before = (after - 1).clip(0)
        rows = np.where(onsets - self.elapsed[before] < self.elapsed[after] - onsets, before, after)
        off = (onsets - self.elapsed[rows]) * self.sfreq
        lost = np.isin(after, self.gaps) & (np.abs(off) > 0.5)
        return np.where(lost, after, rows + off) / self.sfreq, lost


def seconds(cell: str) -> float | None:
    """A number, or a time of day. A date that is not ISO is ignored, as its day and month could be either way round."""
    if (number := to_number(cell)) is not None or ":" not in cell:
        return number
    try:
        moment = datetime.fromisoformat(cell)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except ValueError:
        if not (match := _TIME_OF_DAY.fullmatch(cell)):
            return None
    hours = int(match[1] or 0)
    hours = hours % 12 + 12 * (match[4].upper() == "PM") if match[4] else hours
    return 3600 * hours + 60 * int(match[2]) + float(match[3].replace(",", "."))


def stated_unit(title: str, cell: str) -> float | None:
    """The seconds in one unit of a time column, where its title or the look of a cell tells."""
    if (number := to_number(cell)) is None:
        return 1.0
    named = (unit for words, unit in _UNITS.items() if re.search(rf"(^|[\W_])({words})\W?$", title, re.IGNORECASE))
    since_1970 = (unit for unit in _UNITS.values() if 1e9 < number * unit < 3e9 and unit != 1e-9 and "." in cell)
    return next(named, next(since_1970, None))


def parse(cells: Sequence[str], lines: Sequence[int], name: str) -> np.ndarray:
    try:
        values = np.array(cells, dtype=np.float64)
    except ValueError:
        values = np.array([seconds(cell) for cell in cells], dtype=np.float64)
    if not np.isfinite(values).all():
        at = int(np.isfinite(values).argmin())
        raise EEGHeadsError(
            f"{name}, line {lines[at]}: the time is {cells[at]!r}. Write a number or an ISO date and time."
        )
    return values


def read(
    times: np.ndarray,
    lines: np.ndarray,
    unit: float | None,
    stated: float | None,
    joins: np.ndarray,
    name: str,
    cut: Cut,
) -> Clock:
    """The clock may jump at the rows `joins`, where another column says that a new trial, run or person begins."""
    steps = np.diff(times)
    steps[(steps > -_DAY) & (steps < 1 - _DAY)] += _DAY  # a clock that passes midnight
    within = np.delete(steps, joins - 1) if 2 * len(joins) < len(steps) else steps
    forward = within[within > 0]
    if not len(forward):
        return Clock(stated, np.empty(0, int))
    usual = float(np.quantile(forward, 0.99, method="lower"))
    period = float(within[np.abs(within) <= 1.5 * usual].mean())
    if not period > 0:
        raise EEGHeadsError(f"{name}: its time column does not run forward. Sort its rows by time.")
    if unit is None and (forward == 1).mean() > 0.9 and period > 0.9 and times[0] < 1e9:
        if not (rate := stated or cut.sfreq):
            raise EEGHeadsError(f"{name}: its time column counts 1, 2, 3, in samples or ms. Give sfreq (--sfreq).")
        unit = 1 / rate
    # Seconds, milliseconds, microseconds or nanoseconds: only one of them gives a rate that EEG is recorded at.
    unit = unit or next((each for each in _UNITS.values() if period * each < 1 / _LOWEST_RATE), 1.0)
    steady = np.quantile(forward, 0.95) < 1.5 * period
    longest = 1.6 * period if steady else max(1.5 * usual, _JITTER / unit)
    jumps = np.flatnonzero((steps > longest) | (steps < -_JITTER / unit))
    if len(lost := np.setdiff1d(jumps, joins - 1)) and not cut.allow_gaps:
        raise EEGHeadsError(
            f"{name}, line {lines[lost[0] + 1]}: a gap of {steps[lost[0]] * unit:.3g} s in the time column "
            f"({len(lost)} in all). Pass allow_gaps (--allow-gaps) to drop the trials that span one."
        )
    measured = 1 / (np.delete(steps, jumps).mean() * unit)
    if not (stated or _LOWEST_RATE <= measured < np.inf):
        raise EEGHeadsError(
            f"{name}: its time column gives {measured:.3g} rows a second, which is not raw EEG. "
            "Export every sample (in Mind Monitor, a constant recording interval)."
        )
    if stated and abs(stated - measured) > 0.1 * stated and len(times) > 5 * stated:
        notice(f"{name} states {stated:g} Hz, which was used, but its time column gives {measured:.4g} Hz.")
    # Clocks drift and timestamps are rounded, so a rate within 0.3% of a usual one is that one.
    nearest = (float(rate) for rate in (*_USUAL_RATES, np.round(measured)) if abs(rate - measured) < 0.003 * measured)
    sfreq = stated or cut.sfreq or next(nearest, round(measured, 3))
    if not stated and cut.sfreq and steady and abs(cut.sfreq - measured) > 0.05 * measured:
        raise EEGHeadsError(
            f"{name}: its time column gives {measured:.4g} Hz, not the {cut.sfreq:g} Hz given. Drop sfreq."
        )
    # A steady clock is followed row by row. One that comes in bursts is trusted only for the length of its gaps.
    trusted = steady and steps.min(where=steps > -_JITTER / unit, initial=1) > 0 and abs(measured / sfreq - 1) < 0.01
    lengths = steps * unit if trusted else np.full(len(steps), 1 / sfreq)
    lengths[jumps] = np.maximum(steps[jumps] * unit, 1 / sfreq)
    return Clock(sfreq, jumps + 1, np.concatenate([[0], lengths.cumsum()]), times * unit)


def rate_and_gaps(
    times: np.ndarray, lines: np.ndarray, unit: float | None, stated: float | None, name: str, cut: Cut
) -> tuple[float | None, np.ndarray]:
    """`read` for a table without joins: the rate, and the gaps in seconds of recorded signal."""
    clock = read(times, lines, unit, stated, np.empty(0, int), name, cut)
    return clock.sfreq, clock.gaps / (clock.sfreq or 1)
