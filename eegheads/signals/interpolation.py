"""Rebuild bad and absent electrodes from the others, by MNE's spherical splines."""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from eegheads.errors import EEGHeadsError, listing, notice
from eegheads.features import Signal
from eegheads.signals.channels import match_channels, modern_name, true_sites
from eegheads.signals.places import standard_montage
from eegheads.signals.quality import bad_electrodes, measure
from eegheads.signals.steps import Step

_FEWEST = 4  # electrodes, to fit a sphere to
_EARS = ("A1", "A2", "M1", "M2")  # often the reference, and too far from the others to be rebuilt
#: One trial varies more than a recording. With this deviation, blinks in real data leave nearly every trial as it is.
_SPREAD = 0.225


@lru_cache(maxsize=256)
def _splines(electrodes: tuple[str, ...], bad: tuple[int, ...]) -> np.ndarray:
    """(bad, electrodes): MNE's interpolation is linear, so what it makes of the identity is its matrix."""
    import mne

    with mne.use_log_level("error"):
        raw = mne.io.RawArray(np.eye(len(electrodes)), mne.create_info(list(map(modern_name, electrodes)), 1, "eeg"))
        raw.set_montage(standard_montage()).info["bads"] = [raw.ch_names[index] for index in bad]
        return raw.interpolate_bads().get_data(list(bad))


@dataclass(frozen=True)
class Interpolate(Step):
    """Rebuild those of `electrodes` that are absent or bad. By default they are the training data's on the scalp.

    Each trial is judged alone, by comparing its electrodes with each other, so no trial affects another. With
    `any_reference` their median is taken out for that, so the verdict does not depend on the amplifier's reference.
    """

    electrodes: tuple[str, ...] = ()
    any_reference: bool = False
    per_trial = True

    def settled(self, signal: Signal) -> "Interpolate":
        if self.electrodes:
            return self
        scalp = set(standard_montage().ch_names).difference(_EARS)
        placed = {site: name for name in true_sites(signal.ch_names) if (site := modern_name(name)) in scalp}
        if len(placed) < _FEWEST:
            raise EEGHeadsError(
                f"data.interpolate needs {_FEWEST} electrodes with 10-05 names that are not bipolar; found "
                f"{listing(signal.ch_names)}. Name their sites with --rename, or drop the setting."
            )
        return replace(self, electrodes=tuple(placed.values()))

    def _absent(self, signal: Signal) -> list[str]:
        present = set(map(modern_name, signal.ch_names))
        return [name for name in self.electrodes if modern_name(name) not in present]

    def output(self, signal: Signal) -> Signal:
        if len(absent := self._absent(signal)) == len(self.electrodes):
            return signal  # these may be the pairs that a later step would make
        if 2 * len(absent) >= len(self.electrodes):
            raise EEGHeadsError(
                f"The data lack {len(absent)} of the model's {len(self.electrodes)} electrodes ({listing(absent)}), "
                "too many to rebuild. Give data with more than half of them, or fit a model without them."
            )
        return replace(signal, ch_names=[*signal.ch_names, *absent])

    def __call__(self, x: np.ndarray, signal: Signal) -> np.ndarray:
        if len(absent := self._absent(signal)) == len(self.electrodes):
            return x
        rows = np.array(match_channels(self.electrodes, self.output(signal).ch_names))
        recorded, missing = np.flatnonzero(rows < x.shape[1]), np.flatnonzero(rows >= x.shape[1])
        x, alike, counts = np.pad(x, [(0, 0), (0, len(absent)), (0, 0)]), defaultdict(list), Counter[str]()
        for number, trial in enumerate(x):
            faults = self._faults(trial[rows[recorded]], signal.sfreq)
            counts.update(f"{self.electrodes[recorded[index]]} {fault}" for index, fault in faults.items())
            alike[tuple(sorted([*missing, *recorded[list(faults)]]))].append(number)
        for bad, trials in alike.items():
            if bad:
                own = np.array(trials)[:, None]
                x[own, rows[list(bad)]] = _splines(self.electrodes, bad) @ x[own, rows]
        reasons = [f"{name} is absent" for name in absent]
        reasons += [fault + f" in {count} of {len(x)} trials" * (len(x) > 1) for fault, count in counts.most_common()]
        if reasons:
            notice(f"Rebuilt electrodes from their neighbours: {listing(reasons)}.")
        return x

    def _faults(self, trial: np.ndarray, sfreq: float) -> dict[int, str]:
        if self.any_reference:
            trial = trial - trial.mean(-1, keepdims=True)
            trial = trial - np.median(trial, 0)
        found = measure(trial[None], sfreq)
        faults = bad_electrodes(found, spread=dict.fromkeys(found, _SPREAD))
        return faults if 2 * len(faults) < len(trial) else {}  # then the median electrode is no standard
