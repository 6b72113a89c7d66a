"""Train one model on the trials that a fold allows: by the loop, or in closed form."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import nn

from eegheads.data import splits
from eegheads.data.identity import Design, Groups
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError
from eegheads.hub.caveats import Caveat
from eegheads.layers.norms import Standardize
from eegheads.models.base import Model
from eegheads.tasks.base import Task
from eegheads.training.building import suited
from eegheads.training.loop import Job, best_epoch
from eegheads.training.pretraining import pretrain_encoder
from eegheads.training.recipes import Recipe, TrainSettings
from eegheads.training.ridge import fit_ridge
from eegheads.training.supervised import frozen, train_model
from eegheads.utils.devices import choose_device

_MOST_GROUPS = 40


@dataclass
class Training:
    #: Which of the trials were held back for validation.
    held_back: np.ndarray
    record: dict[str, Any] = field(default_factory=dict)
    #: After a closed-form fit, each trial's logits from the other groups.
    held_out: np.ndarray | None = None
    caveats: list[Caveat] = field(default_factory=list)
    #: The trials that `held_out` is about, if they are only a sample.
    trials: Trials | None = None
    #: After a search with a given backbone, the blend of the other candidates and its `held_out`.
    without_backbone: tuple[Model, np.ndarray] | None = None


def stratified(trials: Trials, task: Task) -> Trials:
    """`trials` with labels that a split can treat as classes."""
    return replace(trials, labels=task.strata(trials))


def inner_groups(trials: Trials, split: str, most: int = _MOST_GROUPS) -> np.ndarray:
    """Group numbers for choosing among models, at `split` or else the first finer level that has three groups."""
    for level in splits.inner_levels(split):
        if (numbers := splits.group_numbers(trials, level)).max() >= 2:
            break
    if Groups(numbers).constant(np.asarray(trials.labels)):
        # Leaving out one such group tilts the rest against its class, so each inner group takes some of every class.
        ranks, fewest = np.zeros_like(numbers), most
        for label in set(np.asarray(trials.labels).tolist()):
            own = trials.labels == label
            names, ranks[own] = np.unique(numbers[own], return_inverse=True)
            fewest = min(fewest, len(names))
        if fewest >= 2:
            return ranks % fewest
    return numbers % most


def design_of(trials: Trials, task: Task, split: Design | str) -> Design:
    """Training is handed its design. Earlier releases handed it the name of the split."""
    return (
        split
        if isinstance(split, Design)
        else Design.of(trials.identity, task.targets(trials), splits.checked_split(split))
    )


def train_on(model: Model, trials: Trials, recipe: Recipe, split: Design | str, job: Job) -> Training:
    design = design_of(trials, model.task, split)
    if recipe.train.pool_subjects and not (recipe.train.solver == "ridge" and design.of_people):
        raise EEGHeadsError("train.pool_subjects needs solver=ridge, and subjects who have one label each. Drop it.")
    settings = suited(recipe.train, model.task, recipe.shipped_monitor)
    share = settings.validation * (settings.solver != "ridge")
    held_back = splits.validation_mask(stratified(trials, model.task), design.split, share, settings.seed)
    model.to(choose_device(job.device, model))
    train, validation = trials[splits.training_rows(trials, held_back)], trials[held_back]
    model.calibrate(train)
    model.task.calibrate(trials)  # the validation trials' labels are training labels too
    if recipe.pretrain.epochs:
        pretrain_encoder(model, train, recipe, job.named(f"{job.title}, pretraining"))
    if settings.solver == "ridge":
        return _solve(model, train, recipe, design)
    model.rehearsal = None
    with model.visiting(validation):
        if settings.probe_epochs:
            # A LoRA or a subject adapter changes the features too, so it must wait for the head as well.
            with frozen([*model.backbone.parameters(), *(model.adapter.parameters() if model.adapter else ())]):
                train_model(model, train, validation, _probing(settings), job.named(f"{job.title}, probe"), design)
        history = train_model(model, train, validation, settings, job, design)
    return Training(held_back, {"best_epoch": best_epoch(history, settings), "history": history})


def _probing(settings: TrainSettings) -> TrainSettings:
    """The head's own rates are those of the recipe linear-probe."""
    kept = {
        key: getattr(settings, key) for key in ("seed", "precision", "class_weights", "monitor", "domains_per_batch")
    }
    return replace(Recipe.load("linear-probe").train, epochs=settings.probe_epochs, **kept)


@torch.no_grad()
def _solve(model: Model, trials: Trials, recipe: Recipe, design: Design) -> Training:
    *before, last = model.head.classifier if isinstance(model.head.classifier, nn.Sequential) else [None]
    linear = isinstance(last, nn.Linear) and all(isinstance(m, Standardize | nn.Identity | nn.Dropout) for m in before)
    if (
        not (linear and model.head.fixed_embedding)
        or model.adapter is not None
        or model.backbone.lora is not None
        or recipe.layer == "mix"
    ):
        raise EEGHeadsError(
            f"The ridge solver fits one linear layer on fixed features, which this {model.head.name} model is not. "
            "Choose a head such as linear, flatten or rhop (a covariance head needs head.narrowing=mean) and no "
            "adapter or mix, or train.solver=gradient."
        )
    assert isinstance(last, nn.Linear)
    x = torch.from_numpy(model.eval().embed(trials)).to(model.device)
    which = np.arange(len(trials))
    if recipe.train.pool_subjects:  # the head is linear, so its mean output on a person is its output on their mean
        people = trials.identity.groups("subject")
        x, trials, which = x.new_tensor(people.mean(x.cpu().numpy())), people.first(trials), people.index
    for layer in (layer for layer in before if isinstance(layer, Standardize)):
        layer.running_mean.copy_(x.mean(0))
        layer.running_var.copy_(x.var(0, correction=0))
        x = layer(x.to(layer.running_mean))
    targets, groups = model.task.targets(trials), inner_groups(stratified(trials, model.task), design.split)
    ridge = fit_ridge(x, targets, groups, model.task, recipe.train.class_weights, trials.subjects, design)
    last.weight.copy_(ridge.weight)
    last.bias.copy_(ridge.bias)
    model.rehearsal = []
    return Training(np.zeros(len(which), bool), {"penalty": ridge.penalty, "history": []}, ridge.held_out[which])
