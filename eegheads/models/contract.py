"""A head that has been part of a model brings that model with it to the next one."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any

from eegheads.backbones.base import Backbone
from eegheads.backbones.braindecode.loading import as_first_fed
from eegheads.errors import EEGHeadsError, listing, notice
from eegheads.heads.base import Head
from eegheads.hub.format import Saved, fingerprint
from eegheads.hub.saveable import Snapshot
from eegheads.models.auto import as_trained, rebuilding
from eegheads.models.pairing import Differences, holds
from eegheads.models.saving import restore, task_in, to_saved
from eegheads.tasks.base import TASKS, Task

_SOURCE = "the head"
#: What is fitted around one backbone, by its key in the config.
_FITTED = {
    "adapter": "subject adapter",
    "alignment": "alignment",
    "layer": "inner layer",
    "calibration": "calibrations",
    "context": "context",
}


class Contract:
    """What a head knows of the model that it was trained in, set against the backbone that it is put on now."""

    def __init__(self, backbone: Backbone, head: Head) -> None:
        self.saved, self.differences = Saved({}, {}), Differences([], [])
        if head.surroundings is not None and "backbone" in (saved := head.surroundings()).config:
            self.saved = Snapshot(saved).to_saved()
            backbone, head = _unshared(backbone, head, saved)
            backbone = self._matched(backbone)
        if backbone.feature_spec != head.spec:
            raise EEGHeadsError(
                f"The {head.name} head takes tokens of {head.spec.shape}, but {backbone.name} gives "
                f"{backbone.feature_spec.shape}. {f'It {self.differences}. ' * bool(self.differences)}"
                "Build the head from backbone.feature_spec."
            )
        self.backbone, self.head = backbone, head

    def _matched(self, backbone: Backbone) -> Backbone:
        carried = self.saved.under("backbone.")
        with rebuilding(_SOURCE, self.saved):
            config = self.saved.config["backbone"]
            backbone = as_first_fed(backbone, config)
            self.differences = Differences.of(config, backbone, carried)
            lora = {key: value for key, value in carried.items() if ".lora_" in key}
            if backbone.lora and not holds(backbone, config["lora"], lora):
                self.differences.deep.append("without the LoRA that this backbone has")
        return backbone if self.differences.deep else as_trained(backbone, self.saved, _SOURCE)

    def task(self, labels: Sequence[Any] | None, name: str | None, usual: str) -> Task:
        """The head's own task and labels, unless others are asked for. A classifier does not become a regressor."""
        config = self.saved.config
        with rebuilding(_SOURCE, self.saved):
            own = config["task"]["name"] if config else usual
            name = name or (own if (own == "regression") == (usual == "regression") else usual)
            task = task_in(config) if config and name == own else None
        given = labels if labels is not None else task.labels if task else range(self.head.num_labels)
        task = task or TASKS.create(name, given)
        if len(given := list(given)) != self.head.num_labels:
            raise EEGHeadsError(f"The head has {self.head.num_labels} {task.noun}, but {len(given)} labels were given.")
        task.labels = given
        return task

    def fulfil(self, model: Any) -> None:
        """Give a new model all that still holds of the old one, and say what does not."""
        model.head.surroundings = partial(to_saved, model, "head")
        if not self.saved.config:
            return
        saved = self.saved.copy()
        with rebuilding(_SOURCE, saved):
            messages = self._on_outputs(saved, model.task) + self._on_backbone(saved)
        restore(model, saved, _SOURCE)
        for message in messages:
            notice(message)
        if messages:
            model.head.surroundings = partial(_until_trained, model, self.saved, fingerprint(model.head.state_dict()))

    def _on_outputs(self, saved: Saved, task: Task) -> list[str]:
        name, labels = saved.config["task"]["name"], saved.config["labels"]
        trained = not saved.config.get("untrained_outputs")
        if name != task.name:
            self.head.stand_alone(task.independent)
            saved.drop("calibration.", calibration=None, rehearsal=None, recipe=None, context=None, evaluation={})
            saved.config.pop("event_rule", None)
            advice = "Its answers mean nothing until it is trained again."
            return [f"The head was trained for {name}, and this model is for {task.name}. {advice}"] * trained
        if not trained or labels == task.labels:
            return []
        saved.drop(evaluation={})
        if labels == list(range(len(labels))) and not set(labels) & set(task.labels):  # numbers were given names
            return []
        return [
            f"The head's outputs were trained as the labels {listing(labels)}, and are now called "
            f"{listing(task.labels)}, in that order. To keep their meaning, give no labels."
        ]

    def _on_backbone(self, saved: Saved) -> list[str]:
        if not self.differences:
            return []
        lost = ["score"]
        saved.drop(evaluation={}, summary=None)
        lost += ["threshold for events"] * bool(saved.config.pop("event_rule", None))
        if self.differences.deep:
            lost += ["LoRA"] * bool(saved.config["backbone"]["lora"])
            lost += [words for key, words in _FITTED.items() if saved.config.get(key)]
            saved.drop("", **dict.fromkeys((*_FITTED, "rehearsal", "recipe")), tied_curvature=False)
        return [
            f"The head {self.differences}. Train it again before you trust its answers, or use the backbone that it "
            f"was trained on. Left behind: its {listing(lost)}."
        ]


def _unshared(backbone: Backbone, head: Head, saved: Saved) -> tuple[Backbone, Head]:
    """A trained model keeps its parts to itself, so that nothing which happens to the new one can change it."""
    owner = head.surroundings.args[0] if isinstance(head.surroundings, partial) else None
    if owner is None or not (head.trained_on or saved.config["evaluation"]):
        return backbone, head
    memo = {id(head.surroundings): None} | ({} if backbone is owner.backbone else {id(backbone): backbone})
    return copy.deepcopy((backbone, head), memo)


def _until_trained(model: Any, earlier: Saved, weights: str) -> Saved:
    """A head in a model that it does not fit still belongs to its old one, until its weights change."""
    return earlier.copy() if fingerprint(model.head.state_dict()) == weights else to_saved(model, "head")
