"""Where on the head a channel lies, for networks that know only some names."""

import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from eegheads.signals.channels import modern_name

EARS = ("A1", "A2", "M1", "M2")


@cache
def standard_montage() -> Any:
    import mne

    with warnings.catch_warnings(action="ignore"):
        kind = next(name for name in ("colin27_1005", "standard_1005") if name in mne.channels.get_builtin_montages())
        return mne.channels.make_standard_montage(kind)


@cache
def _positions() -> dict[str, np.ndarray]:
    return {site.upper(): place for site, place in standard_montage().get_positions()["ch_pos"].items()}


def scalp_ends(name: str) -> list[str]:
    """The electrodes of a channel, without an ear that is only its reference."""
    ends = name.split("-")
    return [end for end in ends if end not in EARS] if len(ends) > 1 else ends


def nearest(name: str, known: Sequence[str]) -> str | None:
    """The one of the `known` channels that lies closest to `name`, or None if that says no place.

    A channel against an ear lies where its electrode does, and any other pair midway between its two.
    """
    table = _positions()

    def direction(channel: str) -> np.ndarray | None:
        ends: list[Any] = [table.get(modern_name(end).upper()) for end in scalp_ends(channel)]
        if not ends or any(end is None for end in ends):
            return None
        # The middle of a wide pair is deep in the head, so it is lifted to the scalp above.
        middle = np.mean(np.array(ends), 0) - (table["T7"] + table["T8"]) / 2
        return (lifted := middle + np.array([0, 0, 0.1 * np.linalg.norm(ends[0] - ends[-1])])) / np.linalg.norm(lifted)

    if (own := direction(name)) is None:
        return None
    closeness = {other: float(own @ place) for other in known if (place := direction(other)) is not None}
    return max(closeness, key=closeness.__getitem__, default=None)
