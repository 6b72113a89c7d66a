"""The windows of long recordings, read a stretch at a time so that memory does not grow with their length."""

from collections.abc import Iterator, Sequence
from itertools import takewhile

import numpy as np

from eegheads.data.source import Source
from eegheads.data.trials import Trials
from eegheads.signals.steps import Step

_NUMBERS, _FEWEST = 2**22, 16


class Stretches:
    """Gives any rows of a `Source` as trials, with those `steps` done that act on the continuous signal."""

    def __init__(self, source: Source, steps: Sequence[Step]) -> None:
        self.source, self._steps = source, tuple(takewhile(lambda step: not step.per_trial, steps))
        self._read = source.reader(self._steps)
        #: How many windows are held at once.
        self.size = max(_FEWEST, _NUMBERS // (len(source.signal.ch_names) * source.signal.n_times))

    def trials(self, rows: np.ndarray) -> Trials:
        source, store = self.source, self._read(rows)
        columns = {key: column[rows] for key, column in source.columns.items() if key != "labels"}
        known = {"cut": source.cut, "filters": self._steps, "gain": source.gain, "account": source.account}
        return Trials(store, np.arange(len(rows)), source.signal, None, **columns, **known)  # type: ignore[arg-type]

    def along(self, rows: np.ndarray, margin: int) -> Iterator[tuple[Trials, slice]]:
        """These rows in turn, with `margin` more on each side. The slice says which are not margin."""
        for first in range(0, len(rows), self.size):
            before, count = min(margin, first), min(self.size, len(rows) - first)
            yield self.trials(rows[first - before : first + count + margin]), slice(before, before + count)
