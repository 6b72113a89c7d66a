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
from eegheads.layers.domains import DomainStandardize
from eegheads.layers.lorentz import Prototypes
from eegheads.layers.norms import Standardize
from eegheads.layers.part import Part
from eegheads.layers.regroup import Regroup, TimeCourse
from eegheads.utils.registry import Registry

#: "course" is the mean token of each of `SEGMENTS` stretches of the trial, in order. "auto" is that on a `TimeCourse`.
Summary = Literal["auto", "cls", "mean", "course"]
Centring = Literal["center"] | None
SEGMENTS = 16
MAX_WEIGHTS = 20_000_000  # no head passes this at its defaults
HEADS: "Registry[Head]" = Registry("head", "eegheads.heads")


class Head(Part):
    """The base of heads, which pool a trial's tokens into one vector and turn that into outputs.

    A subclass writes `embed`, and sets `classifier`. The arguments of its constructor that have defaults are its
    options.

    Args:
        spec: The shape of the tokens, as in `backbone.feature_spec`.
        num_labels: The number of outputs: one for each class or target.

    Attributes:
        name: The name under which the class is registered.
        options: The options that the head was built with.
        trained_on: The runs whose labels shaped the weights, as in `Model.trained_on`.
        classifier: The module that turns (batch, size) from `embed` into (batch, num_labels).
        fixed_embedding: True where `embed` has no weights, state or randomness. A probe then runs it once for each
            trial, and the ridge solver can fit the head.
        surroundings: Set by the model around this head. It gives what must be saved with the head to build that model
            again.
    """

    classifier: nn.Module
    fixed_embedding = False

    def __init__(self, spec: FeatureSpec, num_labels: int) -> None:
        super().__init__()
        if not isinstance(num_labels, int) or num_labels < 1:
            raise EEGHeadsError(f"A head needs a whole number of outputs, at least one; num_labels is {num_labels!r}.")
        self.spec, self.num_labels = spec, num_labels
        self.surroundings: Callable[[], Saved] | None = None

    def settle(self, option: str, value: Any, on_course: Any, otherwise: Any) -> Any:
        """Decide what an option that was left at "auto" means on these tokens. That choice is what gets saved.

        Args:
            option: The option's name.
            value: Its given value.
            on_course: What "auto" means where the tokens are a time course, as those of EEGNet are.
            otherwise: What it means on other tokens.

        Returns:
            The value to use.
        """
        if value == "auto":
            value = self.options[option] = on_course if isinstance(self.spec, TimeCourse) else otherwise
        return value

    def use_summary(self, summary: Summary | None, otherwise: Summary | None = "mean") -> int:
        """Choose the plain summary of the tokens that `beside_summary` adds, and keep it as `self.summary`.

        Args:
            summary: "cls", "mean", "course" for the mean token of each of up to 16 stretches of time, None for no
                summary, or "auto", which is "course" on a time course.
            otherwise: What "auto" means on other tokens.

        Returns:
            The length of the summary.
        """
        self.summary = self.settle("summary", summary, "course", otherwise)
        return self.spec.width * (min(self.spec.patches, SEGMENTS) if self.summary == "course" else bool(self.summary))

    def beside_summary(self, features: Features, vector: Tensor) -> Tensor:
        """Put the summary that `use_summary` chose before a vector of the head's own.

        Args:
            features: The backbone's features.
            vector: (batch, size).

        Returns:
            (batch, the length of the summary + size).
        """
        return torch.cat([summarize(features, self.summary), vector], -1) if self.summary else vector

    def use_domain_norm(self, domain_norm: Centring, size: int) -> None:
        """Decide whether the pooled vector is centred on each session's mean before the last layer.

        Args:
            domain_norm: "center", which uses the unlabelled trials of each new session, or None.
            size: The length of what `embed` gives.
        """
        if domain_norm:
            self.pooled_centre = DomainStandardize(size)

    def embed(self, features: Features) -> Tensor:
        """Pool the tokens. A subclass writes this.

        Args:
            features: The backbone's features, with tokens of `(batch, *spec.shape)`.

        Returns:
            The pooled vector as (batch, size), before any standardising and the last layer.
        """
        raise NotImplementedError

    def forward(self, features: Features) -> Tensor:
        """Check the shape of the tokens, and compute `classifier(embed(features))`, with any centring between.

        Args:
            features: The backbone's features, with tokens of `(batch, *spec.shape)`.

        Returns:
            The outputs as (batch, num_labels), which for classification are logits.
        """
        if tuple(features.tokens.shape[1:]) != self.spec.shape:
            raise EEGHeadsError(
                f"This {self.name} head takes tokens of (rows, patches, width) = {self.spec.shape}; found "
                f"{tuple(features.tokens.shape[1:])}. Build it from the feature_spec of the backbone that feeds it."
            )
        return self.classifier(centred(self, self.embed(features), features.domains))

    def stand_alone(self, alone: bool = True) -> None:
        """Let each output have a meaning of its own, as regression needs. Most layers are that way already.

        Args:
            alone: False lets the outputs compete again, as those of classes do.
        """
        for module in self.modules():
            if isinstance(module, Prototypes):
                module.mirrored = alone

    def extra_loss(self) -> Tensor | None:
        """A term that the last training-mode forward pass adds to the loss, if any."""
        return None

    @property
    def config(self) -> dict[str, Any]:
        """The name, shapes and options that build this head again."""
        steps = {k: v for module in self.modules() if isinstance(module, Regroup) for k, v in module.steps.items()}
        shape = {"spec": asdict(self.spec), "num_labels": self.num_labels}
        return {"name": self.name, **shape, "options": self.options, "regroup": steps, "trained_on": self.trained_on}

    def to_saved(self) -> Saved:
        """The head with all else that its model needs, except the weights of the base backbone."""
        around = self.surroundings() if self.surroundings else Saved({}, {})
        others = {key: value for key, value in around.tensors.items() if not key.startswith("head.")}
        config = {**around.config, "kind": "head", "head": self.config}
        return Saved(config, others | prefixed("head.", self.state_dict()))


def centring_of(head: Head) -> DomainStandardize | None:
    return found if isinstance(found := head._modules.get("pooled_centre"), DomainStandardize) else None


def centred(head: Head, pooled: Tensor, domains: Any) -> Tensor:
    return pooled if (centring := centring_of(head)) is None else centring(pooled, domains)


def summarize(features: Features, summary: Summary) -> Tensor:
    if summary == "course":
        course = features.tokens.mean(1)
        return (F.adaptive_avg_pool1d(course.mT, SEGMENTS).mT if course.shape[1] > SEGMENTS else course).flatten(1)
    return features.cls if summary == "cls" else features.tokens.mean((1, 2))


def linear_classifier(size: int, num_labels: int, standardize: bool, dropout: float = 0.0) -> nn.Sequential:
    return nn.Sequential(
        Standardize(size) if standardize else nn.Identity(), nn.Dropout(dropout), nn.Linear(size, num_labels)
    )
