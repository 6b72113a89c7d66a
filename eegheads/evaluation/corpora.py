"""Whether a checkpoint was pretrained on the public data set that it is scored on."""

import re

from eegheads.backbones.base import Backbone
from eegheads.data.datasets import MOABB_SETS
from eegheads.data.trials import Trials
from eegheads.hub.caveats import Caveat
from eegheads.hub.licences import entry_of
from eegheads.models.base import Model
from eegheads.training.recipes import Recipe


def _key(name: str) -> str:
    """MOABB writes BNCI2014_001 for a class and BNCI2014-001 for its code, and we call it bcic2a."""
    return re.sub(r"[\W_]", "", MOABB_SETS.get(name.lower(), name)).lower()


def _names(trials: Trials) -> set[str]:
    """The names of MOABB's recordings start with the code of their set."""
    folders = {name.partition("/")[0] for name in map(str, set(trials.recordings)) if "/" in name}
    given = () if trials.datasets is None else map(str, set(trials.datasets))
    return {*folders, *given, trials.account.get("public_set", "")}


def corpus_caveats(model: Model, recipe: Recipe | None, trials: Trials) -> list[Caveat]:
    """A caveat for each checkpoint of `model`, or of the `recipe` that will fill it, that lists a set of `trials`."""
    if recipe is not None and recipe.search.candidates:
        backbones = [] if recipe.backbone.get("random_weights") else [recipe.backbone.get("name")]
    else:
        backbones = [member.backbone for member in model.members]
    sources = dict.fromkeys(each.origin.get("source") if isinstance(each, Backbone) else each for each in backbones)
    present, caveats = set(map(_key, _names(trials))), []
    for source in sources:
        if sets := [name for name in entry_of(source).get("public_sets", ()) if _key(name) in present]:
            caveats.append(Caveat("pretrained_on", {"checkpoint": source, "sets": sets}))
    return caveats
