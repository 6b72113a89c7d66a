"""A search whose answers no amplifier can move: its steps undo the reference, and its backbones ignore the gain."""

from dataclasses import replace

from eegheads.backbones.base import BACKBONES
from eegheads.errors import notice
from eegheads.features import Signal
from eegheads.signals.interpolation import Interpolate
from eegheads.signals.references import Bipolar, Reference, unpaired
from eegheads.signals.steps import Step
from eegheads.training.recipes import DataSettings, Recipe
from eegheads.utils.options import option_types


def portable_steps(data: DataSettings, signal: Signal) -> list[Step]:
    """Any new reference undoes the old one, and bipolar channels have none. Otherwise the average is taken."""
    steps = [replace(step, any_reference=True) if isinstance(step, Interpolate) else step for step in data.steps]
    if isinstance(steps[-1], Reference | Bipolar) or not (channels := unpaired(signal.ch_names)):
        return steps
    if len(channels) > 1:
        return [*steps, Reference(average=True)]
    notice(
        f"The reference of the single electrode {channels[0]} cannot be undone, so the model is portable in gain only."
    )
    return steps


def made_relative(candidate: Recipe) -> Recipe:
    """The candidate with its backbone's option `relative` on, if it has that option."""
    name = candidate.backbone.get("name")
    if name in BACKBONES.names() and "relative" in option_types(BACKBONES[name]):
        return replace(candidate, backbone={"relative": True} | candidate.backbone)
    return candidate
