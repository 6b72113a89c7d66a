from functools import partial

import numpy as np
import pytest
import spd_readings as plain
import torch

from eegheads import AutoHead, Features, FeatureSpec
from eegheads.geometry import spd
from eegheads.heads.base import HEADS

each_head = pytest.mark.parametrize("name", ["isqrt-cov", "mpn-cov", "svd-pade", "isice"])


@pytest.mark.parametrize(
    ("name", "options", "normalize"),
    [
        ("isqrt-cov", {}, plain.isqrt),
        ("isqrt-cov", {"iterations": 3}, partial(plain.isqrt, steps=3)),
        ("mpn-cov", {}, partial(plain.power, exponent=0.5)),
        ("mpn-cov", {"power": 0.7}, partial(plain.power, exponent=0.7)),
        ("svd-pade", {}, partial(plain.power, exponent=0.5)),
        ("isice", {}, plain.isice),
        ("isice", {"iterations": 3, "sparsity": 0.1, "rate": 2}, partial(plain.isice, steps=3, sparsity=0.1, rate=2)),
    ],
)
@pytest.mark.parametrize("shape", [(4, 5, 6), (2, 2, 9)], ids=["full rank", "few tokens"])
def test_float32_matches_a_plain_reading(name, options, normalize, shape):
    features = Features(torch.zeros(2, shape[-1]), torch.randn(2, *shape) + 2)
    found = AutoHead.create(name, FeatureSpec(*shape), 2, **options).embed(features)
    trials = features.tokens.double().flatten(1, 2).numpy()
    expected = [np.concatenate([x.mean(0), plain.upper(normalize(np.cov(x.T, bias=True)))]) for x in trials]
    assert found.dtype == torch.float32
    np.testing.assert_allclose(found, expected, atol=2e-4)


@each_head
@pytest.mark.parametrize("case", ["random", "tied", "few tokens"])
def test_gradcheck(name, case):
    tokens = torch.randn(3 if case == "few tokens" else 8, 4, dtype=torch.float64)
    if case == "tied":
        tokens = torch.linalg.qr(tokens - tokens.mean(0)).Q
    # With a diagonal precision matrix iSICE sits on the kink of its threshold, so the ties are rotated out of it.
    tokens = tokens + tokens.mean(1, keepdim=True)
    head = AutoHead.create(name, FeatureSpec(1, len(tokens), 4), 2)
    assert torch.autograd.gradcheck(lambda x: head.embed(Features.from_tokens(x[None, None])), tokens.requires_grad_())


@each_head
@pytest.mark.parametrize(("width", "size"), [(200, 20_300), (256, 33_152)])
def test_sizes_fit_rhops_tables(name, width, size):
    head = AutoHead.create(name, FeatureSpec(16, 10, width), 2)
    assert head.fixed_embedding and sum(parameter.numel() for parameter in head.parameters()) == 2 * size + 2


@each_head
def test_width_reduction_is_learned_and_the_summary_is_a_choice(name):
    features, spec = Features(torch.randn(3, 10), torch.randn(3, 4, 5, 10)), FeatureSpec(4, 5, 10)
    head = AutoHead.create(name, spec, 2, max_width=4, summary="cls")
    assert head.embed(features).shape == (3, 20) and torch.equal(head.embed(features)[:, :10], features.cls)
    head(features).square().sum().backward()
    assert not head.fixed_embedding and head.regroup.projection.weight.grad.abs().max() > 0
    assert AutoHead.create(name, spec, 2, summary=None).embed(features).shape == (3, 55)


@each_head
@pytest.mark.parametrize("case", ["random", "repeated tokens", "tied", "flat", "huge", "tiny"])
def test_the_gram_matrix_gives_the_values_and_gradients_of_the_covariance(name, case):
    tokens = torch.randn(2, 12, 30, dtype=torch.float64)
    if case == "repeated tokens":
        tokens[:, 6:] = tokens[:, :6]
    if case == "tied":
        tokens = torch.linalg.qr(tokens.mT).Q.mT
    tokens = (tokens * {"flat": 0, "huge": 1e6, "tiny": 1e-4}.get(case, 1)).requires_grad_()
    head, upstream = AutoHead.create(name, FeatureSpec(3, 4, 30), 2), torch.randn(2, 30, 30, dtype=torch.float64)
    found, expected = head.normalize_factor(spd.covariance_factor(tokens)), head.normalize(spd.covariance(tokens))
    slopes = [torch.autograd.grad(each, tokens, upstream)[0] for each in (found, expected)]
    for ours, theirs in ((found, expected), slopes):
        assert (ours - theirs).abs().max() <= 1e-6 * theirs.abs().max()


@pytest.mark.parametrize("exponent", [0.1, 2.0])
def test_a_power_from_the_factor_treats_missing_eigenvalues_as_powm_does(exponent):
    factor = torch.randn(3, 5, 11, dtype=torch.float64)
    found = spd.function_from_factor(factor, spd.power(exponent))
    torch.testing.assert_close(found, spd.powm(factor.mT @ factor, exponent))


@each_head
def test_a_subclass_with_its_own_normalisation_is_obeyed_on_few_tokens(name):
    class Plain(HEADS[name]):
        def normalize(self, covariance):
            return covariance

    tokens = torch.randn(2, 1, 4, 9)
    found = Plain(FeatureSpec(1, 4, 9), 2, summary=None).embed(Features.from_tokens(tokens))
    torch.testing.assert_close(found, spd.upper_triangle(spd.covariance(tokens[:, 0])))
