"""A backbone and a head, with the labels and preprocessing that make them one model."""

import copy
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self, get_args

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from eegheads import saving
from eegheads.adapters.shared_lora import add_lora, merge_lora
from eegheads.adaptive import Adaptation, AdaptiveEncoder
from eegheads.auto import create_adapter, rebuilding
from eegheads.backbones.base import INFERENCE_BATCH, Backbone
from eegheads.backbones.memo import FeatureMemo
from eegheads.blend import Blend
from eegheads.data.trials import Trials
from eegheads.encoder import Inputs, fit_moments
from eegheads.errors import EEGHeadsError, listing, notice, unknown
from eegheads.features import Features, Signal
from eegheads.heads.base import Head
from eegheads.hub.download import fetch_saved
from eegheads.hub.format import Saved
from eegheads.hub.saveable import Saveable, Snapshot
from eegheads.layers.domains import domain_mode, per_domain
from eegheads.layers.lorentz import Space
from eegheads.layers.modes import evaluating
from eegheads.layers.roster import names_of
from eegheads.online import OnlinePredictor
from eegheads.smoothing import Switch, TrainerConfig, carrying


class EEGClassifier(AdaptiveEncoder, Saveable):
    def __init__(self, backbone: Backbone, head: Head, labels: Sequence[Any] | None = None) -> None:
        super().__init__(backbone)
        if backbone.feature_spec != head.spec:
            raise EEGHeadsError(
                f"The {head.name} head takes tokens of {head.spec.shape}, but {backbone.name} gives "
                f"{backbone.feature_spec.shape}. Build the head from backbone.feature_spec."
            )
        self.head = head
        self.labels = list(range(head.num_labels) if labels is None else labels)
        if len(self.labels) != head.num_labels:
            raise EEGHeadsError(f"The head has {head.num_labels} classes, but {len(self.labels)} labels were given.")
        #: How the model was trained and how it scored.
        self.evaluation: dict[str, Any] = {}
        self.memo: FeatureMemo | None = None
        self.tied_curvature = False
        #: For the transformers Trainer, which reads and writes a model's `config`.
        self.config = TrainerConfig()
        head.surroundings = partial(saving.to_saved, self, "head")

    def add_adapter(self, name: str, **options: Any) -> Self:
        """Give each subject weights of their own, by an adapter's name or a preset's. A fresh one changes nothing."""
        if self.adapter is not None:
            raise EEGHeadsError(f"The model has a {self.adapter.name} adapter already. Start from model.merged().")
        self.adapter = create_adapter(name, self, **options).to(self.backbone.scale).train(self.training)
        self.adapter.surroundings = partial(saving.to_saved, self, "adapter")
        return self

    @property
    def parts(self) -> dict[str, str | None]:
        return {
            "backbone": self.backbone.name,
            "head": self.head.name,
            "adapter": self.adapter.name if self.adapter else None,
        }

    def add_lora(self, **options: Any) -> Self:
        """Wrap one LoRA for everyone around the backbone, and freeze the rest of it."""
        add_lora(self.backbone, **options)
        return self

    def tie_curvature(self) -> None:
        """Let a hyperbolic head use the curvature of a hyperbolic backbone. Other pairs have nothing to tie."""
        space = getattr(self.backbone, "space", None)
        for module in self.head.modules() if isinstance(space, Space) else ():
            if isinstance(getattr(module, "space", None), Space):
                module.space, self.tied_curvature = space, True  # type: ignore[assignment]

    def features(self, x: Tensor, subjects: Any = None, domains: Any = None) -> Features:
        if self.backbone.takes_domains:
            features = self.backbone(x, domains)
        else:
            features = self.memo.encode(self.backbone, x) if self.memo else self.backbone(x)
        return replace(features, subjects=subjects, domains=domains)

    def personalised(self, subjects: Any, count: int) -> AbstractContextManager[None]:
        """While this lasts, backbone and head give each of `count` trials its subject's weights."""
        return self.adapter.applied(self, names_of(subjects, count)) if self.adapter else nullcontext()

    @property
    def accepts_loss_kwargs(self) -> Switch:
        """For the transformers Trainer: whether it should pass `num_items_in_batch`."""
        return self.config.new_trainer()

    def forward(
        self,
        x: Tensor,
        labels: Tensor | None = None,
        subjects: Any = None,
        domains: Any = None,
        num_items_in_batch: Tensor | int | None = None,
    ) -> Any:
        """Logits for `x` as `prepare` gives it. With class numbers in `labels`, a dict of `loss` and `logits`.

        A Trainer that smooths labels passes `num_items_in_batch`, the trials of a whole step, and always gets a dict.
        """
        with self.personalised(subjects, len(x)):
            logits = self.head(self.features(x, subjects, domains))
        if labels is None and num_items_in_batch is None:
            return logits
        extra, share = self.head.extra_loss(), 1 if num_items_in_batch is None else len(x) / num_items_in_batch
        if labels is None:
            return {"logits": logits if extra is None else carrying(logits, share * extra)}
        return {"loss": share * (F.cross_entropy(logits, labels) + (0 if extra is None else extra)), "logits": logits}

    def logits(self, inputs: Inputs) -> Tensor:
        with evaluating(self):
            return torch.cat([self(**batch).float().cpu() for batch in inputs.batches(self.backbone.scale)])

    def embed(self, trials: Trials) -> np.ndarray:
        """The head's pooled vector for each trial, with new domains met as `predict` meets them offline."""
        trials, vectors = self.filtered(trials), []
        with self.visiting(trials), evaluating(self):
            for batch in self.prepare(trials).batches(self.backbone.scale):
                with self.personalised(batch["subjects"], len(batch["x"])):
                    vectors.append(self.head.embed(self.features(**batch)).float().cpu().numpy())
        return np.concatenate(vectors)

    def predict_proba(self, trials: Trials, adaptation: Adaptation | None = None) -> np.ndarray:
        """(trials, classes), with the columns in the order of `labels`. The model itself does not change.

        A new domain's statistics come from all of its trials here ("offline"), from those before each trial ("online"),
        or from the training data ("none"). The default is the recipe's choice.
        """
        adaptation = adaptation or self.adaptation
        if adaptation not in get_args(Adaptation):
            raise unknown("adaptation", adaptation, get_args(Adaptation))
        if adaptation == "online":
            if new := self.new_domains(trials):
                notice(f"Adapting online to {listing(new)}, from the trials before each one.")
            with self.visiting(trials, "none"):
                return self.online().predict_proba(trials)
        trials = self.filtered(trials)
        with self.visiting(trials, adaptation) as adapted:
            if adapted:
                notice(f"Adapted to {listing(adapted)} on the trials given, so these predictions are transductive.")
            return self.logits(self.prepare(trials)).double().softmax(-1).numpy()

    def predict(self, trials: Trials, adaptation: Adaptation | None = None) -> np.ndarray:
        return np.asarray(self.labels)[self.predict_proba(trials, adaptation).argmax(1)]

    def online(self, signal: Signal | None = None) -> OnlinePredictor:
        """`signal` gives the rate and channels of the arrays to come, where they differ from the model's own."""
        return OnlinePredictor(self, signal)

    def calibrate(self, trials: Trials) -> None:
        super().calibrate(trials)
        if self.backbone.takes_domains or hasattr(self.backbone, "learn_classes"):
            self._calibrate_features(trials)

    def _calibrate_features(self, trials: Trials) -> None:
        """A backbone without weights may still keep statistics of each domain, and of each class."""
        inputs, like, domains = self.prepare(trials), self.backbone.scale, np.unique(trials.domains).tolist()
        fit_moments(self.backbone, self.features, inputs, domains, like)
        if learn := getattr(self.backbone, "learn_classes", None):
            targets = torch.tensor(trials.class_numbers(self.labels), device=like.device).split(INFERENCE_BATCH)
            batches = zip(inputs.batches(like), targets, strict=True)
            learn(((batch["x"], batch["domains"], numbers) for batch, numbers in batches), len(self.labels))
            fit_moments(self.backbone, self.features, inputs, domains, like)
        for layer in per_domain(self.backbone):
            layer.pool(domains)

    def update(self, trials: Trials) -> None:
        """Fold unlabelled trials into the running statistics of their domains."""
        self.align_to(trials, np.unique(trials.domains).tolist())
        if per_domain(self):
            with domain_mode(self, "update"):
                self.logits(self.prepare(trials))

    def subject_adapter(self, subject: str) -> Snapshot:
        """All that is one person's own, ready for `save_pretrained` or `push_to_hub`."""
        return Snapshot(saving.subject_to_saved(self, subject))

    def load_subject(self, source: str | Path, **hub: Any) -> str:
        """Add the person that `subject_adapter` saved, and return their name."""
        return saving.load_subject(self, fetch_saved(source, **hub), source)

    def shared_lora(self) -> Snapshot:
        """The shared LoRA in peft's format, with the head and without the base backbone."""
        return Snapshot(saving.to_saved(self, "lora"))

    def merged(self, subject: str | None = None) -> Self:
        """A plain copy with the shared LoRA and one subject's weights (None: a stranger's) folded in."""
        if subject is not None:
            self.require_subject(subject)
        plain = copy.deepcopy(self).eval()
        if plain.adapter is not None:
            plain.adapter.merge_into(plain, subject)
            if subject in plain.adapter.people:  # a push can no longer leave this person out
                plain.backbone.origin["personal"] = True
            plain.adapter = None
        merge_lora(plain.backbone)
        for other in set(plain.subjects) - {subject} if subject is not None else ():
            plain.remove_subject(other)
        return plain

    def to_saved(self) -> Saved:
        return saving.to_saved(self)

    @classmethod
    def from_pretrained(cls, source: str | Path, backbone: nn.Module | str | Path | None = None, **hub: Any) -> Any:
        """Load a whole model, or a head, LoRA or hypernetwork with the backbone that it names, in evaluation mode.

        What the recipe `auto` saved comes back as a `Blend`, which has the same methods.
        `backbone` supplies that backbone where it is not published, or the module of `AutoBackbone.from_module`.
        `hub` takes huggingface-hub's usual arguments.
        """
        saved = fetch_saved(source, **hub)
        if saved.config["kind"] != "blend":
            return saving.from_saved(cls, saved, source, backbone, **hub)
        with rebuilding(source, saved):
            return Blend.from_saved(saved, lambda member: saving.from_saved(cls, member, source))
