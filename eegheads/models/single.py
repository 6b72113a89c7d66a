"""A backbone and a head, with the labels and preprocessing that make them one model."""

import copy
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Self, get_args

import numpy as np
import torch
from torch import Tensor

from eegheads.adapters.shared_lora import add_lora, merge_lora
from eegheads.backbones.base import INFERENCE_BATCH, Backbone
from eegheads.data.metadata import labels_from
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, listing, notice, unknown
from eegheads.features import Features
from eegheads.heads.base import Head
from eegheads.hub.format import Saved
from eegheads.hub.saveable import Snapshot
from eegheads.layers.domains import domain_mode, per_domain
from eegheads.layers.layer_tap import LayerChoice, LayerTap
from eegheads.layers.lorentz import Space
from eegheads.layers.modes import evaluating
from eegheads.layers.roster import names_of
from eegheads.models.adaptive import Adaptation, AdaptiveEncoder
from eegheads.models.auto import create_adapter
from eegheads.models.base import Model
from eegheads.models.encoder import Inputs, fit_moments
from eegheads.models.saving import check_subject, from_saved, load_subject, subject_to_saved, to_saved
from eegheads.models.trainer_support import TrainerConfig, carrying
from eegheads.tasks.base import TASKS


class SingleModel(AdaptiveEncoder, Model):
    """One backbone and one head, for any task. `Model` documents the methods."""

    _usual_task: ClassVar[str]

    def __init__(
        self, backbone: Backbone, head: Head, labels: Sequence[Any] | None = None, task: str | None = None
    ) -> None:
        super().__init__(backbone)
        if backbone.feature_spec != head.spec:
            raise EEGHeadsError(
                f"The {head.name} head takes tokens of {head.spec.shape}, but {backbone.name} gives "
                f"{backbone.feature_spec.shape}. Build the head from backbone.feature_spec."
            )
        self.head = head.to(backbone.scale.device)
        self.task = TASKS.create(task or self._usual_task, range(head.num_labels) if labels is None else labels)
        if len(self.labels) != head.num_labels:
            raise EEGHeadsError(
                f"The head has {head.num_labels} {self.task.noun}, but {len(self.labels)} labels were given."
            )
        if self.task.independent:
            head.stand_alone()
        self.evaluation = {}
        self.tied_curvature, self.tap, self.rehearsal = False, None, None
        self.config = TrainerConfig()
        head.surroundings = partial(to_saved, self, "head")

    def _contents(self) -> str:
        return " + ".join(filter(None, self.parts.values()))

    def add_adapter(self, name: str, **options: Any) -> Self:
        if self.adapter is not None:
            raise EEGHeadsError(f"The model has a {self.adapter.name} adapter already. Start from model.merged().")
        self.adapter = create_adapter(name, self, **options).to(self.backbone.scale).train(self.training)
        self.adapter.surroundings = partial(to_saved, self, "adapter")
        return self

    @property
    def parts(self) -> dict[str, str | None]:
        return {
            "backbone": self.backbone.name,
            "head": self.head.name,
            "adapter": self.adapter.name if self.adapter else None,
        }

    def add_lora(self, **options: Any) -> Self:
        if options.get("use_dora") and self.adapter is not None:
            raise EEGHeadsError("DoRA rescales its layers, so it cannot share them with a subject adapter. Drop one.")
        add_lora(self.backbone, self.features, **options)
        return self

    def read_layer(self, layer: LayerChoice) -> Self:
        if self.adapter is not None or self.backbone.lora is not None:
            raise EEGHeadsError("Choose the layer before adding an adapter or a LoRA, whose targets depend on it.")
        self.tap = LayerTap(layer, len(self.backbone.blocks_in_order())).to(self.backbone.scale)
        return self

    def tie_curvature(self) -> None:
        space = getattr(self.backbone, "space", None)
        for module in self.head.modules() if isinstance(space, Space) else ():
            if isinstance(getattr(module, "space", None), Space):
                module.space, self.tied_curvature = space, True  # type: ignore[assignment]

    def load_trials(self, data: str | Path, **reading: Any) -> Trials:
        trials = super().load_trials(data, **reading)
        names = tuple(map(str, self.labels)) if self.task.independent else self.preprocessing.label_names
        if reading.get("labels") or names in ((), ("target",)):  # "target" stands in for labels without a name
            return trials
        # The data's usual labels, such as event codes, could pass for those of the model.
        with suppress(EEGHeadsError):
            named = replace(trials, labels=labels_from(trials.metadata, names), label_names=names)
            known = not self.task.independent or np.isfinite(self.task.targets(named)).any()
            return named if known else replace(trials, labels=None)
        if trials.labels is not None and not self.task.independent:
            notice(f"The model learned {listing(names)}, which these data lack. Their own labels stand in for it.")
        return trials

    def features(self, x: Tensor, subjects: Any = None, domains: Any = None) -> Features:
        if self.tap is not None:
            with self.tap.applied(self.backbone.blocks_in_order()):
                features = self.backbone(x)
        elif self.backbone.takes_domains:
            features = self.backbone(x, domains)
        else:
            features = self.memo.encode(self.backbone, x) if self.memo else self.backbone(x)
        return replace(features, subjects=subjects, domains=domains)

    def personalised(self, subjects: Any, count: int) -> AbstractContextManager[None]:
        return self.adapter.applied(self, names_of(subjects, count)) if self.adapter else nullcontext()

    def outputs(self, x: Tensor, subjects: Any = None, domains: Any = None) -> Tensor:
        if self.calibration is not None:
            embedding, shared = self._pooled(x, subjects, domains)
            return self.calibration(shared, embedding, subjects)
        with self.personalised(subjects, len(x)):
            return self.head(self.features(x, subjects, domains))

    def _pooled(self, x: Tensor, subjects: Any = None, domains: Any = None) -> tuple[Tensor, Tensor]:
        with self.personalised(subjects, len(x)):
            embedding = self.head.embed(self.features(x, subjects, domains))
            return embedding, self.head.classifier(embedding)

    def forward(
        self,
        x: Tensor,
        labels: Tensor | None = None,
        subjects: Any = None,
        domains: Any = None,
        num_items_in_batch: Tensor | int | None = None,
    ) -> Any:
        logits = self.task.finished(outputs := self.outputs(x, subjects, domains))
        if labels is None and num_items_in_batch is None:
            return logits
        extra, share = self.head.extra_loss(), 1 if num_items_in_batch is None else len(x) / num_items_in_batch
        if labels is None:
            return {"logits": logits if extra is None else carrying(logits, share * extra)}
        loss = self.task.losses(outputs, labels).mean()
        return {"loss": share * (loss + (0 if extra is None else extra)), "logits": logits}

    def logits(self, inputs: Inputs) -> Tensor:
        with evaluating(self):
            return torch.cat([self.outputs(**batch).float().cpu() for batch in inputs.batches(self.backbone.scale)])

    def _embed(self, trials: Trials) -> np.ndarray:
        return self._embed_and_answer(trials)[0]

    def _embed_and_answer(self, trials: Trials) -> tuple[np.ndarray, np.ndarray]:
        trials = self.filtered(trials)
        with self.visiting(trials), evaluating(self):
            batches = self.prepare(trials).batches(self.backbone.scale)
            parts = [[each.float().cpu().numpy() for each in self._pooled(**batch)] for batch in batches]
        embeddings, outputs = map(np.concatenate, zip(*parts, strict=True))
        return embeddings, self.task.estimates(outputs.astype(float))

    def _estimate(self, trials: Trials, adaptation: Adaptation | None) -> np.ndarray:
        adaptation = adaptation or self.adaptation
        if adaptation not in get_args(Adaptation):
            raise unknown("adaptation", adaptation, get_args(Adaptation))
        if adaptation == "online":
            if new := self.new_domains(trials):
                notice(f"Adapting online to {listing(new)}, from the trials before each one.")
            with self.visiting(trials, "none"):
                return self.online().estimate(trials)
        trials = self.filtered(trials)
        with self.visiting(trials, adaptation) as adapted:
            if adapted:
                notice(f"Adapted to {listing(adapted)} on the trials given, so these predictions are transductive.")
            return self.task.estimates(self.logits(self.prepare(trials)).double().numpy())

    def calibrate(self, trials: Trials) -> None:
        super().calibrate(trials)
        self.task.calibrate(trials)
        if self.backbone.takes_domains or hasattr(self.backbone, "learn_classes"):
            self._calibrate_features(trials)

    def _calibrate_features(self, trials: Trials) -> None:
        """A backbone without weights may still keep statistics of each domain, and of each class."""
        inputs, like, domains = self.prepare(trials), self.backbone.scale, np.unique(trials.domains).tolist()
        fit_moments(self.backbone, self.features, inputs, domains, like)
        if learn := getattr(self.backbone, "learn_classes", None):
            names, strata = np.unique(self.task.strata(trials), return_inverse=True)
            batches = zip(
                inputs.batches(like), torch.tensor(strata, device=like.device).split(INFERENCE_BATCH), strict=True
            )
            learn(((batch["x"], batch["domains"], numbers) for batch, numbers in batches), len(names))
            fit_moments(self.backbone, self.features, inputs, domains, like)
        for layer in per_domain(self.backbone):
            layer.pool(domains)

    def update(self, trials: Trials) -> None:
        self.align_to(trials, np.unique(trials.domains).tolist())
        if per_domain(self):
            with domain_mode(self, "update"):
                self.logits(self.prepare(trials))

    def remove_subject(self, subject: str) -> None:
        self.require_subject(subject)
        self._forget(subject)

    def _subject_to_saved(self, subject: str) -> Saved:
        return subject_to_saved(self, subject)

    def _check_subject(self, saved: Saved, source: object) -> None:
        check_subject(self, saved, source)

    def _take_subject(self, saved: Saved, source: object) -> None:
        load_subject(self, saved, source)

    def shared_lora(self) -> Snapshot:
        return Snapshot(to_saved(self, "lora"))

    def merged(self, subject: str | None = None) -> Self:
        if subject is not None:
            self.require_subject(subject)
        plain = copy.deepcopy(self).eval()
        if plain.adapter is not None:
            plain.adapter.merge_into(plain, subject)
            if subject in plain.adapter.people:  # a push can no longer leave this person out
                plain.backbone.origin["personal"] = True
            plain.adapter = None
        if plain.calibration is not None and subject in plain.calibration.people:
            plain.calibration.put(None, plain.calibration.of(subject))
            plain.backbone.origin["personal"] = True
        if plain.calibration is not None:
            plain.calibration.people.remove(plain.calibration.people.names)
        merge_lora(plain.backbone)
        for other in set(plain.subjects) - {subject} if subject is not None else ():
            plain.remove_subject(other)
        return plain

    def to_saved(self) -> Saved:
        return to_saved(self)

    @classmethod
    def _rebuild(cls, saved: Saved, source: object, backbone: Any, **hub: Any) -> Model:
        return from_saved(cls, saved, source, backbone, **hub)


class EEGClassifier(SingleModel, kind="model"):
    """A backbone and a head that give each trial a class. `Model` documents the methods.

    Args:
        backbone: Turns a trial into tokens.
        head: Turns tokens into logits. Build it from `backbone.feature_spec`.
        labels: The classes, in the order of the logits. `fit` takes them from the trials if they are not given.
        task: "classification" (the default), or "multilabel" where a trial may have any number of the labels.

    Examples:
        >>> from eegheads import AutoBackbone, AutoHead, EEGClassifier, simulate
        >>> trials = simulate(subjects=2, trials_each=4, seconds=1)
        >>> backbone = AutoBackbone.create("eegnet", trials.signal)
        >>> head = AutoHead.create("linear", backbone.feature_spec, num_labels=2)
        >>> EEGClassifier(backbone, head, ["left", "right"])
        EEGClassifier(eegnet + linear; classification of left, right)
    """

    _usual_task = "classification"


class EEGRegressor(SingleModel, kind="regression"):
    """A backbone and a head that give each trial one number, or several. `Model` documents the methods.

    The numbers come in the labels' own unit.

    Args:
        backbone: Turns a trial into tokens.
        head: Built with `num_labels` equal to the number of targets.
        labels: The names of the targets. `fit` takes them from the trials if they are not given.
        task: Leave it out; it is "regression".

    Examples:
        >>> from eegheads import AutoBackbone, AutoHead, EEGRegressor, simulate
        >>> trials = simulate(subjects=2, trials_each=4, seconds=1)
        >>> backbone = AutoBackbone.create("eegnet", trials.signal)
        >>> head = AutoHead.create("linear", backbone.feature_spec, num_labels=1)
        >>> EEGRegressor(backbone, head, ["age"]).predict(trials).shape
        (8,)
    """

    _usual_task = "regression"
