"""What the three foundation models share: a fixed rate and patch, and checkpoints in foreign layouts."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from eegheads.backbones.base import Backbone
from eegheads.backbones.pieces import announce, in_pieces
from eegheads.errors import EEGHeadsError, listing, notice
from eegheads.features import Features, FeatureSpec, Signal
from eegheads.signals.filters import resample

RATE = 200.0
PATCH = 200


class PatchBackbone(Backbone):
    """Reads 200 Hz signal in patches of one second, divided by 100 µV unless a subclass says otherwise."""

    tied_to_montage = False
    #: Samples from the start of one patch to the start of the next.
    hop = PATCH
    #: Found in a key of this architecture's checkpoints, and of no other's.
    signature: ClassVar[str]
    #: Substitutions, applied in order, from every known layout's keys to ours.
    renames: ClassVar[Sequence[tuple[str, str]]]
    #: Renamed keys that belong to a pretraining task or to someone else's head.
    extras: ClassVar[str]
    #: braindecode's class, and those of its arguments that change the features but no shape, as they are here.
    peer: ClassVar[tuple[str, Mapping[str, Any]]] = ("", {})

    def __init__(self, signal: Signal, pad: bool, max_patches: float = math.inf, step: float | None = None) -> None:
        super().__init__(signal)
        if step is not None:
            self.hop = round(step * RATE)
            if not (1 <= self.hop <= PATCH and math.isclose(self.hop, step * RATE)):
                raise EEGHeadsError(f"The step of {self.name} must be a multiple of 0.005 s up to 1 s; found {step:g}.")
        self.pad, self.max_patches = pad, max_patches
        self.scale.fill_(100.0)

    def use_channels(self, used: Sequence[str], rows: Sequence[str], width: int, report: str = "") -> None:
        """Declare which of the user's channels are read, and which rows they become."""
        dropped = [name for name in self.signal.ch_names if name not in used]
        if dropped or report:
            matched = report or f"matched {len(rows)} channels ({listing(rows)})"
            notice(f"{self.name}: {matched}; dropped {listing(dropped, 30)}.")
        samples = self.signal.at_rate(RATE).n_times
        kept = self._valid_length(samples)
        if kept != samples:
            verb = "padded with zeros" if kept > samples else "cropped"
            notice(f"{self.name} reads whole patches: trials of {samples / RATE:g} s are {verb} to {kept / RATE:g} s.")
        self.signal = Signal(used, self.signal.sfreq, self.signal.n_times)
        self.input_signal = Signal(rows, RATE, kept)
        self.feature_spec = FeatureSpec(len(rows), (kept - PATCH) // self.hop + 1, width)
        announce(self.name, self.feature_spec.patches, self.max_patches, 1 + (self.max_patches - 1) * self.hop / RATE)

    def _valid_length(self, samples: int) -> int:
        hops = (samples - PATCH) / self.hop
        hops = max(0, math.ceil(hops)) if self.pad else math.floor(hops)
        if hops < 0:
            raise EEGHeadsError(
                f"Trials last {samples / RATE:g} s, but {self.name} takes 1 s, {1 + self.hop / RATE:g} s and so on. "
                "Lengthen the window, or pad with pad=True (--set backbone.pad=true)."
            )
        return PATCH + hops * self.hop

    def grid_of(self, x: Tensor) -> tuple[int, int, int]:
        """The batch size, rows and patches of an input to `forward`."""
        rows = self.feature_spec.rows
        if x.ndim != 3 or x.shape[1] != rows or self._valid_length(x.shape[2]) != x.shape[2]:
            raise EEGHeadsError(
                f"{self.name} takes (batch, {rows}, samples) at 200 Hz in whole patches; found {tuple(x.shape)}. "
                "encode(trials) prepares the signal for you."
            )
        return x.shape[0], rows, (x.shape[2] - PATCH) // self.hop + 1

    def forward(self, x: Tensor) -> Features:
        self.grid_of(x)
        return in_pieces(self.encode_piece, x, PATCH, self.hop, self.max_patches)

    def encode_piece(self, x: Tensor) -> Features:
        """The network itself, on no more than `max_patches`."""
        raise NotImplementedError

    def calibrate(self, chunks: Iterable[np.ndarray]) -> None:
        """The scale is part of the pretrained contract, so the data do not change it."""

    def convert(self, x: np.ndarray) -> np.ndarray:
        samples = round(x.shape[-1] * RATE / self.signal.sfreq)
        x, kept = self.scaled(resample(x, self.signal.sfreq, RATE, samples)), self._valid_length(samples)
        return np.pad(x[..., :kept], [(0, 0), (0, 0), (0, max(0, kept - samples))])

    def scaled(self, x: np.ndarray) -> np.ndarray:
        return x / float(self.scale)

    @classmethod
    def require_config(cls, config: Mapping[str, Any], source: object) -> None:
        """Refuse weights that braindecode saved for other settings, since they would load and give other features."""
        network, fixed = cls.peer
        for key, ours in {"sfreq": RATE, **fixed}.items():
            theirs = config.get(key)
            if theirs is not None and (theirs.rpartition(".")[2] if isinstance(theirs, str) else theirs) != ours:
                raise EEGHeadsError(
                    f"{source} says {key}={theirs}, but {cls.name} is built with {ours}. To use braindecode's own "
                    f"network, pass network={network!r} (--set backbone.network={network})."
                )

    @classmethod
    def translate(cls, tensors: Mapping[str, Tensor]) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """A checkpoint under our keys and without its listed extras, and the options that its contents decide."""
        ours: dict[str, Tensor] = {}
        theirs: dict[str, str] = {}
        for original, value in tensors.items():
            key = original
            for pattern, replacement in cls.renames:
                key = re.sub(pattern, replacement, key)
            if not re.match(cls.extras, key):
                if key in ours:
                    raise EEGHeadsError(
                        f"The checkpoint holds both {theirs[key]} and {original}, which name the same {cls.name} "
                        "tensor. Save the tensors of one model alone."
                    )
                ours[key], theirs[key] = value, original
        blocks = {int(match[1]) for key in ours if (match := re.match(r"blocks\.(\d+)\.", key))}
        return ours, {"depth": max(blocks) + 1} if blocks else {}

    def fitted(self, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
        """Translated tensors, with what this instance supplies itself."""
        return {**tensors, "scale": self.scale}
