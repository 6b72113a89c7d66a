"""What subject adapters have in common: each trial gets one vector, and each target layer a stretch of it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from eegheads.adapters.targets import Term, adaptable_layers, choose, default_targets, effective
from eegheads.errors import EEGHeadsError
from eegheads.hub.format import Saved
from eegheads.layers.part import Part
from eegheads.layers.roster import Roster
from eegheads.utils.registry import Registry

ADAPTERS: "Registry[SubjectAdapter]" = Registry("adapter", "eegheads.adapters")


class SubjectAdapter(Part):
    """A subclass is built from a model, sets `terms` and `people`, and writes `vectors`."""

    terms: list[Term]
    #: One row for each person, in a parameter; row 0 serves strangers.
    people: Roster
    #: True where a person's row comes from their resting EEG, through `meet`.
    needs_rest = False

    def __init__(self) -> None:
        super().__init__()
        #: Set by the model around this adapter: all that is saved with it.
        self.surroundings: Callable[[], Saved] | None = None

    def vectors(self, rows: Tensor) -> Tensor:
        """(batch, total size of the terms) for rows of `people`."""
        raise NotImplementedError

    def meet(self, subject: str, rest: Any, sfreq: float) -> None:
        self.people.add([subject])

    def settle(self) -> None:
        """Called once all the training subjects have been met."""

    @contextmanager
    def applied(self, model: nn.Module, subjects: Sequence[str | None]) -> Iterator[None]:
        """While this lasts, the target layers of `model` give each trial of a batch its subject's weights."""
        layers = adaptable_layers(model)
        pieces = self.vectors(self.people.rows(subjects)).split([term.size for term in self.terms], 1)
        try:
            for term, piece in zip(self.terms, pieces, strict=True):
                layers[term.name].forward = partial(term.run, layers[term.name], piece)  # type: ignore[method-assign]
            yield
        finally:
            for term in self.terms:
                vars(layers[term.name]).pop("forward", None)

    @torch.no_grad()
    def merge_into(self, model: nn.Module, subject: str | None) -> None:
        layers = adaptable_layers(model)
        pieces = self.vectors(self.people.rows([subject])).split([term.size for term in self.terms], 1)
        for term, piece in zip(self.terms, pieces, strict=True):
            layers[term.name].weight.copy_(term.weights(layers[term.name], piece)[0])

    @property
    def config(self) -> dict[str, Any]:
        return {"name": self.name, "options": {**self.options, "targets": [term.name for term in self.terms]}}

    def to_saved(self) -> Saved:
        if self.surroundings is None:
            raise EEGHeadsError("This adapter belongs to no model. Add it with model.add_adapter first.")
        return self.surroundings()


def target_shapes(model: Any, patterns: Sequence[str] | None) -> dict[str, tuple[int, ...]]:
    """The weight shapes of the chosen layers: by default the backbone's usual ones, or the head's if it has none."""
    layers = adaptable_layers(model)
    usual = [f"backbone.{name}" for name in default_targets(model.backbone)] or ["head.*"]
    names = effective(model, choose(layers, patterns or usual), patterns or (), lambda x: [model.outputs(x)])
    lora = model.backbone.lora or {}
    if lora.get("use_dora") and {f"backbone.{name}" for name in lora["targets"]} & set(names):
        raise EEGHeadsError(
            "DoRA rescales its layers, so a subject adapter cannot share them. Start from model.merged()."
        )
    return {name: tuple(layers[name].weight.shape) for name in names}
