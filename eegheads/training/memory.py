"""What a model has learned from, and so where a further `fit` may honestly start."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from eegheads.data.fingerprints import Learned, joined, learned_from, recognised, run_names
from eegheads.data.identity import BY_PEOPLE, in_order
from eegheads.data.recording import UNKNOWN_SUBJECT
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, listing, notice
from eegheads.hub.caveats import Caveat, tell
from eegheads.models.auto import is_architecture
from eegheads.models.base import Model
from eegheads.models.network import Network
from eegheads.training.building import build_backbone, seeded
from eegheads.training.recipes import Recipe


@dataclass
class _Past:
    """A model as `fit` first got it, the runs that it has been through since, and the parts that they left it with."""

    first: Model
    runs: set[str] = field(default_factory=set)
    parts: Any = None


_PAST: WeakKeyDictionary[Model, _Past] = WeakKeyDictionary()


def first_recipe(model: Model) -> Recipe | None:
    """The settings of one call of `fit` do not carry over to the next."""
    return (_PAST[model].first if model in _PAST else model).recipe


def _parts(model: Model) -> Any:
    return [(id(m.backbone), id(m.head), m.parts, m.backbone.lora, m.tap and m.tap.layer) for m in model.members]


def _lasting(model: Model, recipe: Recipe, trials: Trials) -> list[Learned]:
    """What shaped the weights that stay. A ridge fit replaces the head, and a search replaces the members."""
    if isinstance(model, Network):
        return model.backbone.trained_on if recipe.train.solver == "ridge" else model.trained_on
    if not recipe.backbone or is_architecture(recipe.backbone.get("name")):
        return []
    with seeded(0):
        return build_backbone(recipe, trials.signal).trained_on


def familiar(
    learned: Sequence[Learned], given: Trials, held_out: Sequence[Trials], split: str
) -> tuple[list[str], list[str]]:
    """The held-out people of `given` who were `learned` from, by their signal; and the others, by their names alone."""
    if not learned or not (runs := [name for part in held_out for name in part.identity.names("run")]):
        return [], []
    identity = given.identity
    out, same = np.isin(identity.names("run"), runs), recognised(given, learned)
    names = [each["subject"] for each in learned] if split in BY_PEOPLE else run_names(learned)
    named = np.isin(identity.names("subject" if split in BY_PEOPLE else "run"), names)
    named &= ~same & (identity.subjects != UNKNOWN_SUBJECT)
    return in_order(identity.subjects[out & same]), in_order(identity.subjects[out & named])


def honest_start(
    model: Model, recipe: Recipe, run: str, trials: Trials, test: Trials | None, held_out: Sequence[Trials], split: str
) -> tuple[Model, list[Caveat]]:
    """`model`, or what it was before `fit` trained it, with a caveat if it knows people of the held-out names."""
    given, past = test or trials, _PAST.get(model) if isinstance(model, Network) else None
    same, named = familiar(_lasting(model, recipe, trials), given, held_out, split)
    again = past is not None and run in past.runs and any(map(len, held_out))
    if past is not None and (same or again) and past.parts == _parts(model):
        notice(
            "An earlier fit trained this model on these data, so it starts again from the weights that it first had."
        )
        model = past.first
        same, named = familiar(_lasting(model, recipe, trials), given, held_out, split)
    if same:
        raise EEGHeadsError(
            f"The model has learned from the labels of {listing(same, 6)}, so a score on those recordings would mean "
            "nothing. Build a new model, hold out other people, or train on without a score by cv=0."
        )
    caveats = [Caveat("same_names", {"subjects": named})] if named else []
    tell(caveats)
    return model, caveats


def remember(model: Model, trials: Trials, runs: Sequence[Learned]) -> None:
    """Note in each part whose weights have learned that they did so from those of the `runs` that `trials` are in."""
    used = set(trials.identity.names("run").tolist())
    new = [each for each, name in zip(runs, run_names(runs), strict=True) if name in used]
    for member in model.members:
        train, backbone = member.recipe.train, member.backbone
        member.head.trained_on = joined(new, () if train.solver == "ridge" else member.head.trained_on)
        if train.solver != "ridge" and (backbone.lora or (not train.freeze_backbone and [*backbone.parameters()])):
            backbone.trained_on = joined(backbone.trained_on, new)


def note_labels(model: Model, trials: Trials, backbone: bool) -> None:
    """The same for training outside `fit`, which changes the head and perhaps the `backbone`."""
    runs = learned_from(trials)
    for part in (part for m in model.members for part in (m.head, m.backbone) if part is m.head or backbone):
        part.trained_on = joined(part.trained_on, runs)


def hand_over(trained: Model, model: Model, run: str) -> None:
    """Make `model` what `trained` is. Its backbone, head and layers stay the objects that the user may hold."""
    past = _PAST.get(model) or _Past(copy.deepcopy(model).cpu())
    own = dict(model.named_modules()) if isinstance(model, Network) else {"": model}
    pairs = [(own[name], module) for name, module in trained.named_modules() if type(own.get(name)) is type(module)]
    memo: dict[int, Any] = {id(new): old for old, new in pairs}
    memo |= {id(tensor): tensor for tensor in (*trained.parameters(), *trained.buffers())}
    for old, new in pairs:
        old.__dict__ = copy.deepcopy(vars(new), memo)
    _PAST[model] = _Past(past.first, past.runs | {run}, _parts(model))
