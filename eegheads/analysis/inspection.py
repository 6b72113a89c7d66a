"""Say what is in a folder of recordings, and how to train on it."""

import math
import re
import shlex
import warnings
from collections import Counter
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from eegheads.analysis.studies import usual_cut
from eegheads.data.common_signal import common_signal
from eegheads.data.datasets import entries_of
from eegheads.data.discovery import Entries
from eegheads.data.drop_log import account_of, without_facts
from eegheads.data.events import settle_names
from eegheads.data.leaks import find_leaks
from eegheads.data.metadata import is_missing, numbers_in
from eegheads.data.naming import names_a_group
from eegheads.data.read_options import Cut, CutOfOneSet, describe_events, event_counts
from eegheads.data.recording import Entry, Recording
from eegheads.data.recording_measures import measured
from eegheads.data.roles import may_name_people, role_of
from eegheads.data.sites import study_roots
from eegheads.data.source import Source
from eegheads.data.splits import in_order
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, Notice, listing, notice
from eegheads.features import Signal
from eegheads.signals import units
from eegheads.signals.channels import modern_name
from eegheads.signals.quality import bad_electrodes
from eegheads.utils.progress import track

_NOT_A_CLASS = re.compile(r"^(bad|edge|boundary|new segment|sync|\+\d)|[,=]", re.IGNORECASE)
_USUAL_SECONDS, _MOST_NUMBERS = 4.0, 2**28


def inspect(
    data: Any, cut: Cut, backbone: str | None = None, labels: str | None = None, subjects: str | None = None
) -> dict[str, Any]:
    # By the start of the names of their people and files, which is empty unless there are several studies.
    studies: dict[str, Any] = {}
    for prefix, place in ({f"{k}/": v for k, v in study_roots(data, labels, subjects).items()} or {"": data}).items():
        studies[prefix], cut = entries_of(place, cut, labels, subjects)
    listed = [(prefix, entry) for prefix, own in studies.items() for entry in own]
    found, unreadable, labelled = [], {}, labels or listed[0][1].label
    for prefix, entry in track(listed, "Reading", len(listed)):
        try:
            header = Recording.from_header(entry.open(cut).header())
            found.append((prefix, entry, replace(header, name=prefix + header.name)))
        except EEGHeadsError as error:
            unreadable[prefix + entry.name] = str(error)
    if not found:
        raise EEGHeadsError(next(iter(unreadable.values())))
    headers = [header for *_, header in found]
    settle_names(headers, cut)
    events: Counter[str] = sum((Counter(event_counts(header.events)) for header in headers), Counter())
    if absent := cut.lacking_in(events):
        raise EEGHeadsError(f"The data have no event {listing(absent)}. Choose from: {describe_events(events)}.")
    cut = cut if labelled else usual_cut(headers, cut)
    if not (labelled or cut.events) and len(_classes(events)) < 2:
        with suppress(EEGHeadsError):  # labels can change who the subjects are; a guess that fails is no guess
            guess, *others = set(map(_label_source, studies.values()))
            if guess and not others and (len(studies) == 1 or guess != "folders"):
                return inspect(data, cut, backbone, guess, subjects)
    shared = set.intersection(*({modern_name(name) for name in header.signal.ch_names} for header in headers))
    signal = common_signal(headers, [1.0] * len(headers)) if shared else None
    declared = units.standard_unit(cut.unit or headers[0].unit or "uV")
    stored = float(np.median([header.amplitude for header in headers]))
    microvolts = stored * units.MICROVOLTS.get(declared, 1.0)
    groups = {
        key: in_order(
            prefix + str(name) if prefix and key == "subjects" else name
            for prefix, entry, header in found
            for name in np.ravel(header.groups.get(key, entry.groups[index]))
        )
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
    planned = _planned(cut, labels or found[0][1].label, report, window)
    readable = {prefix: _readable(own, prefix, unreadable) for prefix, own in studies.items()}
    report |= _rehearsal(readable, planned or cut, headers, report["ch_names"])
    flags = {"--backbone": backbone, "--labels": labels, "--subjects": subjects, "--task": report["task"]}
    report["command"] = planned and _command(data, planned, flags, report)
    return report


def _planned(cut: Cut, labelled: Any, report: dict[str, Any], window: tuple[float, float]) -> Cut | None:
    """How the suggested command would cut the data; None where they show fewer than two classes."""
    classes, continuous = _classes(Counter(report["events"])), report["trials"] is None
    by_events = not cut.events and labelled is None
    if by_events and len(classes if continuous else report["events"]) < 2:
        return None
    doubtful = cut.unit or report["likely_unit"] != units.standard_unit(report["unit"] or "uV") or not report["unit"]
    return replace(
        cut,
        events=cut.events or ({name: name for name in classes} if continuous and by_events else None),
        window=window if continuous else cut.window,
        unit=report["likely_unit"] if doubtful else None,
    )


def _readable(entries: list[Entry], prefix: str, unreadable: dict[str, str]) -> Entries:
    faults = {e.name: f"unreadable: {unreadable[prefix + e.name]}" for e in entries if prefix + e.name in unreadable}
    return Entries(
        (entry for entry in entries if entry.name not in faults),
        getattr(entries, "left_out", {}) | faults,
        getattr(entries, "label_names", ()),
        getattr(entries, "people", None),
    )


def _rehearsal(studies: dict[str, Entries], cut: Cut, headers: list[Recording], channels: list[str]) -> dict[str, Any]:
    """The account and the warnings that `fit` would give. A large set is searched for leaks in an even sample."""
    left_out = {prefix + name: why for prefix, own in studies.items() for name, why in own.left_out.items()}
    account = account_of(headers, channels, left_out, [])
    if cut.window is None and headers[0].n_epochs is None:
        cut = replace(cut, window=(0.0, min(_USUAL_SECONDS, *(header.signal.duration for header in headers))))
    numbers = sum(len(h.signal.ch_names) * h.signal.n_times * (h.n_epochs or 1) for h in headers)
    task, bad, columns = None, {}, []
    cut = replace(cut, unit=cut.unit or (None if headers[0].unit else units.ARBITRARY))
    if len(studies) > 1:
        cut = CutOfOneSet(**{field.name: getattr(cut, field.name) for field in fields(cut)})
    try:
        sources = {prefix: Source(own, cut) for prefix, own in studies.items() if own}
        account = sources[""].account if "" in sources else account
        columns = list(dict.fromkeys(key for each in sources.values() for key in each.metadata if key != "labels"))
        if sampled := 1 < (step := math.ceil(numbers / _MOST_NUMBERS)) < len(headers):
            notice(f"The check for leaks reads one recording in {step}; `fit` reads them all.")
            sources = {
                prefix: Source(Entries(own[::step], {}, own.label_names, own.people), cut)
                for prefix, own in studies.items()
                if own
            }
        parts = {prefix[:-1]: Trials._from_source(each)._in_sets() for prefix, each in sources.items()}
        trials = parts[""] if "" in parts else Trials.concat(parts)
        account = account if sampled or "" in parts else trials.account
        task, bad = _likely_task(trials), _bad_electrodes(trials)
        found = find_leaks(trials, _strata(trials, task) if task else None)
    except EEGHeadsError as error:
        found = [f"The trials could not be cut, so they were not checked for leaks. {error}"]
    return {
        "account": without_facts(account),
        "warnings": found,
        "task": task,
        "bad_electrodes": bad,
        "columns": columns,
    }


def _bad_electrodes(trials: Trials) -> dict[str, dict[str, str]]:
    found = {each.name: bad_electrodes(each.measures) for each in measured(trials)}
    return {name: {trials.signal.ch_names[i]: fault for i, fault in bad.items()} for name, bad in found.items() if bad}


def _strata(trials: Trials, task: str) -> np.ndarray:
    from eegheads.tasks.base import TASKS  # which needs torch, and `inspect` is otherwise quick without it

    return TASKS[task].of(trials).strata(trials)


def _likely_task(trials: Trials) -> str | None:
    """None for classes, which need no --task."""
    values = None if trials.labels is None else numbers_in(trials.labels)
    if trials.several_labels:
        return "multilabel" if values is None or set(values[np.isfinite(values)]) <= {0, 1} else "regression"
    measured = values is not None and np.asarray(trials.labels).dtype.kind == "f" and len(np.unique(values)) > 4
    return "regression" if measured and (trials.label_names or len(np.unique(np.asarray(trials.labels))) > 40) else None


def _classes(events: Counter[str]) -> list[str]:
    """The events that recur often enough to be classes."""
    least = max(2, max(events.values(), default=0) // 20)
    return sorted(name for name, count in events.most_common(12) if count >= least and not _NOT_A_CLASS.search(name))


def _suggested_window(headers: list[Recording], classes: Any) -> tuple[float, float]:
    """Up to the next event, between 0.8 s, which holds an evoked response, and 4 s."""
    continuous = [h for h in headers if h.n_epochs is None and len(h.onsets)]
    steps = [np.diff(h.onsets[np.isin(h.events, list(classes))]) for h in continuous if h.events is not None]
    gaps = np.concatenate([np.empty(0), *steps])
    shortest = min(header.signal.duration for header in headers)
    seconds = min(float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else _USUAL_SECONDS, _USUAL_SECONDS, shortest)
    return 0.0, float(int(seconds)) if seconds >= 1 else min(0.8, shortest)


def _mapping(name: str, signal: Signal) -> dict[str, Any]:
    """How each channel reaches a backbone. A named checkpoint needs no download for this."""
    from eegheads.backbones.base import BACKBONES
    from eegheads.backbones.braindecode.backbone import PREFIX
    from eegheads.backbones.checkpoints import published
    from eegheads.models.auto import AutoBackbone, is_architecture

    entry = published().get(name, {})
    architecture = PREFIX + entry["network"] if "network" in entry else entry.get("backbone", name)
    options: dict[str, Any] = (
        {"montage": "pairs", "pairs": 16 if name.endswith("16") else 18} if entry and architecture == "biot" else {}
    )
    build = AutoBackbone.create if is_architecture(architecture) else AutoBackbone.from_pretrained
    with warnings.catch_warnings(action="ignore", category=Notice):
        # A recording is not cut yet, and a foreign network is run once on a trial of this length.
        samples = max(signal.n_times, round(signal.sfreq)) if architecture in BACKBONES.names() else 4 * signal.sfreq
        backbone = build(architecture, Signal(signal.ch_names, signal.sfreq, round(samples)), **options)
    rows, channels = backbone.input_signal.ch_names, {}
    for channel in signal.ch_names:
        pairs = [
            row for row in rows if {modern_name(channel), modern_name(channel).partition("-")[0]} & set(row.split("-"))
        ]
        used = "matched" if channel in rows or not pairs else f"derives {', '.join(pairs)}"
        channels[channel] = used if channel in backbone.signal.ch_names else "dropped"
    return {
        "name": getattr(backbone, "network", backbone.name),
        "sfreq": backbone.input_signal.sfreq,
        "rows": list(rows),
        "channels": channels,
    }


def _label_source(entries: list[Entry]) -> str | None:
    """A guess at where one label for each recording is kept."""
    if entries[0].path is None or len(entries) < 2:
        return None
    root = entries[0].path.parents[len(Path(entries[0].name).parts) - 1]
    if table := next((path for path in sorted(root.glob("*.[ct]sv")) if "label" in path.stem.lower()), None):
        return str(table)
    people = getattr(entries, "people", None)
    titles = [key for key in entries[0].metadata if key != "task"]
    columns = {key: [entry.metadata.get(key, "") for entry in entries] for key in titles}
    if people is not None:
        columns = {key: people.cells(key) for key in people.columns} | columns
    if (varied := [key for key, cells in columns.items() if _may_hold_classes(key, cells)]) or people:
        return min(varied, key=lambda key: key.rpartition(".")[2] in ("sex", "gender", "age", "hand"), default=None)
    folders = {Path(entry.name).parts[0] for entry in entries}
    if any(map(names_a_group, folders)):
        return None
    return "folders" if all("/" in entry.name for entry in entries) and 1 < len(folders) < len(entries) else None


def _may_hold_classes(title: str, cells: list[str]) -> bool:
    values = {cell for cell in cells if not is_missing(cell, False)}
    names = title.endswith("acq_time") or (title != "patient" and (role_of(title) or may_name_people(title)))
    return not names and 1 < len(values) <= max(2, len(cells) // 2)


def _command(data: Any, cut: Cut, flags: dict[str, str | None], report: dict[str, Any]) -> str:
    words = ["eegheads", "fit", "auto", *([data] if isinstance(data, str) else data)]
    words += [word for flag, value in flags.items() if value for word in (flag, value)]
    words += ["--events", ",".join(f"{event}={label}" for event, label in cut.events.items())] if cut.events else []
    if cut.window:
        words += ["--window", f"{cut.window[0]:g},{cut.window[1]:g}"]
        if cut.window[1] - cut.window[0] < 1 and report.get("backbone", {}).get("sfreq") == 200:
            words += ["--set", "backbone.pad=true"]
    words += ["--background", cut.background] if cut.background else []
    words += ["--stride", f"{cut.stride:g}"] if cut.stride else []
    words += ["--unit", cut.unit] if cut.unit else []
    words += ["--sfreq", f"{cut.sfreq:g}"] if cut.sfreq else []
    words += ["--rename", ",".join(f"{old}={new}" for old, new in cut.rename.items())] if cut.rename else []
    words += ["--channels", ",".join(cut.channels)] if cut.channels else []
    words += ["--rest", cut.rest] if cut.rest else []
    words += ["--allow-gaps"] * cut.allow_gaps + ["--skip-bad"] * bool(report["unreadable"])
    split = next((key for key in ("subjects", "sessions", "runs") if len(report[key]) > 1), "blocks")
    words += ["--split", split[:-1]] * (split != "subjects")
    return shlex.join([*words, "--cv", str(min(4, len(report.get(split, range(4))))), "--out", "run"])
