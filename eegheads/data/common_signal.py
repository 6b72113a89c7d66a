"""Bring recordings of different channels, rates and units into one run, and say what was kept."""

from collections.abc import Sequence

import numpy as np

from eegheads.data.recording import Recording
from eegheads.errors import EEGHeadsError, listing, notice
from eegheads.features import Signal
from eegheads.signals import units
from eegheads.signals.channels import modern_name


def common_signal(recordings: Sequence[Recording], durations: Sequence[float]) -> Signal:
    """The channels that every recording has, in the order of the first, at the highest rate."""
    routine = ("time", "stim", "counter", "unnamed", "marker detail", "spacer")
    if others := {
        f"{name} ({kind})": None for each in recordings for name, kind in each.dropped.items() if kind not in routine
    }:
        notice(f"Left out channels that are not good EEG: {listing(others)}. To choose yourself, give --channels.")
    shared = set.intersection(*({modern_name(name) for name in each.signal.ch_names} for each in recordings))
    names = [name for name in recordings[0].signal.ch_names if modern_name(name) in shared]
    fewest = min(recordings, key=lambda each: len(each.signal.ch_names))
    if not names:
        raise EEGHeadsError(
            f"The recordings share no channel; {fewest.name} has {listing(fewest.signal.ch_names)}. "
            "Rename the channels, or leave out the files of another montage."
        )
    dropped = {name: None for each in recordings for name in each.signal.ch_names if modern_name(name) not in shared}
    if dropped:
        notice(
            f"Kept the {len(names)} channels that all recordings have ({listing(names)}) and dropped "
            f"{listing(dropped)}. {fewest.name} has the fewest."
        )
    rates = sorted({each.signal.sfreq for each in recordings})
    if len(rates) > 1:
        notice(
            f"The recordings have rates of {listing(f'{rate:g}' for rate in rates)} Hz; all rise to {rates[-1]:g} Hz."
        )
    shortest, longest = int(np.argmin(durations)), int(np.argmax(durations))
    if durations[longest] - durations[shortest] > 1.01 / rates[0]:
        raise EEGHeadsError(
            f"Trials last {durations[shortest]:g} s in {recordings[shortest].name} and {durations[longest]:g} s in "
            f"{recordings[longest].name}. Give a window that fits both."
        )
    return Signal(names, rates[-1], round(durations[shortest] * rates[-1]))


def settle_units(recordings: Sequence[Recording], declared: Sequence[str]) -> float | None:
    """Report implausible amplitudes, and return the one factor for all data of arbitrary unit, if there are any."""
    suspects: dict[tuple[str, str], list[Recording]] = {}
    arbitrary = []
    for each, unit in zip(recordings, declared, strict=True):
        if unit == units.ARBITRARY:
            arbitrary.append(each.amplitude)
        else:
            likely = units.likely_unit(each.amplitude * units.MICROVOLTS[unit], unit)
            suspects.setdefault((unit, likely), []).append(each)
    for (unit, _), group in suspects.items():
        microvolts = group[0].amplitude * units.MICROVOLTS[unit]
        units.report_amplitude(microvolts, unit, listing([each.name for each in group], 3))
    if not arbitrary:
        return None
    gain = units.ordinary_gain(float(np.median(arbitrary)))
    notice(f"The unit is arbitrary: all samples are scaled by {gain:g}, to an ordinary EEG amplitude.")
    return gain
