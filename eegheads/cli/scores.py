"""Scores on the terminal."""

from typing import Any

from eegheads.hub.wording import p_words

_MOST_SUBJECTS = 12


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:z.3f}"


def _span(interval: list[float] | None) -> str:
    return " to ".join(map(_number, interval)) if interval else "-"


def _table(titles: list[str], rows: dict[str, list[str]]) -> None:
    print()
    for name, cells in (("", titles), *rows.items()):
        print(
            f"{name:<20}"
            + "".join(f"{cell:>{max(10, 2 + len(title))}}" for cell, title in zip(cells, titles, strict=True))
        )


def print_scores(metrics: dict[str, Any]) -> None:
    if metrics.get("verdict"):
        print(metrics["verdict"])
    if people := metrics.get("subject_level"):
        print(f"One answer a person, for {people['subjects']} people ({p_words(people['p_value'])} against chance):")
        rows = {
            name: [_number(people[name]), _span(people["interval"][name]), _number(chance)]
            for name, chance in people["chance_levels"].items()
        }
        _table(["score", "    95% interval", "chance"], rows)
        print()
    print(metrics["protocol"])
    if not metrics["per_subject"]:
        return
    rows = {
        name: list(map(_number, (metrics[name], chance, metrics["overall"][name])))
        for name, chance in metrics["chance_levels"].items()
    }
    _table(["subjects alike", "chance", "trials alike"], rows)
    if len(targets := metrics.get("per_target", ())) > 1:
        _table(list(rows), {label: [_number(own[name]) for name in rows] for label, own in targets.items()})
    if not people:
        if interval := metrics["interval"][name := next(iter(rows))]:
            print(f"\nThe 95% interval of the {name} over subjects is {_span(interval)}.", end="")
        each = sorted(metrics["per_subject"].values())
        named = ", ".join(f"{name} {value:.2f}" for name, value in metrics["per_subject"].items())
        print(
            "\nBy subject:",
            named if len(each) <= _MOST_SUBJECTS else f"{each[0]:.2f} to {each[-1]:.2f}; see metrics.json",
        )
    _print_rivals(metrics, next(iter(rows)))
    _print_whole_recordings(metrics)


def _print_whole_recordings(metrics: dict[str, Any]) -> None:
    if events := metrics.get("events"):
        print(
            f"\nEvents: {events['detected']:g} of {events['events']:g} detected in {events['hours']:.1f} hours, with "
            f"{events['false_alarms_per_day']:.1f} false alarms a day.\nSensitivity {_number(events['sensitivity'])}, "
            f"precision {_number(events['precision'])}, F1 {_number(events['f1'])}."
        )
    if "no_events" in metrics:
        print(f"\n{metrics['no_events']}")
    if sleep := metrics.get("sleep"):
        stages = ", ".join(f"{stage} {_number(value)}" for stage, value in sleep["f1"].items())
        print(
            f"\nSleep: kappa {_number(sleep['kappa'])}, macro F1 {_number(sleep['macro_f1'])}. F1 by stage: {stages}."
        )


def _print_rivals(metrics: dict[str, Any], name: str) -> None:
    if sets := metrics.get("per_dataset"):
        levels = {key: own.get("subject_level", own) for key, own in sets.items()}
        cells = {
            key: [_number(own[name]), _span(own["interval"]), _number(own["chance"])] for key, own in levels.items()
        }
        _table(["by data set", "    95% interval", "chance"], cells)
    if controls := metrics.get("control_details"):
        print("", *(each["sentence"] for each in controls.values()), sep="\n")
    if details := metrics.get("calibration_details"):
        cells = {
            count: [_number(value), _span(details["interval"][count]), _number(details["alone"][count])]
            for count, value in metrics["calibration"].items()
        }
        _table(
            ["calibrated", "    95% interval", "those trials alone"],
            {f"{count} shots": row for count, row in cells.items()},
        )
    if tuned := metrics.get("tuned"):
        print(f"\nShared model: {name} {_number(metrics[name])}. Tuned on each person: {_number(tuned[name])}.")
        print(f"The change has a 95% interval of {_span(tuned['interval'])} ({p_words(tuned['p_value'])}).")
    if confounds := metrics.get("confounds"):
        alone = confounds.get("subject_level", confounds)
        print(f"\nFrom {', '.join(confounds['columns'])} alone, with no EEG: {name} {_number(alone[name])}.")
        print(confounds["verdict"])
