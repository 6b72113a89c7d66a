"""Fit a model and score it on groups that it has not seen."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from eegheads.backbones.base import Backbone
from eegheads.backbones.feature_cache import FeatureMemo
from eegheads.data import splits
from eegheads.data.cache import key_of
from eegheads.data.drop_log import without_facts
from eegheads.data.identity import Design
from eegheads.data.leaks import find_leaks
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, Notice, listing, notice
from eegheads.evaluation.confounds import check_confounds, confound_rivals
from eegheads.evaluation.protocol import Fold, Protocol
from eegheads.evaluation.provenance import call, provenance
from eegheads.evaluation.results import Result, result_of
from eegheads.evaluation.shots import checked_shots, shot_rivals
from eegheads.evaluation.study import data_facts, model_facts
from eegheads.evaluation.tables import concatenate, prediction_table, rival_columns
from eegheads.evaluation.tuning import check_tuning, tuned_rivals
from eegheads.hub.format import fingerprint
from eegheads.models.adaptive import MIN_TRIALS
from eegheads.models.base import Model
from eegheads.models.blend import Blend
from eegheads.models.encoder import Encoder
from eegheads.tasks.base import Table
from eegheads.training import processes
from eegheads.training.building import equip, match_labels
from eegheads.training.calibration_weights import rehearse
from eegheads.training.fitting import train_on
from eegheads.training.loop import Job
from eegheads.training.recipes import Recipe
from eegheads.training.search import search
from eegheads.training.supervised import configured, is_probe
from eegheads.utils.devices import Device, choose_device
from eegheads.utils.progress import log as log
from eegheads.utils.progress import say


@dataclass
class _Outcome:
    record: dict[str, Any]
    table: Table


def fit(
    model: Model,
    trials: Trials,
    recipe: str | Path | Recipe = "linear-probe",
    *,
    test: Trials | None = None,
    cv: int | str | None = None,
    split: str | None = None,
    within_subject: bool = False,
    fold: int | None = None,
    checkpoints: str | Path | None = None,
    log_with: Any = None,
    log_dir: str | Path | None = None,
    memo: FeatureMemo | None = None,
    device: Device = None,
    refit: bool = False,
    confounds: Sequence[str] = (),
    shots: Sequence[int] = (),
    **settings: Any,
) -> Result:
    """Train `model` in place by a recipe, and score it on groups of trials that it has not seen.

    A *fold* is one division of the groups into those that train and those that are held out. With neither `test` nor
    `cv`, one fold is run, which holds out a quarter of the groups.

    Args:
        model: From `build_model`, or put together by hand. It knows its task. The recipe `auto` fills a `Blend`; given
            a single model, it makes a new one, `result.model`, and tries that model's backbone if it is pretrained.
        trials: Labelled trials, as (trials, channels, samples) in microvolts. The recipe's filters are applied to them.
        recipe: A name from `eegheads list`, or a .toml file. Its backbone and head do not apply: `model` has its own.
        test: Separate labelled trials to score on, with the same channels and duration. All of `trials` then train.
        cv: The number of folds, or "loso" to hold out each group in turn, or such as "leave-8-out" to hold out that
            many at random in each fold. 0 trains on everything and gives no score.
        split: The groups to hold out: "subject" (the default), "session", "run" or "block".
        within_subject: Train one model for each subject, and hold out their sessions or runs.
        fold: Run only the fold of this number, counted from 0. `merge_runs` joins the results.
        checkpoints: A folder for progress. The same call then goes on where a killed one stopped.
        log_with: The name of one of accelerate's trackers, such as "tensorboard", or a tracker of your own.
        log_dir: The folder that the tracker writes to.
        memo: Lets several calls on one frozen backbone share its features. `compare` uses it.
        device: "cpu", "cuda", "cuda:N" or "mps"; the model stays there. By default, the model's own accelerator or else
            the machine's.
        refit: After cross-validation, train `model` on all the trials. Without this, `model` becomes fold 0's.
        confounds: Columns of `trials.metadata`, such as age, to score without the EEG on the same folds.
        shots: Also score each held-out person after closed-form calibration on their first trials of each class, for
            each of these numbers of trials. The scores are `metrics["calibration"]`.
        **settings: Changes to the recipe, such as `epochs=5`, or `band=(8, 30)` in hertz.

    Returns:
        The trained model, its held-out scores and a prediction for each held-out trial.

    Examples:
        >>> from eegheads import build_model, fit, simulate
        >>> trials = simulate(subjects=4, trials_each=16, seconds=1.0, effect=0.8)
        >>> model = build_model("linear-probe", trials, backbone="rhythm-covariance", head="flatten")
        >>> result = fit(model, trials, "linear-probe", cv=2, solver="ridge")
        >>> sorted(result.metrics["per_subject"])
        ['sim01', 'sim02', 'sim03', 'sim04']
        >>> result.metrics["balanced_accuracy"] > result.metrics["chance"]
        True
    """
    if not isinstance(trials, Trials):
        raise EEGHeadsError(f"fit takes a model and then Trials, found {type(trials).__name__}. Use Trials.load.")
    asked: dict[str, Any] = {"recipe": recipe, "test": test, "cv": cv, "split": split, "fold": fold}
    asked |= {"within_subject": within_subject, "refit": refit, "confounds": confounds, "shots": shots, **settings}
    recipe = Recipe.load(recipe, settings)
    if refit and (not cv or fold is not None):
        raise EEGHeadsError("--refit follows a whole cross-validation. Give --cv, and no --fold or --test.")
    confounds = [name.strip() for name in confounds.split(",")] if isinstance(confounds, str) else list(confounds)
    check_confounds(confounds, trials, test)
    device, searching = choose_device(device, model), bool(recipe.search.candidates)
    if searching:
        model, recipe = _blend_for(model, trials, recipe)
    else:
        model.require_single(f"The recipe {recipe.name}")
    match_labels(model, trials)
    trials, test = model.task.labelled(trials), test and model.task.labelled(test)
    protocol = Protocol.choose(trials, test, cv, split, within_subject)
    shots = checked_shots(shots, trials, protocol, recipe.data.adaptation)
    if confounds and protocol.cv == 0:
        raise EEGHeadsError("--confounds compares held-out scores, and nothing is held out. Give --cv.")
    if test is not None:
        model.task.targets(test)
        # Wrong channels or lengths are refused now, not after training.
        Encoder(Backbone(trials.signal) if searching else model.backbone).prepare(test[:1])
    for leak in (leaks := find_leaks(trials, model.task.strata(trials))):
        notice(leak)
    trials = trials.with_filters([recipe.data.filter])
    test = None if test is None else test.with_filters(trials.filters)
    folds = protocol.folds(trials, test, recipe.train.seed)
    if recipe.train.tune_epochs:
        check_tuning(folds, protocol)
    about = _description(model, recipe, protocol, folds, trials, test)
    about["leaks"] = leaks
    about["account"] = without_facts(trials.account) | ({} if test is None else {"test": without_facts(test.account)})
    about["held_out"] = protocol.words(about["settings"]["folds"], refit)
    about["one_label_each"] = Design.of(trials.identity, model.task.targets(trials)).of_people
    if refit or confounds or shots:
        about["settings"] |= {"refit": refit, "confounds": confounds, "shots": shots}
        about["run"] = key_of(about["run"], refit, confounds, shots)
    if not (folds := [each for each in folds if fold in (None, each.number)]):
        raise EEGHeadsError(f"--fold must be from 0 to {about['settings']['folds'] - 1}; found {fold}. Check --cv.")
    for each in folds:
        model.task.untrained(each.development, each.title)
    if not searching:
        equip(model, recipe)
        processes.share_weights(model)
        _announce(model, trials, recipe)
        memo = (memo or FeatureMemo()) if is_probe(model, recipe.train) and not recipe.pretrain.epochs else None
    about["study"] = _study(model, recipe, trials, test)
    job = Job.of(
        checkpoints, lambda: key_of(about["run"], recipe, fingerprint(model.state_dict())), log_with, log_dir, device
    )
    final = [replace(each, refit=True) for each in replace(protocol, cv=0).folds(trials, None)] if refit else []
    start = copy.deepcopy(model) if len(folds) > 1 else model
    outcomes, personal = [], dict[str, Any]()
    for number, each in enumerate(every := (*folds, *final), start=1):
        sizes = f"training on {len(each.development):,} trials, with {len(each.test):,} held out"
        say(f"{each.title} ({number} of {len(every)}): {sizes}")
        candidate = model if each is (final or folds)[0] else copy.deepcopy(start)
        candidate.memo = memo
        try:
            outcome = _run_fold(candidate, each, recipe, protocol.split, job.named(each.title))
        finally:
            candidate.memo = None
        if confounds and len(each.test):
            outcome.table |= rival_columns(confound_rivals(candidate, each, confounds), model.task)
        if shots and len(each.test):
            say(f"{each.title}: calibrating to each held-out person")
            outcome.table |= rival_columns(shot_rivals(candidate, each, shots), model.task)
        if recipe.train.tune_epochs and len(each.test):
            outcome.table |= rival_columns(tuned_rivals(candidate, each, recipe.train, personal), model.task)
        outcomes += [outcome] * (not each.refit)
        if each.subject is not None and each.refit == refit:
            personal.setdefault(each.subject, candidate)
    tables = [each.table for each in outcomes if len(each.table["subject"])] or [outcomes[0].table]
    result = result_of(model, concatenate(tables), [each.record for each in outcomes], about)
    result.subject_models, result.held_out = personal, (final or folds)[0].test
    result.provenance = provenance(call("fit", "model", "trials", **asked))
    return result


def _blend_for(model: Model, trials: Trials, recipe: Recipe) -> tuple[Model, Recipe]:
    """The blend that a search fills. A model that brings a backbone stays as it is, and lends it if it is trained."""
    if (backbone := getattr(model, "backbone", None)) is None:
        return model, recipe
    notice(f"{recipe.name} makes a model of its own and leaves the one given as it is. Use result.model.")
    if backbone.origin and not recipe.backbone:
        recipe = replace(recipe, backbone={"name": backbone})
    return Blend(model.task.of(trials)), recipe


def _description(
    model: Model, recipe: Recipe, protocol: Protocol, folds: list[Fold], *data: Trials | None
) -> dict[str, Any]:
    """What is known of a run before it starts. `run` is the same for runs that differ only in their seed."""
    count = 1 + max(fold.number for fold in folds)
    settings = {key: asdict(getattr(recipe, key)) for key in ("data", "train", "pretrain")} | asdict(protocol)
    content = [[*map(key_of, t.chunks()), key_of(t.labels, t.domains, t.runs)] for t in data if t is not None]
    parts: list[Any] = [recipe.backbone, model.task.name]
    if not recipe.search.candidates:
        parts = [model.backbone.origin.get("fingerprint"), *((p.name, p.options) for p in (model.backbone, model.head))]
        parts.append(model.task.name)
    run = key_of(replace(recipe, backbone={}, train=replace(recipe.train, seed=0)), protocol, content, parts)
    return {
        "recipe": recipe.name,
        "settings": settings | {"folds": count},
        "run": run,
    }


def _study(model: Model, recipe: Recipe, trials: Trials, test: Trials | None) -> dict[str, Any]:
    study: dict[str, Any] = {"data": data_facts(trials, model.task)}
    if test is not None and len(test):
        study["test"] = data_facts(test, model.task) | {"known_subjects": len({*test.subjects} & {*trials.subjects})}
    return study if recipe.search.candidates else study | {"model": model_facts(model)}


def _announce(model: Model, trials: Trials, recipe: Recipe) -> None:
    expected = recipe.pretrained and not recipe.backbone.get("random_weights")
    if expected and not model.backbone.origin and list(model.backbone.parameters()):
        notice(f"{recipe.name} expects a pretrained backbone, and this {model.backbone.name} has random weights.")
    if model.adaptive and splits.one_class_each(trials.domains, trials.labels):
        notice(
            "Each subject or session has one class only, so alignment can erase the very signal that tells the "
            "classes apart. Compare with --align none."
        )
    train, closed = recipe.train, recipe.train.solver == "ridge"
    if closed and (train.probe_epochs or (not train.freeze_backbone and list(model.backbone.parameters()))):
        notice(f"The ridge solver fits the head alone, so the training of the backbone in {recipe.name} is left out.")
    with configured(model, replace(train, freeze_backbone=train.freeze_backbone or closed)):
        for kind, part in model.named_children():
            if sizes := [(parameter.numel(), parameter.requires_grad) for parameter in part.parameters()]:
                trainable, total = sum(size for size, free in sizes if free), sum(size for size, _ in sizes)
                say(f"{kind} {getattr(part, 'name', '')}: {trainable:,} of {total:,} weights trainable")


def _run_fold(model: Model, fold: Fold, recipe: Recipe, split: str, job: Job) -> _Outcome:
    settings, development, test = recipe.train, fold.development, fold.test
    duplicates = splits.report_duplicates(development, test) if len(test) else 0
    if recipe.search.candidates:
        training, members = search(cast(Blend, model), development, recipe, split, job), model.members
        earlier = [member.backbone for member in members if member.backbone.origin.get("fingerprint")]
        trained_on = {name for backbone in earlier for name in backbone.origin.get("subjects", ())}
    else:
        trained_on = set(model.backbone.origin.get("subjects", ()))
        training, members = train_on(model, development, recipe, split, job), [model]
        if training.held_out is not None:
            rehearse(model, development, training.held_out, split)
    if familiar := sorted(trained_on & set(map(str, test.subjects))):
        notice(f"The backbone was trained on the test subjects {listing(familiar)}, so the score is transductive.")
    new = model.new_domains(test) if recipe.data.adaptation != "none" else []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Adapt(ed|ing)", Notice)  # the result says so itself
        estimates = model.estimate(test) if len(test) else np.empty((0, len(model.labels)))
    held_back = training.held_back
    sides = {"train": fold.groups[~held_back], "validation": fold.groups[held_back], "test": fold.test_groups}
    used_rest = any(member.adapter is not None and member.adapter.needs_rest for member in members)
    record = {
        "fold": fold.number,
        "seed": settings.seed,
        **{side: splits.in_order(groups) for side, groups in sides.items()},
        "test_trials": len(test),
        "duplicate_trials": duplicates,
        "adapted": any((test.domains == domain).sum() >= MIN_TRIALS for domain in new),
        "seen_by_backbone": familiar,
        "used_rest": used_rest,
        "rest_from_test": used_rest and fold.rest_is_from_test,
        "untrained_classes": model.task.untrained(development),
        **training.record,
    }
    origin = {"fold": np.full(len(test), fold.number), "seed": np.full(len(test), settings.seed)}
    return _Outcome(record, prediction_table(test, model.task, estimates) | origin)
