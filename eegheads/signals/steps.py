"""What is done to a signal before a model reads it. A model saves its steps, and repeats them on new data."""

from collections.abc import Container, Iterable, Mapping
from dataclasses import asdict, dataclass
from functools import cache
from typing import Any, ClassVar

import numpy as np
import scipy.signal

from eegheads.errors import EEGHeadsError, unknown
from eegheads.features import Signal

_STEPS: dict[str, type["Step"]] = {}


@dataclass(frozen=True)
class Step:
    """A subclass is a frozen dataclass of plain values, and is registered under its name in lower case."""

    #: True for a step that acts on (trials, channels, samples) once they are cut. Only such a step may change channels.
    per_trial: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if _STEPS.get(name := cls.__name__.lower(), cls).__module__ != cls.__module__:
            raise EEGHeadsError(f"A step named {name!r} exists already. Give the class another name.")
        _STEPS[name] = cls

    def __call__(self, x: np.ndarray, signal: Signal, /) -> np.ndarray:
        """(..., channels, samples) of any length, with the channels and rate of `signal`, to those of `output`."""
        raise NotImplementedError

    def settled(self, signal: Signal, /) -> "Step":
        """The step with what it leaves open, such as the channels of an average, taken from the training `signal`."""
        return self

    def output(self, signal: Signal, /) -> Signal:
        return signal

    def adjoint(self, gradient: np.ndarray, signal: Signal, /) -> np.ndarray:
        """Turn a gradient in the step's output into that in its input."""
        raise EEGHeadsError(f"A gradient cannot be traced back through {self}. Explain each of model.members.")

    @property
    def settling(self) -> float:
        """Seconds after which an edge no longer shows in the output."""
        return 0.0

    @property
    def config(self) -> dict[str, Any]:
        return {"name": type(self).__name__.lower(), **asdict(self)}

    @staticmethod
    def from_config(config: Mapping[str, Any]) -> "Step":
        options = {key: tuple(value) if isinstance(value, list) else value for key, value in config.items()}
        if (name := options.pop("name")) not in _STEPS:
            raise unknown("step", str(name), _STEPS)
        return _STEPS[name](**options)


def settle(steps: Iterable[Step], signal: Signal, done: Container[Step] = ()) -> tuple[tuple[Step, ...], Signal]:
    """Those of `steps` that do something and are not `done`, each settled on its input, and the signal they give."""
    pending = []
    for step in filter(None, steps):
        if (step := step.settled(signal)) not in done:
            pending.append(step)
            signal = step.output(signal)
    return tuple(pending), signal


def apply_steps(steps: Iterable[Step], x: np.ndarray, signal: Signal) -> np.ndarray:
    result = x
    for step in steps:
        result, signal = step(result, signal), step.output(signal)
    return result.astype(x.dtype, copy=False)


@dataclass(frozen=True)
class Filter(Step):
    """A fourth-order Butterworth band and notches, in hertz. An edge at 0 or past the Nyquist rate is left open."""

    band: tuple[float, float] | None = None
    notch: float | tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        if self.band is not None:
            if np.shape(self.band) != (2,) or not 0 <= self.band[0] < self.band[1]:
                raise EEGHeadsError(f"A band is low,high in hertz with 0 ≤ low < high; found {self.band}.")
            object.__setattr__(self, "band", (float(self.band[0]), float(self.band[1])))
        if (axes := np.asarray(self.notch).ndim) > 1 or not all(hertz >= 0 for hertz in self.notches):
            raise EEGHeadsError(f"A notch is a frequency in hertz, such as 50, or a list of them; found {self.notch}.")
        if axes:  # one spelling, so that equal filters compare as equal
            notches = self.notches
            object.__setattr__(self, "notch", notches if len(notches) > 1 else max(notches, default=None))

    @property
    def notches(self) -> tuple[float, ...]:
        return () if self.notch is None else tuple(np.unique(self.notch).tolist())

    def __bool__(self) -> bool:
        return bool(self.band or self.notch)

    @property
    def settling(self) -> float:
        return max(5.0, 6 / self.band[0] if self.band and self.band[0] else 0.0)

    def __call__(self, x: np.ndarray, sfreq: Signal | float) -> np.ndarray:
        """A filter needs only the rate, so that may stand in for the signal."""
        sfreq = sfreq.sfreq if isinstance(sfreq, Signal) else sfreq
        sections = _design(self, sfreq)
        if not len(sections):
            return x
        return scipy.signal.sosfiltfilt(sections, x, padtype="even", padlen=min(x.shape[-1] - 1, round(3 * sfreq)))

    adjoint = __call__  # since its phase is zero


@cache
def _design(settings: Filter, sfreq: float) -> np.ndarray:
    (low, high), nyquist = settings.band or (0.0, np.inf), sfreq / 2
    if low >= nyquist:
        raise EEGHeadsError(f"The band starts at {low:g} Hz, but {sfreq:g} Hz data end at {nyquist:g} Hz. Lower it.")
    sections = [np.empty((0, 6))]
    if low and high < nyquist:
        sections.append(scipy.signal.butter(4, (low, high), "bandpass", fs=sfreq, output="sos"))
    elif low or high < nyquist:
        sections.append(scipy.signal.butter(4, low or high, "highpass" if low else "lowpass", fs=sfreq, output="sos"))
    notches = (hertz for hertz in settings.notches if 0 < hertz < nyquist)
    sections += [scipy.signal.tf2sos(*scipy.signal.iirnotch(hertz, 30, fs=sfreq)) for hertz in notches]
    return np.concatenate(sections)
