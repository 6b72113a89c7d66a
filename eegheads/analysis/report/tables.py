"""The tables of each report, by the name of their CSV file."""

from collections import Counter
from typing import Any

import numpy as np

from eegheads.analysis.report.prose import opening
from eegheads.analysis.report.sheets import Sheet
from eegheads.data.drop_log import USED, by_reason
from eegheads.errors import listing
from eegheads.hub.wording import counted, filters_in_words, spelled

Facts = dict[str, Any]
_INTERVAL = "95% interval"
_SAMPLES = {"over_time": "Rows over time, as in RHOP", "all_tokens": "All tokens, as in covariance heads"}


def about(study: Facts, account: Facts, provenance: Facts) -> Sheet:
    """What was run, when, and on what."""
    rows = _data_rows(study["data"], account) if study else {}
    if "test" in study:
        test = _data_rows(study["test"], account.get("test", {}))
        rows |= {f"Test {key.lower()}": test[key] for key in ("Files", "Data", "Classes")}
    if provenance:
        libraries = ", ".join(f"{name} {version}" for name, version in provenance["software"].items())
        rows |= {"Date": provenance["date"], "Version": f"eegheads {provenance['version']} ({libraries})"}
        rows["Command"] = provenance["command"]
        rows["Jobs"] = "\n".join(f"{job['command']}  # {job['date']}" for job in provenance.get("jobs", ()))
    return Sheet({"Fact": "name", "Value": "text"}, [row for row in rows.items() if row[1]])


def _data_rows(data: Facts, account: Facts) -> dict[str, str]:
    files = [name for name, fate in account.get("files", {}).items() if fate == USED]
    noun = "person" if "subjects_by_class" in data else "trial"
    classes = data.get("subjects_by_class") or data.get("trials_by_class") or {}
    window = f"{data['seconds']:g} s" + ", fixed windows" * data["fixed_windows"]
    if data["window"]:
        events = listing(event if event == label else f"{event} ({label})" for event, label in data["events"].items())
        window = "{:g} to {:g} s from each event".format(*data["window"]) + f": {events}" * bool(data["events"])
    return {
        "Files": "" if not files else "arrays in memory" if files == ["array"] else listing(files, 4),
        "Data": f"{counted(data['trials'], 'trial')} of {counted(data['subjects'], 'person')}, in "
        + counted(data["sessions"], "session"),
        "Classes": ", ".join(f"{label} ({counted(size, noun)})" for label, size in classes.items()),
        "Channels": f"{len(data['channels'])} at {data['sfreq']:g} Hz: {', '.join(data['channels'])}",
        "Window": window,
        "Filters": ", ".join(filters_in_words(data["filters"], data["sfreq"])),
    }


def _account(account: Facts) -> Sheet:
    rows = [
        (kind, len(names), fate, ", ".join(names))
        for kind in ("files", "channels")
        for fate, names in by_reason(account[kind]).items()
    ]
    rows += [("trials", count, f"dropped: {reason}", "") for reason, count in account["dropped_trials"].items()]
    return Sheet({"What": "name", "Number": "count", "Fate": "text", "Names": "text"}, rows)


def of_fit(metrics: Facts, headline: str, provenance: Facts) -> dict[str, Sheet]:
    account, sides = metrics["account"], ("test", "validation", "train")
    found = {"about": about(metrics.get("study") or {}, account, provenance)}
    found["folds"] = Sheet(
        {"Fold": "name", "Seed": "name", "Test": "text", "Validation": "text", "Training": "text"},
        [(each["fold"], each["seed"], *(", ".join(each[side]) or None for side in sides)) for each in metrics["folds"]],
    )
    for name, each in {"data": account, "test-data": account.get("test")}.items():
        if each and "files" in each:
            found[name] = _account(each)
    if people := metrics.get("subject_level"):
        found |= _of_people(people)
    if metrics["per_subject"]:
        found |= _of_trials(metrics)
    if details := metrics.get("calibration_details"):
        found["shots"] = Sheet(
            {"Shots": "name", opening(spelled(headline)): "score", _INTERVAL: "span", "Those trials alone": "score"},
            [(k, value, details["interval"][k], details["alone"][k]) for k, value in metrics["calibration"].items()],
        )
    if rejected := [(each["fold"], each["rejected"]) for each in metrics["folds"] if "rejected" in each]:
        found["rejected"] = Sheet(
            {"Fold": "name", "Limit (µV)": "number", "Class": "name", "Dropped": "count", "Of": "count"},
            [(fold, own["limit"], name, *counts) for fold, own in rejected for name, counts in own["classes"].items()],
        )
    if "candidates" in metrics["folds"][0]:
        found["candidates"] = _candidates(metrics["folds"], headline)
    return found | _of_study(metrics, headline)


def _of_study(metrics: Facts, headline: str) -> dict[str, Sheet]:
    found, score = {}, {opening(spelled(headline)): "score", _INTERVAL: "span"}
    if groups := (metrics.get("study") or {}).get("data", {}).get("groups"):
        found["groups"] = Sheet(
            {"Group": "name", "People": "count", "Mean age": "number", "Its deviation": "number", "Sexes": "text"},
            [
                (
                    name,
                    own["people"],
                    own["age"],
                    own["age_deviation"],
                    ", ".join(f"{n} {sex}" for sex, n in own["sexes"].items()) or None,
                )
                for name, own in groups.items()
            ],
        )
    if sets := metrics.get("per_dataset"):
        levels = ((name, own["subjects"], own.get("subject_level", own)) for name, own in sets.items())
        found["datasets"] = Sheet(
            {"Data set": "name", "People": "count", **score, "Chance": "score"},
            [(name, people, own[headline], own["interval"], own["chance"]) for name, people, own in levels],
        )
    if controls := metrics.get("control_details"):
        found["controls"] = Sheet(
            {"Control": "name", **score, "Less the model's": "score", "Paired interval": "span"},
            [
                (
                    opening(spelled(name)),
                    metrics["controls"][name],
                    *map(own.get, ("interval", "difference", "difference_interval")),
                )
                for name, own in controls.items()
            ],
        )
    return found


def _of_people(people: Facts) -> dict[str, Sheet]:
    levels = people["chance_levels"]
    rows = [(opening(spelled(name)), people[name], people["interval"][name], levels[name]) for name in levels]
    found = {"people": Sheet({"Metric": "name", "Score": "score", _INTERVAL: "span", "Chance": "score"}, rows)}
    if classes := people.get("per_class"):
        found["classes"] = Sheet(
            {"Class": "name", "Metric": "name", "Score": "score", _INTERVAL: "span"},
            [
                (label, opening(spelled(name)), each["value"], each["interval"])
                for label, measures in classes.items()
                for name, each in measures.items()
            ],
        )
    return found


def _of_trials(metrics: Facts) -> dict[str, Sheet]:
    levels = metrics["chance_levels"]

    def by(title: str, scores: Facts) -> Sheet:
        columns = {title: "name"} | {opening(spelled(name)): "score" for name in levels}
        return Sheet(columns, [(key, *(own[name] for name in levels)) for key, own in scores.items()])

    found = {
        "scores": Sheet(
            {"Metric": "name", "Subjects weigh alike": "score", "Chance": "score", "Trials weigh alike": "score"},
            [(opening(spelled(name)), metrics[name], levels[name], metrics["overall"][name]) for name in levels],
        ),
        "subjects": by("Subject", metrics["per_subject_metrics"]),
    }
    return found | ({"targets": by("Target", metrics["per_target"])} if len(metrics.get("per_target", ())) > 1 else {})


def _candidates(folds: list[Facts], headline: str) -> Sheet:
    """Each fold has a search of its own, so a candidate may be given up in one and chosen in another."""
    by_name: dict[str, list[Facts]] = {}
    for row in (row for fold in folds for row in fold["candidates"]):
        by_name.setdefault(row["name"], []).append(row)
    rows = []
    for name, own in by_name.items():
        scores = [row[f"inner_{headline}"] for row in own if row[f"inner_{headline}"] is not None]
        notes = Counter(note for row in own for note in row["note"].split("; ") if note)
        note = "; ".join(text + f" (in {n} of {len(folds)} folds)" * (n < len(folds)) for text, n in notes.items())
        chosen, share = sum(row["share"] > 0 for row in own), sum(row["share"] for row in own) / len(folds)
        rows.append((name, float(np.mean(scores)) if scores else None, chosen, share, note))
    columns = {"Candidate": "name", "Inner score": "score", "Folds that chose it": "count", "Share": "bar"}
    return Sheet(columns | {"Note": "text"}, sorted(rows, key=lambda row: -row[3]))


def of_comparison(result: Facts, provenance: Facts) -> dict[str, Sheet]:
    metric, methods = result["metric"], result["methods"]
    scores = {"Method": "name", opening(spelled(metric)): "score", _INTERVAL: "span"}
    tests = {"Wilcoxon p": "wilcoxon_p", "Permutation p": "permutation_p", "t-max p": "tmax_p"}
    tests["Bonferroni p"] = "bonferroni_p"
    return {
        "about": about(result["study"], result["account"], provenance),
        "scores": Sheet(
            scores | {"Parameters": "count", "Seconds": "seconds", "Transductive": "name"},
            [
                (name, m[metric], m["interval"], m["parameters"], m["seconds"], "yes" if m["transductive"] else "no")
                for name, m in methods.items()
            ],
        ),
        "differences": Sheet(
            {"Verdict": "text", "Difference": "score", _INTERVAL: "span"} | dict.fromkeys(tests, "p"),
            [(t["verdict"], t["difference"], t["interval"], *map(t.get, tests.values())) for t in result["tests"]],
        ),
        "subjects": Sheet(
            {"Subject": "name"} | dict.fromkeys(methods, "score"),
            [(name, *(m["per_subject"][name] for m in methods.values())) for name in methods["chance"]["per_subject"]],
        ),
    }


def of_explanation(summary: Facts, account: Facts, provenance: Facts) -> dict[str, Sheet]:
    peaks = {"Peak channel": "name", "Peak time (s)": "number", "Peak frequency (Hz)": "number"}
    groups = summary["classes"]
    found = {
        "about": about(summary["study"], account, provenance),
        "peaks": Sheet(
            {"Group": "name", **peaks}
            | dict.fromkeys(map(opening, next(iter(groups.values()))["band_shares"]), "share"),
            [
                (name, each["peak_channel"], each["peak_time"], each["peak_frequency"], *each["band_shares"].values())
                for name, each in groups.items()
            ],
        ),
    }
    if layers := summary["layers"]:
        found["hyperbolicity"] = Sheet(
            {"Stage": "name", "Relative δ": "score", "Shuffled": "score"},
            [(name, each["relative_delta"], each["shuffled_control"]) for name, each in layers.items()],
        )
    if sets := {name: each for name, each in (summary["gaussianity"] or {}).items() if each}:
        columns = {"Samples": "name", "In a set": "count", "Passed": "share", "Mean p": "score"}
        keys = ("samples", "share_normal", "shapiro_p", "skewness", "kurtosis")
        found["gaussianity"] = Sheet(
            columns | {"Skewness": "score", "Excess kurtosis": "score"},
            [(_SAMPLES[name], *(each[key] for key in keys)) for name, each in sets.items()],
        )
    return found
