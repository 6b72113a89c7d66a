import re
from pathlib import Path

import numpy as np
import pytest
import spd_readings as plain
import torch
from torch.testing import assert_close

from eegheads import AutoHead, Features, FeatureSpec
from eegheads.training.building import split_name
from eegheads.training.recipes import Recipe, parse_settings

NORMALIZE = {"isice": plain.isice, "isqrt-cov": plain.isqrt, "svd-pade": lambda g: plain.power(g, 0.5), None: np.copy}
VARIANTS = [
    {},
    {"embedding": "gaussian"},
    {"riemannian": False},
    {"riemannian": False, "normalization": None},
    {"normalization": None},
    {"normalization": "isqrt-cov"},
    {"normalization": "svd-pade"},
    {"k": 1, "k_prime": 2},
    {"k": 4, "k_prime": 1},
    {"frechet_iterations": 3},
    {"frechet_iterations": "converge"},
    {"swap_axes": True},
    {"max_patches": 2},
    {"ridge": 0.1},
    {"unit_trace": True},
]
each_variant = pytest.mark.parametrize("options", VARIANTS, ids=str)


def create(tokens, **options):
    return AutoHead.create("rhop", FeatureSpec(*tokens.shape[1:]), num_labels=2, **options)


def vector(matrix):
    return np.array([matrix[i, j] * (1 if i == j else 2**0.5) for i in range(len(matrix)) for j in range(i + 1)])


def embedded(samples, k, ridge, quotient):
    """Equations 10 and 11, with the whole (T+k)×(T+k) matrix."""
    mu, c = samples.mean(0), np.cov(samples.T) + ridge * np.eye(samples.shape[1])
    if quotient:
        c = c / np.sqrt(np.outer(np.diag(c), np.diag(c)))
    columns = np.tile(mu[:, None], k)
    block = np.block([[c + k * np.outer(mu, mu), columns], [columns.T, np.eye(k)]])
    return np.linalg.det(c) ** (-1 / len(block)) * block


def logs_at(mean, points):
    whitening = plain.power(mean, -0.5)
    return plain.power(mean, 0.5), [plain.apply(np.log, whitening @ point @ whitening) for point in points]


def reading(
    grid,
    embedding="quotient",
    riemannian=True,
    normalization="isice",
    k=3,
    k_prime=3,
    frechet_iterations=1,
    swap_axes=False,
    max_patches=None,
    ridge=1e-3,
    unit_trace=False,
):
    if max_patches:
        grid = np.stack([part.mean(1) for part in np.split(grid, max_patches, 1)], 1)
    sets = [row.T for row in grid] if swap_axes else [grid[:, :, n] for n in range(grid.shape[2])]
    points = [embedded(samples, k, ridge, embedding == "quotient") for samples in sets]
    g = mean = np.mean(points, 0)
    if riemannian:
        rounds, rate = (60, 0.5) if frechet_iterations == "converge" else (frechet_iterations, 1)
        for _ in range(rounds):
            root, logs = logs_at(mean, points)
            mean = root @ plain.apply(np.exp, rate * np.mean(logs, 0)) @ root
        root, logs = logs_at(mean, points)
        spread = sum(np.outer(v, v) for v in [vector(root @ log @ root) for log in logs]) / (len(points) - 1)
        spread = spread / np.trace(spread) if unit_trace else spread
        lower = np.linalg.cholesky(spread + (1e-5 * np.trace(spread) + 1e-12) * np.eye(len(spread)))
        phi = np.tile(vector(plain.apply(np.log, mean)), (k_prime, 1))
        b = np.block([[lower, 0 * phi.T], [phi, np.eye(k_prime)]])
        g = b @ b.T
    return plain.upper(NORMALIZE[normalization](g))


def test_float32_matches_the_reference_descriptor(shared):
    with np.load(shared / "checkpoints" / "expected.npz") as reference:
        tokens, expected = torch.from_numpy(reference["rhop_tokens"]), reference["rhop_descriptor"]
    found = create(tokens, summary=None).embed(Features.from_tokens(tokens))
    assert found.dtype == torch.float32
    assert np.abs(found.numpy() - expected).max() < 0.01 * np.sqrt(expected.var(0).mean())


@each_variant
def test_every_option_matches_a_plain_reading(options):
    features = Features(torch.randn(2, 12).double(), torch.randn(2, 6, 4, 12).double() + 0.3)
    head = create(features.tokens, **options).double()
    found, expected = head.embed(features), [reading(grid, **options) for grid in features.tokens.numpy()]
    assert torch.equal(found[:, :12], features.cls) and head(features).shape == (2, 2)
    np.testing.assert_allclose(found[:, 12:], expected, atol=1e-4 if "converge" in options.values() else 1e-8)


@each_variant
def test_gradcheck(options):
    tokens = torch.randn(1, 5, 3, 6, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(create(tokens, **options).descriptor, tokens, eps=1e-7, fast_mode=True)


AWKWARD = {
    "zero": torch.zeros_like,
    "flat": lambda x: torch.full_like(x, 0.7),
    "equal rows": lambda x: x[:, :1].expand_as(x),
    "equal patches": lambda x: x[:, :, :1].expand_as(x),
    "equal coordinates": lambda x: x[..., :1].expand_as(x),
    "thousandfold": lambda x: 1000 * x,
    "thousandfold equal rows": lambda x: 1000 * x[:, :1].expand_as(x),
    "thousandfold equal coordinates": lambda x: 1000 * x[..., :1].expand_as(x),
    "thousandfold flat": lambda x: torch.full_like(x, 1000),
    "thousandth": lambda x: x / 1000,
}


@each_variant
@pytest.mark.parametrize("shape", [(6, 4, 8), (2, 5, 4)])
def test_gradients_are_finite_on_awkward_features(options, shape):
    tokens = torch.cat([change(torch.randn(1, *shape)) for change in AWKWARD.values()]).requires_grad_()
    descriptor = create(tokens, **options).descriptor(tokens)
    descriptor.backward(torch.randn_like(descriptor))
    finite = descriptor.isfinite().all(1) & tokens.grad.isfinite().flatten(1).all(1)
    assert [name for name, good in zip(AWKWARD, finite, strict=True) if not good] == []


@pytest.mark.parametrize(("patches", "size"), [(10, 4665), (5, 980), (3, 500), (2, 371), (19, 4665)])
def test_sizes_fit_the_papers_counts(patches, size):
    head = AutoHead.create("rhop", FeatureSpec(23, patches, 200), num_labels=2)
    assert sum(parameter.numel() for parameter in head.parameters()) == 2 * size + 2


def test_order_of_electrodes_and_other_trials_do_not_count():
    tokens = torch.randn(3, 6, 4, 12)
    head = create(tokens)
    assert_close(head.descriptor(tokens[:1].flip(1)), head.descriptor(tokens)[:1])


def test_the_cards_settings_give_the_rows_of_the_ablation():
    card = (Path(__file__).parents[2] / "model_cards" / "rhop.md").read_text(encoding="utf-8")
    rows = [line for line in card.splitlines() if re.match(r"\| (yes|no) \|", line)]
    features = Features(torch.randn(1, 8).double(), torch.randn(1, 5, 3, 8).double())
    grid = features.tokens[0].numpy()
    expected = [
        grid.mean((0, 1)),
        reading(grid, riemannian=False, normalization=None),
        reading(grid, normalization=None),
        reading(grid),
        np.concatenate([features.cls[0], reading(grid)]),
    ]
    for row, pooled in zip(rows, expected, strict=True):
        recipe = Recipe.load("linear-probe", parse_settings(["head=rhop", *re.findall(r"--set ([\w.=]+)", row)]))
        head = create(features.tokens, **split_name(recipe.head, "head")[1]).double()
        np.testing.assert_allclose(head.embed(features)[0], pooled, atol=1e-8)
        assert head(features).shape == (1, 2)
