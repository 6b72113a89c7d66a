"""Many processes, accumulation, mixed precision, separate jobs and trackers."""

import csv
import json
import os
import shutil
import socket
import subprocess
import sys
from collections import Counter

import launched
import numpy as np
import pytest
import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState
from accelerate.tracking import GeneralTracker, get_available_trackers
from recordings import write_npz
from safetensors.torch import load_file
from torch.amp import GradScaler
from torch.testing import assert_close

from eegheads import EEGClassifier, EEGHeadsError, Notice, build_model, fit, merge_runs
from eegheads.evaluation.tables import per_recording
from eegheads.training.loop import update

EXACTLY = {"atol": 0, "rtol": 0}


@pytest.fixture(scope="module")
def small():
    return launched.data()


@pytest.fixture(scope="module")
def launch(tmp_path_factory, small):
    """One launch of two processes serves every test, since starting them costs more than the training."""
    folder = tmp_path_factory.mktemp("launch")
    write_npz(folder / "data.npz", small)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    done = subprocess.run(
        [*torchrun, "--master-addr=127.0.0.1", f"--master-port={port}", launched.__file__, folder],
        env=os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback, "CUDA_VISIBLE_DEVICES": ""},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    (folder / "output.txt").write_text(done.stdout)
    return folder


def weights(launch, name, rank=0):
    return load_file(launch / str(rank) / f"{name}.safetensors")


@pytest.mark.parametrize(
    ("name", "learned"),
    [("scratch", "running_mean"), ("heegnet", "training_domains.mean"), ("subject-lora", "people.weights")],
)
def test_two_processes_end_with_the_same_weights_and_statistics(launch, name, learned):
    first, start = weights(launch, name), weights(launch, f"{name}-start")
    assert_close(weights(launch, name, rank=1), first, **EXACTLY)
    keys = [key for key in first if key.endswith(learned)]
    assert keys and all((first[key][-1] != start[key][-1]).any() for key in keys)
    assert_close(EEGClassifier.from_pretrained(launch / "0" / name).state_dict(), first, **EXACTLY)


@pytest.mark.parametrize("name", launched.RECIPES)
def test_each_test_trial_counts_once(launch, small, name):
    with (launch / "0" / name / "predictions.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert Counter((row["subject"], row["label"]) for row in rows) == Counter(
        zip(small.subjects, small.labels, strict=True)
    )
    own = small[np.isin(small.subjects, [row["subject"] for row in rows if row["fold"] == "0"])]
    expected = EEGClassifier.from_pretrained(launch / "0" / name).predict_proba(own)[:, 0]
    np.testing.assert_allclose([float(row["p_left"]) for row in rows if row["fold"] == "0"], expected, atol=1e-5)


def test_only_the_first_process_writes_and_speaks(launch):
    first, second = ({path.name for path in (launch / rank).iterdir() if path.is_dir()} for rank in "01")
    assert first == {*launched.RECIPES, "progress", "command"} and not second
    assert (launch / "output.txt").read_text().count("Saved the model") == 1


def test_two_processes_take_the_steps_of_one_with_twice_the_batch(launch, small):
    """Their random starts differ, too: the first one's counts."""
    alone = fit(launched.unseeded(small, 0), small, "linear-probe", **launched.PLAIN | {"batch_size": 20}).model
    for rank in (0, 1):
        assert_close(weights(launch, "probe", rank), alone.state_dict(), atol=1e-5, rtol=1e-4)


def test_processes_resume_from_a_disk_that_only_the_first_one_sees(launch):
    for rank in (0, 1):
        assert_close(weights(launch, "resumed", rank), weights(launch, "unbroken"), **EXACTLY)


@pytest.mark.parametrize(("count", "small_batch", "big_batch"), [(60, 10, 20), (15, 8, 15)])
def test_accumulation_equals_the_bigger_batch(small, count, small_batch, big_batch):
    def trained(**changes):
        model = fit(launched.unseeded(small, 0), small[:count], "linear-probe", **launched.PLAIN | changes).model
        return model.head.classifier[-1].weight

    big = trained(batch_size=big_batch)
    assert_close(trained(batch_size=small_batch, accumulate=2), big, atol=1e-6, rtol=1e-4)
    assert not torch.allclose(trained(batch_size=small_batch), big, atol=1e-4)


@pytest.mark.parametrize("recipe", ["scratch", "heegnet", "matt", "latte"])
def test_bf16_runs_the_steps_in_half_and_keeps_the_weights_whole(small, recipe):
    def run(precision):
        settings = {"epochs": 1, "pretrain.epochs": 0, "precision": precision}
        return fit(build_model(recipe, small), small[::2], recipe, **settings)

    half, whole = run("bf16"), run(None)
    loss, exact = (result.metrics["folds"][0]["history"][0]["train_loss"] for result in (half, whole))
    assert loss != exact and loss == pytest.approx(exact, rel=0.1)
    assert {parameter.dtype for parameter in half.model.parameters()} == {torch.float32}


@pytest.mark.parametrize("clip", [None, 100.0])
def test_a_scaled_loss_is_unscaled_once_for_each_optimiser(clip):
    tables = torch.nn.ParameterList([torch.zeros(1), torch.zeros(1)])
    scaler = GradScaler("cpu", growth_interval=1)
    scaler.scale(2 * tables[0].sum() + 3 * tables[1].sum()).backward()
    update(tables, [torch.optim.SGD([table], lr=1) for table in tables], scaler, clip)
    assert [table.item() for table in tables] == [-2, -3]


@pytest.mark.skipif(torch.accelerator.is_available(), reason="needs a machine without a GPU")
def test_fp16_on_a_cpu_is_not_dropped_in_silence(small):
    with pytest.warns(Notice, match="fp16 needs a GPU"):
        fit(build_model("scratch", small), small, "scratch", epochs=1, precision="fp16")


def test_a_fit_leaves_the_callers_accelerator_alone(small):
    AcceleratorState._reset_state()
    own = Accelerator(cpu=True, mixed_precision="bf16")
    try:
        fit(build_model("scratch", small), small, "scratch", epochs=1, precision="no")
        assert own.mixed_precision == "bf16"
    finally:
        AcceleratorState._reset_state()


def job(trials, folder, seed=0, **more):
    settings = {"epochs": 1, "seed": seed}
    result = fit(build_model("scratch", trials, **settings), trials, "scratch", **{"cv": 2} | settings | more)
    result.save(folder)
    return result


@pytest.fixture(scope="module")
def jobs(tmp_path_factory, small):
    folder = tmp_path_factory.mktemp("jobs")
    for seed in (0, 1):
        for fold in (0, 1):
            job(small, folder / f"{seed}-{fold}", seed, fold=fold)
    return folder


def test_merged_folds_equal_one_job(jobs, small, tmp_path, cli):
    job(small, tmp_path / "whole")
    cli("merge", jobs / "0-1", jobs / "0-0", "--out", tmp_path / "merged")
    for name in ("predictions.csv", "metrics.json", "model.safetensors", "config.json"):
        assert (tmp_path / "merged" / name).read_bytes() == (tmp_path / "whole" / name).read_bytes(), name


def test_merged_seeds_score_their_mean(jobs, small, tmp_path):
    each = {str(seed): job(small, tmp_path / str(seed), seed).balanced_accuracy for seed in (0, 1)}
    merged = merge_runs(sorted(jobs.iterdir()))
    assert merged.metrics["per_seed"] == each
    assert merged.balanced_accuracy == pytest.approx(np.mean(list(each.values())))
    assert merge_runs([tmp_path / "1", tmp_path / "0"]).metrics == merged.metrics


def test_recordings_are_scored_for_each_seed_and_not_as_an_ensemble():
    left = np.array([0.9, 0.7, 0.4, 0.2])
    table = {"recording": np.full(4, "a"), "seed": np.array([0, 0, 1, 1]), "p_left": left, "p_right": 1 - left}
    rows = per_recording(table, ["left", "right"])
    assert rows["prediction"].tolist() == ["left", "right"] and rows["seed"].tolist() == [0, 1]


def test_merging_keeps_each_subjects_model_and_labels_that_are_numbers(small, tmp_path):
    two = small[:24]
    two.labels = np.where(two.labels == "left", -1.0, 1.0)
    parts = [job(two, tmp_path / str(fold), fold=fold, within_subject=True) for fold in (0, 1)]
    merged = merge_runs([tmp_path / "0", tmp_path / "1"])
    assert merged.predictions["label"].tolist() == [label for part in parts for label in part.predictions["label"]]
    assert list(merged.subject_models) == ["sim01", "sim02"]
    assert_close(merged.subject_models["sim02"].state_dict(), parts[0].subject_models["sim02"].state_dict())


def test_merging_refuses_what_does_not_add_up(jobs, small, tmp_path):
    job(small, tmp_path / "other", fold=1, lr=0.1)
    for name, kept in (("cut", -1), ("empty", 0)):
        table = shutil.copytree(jobs / "0-1", tmp_path / name) / "predictions.csv"
        table.write_text("".join(table.read_text().splitlines(keepends=True)[:kept]))
    for second, complaint in [
        (jobs / "1-1", "lack fold 1 of seed 0, fold 0 of seed 1"),
        (jobs / "0-0", "both hold fold 0 of seed 0"),
        (tmp_path / "other", "differ in data, recipe or split"),
        (tmp_path / "cut", "lost or gained rows"),
        (tmp_path / "empty", "does not hold the held-out results"),
        (tmp_path / "absent", "There is no file"),
    ]:
        with pytest.raises(EEGHeadsError, match=complaint):
            merge_runs([jobs / "0-0", second])
    with pytest.raises(EEGHeadsError, match="Nothing to merge"):
        merge_runs([])


def test_a_lone_fold_says_so(jobs, small):
    assert "only fold 1" in json.loads((jobs / "0-1" / "metrics.json").read_text())["protocol"]
    with pytest.raises(EEGHeadsError, match="from 0 to 1"):
        fit(build_model("scratch", small), small, "scratch", cv=2, fold=2)


class Notebook(GeneralTracker):
    name, requires_logging_directory, tracker = "notebook", False, None

    def __init__(self):
        super().__init__()
        self.rows, self.settings, self.finished = [], None, 0

    def store_init_configuration(self, values):
        self.settings = values

    def log(self, values, step=None):
        self.rows.append((step, values))

    def finish(self):
        self.finished += 1


def test_a_tracker_gets_every_epoch_of_every_fold(small):
    tracker = Notebook()
    result = fit(build_model("scratch", small), small, "scratch", cv=2, epochs=2, log_with=tracker)
    assert tracker.rows == [
        (row["epoch"], {f"Fold {fold['fold']}/{key}": value for key, value in row.items()})
        for fold in result.metrics["folds"]
        for row in fold["history"]
    ]
    assert len(tracker.rows) == 4 and tracker.settings["epochs"] == "2" and tracker.finished == 2


def test_an_unknown_or_absent_tracker_is_refused(small):
    with pytest.raises(EEGHeadsError, match="tensorbored"):
        fit(build_model("scratch", small), small, "scratch", log_with="tensorbored")
    absent = min({"aim", "clearml", "comet_ml", "dvclive"} - set(map(str, get_available_trackers())))
    with pytest.raises(EEGHeadsError, match=f"{absent} is not installed"):
        fit(build_model("scratch", small), small, "scratch", log_with=absent)
