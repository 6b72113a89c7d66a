"""Commands that show what there is."""

import json
import sys
import warnings
from contextlib import redirect_stdout
from typing import Annotated, Any

from typer import Option

from eegheads.cli import arguments as a
from eegheads.cli.app import app
from eegheads.errors import listing


@app.command()
def demo(device: a.Device = "auto") -> None:
    """Train, save, reload and predict on simulated subjects. Needs no download."""
    from eegheads.cli.demo import run_demo

    run_demo(device)


@app.command("list")
def list_parts() -> None:
    """Show the recipes, backbones, checkpoints, heads and adapters."""
    from eegheads.adapters.base import ADAPTERS
    from eegheads.backbones.base import BACKBONES
    from eegheads.backbones.checkpoints import published
    from eegheads.data.datasets import MOABB_SETS
    from eegheads.heads.base import HEADS
    from eegheads.models.auto import adapter_presets
    from eegheads.utils import resources

    sections = {
        "Recipes": {
            name: resources.read_toml(path)["description"] for name, path in resources.shipped("recipes").items()
        },
        "Backbones": {name: BACKBONES[name].describe() for name in BACKBONES.names()}
        | {"braindecode:CLASS": "Any network of braindecode, such as braindecode:ATCNet, without its classifier."},
        "Pretrained backbones": {name: entry["description"] for name, entry in published().items()},
        "Heads": {name: HEADS[name].describe() for name in HEADS.names()},
        "Subject adapters": {name: ADAPTERS[name].describe() for name in ADAPTERS.names()},
        "Adapter presets": {name: entry["description"] for name, entry in adapter_presets().items()},
        "Public data sets": {name: f"{origin}, through MOABB" for name, origin in MOABB_SETS.items()}
        | dict.fromkeys(("tuab:FOLDER", "tuev:FOLDER"), "Your own copy, with its official split"),
    }
    for title, rows in sections.items():
        print(title, *(f"  {name:<26}{text}" for name, text in rows.items()), "", sep="\n")


@app.command()
@a.reads_data
def inspect(
    data: a.Data,
    reading: a.Reading,
    backbone: a.BackboneName = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON and nothing else.")] = False,
) -> None:
    """Show what recordings hold, and a fit command for them."""
    from eegheads.analysis import inspection
    from eegheads.data.discovery import read_renaming
    from eegheads.data.read_options import Cut

    if isinstance(reading["rename"], str):
        reading["rename"] = read_renaming(reading["rename"])
    cut = Cut(**{key: value for key, value in reading.items() if key not in ("labels", "subjects", "skip_bad")})
    with warnings.catch_warnings(record=as_json) as notes, redirect_stdout(sys.stderr if as_json else sys.stdout):
        report = inspection.inspect(data, cut, backbone, reading["labels"], reading["subjects"])
    if as_json:
        print(json.dumps(report | {"notes": [str(note.message) for note in notes or ()]}, indent=2))
    else:
        _print_inspection(report)


def _print_inspection(report: dict[str, Any]) -> None:
    from eegheads.data.drop_log import USED, by_reason

    def pairs(table: dict[str, Any]) -> str:
        return listing([f"{name} ({value})" for name, value in table.items()], 40)

    account = report["account"]
    amplitude = "" if report["amplitude_uv"] is None else f"{report['amplitude_uv']:.4g} µV; "
    # MNE hands over volts whatever a file stores, so naming that unit would only mislead.
    plausible = report["unit"] == report["likely_unit"] != "arbitrary"
    unit = "the unit is plausible" if plausible else f"the likely unit of the numbers is {report['likely_unit']}"
    rows = {
        "Recordings": f"{report['recordings']}, {report['seconds']:g} s in all"
        + (f", {report['trials']} trials" if report["trials"] else ""),
        **{key.title(): f"{len(report[key])}: {listing(report[key])}" for key in ("subjects", "sessions", "runs")},
        "Rate": f"{listing(f'{rate:g}' for rate in report['rates'])} Hz",
        "EEG channels": f"{len(report['ch_names'])}: {listing(report['ch_names'], 300)}",
        "Other channels": pairs({name: fate for name, fate in account["channels"].items() if fate != USED}),
        "Flat channels": pairs({name: ", ".join(flat) for name, flat in report["flat_channels"].items()}),
        "Events": pairs(report["events"]),
        "Columns": listing(report["columns"], 40),
        "Amplitude": amplitude + unit,
    }
    if mapping := report.get("backbone"):
        rows[f"In {mapping['name']}"] = pairs(mapping["channels"])
    print(*(f"{title:<16}{text}" for title, text in rows.items()), sep="\n")
    for name, bad in report["bad_electrodes"].items():
        print(f"{'Bad electrodes':<16}{name}: {listing(f'{electrode} {fault}' for electrode, fault in bad.items())}")
    for fault in report["unreadable"].values():
        print(f"{'Unreadable':<16}{fault}")
    for fate, names in by_reason(account["files"]).items():
        if fate != USED and names[0] not in report["unreadable"]:
            print(f"{'Left out':<16}{listing(names)}: {fate}")
    for reason, count in account["dropped_trials"].items():
        print(f"{'Dropped trials':<16}{count}: {reason}")
    for warning in report["warnings"]:
        print(f"{'Warning':<16}{warning}")
    if report["command"]:
        print(f"\nTo train:\n  {report['command']}")
    else:
        print(
            "\nFound fewer than two classes, and `eegheads fit` needs two. Name their events with --events, or say "
            "with --labels where each recording's label is. `predict` and `pretrain` need no labels."
        )
