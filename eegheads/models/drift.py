"""Whether new recordings are like those that a model was trained on."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from eegheads.data.identity import Groups
from eegheads.data.recording_measures import Measured, measured, recording_names
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError
from eegheads.hub.caveats import Caveat
from eegheads.signals.quality import EDGES, Measures, bad_electrodes, measure

_MOST_RECORDINGS, _COHORT = 200, 4
#: A recording differs if a measure is off by this factor, and by this many deviations of the training recordings.
_LIMITS = {"amplitude": (2.5, 3.0), "spectrum": (4.0, 4.0), "common": (1.8, 4.0), "level": (1.3, 2.5)}
_FAINT = -1.7  # a band that is fifty times weaker than the signal has been filtered out


def _measured(model: Any, trials: Trials, channels: Sequence[str], most: int | None = None) -> list[Measured]:
    """As the model gets them: after its steps, in its unit and with its channels."""
    preprocessing = replace(model.members[0].preprocessing, filters=model.filters)
    to = replace(trials.signal, ch_names=channels)
    return measured(trials, lambda sample: preprocessing.chunks(sample, to), most)


def summary_of(model: Any, trials: Trials) -> dict[str, Any]:
    """The median and the deviation of each measure over the training recordings. It holds nothing of any one."""
    channels = list(dict.fromkeys(name for member in model.members for name in member.signal.ch_names))
    found = [each.measures for each in _measured(model, trials, channels, _MOST_RECORDINGS)]
    stacked = {key: np.array([each[key] for each in found], float) for key in found[0]}
    return {
        "channels": channels,
        "top": min(trials.signal.sfreq, max(member.signal.sfreq for member in model.members)) / 2,
        "usual": {key: np.median(values, 0).round(3).tolist() for key, values in stacked.items()},
        "spread": {key: values.std(0).round(3).tolist() for key, values in stacked.items()},
    }


class _Usual:
    def __init__(self, summary: dict[str, Any]) -> None:
        try:
            self.channels, self.top = list(map(str, summary["channels"])), float(summary["top"])
            shapes = measure(np.zeros((1, len(self.channels), 2)), 2.0)
            self.usual, self.spread = (
                {key: np.array(summary[side][key], float).reshape(np.shape(each)) for key, each in shapes.items()}
                for side in ("usual", "spread")
            )
        except (KeyError, TypeError, ValueError):
            raise EEGHeadsError("The model's summary of its training data is damaged. Copy the model again.") from None
        self.limits = {k: np.maximum(math.log10(f), n * self.spread[k]) for k, (f, n) in _LIMITS.items()}
        self.read = np.array(EDGES[:-1]) < 0.8 * self.top

    def faults(self, found: Measures, sfreq: float) -> Iterator[tuple[str, dict[str, Any]]]:
        off = {key: found[key] - self.usual[key] for key in _LIMITS}
        bad = bad_electrodes(found, self.usual, self.spread)
        yield from (("electrode", {"electrode": self.channels[i], "fault": fault}) for i, fault in bad.items())
        if abs(off["amplitude"]) > self.limits["amplitude"]:
            yield "amplitude", {"way": "larger" if off["amplitude"] > 0 else "smaller"}
        yield from self._bandwidth(found, off["spectrum"], sfreq)
        # A wild electrode takes the others' share of what is common, whatever the reference.
        common = abs(off["common"]) > self.limits["common"] and set(bad.values()) <= {"is flat"}
        pattern = len(self.channels) > 3 and np.median(np.abs(off["level"])) > np.mean(self.limits["level"])
        if common or pattern:
            yield "reference", {}

    def _bandwidth(self, found: Measures, off: np.ndarray, sfreq: float) -> Iterator[tuple[str, dict[str, Any]]]:
        held, edges = self.read & (self.usual["spectrum"] > _FAINT), np.minimum(EDGES, self.top)
        if held.any() and sfreq / 2 < 0.9 * (high := float(edges[1:][held].max())):
            yield "rate", {"sfreq": sfreq, "high": high}
            held &= edges[1:] <= sfreq / 2
        beyond = np.abs(off) > self.limits["spectrum"]
        for way, bands in (("less", held & (off < 0)), ("more", self.read & (found["spectrum"] > _FAINT) & (off > 0))):
            if len(where := np.flatnonzero(bands & beyond)):
                spans = np.split(where, np.flatnonzero(np.diff(where) > 1) + 1)
                yield "bandwidth", {"way": way, "bands": [f"{edges[s[0]]:g} to {edges[s[-1] + 1]:g} Hz" for s in spans]}


def differences(model: Any, trials: Trials) -> list[Caveat]:
    """One caveat for each way in which recordings differ from the model's `summary`, with the names of them all."""
    usual = _Usual(model.summary)
    recordings = _measured(model, trials, usual.channels)
    found: dict[str, tuple[str, dict[str, Any], list[Measured]]] = {}
    for each in recordings:
        for kind, facts in usual.faults(each.measures, trials.signal.sfreq):
            found.setdefault(f"{kind}{facts}", (kind, facts, []))[2].append(each)
    for kind, facts in _of_cohort(usual, recordings):
        found[f"{kind}{facts}"] = kind, facts, recordings
    caveats, gain_matters = [], not all(member.backbone.ignores_gain for member in model.members)
    for kind, facts, own in found.values():
        if kind == "amplitude":
            off = np.median([each.measures["amplitude"] for each in own]) - usual.usual["amplitude"]
            facts = facts | {"factor": float(10 ** min(abs(off), 12))}
        if kind != "amplitude" or gain_matters:
            caveats.append(Caveat(kind, facts | {"recordings": [each.name for each in own]}))
    return caveats


def _of_cohort(usual: _Usual, recordings: list[Measured]) -> Iterator[tuple[str, dict[str, Any]]]:
    """What is within the range of single people may still be too much for the middle one of many."""
    people = Groups([each.subject for each in recordings])
    off = (
        np.median(people.mean(np.array([each.measures["amplitude"] for each in recordings]))) - usual.usual["amplitude"]
    )
    limit = max(math.log10(2), 4.5 * usual.spread["amplitude"] / math.sqrt(min(len(people), 9)))
    if len(people) >= _COHORT and abs(off) > limit:
        yield "amplitude", {"way": "larger" if off > 0 else "smaller"}


def marked_rows(model: Any, trials: Trials, caveats: Sequence[Caveat]) -> dict[str, np.ndarray]:
    """The column `caveats` of a table of predictions, or no column if no row needs a mark."""
    names, marks = recording_names(trials), [list[str]() for _ in range(len(trials))]
    for caveat in caveats:
        for row in np.flatnonzero(np.isin(names, caveat.facts.get("recordings", []))):
            marks[row].append(" ".join(filter(None, (caveat.kind, caveat.facts.get("electrode")))))
    if limit := (model.summary or {}).get("reject"):
        for row in np.flatnonzero(peak_to_peak(model.filtered(trials), model) > limit):
            marks[row].append("peak-to-peak")
    return {"caveats": np.array(["; ".join(dict.fromkeys(own)) for own in marks])} if any(marks) else {}


def peak_to_peak(trials: Trials, model: Any = None) -> np.ndarray:
    """Each trial's largest range in any channel, or in any of those of a trained `model`."""
    chunks = trials.chunks()
    if model is not None:
        preprocessing = replace(model.members[0].preprocessing, filters=model.filters)
        chunks = preprocessing.chunks(trials, replace(trials.signal, ch_names=model.summary["channels"]))
    return np.concatenate([np.ptp(x, axis=-1).max(-1) for x in chunks])
