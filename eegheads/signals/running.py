"""Filter a signal that is still arriving."""

from collections.abc import Sequence

import numpy as np
import scipy.signal

from eegheads.signals.steps import Filter, _design


class RunningFilter:
    """Gives the latest window as zero-phase `filters` would, if the recording ended there.

    The forward pass keeps its state, so it has seen all the past. Only the backward pass is made again for each
    window. A forward pass alone would shift the phases, which a model that was trained without that shift misreads.
    """

    def __init__(self, filters: Sequence[Filter], sfreq: float, samples: int) -> None:
        self.sections = np.concatenate([np.empty((0, 6)), *(_design(each, sfreq) for each in filters)])
        self.rest = scipy.signal.sosfilt_zi(self.sections)[:, None] if len(self.sections) else None
        self.samples, self.mirrored = samples, min(samples - 1, round(3 * sfreq))
        #: The state of the forward pass and its output for the window, or None before the first window.
        self.past: tuple[np.ndarray, np.ndarray] | None = None

    def restart(self) -> None:
        self.past = None

    def _pass(self, x: np.ndarray, state: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Without a `state`, the signal is taken to have rested at its first value, so an offset does not ring."""
        return scipy.signal.sosfilt(self.sections, x, zi=self.rest * x[:, :1] if state is None else state)

    def __call__(self, window: np.ndarray, new: np.ndarray) -> np.ndarray:
        """Both are (channels, samples) and end at the present. `new` is all that came since the last call."""
        if self.rest is None:
            return window
        if self.past is None:
            forward, state = self._pass(np.hstack([window[:, self.mirrored : 0 : -1], window]))
        else:
            forward, state = self._pass(new, self.past[0])
            forward = np.hstack([self.past[1], forward])
        self.past = state, (forward := forward[:, -self.samples :])
        ahead = self._pass(window[:, -2 : -2 - self.mirrored : -1], state)[0]
        return self._pass(np.hstack([forward, ahead])[:, ::-1])[0][:, : -self.samples - 1 : -1]
