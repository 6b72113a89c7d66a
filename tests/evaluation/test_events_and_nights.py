"""From simulated days and nights to scores and annotations."""

import copy
import json
from dataclasses import replace

import mne
import numpy as np
import pytest
from long_recordings import write_day, write_night
from sklearn.metrics import cohen_kappa_score, f1_score

from eegheads import (
    Blend,
    EEGHeadsError,
    EventRule,
    Model,
    Trials,
    evaluate,
    fit,
    merge_runs,
    score_events,
    write_report,
)
from eegheads.data import stretches
from eegheads.evaluation.background import sampled
from eegheads.evaluation.protocol import Fold
from eegheads.models.annotating import annotate_all
from eegheads.models.context import Context

QUICK = {"backbone": "spectrum", "head": "flatten", "solver": "ridge"}
SCORES, SECONDS = ("sensitivity", "precision", "f1", "false_alarms_per_day"), 900


def spans_of(found):
    return np.c_[found.onset, found.onset + found.duration]


def oracle(true, found, seconds):
    scoring, annotations = (pytest.importorskip(f"timescoring.{name}") for name in ("scoring", "annotations"))
    sides = (annotations.Annotation(list(map(tuple, each)), 10, seconds * 10) for each in (true, found))
    theirs = scoring.EventScoring(*sides)
    return [
        None if np.isnan(x) else pytest.approx(x)
        for x in (theirs.sensitivity, theirs.precision, theirs.f1, theirs.fpRate)
    ]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("days")
    planted = {f"p{n}": write_day(folder / f"p{n}.edf", n, SECONDS, 3 * (n < 5)) for n in range(6)}
    trials = Trials.load(folder, ["seizure"], (0, 4), background="none", stride=2)
    return folder, planted, trials, fit("linear-probe", trials, cv=2, **QUICK)


def test_scores_equal_those_of_timescoring():
    random = np.random.default_rng(0)
    for _ in range(300):
        times = (np.sort(random.choice(400_000, 2 * random.integers(12), replace=False)) / 100 for _ in range(2))
        true, found = (each.reshape(-1, 2) for each in times)
        assert list(map(score_events(true, found, 4000).get, SCORES)) == oracle(true, found, 4000)
    with pytest.raises(EEGHeadsError, match="outside the recording"):
        score_events([(5000, 6000)], [], 4000)


def test_windows_become_events():
    windows, chances = np.c_[0:16:2, 4:20:2].astype(float), np.array([0.9, 0, 0, 0.6, 0.6, 0, 0.9, 0])
    both = np.c_[1 - chances, chances]
    assert EventRule(0).spans(windows, both).tolist() == [[0, 3], [7, 11], [13, 15]]
    assert EventRule(0, 0.5, min_duration=4, merge_gap=2).spans(windows, both).tolist() == [[7, 15]]


def test_planted_events_are_found_on_unseen_people(study, tmp_path):
    folder, planted, _, result = study
    events, fold = result.metrics["events"], result.metrics["folds"][0]
    assert (
        events["sensitivity"] >= 0.9 and events["precision"] >= 0.9 and (events["events"], events["hours"]) == (15, 1.5)
    )
    assert (
        set(fold["event_validation"]) < set(planted) - set(fold["test"])
        and events["per_subject"]["p5"]["sensitivity"] is None
    )
    result.save(tmp_path)
    model = Model.from_pretrained(tmp_path)
    assert model.event_rule == EventRule(**fold["event_rule"])
    for name in fold["test"]:
        found = spans_of(model.annotate(folder / f"{name}.edf"))
        assert list(map(events["per_subject"][name].get, SCORES)) == oracle(planted[name], found, SECONDS)
        again = evaluate(model, model.load_trials(folder)[study[2].subjects == name]) if len(planted[name]) else None
        assert again is None or again.metrics["events"]["per_subject"] == {name: events["per_subject"][name]}
    assert merge_runs([tmp_path]).metrics["events"] == events


def test_context_and_events_go_together(study, monkeypatch):
    folder, _, trials, _ = study
    result = fit("linear-probe", trials[np.isin(trials.subjects, ["p0", "p1", "p2", "p3"])], context=2, **QUICK)
    model, (name,) = result.model, result.metrics["folds"][0]["test"]
    assert model.context == 2 and result.metrics["events"]["sensitivity"] == 1
    whole = model.estimate(trials[trials.subjects == name])
    monkeypatch.setattr(stretches, "_NUMBERS", 100 * 4 * 256)
    (found,) = annotate_all(model, folder / f"{name}.edf", {}, None, None, None, {})
    np.testing.assert_allclose(found.probabilities, whole, atol=2e-3)


def test_only_the_background_of_training_is_sampled(study):
    trials = study[2]
    kept = sampled(Fold(0, trials, trials, trials.subjects, trials.subjects), 0)
    events = (trials.labels == "seizure").sum()
    few = trials[(trials.labels == "none") | (np.cumsum(trials.labels == "seizure") <= 3)]
    assert (kept.development.labels == "seizure").sum() == events and len(kept.test) == len(trials)
    kept = sampled(Fold(0, few, few, few.subjects, few.subjects), 0).development
    assert 400 < len(kept) <= 503 and (kept.labels == "seizure").sum() == 3 and len(set(kept.subjects)) == 6


@pytest.mark.parametrize("adaptation", ["offline", "online", "none"])
def test_stretches_answer_as_the_whole_does(study, monkeypatch, tmp_path, adaptation):
    write_day(path := tmp_path / "new.edf", 7, 200, 1)
    model = fit("linear-probe", study[2][::3], cv=0, align="ea", band=(1, 30), **QUICK).model
    whole = model.estimate(model.load_trials(path), adaptation)
    monkeypatch.setattr(stretches, "_NUMBERS", 30 * 4 * 256)
    (found,) = annotate_all(model, path, {}, None, None, adaptation, {})
    assert np.allclose(found.probabilities, whole, atol=2e-3)


def test_a_blend_keeps_its_rule_and_the_user_can_change_it(study, tmp_path):
    folder, planted, _, result = study
    blend = Blend(result.model.labels, [result.model], [1.0])
    blend.event_rule = replace(result.model.event_rule, merge_gap=7)
    blend.save_pretrained(tmp_path)
    blend, raw = Model.from_pretrained(tmp_path), mne.io.read_raw_edf(folder / "p0.edf", verbose="error").crop(10)
    assert blend.event_rule.merge_gap == 7 and spans_of(blend.annotate(raw)) == pytest.approx(planted["p0"] - 10, abs=4)
    assert [len(blend.annotate(raw, **change)) for change in ({"min_duration": 99}, {"merge_gap": 999})] == [0, 1]
    for options, message in [
        ({"threshold": 2}, "probability"),
        ({"window": (0, 2)}, "no window"),
        ({"stride": 9}, "skip"),
    ]:
        with pytest.raises(EEGHeadsError, match=message):
            blend.annotate(raw, **options)
    with pytest.raises(EEGHeadsError, match="one recording"):
        blend.annotate(folder)


def test_the_command_writes_tables_but_not_over_a_scorers(study, cli, tmp_path):
    folder, planted, _, result = study
    result.model.save_pretrained(tmp_path / "model")
    arguments = ["annotate", tmp_path / "model", folder / "p0.edf", folder / "p5.edf", "--out", out := tmp_path / "out"]
    cli(*arguments, "--merge-gap", 3)
    assert np.loadtxt(out / "p0_events.tsv", skiprows=1, usecols=0) == pytest.approx(planted["p0"][:, 0], abs=4)
    assert (out / "p5_events.tsv").read_text() == "onset\tduration\ttrial_type\tprobability\n"
    assert json.loads((out / "p0_events.json").read_text())["EventRule"]["merge_gap"] == 3
    assert "found 3 events" in (out / "annotations.html").read_text()
    (out / "p0_events.json").unlink()
    assert "did not write" in cli(*arguments, "--overwrite", status=2).output


def test_clips_get_no_rate_of_false_alarms(study, tmp_path):
    for number in range(2):
        write_day(tmp_path / f"c{number}.edf", 20 + number, 120, 1)
    metrics = evaluate(study[3].model, study[3].model.load_trials(tmp_path)).metrics
    assert "events" not in metrics and "clips" in metrics["no_events"]
    write_day(tmp_path / "unmarked/x.edf", 0, 120, 1, marked=False)
    assert study[3].model.load_trials(tmp_path / "unmarked").labels is None


def test_blocks_of_one_recording_are_scored_but_a_sample_of_windows_is_not(study):
    trials = study[2][study[2].subjects == "p0"]
    result = fit("linear-probe", trials, split="block", cv=2, **QUICK)
    events, table = result.metrics["events"], result.predictions
    folds = [set(table["fold"][(table["end"] > start) & (table["onset"] < stop)]) for start, stop in study[1]["p0"]]
    assert events["hours"] == pytest.approx(SECONDS / 3600, rel=0.03) and events["events"] == sum(map(len, folds))
    assert "most windows" in evaluate(study[3].model, trials[::7]).metrics["no_events"]


def test_a_stretch_brings_the_neighbours_that_context_needs(study, monkeypatch):
    model, seen = copy.deepcopy(study[3].model), []
    model._context, estimate = Context((1.0, 0.0, 0.0), 2.0), model.estimate
    model.estimate = lambda trials, **more: seen.append(trials.onsets[[0, -1]].tolist()) or estimate(trials, **more)
    monkeypatch.setattr(stretches, "_NUMBERS", 200 * 4 * 256)
    assert len(model.annotate(study[0] / "p0.edf")) == 3 and seen == [[0, 406], [392, 806], [792, 896]]


def test_a_night(tmp_path):
    stages = ["W", "W", "N1", "N2", "N2", "N3", "?", "R", "R", "W"] * 2
    for number in range(4):
        write_night(tmp_path / f"nights/s{number}.edf", number, stages)
    result = fit("linear-probe", Trials.load(tmp_path / "nights", ["W", "N1", "N2", "N3", "R"], (0, 30)), cv=2, **QUICK)
    sleep, sides = result.metrics["sleep"], (result.predictions["label"], result.predictions["prediction"])
    assert [sleep["kappa"], sleep["macro_f1"]] == pytest.approx(
        [cohen_kappa_score(*sides), f1_score(*sides, average="macro")]
    )
    minutes = {"W": 3, "R": 2, "N1": 1, "N2": 2, "N3": 1}
    assert sleep["nights"]["s0.edf"]["scorer"] == {
        "sleep_time": 6,
        "efficiency": 6 / 9,
        "latency": 1,
        "minutes": minutes,
    }
    write_report(result, tmp_path / "report.html")
    assert (tmp_path / "report-files/hypnograms.svg").is_file() and (tmp_path / "report-files/nights.csv").is_file()
    found = result.model.annotate(night := tmp_path / "nights/s0.edf")
    assert found.description[:4].tolist() == ["W", "N1", "N2", "N3"] and found.duration.sum() == 600
    with pytest.raises(EEGHeadsError, match="no background"):
        result.model.annotate(night, threshold=0.4)
