"""Run a model over whole recordings, and join its answers into events or stages."""

import math
from contextlib import nullcontext
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, get_args

import numpy as np

from eegheads.data.datasets import entries_of
from eegheads.data.discovery import read_renaming
from eegheads.data.identity import Groups, Identity
from eegheads.data.read_options import Cut
from eegheads.data.source import Source
from eegheads.data.stages import are_stages
from eegheads.data.stretches import Stretches
from eegheads.errors import AdaptationNotice, EEGHeadsError, FewTrialsNotice, Notice, listing, notice, unheard, unknown
from eegheads.hub.caveats import tell
from eegheads.models.adaptive import Adaptation
from eegheads.tasks.events import EventRule, joined
from eegheads.utils.progress import track

_READING = ("subjects", "unit", "sfreq", "rename", "channels", "allow_gaps", "skip_bad")
_CHECKED = 24  # windows of a recording, where the sample serves only to compare it with the training data
_ADAPTED = 4  # stretches' worth of windows, from which a new session gets its statistics


@dataclass(frozen=True, eq=False)
class Annotated:
    """A model's answers for one recording. `windows` has each one's start and stop in seconds."""

    name: str
    subject: str
    seconds: float
    windows: np.ndarray
    probabilities: np.ndarray
    labels: list[str]
    #: None for a model of stages, which has no background.
    rule: EventRule | None

    def events(self) -> list[tuple[float, float, str, float]]:
        """The onset, duration, label and mean probability of each."""
        found = joined(self.windows, self.probabilities, self.rule)
        return [(start, stop - start, self.labels[number], sure) for start, stop, number, sure in found]

    def annotations(self) -> Any:
        import mne

        events = self.events()
        return mne.Annotations(*([event[part] for event in events] for part in range(3)))


def saved_rule(model: Any) -> dict[str, Any]:
    """The key of the config, which a model without a rule does not have."""
    return {} if model.event_rule is None else {"event_rule": asdict(model.event_rule)}


def rule_in(config: dict[str, Any]) -> EventRule | None:
    rule = EventRule(**config["event_rule"]) if "event_rule" in config else None
    if rule is not None and not 0 <= rule.background < len(config["labels"]):
        raise ValueError("the background of its event_rule is none of its labels")
    return rule


def rule_of(model: Any, cut: Cut) -> EventRule | None:
    """The model's own, or else the plain one if `cut` names a background that it knows."""
    names = list(map(str, model.labels))
    return model.event_rule or (EventRule(names.index(cut.background)) if cut.background in names else None)


def _rule(model: Any, changes: dict[str, float | None]) -> EventRule | None:
    if model.task.name != "classification":
        raise EEGHeadsError(f"annotate joins classes into events, and this model does {model.task.name}. Use predict.")
    rule = rule_of(model, model.members[0].preprocessing.cut)
    given: dict[str, Any] = {key: value for key, value in changes.items() if value is not None}
    if rule is None and given:
        raise EEGHeadsError(
            f"{listing(given)} can act only on events, and this model has no background class. Drop that, or fit a "
            "model with --background."
        )
    if rule is None and not are_stages(model.labels):
        notice(f"The model has no background class, so every moment gets one of {listing(model.labels)}.")
    if rule is not None and model.event_rule is None and "threshold" not in given:
        notice(f"No threshold was chosen for this model, so it is {rule.threshold:g}.")
    return rule and replace(rule, **given)


def _source(model: Any, data: Any, stride: float | None, subject: str | None, reading: dict[str, Any]) -> Source:
    if idle := [key for key, value in reading.items() if key not in _READING and value is not None]:
        raise EEGHeadsError(
            f"annotate reads whole recordings in the model's own windows, so it takes no {listing(idle)}. Drop that."
        )
    usual, options = model.members[0].preprocessing.cut, {key: reading.get(key) for key in _READING}
    seconds = usual.window[1] - usual.window[0] if usual.window else model.signal.duration
    subjects, skip_bad = options.pop("subjects"), bool(options.pop("skip_bad"))
    if options["rename"] is not None and not hasattr(options["rename"], "items"):
        options["rename"] = read_renaming(options["rename"])
    step = min(usual.stride or seconds, seconds) if stride is None else stride
    cut = Cut(window=(0.0, seconds), stride=step, **options)  # type: ignore[arg-type]
    if step > seconds:
        raise EEGHeadsError(f"A stride of {step:g} s would skip time between the model's windows of {seconds:g} s.")
    if getattr(model, "context", 0) and not math.isclose(step, min(usual.stride or seconds, seconds)):
        raise EEGHeadsError("This model has learned its context at the stride that it was trained with. Drop stride.")
    entries, _ = entries_of(data, cut, None, subjects)
    source = Source(entries, cut, replace(usual, events=None, window=None, background=None, stride=None), skip_bad)
    if subject is not None:
        source.columns["subjects"] = np.full(len(source.columns["subjects"]), str(subject))
    return source


def _answers(model: Any, stretches: Stretches, rows: np.ndarray, adaptation: Adaptation) -> np.ndarray:
    """The probabilities for the `rows` of one session, whose recordings share their statistics."""
    names = stretches.source.columns["recordings"][rows]
    recordings = np.split(rows, 1 + np.flatnonzero(names[1:] != names[:-1]))
    adapts = model.adaptive and adaptation == "offline"
    count = _ADAPTED * stretches.size if adapts else min(_CHECKED * len(recordings), _ADAPTED * stretches.size)
    sample = stretches.trials(rows[np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(int)])
    with unheard(*(() if adapts else (AdaptationNotice, FewTrialsNotice))):
        estimates, caveats = model._checked_estimate(sample, adaptation)
    tell(caveats)
    # Overlapping windows are several to each length that the context spans.
    margin = getattr(model, "context", 0) * math.ceil(sample.signal.duration / (sample.cut.stride or math.inf))
    if len(sample) == len(rows) <= stretches.size and not margin:  # the sample was all that there is
        return estimates
    adaptation = "none" if any(each.kind == "one_state" for each in caveats) else adaptation
    # One predictor for the whole session, or its statistics would start afresh at every stretch.
    online = model.online() if adaptation == "online" else None
    with unheard(Notice), nullcontext() if online else model.visiting(sample, adaptation):
        del sample
        estimate = online.estimate if online else partial(model.estimate, adaptation="none")
        parts = (part for own in recordings for part in stretches.along(own, margin))
        total = sum(math.ceil(len(own) / stretches.size) for own in recordings)
        return np.concatenate([estimate(trials)[inner] for trials, inner in track(parts, "Annotating", total)])


def annotate_all(
    model: Any,
    data: Any,
    changes: dict[str, float | None],
    stride: float | None,
    subject: str | None,
    adaptation: Adaptation | None,
    reading: dict[str, Any],
    alone: bool = False,
) -> list[Annotated]:
    """The answers for each recording in `data`, which may have to be one `alone`. `changes` are those to the rule."""
    rule, adaptation = _rule(model, changes), adaptation or model.adaptation
    if adaptation not in get_args(Adaptation):
        raise unknown("adaptation", str(adaptation), get_args(Adaptation))
    if adaptation == "online" and getattr(model, "context", 0):
        raise EEGHeadsError(
            "A model with context reads later windows, so it cannot adapt online. Give offline or none."
        )
    source = _source(model, data, stride, subject, reading)
    columns, facts = source.columns, source.account["recordings"]
    if alone and len(facts) > 1:
        raise EEGHeadsError(f"annotate takes one recording, and these are {len(facts)}: {listing(facts, 4)}. Give one.")
    stretches = Stretches(source, () if adaptation == "online" else model.filters)
    names = (columns[key] for key in ("subjects", "subjects", "sessions", "runs", "recordings", "onsets", "ends"))
    probabilities = np.empty((len(columns["onsets"]), len(model.labels)))
    for rows in Identity(*names).groups("session").rows():
        probabilities[rows] = _answers(model, stretches, rows, adaptation)
    windows, recordings = np.c_[columns["onsets"], columns["ends"]], Groups(columns["recordings"])
    labels = list(map(str, model.labels))
    return [
        Annotated(
            name,
            str(columns["subjects"][own[0]]),
            facts[name]["seconds"],
            windows[own],
            probabilities[own],
            labels,
            rule,
        )
        for name, own in zip(recordings.names.tolist(), recordings.rows(), strict=True)
    ]
