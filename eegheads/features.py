"""The contract between recordings, backbones and heads."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from eegheads.errors import EEGHeadsError

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True)
class Signal:
    """What one trial looks like. `trials.signal` gives that of your data.

    Args:
        ch_names: The names of the channels, in order.
        sfreq: The sampling rate in hertz.
        n_times: The length in samples.

    Examples:
        >>> from eegheads import Signal
        >>> Signal(["C3", "C4"], sfreq=160, n_times=640).at_rate(200)
        Signal(ch_names=['C3', 'C4'], sfreq=200.0, n_times=800)
    """

    ch_names: Sequence[str]
    sfreq: float
    n_times: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "ch_names", [str(name) for name in self.ch_names])
        object.__setattr__(self, "sfreq", float(self.sfreq))
        object.__setattr__(self, "n_times", int(self.n_times))
        if not (self.ch_names and 0 < self.sfreq < math.inf and self.n_times > 0):
            raise EEGHeadsError(
                "A signal needs a channel, a positive rate (sfreq) and a sample; "
                f"found {len(self.ch_names)} channels, {self.sfreq:g} Hz and {self.n_times} samples."
            )

    @property
    def duration(self) -> float:
        """The length of a trial in seconds."""
        return self.n_times / self.sfreq

    def at_rate(self, sfreq: float) -> Signal:
        """The same channels and duration at another rate.

        Args:
            sfreq: The new sampling rate in hertz.

        Returns:
            A signal whose length is rounded to whole samples.
        """
        return Signal(self.ch_names, sfreq, max(1, round(self.duration * sfreq)))


class Domain(NamedTuple):
    """One session of one subject. Only `key` and `parse` know how the two are joined into a name."""

    subject: str
    session: str

    @property
    def key(self) -> str:
        return f"{self.subject}/{self.session.replace('/', '%2F')}"

    @classmethod
    def parse(cls, key: str) -> Domain:
        subject, _, session = key.rpartition("/")
        return cls(subject, session.replace("%2F", "/"))


@dataclass(frozen=True)
class FeatureSpec:
    """The shape of one trial's tokens. A token is a vector that describes one row in one stretch of time.

    Args:
        rows: The number of rows, which are usually electrodes. A backbone that mixes the electrodes has one row.
        patches: The number of stretches of time.
        width: The length of each token.
    """

    rows: int
    patches: int
    width: int

    def __post_init__(self) -> None:
        if not all(isinstance(size, int) and size > 0 for size in self.shape):
            raise EEGHeadsError(f"Rows, patches and width must be positive whole numbers; found {self.shape}.")

    @property
    def shape(self) -> tuple[int, int, int]:
        """(rows, patches, width)."""
        return self.rows, self.patches, self.width


@dataclass
class Features:
    """What a backbone hands to a head.

    Args:
        cls: One vector for the whole trial, as (batch, width): the class token, or else the mean of the tokens.
        tokens: (batch, rows, patches, width). They are always Euclidean; a hyperbolic head lifts them itself.
        subjects: The name or number of each trial's person. Without them, all trials are one unknown subject's.
        domains: The name or number of each trial's domain, which is one session of one subject.
    """

    cls: Tensor
    tokens: Tensor
    subjects: Any = None
    domains: Any = None

    @staticmethod
    def from_tokens(tokens: Tensor) -> Features:
        """Make features without a class token, for which the mean of the tokens stands in.

        Args:
            tokens: (batch, rows, patches, width), or (batch, tokens, width), which becomes one row.

        Returns:
            Features that name no subjects or domains.
        """
        tokens = tokens.unsqueeze(1) if tokens.ndim == 3 else tokens
        return Features(tokens.mean((1, 2)), tokens)
