"""What every head has in common."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from eegheads.errors import EEGHeadsError
from eegheads.features import Features, FeatureSpec
from eegheads.hub.format import Saved, prefixed
from eegheads.layers.norms import Standardize
from eegheads.layers.part import Part
from eegheads.layers.regroup import Regroup, TimeCourse
from eegheads.utils.registry import Registry

#: "course" is the mean token of each of `SEGMENTS` stretches of the trial, in order. "auto" is that on a `TimeCourse`.
Summary = Literal["auto", "cls", "mean", "course"]
SEGMENTS = 16
MAX_WEIGHTS = 20_000_000  # no head passes this at its defaults
HEADS: "Registry[Head]" = Registry("head", "eegheads.heads")


class Head(Part):
    """A subclass writes `embed`, and sets `classifier` to the module that turns that vector into logits."""

    classifier: nn.Module
    #: True where `embed` has no weights, state or randomness; a probe then runs it once for each trial.
    fixed_embedding = False

    def __init__(self, spec: FeatureSpec, num_labels: int) -> None:
        super().__init__()
        if not isinstance(num_labels, int) or num_labels < 1:
            raise EEGHeadsError(f"A head needs a whole number of outputs, at least one; num_labels is {num_labels!r}.")
        self.spec, self.num_labels = spec, num_labels
        #: Set by the model around this head: what must be saved with the head to build that model again.
        self.surroundings: Callable[[], Saved] | None = None

    def settle(self, option: str, value: Any, on_course: Any, otherwise: Any) -> Any:
        """What an option left at "auto" means on these tokens. The choice is what gets saved."""
        if value == "auto":
            value = self.options[option] = on_course if isinstance(self.spec, TimeCourse) else otherwise
        return value

    def use_summary(self, summary: Summary | None, otherwise: Summary | None = "mean") -> int:
        """Set `self.summary`, and give the length of that vector."""
        self.summary = self.settle("summary", summary, "course", otherwise)
        return self.spec.width * (min(self.spec.patches, SEGMENTS) if self.summary == "course" else bool(self.summary))

    def beside_summary(self, features: Features, vector: Tensor) -> Tensor:
        """The summary that `use_summary` chose, if any, followed by `vector`."""
        return torch.cat([summarize(features, self.summary), vector], -1) if self.summary else vector

    def embed(self, features: Features) -> Tensor:
        """The pooled vector (batch, size), before any standardising and the last layer."""
        raise NotImplementedError

    def forward(self, features: Features) -> Tensor:
        if tuple(features.tokens.shape[1:]) != self.spec.shape:
            raise EEGHeadsError(
                f"This {self.name} head takes tokens of (rows, patches, width) = {self.spec.shape}; found "
                f"{tuple(features.tokens.shape[1:])}. Build it from the feature_spec of the backbone that feeds it."
            )
        return self.classifier(self.embed(features))

    def stand_alone(self) -> None:
        """Let each output have a meaning of its own, as regression needs. Most layers are that way already."""
        for module in self.modules():
            if hasattr(module, "mirrored"):
                module.mirrored = True  # type: ignore[assignment]

    def extra_loss(self) -> Tensor | None:
        """A term that the last training-mode forward pass adds to the loss, if any."""
        return None

    @property
    def config(self) -> dict[str, Any]:
        steps = {k: v for module in self.modules() if isinstance(module, Regroup) for k, v in module.steps.items()}
        shape = {"spec": asdict(self.spec), "num_labels": self.num_labels}
        return {"name": self.name, **shape, "options": self.options, "regroup": steps}

    def to_saved(self) -> Saved:
        around = self.surroundings() if self.surroundings else Saved({}, {})
        others = {key: value for key, value in around.tensors.items() if not key.startswith("head.")}
        config = {**around.config, "kind": "head", "head": self.config}
        return Saved(config, others | prefixed("head.", self.state_dict()))


def summarize(features: Features, summary: Summary) -> Tensor:
    if summary == "course":
        course = features.tokens.mean(1)
        return (F.adaptive_avg_pool1d(course.mT, SEGMENTS).mT if course.shape[1] > SEGMENTS else course).flatten(1)
    return features.cls if summary == "cls" else features.tokens.mean((1, 2))


def linear_classifier(size: int, num_labels: int, standardize: bool, dropout: float = 0.0) -> nn.Sequential:
    return nn.Sequential(
        Standardize(size) if standardize else nn.Identity(), nn.Dropout(dropout), nn.Linear(size, num_labels)
    )
