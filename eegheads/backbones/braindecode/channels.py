"""Which of the user's channels a foreign network reads, in which of its rows, and where it takes them to lie."""

import json
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from eegheads.backbones.braindecode import networks
from eegheads.errors import EEGHeadsError, MissingError, first_line, listing, notice
from eegheads.hub.download import hub_file
from eegheads.signals.channels import false_sites, match_channels, modern_name, standard_name, true_sites
from eegheads.utils.files import read_text

Electrodes = Literal["any", "fixed", "slots", "ordered", "names", "table", "positions"]
#: Tables that are published apart from braindecode, as a repository and a file.
_TABLES = {
    "REVE": ("brain-bzh/reve-positions", "positions.json"),
    "STEEGFormer": ("braindecode/STEEGFormer-small", "steegformer_channels.json"),
}
_TEN_TWENTY = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2"


def site(name: str) -> str:
    """One spelling for every name of an electrode."""
    return modern_name(standard_name(name)).upper()


def looked_up(table: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """Each name's entry, or None. A table may keep T3 and T7 apart, so the name as it is written comes first."""
    by_site = {site(name): value for name, value in table.items()}
    by_name = {name.upper(): value for name, value in table.items()}
    return {name: table.get(name, by_name.get(name.upper(), by_site.get(site(name)))) for name in names}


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


def _standard_positions(names: Sequence[str]) -> dict[str, Any]:
    """Positions on MNE's standard head, in metres. A bipolar pair lies midway between its electrodes."""
    import mne

    with warnings.catch_warnings(action="ignore"):
        kind = next(name for name in ("colin27_1005", "standard_1005") if name in mne.channels.get_builtin_montages())
        montage = mne.channels.make_standard_montage(kind)
        info = mne.create_info(montage.ch_names, 1.0, "eeg").set_montage(montage)
    table = {site(channel["ch_name"]): channel["loc"][:3] for channel in info["chs"]}
    ends: dict[str, Any] = {name: [table.get(part) for part in site(name).split("-")] for name in names}
    return {n: None if any(p is None for p in ps) else np.mean(ps, 0).tolist() for n, ps in ends.items()}


def place(
    network: str, rule: Electrodes, names: Sequence[str], channels: Sequence[str] | None, places: Mapping[str, Any]
) -> tuple[dict[str, str | None], dict[str, Any]]:
    """The network's rows, each with the user's channel that fills it, and the place of every name.

    `rule` is explained in the bridge's model card. Whatever is dropped or left empty is named in a notice.
    """
    rows, places = _rows_by_name(network, rule, names, channels), dict(places)
    if rule in ("table", "positions"):
        if new := [name for name in names if name not in places]:
            places |= looked_up(published_table(network), new) if rule == "table" else _standard_positions(new)
        rows = {name: name for name in true_sites(names) if places[name] is not None}
    elif not places:  # a few plain networks read positions
        places = _standard_positions([row for row in rows if row not in false_sites(names)])
    if not any(rows.values()):
        raise EEGHeadsError(
            f"{network} can place none of the channels {listing(names, 30)}. Give them their 10-20 names with a "
            "table (--rename), or choose a backbone that needs no names, such as cbramod-base."
        )
    if dropped := [name for name in names if name not in rows.values()]:
        notice(f"{network} cannot place {listing(dropped, 300)}; dropped, and {len(names) - len(dropped)} are read.")
    return rows, places


def _rows_by_name(
    network: str, rule: Electrodes, names: Sequence[str], channels: Sequence[str] | None
) -> dict[str, str | None]:
    if rule in ("fixed", "slots") and not channels:
        raise EEGHeadsError(f"electrodes={rule!r} needs the network's channels in their order. Give channels.")
    if rule == "fixed":
        assert channels
        found = match_channels(list(map(standard_name, channels)), names, f"{network} has fixed channels. The data")
        return {row: names[index] for row, index in zip(channels, found, strict=True)}
    if rule == "slots":
        rows = looked_up({name: name for name in true_sites(names)}, channels or ())
        if any(rows.values()) and (empty := [row for row, name in rows.items() if name is None]):
            notice(f"{network} was trained with {listing(empty, 30)}, which the data lack. They are read as zeros.")
        return rows
    if rule == "names":
        spelled = looked_up({name: name for name in channels or networks.electrodes_of(network)}, true_sites(names))
        return {row: name for name, row in spelled.items() if row}
    return {name: name for name in (_in_order(network, names, channels) if rule == "ordered" else names)}


def _in_order(network: str, names: Sequence[str], channels: Sequence[str] | None) -> list[str]:
    """For a network that knows a channel only by its number, and has as many numbers as the 10-20 system."""
    if channels:
        own = looked_up({name: name for name in names}, channels)
        if all(own.values()):
            return list(own.values())
    usual = _TEN_TWENTY.upper().split()
    kept = list(names) if len(names) <= len(usual) else [name for name in true_sites(names) if site(name) in usual]
    if kept:
        notice(
            f"{network} knows a channel by its number and not by its name, and the order that it was trained with "
            f"{'cannot be formed' if channels else 'is not recorded'}. It reads {listing(kept, 19)}, in that order."
        )
    return kept
