"""A run that is killed, and started again, ends as an unbroken one does."""

import multiprocessing
import os
import signal
from functools import partial
from itertools import count

import pytest
import torch
from recordings import write_npz
from torch.testing import assert_close

from eegheads import Notice, build_model, fit
from eegheads.data.simulate import simulate
from eegheads.training import loop, resuming

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="the run to kill is a fork, which spares the imports")
SMALL = simulate(subjects=4, trials_each=8, seconds=1.0, sfreq=64.0)


@pytest.fixture
def steps(monkeypatch):
    """Grows by one at each optimiser step."""
    taken, update = [], loop.update
    monkeypatch.setattr(loop, "update", lambda *arguments: taken.append(update(*arguments)))
    return taken


def kill_at(step, run):
    def doomed():
        counter, update = count(1), loop.update

        def last_or_not(*arguments):
            if next(counter) == step:
                os.kill(os.getpid(), signal.SIGKILL)
            update(*arguments)

        resuming._INTERVAL, loop.update = 0, last_or_not
        run()

    child = multiprocessing.get_context("fork").Process(target=doomed, daemon=True)
    child.start()
    child.join(300)
    assert child.exitcode == -signal.SIGKILL


def train(recipe="scratch", trials=SMALL, checkpoints=None, **settings):
    settings = {"epochs": 3, "batch_size": 8} | settings
    return fit(build_model(recipe, trials, **settings), trials, recipe, checkpoints=checkpoints, **settings)


@pytest.mark.parametrize(
    ("recipe", "settings"),
    [
        ("scratch", {"adapter": "subject-lora", "schedule": "onecycle"}),  # rows with step counts of their own
        ("heegnet", {"head.directions": 16}),  # running moments of each domain
        ("matt", {}),  # a Riemannian optimiser
        ("latte", {"pretrain.epochs": 1}),  # after pretraining, with a tied curvature
    ],
)
def test_a_killed_run_ends_as_an_unbroken_one(recipe, settings, tmp_path, steps):
    unbroken, total = train(recipe, **settings), len(steps)
    run = partial(train, recipe, checkpoints=tmp_path, **settings)
    kill_at(total, run)
    with pytest.warns(Notice, match="Resuming Fold 0 after epoch 2"):
        resumed = run()
    assert 0 < len(steps) - total <= total / 3
    assert_close(resumed.model.state_dict(), unbroken.model.state_dict(), atol=0, rtol=0)
    assert resumed.files() == unbroken.files()


@pytest.mark.parametrize(
    ("command", "files"),
    [
        (("fit", "scratch", "--cv", 2), ("model.safetensors", "metrics.json", "predictions.csv")),
        (("pretrain", "--backbone", "eegnet"), ("model.safetensors",)),
    ],
)
def test_the_same_command_goes_on_and_tidies_up(command, files, cli, tmp_path, steps):
    run = partial(cli, *command, write_npz(tmp_path / "data.npz", SMALL), "--epochs", 3, "--out")
    run(tmp_path / "unbroken")
    total = len(steps)
    kill_at(total, partial(run, tmp_path / "out"))
    assert not (tmp_path / "out").exists()
    assert "after epoch 2" in run(tmp_path / "out").output
    assert len(steps) == total + 1
    assert not (tmp_path / "out.partial").exists()
    for name in files:
        assert (tmp_path / "out" / name).read_bytes() == (tmp_path / "unbroken" / name).read_bytes()


def test_restart_forgets_the_progress(cli, tmp_path):
    data = write_npz(tmp_path / "data.npz", SMALL)
    run = partial(cli, "pretrain", data, "--backbone", "eegnet", "--epochs", 2, "--out", tmp_path / "out")
    kill_at(2, run)
    assert list(tmp_path.glob("out.partial/*/*.safetensors"))
    assert "Resuming" not in run("--restart").output


def test_progress_serves_only_the_run_that_made_it(tmp_path, steps):
    def trains(**changes):
        steps.clear()
        train(checkpoints=tmp_path, epochs=1, **changes)
        return bool(steps)

    assert trains() and not trains()
    assert trains(lr=0.01) and trains(seed=1) and trains(trials=SMALL[1:])


def test_damaged_progress_starts_again(tmp_path):
    unbroken = train(checkpoints=tmp_path, epochs=1)
    (path,) = tmp_path.rglob("*.safetensors")
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.warns(Notice, match="damaged"):
        again = train(checkpoints=tmp_path, epochs=1)
    assert torch.equal(again.model.head.classifier[-1].weight, unbroken.model.head.classifier[-1].weight)
