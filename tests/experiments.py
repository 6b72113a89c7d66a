"""Each command of "Running the papers' experiments" in docs/methods.md works, on simulated recordings.

This takes minutes, so pytest runs it only when it is named: make test PYTEST_ARGS=tests/experiments.py
"""

import json
import re
import shlex
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from recordings import write_edf
from stand_ins import official, saved

from eegheads.backbones import checkpoints

PAGE = (Path(__file__).parents[1] / "docs" / "methods.md").read_text("utf-8")
PAPERS = dict(re.findall(r"^### (\w+)\n.*?^```sh\n(.*?)^```", PAGE.partition("## Running")[2], re.M | re.S))
CAP = "Fp1 Fp2 F7 F3 F4 F8 T7 C3 Cz C4 T8 P7 P3 P4 P8 O1 O2"
BRIEFLY = ["--epochs", "1", "--set", "min_epochs=0"]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    root = tmp_path_factory.mktemp("recordings")
    for seed, (subject, session, run) in enumerate(product("1234", "12", "12")):
        write_edf(root / f"sub-{subject}_ses-{session}_run-{run}.edf", seed, CAP.split(), sfreq=256, seconds=20)
    return [root, "--events", "T1=left_hand,T2=right_hand"]


def test_the_five_papers_are_there():
    assert list(PAPERS) == ["RHOP", "HEEGNet", "LAtte", "HyperEEGNet", "MAtt"]


@pytest.mark.parametrize("paper", PAPERS)
def test_the_commands_of_a_paper(paper, data, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stand_in = lambda name, *_, **__: saved(official(name.split("-")[0]), tmp_path / f"{name}.pth")  # noqa: E731
    monkeypatch.setattr(checkpoints, "download", stand_in)
    for line in re.findall(r"^eegheads (.*)", PAPERS[paper], re.M):
        line = re.sub(r"tune_epochs=\d+", "tune_epochs=1", line)
        words = [part for word in shlex.split(line) for part in (data if word == "DATA" else [word])]
        out = Path(words[-1])
        if words[0] in ("fit", "compare"):
            words += BRIEFLY
        if paper == "LAtte" and "pretrain.epochs" not in line:
            words += ["--set", "pretrain.epochs=1"]
        cli(*words)
        if words[0] == "embed":
            assert np.isfinite(np.load(out)["embeddings"]).all()
        else:
            assert max(page.stat().st_size for page in out.glob("*.html")) > 5_000, line
        if words[0] == "fit":
            metrics = json.loads((out / "metrics.json").read_text())
            assert 0 <= metrics["balanced_accuracy"] <= 1 and ("tuned" in metrics) == ("tune_epochs" in line)
