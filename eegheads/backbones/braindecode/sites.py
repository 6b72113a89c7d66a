"""Where a channel lies whose name is no plain electrode: a pair such as C3-A2, or a number on a dense cap."""

import re
import zlib
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from scipy.optimize import linear_sum_assignment

from eegheads.signals.channels import false_sites, modern_name, standard_name
from eegheads.signals.places import EARS

Cap = Literal["biosemi128", "egi128"]
CAP_NAMES = {"biosemi128": "BioSemi's cap of 128", "egi128": "EGI's net of 128"}
# Links of the transverse chain, which join neighbours and are not referred to an ear.
_LINKS = ({"A1", "T7"}, {"A2", "T8"})
_NUMBERED = re.compile(r"([A-H])(\d+)")
_LAST_SITE = {"A": 2, "C": 6, "F": 12}
_UNPLACED = 1000.0


def site(name: str) -> str:
    """One spelling for every name of an electrode."""
    return modern_name(standard_name(name)).upper()


def looked_up(table: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """Each name's entry, or None. A table may keep T3 and T7 apart, so the name as it is written comes first."""
    by_site = {site(name): value for name, value in table.items()}
    by_name = {name.upper(): value for name, value in table.items()}
    return {name: table.get(name, by_name.get(name.upper(), by_site.get(site(name)))) for name in names}


def ends(name: str) -> list[str]:
    """The electrodes that a channel stands for: both of a bipolar pair, but not an ear that is only the reference."""
    parts = name.split("-")
    if len(parts) != 2:
        return [name]
    on_scalp = [part for part in parts if site(part) not in EARS]
    return on_scalp if on_scalp and set(map(site, parts)) not in _LINKS else parts


def midway(table: Mapping[str, Any], name: str) -> list[float] | None:
    """The mean position of the `ends` of a channel, or None if the table lacks one of them."""
    points = list(looked_up(table, ends(name)).values())
    return None if any(point is None for point in points) else np.mean(points, 0).tolist()


def seated(names: Sequence[str], known: Collection[str]) -> dict[str, str]:
    """For as many pairs as can be, an electrode of `known` that no other channel has; their first if it is free."""
    free = {site(name): name for name in known if site(name) not in set(map(site, names))}
    pairs, seats = sorted(name for name in names if "-" in name), sorted(free)
    cost = np.full((len(pairs), len(seats)), _UNPLACED)
    for row, pair in enumerate(pairs):
        for rank, end in enumerate(map(site, ends(pair))):
            if end in free:  # the checksum breaks ties, so that no seat depends on a pair that was dropped
                cost[row, seats.index(end)] = rank + zlib.crc32(f"{pair} {end}".encode()) / 2**40
    found = zip(*linear_sum_assignment(cost), strict=True)
    return {pairs[row]: free[seats[seat]] for row, seat in found if cost[row, seat] < _UNPLACED}


def numbered(names: Sequence[str]) -> dict[str, tuple[str, int]]:
    """The bank and number of each electrode that is named by its plug on a cap, and not by its site."""
    parts = [part for name in names for part in name.split("-")]
    false, matches = set(false_sites(parts)), filter(None, (_NUMBERED.fullmatch(part.upper()) for part in parts))
    return {m[0]: (m[1], int(m[2])) for m in matches if m[0] in false or int(m[2]) > _LAST_SITE.get(m[1], 0)}


def likely_cap(names: Sequence[str]) -> Cap | None:
    """The cap of 128 that numbered names come from. Smaller caps lack its last numbers, and larger ones go on."""
    plugs = numbered(names).values()
    banks, last = {bank for bank, _ in plugs}, max((number for _, number in plugs), default=0)
    if banks == set("ABCD") and last <= 32 and len(plugs) > 96:
        return "biosemi128"
    return "egi128" if banks == {"E"} and 65 < last <= 129 and len(plugs) > 65 else None


def positions_on_cap(table: Mapping[str, Any], names: Sequence[str], cap: Cap | None) -> dict[str, Any]:
    """Positions from REVE's table, whose numbered names hold for two caps only. Pairs lie `midway`."""
    plugs, false, own = numbered(names), false_sites(names), dict(table)
    for name, (bank, _) in plugs.items():
        if cap == "biosemi128":
            own[name] = table.get(f"biosemi128_{name}") if bank in "ABCD" else None
        elif cap != "egi128" or bank != "E":
            own[name] = None
    own |= {name: None for name in false if "-" not in name and name.upper() not in plugs}
    return {name: where or midway(own, name) for name, where in looked_up(own, names).items()}
