"""Fit a trained model to a person from their labelled trials."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from eegheads.data.splits import training_rows, validation_mask
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, listing, notice
from eegheads.hub.caveats import tell
from eegheads.models.base import Model
from eegheads.models.closed_form import Seen, calibration_of, shots_in, tables
from eegheads.models.encoder import fit_moments
from eegheads.training.building import seeded, suited
from eegheads.training.fitting import stratified
from eegheads.training.loop import History, Job, minimize
from eegheads.training.memory import note_labels
from eegheads.training.recipes import TrainSettings
from eegheads.training.supervised import Supervised, train_model
from eegheads.utils.devices import Device, choose_device
from eegheads.utils.options import checked

_SETTINGS = TrainSettings(epochs=30, batch_size=16, lr=3e-3, patience=10, domains_per_batch=None)
_STEADY = 40  # trials of one session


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
    """Fit a trained model to the subjects of `trials` from their labels, and change nobody else's answers.

    Args:
        model: It is changed in place. `model.subject_adapter(name)` then gives what is that person's own.
        trials: Labelled trials of one person or several.
        whole_model: Train every weight by gradient instead, which does change everyone's answers.
        device: Where to compute, as in `fit`.
        **settings: Those of a recipe's `train` table. `solver="ridge"` adds a correction in closed form, and replaces
            any earlier one of that person. It is the default for blends, for models that were fitted by ridge and for
            backbones without weights, unless a setting such as `epochs` asks for training. `solver="gradient"` trains
            the person's rows of the subject adapter, and adds a `subject-lora` to a model that has none.

    Returns:
        A dict of losses and scores for each epoch. The list is empty for the closed form.

    Examples:
        >>> from eegheads import build_model, fit, fit_subject, simulate
        >>> trials = simulate(subjects=4, trials_each=8, seconds=1)
        >>> known, anna = trials[:24], trials[24:].renamed("anna")
        >>> model = fit(build_model("scratch", known), known, "scratch", cv=0, epochs=1).model
        >>> fit_subject(model, anna, solver="ridge")
        []
        >>> model.subjects
        ['anna']
    """
    settings = checked(TrainSettings, {key.removeprefix("train."): value for key, value in settings.items()}, "[train]")
    if foreign := [key for key in ("probe_epochs", "tune_epochs", "pool_subjects") if settings.get(key)]:
        raise EEGHeadsError(f"Fitting to a person cannot obey {listing(foreign)}, which only fit takes. Drop it.")
    iterative = sorted(settings.keys() - {"solver", "seed", "class_weights"}) + ["whole_model"] * whole_model
    closed = len(model.members) > 1 or any(
        m.rehearsal is not None or not [*m.backbone.parameters()] for m in model.members
    )
    solver = settings.pop("solver", "ridge" if closed and not iterative else "gradient")
    if solver == "ridge" and iterative:
        raise EEGHeadsError(
            f"The ridge solver does no training, so it cannot obey {listing(iterative)}. Drop one or the other."
        )
    job, given, trials = Job("Adapting", device=choose_device(device, model)), trials, model.filtered(trials)
    history: History = []
    tell(model.check(trials) if model.summary else ())
    if solver == "ridge":
        _solve(model.to(job.device), model.task.labelled(trials), settings.get("class_weights", True))
    else:
        history = [row for m in model.to(job.device).members for row in _fit(m, trials, whole_model, job, settings)]
    note_labels(model, given, whole_model)
    for changed in (model, *model.members) if whole_model else ():
        changed.evaluation = {"protocol": "Fine-tuned on one person's labels since it was last scored."}
    return history


def seen_by(model: Model, trials: Trials) -> Seen:
    """Each member's embeddings of `trials` and the shared outputs, with new sessions met as `predict` meets them."""
    embeddings, estimates = zip(
        *(member._embed_and_answer(model.filtered(trials)) for member in model.members), strict=True
    )
    return Seen(list(embeddings), model.task.outputs(model.combine(estimates)))


def _solve(model: Model, trials: Trials, balanced: bool) -> None:
    targets, names = model.task.targets(trials), np.unique(trials.subjects).tolist()
    if lacking := [name for name in names if not shots_in(model.task, targets[trials.subjects == name])]:
        notice(f"{listing(lacking)} lack a trial of some class, so calibration leaves their answers as they were.")
    # Statistics from a handful of trials would serve later ones worse than those that `predict` takes from them.
    domains, counts = np.unique(trials.domains, return_counts=True)
    if model.adaptation != "none" and len(steady := trials[np.isin(trials.domains, domains[counts >= _STEADY])]):
        model.meet(steady)
    seen = seen_by(model, trials)
    for name, own in ((name, trials.subjects == name) for name in names):
        if name in lacking and any(m.calibration is not None and name in m.calibration.people for m in model.members):
            continue  # their empty correction must not replace an earlier one
        for member, table in zip(model.members, tables(model, seen[own], targets[own], balanced), strict=True):
            calibration_of(member, len(table) - 2).put(name, table)


def _fit(model: Model, trials: Trials, whole_model: bool, job: Job, settings: dict[str, Any]) -> History:
    usual = replace(_SETTINGS, lr=_SETTINGS.lr / 10) if whole_model else _SETTINGS
    plan = replace(usual, **settings)
    plan, trials = suited(plan, model.task), model.task.labelled(model.filtered(trials))
    model.task.targets(trials)
    if model.adapter is None and not whole_model:
        with seeded(plan.seed):
            model.add_adapter("subject-lora")
    model.meet(trials)
    if model.adapter is not None:
        model.adapter.people.add(trials.subjects)
    held_back = validation_mask(stratified(trials, model.task), "block", plan.validation, plan.seed)
    train, validation = trials[training_rows(trials, held_back)], trials[held_back]
    if whole_model:
        model.calibration = None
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
