"""Score a trained model on a labelled cohort, with no training."""

import copy
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import get_args

import numpy as np

from eegheads.data.cache import key_of
from eegheads.data.drop_log import without_facts
from eegheads.data.identity import Design, Groups
from eegheads.data.leaks import leak_caveats
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, unknown
from eegheads.evaluation.confounds import check_confounds, confound_rivals
from eegheads.evaluation.corpora import corpus_caveats
from eegheads.evaluation.folds import score
from eegheads.evaluation.plan import About, Request
from eegheads.evaluation.protocol import Fold, Protocol
from eegheads.evaluation.provenance import call, provenance
from eegheads.evaluation.results import Result, result_of
from eegheads.evaluation.study import data_facts
from eegheads.evaluation.tables import concatenate
from eegheads.evaluation.verdicts import dataset_caveats
from eegheads.hub.caveats import Caveat, tell
from eegheads.hub.format import fingerprint
from eegheads.models.adaptive import Adaptation
from eegheads.models.base import Model, require_trials
from eegheads.models.drift import marked_rows
from eegheads.tasks.predictions import Predictions
from eegheads.training.memory import familiar
from eegheads.utils.devices import Device, placed

_FOLDS = 4


def evaluate(
    model: Model | str | Path,
    trials: Trials,
    *,
    confounds: Sequence[str] = (),
    adaptation: Adaptation | None = None,
    device: Device = None,
) -> Result:
    """Score a trained model on labelled trials, such as those of another laboratory. The model does not change.

    The result has the scores, intervals and answers by person that `fit` gives. Its caveats say if the model knows any
    of the people, and how the recordings differ from its training data.

    Args:
        model: A trained model, or the folder or Hub id of one.
        trials: Labelled trials, best from `model.load_trials`, which cuts them as the training data were cut.
        confounds: Columns of `trials.metadata`, such as age. They are scored without the EEG, by cross-validation over
            the people of `trials`.
        adaptation: How to meet new sessions, as in `Model.estimate`.
        device: Where to compute, as in `Model.estimate`.

    Returns:
        The scores and a prediction for each trial.

    Examples:
        >>> from eegheads import evaluate, fit, simulate
        >>> trials = simulate(subjects=6, trials_each=16, seconds=1.0, effect=0.8)
        >>> model = fit("linear-probe", trials[:64], cv=0, backbone="spectrum", head="flatten", solver="ridge").model
        >>> sorted(evaluate(model, trials[64:]).metrics["per_subject"])
        ['sim05', 'sim06']
    """
    command = call("evaluate", "model", "trials", confounds=confounds, adaptation=adaptation)
    model = model if isinstance(model, Model) else Model.from_pretrained(model)
    if adaptation not in (None, *get_args(Adaptation)):
        raise unknown("adaptation", str(adaptation), get_args(Adaptation))
    task, confounds = model.task, Request(confounds=confounds).confounds
    check_confounds(confounds, given := task.labelled(require_trials(trials)))
    if len(np.unique(np.nan_to_num(targets := task.targets(given)), axis=0)) < 2:
        raise EEGHeadsError("All these trials have the same label, so any score would be empty. Use predict.")
    used = model if adaptation in (None, model.adaptation) else copy.deepcopy(model)
    used.adaptation, trials = adaptation or model.adaptation, model.filtered(given)
    people = trials.identity.subjects
    # Online, each trial is filtered alone.
    fold = Fold(0, trials[:0], given if used.adaptation == "online" else trials, people[:0], people)
    with placed(used, device):
        caveats = [*_known(model, given), *used._doubts(given, trials), *leak_caveats(given, task.strata(given))]
        caveats += dataset_caveats(given, task) + corpus_caveats(model, None, given)
        extras = [partial(_confounds_within, names=confounds)] if confounds else []
        outcome = score(used, fold, extras, 0, [member.backbone for member in model.members])
    lone = [Caveat(**each) for each in outcome.record.get("caveats", ())]
    tell(caveats + lone)
    settings = asdict(Protocol(separate_test=True)) | {"folds": 1, "confounds": confounds, "evaluated": True}
    about = About(
        recipe=model.evaluation.get("recipe", "unknown"),
        settings=settings | {"data": {"adaptation": used.adaptation}},
        run=key_of(fingerprint(model.state_dict()), *map(key_of, trials.chunks()), targets, used.adaptation),
        held_out="A trained model was scored on these data, with no further training."
        + " It does not record whom it was trained on, so it may know some of these people." * (not model.trained_on),
        caveats=list(map(asdict, caveats)),
        account=without_facts(trials.account),
        one_label_each=Design.of(trials.identity, targets).of_people,
        study={"data": data_facts(replace(trials, source=given.source), task)},
    )
    table = outcome.table | marked_rows(model, trials, caveats + lone)
    result = result_of(model, table, [outcome.record | {"history": []}], about)
    tell(Caveat(**each) for each in result.metrics["caveats"] if each["kind"] == "context")
    result.held_out, result.provenance = trials, provenance(command)
    return result


def _known(model: Model, trials: Trials) -> list[Caveat]:
    found = zip(("learned_people", "same_names"), familiar(model.trained_on, trials, [trials], "subject"), strict=True)
    return [Caveat(kind, {"subjects": names}) for kind, names in found if names]


def _confounds_within(model: Model, fold: Fold, names: Sequence[str]) -> dict[str, Predictions]:
    """The training data are not at hand, so the model of the confounds is cross-validated in the cohort itself."""
    trials, people = fold.test, fold.test.identity.groups("subject")
    turns = np.empty(len(people), int)
    turns[Groups(people.first(model.task.strata(trials))).index.argsort(kind="stable")] = np.arange(len(people))
    if len(people) < _FOLDS:
        raise EEGHeadsError(f"Confounds are scored by cross-validation here, which needs {_FOLDS} people. Drop them.")
    folds, parts = Groups(turns[people.index] % _FOLDS), []
    for number, rows in enumerate(folds.rows()):
        model.task.untrained(known := trials[folds.index != number], "A fold of the confounds")
        parts.append(confound_rivals(model, replace(fold, development=known, test=trials[rows]), names)["confounds"])
    columns, estimates = concatenate([part.columns for part in parts]), np.concatenate([p.estimates for p in parts])
    whole = replace(parts[0], targets=np.concatenate([p.targets for p in parts]), estimates=estimates, columns=columns)
    return {"confounds": replace(whole, baseline=None)[np.concatenate(folds.rows()).argsort()]}
