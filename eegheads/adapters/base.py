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
    """The base of subject adapters, which give each person weights of their own.

    A subclass is built from a model, sets `terms` and `people`, and writes `vectors`. Each trial gets one vector, and
    each term turns its own stretch of that vector into a change of one layer's weight.

    Attributes:
        name: The name under which the class is registered.
        options: The options that the adapter was built with.
        trained_on: The runs whose labels shaped the weights, as in `Model.trained_on`.
        terms: One for each layer that is adapted.
        people: One row for each person, in a parameter. Row 0 serves strangers.
        needs_rest: True where a person's row comes from their resting EEG, through `meet`.
        surroundings: Set by the model around this adapter. It gives all that is saved with the adapter.
    """

    terms: list[Term]
    people: Roster
    needs_rest = False

    def __init__(self) -> None:
        super().__init__()
        #: Set by the model around this adapter: all that is saved with it.
        self.surroundings: Callable[[], Saved] | None = None

    def vectors(self, rows: Tensor) -> Tensor:
        """The vector of each trial. A subclass writes this.

        Args:
            rows: Each trial's row of `people`, as (batch,).

        Returns:
            (batch, the sum of the sizes of `terms`).
        """
        raise NotImplementedError

    def _look_up(self, rows: Tensor) -> tuple[Tensor, Tensor | None]:
        """A batch's vectors, and which of them each trial takes; None where every trial has its own."""
        return self.vectors(rows), None

    def meet(self, subject: str, rest: Any, sfreq: float) -> None:
        """Add a person from their resting EEG. The model calls this only if `needs_rest` is true.

        Args:
            subject: The person's name.
            rest: (stretches, channels, samples) in microvolts, with the channels of the backbone's signal.
            sfreq: The sampling rate of `rest` in hertz.
        """
        self.people.add([subject])

    def settle(self) -> None:
        """Called once all the training subjects have been met."""

    @contextmanager
    def applied(self, model: nn.Module, subjects: Sequence[str | None]) -> Iterator[None]:
        """Within a `with` block, let the target layers give each trial of a batch its own subject's weights.

        Args:
            model: The model that the adapter was built for.
            subjects: The name of each trial's person. None or an unknown name gets the stranger's weights.
        """
        layers = adaptable_layers(model)
        vectors, owners = self._look_up(self.people.rows(subjects))
        try:
            for term, piece in zip(self.terms, vectors.split([term.size for term in self.terms], 1), strict=True):
                layers[term.name].forward = partial(term.run, layers[term.name], piece, owners=owners)  # type: ignore[method-assign]
            yield
        finally:
            for term in self.terms:
                vars(layers[term.name]).pop("forward", None)

    @torch.no_grad()
    def merge_into(self, model: nn.Module, subject: str | None) -> None:
        """Add one person's changes to the ordinary weights of the target layers, in place.

        Args:
            model: The model that the adapter was built for.
            subject: The person, or None for a stranger.
        """
        layers = adaptable_layers(model)
        pieces = self.vectors(self.people.rows([subject])).split([term.size for term in self.terms], 1)
        for term, piece in zip(self.terms, pieces, strict=True):
            layers[term.name].weight.copy_(term.weights(layers[term.name], piece)[0])

    @property
    def config(self) -> dict[str, Any]:
        """The name and the options that build this adapter again, with its targets spelled out."""
        return {"name": self.name, "options": {**self.options, "targets": [term.name for term in self.terms]}}

    def to_saved(self) -> Saved:
        """The adapter with the head and all else that its model needs, except the weights of the base backbone."""
        if self.surroundings is None:
            raise EEGHeadsError("This adapter belongs to no model. Add it with model.add_adapter first.")
        return self.surroundings()


def target_shapes(model: Any, patterns: Sequence[str] | None) -> dict[str, tuple[int, ...]]:
    """Find the layers that a subject adapter should act on.

    A layer that cannot change the model's output is left out, or is an error if a pattern names it exactly.

    Args:
        model: A single model.
        patterns: Names of linear or convolution layers, whole or by their last parts, with * as a wildcard. None
            chooses the backbone's usual targets, or the head's layers if the backbone has no weights.

    Returns:
        Each layer's name with the shape of its weight.
    """
    layers = adaptable_layers(model)
    usual = [f"backbone.{name}" for name in default_targets(model.backbone)] or ["head.*"]
    names = effective(model, choose(layers, patterns or usual), patterns or (), lambda x: [model.outputs(x)])
    lora = model.backbone.lora or {}
    if lora.get("use_dora") and {f"backbone.{name}" for name in lora["targets"]} & set(names):
        raise EEGHeadsError(
            "DoRA rescales its layers, so a subject adapter cannot share them. Start from model.merged()."
        )
    return {name: tuple(layers[name].weight.shape) for name in names}
