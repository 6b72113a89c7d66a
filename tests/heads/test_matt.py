import copy

import numpy as np
import pytest
import spd_readings as plain
import torch
from torch.testing import assert_close

from eegheads import AutoBackbone, AutoHead, EEGClassifier, EEGHeadsError, Features, FeatureSpec, Signal, fit
from eegheads.geometry import spd
from eegheads.geometry.manifolds import load_geoopt
from eegheads.training.building import build_model, split_name
from eegheads.training.optimizers import build_optimizers
from eegheads.training.recipes import Recipe, TrainSettings


def create(steps=32, width=6, **options):
    return AutoHead.create("matt", FeatureSpec(1, steps, width), num_labels=3, **options)


def reading(sequence, maps, segments):
    """The attention weights and the pooled vector, with every exponential and logarithm of the paper."""
    covariances = [np.cov(part.T) for part in np.array_split(sequence, segments)]
    points = [s / np.trace(s) + 1e-5 * np.eye(len(s)) for s in covariances]
    queries, keys, values = ([plain.apply(np.log, w.T @ x @ w) for x in points] for w in maps)
    scores = np.exp([[1 / (1 + np.log(1 + np.linalg.norm(q - k) ** 2)) for k in keys] for q in queries])
    weights = scores / scores.sum(1, keepdims=True)
    outputs = [plain.apply(np.exp, sum(a * v for a, v in zip(row, values, strict=True))) for row in weights]
    rectified = [plain.apply(lambda values: values.clip(1e-4), output) for output in outputs]
    return weights, np.concatenate([plain.upper(plain.apply(np.log, output)) for output in rectified])


@pytest.mark.parametrize(
    ("name", "channels", "samples", "classes", "count"),
    [("matt-mi", 22, 438, 4, 9026), ("matt-ssvep", 8, 125, 5, 72195), ("matt-ern", 56, 160, 2, 24476)],
)
def test_parameter_counts_are_the_authors(name, channels, samples, classes, count):
    recipe = Recipe.load(name)
    assert round(np.ptp(recipe.data.window) * recipe.data.sfreq) == samples
    signal = Signal([f"E{index}" for index in range(channels)], recipe.data.sfreq, samples)
    backbone = AutoBackbone.create("spatiotemporal", signal, **split_name(recipe.backbone, "backbone")[1])
    head = AutoHead.create("matt", backbone.feature_spec, classes, **split_name(recipe.head, "head")[1])
    assert sum(parameter.numel() for parameter in EEGClassifier(backbone, head).parameters()) == count
    assert backbone(torch.randn(2, channels, samples)).tokens.shape == (2, 1, samples + 1, recipe.backbone["width"])


@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-9), (torch.float32, 5e-3)])
@pytest.mark.parametrize("scales", [[1, 2, 3, 1, 2, 3], [1, 1, 1e-3, 1e-3, 0, 0]], ids=["plain", "rectified"])
def test_head_matches_a_plain_reading(dtype, error, scales):
    head = create(size=4).to(dtype)
    features = Features.from_tokens((torch.randn(2, 1, 32, 6, dtype=dtype) + 1) * torch.tensor(scales))
    maps, last = head.maps.weight.detach().double().numpy(), head.classifier[-1]
    weights, pooled = zip(*(reading(x[0], maps, 3) for x in features.tokens.double().numpy()), strict=True)
    with torch.no_grad():
        np.testing.assert_allclose(head.attention(features), weights, atol=error)
        np.testing.assert_allclose(head.embed(features), pooled, atol=error)
        np.testing.assert_allclose(head(features), pooled @ last.weight.numpy().T + last.bias.numpy(), atol=error)


def test_a_trial_takes_three_logarithms_a_segment(monkeypatch):
    counts, logm = [], spd.logm
    monkeypatch.setattr(spd, "logm", lambda matrix: counts.append(matrix.shape[:-2].numel()) or logm(matrix))
    create(segments=5)(Features.from_tokens(torch.randn(2, 1, 32, 6)))
    assert sum(counts) == 2 * 3 * 5


@pytest.mark.parametrize("steps", [32, 6], ids=["distinct", "tied"])
def test_gradcheck(steps):
    head, tokens = create(steps).double(), torch.randn(1, 1, steps, 6, dtype=torch.float64, requires_grad=True)

    def logits(tokens, maps):
        return torch.func.functional_call(head, {"maps.weight": maps}, Features.from_tokens(tokens))

    assert torch.autograd.gradcheck(logits, (tokens, head.maps.weight.detach().requires_grad_()), fast_mode=True)


def test_attention_on_a_wide_grid_and_on_a_short_one():
    wide = AutoHead.create("matt", FeatureSpec(4, 5, 200), num_labels=2)
    weights = wide.attention(Features.from_tokens(torch.randn(2, 4, 5, 200)))
    assert_close(weights.sum(-1), torch.ones(2, 3))
    assert (weights.amax(-1) / weights.amin(-1) < np.e).all()
    assert create(steps=5).attention(Features.from_tokens(torch.randn(1, 1, 5, 6))).shape == (1, 2, 2)


def test_maps_cannot_widen():
    with pytest.raises(EEGHeadsError, match="size is 7"):
        create(size=7)


def assert_on_stiefel(head):
    geoopt, weight = load_geoopt(), head.maps.weight
    assert isinstance(weight, geoopt.ManifoldParameter) and isinstance(weight.manifold, geoopt.Stiefel)
    assert weight.requires_grad and (weight.mT @ weight - torch.eye(weight.shape[-1])).abs().max() < 1e-5
    riemannian = build_optimizers(head, TrainSettings())[-1]
    assert isinstance(riemannian, geoopt.optim.RiemannianAdam) and riemannian.param_groups[0]["params"][0] is weight


def test_maps_stay_on_the_manifold_through_training_and_reloading(trials, tmp_path):
    model = build_model("matt", trials, **{"backbone.width": 6})
    start = model.head.maps.weight.detach().clone()
    fit(model, trials, "matt", epochs=2, lr=0.02, cv=2)
    assert (model.head.maps.weight - start).abs().amax((1, 2)).min() > 1e-3
    model.save_pretrained(tmp_path / "model")
    reloaded = EEGClassifier.from_pretrained(tmp_path / "model")
    for head in (model.head, reloaded.head, AutoHead.from_pretrained(tmp_path / "model"), copy.deepcopy(model.head)):
        assert_on_stiefel(head)
    np.testing.assert_array_equal(reloaded.predict_proba(trials), model.predict_proba(trials))


def test_maps_stay_on_the_manifold_under_a_plain_optimiser():
    head = create()
    optimizer = torch.optim.AdamW(head.parameters(), lr=0.1)
    head(Features.from_tokens(torch.randn(4, 1, 32, 6))).square().sum().backward()
    optimizer.step()
    assert_on_stiefel(head)
