"""Train one model on labelled trials."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from eegheads.backbones.base import INFERENCE_BATCH
from eegheads.data import cache
from eegheads.data.arrays import chunks_of, collect
from eegheads.data.trials import Trials
from eegheads.encoder import Inputs, fit_moments
from eegheads.features import Features
from eegheads.layers.domains import per_domain
from eegheads.layers.modes import evaluating
from eegheads.layers.norms import Standardize
from eegheads.layers.transformer import DropPath
from eegheads.model import EEGClassifier
from eegheads.training import processes
from eegheads.training.augment import augment
from eegheads.training.batches import domain_batches
from eegheads.training.loop import History, Job, Objective, minimize
from eegheads.training.metrics import balancing_weights, score, subject_weights
from eegheads.training.recipes import TrainSettings


class Classification(Objective):
    """Cross-entropy, with the whole model run at every step."""

    weights: Tensor

    def __init__(self, model: EEGClassifier, train: Trials, validation: Trials, settings: TrainSettings) -> None:
        super().__init__(len(train), settings)
        self.model, self.validation = model, validation
        self.targets = train.class_numbers(model.labels)
        counts = torch.bincount(torch.tensor(self.targets), minlength=len(model.labels)).clamp_min(1)
        weights = len(train) / (len(counts) * counts) if settings.class_weights else torch.ones(len(counts))
        self.register_buffer("weights", weights.to(model.backbone.scale), persistent=False)
        self.inputs = self.stage(train)
        self.validation_inputs = self.stage(validation) if len(validation) else None

    def stage(self, trials: Trials) -> Inputs:
        """All the work on `trials` that is the same in every epoch."""
        return self.model.prepare(trials)

    def logits(self, x: Tensor, subjects: np.ndarray, domains: np.ndarray) -> Tensor:
        return self.model(augment(x, self.settings) if self.training else x, None, subjects, domains)

    def batches(self, rng: np.random.Generator) -> list[np.ndarray]:
        if not (per_domain(self.model) and self.settings.domains_per_batch):
            return super().batches(rng)
        return domain_batches(
            self.inputs.domains, self.targets, self.settings.batch_size, self.settings.domains_per_batch, rng
        )

    def fit_training_domains(self) -> None:
        """Replace running estimates by the exact statistics under the present weights."""
        domains = np.unique(self.inputs.domains).tolist()
        fit_moments(self, self.logits, self.inputs, domains, self.weights)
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

    def loss(self, logits: Tensor, targets: np.ndarray, smoothing: float = 0.0) -> Tensor:
        numbers = torch.as_tensor(targets, device=logits.device)
        losses = F.cross_entropy(logits.to(self.weights.dtype), numbers, reduction="none", label_smoothing=smoothing)
        return (losses * self.weights[numbers]).mean()

    def forward(self, index: np.ndarray) -> Tensor:
        logits = self.logits(**self.inputs.batch(index, self.weights))
        extra = self.model.head.extra_loss()
        return self.loss(logits, self.targets[index], self.settings.label_smoothing) + (0 if extra is None else extra)

    def validate(self) -> dict[str, float]:
        if any(not layer.learns_in_training for layer in per_domain(self.model)):
            self.fit_training_domains()
        if self.validation_inputs is None:
            return {}
        guests = (self.model.known_domains & set(self.validation_inputs.domains)) - set(self.inputs.domains)
        fit_moments(self, self.logits, self.validation_inputs, sorted(guests), self.weights)
        with evaluating(self):
            logits = torch.cat([self.logits(**batch) for batch in self.validation_inputs.batches(self.weights)])
        targets = self.validation.class_numbers(self.model.labels)
        wanted = {"balanced_accuracy", self.settings.monitor} - {"loss"}
        probabilities = logits.float().softmax(-1).nan_to_num().cpu().numpy()
        subjects = self.validation.subjects
        losses = F.cross_entropy(logits.float().cpu(), torch.tensor(targets), reduction="none").numpy()
        weights = balancing_weights(targets, subjects) if self.settings.class_weights else subject_weights(subjects)
        return {"loss": float(np.mean(losses * weights)), **score(targets, probabilities, sorted(wanted), subjects)}


class Probe(Classification):
    """A frozen backbone runs once for each trial, and so does the head's pooling where it has no weights."""

    def stage(self, trials: Trials) -> Inputs:
        inputs, head = self.model.prepare(trials), self.model.head

        def packed(features: Features) -> np.ndarray:
            if head.fixed_embedding:
                return head.embed(features).float().cpu().numpy()
            return torch.cat([features.cls, features.tokens.flatten(1)], 1).float().cpu().numpy()

        def fill(array: np.ndarray) -> None:
            for index, batch in enumerate(inputs.batches(self.weights)):
                array[index * INFERENCE_BATCH :][:INFERENCE_BATCH] = packed(self.model.features(**batch))

        with evaluating(self.model):
            if cache.is_large(inputs.x.nbytes) and not self.model.backbone.takes_domains:
                size = packed(self.model.features(**inputs.batch(slice(1), self.weights))).shape[1]
                pooling = (head.name, head.options) if head.fixed_embedding else None
                backbone = self.model.backbone
                key = cache.key_of("features", inputs.x, backbone.fingerprint(), backbone.config, pooling)
                rows = cache.cached_array(key, (len(inputs), size), fill)
            else:
                rows = collect((packed(self.model.features(**b)) for b in inputs.batches(self.weights)), len(inputs))
        return Inputs(rows, inputs.subjects, inputs.domains)

    def logits(self, x: Tensor, subjects: np.ndarray, domains: np.ndarray) -> Tensor:
        head = self.model.head
        if head.fixed_embedding:
            return head.classifier(x)
        width = head.spec.width
        return head(Features(x[:, :width], x[:, width:].unflatten(1, head.spec.shape), subjects, domains))

    @contextmanager
    def exact_statistics(self) -> Iterator[None]:
        """The embeddings never change, so their mean and variance need not be estimated batch by batch."""
        first = next(self.model.head.classifier.children(), None)
        if not (self.model.head.fixed_embedding and isinstance(first, Standardize)):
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
def configured(model: EEGClassifier, settings: TrainSettings) -> Iterator[None]:
    """Freeze and regularise as `settings` say, for the length of a run."""
    base = [p for name, p in model.backbone.named_parameters() if p.requires_grad and ".lora_" not in name]
    frozen = base if settings.freeze_backbone else []
    paths = [module for module in model.modules() if isinstance(module, DropPath)]
    for depth, path in enumerate(paths):
        path.rate = settings.drop_path * depth / max(1, len(paths) - 1)
    for parameter in frozen:
        parameter.requires_grad_(False)
    try:
        yield
    finally:
        for parameter in frozen:
            parameter.requires_grad_(True)
        for path in paths:
            path.rate = 0.0


def is_probe(model: EEGClassifier, settings: TrainSettings) -> bool:
    fixed = settings.freeze_backbone and model.adapter is None and model.backbone.lora is None
    return fixed and settings.cache_features and not (settings.shift or settings.mask)


def train_model(
    model: EEGClassifier, train: Trials, validation: Trials, settings: TrainSettings, job: Job | str
) -> History:
    model.to(processes.device())
    with configured(model, settings):
        objective = (Probe if is_probe(model, settings) else Classification)(model, train, validation, settings)
        objective.fit_training_domains()
        with objective.exact_statistics() if isinstance(objective, Probe) else nullcontext():
            history = minimize(objective, job)
        objective.fit_training_domains()
    if not settings.freeze_backbone or model.backbone.lora:
        model.backbone.record_subjects([*train.subjects, *validation.subjects])
    model.eval()
    return history
