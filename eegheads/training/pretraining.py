"""Train a backbone without labels, by reconstruction and cut-and-fill (LAtte, section 4.4)."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from eegheads.backbones.base import BACKBONES, Backbone
from eegheads.backbones.lorentz_inception import LorentzInception
from eegheads.data.cache import key_of
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, notice
from eegheads.hub.format import fingerprint
from eegheads.layers.modes import evaluating
from eegheads.models.auto import is_architecture
from eegheads.models.base import Model
from eegheads.models.encoder import Encoder, Inputs
from eegheads.training import processes
from eegheads.training.augment import span_mask
from eegheads.training.building import seeded
from eegheads.training.loop import History, Job, Objective, minimize
from eegheads.training.recipes import Recipe, TrainSettings
from eegheads.utils.devices import Device, choose_device

_MOST_WEIGHTS = 4_000_000
_HELD_OUT = 0.1
_CLEARLY_BELOW = 0.99
DEFAULT_EPOCHS = 30


class _Decoder(nn.Module):
    """Each patch of tokens gives, with its neighbours, its own stretch of a target of (channels, length).

    LAtte's decoder squeezes a whole trial through 32 numbers, which hold next to nothing of an unseen one.
    """

    def __init__(self, tokens: Tensor, target: Tensor) -> None:
        super().__init__()
        (_, rows, patches, width), (_, channels, length) = tokens.shape, target.shape
        self.moments: list[Tensor] = []
        self.channels, self.length, self.stride = channels, length, max(1, round(length / patches))
        self.by_electrode = rows == channels
        inputs, outputs = (width, self.stride) if self.by_electrode else (rows * width, channels * self.stride)
        reach = 0 if patches == 1 else max(1, 4 // self.stride)
        seen = inputs * (2 * reach + 1)
        self.gain = 10 * float(target.std()) / math.sqrt(seen)  # so that one rate suits any width and target
        code = outputs if seen * outputs <= _MOST_WEIGHTS else max(1, _MOST_WEIGHTS // (seen + outputs))
        first = nn.Conv1d(inputs, code, 2 * reach + 1, padding=reach, bias=False)
        nn.init.zeros_(first.weight)  # training starts from the trivial answer
        self.layers = nn.Sequential(first, *([nn.Conv1d(code, outputs, 1, bias=False)] if code != outputs else []))

    def forward(self, tokens: Tensor) -> Tensor:
        maps = tokens.float().mT.flatten(0, 1) if self.by_electrode else tokens.float().mT.flatten(1, 2)
        # Features may start out tiny and outrun running statistics, so scoring measures them on training trials.
        fresh = self.training or not self.moments
        variance, mean = torch.var_mean(maps, (0, 2), correction=0, keepdim=True) if fresh else self.moments
        self.moments = [variance.detach(), mean.detach()]
        pieces = self.layers(((maps - mean) * self.gain * (variance + 1e-12).rsqrt()).to(tokens.dtype))
        answer = pieces.reshape(len(tokens), self.channels, self.stride, -1).mT.flatten(2)
        missing = self.length - answer.shape[-1]
        if abs(missing) <= self.stride:
            return F.pad(answer, (0, missing))
        return F.interpolate(answer, self.length, mode="linear")


class Reconstruction(Objective):
    """Answer a trial from its tokens. The trials under the mask `held_out` are only scored."""

    usual_spectrum: Tensor | None

    def __init__(self, backbone: Backbone, inputs: Inputs, recipe: Recipe, held_out: np.ndarray | None = None) -> None:
        task = recipe.pretrain
        rates: dict[str, Any] = {"lr": task.lr, "weight_decay": task.weight_decay, "schedule": "constant"}
        shared: dict[str, Any] = {"seed": recipe.train.seed, "precision": recipe.train.precision}
        held_out = np.zeros(len(inputs), bool) if held_out is None else held_out
        settings = TrainSettings(task.epochs, task.batch_size, optimizer="adam", **rates, **shared)
        super().__init__(int((~held_out).sum()), settings)
        self.backbone, self.inputs, self.task = backbone, inputs, task
        self.learned_from, self.held_out = np.flatnonzero(~held_out), np.flatnonzero(held_out)
        self.sample = self.learned_from[:: math.ceil(self.size / task.batch_size)]
        x = self._batch(self.learned_from[:: math.ceil(self.size / 256)])
        with evaluating(backbone):
            tokens = self._tokens(x[:2])
            # Tokens that ignore the sign, as those of a spectrum do, cannot give the waveform. They give spectra.
            blind = torch.allclose(tokens, self._tokens(-x[:2]), rtol=1e-4, atol=1e-5 * float(tokens.abs().max()))
        self.patches = min(tokens.shape[2], x.shape[-1])
        self.register_buffer("usual_spectrum", self._spectra(x).mean((0, 2), keepdim=True) if blind else None)
        self.decoder = _Decoder(tokens, self._target(x))

    def _batch(self, index: np.ndarray) -> Tensor:
        return self.inputs.batch(index, self.backbone.scale)["x"]

    def _tokens(self, x: Tensor) -> Tensor:
        tokens = self.backbone(x).tokens
        return self.backbone.in_time_order(tokens) if isinstance(self.backbone, LorentzInception) else tokens

    def _segments(self, x: Tensor) -> Tensor:
        return x[..., : x.shape[-1] // self.patches * self.patches].unflatten(-1, (self.patches, -1))

    def _spectra(self, x: Tensor) -> Tensor:
        return torch.fft.rfft(self._segments(x), norm="ortho").abs().log1p()

    def _target(self, x: Tensor) -> Tensor:
        return x if self.usual_spectrum is None else (self._spectra(x) - self.usual_spectrum).flatten(2)

    def _losses(self, x: Tensor, whole: bool) -> Tensor:
        """The mean squared error of the decoder, and that of answering zero."""
        target = self._target(x)
        weights = torch.ones_like(target)
        if not whole:
            mask = span_mask(x, self.task.span)
            x = torch.where(mask, x.mean(-1, keepdim=True) if self.task.fill == "mean" else 0.0, x)
            weights = F.adaptive_max_pool1d(mask.to(x.dtype), target.shape[-1])
        errors = torch.stack([self.decoder(self._tokens(x)) - target, target]).square()
        return (errors * weights).flatten(1).sum(1) / weights.sum()

    def forward(self, index: np.ndarray) -> Tensor:
        return self._losses(self._batch(self.learned_from[index]), bool(torch.rand(()) < self.task.reconstruction))[0]

    def validate(self) -> dict[str, float]:
        if not len(self.held_out):
            return {}
        total, shares = torch.zeros(2), {True: self.task.reconstruction, False: 1 - self.task.reconstruction}
        with evaluating(self), seeded(self.settings.seed):  # the same spans in every epoch
            self.decoder.moments = []
            self.decoder(self._tokens(self._batch(self.sample)))
            for index in np.array_split(self.held_out, math.ceil(len(self.held_out) / self.task.batch_size)):
                for whole in filter(shares.get, shares):
                    total += self._losses(self._batch(index), whole).cpu() * shares[whole] * len(index)
        return dict(zip(("loss", "trivial_loss"), (total / len(self.held_out)).tolist(), strict=True))


def learned_something(history: History) -> bool:
    """Whether the kept epoch's loss on held-out trials is at least 1% below that of the trivial answer."""
    return any(row["loss"] < _CLEARLY_BELOW * row["trivial_loss"] for row in history if "loss" in row)


def verdict(history: History) -> str:
    """How the kept epoch did on held-out trials, beside the trivial answer, in words."""
    if "loss" not in history[-1]:
        return "There were too few trials to hold any out, so it is unknown whether pretraining learned anything."
    best = min(history, key=lambda row: row["loss"])
    figures = (
        f"The loss on held-out trials is {best['loss']:.3f}, and the trivial answer has {best['trivial_loss']:.3f}."
    )
    if learned_something(history):
        return figures
    return f"Pretraining learned nothing of use. {figures} Give it more epochs or trials, or change pretrain.lr."


def pretrain_encoder(
    encoder: Encoder | Model, trials: Trials, recipe: Recipe, job: Job | str = "Pretraining"
) -> History:
    # The last trials, not random ones, whose neighbours may overlap them.
    held_out = np.arange(len(trials)) >= len(trials) - int(_HELD_OUT * len(trials))
    with seeded(recipe.train.seed):
        objective = Reconstruction(encoder.backbone, encoder.prepare(trials), recipe, held_out)
    if next(encoder.backbone.parameters(), None) is None:
        notice(
            f"The backbone {encoder.backbone.name} has no weights, so pretraining cannot change its features. "
            "Set pretrain.epochs=0."
        )
    history = minimize(objective, job)
    if not learned_something(history):
        notice(verdict(history))
    encoder.backbone.record_subjects(trials.subjects)
    return history


def usual_recipe(backbone: str) -> str:
    """The recipe whose band, rate and sizes suit a backbone that is to be pretrained."""
    if backbone == "lorentz-inception":
        return "latte"
    if backbone in BACKBONES.names():
        return "scratch" if BACKBONES[backbone].tied_to_montage else "finetune"
    return "scratch" if is_architecture(backbone) else "finetune"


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
    """Train a backbone without labels, by reconstructing trials and filling in spans that were cut out of them.

    The last tenth of the trials is held out, and the epoch that does best on it is kept. A notice says if that epoch
    does not beat a trivial answer that ignores the trial.

    Args:
        backbone: It is trained in place.
        trials: Trials with or without labels.
        recipe: A name from `eegheads list`, or a .toml file. Its `data` and `pretrain` tables apply, and the seed and
            precision of its `train` table.
        checkpoints: A folder for progress. The same call then goes on where a killed one stopped.
        log_with: The name of one of accelerate's trackers, such as "tensorboard".
        log_dir: Where that tracker writes.
        device: Where to compute, as in `fit`.
        **settings: Changes to the recipe. Here `epochs` means `pretrain.epochs`, which is 30 unless the recipe sets it.
            Name the others in full, as in `**{"pretrain.lr": 1e-4}`.

    Returns:
        A dict for each epoch, with its `epoch` and `train_loss`. With ten trials or more, it also has the `loss` on the
        held-out trials and the `trivial_loss`.

    Examples:
        >>> from eegheads import AutoBackbone, pretrain, simulate
        >>> trials = simulate(subjects=2, trials_each=10, seconds=1)
        >>> history = pretrain(AutoBackbone.create("eegnet", trials.signal), trials, epochs=2)
        >>> len(history), sorted(history[0])
        (2, ['epoch', 'loss', 'train_loss', 'trivial_loss'])
    """
    if "epochs" in settings:
        settings["pretrain.epochs"] = settings.pop("epochs")
    recipe = Recipe.load(recipe, settings)
    recipe = Recipe.load(recipe, {"pretrain.epochs": recipe.pretrain.epochs or DEFAULT_EPOCHS})
    if recipe.data.reject:
        raise EEGHeadsError("pretrain cannot obey data.reject, which only fit takes. Drop it.")
    encoder, trials = Encoder(backbone), trials.with_filters(recipe.data.steps)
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
