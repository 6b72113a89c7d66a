"""Learn how much a window's neighbours count, from outputs for training groups that were held out."""

import numpy as np

from eegheads.data.identity import Design
from eegheads.data.trials import Trials
from eegheads.errors import AdaptationNotice, EEGHeadsError, FewTrialsNotice, notice, unheard
from eegheads.models.base import Model
from eegheads.models.context import HOW_TO_GIVE_ONSETS, Context, means_by_distance, neighbours, usual_step
from eegheads.tasks.base import Task
from eegheads.training.fitting import Training
from eegheads.training.held_out import HeldOut
from eegheads.training.recipes import Recipe


def check_context(recipe: Recipe, shots: bool, *data: Trials | None) -> None:
    """Refuse, before any training, a context that could not be learned or used."""
    if not recipe.data.context:
        return
    by_gradient = not recipe.search.candidates and recipe.train.solver != "ridge"
    faults = {
        "reads later windows, which online adaptation may not. Give --adaptation offline or none": (
            recipe.data.adaptation == "online"
        ),
        "cannot go with --shots, since the trials that calibrate would be neighbours of those scored. Drop one": shots,
        "is learned on the validation groups, and train.validation is 0. Give it a share, such as 0.2": (
            by_gradient and not recipe.train.validation
        ),
    }
    if fault := next((text for text, found in faults.items() if found), None):
        raise EEGHeadsError(f"--context {fault}.")
    for trials in (each for each in data if each is not None and len(each)):
        if not np.isfinite(np.asarray(trials.onsets, float)).any():
            raise EEGHeadsError(f"--context needs the time of each trial, and these have none. {HOW_TO_GIVE_ONSETS}")
        if usual_step(trials) is None:
            raise EEGHeadsError(
                "--context needs windows that touch or overlap within a run, and each of these trials of "
                f"{trials.signal.duration:g} s stands apart. Cut the recordings into consecutive windows, or drop it."
            )


def _rows_in(whole: Trials, part: Trials) -> np.ndarray:
    """Where each trial of `part` is in `whole`; -1 for one without an onset."""

    def keys(trials: Trials) -> list[tuple[str, str, float]]:
        identity = trials.identity
        return list(zip(identity.names("run").tolist(), identity.recordings.tolist(), identity.onsets, strict=True))

    rows = {key: row for row, key in enumerate(keys(whole)) if np.isfinite(key[2])}
    return np.array([rows.get(key, -1) for key in keys(part)], int)


def _evidence(task: Task, outputs: np.ndarray) -> np.ndarray:
    """The estimates, moved and scaled like outputs so that the task's loss can judge a mean of them."""
    neutral = task.estimates(np.zeros((1, len(task.labels))))
    return (task.estimates(outputs) - neutral) / np.diag(task.estimates(np.eye(len(task.labels))) - neutral)


def shares(truth: HeldOut, means: list[np.ndarray]) -> np.ndarray:
    """Weights for `means_by_distance` that sum to one, and under which no window counts more than a nearer one.

    Those are the mixtures of plain running means, so a non-negative stack of the running means finds them.
    """
    windows = np.r_[1, np.full(len(means) - 1, 2)]
    running = np.tril(np.tile(windows, (len(means), 1))) / windows.cumsum()[:, None]
    weights = truth.stack(list(np.tensordot(running, means, 1))) @ running
    return weights / weights.sum() if weights.any() else running[0]


def learn_context(model: Model, whole: Trials, used: Trials, training: Training, design: Design, reach: int) -> None:
    """Give a trained model its context. `used` are the trials that `training` is about, of a fold's `whole` ones."""
    model._context = None
    if not reach:
        return
    judged = used[training.held_back] if training.held_out is None else training.trials or used
    rows = _rows_in(whole, judged)
    judged, timed, rows = judged[rows >= 0], rows >= 0, rows[rows >= 0]
    near, outputs = neighbours(whole, reach)[rows], np.full((len(whole), len(model.labels)), np.nan)
    if not (near >= 0).any():
        notice("No window that was held out in training has a neighbour, so this model does without context.")
        return
    if training.held_out is not None:
        outputs[rows] = training.held_out[timed]
    # The model has not trained on these: they are validation trials, or a sample or a rejection left them out.
    needed = np.union1d(rows, near[near >= 0])
    if len(lacking := needed[np.isnan(outputs[needed, 0])]):
        with unheard(AdaptationNotice, FewTrialsNotice):
            outputs[lacking] = model.task.outputs(model._estimate(whole[lacking], None))
    truth = HeldOut.of(model.task, model.task.targets(judged), judged.subjects, design)
    weights = shares(truth, means_by_distance(_evidence(model.task, outputs), rows, near))
    model._context = Context(tuple(weights.tolist()), usual_step(whole) or 0.0)
