"""A setting is obeyed, refused, or named in a notice. None is dropped in silence."""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from eegheads.backbones.base import Backbone
from eegheads.data.identity import Design
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, listing, notice
from eegheads.hub.wording import joined
from eegheads.layers.domains import per_domain
from eegheads.layers.transformer import DropPath
from eegheads.models.base import Model
from eegheads.models.blend import Blend
from eegheads.models.network import Network
from eegheads.models.recipe import PretrainSettings, Recipe, TrainSettings
from eegheads.signals.references import unpaired
from eegheads.tasks.base import Task
from eegheads.training.building import build_model
from eegheads.training.memory import first_recipe
from eegheads.training.supervised import configured, is_probe
from eegheads.utils.progress import say

_TRAIN = {f"train.{each.name}" for each in fields(TrainSettings)} - {"train.seed", "train.tune_epochs"}
_TUNING = {"train.lr", "train.class_weights", "train.precision"}
_PRETRAIN = {f"pretrain.{each.name}" for each in fields(PretrainSettings)}


def _short(keys: Iterable[str]) -> str:
    return listing(sorted(re.sub(r"^(data|train)\.|\.name$", "", key) for key in keys))


def model_and_recipe(
    model: Any, trials: Trials, named: Any, task: str | Task | None, settings: dict[str, Any]
) -> tuple[Model, Recipe]:
    """The model that `fit` fills, and the recipe that it follows."""
    if not isinstance(model, Model):
        if named is not None or not isinstance(model, str | Path | Recipe):
            raise EEGHeadsError(f"fit takes a model or one recipe, and then Trials; found {type(model).__name__}.")
        recipe = Recipe.load(model, settings)
        return build_model(recipe, trials, task=task), recipe
    if task is not None and (task.name if isinstance(task, Task) else task) != model.task.name:
        raise EEGHeadsError(f"{model} is built already, and cannot take task={task}. Give that to build_model.")
    recipe = _recipe_for(model, named, settings)
    if not (recipe.search.candidates and isinstance(model, Network)):
        return model, recipe
    notice(f"{recipe.name} makes a model of its own and leaves the one given as it is. Use result.model.")
    if model.backbone.origin and not recipe.backbone:
        recipe = replace(recipe, backbone={"name": model.backbone})
    return Blend(model.task.of(trials)), recipe


def _recipe_for(model: Model, named: Any, settings: dict[str, Any]) -> Recipe:
    """Naming the model's own recipe again keeps what the model was built with."""
    own = first_recipe(model)
    recipe = Recipe.load(named or own or "linear-probe", settings)
    if own is not None and recipe.name == own.name:
        kept = {key: own[key] for key in own.chosen - recipe.chosen}
        recipe = Recipe.load(own, settings) if str(named) == own.name else Recipe.load(recipe, kept)
    asked = Recipe.load(Recipe(""), settings).chosen
    built = sorted(key for key in own.chosen - recipe.chosen if key.startswith(("data.", "train."))) if own else []
    if lost := [key for key in built if own and own[key] != recipe[key] and key != "data.sfreq"]:
        notice(f"{recipe.name} replaces what the model was built with: {_short(lost)}. To keep those, give them again.")
    if not recipe.search.candidates:
        model.require_single(f"The recipe {recipe.name}")
        if refused := [key for key in sorted(asked) if _contradicts(model, key, recipe[key])]:
            given = listing(f"{key.removesuffix('.name')}={recipe[key]}" for key in refused)
            raise EEGHeadsError(
                f"{model} is built already, and cannot take {given}. Give that to build_model, or give fit the "
                "recipe in place of the model."
            )
    return recipe


def _contradicts(model: Model, key: str, value: Any) -> bool:
    """Whether a setting asks for other parts than those that the model has, and that `equip` leaves as they are."""
    kind, _, option = key.partition(".")
    if key == "data.sfreq":
        return value not in (None, model.signal.sfreq)
    if key == "data.reference":
        return value == "bipolar" and bool(unpaired(model.signal.ch_names))
    if key in ("layer", "tie_curvature"):
        return not value and bool(model.tap if key == "layer" else model.tied_curvature)
    if kind not in ("backbone", "head", "adapter", "lora") or (model.recipe and model.recipe[key] == value):
        return False
    if isinstance(value, Backbone):  # a model, and each copy of one, holds a copy of it
        own = (model.backbone, model.recipe and model.recipe[key])
        return not any(isinstance(each, Backbone) and _is_copy(each, value) for each in own)
    part = model.backbone.lora if kind == "lora" else getattr(model, kind)
    if part is not None and option == "name":
        return value not in (part, part.name, model.backbone.origin.get("source"))
    options = part if part is None or kind == "lora" else part.options
    return options is not None and json.dumps(options.get(option), default=str) != json.dumps(value, default=str)


def _is_copy(one: Backbone, other: Backbone) -> bool:
    alike = (one.name, one.options, one.signal) == (other.name, other.options, other.signal)
    return one is other or (alike and one.fingerprint() == other.fingerprint())


def announce(model: Network, recipe: Recipe, design: Design) -> None:
    """Say what will be trained, and where that may not be what the user expects."""
    train, closed, weights = recipe.train, recipe.train.solver == "ridge", [*model.backbone.parameters()]
    if recipe.pretrained and not recipe.backbone.get("random_weights") and not model.backbone.origin and weights:
        notice(f"{recipe.name} expects a pretrained backbone, and this {model.backbone.name} has random weights.")
    if model.adaptive and "session" in design.constant_within:
        notice(
            "Each subject or session has one class only, so alignment can erase the very signal that tells the "
            "classes apart. Compare with --align none."
        )
    if closed and (train.probe_epochs or (not train.freeze_backbone and weights)):
        notice(f"The ridge solver fits the head alone, so the training of the backbone in {recipe.name} is left out.")
    with configured(model, replace(train, freeze_backbone=train.freeze_backbone or closed)):
        for kind, part in model.named_children():
            if sizes := [(parameter.numel(), parameter.requires_grad) for parameter in part.parameters()]:
                trainable, total = sum(size for size, free in sizes if free), sum(size for size, _ in sizes)
                say(f"{kind} {getattr(part, 'name', '')}: {trainable:,} of {total:,} weights trainable")


def notice_idle(model: Model, recipe: Recipe, cut: Any) -> None:
    """Name the settings that the user chose, and that can have no effect on this model or on trials of this `cut`."""
    left, blank = set(recipe.chosen), Recipe("")
    left -= {key for key in left if recipe[key] == blank[key]}  # to switch off what is off anyway is no mistake
    done = {"data.window": cut.window, "data.events": cut.events}
    rules = [(True, "the trials are cut already", {key for key, value in done.items() if not value})]
    rules += _idle_in_search(recipe) if recipe.search.candidates else _idle_in_network(model, recipe)
    found = {}
    for holds, reason, keys in rules:
        if holds and (idle := left & set(keys.split() if isinstance(keys, str) else keys)):
            found[reason], left = idle, left - idle
    if found:
        notice(f"As {joined(found)}, these do nothing: {_short(set().union(*found.values()))}.")


def _idle_in_search(recipe: Recipe) -> Iterator[tuple[bool, str, Any]]:
    parts = {key for key in recipe.chosen if key.startswith(("adapter.", "lora."))} | {"data.sfreq", "tie_curvature"}
    own = (_TRAIN - _TUNING if recipe.train.tune_epochs else _TRAIN) | _PRETRAIN | parts
    aligns = recipe.backbone or any("align" in each or "recipe" in each for each in recipe.search.candidates.values())
    yield not aligns, "no candidate aligns its input", "data.align" * (recipe.data.align == "stma")
    yield True, f"each candidate of {recipe.name} has settings of its own", own | {"data.align_options"}
    yield (
        not recipe.backbone,
        "no backbone is given",
        {"layer", *(key for key in recipe.chosen if key.startswith("head."))},
    )


def _idle_in_network(model: Model, recipe: Recipe) -> Iterator[tuple[bool, str, Any]]:
    train, weights = recipe.train, [*model.backbone.parameters()]
    kept = {"train.solver", "train.pool_subjects", "train.class_weights", *(_TUNING if train.tune_epochs else ())}
    fixed = not weights or train.freeze_backbone
    yield True, "the model is built already", {key for key in recipe.chosen if _contradicts(model, key, recipe[key])}
    yield True, f"{recipe.name} searches no candidates", "search.budget search.for_people search.usual search.portable"
    yield not recipe.pretrain.epochs, "pretrain.epochs is 0", _PRETRAIN
    yield train.solver == "ridge", "the ridge solver does no training", _TRAIN - kept
    yield (
        not model.adaptive,
        "the model keeps no statistics of sessions",
        "data.adaptation" * (recipe.data.adaptation == "online"),
    )
    yield model.aligner is None, "data.align is none", "data.align_options"
    yield not per_domain(model), "no layer keeps statistics of sessions", "train.domains_per_batch"
    yield model.adapter is None, "the model has no subject adapter", "train.adapter_lr train.adapter_delay"
    yield not model.tied_curvature, "backbone and head are not both hyperbolic", "tie_curvature"
    yield not weights, "the backbone has no weights", "train.freeze_backbone"
    yield (
        (fixed and not model.backbone.lora) or not model.backbone.group_matcher,
        "no blocks of a backbone learn",
        "train.layer_decay",
    )
    yield (
        train.freeze_backbone or not any(isinstance(m, DropPath) for m in model.modules()),
        "no block can be skipped",
        "train.drop_path",
    )
    yield (
        not is_probe(model, replace(train, cache_features=True)),
        "the features change in training",
        "train.cache_features",
    )
    yield not train.validation, "train.validation is 0", "train.monitor train.patience train.min_epochs"
    stops = train.patience is not None and train.patience < train.epochs
    yield not stops, "no patience runs out before the last epoch", "train.min_epochs train.patience"
    yield train.schedule != "cosine", f"the schedule is {train.schedule}", "train.warmup_epochs"
    yield train.schedule == "constant", "the schedule is constant", "train.min_lr train.start_lr"
    yield train.schedule == "cosine" and not train.warmup_epochs, "there is no warm-up", "train.start_lr"
