"""One label for each recording, and the names of subjects."""

import csv
from pathlib import Path

import pytest
from recordings import write_edf

from eegheads import EEGHeadsError, Notice, Trials
from eegheads.data.naming import groups_from_path


@pytest.fixture
def folder(tmp_path):
    for number in (1, 2):
        write_edf(tmp_path / f"S0{number}.edf", number)
    return tmp_path


def labelled(folder, text, encoding="utf-8", **reading):
    (folder / "labels.csv").write_bytes(text.encode(encoding))
    trials = Trials.load(folder, window=(0, 10), labels=folder / "labels.csv", **reading)
    return dict(zip(trials.recordings, trials.labels, strict=True))


@pytest.mark.filterwarnings("ignore::eegheads.errors.Notice")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "file,label\nS01.edf,tâche\nS02.edf,rest\n",
        'Study;\r\n;\r\n"File Name";"Diagnosis"\r\n s01 ;tâche\r\n# a remark\r\nS02.EDF;rest',
        "path,label\nC:\\data\\S01.edf,tâche\nC:\\data\\S02.edf,rest\n",
        "subject\tlabel\n1\ttâche\n2\trest\n",
        "subject,session,label\nS01,1,tâche\nS01,2,rest\nS02,1,rest\n",
    ],
)
def test_label_tables(folder, text, encoding):
    assert labelled(folder, text, encoding) == {"S01.edf": "tâche", "S02.edf": "rest"}


def test_two_encodings_of_an_accent_are_one_class(folder):
    assert set(labelled(folder, "file,label\nS01,\u00e9\nS02,e\u0301\n").values()) == {"\u00e9"}


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("S01,a\nS01,b\nS02,a", "two labels"),
        ("S01,a\nS02,A", "letter case"),
        ("S01,a\nS02,n/a", "no label for S02.edf"),
        ('S01,"a\nS02,b', "line 2: a quotation mark"),
    ],
)
def test_faulty_label_tables(folder, rows, message):
    with pytest.raises(EEGHeadsError, match=message):
        labelled(folder, f"file,label\n{rows}\n")


def test_a_file_without_a_label_can_be_skipped(folder):
    with pytest.warns(Notice, match="Skipped S02.edf"):
        assert labelled(folder, "file,label\nS01,a\n", skip_bad=True) == {"S01.edf": "a"}


def test_participants_column_and_tables_beside_the_recordings(folder):
    (folder / "participants.tsv").write_text("participant_id\tage\tGroup\nsub-01\t20\tAD\nsub-02\t30\tHC\n")
    (folder / "people.csv").write_text("subject,age,score\n" + "".join(f"{n},30,1.5\n" for n in range(150)))
    assert list(Trials.load(folder / "*", window=(0, 10), labels="group").labels) == ["AD", "AD", "HC", "HC"]


def test_class_folders_give_predictions_for_windows_and_recordings(cli, tmp_path):
    for label in ("=1+1", "calm"):
        for run in (1, 2, 3):
            write_edf(tmp_path / "me" / label / f"run{run}.edf", run)
    reading = ("--labels", "folders", "--window", "0,2", "--split", "run")
    cli("fit", "scratch", tmp_path / "me", *reading, "--epochs", 1, "--out", tmp_path / "run")
    cli("predict", tmp_path / "run", tmp_path / "me/calm", "--out", tmp_path / "p.csv")
    held_out, windows, whole = (
        list(csv.DictReader((tmp_path / name).read_text().splitlines()))
        for name in ("run/predictions.csv", "p.csv", "p.recordings.csv")
    )
    assert {(row["subject"], row["label"]) for row in held_out} == {("me", "'=1+1"), ("me", "calm")}
    assert [float(row["onset"]) for row in windows[:10]] == list(range(0, 20, 2)) and len(whole) == 3
    assert float(whole[0]["p_calm"]) == pytest.approx(sum(float(row["p_calm"]) for row in windows[:10]) / 10)


@pytest.mark.parametrize(
    ("name", "groups"),
    [
        ("sub-01/ses-b/eeg/sub-01_ses-b_run-2_eeg.edf", ("sub-01", "b", "2")),
        ("p300_s07_run3.csv", ("s07", "1", "3")),
        ("alice_day2_run1.csv", ("alice", "2", "1")),
        ("bob/session2/x.csv", ("bob", "2", "x")),
    ],
)
def test_names(name, groups):
    assert groups_from_path(Path("/data", name), Path("/data")) == groups
