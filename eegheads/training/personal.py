"""Fit a trained model to a person from their labelled trials."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from eegheads.data.splits import validation_mask
from eegheads.data.trials import Trials
from eegheads.models.base import Model
from eegheads.models.encoder import fit_moments
from eegheads.training.building import seeded, suited
from eegheads.training.fitting import stratified
from eegheads.training.loop import History, Job, minimize
from eegheads.training.recipes import TrainSettings
from eegheads.training.supervised import Supervised, train_model
from eegheads.utils.devices import Device, choose_device
from eegheads.utils.options import checked

_SETTINGS = TrainSettings(epochs=30, batch_size=16, lr=3e-3, patience=10, domains_per_batch=None)


class _OwnWeights(Supervised):
    """Everything stays in evaluation mode, so no statistic that others depend on can move."""

    def start_epoch(self, epoch: int) -> None:
        self.eval()

    def fit_training_domains(self) -> None:
        fit_moments(self, self.logits, self.inputs, np.unique(self.inputs.domains).tolist(), self.like)


@contextmanager
def _restoring_frozen(model: Model) -> Iterator[None]:
    before = {parameter: parameter.requires_grad for parameter in model.parameters()}
    try:
        yield
    finally:
        for parameter, free in before.items():
            parameter.requires_grad_(free)


def fit_subject(
    model: Model, trials: Trials, whole_model: bool = False, device: Device = None, **settings: Any
) -> History:
    """Train the weights of the subjects in `trials` and no others, or with `whole_model` everything.

    A `model` without a subject adapter gets a `subject-lora`. `settings` are those of a recipe's `train` table, and
    `device` is as in `fit`.
    """
    job, trials = Job("Adapting", device=choose_device(device, model)), model.filtered(trials)
    return [row for member in model.to(job.device).members for row in _fit(member, trials, whole_model, job, settings)]


def _fit(model: Model, trials: Trials, whole_model: bool, job: Job, settings: dict[str, Any]) -> History:
    usual = replace(_SETTINGS, lr=_SETTINGS.lr / 10) if whole_model else _SETTINGS
    plan = replace(
        usual, **checked(TrainSettings, {k.removeprefix("train."): v for k, v in settings.items()}, "[train]")
    )
    plan, trials = suited(plan, model.task), model.task.labelled(model.filtered(trials))
    model.task.targets(trials)
    if model.adapter is None and not whole_model:
        with seeded(plan.seed):
            model.add_adapter("subject-lora")
    model.meet(trials)
    if model.adapter is not None:
        model.adapter.people.add(trials.subjects)
    held_back = validation_mask(stratified(trials, model.task), "block", plan.validation, plan.seed)
    train, validation = trials[~held_back], trials[held_back]
    if whole_model:
        model.evaluation = {"protocol": "Fine-tuned on one person's labels since it was last scored."}
        with _restoring_frozen(model):
            model.backbone.requires_grad_(True)  # a shared LoRA keeps it frozen
            return train_model(model, train, validation, plan, job)
    assert model.adapter is not None
    with _restoring_frozen(model):
        model.requires_grad_(False)
        model.adapter.people.requires_grad_(True)
        objective = _OwnWeights(model, train, validation, plan)
        history = minimize(objective, job)
        objective.fit_training_domains()
    return history
