"""Give pretrained weights the band that they were trained on, or say that they get another."""

from dataclasses import replace

from eegheads.backbones.base import Backbone
from eegheads.data.trials import Trials
from eegheads.errors import notice
from eegheads.hub.licences import entry_of
from eegheads.models.auto import is_architecture
from eegheads.models.base import Model
from eegheads.models.network import Network
from eegheads.signals.steps import Filter
from eegheads.training.recipes import Recipe


def _gives_way(recipe: Recipe) -> bool:
    """Only the band of the general recipes does. That of a paper's recipe is part of its method."""
    general = recipe.data.band == Recipe.load("linear-probe").data.band
    return general and "data.band" not in recipe.chosen and not recipe.search.candidates


def is_settled(recipe: Recipe) -> bool:
    """Whether the band of `recipe` is certain before its backbone is built, so that reading may filter at once."""
    name = recipe.backbone.get("name")
    entry = entry_of(name)
    plain = is_architecture(name) or (entry and "band" not in entry.get("input", {}))
    return not _gives_way(recipe) or bool(plain and "band" not in recipe.backbone)


def with_pretrained_band(recipe: Recipe, model: Model, trials: Trials) -> Recipe:
    """`recipe` with the band of the model's checkpoint, unless another was chosen, of which a notice then tells."""
    given = model.backbone if isinstance(model, Network) else recipe.backbone.get("name")
    options = given.options if isinstance(given, Backbone) else entry_of(given).get("input", {}) | recipe.backbone
    bridged = given.name if isinstance(given, Backbone) else entry_of(given).get("backbone")
    if bridged != "braindecode" or not isinstance(band := options.get("band"), list | tuple):
        return recipe
    if isinstance(model, Network) and any(getattr(step, "band", ()) == recipe.data.band for step in model.filters):
        return recipe  # a trained model goes on with its own input
    if _gives_way(recipe):
        recipe = replace(recipe, data=replace(recipe.data, band=(band[0], band[1])))
    nyquist = trials.signal.sfreq / 2
    steps = (*trials.filters, recipe.data.filter)
    lows, highs = zip((0.0, nyquist), *(s.band for s in steps if isinstance(s, Filter) and s.band), strict=True)
    if (max(lows), min(highs)) != (band[0], min(band[1], nyquist)):
        notice(
            f"The backbone was pretrained on {band[0]:g}-{band[1]:g} Hz, and these trials are filtered to "
            f"{max(lows):g}-{min(highs):g} Hz. For its own band, set band={band[0]:g},{band[1]:g} and no other filter."
        )
    return recipe
