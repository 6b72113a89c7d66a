"""Lorentz geometry against geoopt, its own identities, and the places where float32 fails."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from eegheads.geometry import lorentz as L
from eegheads.geometry.manifolds import load_geoopt

curvatures = pytest.mark.parametrize("c", [0.25, 1.0, 3.0])
vectors = st.lists(st.floats(-3, 3), min_size=3, max_size=3).map(lambda v: torch.tensor(v, dtype=torch.float64))


def normal(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def inner(a, b):
    return (a[..., 1:] * b[..., 1:]).sum(-1) - a[..., 0] * b[..., 0]


def oracle(c):
    return load_geoopt().Lorentz(k=torch.tensor(1 / c, dtype=torch.float64))


@curvatures
def test_maps_agree_with_geoopt(c):
    M, (p, q, v) = oracle(c), normal(3, 9, 4)
    P, Q, V = L.lift(p, c), L.lift(q, c), L.lift_tangent(p, v, c)
    assert M.check_point_on_manifold(P)
    assert_close(L.distance(p, q, c), M.dist(P, Q))
    assert_close(L.lift(L.exp_map(p, v, c), c), M.expmap(P, V))
    assert_close(L.lift_tangent(p, L.log_map(p, q, c), c), M.logmap(P, Q))
    assert_close(L.lift_tangent(q, L.transport(p, q, v, c), c), M.transp(P, Q, V))
    assert_close(L.exp_origin(v, c), M.expmap0(torch.nn.functional.pad(v, (1, 0)))[:, 1:])
    assert_close(L.log_origin(p, c), M.logmap0(P)[:, 1:])
    assert_close(L.lift(L.gyro_add(p, q, c), c), M.expmap(P, M.transp0(P, M.logmap0(Q))))
    assert_close(L.lift(L.gyro_scale(-0.7, p, c), c), M.expmap0(-0.7 * M.logmap0(P)))
    assert_close(L.lift(L.geodesic(p, q, 0.3, c), c), M.expmap(P, 0.3 * M.logmap(P, Q)))
    assert_close(L.pairwise_squared_chords(p, q, c), -2 / c - 2 * inner(P[:, None], Q))


@curvatures
def test_the_ball_keeps_distances(c):
    ball, (p, q) = load_geoopt().PoincareBall(torch.tensor(1.0).double()), normal(2, 9, 4)
    assert_close(ball.dist(L.to_poincare(p, c), L.to_poincare(q, c)) / c**0.5, L.distance(p, q, c))


@curvatures
@given(p=vectors, q=vectors, v=vectors)
def test_identities(c, p, q, v):
    def same(a, b):
        assert_close(a, torch.as_tensor(b, dtype=a.dtype), atol=1e-6, rtol=1e-6)

    same(inner(L.lift(p, c), L.lift(p, c)), -1 / c)
    same(L.log_origin(L.exp_origin(v, c), c), v)
    same(L.exp_map(p, L.log_map(p, q, c), c), q)
    same(L.log_map(p, L.exp_map(p, v / 3, c), c), v / 3)
    before, after = L.lift_tangent(p, v, c), L.lift_tangent(q, L.transport(p, q, v, c), c)
    same(inner(after, after), inner(before, before))
    same(L.gyro_add(-p, L.gyro_add(p, q, c), c), q)
    same(L.distance(L.gyro_add(v, p, c), L.gyro_add(v, q, c), c), L.distance(p, q, c))
    same(L.distance(L.gyro_scale(1.5, p, c), 0 * p, c), 1.5 * L.distance(p, 0 * p, c))


FUNCTIONS = {
    "distance": L.distance,
    "chords": L.pairwise_squared_chords,
    "exp_origin": lambda p, q, c: L.exp_origin(p, c),
    "log_origin": lambda p, q, c: L.log_origin(p, c),
    "log_map": L.log_map,
    "geodesic": lambda p, q, c: L.geodesic(p, q, 0.3, c),
    "transport": lambda p, q, c: L.transport(p, q, torch.ones_like(p), c),
    "gyro_add": lambda p, q, c: L.gyro_add(-p, q, c),
    "gyro_scale": lambda p, q, c: L.gyro_scale(2.0, p, c),
    "centroid": lambda p, q, c: L.centroid(torch.stack([p, q], 1), c),
    "frechet_mean": lambda p, q, c: L.frechet_mean(torch.stack([p, q], 1), c),
    "frechet_variance": lambda p, q, c: L.frechet_variance(torch.stack([p, q], 1), p, c),
    "rescale": lambda p, q, c: L.rescale(p, c),
    "hyperplanes": lambda p, q, c: L.hyperplane_logits(p, q, torch.zeros(len(q)), c),
    "wasserstein": lambda p, q, c: L.sliced_wasserstein(p, q, torch.nn.functional.normalize(p.detach() + 1), c),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("coincident", [True, False])
@pytest.mark.parametrize("scale", [0, 1e-20, 1, 1e3, 1e4])
def test_float32_values_and_gradients_are_finite(name, coincident, scale):
    p = scale * torch.randn(32, 5)
    inputs = [p, p.clone() if coincident else scale * torch.randn(32, 5), torch.tensor(0.8)]
    value = FUNCTIONS[name](*(x.requires_grad_() for x in inputs))
    assert value.dtype == torch.float32
    assert value.isfinite().all()
    assert all(g.isfinite().all() for g in torch.autograd.grad(value.sum(), inputs, materialize_grads=True))


@curvatures
def test_the_frechet_mean_is_stationary(c):
    M, points = oracle(c), 2 * normal(2, 30, 4) + 1
    mean = L.frechet_mean(points, c)
    MEAN, POINTS = L.lift(mean, c)[:, None], L.lift(points, c)
    assert M.logmap(MEAN, POINTS).mean(1).abs().max() < 1e-7
    assert_close(L.frechet_variance(points, mean, c), M.dist(MEAN, POINTS).square().mean(1))


def test_the_frechet_gradient_matches_finite_differences():
    inputs = (normal(6, 3) + 0.5).requires_grad_(), torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda p, c: L.frechet_mean(p, c, 1e-12), inputs)
    assert torch.autograd.gradcheck(L.frechet_mean, inputs, atol=1e-4)


def test_rescaling_gives_the_reference_distances():
    points = L.exp_origin(torch.tensor([[1.0], [5.0], [12.0], [0.01]]).double(), 1.0)
    assert L.log_origin(L.rescale(points, 1.0), 1.0).flatten().tolist() == pytest.approx(
        [0.8797, 4.1227, 7.6786, 0.0088], abs=1e-4
    )
    farthest = L.rescale(torch.tensor([1e12]).double(), 4.0)
    assert math.asinh(2 * farthest.item()) == pytest.approx(9.5615, abs=1e-4)
