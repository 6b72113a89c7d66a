"""Train on everyone, tune a copy on each person, and score both (LAtte, section 4.6)."""

import copy
from typing import Any

import numpy as np

from eegheads.data.splits import in_order
from eegheads.errors import AdaptationNotice, CaveatNotice, EEGHeadsError, listing, unheard
from eegheads.evaluation.protocol import Fold, Protocol
from eegheads.evaluation.statistics import confidence_interval, paired_p_values
from eegheads.evaluation.tables import TUNED as TUNED
from eegheads.evaluation.tables import predictions_of
from eegheads.models.base import Model
from eegheads.tasks.base import Task
from eegheads.tasks.predictions import Predictions
from eegheads.tasks.subjects import mean_of
from eegheads.training.personal import fit_subject
from eegheads.training.recipes import TrainSettings
from eegheads.utils.moved import old_names
from eegheads.utils.progress import track

__getattr__ = old_names(__name__)


def check_tuning(folds: list[Fold], protocol: Protocol) -> None:
    strangers = {name for fold in folds for name in set(fold.test.subjects) - set(fold.development.subjects)}
    if strangers or protocol.cv == 0 or protocol.within_subject:
        found = f" {listing(in_order(strangers), 4)} have no training trials." if strangers else ""
        raise EEGHeadsError(
            f"train.tune_epochs needs one shared model, scored on held-out trials of people whom it was trained on."
            f"{found} Give --split session or run, or use --shots for new people."
        )


def tuned_rivals(model: Model, fold: Fold, settings: TrainSettings, copies: dict[str, Model]) -> dict[str, Predictions]:
    """The estimates of each test subject's own copy of `model`. The copies of fold 0 are put into `copies`."""
    estimates = np.empty((len(fold.test), len(model.labels)))
    # The shared model has seen all of a person's training trials, so none of them could choose an epoch.
    plan: dict[str, Any] = {"epochs": settings.tune_epochs, "lr": settings.lr / 10, "validation": 0}
    plan |= {key: getattr(settings, key) for key in ("seed", "class_weights", "precision")}
    for name in track(names := in_order(fold.test.subjects), f"{fold.title}, tuning", len(names)):
        own, scored = (np.asarray(side.subjects, str) == name for side in (fold.development, fold.test))
        with unheard(AdaptationNotice, CaveatNotice):  # the result says so itself
            fit_subject(tuned := copy.deepcopy(model), fold.development[own], True, model.device, **plan)
            estimates[scored] = tuned.estimate(fold.test[scored])
        if fold.number == 0:
            copies[name] = tuned
    return {"tuned": predictions_of(fold.test, model.task, estimates)}


def tuning_scores(predictions: Predictions, task: Task) -> dict[str, Any]:
    """`tuned`: the headline score of the people's own copies, and their `gain` over the shared model."""
    if "tuned" not in predictions.rivals:
        return {}
    shared, own = (task.metrics.terms(each)[0] for each in (predictions, predictions.rivals["tuned"]))
    gain = {"gain": mean_of(own - shared), "interval": confidence_interval(own - shared)}
    return {"tuned": {task.headline: mean_of(own), **gain, "p_value": max(paired_p_values(own - shared))}}
