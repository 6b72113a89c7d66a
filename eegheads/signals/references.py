"""Steps that change the reference, and bipolar channels as differences of others."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress, pairwise

import numpy as np

from eegheads.errors import EEGHeadsError, listing, notice
from eegheads.features import Signal
from eegheads.signals.channels import electrode, match_channels, modern_name, standard_names, true_sites
from eegheads.signals.steps import Step

_CHAINS = ("Fp1 F7 T7 P7 O1", "Fp2 F8 T8 P8 O2", "Fp1 F3 C3 P3 O1", "Fp2 F4 C4 P4 O2", "Fz Cz Pz")
LONGITUDINAL = tuple(f"{a}-{b}" for chain in map(str.split, _CHAINS) for a, b in pairwise(chain))


def is_pair(name: str) -> bool:
    return name.count("-") == 1 and all(map(electrode, name.split("-")))


def unpaired(names: Sequence[str]) -> tuple[str, ...]:
    """The channels that depend on the amplifier's reference, as a bipolar one does not."""
    return tuple(name for name in names if not is_pair(name))


def _derivation(pair: str, available: Sequence[str]) -> np.ndarray | None:
    """The signs with which the fewest of the `available` channels add up to `pair`, or None if none do."""
    start, end = modern_name(pair).split("-")
    links = [modern_name(name).split("-") if is_pair(name) else [modern_name(name), ""] for name in available]
    queue, signs = [start], {start: np.zeros(len(available), np.float32)}
    for site in queue:  # breadth first, from site to site; "" is the amplifier's reference
        for index, (plus, minus) in enumerate(links):
            if site in (plus, minus) and (other := minus if site == plus else plus) not in signs:
                signs[other] = signs[site].copy()
                signs[other][index] = 1 if site == plus else -1
                queue.append(other)
    return signs.get(end)


def channel_reader(
    wanted: Sequence[str], available: Sequence[str], announce: bool = True
) -> Callable[[np.ndarray], np.ndarray]:
    """From (..., available, samples) to (..., wanted, samples). A pair that is absent is derived, if it can be."""
    present = set(map(modern_name, available))
    absent = [name for name in wanted if is_pair(name) and modern_name(name) not in present]
    derived = {name: signs for name in absent if (signs := _derivation(name, available)) is not None}
    picks = match_channels([name for name in wanted if name not in derived], available)
    if not derived:
        return lambda x: x[..., picks, :]
    if announce:
        sources = compress(available, np.any(list(derived.values()), 0))
        notice(f"Derived the bipolar channels {listing(derived, 18)} from {listing(sources, 21)}.")
    own = iter(np.eye(len(available), dtype=np.float32)[picks])
    matrix = np.stack([derived[name] if name in derived else next(own) for name in wanted])
    return lambda x: matrix @ x


@dataclass(frozen=True)
class Reference(Step):
    """Subtract the mean of `channels` from every channel that is not bipolar.

    For an `average` they are those of the training data, so that further electrodes in new data change nothing.
    """

    channels: tuple[str, ...] = ()
    average: bool = False
    per_trial = True

    def settled(self, signal: Signal) -> "Reference":
        if not self.average:
            return replace(self, channels=tuple(standard_names(self.channels, "data.reference")))
        if len(channels := self.channels or unpaired(signal.ch_names)) < 2:
            raise EEGHeadsError(
                f"An average reference needs two channels that are not bipolar; found {listing(signal.ch_names)}. "
                "Drop data.reference."
            )
        return replace(self, channels=channels)

    def _weights(self, signal: Signal) -> tuple[np.ndarray, np.ndarray]:
        """Each channel's share in the reference, and whether the reference is taken from it."""
        names, shares = signal.ch_names, np.zeros((1, len(signal.ch_names)))
        shares[0, match_channels(self.channels, names, "For its reference, the data")] = 1 / len(self.channels)
        moved = np.isin(names, unpaired(names))[:, None]
        if shares @ ~moved or moved.sum() < 2:
            raise EEGHeadsError(
                f"{listing(self.channels)} cannot be the reference of {listing(names)}: that needs two channels that "
                "are not bipolar, and a reference among them. Change or drop data.reference."
            )
        return shares, moved

    def __call__(self, x: np.ndarray, signal: Signal) -> np.ndarray:
        shares, moved = self._weights(signal)
        return x - moved * (shares @ x)

    def adjoint(self, gradient: np.ndarray, signal: Signal) -> np.ndarray:
        shares, moved = self._weights(signal)
        return gradient - shares.T * (moved.T @ gradient)


@dataclass(frozen=True)
class Bipolar(Step):
    """Replace the channels by `pairs`: by default, those of the longitudinal chains that the training data give."""

    pairs: tuple[str, ...] = ()
    per_trial = True

    def settled(self, signal: Signal) -> "Bipolar":
        if self.pairs:
            return self
        names = true_sites(signal.ch_names)
        found = {pair: signs for pair in LONGITUDINAL if (signs := _derivation(pair, names)) is not None}
        if not found:
            raise EEGHeadsError(
                f"data.reference=bipolar needs neighbours of the longitudinal chains, such as C3 and P3; found "
                f"{listing(signal.ch_names)}. Rename the channels, or choose another reference."
            )
        if unused := [name for name, used in zip(names, np.any(list(found.values()), 0), strict=True) if not used]:
            notice(f"The bipolar montage leaves out {listing(unused)}, which have no neighbour in its chains.")
        return Bipolar(tuple(found))

    def output(self, signal: Signal) -> Signal:
        return replace(signal, ch_names=self.pairs)

    def __call__(self, x: np.ndarray, signal: Signal) -> np.ndarray:
        return channel_reader(self.pairs, signal.ch_names, announce=False)(x)
