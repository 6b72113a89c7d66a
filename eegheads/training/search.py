"""The recipe `auto`: try many models by inner cross-validation on the training groups, and blend the useful ones."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import count
from operator import itemgetter
from typing import Any, Literal

import numpy as np

from eegheads.backbones.feature_cache import FeatureMemo
from eegheads.data.identity import Design
from eegheads.data.splits import training_rows
from eegheads.data.trials import Trials
from eegheads.errors import AdaptationNotice, EEGHeadsError, FewTrialsNotice, listing, notice, unheard
from eegheads.features import Signal
from eegheads.hub.caveats import Caveat
from eegheads.layers.domains import per_domain
from eegheads.models.auto import is_architecture
from eegheads.models.base import Model
from eegheads.models.blend import Blend
from eegheads.signals.steps import Step
from eegheads.tasks.subjects import mean_of, standard_error
from eegheads.training.blending import blend_weights
from eegheads.training.building import build_backbone, build_model, seeded
from eegheads.training.calibration_weights import rehearse
from eegheads.training.fitting import Training, design_of, inner_groups, stratified, train_on
from eegheads.training.given_backbone import CENTRED, GIVEN, in_one_pass, probes_of
from eegheads.training.held_out import HeldOut
from eegheads.training.loop import Job
from eegheads.training.portable import made_relative
from eegheads.training.recipes import Recipe
from eegheads.utils.progress import say, track

_FRONTAL = re.compile(r"(Fp|AF|F[789]|F10)[^-]*(-(Fp|AF|F\d).*)?$")
_INNER_FOLDS = 3
_CLEAR_LEAD = 2.0  # standard errors
_WORTH_GOING_ON = 0.8  # of the best agreement so far, on a network's first inner fold


@dataclass(frozen=True)
class Budget:
    """Work is counted from the data's size and never by the clock, so that a seed gives one result."""

    #: The most input numbers that the search looks at, and the most trials.
    numbers: float
    trials: int
    #: For each network: trials × samples × epochs, over all its inner folds.
    network: float


BUDGETS = {"quick": Budget(2e7, 1500, 0), "default": Budget(1.5e8, 5000, 2.5e7), "thorough": Budget(1e9, 12_000, 2e8)}


@dataclass
class _Tried:
    name: str
    members: list[Model]
    #: Each trial's logits from models that did not train on its group; None if the candidate was given up.
    held_out: np.ndarray | None
    note: str = ""
    status: Literal["fitted", "given up", "beyond the budget", "failed"] = "fitted"


def search(blend: Blend, trials: Trials, recipe: Recipe, split: Design | str, job: Job) -> Training:
    budget, design = BUDGETS[recipe.search.budget], design_of(trials, blend.task, split)
    held_back = np.zeros(len(trials), bool)
    blend.task.calibrate(trials)
    trials = _within_budget(replace(trials, source=None), budget, recipe.train.seed, design)
    task, tried, candidates = blend.task, list[_Tried](), _candidates(recipe, design)
    if recipe.search.portable:
        candidates = _portable(candidates, trials.signal)
    truth = HeldOut.of(task, task.targets(trials), trials.subjects, design)
    memo, layers, after = blend.memo or FeatureMemo(), list[Any](), lru_cache(1)(trials.with_filters)
    if probes := {name: each for name, each in candidates.items() if recipe.backbone and name.startswith(GIVEN)}:
        probes, layers = in_one_pass(probes, trials, task, memo)
        candidates |= probes
    with unheard(AdaptationNotice, FewTrialsNotice):
        for name, candidate in track(candidates.items(), job.title, len(candidates), itemgetter(0)):
            step = _Step(name, trials, truth, design, job.named(f"{job.title}, {name}"), after)
            if name in probes:
                step.memo, step.layers = memo, _layers_for(name, layers, tried)
            tried.append(step.attempt(candidate, budget, tried))
        say(f"{job.title}: blending the candidates")
        eyes = _eye_caveats(trials, truth, design, job)
    finished = [each for each in tried if each.held_out is not None]
    if not finished:
        reason = f"{tried[0].name}: {tried[0].note.rstrip('.')}" if tried else "all need unlabelled test trials"
        raise EEGHeadsError(f"No candidate of the search could be fitted ({reason}). Give others, or another budget.")
    usual = recipe.search.usual if design.of_people and design.split == "subject" else ()
    chosen, held_out = _fill(blend, finished, truth, usual, trials)
    rival = None
    if probes and (others := [each for each in finished if each.name not in probes]):
        rival = (plain := Blend(task)), _fill(plain, others, truth, usual, trials)[1]
        # The best of some thirty probes looks better than it is, and would push sound candidates out of the blend.
        if truth.lead(held_out, rival[1], by_people=True) < _CLEAR_LEAD:
            chosen, held_out = _fill(blend, others, truth, usual, trials)
    with unheard(AdaptationNotice, FewTrialsNotice):
        rehearse(blend, trials, held_out, design)
    for member in blend.members:
        member.memo = member.memo and blend.memo  # whoever gave the blend one takes it away again
    spread = {each.name: float(weight * truth.spread(each.held_out)) for each, weight in chosen}  # type: ignore[arg-type]
    shares = {each.name: spread.get(each.name, 0.0) / (sum(spread.values()) or 1.0) for each in tried}
    named = [(each.name, shares[each.name] / len(each.members)) for each, _ in chosen for _ in each.members]
    blend.evaluation = {"members": [{"name": name, "share": share} for name, share in named]}  # for the card
    rows = [_row(each, candidates[each.name], truth, shares[each.name]) for each in tried]
    record: dict[str, Any] = {"history": [], "candidates": rows, "trials_searched": len(trials)}
    record |= {"sampled": len(trials) < len(held_back), "usual": [each.name for each in finished if each.name in usual]}
    record |= {"portable": True} if recipe.search.portable else {}
    return Training(held_back, record, held_out, eyes, trials, rival)


def _fill(
    blend: Blend, finished: list[_Tried], truth: HeldOut, usual: Sequence[str], trials: Trials
) -> tuple[list[tuple[_Tried, float]], np.ndarray]:
    """Make members of the useful candidates. Returns those with their weights, and the blend's held-out logits."""
    places = [index for index, each in enumerate(finished) if each.name in usual]
    weights = blend_weights([each.held_out for each in finished if each.held_out is not None], truth, places)
    chosen = [(each, weight) for each, weight in zip(finished, weights, strict=True) if weight > 0]
    chosen.sort(key=lambda pair: pair[0].members[0].signal.sfreq != trials.signal.sfreq)  # for `Blend.signal`
    blend.set_members(
        [member for each, _ in chosen for member in each.members],
        [weight / len(each.members) for each, weight in chosen for _ in each.members],
        trials.filters,
    )
    return chosen, np.sum([weight * each.held_out for each, weight in chosen], 0)


def _layers_for(name: str, layers: list[Any], tried: list[_Tried]) -> list[Any]:
    """A centred or aligned probe reads the layer that its plain form chose."""
    plain = name.removesuffix(CENTRED).removesuffix(", aligned")
    taps = [each.members[0].tap for each in tried if each.name == plain and each.members]
    return [tap and tap.layer for tap in taps] or layers


def _within_budget(trials: Trials, budget: Budget, seed: int, design: Design) -> Trials:
    most = max(200, min(budget.trials, int(budget.numbers / trials.store[0].size)))
    if len(trials) <= most:
        return trials
    notice(f"The search's budget covers {most} of the {len(trials)} training trials. For more: --set budget=thorough.")
    order = np.random.default_rng(seed).permutation(len(trials))
    if design.of_people:  # everyone's first window, then everyone's second, and so on
        turns = {name: count() for name in set(trials.subjects)}
        order = order[np.argsort([next(turns[name]) for name in trials.subjects[order]], kind="stable")]
    return trials[np.sort(order[: max(most, len(set(trials.subjects)))])]


def _candidates(recipe: Recipe, design: Design) -> dict[str, Recipe]:
    """The user's backbone comes first, so that a mistake in it shows at once. Networks come last, to meet a bar."""
    of_people = design.unseen_people and design.of_people
    every = (recipe.search.for_people if of_people else {}) | recipe.search.candidates
    if of_people and (absent := [name for name in recipe.search.usual if name not in every]):
        notice(f"search.usual names {listing(map(repr, absent))}, which is no candidate, so the blend does without it.")
    listed = {name: dict(settings) for name, settings in every.items()}
    portable = recipe.search.portable  # a candidate that has this setting competes only where it agrees
    listed = {name: settings for name, settings in listed.items() if settings.pop("portable", portable) == portable}
    if recipe.backbone:
        listed = probes_of(recipe) | listed
    # Centring a session that has one class leaves nothing of that class.
    plain = "none" in (recipe.data.align, recipe.data.adaptation) or "session" in design.constant_within
    candidates = {}
    for name, settings in listed.items():
        shared = {"seed": recipe.train.seed, "adaptation": recipe.data.adaptation, "validation": 0}
        closed = (
            {}
            if "recipe" in settings
            else {"solver": "ridge", "head": "flatten", "band": "none", "pool_subjects": of_people}
        )
        candidate = Recipe.load(settings.pop("recipe", "linear-probe"), shared | closed | settings)
        aligned = candidate.data.align != "none"
        if aligned and not plain:
            candidate = replace(candidate, data=replace(candidate.data, align=recipe.data.align))
        adaptive = aligned or candidate.head.get("name") == "heegnet"
        adaptive = adaptive or candidate.backbone.get("domain_norm") or candidate.head.get("domain_norm")
        if not (plain and adaptive):
            candidates[name] = candidate
    return dict(sorted(candidates.items(), key=lambda item: item[1].train.solver != "ridge"))


def _portable(candidates: dict[str, Recipe], signal: Signal) -> dict[str, Recipe]:
    """Those whose backbone ignores the gain, or can be told to. A subject adapter may read rest as it was recorded."""

    def ignores_gain(candidate: Recipe) -> bool:
        with seeded(0):
            return build_backbone(candidate, signal).ignores_gain

    if GIVEN in candidates and not ignores_gain(candidates[GIVEN]):
        raise EEGHeadsError(
            "search.portable needs a backbone that ignores the amplifier's gain, and the given one does not. Give "
            "biot, relative-power, a Chronos with backbone.amplitude=false, or one without weights and with "
            "backbone.relative=true, or drop either setting."
        )
    kept = {}
    for name, candidate in zip(candidates, map(made_relative, candidates.values()), strict=True):
        kept[name] = candidate
        with suppress(EEGHeadsError):  # one that cannot be built is reported when it is tried
            if candidate.adapter.get("name", "none") != "none" or not ignores_gain(candidate):
                del kept[name]
    if not kept:
        raise EEGHeadsError("search.portable leaves no candidate, as each depends on the gain. Add relative-power.")
    return kept


@dataclass
class _Step:
    name: str
    trials: Trials
    truth: HeldOut
    design: Design
    job: Job
    #: `trials` after some further steps. The last result is kept, since like candidates follow each other.
    after: Callable[[tuple[Step, ...]], Trials]
    #: For a probe of the user's backbone: what pools it in one pass, and the layers to choose from.
    memo: FeatureMemo | None = None
    layers: Sequence[Any] = ()

    def _fit(self, recipe: Recipe, rows: Any = slice(None), part: str = "") -> tuple[Model, Training]:
        model = build_model(recipe, self.trials[rows], task=self.truth.task)
        trials, model.memo = self.after(tuple(recipe.data.steps))[rows], self.memo
        return model, train_on(model, trials, recipe, self.design, self.job.named(self.job.title + part))

    def _inner(self, recipe: Recipe, bar: list[np.ndarray]) -> tuple[list[Model], np.ndarray | None]:
        """A model for each inner fold, and their held-out logits; None if the first falls well short of `bar`."""
        task, members = self.truth.task, []
        folds = inner_groups(stratified(self.trials, task), self.design.split, _INNER_FOLDS)
        held_out = np.zeros((len(self.trials), len(task.labels)))
        for fold in np.unique(folds):
            out = folds == fold
            members.append(self._fit(recipe, training_rows(self.trials, out), f", inner fold {fold}")[0])
            held_out[out] = task.outputs(members[-1].estimate(self.after(tuple(recipe.data.steps))[out]))
            best = max((self.truth[out].agreement(scores[out]) for scores in bar), default=-1.0)
            if len(members) == 1 and self.truth[out].agreement(held_out[out]) < _WORTH_GOING_ON * best:
                return [], None
        return members, held_out

    def attempt(self, recipe: Recipe, budget: Budget, rivals: list[_Tried]) -> _Tried:
        """A candidate that does not suit the data drops out, unless the user asked for it."""
        try:
            if self.layers:
                return self._at_best_layer(recipe)
            return self._solved(recipe) if recipe.train.solver == "ridge" else self._trained(recipe, budget, rivals)
        except EEGHeadsError as error:
            if self.name == GIVEN:
                raise
            notice(f"The search goes on without {self.name!r}. {error}")
            return _Tried(self.name, [], None, str(error), "failed")

    def _at_best_layer(self, recipe: Recipe) -> _Tried:
        each = (self._solved(replace(recipe, layer=layer)) for layer in self.layers)
        best = max(each, key=lambda tried: self.truth.agreement(tried.held_out))  # type: ignore[arg-type]
        depth, tap = len(best.members[0].backbone.blocks_in_order()), best.members[0].tap
        return replace(best, note=f"layer {tap.layer if tap else depth} of {depth}" * (depth > 1))

    def _solved(self, recipe: Recipe) -> _Tried:
        model, training = self._fit(recipe)
        # Features that were made with the labels would flatter themselves in the closed-form cross-validation.
        held_out = self._inner(recipe, [])[1] if model.backbone.learns_classes else training.held_out
        return _Tried(self.name, [model], held_out)

    def _trained(self, recipe: Recipe, budget: Budget, rivals: list[_Tried]) -> _Tried:
        """The inner folds' networks become the members, so none is trained twice."""
        samples = self.trials.signal.at_rate(recipe.data.sfreq or self.trials.signal.sfreq).n_times
        per_epoch = (
            (_INNER_FOLDS - 1) * len(self.trials) * (samples + 100) * (0.6 + len(self.trials.signal.ch_names) / 64)
        )
        epochs = min(recipe.train.epochs, int(budget.network / per_epoch))
        if epochs < min(5, recipe.train.epochs):
            return _Tried(self.name, [], None, "beyond the budget", "beyond the budget")
        recipe = replace(recipe, train=replace(recipe.train, epochs=epochs))
        members, held_out = self._inner(recipe, [each.held_out for each in rivals if each.held_out is not None])
        note = f"{epochs} epochs" + ("" if members else "; given up after one inner fold")
        return _Tried(self.name, members, held_out, note, "fitted" if members else "given up")


def _row(tried: _Tried, recipe: Recipe, truth: HeldOut, share: float) -> dict[str, Any]:
    inner = None if tried.held_out is None else truth.headline(tried.held_out)
    adaptive = any(member.aligner is not None or per_domain(member) for member in tried.members)
    backbone, checkpoint = name if is_architecture(name := recipe.backbone.get("name")) else None, None
    if tried.members:  # a recipe may name a path, and the member knows what that held
        backbone, checkpoint = tried.members[0].backbone.name, tried.members[0].backbone.origin.get("source")
    return {
        "name": tried.name,
        "backbone": backbone,
        "checkpoint": checkpoint,
        "head": recipe.head.get("name"),
        "alignment": None if recipe.data.align == "none" else recipe.data.align,
        "band": recipe.data.band and list(recipe.data.band),
        "solver": recipe.train.solver,
        "pool_subjects": recipe.train.pool_subjects,
        f"inner_{truth.task.headline}": inner,
        "share": share,
        "adaptive": adaptive,
        "note": tried.note,
        "status": tried.status,
    }


def _eye_caveats(trials: Trials, truth: HeldOut, design: Design, job: Job) -> list[Caveat]:
    """Eye movements show as slow waves at the front of the head. Do those alone predict the labels?"""
    if not (frontal := [name for name in trials.signal.ch_names if _FRONTAL.match(name)]):
        return []
    probe = Recipe.load(
        "linear-probe", {"backbone": "waveform", "backbone.high": 4, "head": "flatten", "solver": "ridge"}
    )
    model = build_model(probe, replace(trials, signal=replace(trials.signal, ch_names=frontal)), task=truth.task)
    held_out = train_on(model, trials, probe, design, job).held_out
    assert held_out is not None
    task = truth.task
    columns = task.label_columns(trials) | task.estimate_columns(task.estimates(held_out))
    own, blind = task.metrics.terms(task.from_table(columns | {"subject": trials.subjects}))
    accuracy, chance = mean_of(own), mean_of(blind)
    lead = (chance - accuracy) if task.less_is_better else (accuracy - chance)
    if lead < max(task.metrics.noise(truth.targets), 2.5 * (standard_error(own - blind) or 0.0)):
        return []
    notice(f"Slow frontal activity alone ({listing(frontal)}) predicts the labels, as eye movements would.")
    return [Caveat("eye_movements", {"channels": frontal, "score": accuracy, "chance": chance, "folds": 1, "of": 1})]
