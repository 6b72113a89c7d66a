"""Train a backbone without labels, by reconstruction and cut-and-fill (LAtte, section 4.4)."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from eegheads.backbones.base import BACKBONES, Backbone
from eegheads.data.cache import key_of
from eegheads.data.trials import Trials
from eegheads.hub.format import fingerprint
from eegheads.layers.lorentz import Space
from eegheads.layers.regroup import Regroup
from eegheads.models.base import Model
from eegheads.models.encoder import Encoder, Inputs
from eegheads.training import processes
from eegheads.training.augment import span_mask
from eegheads.training.building import seeded
from eegheads.training.loop import History, Job, Objective, minimize
from eegheads.training.recipes import Recipe, TrainSettings
from eegheads.utils.devices import Device, choose_device

_CODE, _MAPS, _MOST_FEATURES = 32, 4, 100_000
DEFAULT_EPOCHS = 30


class Reconstruction(Objective):
    def __init__(self, backbone: Backbone, inputs: Inputs, recipe: Recipe) -> None:
        task = recipe.pretrain
        rates: dict[str, Any] = {"lr": task.lr, "weight_decay": task.weight_decay, "schedule": "constant"}
        shared: dict[str, Any] = {"seed": recipe.train.seed, "precision": recipe.train.precision}
        super().__init__(len(inputs), TrainSettings(task.epochs, task.batch_size, optimizer="adam", **rates, **shared))
        self.backbone, self.inputs, self.task = backbone, inputs, task
        spec, shape = backbone.feature_spec, inputs.x.shape[1:]
        # A hyperbolic backbone's rows are time windows, which LAtte joins by their centroid.
        self.windowed = isinstance(getattr(backbone, "space", None), Space)
        rows = 1 if self.windowed else spec.rows
        self.regroup = Regroup(spec, max_patches=max(1, _MOST_FEATURES // (rows * spec.width)))
        self.decoder = nn.Sequential(
            nn.Linear(rows * self.regroup.spec.patches * spec.width, _CODE),
            nn.ReLU(),
            nn.Linear(_CODE, math.prod(shape)),
            nn.Unflatten(1, (1, *shape)),
            nn.Conv2d(1, _MAPS, (3, 5), padding="same"),
            nn.ReLU(),
            nn.Conv2d(_MAPS, 1, 1),
        )

    def forward(self, index: np.ndarray) -> Tensor:
        x = self.inputs.batch(index, self.backbone.scale)["x"]
        whole = bool(torch.rand(()) < self.task.reconstruction)
        mask = torch.zeros_like(x, dtype=torch.bool) if whole else span_mask(x, self.task.span)
        fill = x.mean(-1, keepdim=True) if self.task.fill == "mean" else 0.0
        tokens = self.regroup(self.backbone(torch.where(mask, fill, x)).tokens)
        if self.windowed:
            tokens = self.get_submodule("backbone.space").centroid(tokens.transpose(1, 2))  # type: ignore[operator]
        errors = (self.decoder(tokens.flatten(1)).squeeze(1) - x).square()
        return errors.mean() if whole else errors[mask].mean()


def pretrain_encoder(
    encoder: Encoder | Model, trials: Trials, recipe: Recipe, job: Job | str = "Pretraining"
) -> History:
    with seeded(recipe.train.seed):
        objective = Reconstruction(encoder.backbone, encoder.prepare(trials), recipe)
    history = minimize(objective, job)
    encoder.backbone.record_subjects(trials.subjects)
    return history


def usual_recipe(backbone: str) -> str:
    """The recipe whose band, rate and sizes suit a backbone that is to be pretrained."""
    if backbone == "lorentz-inception":
        return "latte"
    return "scratch" if backbone in BACKBONES.names() and BACKBONES[backbone].tied_to_montage else "finetune"


def pretrain(
    backbone: Backbone,
    trials: Trials,
    recipe: str | Path | Recipe = "scratch",
    *,
    checkpoints: str | Path | None = None,
    log_with: Any = None,
    log_dir: str | Path | None = None,
    device: Device = None,
    **settings: Any,
) -> History:
    """Train `backbone` in place on all of `trials`, by the recipe's `data` and `pretrain`. Reads no label.

    `checkpoints`, `log_with`, `log_dir`, `device` and `settings` are as in `fit`.
    """
    if "epochs" in settings:
        settings["pretrain.epochs"] = settings.pop("epochs")
    recipe = Recipe.load(recipe, settings)
    recipe = Recipe.load(recipe, {"pretrain.epochs": recipe.pretrain.epochs or DEFAULT_EPOCHS})
    encoder, trials = Encoder(backbone), trials.with_filters([recipe.data.filter])
    encoder.use_alignment(recipe.data.align, recipe.data.align_options)
    processes.share_weights(backbone)

    def key() -> str:
        content = [*map(key_of, trials.chunks()), key_of(trials.domains)]
        return key_of(recipe, content, backbone.config, fingerprint(backbone.state_dict()))

    job = Job.of(checkpoints, key, log_with, log_dir, choose_device(device, backbone)).named("Pretraining")
    encoder.to(job.device).calibrate(trials)
    history = pretrain_encoder(encoder, trials, recipe, job)
    backbone.eval()
    return history
