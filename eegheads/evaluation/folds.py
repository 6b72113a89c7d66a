"""Train a copy of a model in each fold, and let it answer for the trials that were held out."""

import copy
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from eegheads.backbones.feature_cache import FeatureMemo
from eegheads.data import splits
from eegheads.data.trials import Trials
from eegheads.errors import AdaptationNotice, FewTrialsNotice, Notice, listing, notice, unheard
from eegheads.evaluation.background import sampled, settle_rule
from eegheads.evaluation.controls import Change
from eegheads.evaluation.events import event_record
from eegheads.evaluation.plan import Extra, Plan
from eegheads.evaluation.protocol import Fold
from eegheads.evaluation.tables import prediction_table, predictions_of, rival_columns
from eegheads.models.adaptation_checks import output_spread
from eegheads.models.adaptive import MIN_TRIALS
from eegheads.models.base import Model
from eegheads.models.blend import Blend
from eegheads.models.context import usual_step
from eegheads.models.drift import summary_of
from eegheads.models.network import Network
from eegheads.tasks.base import Table
from eegheads.tasks.predictions import Predictions
from eegheads.training.calibration_weights import rehearse
from eegheads.training.context_weights import learn_context
from eegheads.training.fitting import Training, design_of, train_on
from eegheads.training.loop import Job
from eegheads.training.memory import remember
from eegheads.training.rejection import reject
from eegheads.training.search import search
from eegheads.training.supervised import is_probe
from eegheads.utils.progress import say

_MOST_SESSIONS = 12


@dataclass
class Outcome:
    fold: Fold
    #: None once it is no longer needed.
    model: Any
    table: Table
    #: The fold's entry in metrics.json.
    record: dict[str, Any]


def run_folds(plan: Plan, job: Job, memo: FeatureMemo | None) -> tuple[list[Outcome], Outcome, dict[str, Model]]:
    """The outcomes that are scored, the one whose model is kept, and the models that are one person's own."""
    start, recipe, refit = plan.start, plan.recipe, plan.folds[-1].refit
    shares = isinstance(start, Network) and is_probe(start, recipe.train) and not recipe.pretrain.epochs
    shares = shares or bool(recipe.search.candidates and recipe.backbone)
    memo, kept = (memo or FeatureMemo()) if shares else None, next(each for each in plan.folds if each.refit == refit)
    outcomes, personal = [], dict[str, Model]()
    for number, fold in enumerate(plan.folds, start=1):
        sizes = f"training on {len(fold.development):,} trials, with {len(fold.test):,} held out"
        say(f"{fold.title} ({number} of {len(plan.folds)}): {sizes}")
        outcomes.append(outcome := run_fold(fold, plan, job.named(fold.title), memo))
        for name, change in plan.changes.items() if len(fold.test) else ():
            say(f"{fold.title}: the control {name}")
            estimates = _controlled(fold, change, plan, job.named(f"{fold.title}, {name}"))
            outcome.table |= rival_columns({name: predictions_of(fold.test, start.task, estimates)}, start.task)
        if fold.subject is not None and fold.refit == refit:
            personal.setdefault(fold.subject, outcome.model)
        if fold is not kept:
            outcome.model = None
    scored = [each for each in outcomes if not each.fold.refit]
    return scored, next(each for each in outcomes if each.model is not None), plan.tuned | personal


def run_fold(fold: Fold, plan: Plan, job: Job, memo: FeatureMemo | None = None, events: bool = True) -> Outcome:
    whole, fold = fold, sampled(fold, plan.recipe.train.seed)
    model, recipe, rejected = copy.deepcopy(plan.start), plan.recipe, dict[str, Any]()
    if recipe.data.reject:
        kept, rejected = reject(fold.development, model.task, recipe.data.reject)
        fold = replace(fold, development=fold.development[kept], groups=fold.groups[kept])
    development, model.summary = fold.development, None
    duplicates = splits.report_duplicates(development, fold.test) if len(fold.test) else 0
    design, model.memo = design_of(development, model.task, plan.protocol.split), memo
    if isinstance(model, Network):
        earlier, training = [plan.start.backbone], train_on(model, development, recipe, design, job)
        if training.held_out is not None:
            rehearse(model, development, training.held_out, design)
    else:
        assert isinstance(model, Blend)
        training = search(model, development, recipe, design, job)
        earlier = [member.backbone for member in model.members if member.backbone.origin.get("fingerprint")]
    for each, held_out in filter(None, [(model, training.held_out), training.without_backbone]):
        own = replace(training, held_out=held_out)
        # A context is learned on unbroken stretches, whatever training left out.
        learn_context(each, whole.development, development, own, design, recipe.data.context)
        each.summary = {"outputs": _output_spread(each, development, own)}
    remember(model, development, plan.runs)
    model.summary = summary_of(model, development) | (model.summary or {}) | {"reject": rejected.get("limit")}

    def pilot(part: Fold) -> Model:
        return run_fold(part, plan, job.named(f"{job.title}, threshold"), memo, events=False).model

    unseen = np.setdiff1d(fold.groups, fold.groups[~training.held_back])
    rule = settle_rule(model, whole, unseen, plan.protocol.split, recipe.train.seed, pilot) if events else {}
    outcome = score(model, fold, plan.extras, recipe.train.seed, earlier)
    for each in (model, *model.members):
        each.memo = None
    if recipe.search.candidates and recipe.backbone and len(fold.test):
        outcome.table |= rival_columns({"without_backbone": _without_backbone(model, fold, training)}, model.task)
    sides = {"train": fold.groups[~training.held_back], "validation": fold.groups[training.held_back]}
    outcome.record |= {side: splits.in_order(groups) for side, groups in sides.items()} | training.record | rule
    outcome.record |= {"duplicate_trials": duplicates, "untrained_classes": model.task.untrained(development)}
    outcome.record |= {"rejected": rejected} if rejected else {}
    if training.caveats or "candidates" in training.record:
        outcome.record["caveats"] = [*map(asdict, training.caveats), *outcome.record.get("caveats", ())]
        outcome.record["warnings"] = list(map(str, training.caveats))
    return outcome


def _without_backbone(model: Model, fold: Fold, training: Training) -> Predictions:
    estimates = np.full((len(fold.test), len(model.labels)), np.nan)
    if training.without_backbone:
        with unheard(Notice):
            estimates = training.without_backbone[0]._guarded_estimate(fold.test, None)[0]
    return predictions_of(fold.test, model.task, estimates)


def _controlled(fold: Fold, change: Change, plan: Plan, job: Job) -> np.ndarray:
    """The estimates of a model that is trained and tested on what `change` leaves; NaN where it leaves nothing."""
    estimates = np.full((len(fold.test), len(plan.start.labels)), np.nan)
    with unheard(Notice):  # they were given for the whole model, or are about what was taken away
        (development, kept), (test, scored) = change(fold.development), change(fold.test)
        if scored.any() and kept.any():
            changed = replace(
                fold, development=development, test=test, groups=fold.groups[kept], test_groups=fold.test_groups[scored]
            )
            recipe = replace(plan.recipe, data=replace(plan.recipe.data, reject=None))
            table = run_fold(changed, replace(plan, extras=[], recipe=recipe), job, events=False).table
            estimates[scored] = plan.start.task.estimates_in(table)
    return estimates


def _output_spread(model: Model, trials: Trials, training: Training) -> list[float] | None:
    """From outputs for groups that the weights were not fitted to, where there are any."""
    if not model.adaptive:
        return None
    if training.held_out is not None:
        return output_spread(model.task, trials if training.trials is None else training.trials, training.held_out)
    trials = trials[training.held_back] if training.held_back.any() else trials
    trials = trials[np.isin(trials.domains, np.unique(trials.domains)[:_MOST_SESSIONS])]
    with unheard(AdaptationNotice, FewTrialsNotice):
        return output_spread(model.task, trials, model.task.outputs(model._estimate(trials, "offline")))


def score(model: Model, fold: Fold, extras: Sequence[Extra], seed: int, earlier: Sequence[Any]) -> Outcome:
    """Answer the fold's held-out trials, with no training. The `earlier` backbones are those from before the fold."""
    test, trained_on = fold.test, {name for backbone in earlier for name in backbone.origin.get("subjects", ())}
    if familiar := sorted(trained_on & set(map(str, test.subjects))):
        notice(f"The backbone was trained on the test subjects {listing(familiar)}, so the score is transductive.")
    new = model.new_domains(test) if model.adaptation != "none" else []
    with unheard(AdaptationNotice):  # the result says so itself
        estimates, lone = model._guarded_estimate(test, None) if len(test) else (np.empty((0, len(model.labels))), [])
    table = prediction_table(test, model.task, estimates)
    table |= {"fold": np.full(len(test), fold.number), "seed": np.full(len(test), seed)}
    for extra in extras if len(test) else ():
        table |= rival_columns(extra(model, fold), model.task)
    used_rest = any(member.adapter is not None and member.adapter.needs_rest for member in model.members)
    record = {
        "fold": fold.number,
        "seed": seed,
        "train": [],
        "validation": [],
        "test": splits.in_order(fold.test_groups),
        "test_trials": len(test),
        "duplicate_trials": 0,
        "adapted": any((test.domains == domain).sum() >= MIN_TRIALS for domain in new),
        "seen_by_backbone": familiar,
        "used_rest": used_rest,
        "rest_from_test": used_rest and fold.rest_is_from_test,
        **event_record(model, test, estimates),
    }
    if model._context and model.adaptation != "online" and len(test) and usual_step(test) is not None:
        record["context"] = model._context.config
    return Outcome(fold, model, table, record | ({"caveats": list(map(asdict, lone))} if lone else {}))
