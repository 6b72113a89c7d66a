"""What a model must remember to turn a raw recording into the trials that it was trained on."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np

from eegheads.data.read_options import Cut
from eegheads.data.trials import Trials
from eegheads.features import Signal
from eegheads.signals.filters import resample
from eegheads.signals.references import channel_reader
from eegheads.signals.steps import Step, apply_steps, settle


@dataclass(frozen=True)
class Preprocessing:
    cut: Cut = field(default_factory=Cut)
    #: The `steps`, under the name that `Trials` and pickled models have for them.
    filters: tuple[Step, ...] = ()
    gain: float | None = None
    #: The columns that the training labels came from, if they came from any.
    label_names: tuple[str, ...] = ()

    @classmethod
    def of(cls, trials: Trials) -> Self:
        return cls(trials.cut, trials.filters, trials.gain, trials.label_names)

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        steps, names = tuple(map(Step.from_config, config["steps"])), config.get("label_names", ())
        return cls(Cut(**config["cut"]), steps, config["gain"], tuple(map(str, names)))

    @property
    def config(self) -> dict[str, Any]:
        steps = [step.config for step in self.steps]
        return {"cut": asdict(self.cut), "steps": steps, "gain": self.gain, "label_names": self.label_names}

    @property
    def steps(self) -> tuple[Step, ...]:
        return self.filters

    def bind(
        self, signal: Signal, to: Signal | None = None, done: tuple[Step, ...] = ()
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Gain and steps not `done` for (trials, channels, samples) of `signal`, then the channels and rate of `to`."""
        steps, cleaned = settle(self.steps, signal, done)
        to = to or cleaned
        channels = channel_reader(to.ch_names, cleaned.ch_names)

        def prepare(x: np.ndarray) -> np.ndarray:
            x = apply_steps(steps, x * self.gain if self.gain else x, signal)
            length = max(1, round(x.shape[-1] / signal.sfreq * to.sfreq))
            return resample(channels(x), signal.sfreq, to.sfreq, length)

        return prepare

    def chunks(self, trials: Trials, to: Signal | None = None) -> Iterator[np.ndarray]:
        """The same for `Trials`, which take the steps on their continuous recording where they have one."""
        # Data of arbitrary unit get the factor of the training data, not one of their own.
        remaining = replace(self, filters=(), gain=self.gain / trials.gain if self.gain and trials.gain else None)
        trials = trials.with_filters(self.steps)
        return map(remaining.bind(trials.signal, to), trials.chunks())
