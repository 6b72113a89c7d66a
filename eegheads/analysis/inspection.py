"""Say what is in a folder of recordings, and how to train on it."""

import re
import shlex
import warnings
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from eegheads.data import harmony
from eegheads.data.cut import Cut, describe_events, event_counts
from eegheads.data.datasets import entries_of
from eegheads.data.discovery import find_participants
from eegheads.data.naming import names_a_group
from eegheads.data.recording import Entry, Recording
from eegheads.data.splits import in_order
from eegheads.data.tables import read_table
from eegheads.errors import EEGHeadsError, Notice, listing
from eegheads.features import Signal
from eegheads.signals import units
from eegheads.signals.channels import modern_name
from eegheads.utils.progress import track

_NOT_A_CLASS = re.compile(r"^(bad|edge|boundary|new segment|sync|\+\d)|[,=]", re.IGNORECASE)
_USUAL_SECONDS = 4.0


def inspect(data: str, cut: Cut, backbone: str | None = None, labels: str | None = None) -> dict[str, Any]:
    entries, cut = entries_of(data, cut, labels)
    found, unreadable = [], {}
    for entry in track(entries, "Reading", len(entries)):
        try:
            found.append((entry, Recording.from_header(entry.open(cut).header())))
        except EEGHeadsError as error:
            unreadable[entry.name] = str(error)
    if not found:
        raise EEGHeadsError(next(iter(unreadable.values())))
    headers = [header for _, header in found]
    events: Counter[str] = sum((Counter(event_counts(header.events)) for header in headers), Counter())
    if absent := cut.absent_from(events):
        raise EEGHeadsError(f"{data} has no event {listing(absent)}. Choose from: {describe_events(events)}.")
    if not (labels or cut.events or entries[0].label) and len(_classes(events)) < 2:
        with suppress(EEGHeadsError):  # labels can change who the subjects are; a guess that fails is no guess
            if guess := _label_source(entries):
                return inspect(data, cut, backbone, guess)
    shared = set.intersection(*({modern_name(name) for name in header.signal.ch_names} for header in headers))
    signal = harmony.common_signal(headers, [1.0] * len(headers)) if shared else None
    declared = units.standard_unit(cut.unit or headers[0].unit or "uV")
    stored = float(np.median([header.amplitude for header in headers]))
    microvolts = stored * units.MICROVOLTS.get(declared, 1.0)
    groups = {
        key: in_order(name for entry, header in found for name in np.ravel(header.groups.get(key, entry.groups[index])))
        for index, key in enumerate(("subjects", "sessions", "runs"))
    }
    report: dict[str, Any] = {
        "recordings": len(found),
        "unreadable": unreadable,
        **groups,
        "sfreq": max(header.signal.sfreq for header in headers),
        "rates": sorted({header.signal.sfreq for header in headers}),
        "ch_names": list(signal.ch_names) if signal else [],
        "other_channels": {name: kind for header in headers for name, kind in header.dropped.items()},
        "flat_channels": {header.name: header.flat for header in headers if header.flat},
        "seconds": round(sum(header.signal.duration * (header.n_epochs or 1) for header in headers), 3),
        "trials": sum(header.n_epochs or 0 for header in headers) or None,
        "events": dict(sorted(events.items())),
        "unit": cut.unit or headers[0].unit,
        "amplitude_uv": None if declared == units.ARBITRARY else microvolts,
        "likely_unit": declared
        if declared == units.ARBITRARY or not stored
        else units.likely_unit(microvolts, declared),
    }
    window = cut.window or _suggested_window(headers, cut.labels_of(events) or _classes(events))
    if backbone and signal:
        seconds = headers[0].signal.duration if headers[0].n_epochs and not cut.window else window[1] - window[0]
        report["backbone"] = _mapping(backbone, Signal(signal.ch_names, signal.sfreq, round(seconds * signal.sfreq)))
    report["command"] = _command(data, cut, backbone, labels, [entry for entry, _ in found], report, window)
    return report


def _classes(events: Counter[str]) -> list[str]:
    """The events that recur often enough to be classes."""
    least = max(2, max(events.values(), default=0) // 20)
    return sorted(name for name, count in events.most_common(12) if count >= least and not _NOT_A_CLASS.search(name))


def _suggested_window(headers: list[Recording], classes: Any) -> tuple[float, float]:
    """Up to the next event, between 0.8 s, which holds an evoked response, and 4 s."""
    steps = [
        np.diff(h.onsets[np.isin(h.events, list(classes))]) for h in headers if len(h.onsets) and h.events is not None
    ]
    gaps = np.concatenate([np.empty(0), *steps])
    shortest = min(header.signal.duration for header in headers)
    seconds = min(float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else _USUAL_SECONDS, _USUAL_SECONDS, shortest)
    return 0.0, float(int(seconds)) if seconds >= 1 else min(0.8, shortest)


def _mapping(name: str, signal: Signal) -> dict[str, Any]:
    """How each channel reaches a backbone. A named checkpoint needs no download for this."""
    from eegheads.backbones.base import BACKBONES
    from eegheads.backbones.checkpoints import published
    from eegheads.models.auto import AutoBackbone

    entry = published().get(name, {})
    architecture = entry.get("backbone", name)
    options: dict[str, Any] = (
        {"montage": "pairs", "pairs": 16 if name.endswith("16") else 18} if entry and architecture == "biot" else {}
    )
    build = AutoBackbone.create if architecture in BACKBONES.names() else AutoBackbone.from_pretrained
    with warnings.catch_warnings(action="ignore", category=Notice):
        backbone = build(
            architecture, Signal(signal.ch_names, signal.sfreq, max(signal.n_times, round(signal.sfreq))), **options
        )
    rows, channels = backbone.input_signal.ch_names, {}
    for channel in signal.ch_names:
        pairs = [
            row for row in rows if {modern_name(channel), modern_name(channel).partition("-")[0]} & set(row.split("-"))
        ]
        used = "matched" if channel in rows or not pairs else f"derives {', '.join(pairs)}"
        channels[channel] = used if channel in backbone.signal.ch_names else "dropped"
    return {"name": backbone.name, "sfreq": backbone.input_signal.sfreq, "rows": list(rows), "channels": channels}


def _label_source(entries: list[Entry]) -> str | None:
    """A guess at where one label for each recording is kept."""
    if entries[0].path is None or len(entries) < 2:
        return None
    root = entries[0].path.parents[len(Path(entries[0].name).parts) - 1]
    if table := next((path for path in sorted(root.glob("*.[ct]sv")) if "label" in path.stem.lower()), None):
        return str(table)
    if participants := find_participants(root):
        people = read_table(participants, "participant_id")
        values = {key: {row[key] for row in people.rows} - {"", "n/a"} for key in people.columns[1:]}
        varied = [key for key, found in values.items() if 1 < len(found) <= max(2, len(people.rows) // 2)]
        return next(iter(sorted(varied, key=lambda key: key in ("sex", "gender", "age", "hand"))), None)
    folders = {Path(entry.name).parts[0] for entry in entries}
    if any(map(names_a_group, folders)):
        return None
    return "folders" if all("/" in entry.name for entry in entries) and 1 < len(folders) < len(entries) else None


def _command(
    data: str, cut: Cut, backbone: str | None, labels: str | None, entries: list[Entry], report: dict, window: tuple
) -> str | None:
    """None where the data show fewer than two classes."""
    words = [
        "eegheads",
        "fit",
        "linear-probe" if backbone else "scratch",
        data,
        *(["--backbone", backbone] if backbone else []),
    ]
    classes, continuous = _classes(Counter(report["events"])), report["trials"] is None
    if labels:
        words += ["--labels", labels]
    by_events = not (labels or cut.events) and entries[0].label is None
    if by_events and len(classes if continuous else report["events"]) < 2:
        return None
    if cut.events or (continuous and by_events):
        events = cut.events or {name: name for name in classes}
        words += ["--events", ",".join(f"{event}={label}" for event, label in events.items())]
    if continuous or cut.window:
        words += ["--window", f"{window[0]:g},{window[1]:g}"]
    if backbone and continuous and window[1] - window[0] < 1 and report["backbone"]["sfreq"] == 200:
        words += ["--set", "backbone.pad=true"]
    if cut.unit or report["likely_unit"] != units.standard_unit(report["unit"] or "uV") or not report["unit"]:
        words += ["--unit", report["likely_unit"]]
    words += ["--sfreq", f"{cut.sfreq:g}"] if cut.sfreq else []
    words += ["--rename", ",".join(f"{old}={new}" for old, new in cut.rename.items())] if cut.rename else []
    words += ["--channels", ",".join(cut.channels)] if cut.channels else []
    words += ["--rest", cut.rest] if cut.rest else []
    words += ["--allow-gaps"] * cut.allow_gaps + ["--skip-bad"] * bool(report["unreadable"])
    if len(report["subjects"]) < 2:
        words += ["--split", next((key[:-1] for key in ("sessions", "runs") if len(report[key]) > 1), "block")]
    return shlex.join([*words, "--out", "run"])
