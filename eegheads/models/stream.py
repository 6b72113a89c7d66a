"""Answer at each step of a live signal, from its past alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress, takewhile
from numbers import Real
from typing import Any

import numpy as np

from eegheads.errors import EEGHeadsError, listing, notice, unknown
from eegheads.features import Signal
from eegheads.models.online import OnlinePredictor
from eegheads.models.stream_input import DEAD, STILL, channels_read, fault_in
from eegheads.signals.channels import standard_names
from eegheads.signals.running import RunningFilter
from eegheads.signals.steps import Filter
from eegheads.signals.units import ARBITRARY, LARGEST, MICROVOLTS, standard_unit

_JITTER = 0.1  # seconds by which a timestamp may be late or early without a gap
_GAP = "a gap in the samples"


@dataclass(frozen=True, eq=False)
class Answer:
    """What a `Stream` says about one window.

    Attributes:
        time: The second at which the window ends, counted from the stream's first sample. Gaps count too.
        label: What `predict` would give for the window, or None if the model is unsure or there is a `fault`.
        probabilities: (labels,), in the order of `model.labels`. It is None for a regressor, and if there is a `fault`.
        fault: What is wrong with the window, such as "no signal in C3", or None.
    """

    time: float
    label: Any
    probabilities: np.ndarray | None
    fault: str | None = None


class Stream:
    """Takes a live signal in chunks of any size, and answers for the latest window at each step.

    It works on a copy of the model, and adapts that to the session unless the model's `adaptation` is "none".
    `Model.stream` makes one.

    Args:
        model: The model to copy.
        ch_names: As in `Model.stream`.
        sfreq: As in `Model.stream`.
        step: As in `Model.stream`.
        threshold: As in `Model.stream`.
        subject: As in `Model.stream`.
        session: As in `Model.stream`.
        flat: As in `Model.stream`.

    Attributes:
        signal: The channels and rate of the chunks, and the length of a window.

    Examples:
        >>> from eegheads import build_model, simulate
        >>> trials = simulate(subjects=1, trials_each=2, seconds=1)
        >>> stream = build_model("scratch", trials).stream(trials.signal.ch_names, trials.signal.sfreq, step=0.5)
        >>> [[answer.time for answer in stream.push(chunk)] for chunk in trials.x]
        [[1.0], [1.5, 2.0]]
    """

    def __init__(
        self,
        model: Any,
        ch_names: Sequence[str],
        sfreq: float,
        step: float = 0.25,
        threshold: float | None = 0.8,
        subject: str | None = None,
        session: str | None = None,
        flat: Sequence[str] = (),
    ) -> None:
        sfreq = Signal(ch_names, sfreq, 1).sfreq  # which refuses a rate that is none
        samples = max(member.signal.at_rate(sfreq).n_times for member in model.members)
        self.signal = Signal(ch_names, sfreq, samples)
        if not (_is_number(step) and 1 - 1e-9 <= step * sfreq < math.inf):
            raise EEGHeadsError(f"The step is in seconds, and at least one sample ({1 / sfreq:g} s); found {step!r}.")
        self._flat = [flat] if isinstance(flat, str) else list(flat)
        if strange := [name for name in self._flat if name not in self.signal.ch_names]:
            raise unknown("flat channel", strange[0], self.signal.ch_names)
        self._hop, self._threshold = step * sfreq, _checked_threshold(threshold, model.task)
        named = Signal(standard_names(self.signal.ch_names, "The stream"), sfreq, samples)
        self._read: np.ndarray = np.any([channels_read(member, named) for member in model.members], 0)
        self._names = list(compress(self.signal.ch_names, self._read))
        self._predictor = OnlinePredictor(model, Signal(self._names, sfreq, samples), subject, session)
        self._predictor._done = filters = tuple(takewhile(lambda each: type(each) is Filter, model.filters))
        self._filter = RunningFilter(filters, sfreq, samples)
        self._still = max(8, round(STILL * sfreq))
        self._recent = np.full((len(self._names), max(samples + self._still, math.ceil(self._hop) + 1)), np.nan)
        # All in samples from the start: the present, the last step, the last gap's end and the last window adapted to.
        self._now = self._answered = self._resumed = self._adapted = 0
        self._steps = 0
        self._timestamp: float | None = None
        self._fault: str | None = None

    def push(self, chunk: np.ndarray, timestamps: np.ndarray | None = None) -> list[Answer]:
        """Take the next samples.

        Args:
            chunk: (channels, any number of samples) in microvolts, with the channels in the order of `ch_names`. If the
                model was trained on an arbitrary unit, they are in that unit, as they were recorded.
            timestamps: The time of each sample in seconds, on any clock. A jump of more than 0.1 s is then a gap.
                Without them, the samples are taken to follow each other, and NaN can stand for lost ones.

        Returns:
            An `Answer` for each step that the chunk completed, which may be none. The first comes after one window.
        """
        x = self._checked(chunk)
        lost = self._lost(timestamps, x.shape[1])
        answers, start = [], 0
        for resumed in np.flatnonzero(lost):
            answers += self._take(x[:, start:resumed])
            self._skip(int(lost[resumed]))
            start = int(resumed)
        return answers + self._take(x[:, start:])

    def pull(self, source: Any, unit: str) -> list[Answer]:
        """Push the samples that have reached one of mne-lsl's streams since the last call.

        Args:
            source: A connected `StreamLSL` that has this stream's channels and rate. The first call takes all that is
                in its buffer. If the buffer runs over between two calls, that is a gap.
            unit: What the device sends: "V", "mV" or "uV", or "arbitrary" for a model that was trained on such data.

        Returns:
            The answers, as from `push`.
        """
        factor = 1.0 if (unit := standard_unit(unit)) == ARBITRARY else MICROVOLTS[unit]
        if not math.isclose(rate := source.info["sfreq"], self.signal.sfreq, rel_tol=1e-4):
            raise EEGHeadsError(
                f"The source runs at {rate:g} Hz, and this stream was opened for {self.signal.sfreq:g} Hz. Open "
                "another with the source's rate."
            )
        if absent := [name for name in self.signal.ch_names if name not in source.ch_names]:
            raise EEGHeadsError(f"The source lacks {listing(absent)}. Open the stream with the source's ch_names.")
        # The whole buffer, because more samples can arrive between asking for their number and fetching them.
        data, times = source.get_data(picks=list(self.signal.ch_names))
        seen = np.flatnonzero(times == self._timestamp)
        new = np.arange(seen[-1] + 1, len(times)) if len(seen) else np.flatnonzero(times)  # unfilled places hold 0
        return self.push(factor * data[:, new].astype(float), times[new])

    def _checked(self, chunk: np.ndarray) -> np.ndarray:
        try:
            x = np.asarray(chunk, float)
        except (TypeError, ValueError):
            raise EEGHeadsError(f"A chunk must be an array of numbers; found {type(chunk).__name__}.") from None
        if x.ndim != 2 or len(x) != len(self._read):
            raise EEGHeadsError(
                f"A chunk must be ({len(self._read)} channels, any number of samples); found shape {x.shape}. If time "
                "is its first axis, transpose it."
            )
        x = x[self._read]
        return np.where(np.abs(x) < LARGEST, x, np.nan)

    def _lost(self, timestamps: np.ndarray | None, count: int) -> np.ndarray:
        """The number of samples that are missing before each one."""
        if timestamps is None or not count:
            self._timestamp = None if count else self._timestamp
            return np.zeros(count)
        if (times := np.asarray(timestamps, float)).shape != (count,) or not np.isfinite(times).all():
            raise EEGHeadsError(f"The chunk needs {count} finite timestamps, one a sample; found shape {times.shape}.")
        period = 1 / self.signal.sfreq
        late = np.diff(times, prepend=times[0] - period if self._timestamp is None else self._timestamp) - period
        if late.min() < -_JITTER:
            raise EEGHeadsError(
                f"The timestamps go back by {-late.min():.3g} s. Push each sample once, and open a new stream if the "
                "clock has restarted."
            )
        self._timestamp = float(times[-1])
        return np.where(late > _JITTER, np.round(late / period), 0)

    @property
    def _due(self) -> int:
        """The sample at which the next window ends. It is rounded afresh each time, so the steps do not drift."""
        return self.signal.n_times + round(self._steps * self._hop)

    def _skip(self, count: int) -> None:
        self._now = self._resumed = self._now + count
        self._recent[:] = np.nan
        self._steps = max(self._steps, math.floor((self._now - self.signal.n_times) / self._hop))
        while self._due <= self._now:
            self._steps += 1

    def _take(self, x: np.ndarray) -> list[Answer]:
        answers = []
        while x.shape[1]:
            part, x = np.hsplit(x, [self._due - self._now])
            self._recent = np.hstack([self._recent, part])[:, part.shape[1] :]
            self._now += part.shape[1]
            if self._now == self._due:
                self._steps += 1
                answers.append(self._answer())
        return answers

    def _answer(self) -> Answer:
        samples, time, model = self.signal.n_times, self._now / self.signal.sfreq, self._predictor.model
        new, self._answered = self._recent[:, self._answered - self._now :], self._now
        broken = self._now - self._resumed < samples
        fault = _GAP if broken else fault_in(self._recent, samples, self._still, self._names, self._flat)
        earlier, self._fault = self._fault, fault
        if fault or np.isnan(new).any():
            self._filter.restart()
        if fault:
            if fault != earlier:
                hint = " If a channel is flat by design, name it in flat=." * fault.startswith(DEAD)
                notice(f"The stream has {fault}. Its answers have no label until a whole window is sound.{hint}")
            return Answer(time, None, None, fault)
        # Windows overlap, and the statistics of the session should count each sample once.
        adapts = model.adaptation != "none" and self._now - self._adapted >= samples
        self._adapted = self._now if adapts else self._adapted
        estimates = self._predictor._of_array(self._filter(self._recent[:, -samples:], new), adapts)
        label = np.asarray(model.task.answers(estimates)).tolist()
        if self._threshold is None:
            return Answer(time, label, None)
        certainty = np.maximum(estimates, 1 - estimates).min() if model.task.independent else estimates.max()
        return Answer(time, label if certainty >= self._threshold else None, estimates)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real)


def _checked_threshold(threshold: float | None, task: Any) -> float | None:
    """None for a task without probabilities."""
    if threshold is not None and not (_is_number(threshold) and 0 <= threshold <= 1):
        raise EEGHeadsError(f"The threshold is a probability from 0 to 1, or None; found {threshold!r}.")
    try:
        task.probabilities(np.zeros((1, len(task.labels))))
    except EEGHeadsError:
        if threshold:
            notice("A regressor has no probabilities, so the threshold does nothing. Give threshold=None.")
        return None
    return threshold or 0.0
