"""Parts from other packages, the check that their authors run, and heads on other libraries' modules."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from recordings import write_npz
from torch import nn

from eegheads import (
    AutoBackbone,
    AutoHead,
    EEGClassifier,
    EEGHeadsError,
    Features,
    FeatureSpec,
    Head,
    Notice,
    check_plugin,
    fit,
    register_adapter,
    register_backbone,
    register_head,
)
from eegheads.adapters.base import ADAPTERS
from eegheads.adapters.subject_lora import SubjectLoRA
from eegheads.backbones.base import BACKBONES
from eegheads.backbones.eegnet import EEGNet
from eegheads.heads.base import HEADS

EXAMPLE = Path(__file__).parents[2] / "examples/plugin"


@pytest.fixture(autouse=True)
def _own_registries(monkeypatch):
    """Each test looks for entry points anew, and what it registers is forgotten."""
    for registry in (HEADS, BACKBONES, ADAPTERS):
        registry.names()
        monkeypatch.setattr(registry, "_registered", dict(registry._registered))
        monkeypatch.setattr(registry, "_failures", [])
        monkeypatch.delitem(vars(registry), "_classes")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    pytest.importorskip("hatchling")
    target = tmp_path_factory.mktemp("site")
    offline = ["--no-deps", "--no-build-isolation", "--no-index", "--disable-pip-version-check"]
    subprocess.run([sys.executable, "-m", "pip", "install", "-q", *offline, "--target", target, EXAMPLE], check=True)
    return target


@pytest.fixture
def installed(site, monkeypatch):
    monkeypatch.syspath_prepend(site)
    yield
    for name in [name for name in sys.modules if name.startswith("eegheads_example")]:
        del sys.modules[name]


class Mean(Head):
    """The mean token."""

    def __init__(self, spec, num_labels, gain: float = 1.0):
        super().__init__(spec, num_labels)
        self.gain, self.classifier = gain, nn.Linear(spec.width, num_labels)

    def embed(self, features):
        return self.gain * features.tokens.mean((1, 2))


def test_an_installed_plugin_is_listed_fitted_saved_and_reloaded(installed, site, cli, trials, tmp_path):
    assert {"mean-max", "log-power", "offset"} <= set(cli("list").stdout.split())
    data, run = write_npz(tmp_path / "trials.npz", trials), tmp_path / "run"
    parts = ("--backbone", "log-power", "--head", "mean-max", "--adapter", "offset", "--set", "backbone.width=5")
    cli("fit", "scratch", data, *parts, "--epochs", 2, "--out", run)
    assert json.loads((run / "config.json").read_text())["backbone"]["options"] == {"width": 5, "patches": 4}
    cli("predict", run, data, "--out", tmp_path / "here.csv")
    code = f"import sys; sys.path.append({str(site)!r}); from eegheads.cli import main; main()"
    subprocess.run([sys.executable, "-c", code, "predict", run, data, "--out", tmp_path / "there.csv"], check=True)
    assert (tmp_path / "there.csv").read_text() == (tmp_path / "here.csv").read_text()
    cli("adapt", run, data, "--subject", "ann", "--supervised", "--epochs", 1, "--out", tmp_path / "ann")
    assert "ann" in EEGClassifier.from_pretrained(tmp_path / "ann").subjects


@pytest.mark.parametrize("name", ["mean-max", "log-power", "offset", "rhop", "eegnet", "subject-lora"])
def test_sound_parts_pass_the_check(name, installed):
    state = torch.get_rng_state()
    check_plugin(name)
    assert torch.equal(torch.get_rng_state(), state)


def test_a_decorated_head_works_in_commands_and_is_missed_by_name(cli, trials, tmp_path):
    register_head("mean")(Mean)
    data, run = write_npz(tmp_path / "trials.npz", trials), tmp_path / "run"
    cli("fit", "scratch", data, "--head", "mean", "--set", "head.gain=3", "--epochs", 1, "--out", run)
    head = EEGClassifier.from_pretrained(run).head
    assert type(head) is Mean and head.gain == 3.0
    del HEADS._registered["mean"]
    said = cli("predict", run, data, "--out", tmp_path / "p.csv", status=2).stderr
    assert "Unknown head 'mean'" in said and "install or import its package" in said


def test_registering_refuses_a_taken_name_and_the_wrong_kind():
    with pytest.raises(EEGHeadsError, match="exists already"):
        register_head("linear")(Mean)
    with pytest.raises(EEGHeadsError, match="is no backbone"):
        register_backbone("mean")(Mean)
    for _ in range(2):  # as a notebook's cell is run again

        @register_head("again")
        class Again(Mean):
            pass

    assert HEADS["again"] is Again


@pytest.mark.parametrize("target", ["no_such_package:Head", "json:JSONDecoder", "json:loads"])
def test_a_broken_entry_point_is_named_and_harms_no_other(target, tmp_path, monkeypatch):
    (info := tmp_path / "broken-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Name: broken\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(f"[eegheads.heads]\nbroken = {target}\n")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.warns(Notice, match="plug-in broken"):
        assert "rhop" in HEADS.names()
    with pytest.raises(EEGHeadsError, match=f"{target}. could not be loaded"):
        HEADS["broken"]


class WrongShape(Mean):
    def forward(self, features):
        return super().forward(features)[:, :2]


class NotFiniteAtZero(Mean):
    def embed(self, features):
        return super().embed(features).square().sqrt()


class OwnForward(Mean):
    def forward(self, features):
        return 2 * super().forward(features)


class MixesTheBatch(Mean):
    def embed(self, features):
        pooled = super().embed(features)
        return 100 * (pooled - pooled.mean(0))


class UnsavedState(Mean):
    def __init__(self, spec, num_labels):
        super().__init__(spec, num_labels, torch.randn(spec.width))


class FalselyFixed(Mean):
    fixed_embedding = True

    def __init__(self, spec, num_labels):
        super().__init__(spec, num_labels, nn.Parameter(torch.ones(spec.width)))


class WrongSpec(EEGNet):
    def __init__(self, signal):
        super().__init__(signal)
        self.feature_spec = FeatureSpec(2, 3, 4)


class ActsAtOnce(SubjectLoRA):
    def vectors(self, rows):
        return super().vectors(rows) + 1


class IgnoresPeople(SubjectLoRA):
    def vectors(self, rows):
        return super().vectors(0 * rows)


@pytest.mark.parametrize(
    ("register", "part", "rule"),
    [
        (register_head, WrongShape, "logits must be .batch, num_labels"),
        (register_head, NotFiniteAtZero, "must be finite"),
        (register_head, OwnForward, "classifier.embed"),
        (register_head, MixesTheBatch, "must not depend on its batch"),
        (register_head, UnsavedState, "reloaded model"),
        (register_head, FalselyFixed, "fixed_embedding"),
        (register_backbone, WrongSpec, "feature_spec.shape"),
        (register_adapter, ActsAtOnce, "fresh adapter must change nothing"),
        (register_adapter, IgnoresPeople, "different people different weights"),
    ],
)
def test_the_check_names_the_rule_that_is_broken(register, part, rule):
    with pytest.raises(EEGHeadsError, match=f"bad breaks the contract: .*{rule}"):
        check_plugin(register("bad")(part))


def test_the_check_does_not_take_a_subclass_for_its_parent():
    class Unregistered(EEGNet):
        pass

    with pytest.raises(EEGHeadsError, match="not a registered class"):
        check_plugin(Unregistered)


@pytest.mark.parametrize("name", HEADS.names())
def test_every_head_takes_the_tokens_of_a_plain_module(name):
    module = nn.TransformerEncoderLayer(12, 2, 16, batch_first=True)
    head = AutoHead.create(name, FeatureSpec(1, 9, 12), 3)
    optimizer = torch.optim.SGD(head.classifier.parameters(), 0.1)
    for _ in range(2):  # a last layer that starts at zero passes no gradient until it has moved
        logits = head(Features.from_tokens(module(torch.randn(6, 9, 12))))
        nn.functional.cross_entropy(logits, torch.arange(6) % 3).backward()
        optimizer.step()
    assert module.linear1.weight.grad.isfinite().all() and module.linear1.weight.grad.any()


def test_tapping_reads_the_axes_that_are_named(trials):
    module = nn.Sequential(nn.Unflatten(1, (1, 8)), nn.Conv2d(1, 5, (1, 10), (1, 10)), nn.Flatten())
    backbone = AutoBackbone.from_module(module, trials.signal, layer="1", axes="wrp", scale=10.0)
    expected = module[:2](torch.tensor(trials.x[:3] / 10).float()).permute(0, 2, 3, 1)
    torch.testing.assert_close(backbone.encode(trials[:3]).tokens, expected)
    for options, message in (({"layer": "7"}, "Unknown layer"), ({"layer": "1", "axes": "pw"}, "does not describe")):
        with pytest.raises(EEGHeadsError, match=message):
            AutoBackbone.from_module(module, trials.signal, **options)


def test_a_head_on_a_braindecode_model_is_fitted_saved_and_reloaded(trials, tmp_path):
    models = pytest.importorskip("braindecode.models")

    def network():
        return models.EEGNet(n_chans=8, n_outputs=2, n_times=trials.signal.n_times)

    backbone = AutoBackbone.from_module(network(), trials.signal, layer="pool_2", axes="wrp")
    model = EEGClassifier(backbone, AutoHead.create("rhop", backbone.feature_spec, 2))
    before = backbone.fingerprint()
    fit(model, trials, "scratch", epochs=1).save(tmp_path)
    loaded = EEGClassifier.from_pretrained(tmp_path, backbone=network())
    assert np.array_equal(loaded.predict_proba(trials), model.predict_proba(trials))
    assert loaded.backbone.fingerprint() != before and loaded.backbone.origin == backbone.origin
    with pytest.raises(EEGHeadsError, match="another library's module"):
        EEGClassifier.from_pretrained(tmp_path)
