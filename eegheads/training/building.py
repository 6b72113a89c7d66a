"""Join the parts that a recipe names."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from eegheads.backbones.base import Backbone
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, notice
from eegheads.features import Signal
from eegheads.models.auto import AutoBackbone, AutoHead, is_architecture
from eegheads.models.base import Model
from eegheads.models.blend import Blend
from eegheads.models.network import EEGClassifier, EEGRegressor, Network
from eegheads.signals.references import unpaired
from eegheads.signals.steps import Step, settle
from eegheads.tasks.base import TASKS, Task
from eegheads.tasks.classification import classes_of as classes_of
from eegheads.tasks.classification import doubt_numbers
from eegheads.training.portable import portable_steps
from eegheads.training.recipes import Recipe, TrainSettings
from eegheads.utils.devices import forked_rng


@contextmanager
def seeded(*key: int) -> Iterator[None]:
    """Seed torch from `key` for a while, and leave the caller's random state as it was."""
    with forked_rng():
        torch.manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))
        yield


def split_name(part: dict[str, Any], kind: str) -> tuple[str, dict[str, Any]]:
    if "name" not in part:
        raise EEGHeadsError(f"The recipe names no {kind}. Give one with --{kind}.")
    return part["name"], {key: value for key, value in part.items() if key != "name"}


def build_backbone(recipe: Recipe, signal: Signal) -> Backbone:
    name, options = split_name(recipe.backbone, "backbone")
    if options.pop("random_weights", False):
        return build_backbone(replace(recipe, backbone={"name": name, **options}), signal).randomized()
    if isinstance(name, Backbone):
        if changed := [key for key, value in options.items() if name.options.get(key) != value]:
            raise EEGHeadsError(f"This {name.name} is built already, and cannot take backbone.{changed[0]}. Drop it.")
        return copy.deepcopy(name)
    build = AutoBackbone.create if is_architecture(name) else AutoBackbone.from_pretrained
    return build(name, signal.at_rate(recipe.data.sfreq or signal.sfreq), **options)


def build_model(
    recipe: Recipe | str,
    trials: Trials,
    labels: list[Any] | None = None,
    task: str | Task | None = None,
    **settings: Any,
) -> Model:
    """Build the untrained model of a recipe. It remembers the recipe and `settings`, so `fit` needs neither again.

    Args:
        recipe: A name from `eegheads list`, or a .toml file.
        trials: They give the model its channels, rate and length, and its labels.
        labels: The names of the outputs, if not those of `trials` in sorted order.
        task: "classification", "regression" or "multilabel". By default it is classification, with a message if the
            labels look like measurements.
        **settings: Changes to the recipe, such as `head="rhop"`. A key with a dot needs a dict, as in
            `**{"head.dropout": 0.2}`.

    Returns:
        An `EEGClassifier` or an `EEGRegressor`. For the recipe `auto` it is a `Blend` that has no members yet.

    Examples:
        >>> from eegheads import build_model, simulate
        >>> build_model("scratch", simulate(subjects=2, trials_each=4), head="rhop")
        EEGClassifier(eegnet + rhop; classification of left, right)
    """
    recipe = Recipe.load(recipe, settings)
    if task is None:
        doubt_numbers(trials)
        task = "classification"
    if not isinstance(task, Task):
        task = TASKS.create(task, labels) if labels else TASKS[task].of(trials)
    model = Blend(copy.deepcopy(task)) if recipe.search.candidates else _network(recipe, trials, task)
    model.recipe = recipe
    return model


def _network(recipe: Recipe, trials: Trials, task: Task) -> Model:
    name, options = split_name(recipe.head, "head")
    with seeded(recipe.train.seed):
        backbone = build_backbone(recipe, settle(recipe.data.steps, trials.signal, trials.filters)[1])
        head = AutoHead.create(name, backbone.feature_spec, len(task.labels), **options)
    model = (EEGRegressor if task.name == "regression" else EEGClassifier)(backbone, head, task.labels, task.name)
    equip(model, recipe)
    return model


def steps_for(model: Model, recipe: Recipe, signal: Signal) -> Sequence[Step]:
    """What `fit` does to trials of `signal`. A network's own electrodes are the ones to average and to rebuild."""
    if not isinstance(model, Network):
        return portable_steps(recipe.data, signal) if recipe.search.portable else recipe.data.steps
    return settle(recipe.data.steps, model.signal if unpaired(model.signal.ch_names) else signal)[0]


def equip(model: Model, recipe: Recipe) -> None:
    """Add what the recipe puts around a backbone and a head, unless the model has it already."""
    if (
        model.aligner is not None
        and recipe.data.align == "none"
        and not (model.recipe or "data.align" in recipe.chosen)
    ):
        notice(f"{recipe.name} aligns nothing, so the model loses its {model.aligner.name}. To keep it, give align=.")
    model.use_alignment(recipe.data.align, recipe.data.align_options)
    model.adaptation = recipe.data.adaptation
    if recipe.layer and (model.tap is None or model.tap.layer != recipe.layer):
        model.read_layer(recipe.layer)
    if recipe.tie_curvature:
        model.tie_curvature()
    with seeded(recipe.train.seed, 0):
        if recipe.lora and model.backbone.lora is None:
            model.add_lora(**recipe.lora)
        if recipe.adapter and recipe.adapter.get("name") != "none" and model.adapter is None:
            name, options = split_name(recipe.adapter, "adapter")
            model.add_adapter(name, **options)


def suited(settings: TrainSettings, task: Task, shipped_monitor: str | None = None) -> TrainSettings:
    """`settings` for a task without classes. A monitor that the user did not choose gives way without a notice."""
    if task.headline == "balanced_accuracy":
        return settings
    if settings.label_smoothing:
        raise EEGHeadsError(
            f"This recipe's loss smooths labels, which needs classes. For {task.name}, --set label_smoothing=0."
        )
    if settings.monitor not in ("loss", shipped_monitor):
        notice(f"This recipe keeps the epoch of the best {settings.monitor}, which needs classes. The loss decides.")
    return replace(settings, monitor="loss")


def match_labels(model: Model, trials: Trials) -> None:
    """Give the model the labels of `trials`, unless it has them already in an order of its own."""
    model.task = model.task.matched(trials)
