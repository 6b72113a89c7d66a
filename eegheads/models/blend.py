"""Several models that answer as one: what the recipe `auto` makes."""

import copy
import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import takewhile
from typing import Any, Self

import numpy as np
from torch import nn

from eegheads.backbones.torch_module import TappedModule
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, listing
from eegheads.hub.format import Saved
from eegheads.models.adaptive import Adaptation
from eegheads.models.annotating import rule_in, saved_rule
from eegheads.models.auto import rebuilding
from eegheads.models.base import Model
from eegheads.models.context import Context, saved_context
from eegheads.models.network import Network
from eegheads.models.saving import task_in
from eegheads.signals.steps import Step
from eegheads.tasks.base import Task
from eegheads.tasks.classification import as_task
from eegheads.utils.moved import old_names

__getattr__ = old_names(__name__)
_PARTS = {*inspect.get_annotations(Network), "accepts_loss_kwargs"}


class _NoSuchPart(EEGHeadsError, AttributeError):
    """Also an `AttributeError`, so that `hasattr` works."""


def _refuse_part(name: str) -> None:
    if name in _PARTS:
        raise _NoSuchPart(f"A blend has no {name} of its own. Each of model.members has one.")


class Blend(Model, kind="blend"):
    """A weighted sum of the outputs of several models. The recipe `auto` makes one.

    It has the methods of `Model`, but not those of `Network`. Use those on its `members`.

    Args:
        labels: The classes, or a `Task`.
        members: Single models with that task and those labels.
        weights: The factor on each member's outputs. They need not sum to one.

    Examples:
        >>> from eegheads import Blend, build_model, simulate
        >>> trials = simulate(subjects=2, trials_each=4, seconds=1)
        >>> members = [build_model("scratch", trials, head=head) for head in ("linear", "mlp")]
        >>> blend = Blend(["left", "right"], members, weights=[0.7, 0.3])
        >>> [member.head.name for member in blend.members], blend.predict_proba(trials).shape
        (['linear', 'mlp'], (8, 2))
    """

    def __init__(
        self, labels: Sequence[Any] | Task, members: Sequence[Model] = (), weights: Sequence[float] = ()
    ) -> None:
        super().__init__()
        self.task, self.evaluation = as_task(labels), {}
        self.set_members(members, weights)

    def __getattr__(self, name: str) -> Any:
        _refuse_part(name)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        _refuse_part(name)
        super().__setattr__(name, value)

    def set_members(
        self, members: Sequence[Model], weights: Sequence[float], filters: Sequence[Step] | None = None
    ) -> None:
        """Replace the members and their weights.

        Args:
            members: Single models with the blend's task and labels.
            weights: One finite factor for each member.
            filters: Those that act on the continuous signal; a member's further ones act on each trial. By default they
                are those that all members start with.
        """
        weights = [float(weight) for weight in weights]
        if len(members) != len(weights) or not np.isfinite(weights).all():
            raise EEGHeadsError("A blend needs one finite weight for each member.")
        if any((member.task.name, member.labels) != (self.task.name, self.labels) for member in members):
            raise EEGHeadsError(
                f"The members of a blend need its task and its labels, in its order: {listing(self.labels)}."
            )
        if any(member.context for member in members):
            raise EEGHeadsError("A member of a blend cannot have a context of its own. Set its context to 0.")
        if filters is None:
            columns = zip(*(member.filters for member in members), strict=False)
            filters = [steps[0] for steps in takewhile(lambda steps: len(set(steps)) == 1, columns)]
        self._members, self._weights, self.filters = nn.ModuleList(members), weights, tuple(filters)

    def __repr__(self) -> str:
        names = dict.fromkeys(member.backbone.name for member in self.members) if self._members else ()
        return f"{type(self).__name__}({len(self._members)} members: {listing(names)}; {self.task})"

    @property
    def members(self) -> list[Network]:
        if not self._members:
            raise EEGHeadsError("This blend has no members yet. Fit it with the recipe auto.")
        return list(self._members)  # type: ignore[arg-type]

    @property
    def weights(self) -> list[float]:
        return self._weights

    @weights.setter
    def weights(self, weights: Sequence[float]) -> None:
        self.set_members(self.members, weights, self.filters)

    @property
    def adaptation(self) -> Adaptation:
        """What `predict` does by default with a new domain. Setting it sets that of every member."""
        return self.members[0].adaptation

    @adaptation.setter
    def adaptation(self, adaptation: Adaptation) -> None:
        for member in self.members:
            member.adaptation = adaptation

    def filtered(self, trials: Trials) -> Trials:
        return replace(super().filtered(trials), source=None)

    def _estimate(self, trials: Trials, adaptation: Adaptation | None) -> np.ndarray:
        trials = trials if (adaptation or self.adaptation) == "online" else self.filtered(trials)
        return self.combine([member.estimate(trials, adaptation) for member in self.members])

    def _embed(self, trials: Trials) -> np.ndarray:
        trials = self.filtered(trials)
        return np.hstack(
            [w * self.task.outputs(m.estimate(trials)) for w, m in zip(self.weights, self.members, strict=True)]
        )

    def add_adapter(self, name: str, **options: Any) -> Self:
        # On copies, so that a member which refuses the adapter leaves the blend as it was.
        members = [copy.deepcopy(member).add_adapter(name, **options) for member in self.members]
        self.set_members(members, self.weights, self.filters)
        return self

    def to_saved(self) -> Saved:
        config = {"kind": "blend", "task": self.task.config, "labels": np.asarray(self.labels).tolist()}
        config |= {"weights": self.weights, "steps": [step.config for step in self.filters], "summary": self.summary}
        config |= saved_rule(self) | saved_context(self)
        return Saved.of_members(config | {"evaluation": self.evaluation}, [m.to_saved() for m in self.members])

    @classmethod
    def from_saved(cls, saved: Saved, load_member: Callable[[Saved], Model]) -> Self:
        """Build a blend from content that has been read already. `Model.from_pretrained` calls this.

        Args:
            saved: A blend's config with its tensors.
            load_member: Builds one member from its own part of `saved`.

        Returns:
            The blend in evaluation mode.
        """
        config = saved.config
        if not 0 < len(config["members"]) <= 64 or any(member["kind"] != "model" for member in config["members"]):
            raise EEGHeadsError("A saved blend holds from 1 to 64 whole models, and this one does not. Copy it again.")
        blend, members = cls(task_in(config)), [load_member(each) for each in saved.members()]
        blend.set_members(members, config["weights"], [Step.from_config(each) for each in config["steps"]])
        blend.evaluation, blend.summary = dict(config["evaluation"]), config.get("summary")
        blend.event_rule = rule_in(config)
        blend._context = Context.from_config(config.get("context"))
        return blend.eval()

    @classmethod
    def _rebuild(cls, saved: Saved, source: object, backbone: Any, **hub: Any) -> Model:
        with rebuilding(source, saved):
            tapped = [member["backbone"]["name"] == TappedModule.name for member in saved.config["members"]]
            if backbone is not None and not any(tapped):
                raise EEGHeadsError(f"{source} is a blend, which holds its own backbones. Drop backbone=.")
            return cls.from_saved(saved, lambda member: Model.from_content(member, source, backbone))
