"""What every registered head promises."""

import pytest
import torch
from torch.nn import functional as F
from torch.testing import assert_close

from eegheads import AutoBackbone, AutoHead, EEGHeadsError, Features, FeatureSpec, Signal
from eegheads.heads.base import HEADS
from eegheads.layers.activation import ELU
from eegheads.layers.norms import BatchNorm

each_head = pytest.mark.parametrize("name", HEADS.names())
each_precision = pytest.mark.parametrize("autocast", [False, True], ids=["float32", "bfloat16"])

TOKENS = {
    "all flat": lambda: torch.zeros(3, 4, 3, 8),
    "flat channels": lambda: torch.randn(3, 4, 3, 8) * torch.tensor([0, 1, 0, 1])[:, None, None],
    "flat coordinates": lambda: torch.randn(3, 4, 3, 8) * (torch.arange(8) % 2) + 1,
    "average reference": lambda: (x := torch.randn(3, 4, 3, 8)) - x.mean(1, keepdim=True),
    "fewer tokens than width": lambda: torch.randn(3, 2, 2, 48),
    "one token": lambda: torch.randn(3, 1, 1, 8),
    "one number": lambda: torch.randn(3, 1, 1, 1),
    "batch of one": lambda: torch.randn(1, 4, 3, 8),
    "thousandfold": lambda: 1000 * torch.randn(3, 4, 3, 8),
    "nearly flat": lambda: 1e-7 * torch.randn(3, 4, 3, 8),
}
SIGNALS = {
    "all flat": torch.zeros_like,
    "flat channels": lambda x: x * torch.tensor([0, 1, 0, 1])[:, None],
    "average reference": lambda x: x - x.mean(1, keepdim=True),
    "batch of one": lambda x: x[:1],
}


def assert_finite_step(head, encode, x, autocast):
    for training in (True, False):
        head.train(training).zero_grad()
        x = x.detach().requires_grad_()
        with torch.autocast("cpu", torch.bfloat16, enabled=autocast):
            logits = head(encode(x))
            loss = F.cross_entropy(logits, torch.arange(len(x)) % 3)
            extra = head.extra_loss() if training else None
        (loss if extra is None else loss + extra).backward()
        assert logits.shape == (len(x), 3) and logits.isfinite().all() and x.grad.isfinite().all()
        assert all(parameter.grad.isfinite().all() for parameter in head.parameters() if parameter.grad is not None)


@each_head
@each_precision
@pytest.mark.parametrize("case", TOKENS)
def test_finite_on_awkward_tokens(name, autocast, case):
    tokens = TOKENS[case]()
    head = AutoHead.create(name, FeatureSpec(*tokens.shape[1:]), 3)
    assert_finite_step(head, lambda x: Features.from_tokens(x.bfloat16() if autocast else x), tokens, autocast)


@each_head
@each_precision
@pytest.mark.parametrize("case", SIGNALS)
def test_finite_on_awkward_signals(name, autocast, case):
    # Nothing in this backbone is nonlinear, so the signal's lost rank reaches the head.
    signal = Signal(["C3", "Cz", "C4", "Pz"], 100, 24)
    backbone = AutoBackbone.create("spatiotemporal", signal, spatial_maps=4, width=8, kernel=1)
    head = AutoHead.create(name, backbone.feature_spec, 3)
    assert_finite_step(head, backbone, SIGNALS[case](torch.randn(3, 4, 24)), autocast)


@each_head
@pytest.mark.parametrize("shape", [(128, 30, 200), (18, 119, 256), (1, 7681, 128), (64, 4, 1024)])
def test_weights_stay_near_twenty_million_on_large_grids(name, shape):
    with torch.device("meta" if name != "matt" else "cpu"):
        head = AutoHead.create(name, FeatureSpec(*shape), 40)
    assert sum(parameter.numel() for parameter in head.parameters()) <= 21_000_000


@each_head
def test_a_reloaded_head_gives_the_same_logits(name, tmp_path):
    head, features = AutoHead.create(name, FeatureSpec(3, 4, 8), 3), Features.from_tokens(torch.randn(4, 3, 4, 8))
    head(features)
    head.eval().save_pretrained(tmp_path / "head")
    assert torch.equal(AutoHead.from_pretrained(tmp_path / "head")(features), head(features))


@each_head
def test_tokens_of_another_shape_are_refused(name):
    with pytest.raises(EEGHeadsError, match="feature_spec"):
        AutoHead.create(name, FeatureSpec(3, 4, 8), 3)(Features.from_tokens(torch.randn(2, 3, 4, 9)))


def test_first_order_heads_pool_what_they_say():
    spec, features = FeatureSpec(3, 4, 8), Features(torch.randn(2, 8), torch.randn(2, 3, 4, 8))
    for name in ("linear", "mlp"):
        assert_close(AutoHead.create(name, spec, 2).embed(features), features.tokens.mean((1, 2)))
        assert torch.equal(AutoHead.create(name, spec, 2, summary="cls").embed(features), features.cls)
    assert torch.equal(AutoHead.create("flatten", spec, 2).embed(features), features.tokens.flatten(1))
    head, tokens = AutoHead.create("attention", spec, 2), features.tokens.flatten(1, 2)
    queries = head.queries.weight.expand(2, -1, -1)
    expected = F.scaled_dot_product_attention(queries, F.layer_norm(tokens, (8,)), tokens, scale=1.0)
    assert_close(head.embed(features), expected.flatten(1))


def test_elu_is_torchs():
    x = torch.tensor([-200, -3, -1e-3, 0, 1e-3, 5, 200], requires_grad=True)
    ours, theirs = ELU()(x), F.elu(x)
    assert_close(ours, theirs)
    assert_close(torch.autograd.grad(ours.sum(), x), torch.autograd.grad(theirs.sum(), x))


def test_batch_norm_starts_as_a_plain_average_and_learns_nothing_from_one_trial():
    norm, batches = BatchNorm(3), 5 + torch.randn(4, 8, 3)
    for batch in [*batches, torch.zeros(1, 3)]:
        norm(batch)
    assert_close(norm.running_mean, batches.mean((0, 1)))
    assert_close(norm.running_var, batches.var(1).mean(0))
