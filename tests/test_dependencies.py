"""What other libraries may take away, and the pins that make an install repeatable."""

import pickle
import re
import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import pytest
import torch
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from torch import nn
from torch.nn import functional as F

from eegheads import AutoBackbone, EEGClassifier, EEGHeadsError, Signal
from eegheads.adapters.targets import Term
from eegheads.backbones.feature_cache import FeatureMemo
from eegheads.geometry.manifolds import load_geoopt
from eegheads.layers import dense
from eegheads.training.building import build_model

ROOT = Path(__file__).parents[1]


@pytest.fixture
def matt(trials):
    return build_model("matt", trials, **{"backbone.width": 6})


@pytest.mark.parametrize(
    "opening", ["EEGClassifier.from_pretrained(path)", "pickle.loads((path / 'pickled').read_bytes())"]
)
def test_matt_opens_without_torchscript_and_torch_is_left_as_it_was(matt, tmp_path, opening):
    matt.save_pretrained(tmp_path)
    (tmp_path / "pickled").write_bytes(pickle.dumps(matt))
    program = f"""
import pathlib, pickle, sys, torch
from eegheads import EEGClassifier
vars(torch.jit).pop("script", None)
path, before = pathlib.Path(sys.argv[1]), dict(vars(torch.jit))
assert "geoopt" not in sys.modules
weight = {opening}.head.maps.weight
assert weight.manifold.check_point_on_manifold(weight) and vars(torch.jit) == before
"""
    subprocess.run([sys.executable, "-c", program, tmp_path], check=True)


def test_a_geoopt_that_does_not_import_is_named_and_no_model_is_called_damaged(matt, tmp_path, monkeypatch):
    matt.save_pretrained(tmp_path / "model")
    (tmp_path / "geoopt.py").write_text("import torch\ntorch.gone_for_good")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "geoopt")
    load_geoopt.cache_clear()
    before = dict(vars(torch.jit))
    with pytest.raises(EEGHeadsError, match=r"gone_for_good.*pip install") as caught:
        EEGClassifier.from_pretrained(tmp_path / "model")
    assert f"geoopt {metadata.version('geoopt')} does not import with torch {torch.__version__}" in str(caught.value)
    assert "damaged" not in str(caught.value) and vars(torch.jit) == before


def gone(*_):
    raise AttributeError("gone")


@pytest.mark.parametrize("name", ["_version", "_base", "_are_functorch_transforms_active"])
def test_a_linear_layer_after_gelu_needs_no_private_name(name, monkeypatch):
    layer, x = dense.Linear(100, 20), torch.randn(2, 600, 100, requires_grad=True)
    expected = F.linear(2 * F.gelu(x), layer.weight, layer.bias)
    layer.register_forward_pre_hook(lambda _, inputs: inputs[0].mul_(2))
    with monkeypatch.context() as patch:
        if hasattr(torch.Tensor, name):
            patch.setattr(torch.Tensor, name, property(gone))
        else:
            patch.delattr(torch._C, name, raising=False)
        found = dense.after_gelu(layer, x)
    ours, theirs = ((y, *torch.autograd.grad(y.sum(), [x, layer.weight])) for y in (found, expected))
    torch.testing.assert_close(ours, theirs, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("changed", [gone, lambda x, weight: x, lambda x, weight, *_: x @ weight.mT])
def test_onednn_is_not_used_once_its_operation_is_gone_or_changed(changed, monkeypatch):
    assert dense._onednn_works() == hasattr(torch.ops.mkldnn, "_linear_pointwise")
    monkeypatch.setattr(torch.ops.mkldnn, "_linear_pointwise", changed, raising=False)
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {"cpu_name": "AMD"}, raising=False)
    assert not dense._onednn_is_faster.__wrapped__()


@pytest.mark.parametrize("inference", [False, True], ids=["no-counter", "inference-tensors"])
def test_the_memo_sees_new_weights_where_torch_counts_no_writes(inference, monkeypatch):
    if not inference:
        monkeypatch.setattr(torch.Tensor, "_version", property(gone))
    with torch.inference_mode(inference), torch.no_grad():
        backbone = AutoBackbone.create("eegnet", Signal(("C3", "Cz", "C4"), 100.0, 200)).eval()
        memo, x = FeatureMemo(), torch.randn(3, 3, 200)
        before = memo.encode(backbone, x).tokens
        next(backbone.parameters()).neg_()
        assert torch.equal(memo.encode(backbone, x).tokens, backbone(x).tokens)
        assert not torch.equal(before, backbone(x).tokens)


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize("mode", ["zeros", "reflect", "circular"])
@pytest.mark.parametrize(
    "settings",
    [{"padding": "same", "dilation": 3}, {"padding": "valid"}, {"padding": 2, "stride": 2, "groups": 2}],
)
@pytest.mark.parametrize(("kind", "kernel"), [(nn.Conv1d, (4,)), (nn.Conv2d, (3, 4))])
def test_an_adapted_convolution_needs_no_private_name(kind, kernel, settings, mode, monkeypatch):
    layer, x = kind(4, 6, kernel, padding_mode=mode, **settings), torch.randn(2, 4, *[20] * len(kernel))
    term = Term("layer", tuple(layer.weight.shape), None)
    vectors = torch.randn(2, term.size)
    weights = term.weights(layer, vectors)
    expected = torch.stack([torch.func.functional_call(layer, {"weight": weights[i]}, x[i]) for i in range(2)])
    monkeypatch.setattr(kind, "_conv_forward", property(gone), raising=False)
    torch.testing.assert_close(term.run(layer, vectors, x), expected, atol=1e-4, rtol=1e-4)


def test_the_constraints_hold_names_and_versions_alone():
    for line in (ROOT / "constraints.txt").read_text().splitlines():
        assert re.fullmatch(r"[a-z0-9-]+==\d[\w.]*( ; [\w .'()<>=!*]+)?", line), line


def test_the_constraints_pin_every_dependency_within_its_range():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [line for lines in project["optional-dependencies"].values() for line in lines]
    pins = [Requirement(line) for line in (ROOT / "constraints.txt").read_text().splitlines()]
    for wanted in map(Requirement, project["dependencies"] + extras):
        if wanted.name != project["name"]:
            versions = [next(iter(pin.specifier)).version for pin in pins if pin.name == canonicalize_name(wanted.name)]
            assert versions and all(v in wanted.specifier for v in versions), f"Run `make constraints` for {wanted}"
