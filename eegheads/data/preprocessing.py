"""What a model must remember to turn a raw recording into the trials that it was trained on."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np

from eegheads.data.read_options import Cut
from eegheads.data.trials import Trials
from eegheads.signals.filters import Filter


@dataclass(frozen=True)
class Preprocessing:
    cut: Cut = field(default_factory=Cut)
    filters: tuple[Filter, ...] = ()
    gain: float | None = None
    #: The columns that the training labels came from, if they came from any.
    label_names: tuple[str, ...] = ()

    @classmethod
    def of(cls, trials: Trials) -> Self:
        return cls(trials.cut, trials.filters, trials.gain, trials.label_names)

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        filters, names = tuple(Filter(**each) for each in config["filters"]), config.get("label_names", ())
        return cls(Cut(**config["cut"]), filters, config["gain"], tuple(map(str, names)))

    @property
    def config(self) -> dict[str, Any]:
        return asdict(self)

    def chunks(self, trials: Trials) -> Iterator[np.ndarray]:
        """Filtered trials. Data of arbitrary unit get the factor of the training data, not one of their own."""
        factor = self.gain / trials.gain if self.gain and trials.gain else 1.0
        return (x * factor for x in trials.with_filters(self.filters).chunks())
