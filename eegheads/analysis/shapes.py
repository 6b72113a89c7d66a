"""Whether a model's features have the shape that its head assumes: a tree for HEEGNet, a Gaussian for RHOP."""

from collections import defaultdict
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor, nn

from eegheads.adapters.targets import adaptable_layers
from eegheads.analysis.hyperbolicity import with_control
from eegheads.backbones.base import Backbone
from eegheads.data.trials import Trials
from eegheads.features import FeatureSpec
from eegheads.layers.modes import evaluating
from eegheads.layers.regroup import Regroup
from eegheads.models.base import Model
from eegheads.models.network import Network

_DOMAINS, _TRIALS_EACH = 5, 60
_PROJECTIONS, _MOST_SAMPLES = 500, 5000  # Shapiro-Wilk's p-value is unreliable for more samples


def shapes_of(model: Model, trials: Trials) -> dict[str, Any]:
    """`layers`, from each stage's name to its relative δ and control; and `gaussianity`, which a blend lacks."""
    domains = _evenly(np.unique(trials.domains), _DOMAINS)
    trials = trials[np.concatenate([_evenly(np.flatnonzero(trials.domains == d), _TRIALS_EACH) for d in domains])]
    inner = _activations(model, trials) if isinstance(model, Network) else {}
    stages = {"input": np.concatenate(list(trials.chunks())), **inner, "embedding": model.embed(trials)}
    found = {name: with_control(each.reshape(len(trials), -1), trials.domains) for name, each in stages.items()}
    return {
        "layers": {name: each for name, each in found.items() if each},
        "gaussianity": gaussianity(inner["tokens"]) if inner else None,
    }


def _evenly(items: np.ndarray, most: int) -> np.ndarray:
    return items[np.linspace(0, len(items) - 1, min(most, len(items))).astype(int)]


def _stages(backbone: Backbone) -> dict[str, nn.Module]:
    blocks = {f"block {number}": block for number, block in enumerate(backbone.blocks_in_order(), start=1)}
    return blocks or dict(adaptable_layers(backbone))


def _activations(model: Network, trials: Trials) -> dict[str, np.ndarray]:
    """What each stage of the backbone gives, in the order in which they run, and last the tokens."""
    seen: dict[str, list[Tensor]] = defaultdict(list)

    def note(name: str, layer: nn.Module, inputs: Any, output: Any) -> None:
        seen[name].append((output[0] if isinstance(output, tuple) else output).float().flatten().cpu().clone())

    with model.visiting(trials := model.filtered(trials)), evaluating(model), ExitStack() as hooks:
        for name, layer in _stages(model.backbone).items():
            hooks.enter_context(layer.register_forward_hook(partial(note, name)))
        inputs = model.prepare(trials)
        for index in range(len(inputs)):  # one at a time, since a layer may keep its trials along any axis
            batch = inputs.batch([index], model.backbone.scale)
            with model.personalised(batch["subjects"], 1):
                tokens = model.features(**batch).tokens
            seen["tokens"].append(tokens.float().cpu())
    return {name: torch.cat(parts).numpy() for name, parts in seen.items()}


def gaussianity(tokens: np.ndarray, seed: int = 0) -> dict[str, dict[str, float] | None]:
    """RHOP's section 5.4 for `tokens` (trials, rows, patches, width), on the two kinds of sample that heads pool.

    `over_time` is RHOP's: for one coordinate of one trial, each row is a sample of a vector over the patches.
    `all_tokens` is that of the covariance heads: each token of one trial is a sample.
    """
    grid = Regroup(FeatureSpec(*tokens.shape[1:]), max_patches=10, virtual_rows=True)(torch.from_numpy(tokens)).numpy()
    sets = {"over_time": grid.transpose(0, 3, 1, 2), "all_tokens": tokens.reshape(len(tokens), 1, -1, tokens.shape[-1])}
    return {name: _normality(each, np.random.default_rng(seed)) for name, each in sets.items()}


def _normality(sets: np.ndarray, rng: np.random.Generator) -> dict[str, float] | None:
    """Means over random projections of random sets out of (trials, sets, samples, size). None for too few samples."""
    chosen = zip(*(rng.integers(size, size=_PROJECTIONS) for size in sets.shape[:2]), strict=True)
    projected = np.stack([sets[at][:_MOST_SAMPLES] @ rng.standard_normal(sets.shape[-1]) for at in chosen])
    projected = projected[projected.std(1) > 1e-9 * np.abs(projected).max(1)]
    if projected.shape[1] < 3 or not len(projected):
        return None
    p_values = stats.shapiro(projected, axis=1).pvalue
    return {
        "samples": projected.shape[1],
        "shapiro_p": float(p_values.mean()),
        "share_normal": float((p_values > 0.05).mean()),
        "skewness": float(stats.skew(projected, 1).mean()),
        "kurtosis": float(stats.kurtosis(projected, 1).mean()),
    }
