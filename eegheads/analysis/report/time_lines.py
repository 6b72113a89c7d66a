"""Tables and pictures of whole recordings: events, and nights of sleep."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eegheads.analysis.report.figures import ACCENT, INK, Picture, canvas, picture
from eegheads.analysis.report.sheets import Sheet
from eegheads.data.spans import INSTANT, shares
from eegheads.data.stages import are_stages
from eegheads.evaluation.nights import Night, nights_in
from eegheads.evaluation.results import Result
from eegheads.models.annotating import Annotated
from eegheads.tasks.sleep import in_stage_order

_MOST_NIGHTS, _COLUMNS, _EVENT = 8, 1500, "#d9480f"
_EVENT_COLUMNS = {
    "hours": ("Hours", "seconds"),
    "events": ("Events", "count"),
    "detected": ("Detected", "count"),
    "false_alarms": ("False alarms", "count"),
    "sensitivity": ("Sensitivity", "score"),
    "precision": ("Precision", "score"),
    "f1": ("F1", "score"),
    "false_alarms_per_day": ("False alarms a day", "seconds"),
}


def tables_of(metrics: dict[str, Any]) -> dict[str, Sheet]:
    tables = {}
    if events := metrics.get("events"):
        people = [("Everyone", events), *events["per_subject"].items()]
        rows = [[name, *map(own.get, _EVENT_COLUMNS)] for name, own in people]
        tables["events"] = Sheet({"Subject": "name", **dict(_EVENT_COLUMNS.values())}, rows)
        columns = {"Threshold": "number", "Sensitivity": "score", "False alarms a day": "seconds"}
        tables["event-curve"] = Sheet(columns, list(zip(*events["curve"].values(), strict=True)))
    if sleep := metrics.get("sleep"):
        tables["stages"] = Sheet({"Stage": "name", "F1": "score"}, list(sleep["f1"].items()))
        nights = [((name, side), own[side]) for name, own in sleep["nights"].items() for side in ("scorer", "model")]
        tables |= {"nights": night_table(("Recording", "By"), nights)} if nights else {}
    return tables


def night_table(titles: Sequence[str], nights: Sequence[tuple[Sequence[str], dict[str, Any]]]) -> Sheet:
    """A row for each summary of a night, after the names that go under `titles`."""
    columns = dict.fromkeys(titles, "name") | {"Sleep time": "seconds", "Efficiency": "share", "Latency": "seconds"}
    rows = [
        [*names, own["sleep_time"], own["efficiency"], own["latency"], *own["minutes"].values()]
        for names, own in nights
    ]
    return Sheet(columns | dict.fromkeys(nights[0][1]["minutes"], "seconds"), rows)


def pictures_of(result: Result) -> dict[str, Picture]:
    pictures = {}
    if (events := result.metrics.get("events")) and events["events"]:
        pictures["false-alarms"] = alarm_curve(events)
    if result.metrics.get("sleep", {}).get("nights"):
        nights = dict(list(nights_in(result.predictions).items())[:_MOST_NIGHTS])
        pictures["hypnograms"] = hypnograms(nights, in_stage_order(result.model.labels))
    return pictures


@picture
def alarm_curve(events: dict[str, Any]) -> Figure:
    figure, panels = canvas(8.4, 3.2)
    axes, curve = panels[0, 0], events["curve"]
    axes.plot(curve["false_alarms_per_day"], curve["sensitivity"], ".-", color=ACCENT, clip_on=False)
    axes.plot(events["false_alarms_per_day"], events["sensitivity"], "o", color=_EVENT, clip_on=False)
    axes.set_xscale("symlog", linthresh=1)
    axes.xaxis.set_major_formatter("{x:g}")
    most = max(10, events["false_alarms_per_day"], *curve["false_alarms_per_day"])
    axes.set(xlabel="False alarms a day", ylabel="Sensitivity", xlim=(0, 1.2 * most), ylim=(0, 1.03))
    return figure


def _staircase(axes: Axes, spans: np.ndarray, stages: np.ndarray, order: Sequence[str], colour: str) -> None:
    """The line breaks where a page has no stage."""
    level = {name: place for place, name in enumerate(order)}
    times, levels = spans.ravel() / 3600, np.repeat([float(level[name]) for name in stages.tolist()], 2)
    breaks = 2 * (1 + np.flatnonzero(spans[1:, 0] - spans[:-1, 1] > INSTANT))
    axes.plot(np.insert(times, breaks, np.nan), np.insert(levels, breaks, np.nan), color=colour, linewidth=0.9)
    axes.set_yticks(range(len(order)), order)
    axes.set_ylim(len(order) - 0.6, -0.4)


@picture
def hypnograms(nights: Mapping[str, Night], order: Sequence[str]) -> Figure:
    figure, panels = canvas(8.4, 2.6 * len(nights), 2 * len(nights))
    for (name, night), (ours, theirs) in zip(nights.items(), panels.reshape(-1, 2), strict=True):
        _staircase(ours, night.spans, night.model, order, ACCENT)
        _staircase(theirs, night.spans, night.scorer, order, INK)
        ours.set_title(name, loc="left")
        ours.set(ylabel="Model", xticklabels=[])
        theirs.set(ylabel="Scorer")
    panels[-1, 0].set_xlabel("Hours from the start of the recording")
    return figure


@picture
def time_line(found: Annotated) -> Figure:
    figure, panels = canvas(8.4, 2.2)
    axes, spans = panels[0, 0], shares(found.windows)
    axes.set(xlim=(0, found.seconds / 3600), xlabel="Hours from the start of the recording")
    if found.rule is None:
        order = in_stage_order(found.labels) if are_stages(found.labels) else found.labels
        _staircase(axes, spans, np.array(found.labels)[found.probabilities.argmax(1)], order, ACCENT)
        return figure
    # Each column shows its highest window, so that a short event stays visible in a day.
    count = min(_COLUMNS, max(1, int(found.seconds / np.diff(found.windows).max())))
    peaks, columns = np.full(count, np.nan), (spans.mean(1) / found.seconds * count).astype(int).clip(0, count - 1)
    np.fmax.at(peaks, columns, 1 - found.probabilities[:, found.rule.background])
    axes.stairs(peaks, np.linspace(0, found.seconds / 3600, count + 1), color=ACCENT, baseline=None, linewidth=0.8)
    axes.axhline(found.rule.threshold, color=INK, linestyle="--", linewidth=0.8)
    bars = [(onset / 3600, duration / 3600) for onset, duration, *_ in found.events()]
    axes.broken_barh(bars, (1.05, 0.08), color=_EVENT, linewidth=1)
    axes.set(ylim=(0, 1.15), ylabel="Probability of an event")
    return figure
