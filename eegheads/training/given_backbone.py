"""The candidates that a search makes of the user's own backbone: its inner layers, under several poolings."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from eegheads.backbones.feature_cache import FeatureMemo
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, Notice, unheard
from eegheads.heads.base import HEADS
from eegheads.layers.modes import evaluating
from eegheads.models.auto import AutoHead
from eegheads.models.base import Model
from eegheads.tasks.base import Task
from eegheads.training.building import build_model, split_name
from eegheads.training.recipes import Recipe

GIVEN, CENTRED = "given backbone", ", centred"
_MOST_LAYERS = 4
_POOLINGS: dict[str, dict[str, Any]] = {
    GIVEN: {"name": "linear"},
    f"{GIVEN}, each electrode": {"name": "flatten", "max_patches": 1, "standardize": True},
    f"{GIVEN}, RHOP": {"name": "rhop"},
    f"{GIVEN}, covariance": {"name": "isqrt-cov", "max_width": 48, "narrowing": "mean"},
}


def probes_of(recipe: Recipe) -> dict[str, dict[str, Any]]:
    """The settings of each candidate. A head that the user chose is the only pooling."""
    heads = {GIVEN: recipe.head} if recipe.head else _POOLINGS
    shared: dict[str, Any] = {"backbone": recipe.backbone, "layer": recipe.layer}
    probes = {name: shared | {"head": head} for name, head in heads.items()}
    for name, head in heads.items():
        if "domain_norm" in HEADS[split_name(head, "head")[0]].defaults().keys() - head.keys():
            probes[name + CENTRED] = probes[name] | {"head": head | {"domain_norm": "center"}}
    if "data.align" in recipe.chosen:  # it changes the input, and so costs another pass
        probes[f"{GIVEN}, aligned"] = probes[GIVEN] | {"align": "ea"}
    return probes


def in_one_pass(
    probes: dict[str, Recipe], trials: Trials, task: Task, memo: FeatureMemo
) -> tuple[dict[str, Recipe], list[Any]]:
    """`probes` on a backbone that is loaded once, and the layers to choose from. `memo` learns to pool them all."""
    first = next(iter(probes.values()))
    model = build_model(first, trials, task=task)
    layers: list[Any] = [first.layer] if first.layer else _layers(model)
    heads = []
    for probe in probes.values():
        name, options = split_name(probe.head, "head")
        with suppress(EEGHeadsError), unheard(Notice):  # one that cannot be built is reported when it is tried
            heads.append(AutoHead.create(name, model.backbone.feature_spec, len(task.labels), **options))
    memo.expect(heads, layers)
    return {name: replace(probe, backbone={"name": model.backbone}) for name, probe in probes.items()}, layers


def _layers(model: Model) -> list[int | None]:
    """Evenly spaced, with the last first. A backbone whose inner blocks cannot be read has only that."""
    depth, signal = len(model.backbone.blocks_in_order()), model.backbone.input_signal
    if depth < 2 or model.backbone.takes_domains or model.backbone.lora is not None:
        return [None]
    try:
        with evaluating(model.read_layer(1)):
            model.features(model.backbone.scale.new_ones(1, len(signal.ch_names), signal.n_times))
    except EEGHeadsError:
        return [None]
    inner = np.unique(np.ceil(depth * np.arange(1, _MOST_LAYERS) / _MOST_LAYERS)).astype(int)
    return [None, *(int(layer) for layer in inner[::-1] if layer < depth)]
