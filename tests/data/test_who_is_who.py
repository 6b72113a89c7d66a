"""Subjects come from the best evidence, doubt is said aloud, and no file vanishes."""

import json
import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from recordings import write_edf

from eegheads import EEGHeadsError, Notice, Trials, build_model
from eegheads.data.naming import groups_of_files


def subjects_of(names, told=None):
    with warnings.catch_warnings(record=True, action="always") as caught:
        groups = groups_of_files([(Path("/study", name), Path("/study")) for name in names.split()], "study", told)
    return " ".join(group[0] for group in groups), " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize(
    "pattern",
    [
        *(f"{visit}/{{}}.edf" for visit in ("week1|week2", "pre|post", "2024-03-01|2024-04-01", "baseline|follow-up")),
        *(f"{{}}_{visit}.edf" for visit in ("pre|post", "eyes_open|eyes_closed", "20240301|20240401", "night1|night2")),
        "rest|task_{}.edf",
        "{}/rest|task.edf",
        "{}_day1|day2/eeg.edf",
        "patients/T0|T1/{}.edf",
        "eeg/{}/left|right.edf",
    ],
)
def test_visits_and_conditions_are_never_people(pattern):
    both = re.search(r"(eyes_)?[^/_|]+\|(eyes_)?[^/_.|]+", pattern)[0]
    names = " ".join(pattern.replace(both, one).format(who) for one in both.split("|") for who in ("anna", "bob"))
    assert subjects_of(names) == ("anna bob anna bob", "")


@pytest.mark.parametrize(
    ("names", "subjects", "doubt"),
    [
        ("anna_1.edf anna_2.edf bob_1.edf bob_2.edf", "anna anna bob bob", "recordings of 2 people"),
        ("ad_1.edf ad_2.edf hc_1.edf hc_2.edf", "ad_1 ad_2 hc_1 hc_2", ""),
        ("anna_tea.edf anna_gin.edf bob_tea.edf bob_gin.edf", "anna_tea anna_gin bob_tea bob_gin", "same person"),
        ("tea/anna.edf tea/bob.edf gin/anna.edf gin/bob.edf", "tea tea gin gin", "may be sessions"),
        ("day1/Anna.edf day2/anna.edf day1/S1.edf day2/sub-01.edf", "Anna Anna S1 S1", "one person each"),
        ("patients/s1.edf controls/s1.edf", "s1 s1", "different people"),
        ("EC.edf MI.edf JK.edf", "EC MI JK", ""),
        ("EC_run1.edf EC_run2.edf MI_run1.edf JK_run1.edf", "EC EC MI JK", ""),
        ("V1/eeg.edf V2/eeg.edf V10/eeg.edf", "V1 V2 V10", ""),
        ("v1_pre.edf v1_post.edf v10_pre.edf", "v1 v1 v10", ""),
        ("Part1.edf Part2.edf Part3.edf Part4.edf Part5.edf", "Part1 Part2 Part3 Part4 Part5", "may be visits"),
        ("EC.edf EO.edf", "study study", "tasks of one person"),
        ("rest/run1.edf task/run1.edf", "study study", "tasks of one person"),
        ("2024-03-01.edf 2024-03-02.edf", "study study", "dates and no people"),
        ("anna.edf anna_2.edf bob.edf bob_2.edf", "anna anna bob bob", "recordings of 2 people"),
        ("anna_1.edf anna_2.edf bob_1.edf", "anna_1 anna_2 bob_1", "same person"),
        ("al_240301.edf al_240401.edf bo_240302.edf", "al_240301 al_240401 bo_240302", "same person"),
        ("rec_01.edf rec_02.edf rec_03.edf", "rec_01 rec_02 rec_03", ""),
        ("anna/s1.edf anna/s2.edf bob/s1.edf bob/s2.edf", "s1 s2 s1 s2", "sessions of anna, bob"),
        ("S1_P01.edf S2_P01.edf S1_P02.edf S2_P02.edf", "S1 S2 S1 S2", "sessions of P01, P02"),
        ("s1/s1_tea.edf s1/s1_gin.edf s2/s2_tea.edf s2/s2_gin.edf", "s1 s1 s2 s2", ""),
        ("S1_control.edf S1_drug.edf", "S1 S1", ""),
        ("H_S1_EC.edf MDD_S1_EC.edf", "S1 S1", "different people"),
        ("depressed/al.edf non-depressed/bo.edf healthy_controls/cy.edf", "al bo cy", ""),
    ],
)
def test_doubt_is_said_aloud(names, subjects, doubt):
    found, said = subjects_of(names)
    assert found == subjects and (doubt in said if doubt else not said)


def test_the_user_settles_who_is_who(tmp_path):
    names = ["tea/anna.edf", "tea/bob.edf", "gin/anna.edf", "gin/bob.edf"]
    for seed, name in enumerate(names):
        write_edf(tmp_path / "data" / name, seed, seconds=4)
    (tmp_path / "who.csv").write_text("file,subject\n" + "".join(f"{name},p{len(name)}\n" for name in names))
    expected = {"files": {"anna", "bob"}, "folders": {"tea", "gin"}, tmp_path / "who.csv": {"p12", "p11"}}
    for told, subjects in expected.items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            assert set(Trials.load(tmp_path / "data", window=(0, 2), subjects=told).subjects) == subjects
        assert not [each for each in caught if "--subjects" in str(each.message)]
    with pytest.raises(EEGHeadsError, match="--subjects takes"):
        Trials.load(tmp_path / "data", window=(0, 2), subjects="people")


def test_the_user_overrules_the_subjects_that_a_file_names(tmp_path):
    x = np.random.default_rng(0).normal(0, 10, (4, 2, 100))
    about = {"sfreq": 100, "ch_names": ["C3", "C4"], "unit": "uV", "sessions": list("1122")}
    for name in ("tea/anna", "gin/bob"):
        (path := tmp_path / "data" / f"{name}.npz").parent.mkdir(parents=True)
        np.savez(path, x=x, subjects=list("xxyy"), **about)
    (who := tmp_path / "who.csv").write_text("file,subject,session\nanna.npz,p,9\nbob.npz,q,\n")
    (labels := tmp_path / "labels.csv").write_text("file,subject,label\nanna.npz,m,ill\nbob.npz,n,well\n")
    assert set(Trials.load(tmp_path / "data").subjects) == {"x", "y"}
    expected = {"files": "anna/1 anna/2 bob/1 bob/2", "folders": "tea/1 tea/2 gin/1 gin/2", who: "p/9 q/1 q/2"}
    for told, domains in expected.items():
        for table in (None, labels):
            assert set(Trials.load(tmp_path / "data", subjects=told, labels=table).domains) == set(domains.split())


def test_every_file_is_accounted_for_from_a_folder_or_an_unquoted_glob(cli, tmp_path):
    root = tmp_path / "data"
    for seed, name in enumerate(("anna", "bob")):
        write_edf(root / f"{name}.edf", seed)
    for name in ("chen.mat", "photo.png", "participants.tsv"):
        (root / name).write_text("x")
    with pytest.warns(Notice, match="Left out chen.mat: eegheads does not read"):
        account = Trials.load(root, ["T1", "T2"], (-3, 1)).account
    assert [name for name, fate in account["files"].items() if fate == "used"] == ["anna.edf", "bob.edf"]
    assert len(account["files"]) == 5 and sum(account["dropped_trials"].values()) > 0
    reading = (*sorted(root.iterdir()), "--events", "T1,T2", "--window", "-3,1")
    inspected = json.loads(cli("inspect", *reading, "--json").stdout)["account"]
    cli("fit", "scratch", *reading, "--epochs", 1, "--out", tmp_path / "run")
    assert inspected == json.loads((tmp_path / "run/metrics.json").read_text())["account"]
    assert inspected["files"] == account["files"] and "chen.mat" in (tmp_path / "run/report.html").read_text()
    assert "chen" not in (tmp_path / "run/config.json").read_text()


def test_measurements_are_not_taken_for_classes_in_silence(trials):
    people = np.unique(trials.subjects, return_inverse=True)[1]
    with pytest.raises(EEGHeadsError, match="--task regression"):
        build_model("scratch", replace(trials, labels=20.5 + people))
    with pytest.warns(Notice, match="look continuous"):
        build_model("scratch", replace(trials, labels=20 + people))
    with warnings.catch_warnings(action="error"):
        build_model("scratch", replace(trials, labels=20.5 + people), task="classification")
        build_model("scratch", replace(trials, labels=np.resize([6.66, 7.5, 8.57, 10, 12], len(trials))))
