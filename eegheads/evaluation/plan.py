"""All that is checked and decided before any fold is trained."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, NotRequired, Self, TypedDict

import numpy as np

from eegheads.backbones.base import Backbone
from eegheads.data.cache import key_of
from eegheads.data.drop_log import without_facts
from eegheads.data.fingerprints import Learned, learned_from
from eegheads.data.identity import Design
from eegheads.data.leaks import leak_caveats
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError
from eegheads.evaluation.confounds import check_confounds, confound_rivals
from eegheads.evaluation.controls import Change, changes_for, numbered, usual_answers
from eegheads.evaluation.corpora import corpus_caveats
from eegheads.evaluation.protocol import Fold, Protocol
from eegheads.evaluation.shots import checked_shots, shot_rivals
from eegheads.evaluation.study import data_facts, model_facts
from eegheads.evaluation.tuning import check_tuning, tuned_rivals
from eegheads.evaluation.verdicts import dataset_caveats
from eegheads.hub.caveats import tell
from eegheads.hub.format import fingerprint
from eegheads.models.base import Model
from eegheads.models.encoder import Encoder
from eegheads.models.network import Network
from eegheads.tasks.predictions import Predictions
from eegheads.training import processes
from eegheads.training.bands import with_pretrained_band
from eegheads.training.building import equip, match_labels, steps_for, suited
from eegheads.training.context_weights import check_context
from eegheads.training.memory import honest_start
from eegheads.training.obeying import announce, notice_idle
from eegheads.training.recipes import Recipe

#: Further predictions for a fold's held-out trials, by name.
Extra = Callable[[Model, Fold], dict[str, Predictions]]


class About(TypedDict):
    """What is known of a run before it starts. `run` is the same for runs that differ only in their seed."""

    recipe: str
    settings: dict[str, Any]
    run: str
    held_out: str
    caveats: list[dict[str, Any]]
    account: NotRequired[dict[str, Any]]
    one_label_each: NotRequired[bool]
    study: NotRequired[dict[str, Any]]


@dataclass
class Request:
    """How `fit` was asked to score."""

    test: Trials | None = None
    cv: int | str | None = None
    split: str | None = None
    fold: int | None = None
    within_subject: bool = False
    refit: bool = False
    confounds: Sequence[str] = ()
    shots: Sequence[int] = ()
    controls: bool = False

    def __post_init__(self) -> None:
        if self.refit and (not self.cv or self.fold is not None):
            raise EEGHeadsError("--refit follows a whole cross-validation. Give --cv, and no --fold or --test.")
        names = self.confounds.split(",") if isinstance(self.confounds, str) else self.confounds
        self.confounds = [name.strip() for name in names]


@dataclass(frozen=True)
class Plan:
    #: What each fold trains a copy of.
    start: Model
    recipe: Recipe
    protocol: Protocol
    #: Those that are to be run, with any refit last.
    folds: list[Fold]
    extras: list[Extra]
    about: About
    #: The runs of the training data, as a model remembers them.
    runs: list[Learned]
    #: Where tuning leaves each person's copy.
    tuned: dict[str, Model]
    #: The controls for which each fold is trained again.
    changes: dict[str, Change]

    @classmethod
    def of(cls, model: Model, trials: Trials, recipe: Recipe, request: Request) -> Self:
        check_confounds(request.confounds, trials, request.test)
        task = model.task.matched(trials)
        trials, test = task.labelled(trials), request.test and task.labelled(request.test)
        protocol = Protocol.choose(trials, test, request.cv, request.split, request.within_subject)
        design = Design.of(trials.identity, task.targets(trials))
        request = replace(request, shots=checked_shots(request.shots, trials, protocol, recipe.data.adaptation))
        check_context(recipe, bool(request.shots), trials, test)
        leaks = [*leak_caveats(trials, task.strata(trials)), *dataset_caveats(trials, task)]
        tell(leaks := leaks + corpus_caveats(model, recipe, trials if test is None else test))
        recipe = with_pretrained_band(recipe, model, trials)
        if request.controls:
            trials, test = numbered(trials), test and numbered(test)
        given, trials = (trials, test), trials.with_filters(steps_for(model, recipe, trials.signal))
        if test is not None:  # wrong labels, channels or lengths are refused now, not after training
            task.targets(test := test.with_filters(trials.filters))
            Encoder(model.backbone if isinstance(model, Network) else Backbone(trials.signal)).prepare(test[:1])
        folds = protocol.folds(trials, test, recipe.train.seed, task)
        count, run = 1 + max(fold.number for fold in folds), _run_key(model, recipe, protocol, request, trials, test)
        if not (folds := [each for each in folds if request.fold in (None, each.number)]):
            raise EEGHeadsError(f"--fold must be from 0 to {count - 1}; found {request.fold}. Check --cv.")
        tell(unkept := protocol.caveats(trials, folds))
        extras = _extras(recipe, protocol, request, folds, tuned := dict[str, Model]())
        start, namesakes = honest_start(model, recipe, run, *given, [fold.test for fold in folds], protocol.split)
        match_labels(start := copy.deepcopy(start), trials)
        start.context = 0  # an earlier one was learned for other weights
        for fold in folds:
            task.untrained(fold.development, fold.title)
        recipe = _equipped(start, recipe, trials, design)
        asked = {key: getattr(request, key) for key in ("refit", "confounds", "shots")}
        settings = {key: asdict(getattr(recipe, key)) for key in ("data", "train", "pretrain")} | asdict(protocol)
        changes, lacking = changes_for(trials, *given) if request.controls else ({}, {})
        settings |= {"controls": True, "no_controls": lacking} if request.controls else {}
        about = About(
            recipe=recipe.name,
            settings=settings | {"folds": count} | (asked if any(asked.values()) else {}),
            run=run,
            held_out=protocol.words(count, request.refit),
            caveats=[asdict(each) for each in (*leaks, *unkept, *namesakes)],
            account=without_facts(trials.account) | ({} if test is None else {"test": without_facts(test.account)}),
            one_label_each=design.of_people,
            study=_study(start, trials, test),
        )
        final = replace(protocol, cv=0).folds(trials, None) if request.refit else []
        folds += [replace(each, refit=True) for each in final]
        return cls(start, recipe, protocol, folds, extras, about, learned_from(given[0]), tuned, changes)

    def key(self) -> str:
        """The same only for a call that would do the same work."""
        return key_of(self.about["run"], self.recipe, fingerprint(self.start.state_dict()))


def _extras(
    recipe: Recipe, protocol: Protocol, request: Request, folds: list[Fold], tuned: dict[str, Model]
) -> list[Extra]:
    if protocol.cv == 0 and (flag := "confounds" if request.confounds else "controls" * request.controls):
        raise EEGHeadsError(f"--{flag} compares held-out scores, and nothing is held out. Give --cv.")
    known_people = any(np.isin(fold.test.subjects, fold.development.subjects).any() for fold in folds)
    if recipe.train.tune_epochs:
        check_tuning(folds, protocol)
    extras: list[tuple[Any, Extra]] = [
        (request.confounds, partial(confound_rivals, names=request.confounds)),
        (known_people or not protocol.unseen_people, usual_answers),
        (request.shots, partial(shot_rivals, shots=request.shots)),
        (recipe.train.tune_epochs, partial(tuned_rivals, settings=recipe.train, copies=tuned)),
    ]
    return [extra for wanted, extra in extras if wanted]


def _equipped(start: Model, recipe: Recipe, trials: Trials, design: Design) -> Recipe:
    """Give `start` what the recipe adds to a model, and return the recipe as it will really run."""
    if isinstance(start, Network):
        equip(start, recipe)
        processes.share_weights(start)
        announce(start, recipe, design)
    notice_idle(start, recipe, trials.cut)
    if isinstance(start, Network):
        rate = start.signal.sfreq if recipe.data.sfreq or start.signal.sfreq != trials.signal.sfreq else None
        train = suited(recipe.train, start.task, recipe.shipped_monitor)
        recipe = replace(recipe, data=replace(recipe.data, sfreq=rate), train=train)
    start.recipe = recipe
    return recipe


def _run_key(model: Model, recipe: Recipe, protocol: Protocol, request: Request, *data: Trials | None) -> str:
    content = [[*map(key_of, t.chunks()), key_of(t.labels, t.domains, t.runs)] for t in data if t is not None]
    given = recipe.backbone.get("name")
    parts: list[Any] = [(given.fingerprint(), given.config) if isinstance(given, Backbone) else recipe.backbone]
    if isinstance(model, Network):
        parts = [model.backbone.origin.get("fingerprint"), *((p.name, p.options) for p in (model.backbone, model.head))]
    unseeded = replace(recipe, backbone={}, train=replace(recipe.train, seed=0))
    return key_of(
        unseeded,
        protocol,
        content,
        parts,
        model.task.name,
        request.refit,
        request.confounds,
        request.shots,
        request.controls,
    )


def _study(model: Model, trials: Trials, test: Trials | None) -> dict[str, Any]:
    study: dict[str, Any] = {"data": data_facts(trials, model.task)}
    if test is not None and len(test):
        study["test"] = data_facts(test, model.task) | {"known_subjects": len({*test.subjects} & {*trials.subjects})}
    return study | {"model": model_facts(model)} if isinstance(model, Network) else study
