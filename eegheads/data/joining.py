"""Join the trials of several data sets into one study.

`Trials` imports this module, so here it goes under the name `Part`.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from eegheads.data.arrays import collect
from eegheads.data.common_signal import shared_signal
from eegheads.data.drop_log import USED
from eegheads.data.metadata import are_measurements, joined, missing_in, one_spelling
from eegheads.data.read_options import Cut
from eegheads.errors import EEGHeadsError, listing, notice
from eegheads.features import Signal
from eegheads.signals.channels import match_channels, modern_name
from eegheads.signals.filters import resample
from eegheads.signals.steps import Step

Part = Any
Parts = Mapping[str, Part]


def prefixed(prefixes: Any, names: Any) -> np.ndarray:
    return np.char.add(np.char.add(np.asarray(prefixes, str), "/"), np.asarray(names, str))


@dataclass
class JoinedSource:
    """Stands in for the `Source` of several sets, so that filters still act on their continuous recordings."""

    parts: Parts
    signal: Signal

    def __post_init__(self) -> None:
        sources = {name: part.source for name, part in self.parts.items() if part.source is not None}
        self.entries = [replace(e, name=f"{name}/{e.name}") for name, each in sources.items() for e in each.entries]
        self.events = sum((each.events for each in sources.values()), Counter[str]())
        self.windowed = any(each.windowed for each in sources.values())

    def read(self, filters: Sequence[Step] = ()) -> np.ndarray:
        def filtered(part: Part) -> Part:
            if part.source is None:
                return part.with_filters(filters)
            return part if tuple(filters) == part.filters else replace(part, store=part.source.read(filters))

        return joined_samples({name: filtered(part) for name, part in self.parts.items()}, self.signal)


def join(parts: Parts) -> Part:
    """All but the rest, which is that of the first part."""
    if empty := [name for name, part in parts.items() if not len(part)]:
        raise EEGHeadsError(f"The set {empty[0]} has no trials. Leave it out.")
    every = list(parts.values())
    if len({part.filters for part in every}) > 1:
        found = listing(f"{name}: {listing(part.filters)}" for name, part in parts.items())
        raise EEGHeadsError(f"The sets have been through different filters ({found}). Join them, and then filter.")
    signals = [(name, part.signal) for name, part in parts.items()]
    # Above the band of the slowest set, the signal would tell the sets apart.
    signal = shared_signal(signals, [each.duration for _, each in signals], "sets", lowest=True)
    names = np.repeat(list(parts), [len(part) for part in every])
    keys = ("subjects", "recordings", "sessions", "runs", "onsets", "ends")
    columns = {key: np.concatenate([getattr(part, key) for part in every]) for key in keys}
    columns |= {key: prefixed(names, columns[key]) for key in keys[:2]}
    within = [np.full(len(p), name) if p.datasets is None else prefixed(name, p.datasets) for name, p in parts.items()]
    known = {"cut": _cut(parts), "gain": _gain(parts), "source": _source(parts, signal), **_labels(parts), **columns}
    known |= {"account": _account(parts, signal), "datasets": np.concatenate(within)}
    if len({part.cut.window and part.cut.window[0] for part in every}) > 1:
        known["account"] |= {"unlike_starts": True}  # so the joined cut does not say where every trial's cue is
    known["metadata"] = joined([part.metadata for part in every], [len(part) for part in every])
    store = joined_samples(parts, signal)
    store.flags.writeable = known["source"] is None  # filtering reads the recordings again, and would miss an edit
    return replace(every[0], store=store, rows=np.arange(len(store)), signal=signal, **known)


def joined_samples(parts: Parts, signal: Signal) -> np.ndarray:
    def chunks() -> Iterator[np.ndarray]:
        for name, part in parts.items():
            channels = match_channels(signal.ch_names, part.signal.ch_names, name)
            yield from (
                resample(x[:, channels], part.signal.sfreq, signal.sfreq, signal.n_times) for x in part.chunks()
            )

    return collect(chunks(), sum(map(len, parts.values())))


def _source(parts: Parts, signal: Signal) -> JoinedSource | None:
    if not (continuous := [name for name, part in parts.items() if part.source is not None]):
        return None
    done = parts[continuous[0]].filters
    if done and (len(continuous) < len(parts) or any(step.per_trial for step in done)):
        notice(
            "The sets were filtered before they were joined, so further filters act on each trial alone. To filter "
            "the continuous recordings, join them first."
        )
        return None
    return JoinedSource(parts, signal)


def _gain(parts: Parts) -> float | None:
    if len(gains := {part.gain for part in parts.values()}) == 1:
        return gains.pop()
    arbitrary = listing(name for name, part in parts.items() if part.gain)
    notice(f"The unit of {arbitrary} is arbitrary, so amplitudes cannot be compared between the sets.")
    return None


def _cut(parts: Parts) -> Cut:
    """The choices on which the sets agree, and all their events unless one has two meanings."""
    cuts = [part.cut for part in parts.values()]
    agreed = {
        key.name: getattr(cuts[0], key.name)
        for key in fields(Cut)
        if all(getattr(cut, key.name) == getattr(cuts[0], key.name) for cut in cuts)
    }
    windows = {name: part.cut.window for name, part in parts.items() if part.cut.window and part.cut.events}
    if len(set(windows.values())) > 1:
        found = listing(f"{name} {start:g},{stop:g}" for name, (start, stop) in windows.items())
        notice(f"The sets were cut with different windows ({found}). A model cuts new recordings with the first.")
    pairs = [pair for cut in cuts for pair in (cut.events or {}).items()]
    events = dict(pairs)
    agreed["events"] = events if events and all(events[event] == label for event, label in pairs) else None
    agreed.setdefault("window", next(iter(windows.values()), None))
    agreed["implied"] = any(cut.implied for cut in cuts)
    return Cut(**agreed)


def _labels(parts: Parts) -> dict[str, Any]:
    if len(bare := [name for name, part in parts.items() if part.labels is None]) == len(parts):
        return {}
    if bare:
        raise EEGHeadsError(f"Some sets have labels and {listing(bare)} has none. Give labels to all or to none.")
    first = next(iter(parts.values()))
    columns = [_like(first, part, name) for name, part in parts.items()]
    names = {part.label_names for part in parts.values()} - {()}
    if len(names) > 1 and not first.several_labels:
        notice(f"The labels of the sets are from different columns ({listing(sorted(map(listing, names)))}).")
    labels = one_spelling(np.concatenate(columns))
    if labels.ndim == 1 and not are_measurements(labels):
        each = np.split(labels, np.cumsum([len(column) for column in columns[:-1]]))
        classes = dict(zip(parts, (np.unique(own[~missing_in(own)]).tolist() for own in each), strict=True))
        if len(set(map(tuple, classes.values()))) > 1:
            found = "; ".join(f"{name}: {listing(own, 6)}" for name, own in classes.items())
            notice(f"The sets do not have the same labels ({found}). If two mean the same, give them one name.")
    return {"labels": labels, "label_names": first.label_names if first.several_labels or len(names) == 1 else ()}


def _like(first: Part, part: Part, name: str) -> np.ndarray:
    """The labels of `part`, with their columns in the order of the `first`."""
    labels = np.asarray(part.labels)
    if labels.shape[1:] != np.shape(first.labels)[1:] or (
        labels.ndim == 2 and sorted(part.label_names) != sorted(first.label_names)
    ):
        raise EEGHeadsError(
            f"The labels of {name} are {labels.shape} ({listing(part.label_names)}), and those of the first set "
            f"{np.shape(first.labels)} ({listing(first.label_names)}). Give every set the same targets."
        )
    reorder = labels.ndim == 2 and first.label_names
    return labels[:, [part.label_names.index(key) for key in first.label_names]] if reorder else labels


def _account(parts: Parts, signal: Signal) -> dict[str, Any]:
    account: dict[str, Any] = {"files": {}, "channels": dict.fromkeys(signal.ch_names, USED), "recordings": {}}
    shared, dropped = set(map(modern_name, signal.ch_names)), Counter[str]()
    for name, part in parts.items():
        for key in ("files", "recordings"):
            account[key] |= {f"{name}/{file}": fate for file, fate in part.account.get(key, {}).items()}
        for channel, fate in part.account.get("channels", {}).items():
            if modern_name(channel) not in shared:
                account["channels"].setdefault(channel, "missing from some sets" if fate == USED else fate)
        dropped.update(part.account.get("dropped_trials", {}))
    return account | {"dropped_trials": dict(dropped)}
