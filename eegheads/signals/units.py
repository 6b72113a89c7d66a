"""Everything inside the library is in microvolts."""

import math

import numpy as np

from eegheads.errors import notice, unknown

MICROVOLTS = {"V": 1e6, "mV": 1e3, "uV": 1.0}
ARBITRARY = "arbitrary"
#: No sample may be larger: its square would not fit in single precision.
LARGEST = 1e18
_ORDINARY = 15.0
_PLAUSIBLE = (0.2, 3000.0)


def standard_unit(unit: str) -> str:
    spelled = str(unit).strip().lower().replace("µ", "u").replace("μ", "u")
    units = {name.lower(): name for name in (*MICROVOLTS, ARBITRARY)}
    if spelled not in units:
        raise unknown("unit", str(unit), units.values())
    return units[spelled]


def written_unit(text: str) -> float:
    """The microvolts in one unit of a file's header. What is not understood counts as volts."""
    spelled = text.lower().removesuffix("s").replace("olt", "")
    prefixes = {1.0: ("u", "µ", "μ", "micro", "\x83ê"), 1e3: ("m", "milli"), 1e-3: ("n", "nano")}
    return next((size for size, names in prefixes.items() if spelled in [f"{name}v" for name in names]), 1e6)


def amplitude(x: np.ndarray) -> float:
    """The median standard deviation of a live channel, over up to 256 trials of (trials, channels, samples)."""
    sample = np.asarray(x[:: math.ceil(len(x) / 256)], dtype=np.float64)
    sample = np.nan_to_num(sample, posinf=0, neginf=0).clip(-LARGEST, LARGEST)
    deviations, top, bottom = sample.std(-1), sample.max(-1, keepdims=True), sample.min(-1, keepdims=True)
    moving = (top > bottom)[..., 0]  # rounding gives even a constant some deviation
    # An input at its rail flickers in the last digit, or jumps to the other rail.
    railed = (((sample == top) | (sample == bottom)).mean(-1) > 0.5) | (deviations < 1e-6 * np.abs(top[..., 0]))
    live = moving & ~railed if (moving & ~railed).any() else moving
    return float(np.median(deviations[live])) if live.any() else 0.0


def ordinary_gain(measured: float) -> float:
    """The factor that brings data of no known unit to the size of EEG: a power of two, so no digit changes."""
    return 2.0 ** round(math.log2(_ORDINARY / measured)) if measured else 1.0


def likely_unit(microvolts: float, declared: str) -> str:
    """The unit under which data that measure `microvolts` when read as `declared` would look like EEG."""
    stored = microvolts / MICROVOLTS[declared]
    fitting = [unit for unit in (declared, *MICROVOLTS) if _PLAUSIBLE[0] <= stored * MICROVOLTS[unit] <= _PLAUSIBLE[1]]
    return fitting[0] if fitting else ARBITRARY


def report_amplitude(microvolts: float, declared: str, where: str) -> None:
    if microvolts == 0:
        notice(f"{where}: every channel is flat.")
    elif (likely := likely_unit(microvolts, declared)) != declared:
        notice(
            f"{where}: read as {declared}, the amplitude is {microvolts:.3g} µV, which is implausible for EEG. "
            f"The likely unit is {likely}: pass unit={likely!r} (--unit {likely})."
        )
