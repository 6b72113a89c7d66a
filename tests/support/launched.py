"""What each process of test_processes.py runs. Each has a folder of its own, which shows who wrote what."""

import os
import sys
from pathlib import Path

import pytest
import torch
from safetensors.torch import save_file

from eegheads import AutoBackbone, AutoHead, EEGClassifier, Notice, build_model, fit
from eegheads.cli import app
from eegheads.data.simulate import simulate
from eegheads.training import loop

RECIPES = {
    "scratch": ("scratch", {}),
    "heegnet": ("heegnet", {"head.directions": 16, "batch_size": 12, "domains_per_batch": 2}),
    "subject-lora": ("scratch", {"adapter": "subject-lora", "batch_size": 8, "accumulate": 2, "precision": "bf16"}),
}
# No dropout, augmentation or batch statistics, so a step depends only on which trials are in it.
PLAIN = {"backbone": "eegnet", "head": "linear", "epochs": 2, "batch_size": 10, "validation": 0, "cv": 0}


def data():
    return simulate(subjects=5, trials_each=12, seconds=1.0, sfreq=64.0)


def unseeded(trials, seed):
    torch.manual_seed(seed)
    backbone = AutoBackbone.create("eegnet", trials.signal)
    return EEGClassifier(backbone, AutoHead.create("linear", backbone.feature_spec, 2))


def keep(model, name):
    save_file({key: value.contiguous() for key, value in model.state_dict().items()}, f"{name}.safetensors")


class Interrupted(Exception):
    pass


def interrupt_in_third_epoch(history, settings, best_epoch=loop.best_epoch):
    if len(history) == 3:
        raise Interrupted
    return best_epoch(history, settings)


def main(folder):
    rank, trials = int(os.environ["RANK"]), data()
    (folder / str(rank)).mkdir()
    os.chdir(folder / str(rank))
    for name, (recipe, settings) in RECIPES.items():
        model = build_model(recipe, trials, **settings)
        keep(model, f"{name}-start")
        fit(model, trials, recipe, cv=2, epochs=2, **settings).save(name)
        keep(model, name)

    keep(fit(unseeded(trials, rank), trials, "linear-probe", **PLAIN).model, "probe")

    keep(fit(build_model("scratch", trials), trials, "scratch", epochs=3).model, "unbroken")
    usual, loop.best_epoch = loop.best_epoch, interrupt_in_third_epoch
    try:
        fit(build_model("scratch", trials), trials, "scratch", epochs=3, checkpoints="progress")
    except Interrupted:
        loop.best_epoch = usual
    with pytest.warns(Notice, match="Resuming Fold 0"):
        keep(fit(build_model("scratch", trials), trials, "scratch", epochs=3, checkpoints="progress").model, "resumed")

    app(["fit", "scratch", str(folder / "data.npz"), "--out", "command", "--epochs", "1"])


if __name__ == "__main__":
    main(Path(sys.argv[1]))
