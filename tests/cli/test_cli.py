import csv
import json
import re
import shlex

import numpy as np
import pytest
import typer
from recordings import write_npz, write_tree

from eegheads import Model, Notice, Trials, __version__, merge_runs
from eegheads.cli import app, demo
from eegheads.evaluation import experiment as evaluation

CUT = ("--events", "T1=left,T2=right", "--window", "0,1")


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def printed(said, name):
    """The numbers on the first line that starts with `name`."""
    line = next(line for line in said.splitlines() if line.startswith(f"{name} "))
    return [float(number) for number in re.findall(r"-?\d+\.\d+", line.removeprefix(name))]


def to_three_places(*values):
    return pytest.approx(list(values), abs=5.1e-4)


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    return write_tree(tmp_path_factory.mktemp("tree"))


@pytest.fixture(scope="module")
def fitting(cli, tree, tmp_path_factory):
    """The words of one fit command, the last of which is its folder, and what it printed."""
    out = tmp_path_factory.mktemp("fitted") / "my run"
    words = ["fit", "scratch", tree, *CUT, "--cv", 2, "--epochs", 1, "--set", "band=4,30", "--out", out]
    return words, cli(*words).stdout


@pytest.fixture(scope="module")
def fitted(fitting):
    return fitting[0][-1]


def test_every_command_and_option_has_help():
    for name, command in typer.main.get_command(app).commands.items():
        assert command.help and [each.name for each in command.params if not each.help] == [], name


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


def test_the_printed_scores_are_the_saved_ones(fitting, fitted):
    said, saved = fitting[1], metrics(fitted)
    assert said.count("weights trainable") == 2 and saved["protocol"] in said
    for name, chance in saved["chance_levels"].items():
        assert printed(said, name) == to_three_places(saved[name], chance, saved["overall"][name])
    assert printed(said, "The 95% interval") == to_three_places(*saved["interval"]["balanced_accuracy"])
    assert printed(said, "By subject:") == pytest.approx(list(saved["per_subject"].values()), abs=5.1e-3)


def test_the_report_names_the_command_and_the_data_and_the_model_does_not(fitting, fitted, tree):
    facts = {row["Fact"]: row["Value"] for row in rows(fitted / "report-files/about.csv")}
    assert shlex.split(facts["Command"]) == ["eegheads", *map(str, fitting[0])]
    assert facts["Version"].startswith(f"eegheads {__version__} ") and re.match(r"\d{4}-\d\d-\d\d ", facts["Date"])
    assert facts["Data"] == "64 trials of 4 people, in 4 sessions" and "S001R01.edf" in facts["Files"]
    assert facts["Window"] == "0 to 1 s from each event: T1 (left), T2 (right)"
    assert facts["Filters"] == "4–30 Hz band-pass"
    assert facts["Channels"].endswith(", ".join(Model.from_pretrained(fitted).signal.ch_names))
    for name in ("config.json", "README.md"):
        assert tree.name not in (fitted / name).read_text(encoding="utf-8")


def test_a_piped_search_prints_a_plain_line_for_each_fold_and_candidate(cli, trials, tmp_path):
    recipe, data = tmp_path / "two.toml", write_npz(tmp_path / "a.npz", trials)
    recipe.write_text('[search.candidates]\npower = { backbone = "spectrum" }\nwaves = { backbone = "waveform" }')
    said = cli("fit", recipe, data, "--cv", 2, "--shots", "0,2", "--out", tmp_path / "run").stdout
    assert [line for line in said.splitlines() if line.startswith("Fold 1")] == [
        "Fold 1 (2 of 2): training on 48 trials, with 48 held out",
        "Fold 1, step 1 of 2: power",
        "Fold 1, step 2 of 2: waves",
        "Fold 1: blending the candidates",
        "Fold 1: calibrating to each held-out person",
    ]
    assert not re.search(r"[\x1b\r]", said)
    saved = metrics(tmp_path / "run")
    details = saved["calibration_details"]
    expected = saved["calibration"]["2"], *details["interval"]["2"], details["alone"]["2"]
    assert printed(said, "2 shots") == to_three_places(*expected)


def test_a_merge_prints_the_joined_score_and_reports_the_command_of_each_job(cli, fitted, fitting, tmp_path):
    for fold in (0, 1):
        cli(*fitting[0][:-1], tmp_path / str(fold), "--fold", fold)
    said = cli("merge", tmp_path / "1", tmp_path / "0", "--out", tmp_path / "all").stdout
    assert printed(said, "auroc") == printed(fitting[1], "auroc")
    for name in ("metrics.json", "config.json", "README.md"):  # so none of them holds a date or a command
        assert (tmp_path / "all" / name).read_bytes() == (fitted / name).read_bytes()
    facts = {row["Fact"]: row["Value"] for row in rows(tmp_path / "all/report-files/about.csv")}
    assert facts["Command"].startswith("eegheads merge ") and re.findall(r"--fold (\d)", facts["Jobs"]) == ["0", "1"]
    alone, merged, whole = (
        (folder / "report-files/methods.txt").read_text(encoding="utf-8")
        for folder in (tmp_path / "1", tmp_path / "all", fitted)
    )
    assert merged == whole and "Only fold 1" in alone and "Only fold" not in whole
    (tmp_path / "0/provenance.json").write_text("{")
    with pytest.warns(Notice, match="provenance.json is damaged"):
        assert len(merge_runs([tmp_path / "0", tmp_path / "1"]).provenance["jobs"]) == 1


def test_compare_prints_the_scores_and_tests_that_it_saves(cli, trials, tmp_path):
    options = ("--backbone", "spectrum", "--heads", "flatten", "--set", "solver=ridge", "--cv", 2)
    said = cli("compare", write_npz(tmp_path / "a.npz", trials), *options, "--out", tmp_path / "out").stdout
    saved = json.loads((tmp_path / "out/comparison.json").read_text())
    for name, method in saved["methods"].items():
        assert printed(said, name)[:3] == to_three_places(method["balanced_accuracy"], *method["interval"])
    for test, row in zip(saved["tests"], rows(tmp_path / "out/report-files/differences.csv"), strict=True):
        assert printed(said, test["verdict"])[:1] == to_three_places(test["difference"])
        assert (row["Verdict"], float(row["Bonferroni p"])) == (test["verdict"], pytest.approx(test["bonferroni_p"]))
    assert (
        "eegheads compare" in json.loads((tmp_path / "out/runs/flatten-seed0/provenance.json").read_text())["command"]
    )


def test_compare_cuts_as_its_recipes_say_unless_they_disagree(cli, tree, tmp_path):
    for name, stop in (("a", 0.5), ("b", 0.5), ("c", 1)):
        cut = f'data = {{ window = [0, {stop}], events = ["T1", "T2"] }}'
        (tmp_path / f"{name}.toml").write_text(f'extends = "scratch"\n{cut}')
    a, b, c = (tmp_path / f"{name}.toml" for name in "abc")
    said = cli("compare", tree, "--recipes", f"{a},{b}", "--epochs", 1, "--out", tmp_path / "out").stdout
    assert "2 classes, 4 channels, 0.5 s" in said
    refused = cli("compare", tree, "--recipes", f"{a},{c}", "--out", tmp_path / "other", status=2).output
    assert "differ in their window" in refused


def test_inspect_keeps_its_progress_out_of_the_json(cli, tree):
    said = cli("inspect", tree, "--json")
    assert json.loads(said.stdout)["subjects"] == ["S001", "S002", "S003", "S004"] and "0 of 8 done" in said.stderr


def test_predict_repeats_the_held_out_predictions_from_a_raw_file(cli, tree, fitted, tmp_path):
    command = ("predict", fitted, tree / "S001/S001R01.edf", "--out", tmp_path / "p.csv")
    said = cli(*command).stdout
    right = np.mean([row["label"] == row["prediction"] for row in rows(tmp_path / "p.csv")])
    assert "Wrote 8 predictions" in said and printed(said, "Against the labels") == to_three_places(right, 0.5)
    new, old = ([float(row["p_left"]) for row in rows(p)] for p in (tmp_path / "p.csv", fitted / "predictions.csv"))
    assert new == pytest.approx(old[:8], abs=1e-6)
    assert "--overwrite" in cli(*command, status=2).stderr


def test_separate_test_data(cli, tree, tmp_path):
    cli("fit", "scratch", tree / "S00[123]", *CUT, "--test", tree / "S004", "--epochs", 1, "--out", tmp_path)
    assert list(metrics(tmp_path)["per_subject"]) == ["S004"]
    assert "16 trials of 1 person, out of 64 trials of 4 people" in (tmp_path / "README.md").read_text(encoding="utf-8")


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
    assert (tmp_path / "notes.txt").read_text() == "mine" and list(metrics(tmp_path)["per_subject"]) == ["S001"]


def test_predict_reads_a_file_in_the_unit_of_training(cli, trials, tmp_path):
    data = write_npz(tmp_path / "a.npz", trials, unit=None)
    cli("fit", "scratch", data, "--unit", "uV", "--epochs", 1, "--out", tmp_path / "run")
    cli("predict", tmp_path / "run", data, "--out", tmp_path / "p.csv")
    expected = Model.from_pretrained(tmp_path / "run").predict_proba(Trials.load(data, unit="uV"))[:, 0]
    assert [float(row["p_left"]) for row in rows(tmp_path / "p.csv")] == pytest.approx(expected, abs=1e-6)
