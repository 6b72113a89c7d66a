"""benchmarks/published.py, against the Hub on loopback and a made-up MOABB set."""

import runpy
from pathlib import Path

import pytest
import torch
from peers import NINE, models, published
from peers import bank as bank

from eegheads.backbones import checkpoints
from eegheads.data import datasets


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(Path(__file__).parents[1] / "benchmarks" / "published.py"))


@pytest.fixture
def publish_own(script, hub, tmp_path, monkeypatch):
    """Stand-ins for LaBraM, BIOT and CBraMod, in place of both the pinned file and braindecode's copy."""
    entries = checkpoints.published()
    monkeypatch.setattr(checkpoints, "published", lambda: entries)
    sizes = {"Labram": {"n_chans": 128, "num_layers": 1}, "BIOT": {"n_chans": 16, "num_layers": 1}}

    def publish(name):
        network, repo = script["COPIES"][name]
        own = sizes.get(network, {"n_chans": 19, "n_layer": 1})
        getattr(models, network)(n_outputs=2, n_times=800, sfreq=200, **own).save_pretrained(tmp_path / name)
        hub.publish(repo, tmp_path / name)
        entries[name]["source"] = {"repo": repo, "file": "model.safetensors"}

    return publish


@pytest.mark.parametrize("name", [*NINE, "labram-base", "biot-prest-16", "cbramod-base"])
def test_a_checkpoint_is_checked_against_braindecode(name, script, publish_own, hub, tmp_path):
    published(name, tmp_path / "peer", hub) if name in NINE else publish_own(name)
    assert script["difference"](name) < 1e-4


def test_the_table_has_our_scores_the_papers_and_each_failure(script, publish_own, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("_MNE_FAKE_HOME_DIR", str(tmp_path))  # MOABB writes to MNE's settings
    monkeypatch.setenv("MNE_DATA", str(tmp_path))
    fake = pytest.importorskip("moabb.datasets.fake").FakeDataset
    made_up = fake(["left_hand", "right_hand"], n_subjects=3, n_sessions=1, n_runs=1, seed=0, duration=60, n_events=8)
    monkeypatch.setattr(datasets, "_moabb_dataset", {"BNCI2014_004": made_up}.__getitem__)
    publish_own("labram-base")
    words = ["--out", str(tmp_path / "out"), "--set", "epochs=1", "labram-base"]
    assert script["main"](words) == 0
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines() if line.startswith("| labram")]
    assert [(row[2], row[4][:6]) for row in rows] == [("linear", "0.6840"), ("rhop", "0.6901")]
    assert all(0 <= float(value) <= 1 for row in rows for value in row[3].split(","))

    forward = models.Labram.forward
    monkeypatch.setattr(models.Labram, "forward", lambda self, x, **given: forward(self, torch.flip(x, [1]), **given))
    assert script["main"]([*words, "eegpt"]) == 1
    output = capsys.readouterr().out
    assert "TOO LARGE" in output and "| eegpt | NOT CHECKED" in output and "NOT SCORED" in output
