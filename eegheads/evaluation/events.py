"""The scores of events on held-out recordings: counted in each fold, and summed in metrics.json."""

from collections import defaultdict
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from eegheads.data.identity import Groups, in_order
from eegheads.data.spans import as_spans, covered, length, united
from eegheads.data.timeline import BLOCKS
from eegheads.data.trials import Trials
from eegheads.models.annotating import rule_of
from eegheads.models.base import Model
from eegheads.tasks.event_scores import event_counts, scores_from
from eegheads.tasks.events import EventRule

THRESHOLDS = (0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 0.999)
_CLIP_SECONDS, _MOST_IN_EVENTS, _LEAST_SCORED = 600, 1 / 3, 0.5


@dataclass
class Scored:
    """The windows of one recording that a model has answered, and the true events among them."""

    subject: str
    windows: np.ndarray
    probabilities: np.ndarray
    true: np.ndarray
    #: The length of the recording, and how much of it the windows stand for.
    seconds: float
    watched: float

    def counts(self, rule: EventRule) -> np.ndarray:
        return event_counts(self.true, rule.spans(self.windows, self.probabilities), self.seconds)


def marks_in(trials: Trials) -> dict[str, np.ndarray]:
    """The true events of each recording, or nothing unless all were cut with a background."""
    facts, names = trials.account.get("recordings", {}), np.unique(trials.recordings).tolist()
    if not all("marks" in facts.get(name, ()) for name in names):
        return {}
    return {name: as_spans([mark[:2] for mark in facts[name]["marks"]]) for name in names}


def scored_recordings(trials: Trials, probabilities: np.ndarray) -> list[Scored]:
    found, recordings, marks = [], Groups(trials.recordings), marks_in(trials)
    for name, rows in zip(recordings.names.tolist(), recordings.rows(), strict=True):
        rows = rows[trials.onsets[rows].argsort(kind="stable")]
        windows, seconds = np.c_[trials.onsets[rows], trials.ends[rows]], trials.account["recordings"][name]["seconds"]
        watched = united(windows, 1.5 / trials.signal.sfreq)
        if seconds - watched[-1, 1] < trials.signal.duration:  # the end that no window fits into is watched too
            watched[-1, 1] = seconds
        true = marks[name][covered(marks[name] + [0, 1e-3], watched) > 0]
        found.append(
            Scored(str(trials.subjects[rows[0]]), windows, probabilities[rows], true, seconds, length(watched))
        )
    return found


def _why_not_whole(trials: Trials, recordings: list[Scored]) -> str | None:
    """Clips are told by all recordings of the study, so that every fold says the same."""
    facts = [each for each in trials.account["recordings"].values() if "marks" in each]
    events = [united(as_spans([mark[:2] for mark in each["marks"]])) for each in facts]
    counts, seconds = np.array(list(map(len, events))), np.array([each["seconds"] for each in facts])
    short = np.median(counts) == 1 and np.median(seconds) < _CLIP_SECONDS
    if np.mean(counts > 0) >= 0.9 and (short or sum(map(length, events)) > _MOST_IN_EVENTS * seconds.sum()):
        return "the recordings look like clips that were cut around their events"
    watched, spanned = sum(each.watched for each in recordings), sum(np.ptp(each.windows) for each in recordings)
    in_blocks = all(len(united(each.windows, trials.signal.duration / 2)) <= BLOCKS for each in recordings)
    in_events = sum(length(each.true) for each in recordings) > _MOST_IN_EVENTS * watched
    if watched < _LEAST_SCORED * spanned and (in_events or not in_blocks):
        return "most windows of the recordings are not among the trials"
    return None


def event_record(model: Model, trials: Trials, probabilities: np.ndarray) -> dict[str, Any]:
    """A fold's counts, for its record: true events, those detected, false alarms and seconds."""
    if not (len(trials) and marks_in(trials) and (rule := rule_of(model, trials.cut))):
        return {}
    if reason := _why_not_whole(trials, recordings := scored_recordings(trials, probabilities)):
        return {"no_events": reason}
    people: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(4))
    for each in recordings:
        people[each.subject] += [*each.counts(rule), each.watched]
    curve = [sum(each.counts(replace(rule, threshold=level)) for each in recordings) for level in THRESHOLDS]
    counts = {name: own.tolist() for name, own in people.items()}
    return {"event_rule": asdict(rule), "event_counts": counts, "event_curve": np.array(curve).tolist()}


def event_metrics(records: list[dict[str, Any]]) -> dict[str, Any]:
    """The key `events` of metrics.json, or `no_events` with the reason, or nothing where there is no background."""
    if reason := next((record["no_events"] for record in records if "no_events" in record), None):
        return {"no_events": f"Events are not scored, since {reason}. A rate of false alarms needs whole recordings."}
    if not (records := [record for record in records if "event_counts" in record]):
        return {}
    seeds, people = len({record["seed"] for record in records}), defaultdict[str, Any](float)
    for name, counts in (item for record in records for item in record["event_counts"].items()):
        people[name] += np.array(counts)
    total, points = (
        np.sum(list(people.values()), 0) / seeds,
        np.sum([each["event_curve"] for each in records], 0) / seeds,
    )
    curve = [scores_from(events, detected, alarms, total[3]) for events, detected, alarms in points]
    return {
        "events": {
            **scores_from(*total),
            "per_subject": {name: scores_from(*people[name] / seeds) for name in in_order(people)},
            "curve": {
                "threshold": list(THRESHOLDS),
                **{key: [point[key] for point in curve] for key in ("sensitivity", "false_alarms_per_day")},
            },
        }
    }
