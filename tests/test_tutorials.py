"""Each tutorial runs from its first block of code to its last, on simulated files and a Hub on loopback."""

import csv
import importlib
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import edfio
import mne
import numpy as np
import pytest
from long_recordings import write_day
from mne.datasets import eegbci
from stand_ins import official, saved

from eegheads import simulate
from eegheads.backbones import checkpoints
from eegheads.heads.base import HEADS

TUTORIALS = Path(__file__).parents[1] / "docs/tutorials"
CAP = "Fp1,Fp2,F7,F3,Fz,F4,F8,FC3,FC4,T7,C3,C1,Cz,C2,C4,T8,CP3,CP4,P7,P3,Pz,P4,P8,O1,O2,Oz".split(",")  # noqa: SIM905
RATE = 100


@pytest.fixture
def follow(cli, hub, tmp_path, monkeypatch, capsys):
    """Do what a page says, and return all that was printed. A block that starts with `# PATH` is a file to write.

    `additions` are further arguments for each command, which make it quicker.
    """
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HF_TOKEN", hub.token)

    def run(page, **additions):
        for language, block in re.findall(r"^```(\w+)\n(.*?)^```", (TUTORIALS / page).read_text("utf-8"), re.M | re.S):
            if named := re.match(r"# (\S+/\S+)\n", block):
                Path(named[1]).parent.mkdir(exist_ok=True)
                Path(named[1]).write_text(block, "utf-8")
            elif language == "python":
                exec(compile(block, page, "exec"), {"__name__": "page"})
            elif language != "text":  # which shows what a command prints
                assert language == "sh"
                for program, *words in map(shlex.split, block.replace("\\\n", " ").splitlines()):
                    if program == "eegheads":
                        print(cli(*words, *additions.get(words[0], ())).output)
                    elif program == "pip":
                        install(words, tmp_path / "installed", monkeypatch)
                    else:
                        print(subprocess.check_output([program, *words], text=True))
        return capsys.readouterr().out

    return run


def install(words, target, monkeypatch):
    """Into a folder of its own and without the network. The heads are then looked up again, as a new command would."""
    offline = ["-q", "--no-deps", "--no-build-isolation", "--no-index", "--disable-pip-version-check"]
    subprocess.run([sys.executable, "-m", "pip", *words, *offline, "--target", target], check=True)
    monkeypatch.syspath_prepend(target)
    importlib.invalidate_caches()
    known = {name: HEADS[name] for name in HEADS.names()}
    monkeypatch.setattr(HEADS, "_registered", known)
    monkeypatch.delitem(vars(HEADS), "_classes")


@pytest.fixture
def physionet(tmp_path, monkeypatch):
    """In place of the download: four simulated people and the newcomer, with six trials in each run."""
    people = [1, 2, 3, 4, 23]
    trials = simulate(len(people), trials_each=18, seconds=4, sfreq=RATE, effect=0.9)
    x = 3 * np.random.default_rng(0).standard_normal((len(trials), len(CAP), 4 * RATE))
    x[:, [CAP.index(name) for name in trials.signal.ch_names]] = trials.x
    (tmp_path / "download").mkdir()
    files = {}
    for (subject, run), rows in zip(
        [(subject, run) for subject in people for run in (4, 8, 12)], np.arange(len(x)).reshape(-1, 6), strict=True
    ):
        signals = [
            edfio.EdfSignal(row, RATE, label=name.ljust(4, "."), physical_dimension="uV")
            for row, name in zip(np.hstack(x[rows]), CAP, strict=True)
        ]
        cues = ["T1" if label == "left" else "T2" for label in trials.labels[rows]]
        notes = [edfio.EdfAnnotation(4.0 * turn, 4.0, cue) for turn, cue in enumerate(cues)]
        files[subject, run] = tmp_path / "download" / f"S{subject:03}R{run:02}.edf"
        edfio.Edf(signals, annotations=notes).write(files[subject, run])

    def load_data(subjects, runs, *, path, update_path):
        return [file for (subject, run), file in files.items() if subject in subjects and run in runs]

    monkeypatch.setattr(eegbci, "load_data", load_data)


def rows_of(table):
    return list(csv.DictReader(Path(table).read_text().splitlines()))


def test_motor_imagery(follow, physionet, hub):
    said = follow("motor-imagery.md", fit=["--cv", 2], explain=["--segments", 1])
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert metrics["balanced_accuracy"] > 0.8 and metrics["transductive"]
    assert list(metrics["calibration"]) == ["0", "2", "8"] and None not in metrics["calibration"].values()
    assert hub.repos["me/motor-imagery"].private
    assert not any(b"S001" in content for content in hub.files("me/motor-imagery").values())
    before, after = ([row["p_left"] for row in rows_of(f"{name}.csv")] for name in ("before", "after"))
    assert len(before) == len(after) == 6 and Path("calibrated/subjects/S023/config.json").is_file()
    assert "Used 12 labels." in said and len(re.findall(r"^(left|right) (left|right)$", said, re.M)) == 5


def test_a_diagnosis(follow, hub, tmp_path):
    """Each group has a rhythm of its own, and age says nothing."""
    rng, table = np.random.default_rng(0), ["participant_id\tGender\tAge\tGroup\tMMSE"]
    for number, group in zip([*range(1, 13), 88], "ACF" * 4 + "F", strict=True):
        name, time = f"sub-{number:03}", np.arange(12 * RATE) / RATE
        x = rng.standard_normal((4, len(time))) + 2 * np.sin(2 * np.pi * {"A": 6, "C": 10, "F": 20}[group] * time)
        raw = mne.io.RawArray(1e-5 * x, mne.create_info(["F3", "F4", "O1", "O2"], RATE, "eeg"), verbose="error")
        (folder := tmp_path / "ds004504/derivatives" / name / "eeg").mkdir(parents=True)
        raw.export(folder / f"{name}_task-eyesclosed_eeg.set", verbose="error")
        table.append(f"{name}\t{'FM'[number % 2]}\t{60 + (number - 1) // 3}\t{group}\t25")
    (tmp_path / "ds004504/participants.tsv").write_text("\n".join(table))
    said = follow("diagnosis.md", fit=["--cv", 2])
    metrics = json.loads(Path("diagnosis/metrics.json").read_text())
    assert "C: 4 people, mean age 61.5, 50% women" in said
    assert metrics["subject_level"]["subjects"] == 12 and metrics["subject_level"]["balanced_accuracy"] > 0.9
    assert metrics["confounds"]["subject_level"]["balanced_accuracy"] < 0.6
    assert not any(b"sub-0" in content for content in hub.files("me/dementia").values())
    assert [(row["subject"], row["prediction"]) for row in rows_of("answers.subjects.csv")] == [("sub-088", "F")]


def test_seizures(follow, tmp_path):
    for number in range(6):
        write_day(tmp_path / f"patients/p{number:02}.edf", number, seconds=600, events=2)
    planted = write_day(tmp_path / "new/p09.edf", 9, seconds=600, events=2)
    said = follow("seizures.md", fit=["--cv", 2])
    events = json.loads(Path("detector/metrics.json").read_text())["events"]
    assert "--background background" in said and events["sensitivity"] >= 0.9 and events["hours"] == 1
    onsets = np.loadtxt("found/p09_events.tsv", skiprows=1, usecols=0)
    assert onsets == pytest.approx(planted[:, 0], abs=4) and "Detected 2 of 2, with 0 false alarms." in said


def test_a_head_of_your_own(follow, physionet, hub, tmp_path, monkeypatch):
    pytest.importorskip("hatchling")
    stand_in = saved(official("cbramod"), tmp_path / "stand-in.pth")
    monkeypatch.setattr(checkpoints, "download", lambda *_, **__: stand_in)
    said = follow("own-head.md", compare=["--epochs", 2, "--cv", 2], fit=["--epochs", 2, "--cv", 2])
    assert "torch.Size([3, 19, 4, 200])" in said
    methods = json.loads(Path("comparison/comparison.json").read_text())["methods"]
    assert {"linear", "spatial", "linear, random weights", "spatial, random weights"} <= methods.keys()
    shared = hub.files("me/cbramod-spatial")
    assert json.loads(shared["config.json"])["backbone"]["origin"]["source"] == "cbramod-base"
    assert len(shared["model.safetensors"]) < stand_in.stat().st_size / 50
    assert [row["subject"] for row in rows_of("answers.csv")] == ["S023"] * 18


def test_an_outside_cohort(follow, hub):
    said = follow("outside-cohort.md", fit=["--cv", 2])
    plain, portable = (json.loads(Path(name, "metrics.json").read_text()) for name in ("outside", "outside-portable"))
    assert "theirs03 in theirs.npz: O1 is noisy" in said and {"amplitude", "electrode"} == {
        c["kind"] for c in plain["caveats"]
    }
    assert not any(b"ours0" in content for content in hub.files("me/motor-head").values())
    assert [caveat["kind"] for caveat in portable["caveats"]] == ["adapted_offline"]
    assert portable["balanced_accuracy"] > max(0.8, plain["balanced_accuracy"])
