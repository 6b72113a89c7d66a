"""Every head works on every backbone."""

import inspect

import pytest
import torch
from torch.nn import functional as F

from eegheads import AutoBackbone, AutoHead, EEGClassifier, Features, FeatureSpec
from eegheads.backbones.base import BACKBONES
from eegheads.backbones.fixed.base import FixedBackbone
from eegheads.features import Signal
from eegheads.heads.base import HEADS

SIGNAL = Signal(sfreq=32, ch_names=("F3", "C3", "P3", "O1"), n_times=64)
SMALL = {"depth": 1, "filters": 4, "projection": 16, "directions": 16}


def small(part):
    return {key: value for key, value in SMALL.items() if key in inspect.signature(part.__init__).parameters}


def backward(module, loss):
    module.zero_grad()
    loss.backward()
    gradients = [p.grad for p in module.parameters() if p.grad is not None]
    assert loss.isfinite()
    assert gradients
    assert all(gradient.isfinite().all() for gradient in gradients)


def loss_of(head, features, labels):
    return F.cross_entropy(head(features), labels) + (head.extra_loss() or 0)


def test_the_registries_are_whole():
    assert len(HEADS.names()) >= 14
    assert len(BACKBONES.names()) >= 7


@pytest.mark.parametrize("head_name", HEADS.names())
@pytest.mark.parametrize("backbone_name", BACKBONES.names())
def test_a_pair_trains_and_reloads(backbone_name, head_name, tmp_path):
    backbone = AutoBackbone.create(backbone_name, SIGNAL, **small(BACKBONES[backbone_name]))
    head = AutoHead.create(head_name, backbone.feature_spec, 2, **small(HEADS[head_name]))
    model, labels, domains = EEGClassifier(backbone, head).train(), torch.tensor([0, 1, 0, 1]), list("aabb")
    x = torch.randn(4, len(backbone.input_signal.ch_names), backbone.input_signal.n_times)
    backward(model, model(x, labels, domains=domains)["loss"])
    for part in (head,) if isinstance(backbone, FixedBackbone) else (backbone, head):
        assert any(p.grad is not None and p.grad.any() for p in part.parameters())
    torch.optim.SGD(model.parameters(), 1e-3).step()

    model.eval().save_pretrained(tmp_path / "model")
    with torch.no_grad():
        loaded = EEGClassifier.from_pretrained(tmp_path / "model")
        assert torch.equal(loaded(x, domains=domains), model(x, domains=domains))
        tokens = backbone(x).tokens

    for factor in (0, 1000):
        extreme = (factor * tokens).requires_grad_()
        backward(head, loss_of(head.train(), Features.from_tokens(extreme), labels))
        assert extreme.grad.isfinite().all()


@pytest.mark.parametrize("name", HEADS.names())
def test_a_head_learns_a_separable_task(name):
    """The classes differ in mean and in covariance, so heads of either order can tell them apart."""
    shape, labels = (4, 6, 8), torch.arange(32) % 2
    means, patterns = torch.randn(2, 1, 1, 8), torch.randn(2, *shape)

    def draw():
        return Features.from_tokens((means + patterns)[labels] + 0.3 * torch.randn(32, *shape))

    head = AutoHead.create(name, FeatureSpec(*shape), 2, **small(HEADS[name])).train()
    optimizer = torch.optim.Adam(head.parameters(), 0.02)
    for _ in range(60):
        backward(head, loss_of(head, draw(), labels))
        optimizer.step()
    assert (head.eval()(draw()).argmax(1) == labels).float().mean() >= 0.9
