"""The fast paths give what torch's own layers give."""

import pytest
import torch
from torch.nn import functional as F

from eegheads import AutoHead, Features, FeatureSpec
from eegheads.geometry.normalization import capped_inverse
from eegheads.layers import dense
from eegheads.layers.activation import ELU
from eegheads.layers.convolution import Convolution
from eegheads.layers.roster import Roster


def assert_same_with_gradients(found, expected, inputs, tolerance=1e-3):
    upstream = torch.randn_like(expected)
    for ours, theirs in zip(
        (found, *torch.autograd.grad(found, inputs, upstream)),
        (expected, *torch.autograd.grad(expected, inputs, upstream)),
        strict=True,
    ):
        torch.testing.assert_close(ours, theirs, atol=tolerance, rtol=tolerance)


@pytest.fixture(params=[True, False], ids=["onednn", "torch"])
def either_library(request, monkeypatch):
    if request.param and not hasattr(torch.ops.mkldnn, "_linear_pointwise"):
        pytest.skip("this build of torch has no oneDNN")
    monkeypatch.setattr(dense, "_onednn_is_faster", lambda: request.param)


@pytest.mark.usefixtures("either_library")
@pytest.mark.parametrize(("outputs", "bias"), [(30, True), (100, False), (150, True)])
def test_a_linear_layer_after_gelu(outputs, bias):
    layer, x = dense.Linear(100, outputs, bias), torch.randn(40, 16, 100, requires_grad=True)
    expected = F.linear(F.gelu(x.transpose(0, 1)), layer.weight, layer.bias)
    assert_same_with_gradients(dense.after_gelu(layer, x.transpose(0, 1)), expected, [x, *layer.parameters()])


@pytest.mark.usefixtures("either_library")
def test_second_derivatives_and_function_transforms_still_work():
    layer, x = dense.Linear(100, 20), torch.randn(2, 600, 100, requires_grad=True)
    ours, theirs = (lambda x: dense.after_gelu(layer, x)), (lambda x: F.linear(F.gelu(x), layer.weight, layer.bias))
    slopes = [torch.autograd.grad(f(x).square().sum(), x, create_graph=True)[0] for f in (ours, theirs)]
    each = torch.vmap(torch.func.grad(lambda x: ours(x).square().sum()))(x)
    torch.testing.assert_close(each, slopes[1])
    assert_same_with_gradients(*slopes, [x, layer.weight])


@pytest.mark.usefixtures("either_library")
def test_hooks_may_change_the_input_and_output_in_place():
    layer, x = dense.Linear(100, 20), torch.randn(2, 600, 100, requires_grad=True)
    layer.register_forward_pre_hook(lambda _, inputs: inputs[0].mul_(2))
    layer.register_forward_hook(lambda _, __, output: output.mul_(3))
    expected = 3 * F.linear(2 * F.gelu(x), layer.weight, layer.bias)
    assert_same_with_gradients(dense.after_gelu(layer, x), expected, [x, *layer.parameters()])
    with torch.inference_mode():
        torch.testing.assert_close(dense.after_gelu(layer, x), expected, atol=1e-3, rtol=1e-3)


def test_elu_under_a_function_transform():
    x = torch.randn(20)
    torch.testing.assert_close(torch.func.grad(lambda x: ELU()(x).sum())(x), x.clamp_max(0).exp())


def test_matt_takes_an_empty_batch():
    head = AutoHead.create("matt", FeatureSpec(1, 12, 4), 2).eval()
    assert head(Features.from_tokens(torch.randn(0, 12, 4))).shape == (0, 2)


def test_a_table_that_grew_in_inference_mode_still_learns():
    people = Roster(weights=torch.nn.Parameter(torch.ones(3)))
    with torch.inference_mode():
        people.add(["new"])
    people["weights"].square().sum().backward()
    assert torch.equal(people["weights"].grad, torch.full((2, 3), 2.0))


@pytest.mark.parametrize("rate", [0.1, 0.5])
def test_dropout_drops_its_share_independently_and_keeps_the_mean(rate):
    x = torch.ones(401, 999, requires_grad=True)
    torch.manual_seed(0)
    found = dense.Dropout(rate)(x)
    dropped = (found == 0).float().flatten()[:-3].view(-1, 4)
    torch.testing.assert_close(dropped.mean(0), torch.full((4,), rate), atol=0.006, rtol=0)
    torch.testing.assert_close(dropped.mT.corrcoef(), torch.eye(4), atol=0.015, rtol=0)
    assert found.mean().item() == pytest.approx(1, abs=0.01)
    assert torch.equal(torch.autograd.grad(found.sum(), x)[0], found)
    torch.manual_seed(0)
    assert torch.equal(dense.Dropout(rate)(x), found)
    assert dense.Dropout(rate).eval()(x) is x


@pytest.mark.parametrize("settings", [{"padding": 3}, {"stride": 2, "dilation": 2, "groups": 2}])
def test_the_convolution_with_maps_innermost(settings):
    layer, x = Convolution(4, 6, 6, **settings), torch.randn(3, 4, 50, requires_grad=True)
    assert_same_with_gradients(layer(x), F.conv1d(x, layer.weight, layer.bias, **settings), [x, *layer.parameters()])


@pytest.mark.parametrize("rank", [1, 3, 12])
def test_the_capped_inverse_is_the_same_by_eigenvalues_and_by_products(rank):
    factor = torch.randn(2, 7, rank, dtype=torch.float64, requires_grad=True)
    both = [capped_inverse(factor @ factor.mT, spectral) for spectral in (True, False)]
    assert_same_with_gradients(*both, [factor], 1e-6)
