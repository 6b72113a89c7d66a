"""Which of the user's channels a foreign network reads, in which of its rows, and where it takes them to lie."""

import json
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from eegheads.backbones.braindecode import networks
from eegheads.backbones.braindecode.sites import (
    CAP_NAMES,
    Cap,
    ends,
    likely_cap,
    looked_up,
    midway,
    numbered,
    positions_on_cap,
    seated,
    site,
)
from eegheads.errors import EEGHeadsError, MissingError, first_line, listing, notice
from eegheads.hub.download import hub_file
from eegheads.signals.channels import false_sites, match_channels, standard_name, true_sites
from eegheads.signals.places import standard_montage
from eegheads.utils.files import read_text

Electrodes = Literal["any", "fixed", "slots", "ordered", "names", "table", "positions", "given"]
#: Tables that are published apart from braindecode, as a repository and a file.
_TABLES = {
    "REVE": ("brain-bzh/reve-positions", "positions.json"),
    "STEEGFormer": ("braindecode/STEEGFormer-small", "steegformer_channels.json"),
}
_TEN_TWENTY = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2"


def published_table(network: str, folder: Path | None = None, **hub: Any) -> dict[str, Any]:
    """REVE's positions or STEEGFormer's rows by electrode, from a copy on this machine or else from the Hub."""
    if network not in _TABLES:
        raise EEGHeadsError(f"{network} has no published table of electrodes. Give one as places.")
    repo, file = _TABLES[network]
    copies = [folder / file] if folder else []
    if network == "REVE" and (own := os.environ.get(networks.POSITIONS_VARIABLE)):
        copies.append(Path(own).expanduser() / networks.POSITIONS_FILE)
    path = next(filter(Path.is_file, copies), None) or hub_file(repo, file, **hub | {"revision": None})
    if path is None:
        raise MissingError(f"{repo} has no {file}, where {network} looks electrodes up. Put a copy beside the weights.")
    try:
        table = json.loads(read_text(path))
        return {str(name): row for row, name in enumerate(table)} if isinstance(table, list) else dict(table)
    except (ValueError, TypeError) as error:
        raise EEGHeadsError(f"{path} is no table of electrodes ({first_line(error)}). Download it again.") from None


def _standard_positions(names: Sequence[str], by_site: bool = False) -> dict[str, Any]:
    """Positions on MNE's standard head, in metres. A bipolar pair lies midway between its electrodes."""
    import mne

    montage = standard_montage()
    with warnings.catch_warnings(action="ignore"):
        info = mne.create_info(montage.ch_names, 1.0, "eeg").set_montage(montage)
    table = {site(channel["ch_name"]): channel["loc"][:3] for channel in info["chs"]}
    if by_site:
        return {name: midway(table, name) for name in names}
    points: dict[str, Any] = {name: [table.get(part) for part in site(name).split("-")] for name in names}
    return {n: None if any(p is None for p in ps) else np.mean(ps, 0).tolist() for n, ps in points.items()}


def from_table(
    network: str, table: Mapping[str, Any], names: Sequence[str], by_site: bool, cap: Cap | None
) -> dict[str, Any]:
    """Each name's position or row in a published table, or None. `by_site` and `cap` are the bridge's options."""
    if not by_site:
        return looked_up(table, names)
    if network != "REVE":
        return looked_up(table, names) | {pair: table[end] for pair, end in seated(names, table).items()}
    if cap is None and (cap := likely_cap(names)):
        notice(f"REVE takes the numbered channels for those of {CAP_NAMES[cap]}. If they are not, give places.")
    elif cap is None and (plugs := numbered(names)):
        notice(
            f"REVE knows numbered channels such as {listing(plugs, 3)} only on {' and '.join(CAP_NAMES.values())}. "
            "If yours is one of those, say so with cap= (--set backbone.cap=biosemi128, or egi128)."
        )
    return positions_on_cap(table, names, cap)


def place(
    network: str,
    rule: Electrodes,
    names: Sequence[str],
    channels: Sequence[str] | None,
    places: Mapping[str, Any],
    *,
    by_site: bool = False,
    cap: Cap | None = None,
    untrained: Sequence[str] = (),
) -> tuple[dict[str, str | None], dict[str, Any]]:
    """The network's rows, each with the user's channel that fills it, and the place of every name.

    `rule` and the options after it are explained in the bridge's model card. Whatever is dropped, left empty or put
    in the place of an electrode is named in a notice.
    """
    knows_caps = by_site and network == "REVE" and rule == "table"
    if cap and not knows_caps:
        raise EEGHeadsError(f"cap has no effect on this {network}: only REVE's table has numbered caps. Drop it.")
    if untrained and rule == "names":
        channels = _trained(network, channels or networks.electrodes_of(network), untrained, names)
    rows, places = _rows_by_name(network, rule, names, channels, by_site), dict(places)
    if rule in ("table", "positions", "given"):
        places = _completed(network, rule, names, places, by_site, cap)
        rows = {
            name: name
            for name in (names if knows_caps or rule == "given" else true_sites(names))
            if places[name] is not None
        }
    elif not places:  # a few plain networks read positions
        places = _standard_positions([row for row in rows if row not in false_sites(names)])
    if not any(rows.values()):
        raise EEGHeadsError(
            f"{network} can place none of the channels {listing(names, 30)}. Give them their 10-20 names with a "
            "table (--rename), or choose a backbone that needs no names, such as cbramod-base."
        )
    if by_site and rule in ("slots", "names", "table", "positions"):
        _notice_pairs(network, rows, places if rule in ("table", "positions") else {})
    if dropped := [name for name in names if name not in rows.values()]:
        notice(f"{network} cannot place {listing(dropped, 300)}; dropped, and {len(names) - len(dropped)} are read.")
    return rows, places


def _trained(network: str, known: Sequence[str], untrained: Sequence[str], names: Sequence[str]) -> list[str]:
    sites = set(map(site, untrained))
    if idle := [name for name in names if site(name) in sites]:
        notice(f"{network} has rows for {listing(idle)}, but its pretraining never used them.")
    return [name for name in known if site(name) not in sites]


def _completed(
    network: str, rule: Electrodes, names: Sequence[str], places: dict[str, Any], by_site: bool, cap: Cap | None
) -> dict[str, Any]:
    """`places`, with a place or None for each of `names` that it lacks."""
    if rule == "given":
        if not places:
            raise EEGHeadsError(
                f"Which electrode each row of this {network} stands for is not published. Give the row of each "
                "channel with places= (--set 'backbone.places={E1=0,E2=1}')."
            )
        return looked_up(places, names)
    if not (new := [name for name in names if name not in places]):
        return places
    if rule == "positions":
        return places | _standard_positions(new, by_site)
    found = from_table(network, published_table(network), names, by_site, cap)
    # The C3 of an earlier montage is not that of a numbered cap.
    return places | {name: found[name] for name in new + false_sites(names) * by_site}


def _notice_pairs(network: str, rows: Mapping[str, str | None], places: Mapping[str, Any]) -> None:
    def where(row: str, pair: str) -> str:
        if len(own := ends(pair)) == 1 or row != pair:
            return f"at {own[0] if row == pair else row}"
        return "midway" if isinstance(places[pair], list) else "at one of its electrodes"

    if pairs := [f"{name} {where(row, name)}" for row, name in rows.items() if name and name.count("-") == 1]:
        notice(f"{network} has one place for each channel, so it reads {listing(pairs, 30)}.")


def _rows_by_name(
    network: str, rule: Electrodes, names: Sequence[str], channels: Sequence[str] | None, by_site: bool
) -> dict[str, str | None]:
    if rule in ("fixed", "slots") and not channels:
        raise EEGHeadsError(f"electrodes={rule!r} needs the network's channels in their order. Give channels.")
    if rule == "fixed":
        assert channels
        found = match_channels(list(map(standard_name, channels)), names, f"{network} has fixed channels. The data")
        return {row: names[index] for row, index in zip(channels, found, strict=True)}
    if rule not in ("slots", "names"):
        return {name: name for name in (_in_order(network, names, channels, by_site) if rule == "ordered" else names)}
    known, names = channels or networks.electrodes_of(network), true_sites(names)
    spelled = looked_up({name: name for name in known}, names)
    seats = seated([name for name in names if "-" not in name or not spelled[name]], known) if by_site else {}
    if rule == "names":
        return {row: name for name, row in (spelled | seats).items() if row}
    rows = looked_up({name: name for name in names}, known) | {row: pair for pair, row in seats.items()}
    if any(rows.values()) and (empty := [row for row, name in rows.items() if name is None]):
        notice(f"{network} was trained with {listing(empty, 30)}, which the data lack. They are read as zeros.")
    return rows


def _in_order(network: str, names: Sequence[str], channels: Sequence[str] | None, by_site: bool) -> list[str]:
    """For a network that knows a channel only by its number, and has as many numbers as the 10-20 system."""
    if channels:
        own = looked_up({name: name for name in names}, channels)
        if all(own.values()):
            return list(own.values())
    usual = _TEN_TWENTY.upper().split()
    kept = list(names) if len(names) <= len(usual) else [name for name in true_sites(names) if site(name) in usual]
    if by_site and len(names) > len(usual):
        pairs = seated([name for name in names if name not in false_sites(names)], usual)
        kept = [name for name in names if name in kept or name in pairs]
    if kept:
        notice(
            f"{network} knows a channel by its number and not by its name, and the order that it was trained with "
            f"{'cannot be formed' if channels else 'is not recorded'}. It reads {listing(kept, 19)}, in that order."
        )
    return kept
