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
    return shared_signal([(each.name, each.signal) for each in recordings], durations, "recordings")


def shared_signal(
    named: Sequence[tuple[str, Signal]], durations: Sequence[float], noun: str, lowest: bool = False
) -> Signal:
    """The channels that all `named` signals have, in the order of the first, at their highest or `lowest` rate."""
    owners, signals = zip(*named, strict=True)
    shared = set.intersection(*(set(map(modern_name, each.ch_names)) for each in signals))
    names = [name for name in signals[0].ch_names if modern_name(name) in shared]
    fewest = int(np.argmin([len(each.ch_names) for each in signals]))
    if not names:
        raise EEGHeadsError(
            f"The {noun} share no channel; {owners[fewest]} has {listing(signals[fewest].ch_names)}. "
            "Rename the channels, or leave out the files of another montage."
        )
    dropped = {name: None for each in signals for name in each.ch_names if modern_name(name) not in shared}
    if dropped:
        notice(
            f"Kept the {len(names)} channels that all {noun} have ({listing(names)}) and dropped "
            f"{listing(dropped)}. {owners[fewest]} has the fewest."
        )
    rates = sorted({each.sfreq for each in signals})
    sfreq, move = (rates[0], "fall") if lowest else (rates[-1], "rise")
    if len(rates) > 1:
        notice(f"The {noun} have rates of {listing(f'{rate:g}' for rate in rates)} Hz; all {move} to {sfreq:g} Hz.")
    shortest, longest = int(np.argmin(durations)), int(np.argmax(durations))
    if durations[longest] - durations[shortest] > 1.01 / rates[0]:
        raise EEGHeadsError(
            f"Trials last {durations[shortest]:g} s in {owners[shortest]} and {durations[longest]:g} s in "
            f"{owners[longest]}. Give a window that fits both."
        )
    return Signal(names, sfreq, round(durations[shortest] * sfreq))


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
