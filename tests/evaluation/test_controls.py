"""On simulated studies, each control finds the artefact that was planted for it, and stays quiet for a real effect."""

import json
from dataclasses import replace

import mne
import numpy as np
import pytest
from cohorts import cohort, labelled
from sklearn.metrics import precision_score

from eegheads import EEGHeadsError, Notice, Trials, fit, merge_runs, simulate, write_report
from eegheads.evaluation.controls import changes_for, numbered
from eegheads.training import search
from eegheads.training.recipes import Recipe, SearchSettings

RATE, CAP = 64, ["Fp1", "F7", "C3", "Cz", "C4", "O1"]
RIDGE = {"backbone": "spectrum", "head": "flatten", "solver": "ridge"}
FEATURES = {name: {"backbone": name} for name in ("waveform", "band-covariance")}
SEARCH = Recipe("search", search=SearchSettings("quick", FEATURES))


def recording(seed, planted):
    """Forty cues, three seconds apart, each followed by a second that may hold something."""
    rng, time = np.random.default_rng(seed), np.arange(RATE) / RATE
    x, right = rng.normal(0, 10, (len(CAP), 124 * RATE)), rng.permutation(40) % 2
    if planted == "drift":
        right = np.arange(40) // 20
        x[3] *= np.linspace(0.5, 2, x.shape[1])
    for start, side in zip(RATE * (2 + 3 * np.arange(40)), right, strict=True):
        if planted == "eyes":  # which reach every electrode
            x[:, start : start + RATE] += (
                (2 * side - 1) * np.array([60, 40, 10, 8, 10, 5])[:, None] * np.sin(np.pi * time)
            )
        if planted == "rhythm":
            x[2 + 2 * side, start : start + RATE] += 15 * np.sin(2 * np.pi * (11 * time + rng.random()))
    raw = mne.io.RawArray(x * 1e-6, mne.create_info(CAP, RATE, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations(2 + 3 * np.arange(40), 0, np.array(["left", "right"])[right]))


def folder_of(planted, folder):
    for seed in range(6):
        recording(seed, planted).save(folder / f"S{seed + 1:02}_raw.fif", verbose="error")
    return folder


def found(result):
    return {each["kind"] for each in result.metrics["caveats"]} & {"usual_answer", "without_eyes", "before_the_cue"}


@pytest.mark.parametrize(
    ("planted", "finds"), [("eyes", {"without_eyes"}), ("drift", {"before_the_cue"}), ("rhythm", set())]
)
def test_a_control_finds_its_own_artefact_and_no_other(planted, finds, tmp_path):
    trials = Trials.load(folder_of(planted, tmp_path), ["left", "right"], (0, 1))
    result = fit(SEARCH, trials, cv=2, controls=True, band=(0.1, 30))
    assert result.balanced_accuracy > 0.8 and found(result) == finds
    assert (result.metrics["controls"]["without_eyes"] > 0.7) == (planted != "eyes")
    assert result.balanced_accuracy == fit(SEARCH, trials, cv=2, band=(0.1, 30)).balanced_accuracy


def test_each_of_several_sets_gives_the_signal_before_its_own_cues():
    raws = {"a": recording(0, "drift"), "b": recording(1, "drift").crop(1.5).pick(CAP[:1:-1])}

    def joined(window):
        return Trials.concat({name: Trials.from_raw(raw, ["left", "right"], window) for name, raw in raws.items()})

    trials = numbered(joined((0, 1))[3:])
    before, kept = changes_for(trials, trials)[0]["before_the_cue"](trials.filter((1, 20)))
    assert np.flatnonzero(~kept).tolist() == [37]  # the first cue of b comes too early
    np.testing.assert_allclose(before.x, replace(joined((-1, 0))[3:], source=None).filter((1, 20)).x, atol=1e-4)
    result = fit("linear-probe", joined((0, 1)), split="dataset", cv=2, controls=True, **RIDGE)
    assert result.metrics["controls"]["before_the_cue"] > 0.75 and not result.held_out.metadata


def test_the_command_reports_controls_and_folds_of_them_merge(cli, tmp_path):
    (tmp_path / "data").mkdir()
    words = ["fit", "linear-probe", folder_of("rhythm", tmp_path / "data"), "--events", "left,right", "--window", "0,1"]
    words += ["--backbone", "spectrum", "--head", "flatten", "--set", "solver=ridge", "--cv", 2, "--controls"]
    said = cli(*words, "--out", tmp_path / "all").output
    for fold in (0, 1):
        cli(*words, "--fold", fold, "--out", tmp_path / str(fold))
    whole = json.loads((tmp_path / "all/metrics.json").read_text())
    assert merge_runs([tmp_path / "0", tmp_path / "1"]).metrics["control_details"] == whole["control_details"]
    texts = [said, *((tmp_path / "all" / name).read_text("utf-8") for name in ("report.html", "README.md"))]
    assert all("From the signal before the cue" in text for text in texts)
    assert (tmp_path / "all/report-files/controls.svg").is_file()


def test_epochs_give_the_part_of_their_window_that_lies_before_the_cue():
    raws = [recording(seed, "drift") for seed in range(2)]
    cut = [mne.Epochs(raw, tmin=-0.5, tmax=1, baseline=None, preload=True, verbose="error") for raw in raws]
    trials = Trials.from_epochs(mne.concatenate_epochs(cut, verbose="error"), np.repeat(["a", "b"], 40))
    assert fit("linear-probe", trials, cv=2, controls=True, **RIDGE).metrics["controls"]["before_the_cue"] > 0.75


def test_epochs_that_start_at_different_times_give_no_signal_before_the_cue():
    cut = {
        str(t): mne.Epochs(recording(0, "drift"), tmin=t, tmax=t + 1, baseline=None, verbose="error") for t in (-0.5, 0)
    }
    trials = numbered(Trials.concat({name: Trials.from_epochs(each.load_data(), "a") for name, each in cut.items()}))
    assert "different times" in changes_for(trials, trials)[1]["before_the_cue"]


@pytest.mark.parametrize("task", ["classification", "regression", "multilabel"])
def test_a_control_that_the_data_cannot_give_says_why(task):
    trials = {"classification": cohort(8), "regression": labelled(cohort(8), "age")}.get(task)
    trials = trials or labelled(cohort(12), "patient", "old")
    metrics = fit("linear-probe", trials, task=task, cv=2, controls=True, **RIDGE).metrics
    assert metrics["controls"]["before_the_cue"] is None and metrics["controls"]["without_eyes"] > 0
    assert "no cue" in metrics["control_details"]["before_the_cue"]["sentence"]
    with pytest.raises(EEGHeadsError, match="--controls compares"):
        fit("linear-probe", trials, task=task, cv=0, controls=True, **RIDGE)


@pytest.mark.parametrize("task", ["classification", "regression"])
@pytest.mark.parametrize("protocol", [{"split": "run", "cv": 2}, {"split": "block"}], ids=str)
def test_recognising_people_is_no_finding(task, protocol):
    trials = simulate(8, 24, 1, effect=0.9)
    person, state = np.unique(trials.subjects, return_inverse=True)[1], 1.0 * (trials.labels == "left")
    usual = np.where(person < 7, person % 2, state)
    lasting, changing = (
        fit("linear-probe", replace(trials, labels=y), task=task, **RIDGE | protocol) for y in (usual, state)
    )
    assert found(lasting) == {"usual_answer"} and "found nothing" in lasting.metrics["verdict"]
    assert found(changing) == set() and changing.metrics["verdict"] is None
    assert "controls" not in fit("linear-probe", trials, **RIDGE).metrics


@pytest.mark.parametrize(("people", "protocol"), [(1, {"split": "run", "cv": 4}), (2, {"cv": 2}), (4, {"cv": 2})])
def test_few_people_get_a_verdict_on_noise_and_none_on_an_effect(people, protocol):
    def verdict(effect, seed):
        return fit("linear-probe", simulate(people, 40, 1, effect=effect, seed=seed), **RIDGE | protocol).metrics[
            "verdict"
        ]

    assert sum(verdict(0, seed) is None for seed in range(10)) <= 1 and verdict(0.9, 0) is None


def test_a_second_visit_with_another_label_is_named():
    trials = labelled(cohort(12), "age")
    trials.labels[:2] += 1
    with pytest.warns(Notice, match="that of p00 changes"):
        result = fit("linear-probe", trials, task="regression", cv=2, **RIDGE)
    assert "p00" not in result.metrics["protocol"]


@pytest.mark.parametrize(("name", "sites"), [("ward", 4), ("site_id", 14)])
def test_codes_of_a_confound_count_as_their_letters_do(name, sites):
    trials, site = cohort(28), np.arange(28).repeat(4) % sites
    coded, lettered = (replace(trials, metadata={name: cells}) for cells in (site + 1, np.char.mod("s%d", site + 1)))
    with pytest.warns(Notice, match="categories"):
        results = [
            fit("linear-probe", each, cv=3, confounds=[name], **RIDGE).metrics["confounds"]
            for each in (coded, lettered)
        ]
    assert all(results[0][key] == pytest.approx(results[1][key], abs=1e-4) for key in ("auroc", "eeg_adds_p_value"))


def test_shots_on_blocks_get_a_caveat():
    mixed = simulate(4, 24, 1)
    blocks = replace(mixed, labels=np.tile(np.repeat(["a", "b", "a", "b"], 6), 4))
    kinds = [
        [each["kind"] for each in fit("linear-probe", t, cv=2, shots=[0, 2], **RIDGE).metrics["caveats"]]
        for t in (mixed, blocks)
    ]
    assert kinds == [[], ["shots_on_blocks"]]


def test_a_diagnosis_has_its_groups_its_predictive_values_and_a_bound_on_p(tmp_path):
    trials = cohort(40, follows_age=True)
    result = fit("linear-probe", trials, cv=4, **RIDGE)
    write_report(result, tmp_path / "report.html")
    people, patients = (
        result.model.task.from_table(result.predictions).by("subject"),
        trials[trials.labels == "patient"],
    )
    measures, said = result.metrics["subject_level"]["per_class"]["patient"], people.estimates.argmax(1)
    for name, positive in (("ppv", 1), ("npv", 0)):
        assert measures[name]["value"] == pytest.approx(precision_score(people.targets, said, pos_label=positive))
    group = result.metrics["study"]["data"]["groups"]["patient"]
    assert (
        group["age"] == pytest.approx(patients.metadata["age"].mean())
        and sum(group["sexes"].values()) == len(patients) / 4
    )
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "p &lt; 0.001" in page and "Mean age" in page and "Positive predictive value" in page


@pytest.mark.parametrize("follows", [False, True])
def test_each_data_set_is_scored_and_one_that_gives_the_label_is_named(follows, tmp_path):
    trials = cohort(24)
    turn = np.zeros(len(trials), int)
    for label in ("patient", "control"):
        turn[trials.labels == label] = np.arange((trials.labels == label).sum()) // 4
    second = (turn % 6 == 0) == (trials.labels == "patient") if follows else turn % 2 == 1
    result = fit("linear-probe", replace(trials, datasets=np.where(second, "oslo", "berlin")), cv=3, **RIDGE)
    assert ("dataset_gives_label" in [each["kind"] for each in result.metrics["caveats"]]) == follows
    oslo = result.model.task.from_table(result.predictions)[result.predictions["dataset"] == "oslo"]
    assert result.metrics["per_dataset"]["oslo"]["auroc"] == result.model.task.metrics.score(oslo)["auroc"]
    write_report(result, tmp_path / "report.html")
    assert "berlin" in (tmp_path / "report-files/datasets.csv").read_text()


def test_the_card_says_when_the_search_took_a_sample_and_features_cite_no_network(monkeypatch, tmp_path):
    monkeypatch.setitem(search.BUDGETS, "quick", search.Budget(1, 1, 0))
    result = fit(SEARCH, simulate(4, 60, 0.5), cv=0)
    result.save(tmp_path)
    write_report(result, tmp_path / "report.html")
    assert "a sample of at most 200" in (tmp_path / "README.md").read_text("utf-8")
    assert "Lawhern" not in (tmp_path / "report-files/methods.txt").read_text("utf-8")
