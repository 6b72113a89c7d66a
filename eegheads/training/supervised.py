"""Train one model on labelled trials."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from eegheads.backbones.base import INFERENCE_BATCH
from eegheads.data import cache
from eegheads.data.arrays import chunks_of, collect
from eegheads.data.identity import Design
from eegheads.data.trials import Trials
from eegheads.features import Features
from eegheads.heads.base import centred, centring_of
from eegheads.layers.domains import per_domain
from eegheads.layers.modes import evaluating
from eegheads.layers.norms import Standardize
from eegheads.layers.transformer import DropPath
from eegheads.models.base import Model
from eegheads.models.encoder import Inputs, fit_moments
from eegheads.tasks.predictions import Predictions
from eegheads.training.augment import augment
from eegheads.training.batches import domain_batches
from eegheads.training.loop import History, Job, Objective, minimize
from eegheads.training.recipes import TrainSettings
from eegheads.utils.devices import choose_device
from eegheads.utils.moved import old_names

__getattr__ = old_names(__name__)


class Supervised(Objective):
    """The task's loss, with the whole model run at every step."""

    def __init__(
        self, model: Model, train: Trials, validation: Trials, settings: TrainSettings, design: Design | None = None
    ) -> None:
        super().__init__(len(train), settings)
        self.model, self.validation = model, validation
        self.targets, self.strata = model.task.targets(train), model.task.strata(train)
        people = train.subjects if (design or Design.of(train.identity, self.targets)).of_people else None
        self.weights = model.task.weights(self.targets, people, settings.class_weights)
        self.inputs = self.stage(train)
        self.validation_inputs = self.stage(validation) if len(validation) else None

    @property
    def like(self) -> Tensor:
        return self.model.backbone.scale

    def stage(self, trials: Trials) -> Inputs:
        """All the work on `trials` that is the same in every epoch."""
        return self.model.prepare(trials)

    def logits(self, x: Tensor, subjects: np.ndarray, domains: np.ndarray) -> Tensor:
        return self.model.outputs(augment(x, self.settings) if self.training else x, subjects, domains)

    def batches(self, rng: np.random.Generator) -> list[np.ndarray]:
        if not (per_domain(self.model) and self.settings.domains_per_batch):
            return super().batches(rng)
        return domain_batches(
            self.inputs.domains, self.strata, self.settings.batch_size, self.settings.domains_per_batch, rng
        )

    def fit_training_domains(self) -> None:
        """Replace running estimates by the exact statistics under the present weights."""
        domains = np.unique(self.inputs.domains).tolist()
        fit_moments(self, self.logits, self.inputs, domains, self.like)
        for layer in per_domain(self.model):
            layer.expect(domains)
            layer.pool(domains)

    def start_epoch(self, epoch: int) -> None:
        for layer in per_domain(self.model):
            layer.start_epoch(epoch, self.settings.epochs, self.settings.domains_per_batch or 1)
        self.train()
        if self.settings.freeze_backbone:
            self.model.backbone.eval()
            for name, module in self.model.backbone.named_modules():
                if name.endswith("lora_dropout"):
                    module.train()

    def waiting(self, epoch: int) -> list[Tensor]:
        adapter, delay = self.model.adapter, min(self.settings.adapter_delay, self.settings.epochs // 2)
        return list(adapter.parameters()) if adapter is not None and epoch <= delay else []

    def loss(self, logits: Tensor, targets: np.ndarray, weights: np.ndarray, smoothing: float = 0.0) -> Tensor:
        losses = self.model.task.losses(
            logits.to(self.like.dtype),
            torch.as_tensor(
                targets, dtype=self.like.dtype if targets.dtype.kind == "f" else None, device=logits.device
            ),
            smoothing,
        )
        return (losses * torch.as_tensor(weights, dtype=losses.dtype, device=losses.device)).mean()

    def forward(self, index: np.ndarray) -> Tensor:
        logits, extra = self.logits(**self.inputs.batch(index, self.like)), self.model.head.extra_loss()
        loss = self.loss(logits, self.targets[index], self.weights[index], self.settings.label_smoothing)
        return loss if extra is None else loss + extra

    def validate(self) -> dict[str, float]:
        if any(not layer.learns_in_training for layer in per_domain(self.model)):
            self.fit_training_domains()
        if self.validation_inputs is None:
            return {}
        guests = (self.model.known_domains & set(self.validation_inputs.domains)) - set(self.inputs.domains)
        fit_moments(self, self.logits, self.validation_inputs, sorted(guests), self.like)
        with evaluating(self):
            logits = torch.cat([self.logits(**batch) for batch in self.validation_inputs.batches(self.like)])
        task, subjects = self.model.task, self.validation.subjects
        targets, wanted = task.targets(self.validation), sorted({task.headline, self.settings.monitor} - {"loss"})
        loss = self.loss(logits, targets, task.weights(targets, subjects, self.settings.class_weights))
        estimates = task.estimates(logits.float().nan_to_num().cpu().numpy())
        said = Predictions(task.labels, targets, estimates, {"subject": subjects})
        return {"loss": float(loss), **task.metrics.score(said, wanted)}


class Probe(Supervised):
    """A frozen backbone runs once for each trial, and so does the head's pooling where it has no weights."""

    def stage(self, trials: Trials) -> Inputs:
        inputs, head = self.model.prepare(trials), self.model.head

        def packed(batch: dict[str, Any]) -> np.ndarray:
            if head.fixed_embedding:
                return self.model._uncentred(**batch).float().cpu().numpy()
            features = self.model.features(**batch)
            return torch.cat([features.cls, features.tokens.flatten(1)], 1).float().cpu().numpy()

        def fill(array: np.ndarray) -> None:
            for index, batch in enumerate(inputs.batches(self.like)):
                array[index * INFERENCE_BATCH :][:INFERENCE_BATCH] = packed(batch)

        with evaluating(self.model):
            if cache.is_large(inputs.x.nbytes) and not self.model.backbone.takes_domains:
                size = packed(inputs.batch(slice(1), self.like)).shape[1]
                pooling = (head.name, head.options) if head.fixed_embedding else None
                backbone = self.model.backbone
                key = cache.key_of(
                    "features",
                    inputs.x,
                    backbone.fingerprint(),
                    backbone.config,
                    pooling,
                    *([self.model.tap.layer] if self.model.tap else []),
                )
                rows = cache.cached_array(key, (len(inputs), size), fill)
            else:
                rows = collect(map(packed, inputs.batches(self.like)), len(inputs))
        return Inputs(rows, inputs.subjects, inputs.domains)

    def logits(self, x: Tensor, subjects: np.ndarray, domains: np.ndarray) -> Tensor:
        head = self.model.head
        if head.fixed_embedding:
            return head.classifier(centred(head, x, domains))
        width = head.spec.width
        return head(Features(x[:, :width], x[:, width:].unflatten(1, head.spec.shape), subjects, domains))

    @contextmanager
    def exact_statistics(self) -> Iterator[None]:
        """The embeddings never change, so their mean and variance need not be estimated batch by batch."""
        first = next(self.model.head.classifier.children(), None)
        if centring_of(self.model.head) or not (self.model.head.fixed_embedding and isinstance(first, Standardize)):
            yield
            return
        rows = self.inputs.x
        mean = sum(chunk.sum(0, dtype=np.float64) for chunk in chunks_of(rows)) / len(rows)
        variance = sum(np.square(chunk - mean).sum(0) for chunk in chunks_of(rows)) / len(rows)
        first.fix(torch.tensor(mean), torch.tensor(variance))
        try:
            yield
        finally:
            first.fix(None, None)


@contextmanager
def frozen(parameters: Iterable[Tensor]) -> Iterator[None]:
    free = [parameter for parameter in parameters if parameter.requires_grad]
    for parameter in free:
        parameter.requires_grad_(False)
    try:
        yield
    finally:
        for parameter in free:
            parameter.requires_grad_(True)


@contextmanager
def configured(model: Model, settings: TrainSettings) -> Iterator[None]:
    """Freeze and regularise as `settings` say, for the length of a run."""
    base = [p for name, p in model.backbone.named_parameters() if ".lora_" not in name]
    paths = [module for module in model.modules() if isinstance(module, DropPath)]
    for depth, path in enumerate(paths):
        path.rate = settings.drop_path * depth / max(1, len(paths) - 1)
    try:
        with frozen(base if settings.freeze_backbone else ()):
            yield
    finally:
        for path in paths:
            path.rate = 0.0


def is_probe(model: Model, settings: TrainSettings) -> bool:
    fixed = settings.freeze_backbone and model.adapter is None and model.backbone.lora is None
    fixed = fixed and (model.tap is None or model.tap.layer != "mix")
    return fixed and settings.cache_features and not (settings.shift or settings.mask)


def train_model(
    model: Model,
    train: Trials,
    validation: Trials,
    settings: TrainSettings,
    job: Job | str,
    design: Design | None = None,
) -> History:
    model.to(choose_device(getattr(job, "device", None), model))
    with configured(model, settings):
        objective = (Probe if is_probe(model, settings) else Supervised)(model, train, validation, settings, design)
        objective.fit_training_domains()
        with objective.exact_statistics() if isinstance(objective, Probe) else nullcontext():
            history = minimize(objective, job)
        objective.fit_training_domains()
    if not settings.freeze_backbone or model.backbone.lora:
        model.backbone.record_subjects([*train.subjects, *validation.subjects])
    model.eval()
    return history
