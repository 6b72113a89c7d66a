from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import scipy.linalg
import torch
from torch.testing import assert_close

from eegheads.geometry import spd
from eegheads.geometry.normalization import isice, newton_schulz
from eegheads.geometry.precision import precise

SIGMA = torch.tensor([[4, 1, 0], [1, 3, 1], [0, 1, 2]], dtype=torch.float64)
FUNCTIONS = {
    "log": (spd.logm, scipy.linalg.logm),
    "exp": (spd.expm, scipy.linalg.expm),
    "root": (partial(spd.powm, exponent=0.5), scipy.linalg.sqrtm),
    "whiten": (partial(spd.powm, exponent=-0.5), partial(scipy.linalg.fractional_matrix_power, t=-0.5)),
    "clamp": (
        partial(spd.clamp_eigenvalues, lowest=1.5),
        lambda a: (a + 1.5 * np.eye(4) + scipy.linalg.polar(a - 1.5 * np.eye(4))[1]) / 2,
    ),
}


def with_eigenvalues(values):
    values = torch.as_tensor(values, dtype=torch.float64)
    vectors = torch.linalg.qr(torch.randn(*values.shape, values.shape[-1], dtype=torch.float64)).Q
    return spd.symmetrize(vectors @ torch.diag_embed(values) @ vectors.mT)


def random_spd(*shape, spread=1.0):
    """The logarithms of the eigenvalues are uniform in ±spread."""
    return with_eigenvalues((spread * (2 * torch.rand(shape) - 1)).exp())


@pytest.mark.parametrize("name", FUNCTIONS)
def test_matrix_functions_match_scipy(name):
    (ours, theirs), matrices = FUNCTIONS[name], random_spd(3, 4)
    np.testing.assert_allclose(ours(matrices), [theirs(matrix) for matrix in matrices.numpy()], atol=1e-10)


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("values", [(0.5, 1, 2, 3), (1, 1, 1, 1), (1, 1, 2, 2), (1, 1 + 1e-12, 2, 2 + 1e-7)])
def test_gradients_hold_at_ties(name, values):
    assert torch.autograd.gradcheck(FUNCTIONS[name][0], with_eigenvalues(values).requires_grad_())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gradient_of_log_at_the_identity_is_the_upstream_one(dtype):
    eye, upstream = torch.eye(5, dtype=dtype, requires_grad=True), torch.randn(5, 5, dtype=dtype)
    spd.logm(eye).backward(upstream)
    assert_close(eye.grad, (upstream + upstream.T) / 2)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("gap", [0, 1e-6, 1e-4, 1e-3, 1e-2])
def test_float32_gradient_of_log_near_a_tie(scale, gap):
    matrix = (scale * with_eigenvalues([1, 1 + gap, 3])).float().requires_grad_()
    upstream = spd.symmetrize(torch.randn(3, 3))
    spd.logm(matrix).backward(upstream)
    # The corner of log [[A, E], [0, A]] is the derivative along E.
    a = matrix.detach().double().numpy() / scale
    expected = scipy.linalg.logm(np.block([[a, upstream.numpy()], [0 * a, a]]))[:3, 3:]
    np.testing.assert_allclose(scale * matrix.grad, expected, atol=2e-3)


def test_distances_and_log_map_match_pyriemann():
    distance = pytest.importorskip("pyriemann.utils.distance")
    tangent = pytest.importorskip("pyriemann.utils.tangentspace")
    a, b = random_spd(2, 6, 4, spread=2)
    np.testing.assert_allclose(spd.affine_invariant_distance(a, b), distance.distance_riemann(a.numpy(), b.numpy()))
    np.testing.assert_allclose(spd.log_euclidean_distance(a, b), distance.distance_logeuclid(a.numpy(), b.numpy()))
    np.testing.assert_allclose(spd.log_map(a[0], b), tangent.log_map_riemann(b.numpy(), a[0].numpy(), C12=True))


@pytest.mark.parametrize("distance", [spd.affine_invariant_distance, spd.log_euclidean_distance])
def test_distances_have_gradients_even_at_zero(distance):
    a, b = with_eigenvalues([1, 1, 2]).requires_grad_(), random_spd(3).requires_grad_()
    assert torch.autograd.gradcheck(distance, (a, b))
    distance(a, a.detach()).backward()
    assert a.grad.isfinite().all()


def test_frechet_mean_matches_pyriemann():
    mean_riemann = pytest.importorskip("pyriemann.utils.mean").mean_riemann
    points = random_spd(2, 9, 4, spread=2)
    np.testing.assert_allclose(spd.frechet_mean(points), [mean_riemann(p) for p in points.numpy()], atol=1e-4)


@pytest.mark.parametrize(("count", "size", "spread"), [(20, 4, 4), (20, 8, 8), (3, 3, 10), (2, 2, 12), (5, 2, 12)])
def test_frechet_mean_converges_on_widely_spread_points(count, size, spread):
    points = random_spd(16, count, size, spread=spread)
    whitening = spd.powm(spd.frechet_mean(points), -0.5).unsqueeze(1)
    assert torch.linalg.matrix_norm(spd.logm(whitening @ points @ whitening).mean(1)).max() < 1e-4


def test_frechet_mean_ignores_the_rest_of_its_batch():
    near, far = random_spd(6, 3), random_spd(6, 3, spread=6)
    assert_close(spd.frechet_mean(torch.stack([near, far]))[0], spd.frechet_mean(near), atol=1e-11, rtol=0)


@pytest.mark.parametrize("iterations", [1, 3, None])
def test_frechet_mean_gradient(iterations):
    mean = partial(spd.frechet_mean, iterations=iterations, tolerance=1e-9)
    assert torch.autograd.gradcheck(mean, random_spd(3, 3).requires_grad_(), fast_mode=True)


def test_reference_values_of_the_normalisations():
    root = [1.980693, 0.275827, -0.027185, 1.677680, 0.330198, 1.374668]
    precision = [0.717297, -0.282548, 0.137768, 1.151027, -0.571934, 1.585348]
    assert spd.upper_triangle(newton_schulz(SIGMA, 5)[0]).tolist() == pytest.approx(root, abs=1e-6)
    assert spd.upper_triangle(isice(SIGMA)).tolist() == pytest.approx(precision, abs=1e-6)
    for size, value in [(39, 0.87), (200, 0.50)]:
        assert newton_schulz(torch.eye(size), 5)[0][0, 0].item() == pytest.approx(value, abs=0.005)


def test_isice_takes_a_single_iteration():
    assert_close(isice(SIGMA, 1), isice(SIGMA, 5, rate=0))


def test_isometric_vector_order_and_weights():
    assert spd.isometric_vector(SIGMA).tolist() == pytest.approx([4, 2**0.5, 3, 0, 2**0.5, 2])


def test_precise_steps_out_of_autocast_and_never_lowers():
    with torch.autocast("cpu", torch.bfloat16):
        with precise(SIGMA.bfloat16(), torch.float32) as x:
            assert (x @ x).dtype == torch.float32
        with precise(SIGMA, torch.float32) as x:
            assert x.dtype == torch.float64


def test_a_batch_shared_among_threads_gives_the_same(request):
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    factors = torch.randn(7, 101, 12, 20, dtype=torch.float64)
    points, results = (factors @ factors.mT).requires_grad_(), []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        logs = spd.logm(points)
        with ThreadPoolExecutor(1) as later:
            assert torch.get_num_threads() == later.submit(torch.get_num_threads).result() == threads
        results.append((logs, *torch.autograd.grad(logs.square().sum(), points)))
    torch.testing.assert_close(*results)
