"""Two runs, a full disk, NaN weights and a damaged config give a clear error, and leave the old result whole."""

import errno
import json
import os
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load, save
from tiny_models import tiny

from eegheads import AutoBackbone, AutoHead, Blend, EEGClassifier, EEGHeadsError, Model, simulate
from eegheads.analysis.report import fit as report
from eegheads.utils.claims import claimed

TRIALS = simulate(subjects=2, trials_each=8, seconds=1)
RIDGE = ("--backbone", "spectrum", "--head", "flatten", "--set", "solver=ridge", "--align", "ea", "--cv", 0)


def content(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture(scope="module")
def study(tmp_path_factory, cli):
    folder = tmp_path_factory.mktemp("study")
    about = {"sfreq": TRIALS.signal.sfreq, "ch_names": TRIALS.signal.ch_names, "unit": "uV", "labels": TRIALS.labels}
    np.savez(folder / "old.npz", x=TRIALS.x, subjects=TRIALS.subjects, **about)
    np.savez(folder / "new.npz", x=TRIALS.x[::-1], subjects=["ann"] * 8 + ["bob"] * 8, **about)
    cli("fit", "linear-probe", folder / "old.npz", *RIDGE, "--out", folder / "run")
    return folder


@pytest.mark.parametrize("command", ["fit", "pretrain", "merge", "compare", "explain", "adapt", "predict", "embed"])
def test_a_second_run_is_refused_before_it_touches_anything(command, cli, tmp_path):
    (tmp_path / "out.partial").mkdir()
    words = {"fit": ["scratch", "--restart"], "pretrain": ["--backbone", "eegnet"], "merge": [], "compare": []}
    with claimed(tmp_path / "out"):
        said = cli(command, *words.get(command, ["model"]), "data", "--out", tmp_path / "out", "--overwrite", status=2)
    assert "Another run is writing" in said.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["out.partial"]


def test_what_a_killed_run_leaves_blocks_nobody(study, cli, tmp_path):
    (tmp_path / "out/.out.1234.part").mkdir(parents=True)
    (tmp_path / ".out.lock").touch()
    cli("adapt", study / "run", study / "new.npz", "--out", tmp_path / "out")
    assert "ann" in Model.from_pretrained(tmp_path / "out").subjects and not (tmp_path / ".out.lock").exists()


@pytest.mark.parametrize(
    ("command", "last"),
    [("fit", "model.safetensors"), ("fit", "report.html"), ("adapt", "bob/README.md"), ("predict", "")],
)
def test_a_full_disk_leaves_the_old_result(command, last, study, cli, tmp_path, monkeypatch):
    out, write = tmp_path / "out", Path.write_bytes
    first, more = ("linear-probe", RIDGE) if command == "fit" else (study / "run", ())
    out.write_text("old") if command == "predict" else tiny().save_pretrained(out)
    before = content(tmp_path)

    def until_full(path, data):
        if path.is_relative_to(tmp_path) and path.as_posix().endswith(last):
            write(path, data[:5])
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write(path, data)

    monkeypatch.setattr(Path, "write_bytes", until_full)
    said = cli(command, first, study / "new.npz", *more, "--out", out, "--overwrite", status=2)
    assert f"no room for {out}" in said.stderr and content(tmp_path) == before


def test_a_fault_in_a_picture_keeps_the_model_and_no_old_report(study, cli, tmp_path, monkeypatch):
    (tmp_path / "report.html").write_text("old")
    monkeypatch.setattr(report, "write_report", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        cli("fit", "linear-probe", study / "new.npz", *RIDGE, "--out", tmp_path, "--overwrite")
    assert Model.from_pretrained(tmp_path).subjects == ["ann", "bob"] and not (tmp_path / "report.html").exists()


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
@pytest.mark.parametrize("blended", [False, True])
def test_bad_weights_are_neither_used_nor_saved(value, blended, tmp_path):
    network = tiny(signal=TRIALS.signal)
    model = Blend(network.labels, [network], [1.0]) if blended else network
    model.save_pretrained(tmp_path)
    before = content(tmp_path)
    network.head.classifier[-1].bias.data[0] = value
    uses = [model.predict, model.embed, lambda trials: model.predict(trials, "online")]
    for use in [*uses, lambda _: model.save_pretrained(tmp_path), lambda _: model.push_to_hub("me/model")]:
        with pytest.raises(EEGHeadsError, match=r"NaN or infinite weights .*head\.classifier"):
            use(TRIALS)
    assert content(tmp_path) == before


def test_a_bad_tensor_of_any_part_is_not_loaded(tmp_path):
    model = tiny(signal=TRIALS.signal).add_adapter("subject-lora")
    model.use_alignment("ea")
    model.calibrate(TRIALS)
    for part, read in ((model, Model.from_pretrained), (model.subject_adapter("sim01"), model.load_subject)):
        part.save_pretrained(tmp_path)
        good = load((tmp_path / "model.safetensors").read_bytes())
        for key in {key.split(".")[0]: key for key, value in good.items() if value.is_floating_point()}.values():
            (tmp_path / "model.safetensors").write_bytes(save(good | {key: good[key] * torch.nan}))
            with pytest.raises(EEGHeadsError, match=f"NaN or infinite weights .*{key.partition('.')[2]}"):
                read(tmp_path)


def test_a_mask_may_hold_infinity(tmp_path):
    module = torch.nn.Identity()
    module.register_buffer("causal", torch.full((3, 3), -torch.inf).triu(1))
    AutoBackbone.from_module(module, TRIALS.signal, axes="rw").save_pretrained(tmp_path)
    assert AutoBackbone.from_pretrained(tmp_path, module=module).module.causal.isinf().any()


@pytest.mark.parametrize(
    ("path", "value"),
    [
        *((key, None) for key in ("adaptation", "labels", "tied_curvature", "evaluation", "task", "alignment")),
        ("adaptation", "off"),
        ("labels", "lr"),
        ("summary", []),
        ("format_version", True),
        ("preprocessing.gain", "2"),
        ("preprocessing.steps", {}),
        ("preprocessing.cut.tile", "false"),
        ("backbone.signal.ch_names", "ABCDEFGH"),
    ],
)
def test_a_wrong_value_is_refused_by_its_key(path, value, study, tmp_path):
    config = section = json.loads((study / "run/config.json").read_text())
    *parents, last = path.split(".")
    for key in parents:
        section = section[key]
    section[last] = value
    (tmp_path / "config.json").write_text(json.dumps(config))
    (tmp_path / "model.safetensors").write_bytes((study / "run/model.safetensors").read_bytes())
    backbone = AutoBackbone.create("spectrum", TRIALS.signal)
    for read in (Model.from_pretrained, lambda folder: EEGClassifier(backbone, AutoHead.from_pretrained(folder))):
        with pytest.raises(EEGHeadsError, match=f"damaged: .*{path}"):
            read(tmp_path)
