import csv
import json

import numpy as np
import pytest
from recordings import write_npz, write_tree

from eegheads.cli import demo
from eegheads.evaluation import experiment as evaluation

CUT = ("--events", "T1=left,T2=right", "--window", "0,1")


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    return write_tree(tmp_path_factory.mktemp("tree"))


@pytest.fixture(scope="module")
def fitted(cli, tree, tmp_path_factory):
    out = tmp_path_factory.mktemp("fitted") / "run"
    result = cli("fit", "scratch", tree, *CUT, "--cv", 2, "--epochs", 1, "--set", "band=4,30", "--out", out)
    assert result.stdout.count("weights trainable") == 2
    return out


def test_demo(cli, monkeypatch):
    monkeypatch.setattr(demo, "fit", lambda *given, **_: evaluation.fit(*given, epochs=1))
    said = cli("demo").stdout
    assert "Simulated" in said and said.count("held-out") == 2 and "40 of 40" in said


def test_list(cli):
    names = {"linear-probe", "finetune", "scratch", "labram-base", "eegnet", "inceptiontime", "rhop", "attention"}
    assert names <= set(cli("list").stdout.split())


def test_cross_validation_saves_scores_splits_and_predictions(fitted):
    saved, table = metrics(fitted), rows(fitted / "predictions.csv")
    assert [fold["test"] for fold in saved["folds"]] == [["S001", "S003"], ["S002", "S004"]]
    assert len(table) == 64 and saved["transductive"] is False and saved["settings"]["data"]["band"] == [4, 30]
    assert saved["balanced_accuracy"] == pytest.approx(np.mean([row["label"] == row["prediction"] for row in table]))
    assert "fold 0" in (fitted / "README.md").read_text()


def test_predict_repeats_the_held_out_predictions_from_a_raw_file(cli, tree, fitted, tmp_path):
    command = ("predict", fitted, tree / "S001/S001R01.edf", "--out", tmp_path / "p.csv")
    cli(*command)
    new, old = ([float(row["p_left"]) for row in rows(p)] for p in (tmp_path / "p.csv", fitted / "predictions.csv"))
    assert new == pytest.approx(old[:8], abs=1e-6)
    assert "--overwrite" in cli(*command, status=2).stderr


def test_separate_test_data(cli, tree, tmp_path):
    cli("fit", "scratch", tree / "S00[123]", *CUT, "--test", tree / "S004", "--epochs", 1, "--out", tmp_path)
    assert list(metrics(tmp_path)["per_subject"]) == ["S004"]


def test_split_by_run(cli, tree, tmp_path):
    cli("fit", "scratch", tree, *CUT, "--split", "run", "--epochs", 1, "--out", tmp_path)
    assert {row["run"] for row in rows(tmp_path / "predictions.csv")} == {"01"}
    assert len(metrics(tmp_path)["per_subject"]) == 4


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("scratch {tree}/nowhere", "no file or folder"),
        ("scrach {npz}", "Did you mean 'scratch'"),
        ("{tree}/nowhere.toml {npz}", "nowhere.toml"),
        ("scratch {npz} --head rhopp", "Did you mean 'rhop'"),
        ("scratch {npz} --backbone eegnett", "eegnet"),
        ("scratch {npz} --backbone {broken}", "broken.edf"),
        ("scratch {npz} --set head.nonsense=1", "nonsense"),
        ("scratch {npz} --cv 9", "from 2 to 6"),
        ("scratch {npz} --cv 2 --test {npz}", "one of them"),
        ("scratch {npz} --split trial", "Unknown split"),
        ("scratch {npz} --split trial --test {npz}", "Unknown split"),
        ("scratch {nan}", "NaN"),
        ("scratch {broken}", "Cannot read broken.edf"),
        ("scratch {tree}", "--events"),
        ("scratch {tree} --events T1=a,T9=b --window 0,1", "T0 (8), T1 (32), T2 (32)"),
        ("scratch {tree} --events T1=a --window 0,1", "one class"),
        ("scratch {tree} --events T1=a,T2= --window 0,1", "EVENT=LABEL"),
        ("scratch {tree} --events T1,T2 --window 4", "START,STOP"),
        ("scratch {tree} --events T1,T2 --window 1,0", "start < stop"),
        ("scratch {tree} --events T1,T2 --window 0,0.001", "sample"),
    ],
)
def test_a_mistake_exits_with_2_and_a_short_message(cli, tree, trials, tmp_path, command, message):
    files = {"tree": tree, "npz": write_npz(tmp_path / "a.npz", trials), "broken": tmp_path / "broken.edf"}
    files["nan"] = write_npz(tmp_path / "nan.npz", trials, x=trials.x * np.nan)
    files["broken"].write_text("no recording")
    words = [word.format(**files) for word in command.split()]
    error = cli("fit", *words, "--epochs", 1, "--out", tmp_path / "run", status=2).stderr.splitlines()[-1]
    assert error.startswith("Error: ") and message in error and len(error) < 600
    assert not (tmp_path / "run").exists()


def test_an_existing_out_is_refused_before_training(cli, tree, tmp_path, monkeypatch):
    (tmp_path / "notes.txt").write_text("mine")
    command = ("fit", "scratch", tree, *CUT, "--epochs", 1, "--out", tmp_path)
    with monkeypatch.context() as patch:
        patch.delattr(evaluation, "fit")
        assert "--overwrite" in cli(*command, status=2).stderr
    cli(*command, "--overwrite")
    assert (tmp_path / "notes.txt").read_text() == "mine" and metrics(tmp_path)


def test_predict_reads_a_file_in_the_unit_of_training(cli, trials, tmp_path):
    data = write_npz(tmp_path / "a.npz", trials, unit=None)
    cli("fit", "scratch", data, "--unit", "uV", "--epochs", 1, "--out", tmp_path / "run")
    cli("predict", tmp_path / "run", data, "--out", tmp_path / "p.csv")
