import json
import shlex

import numpy as np
import pytest
from recordings import write_edf, write_npz, write_tree


def write_plain(root, *names):
    for seed, name in enumerate(names):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        x = np.c_[np.arange(2400) / 100, np.random.default_rng(seed).normal(0, 2e-5, (2400, 2)), np.zeros(2400)]
        np.savetxt(root / name, x, "%.6g", ",", header="time,C3,C4,Cz")


def with_table(root, name, text):
    write_plain(root, *(f"sub-{n}.csv" for n in range(1, 7)))
    (root / name).write_text(text + "".join(f"sub-{n}\t{'ab'[n > 3]}\n" for n in range(1, 7)))


CASES = {
    "subjects": lambda root, _: write_tree(root, 3, 1),
    "two subjects": lambda root, _: write_tree(root, 2, 1),
    "two runs": lambda root, _: write_tree(root, 1, 2),
    "one file": lambda root, _: write_edf(root / "a.edf", seconds=60),
    "a bad file": lambda root, _: (write_tree(root, 3, 1) / "S009.edf").write_bytes(b"0"),
    "arrays": lambda root, trials: write_npz(root / "a.npz", trials, unit=None),
    "class folders": lambda root, _: write_plain(root, *(f"{c}/run{n}.csv" for c in "ab" for n in (1, 2, 3))),
    "label table": lambda root, _: with_table(root, "labels.tsv", "file\tlabel\n"),
    "participants": lambda root, _: with_table(root, "participants.tsv", "participant_id\tgroup\n"),
}


@pytest.mark.parametrize("case", CASES)
def test_the_suggested_command_runs(cli, trials, tmp_path, monkeypatch, case):
    monkeypatch.chdir(tmp_path)
    (root := tmp_path / "my data").mkdir()
    CASES[case](root, trials)
    _, command, recipe, *rest = shlex.split(cli("inspect", "my data").stdout.splitlines()[-1])
    assert (command, recipe) == ("fit", "auto") and "--cv" in rest
    quick = tmp_path / "quick.toml"  # the search itself is tested elsewhere
    quick.write_text('[search.candidates]\nonly = { backbone = "spectrum" }')
    cli(command, quick, *rest)
    assert (tmp_path / "run/metrics.json").is_file()


def test_the_report(cli, tmp_path):
    write_plain(tmp_path, *(f"S0{s}/run{n}.csv" for s in (1, 2) for n in (1, 2)))
    report = json.loads(cli("inspect", tmp_path, "--json").stdout)
    assert (report["sfreq"], report["ch_names"], report["subjects"]) == (100, ["C3", "C4", "Cz"], ["S01", "S02"])
    assert report["likely_unit"] == "V" and report["flat_channels"]["S01/run1.csv"] == ["Cz"]
    assert report["command"] is None  # folders named like subjects are not taken for classes
    assert "--unit V" in json.loads(cli("inspect", tmp_path, "--labels", "folders", "--json").stdout)["command"]


def test_no_command_is_offered_without_two_classes(cli, trials, tmp_path):
    write_plain(tmp_path, "plain.csv")
    for path in (tmp_path / "plain.csv", write_npz(tmp_path / "a.npz", trials, labels=None)):
        assert json.loads(cli("inspect", path, "--json").stdout)["command"] is None
        assert "fewer than two classes" in cli("inspect", path).stdout


def test_an_event_that_the_data_lack_is_refused(cli, tmp_path):
    result = cli("inspect", write_tree(tmp_path, 1, 1), "--events", "T1=a,T9=b", status=2)
    assert "no event T9. Choose from: T0 (1), T1 (4), T2 (4)" in result.stderr
