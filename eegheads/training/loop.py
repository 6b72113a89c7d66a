"""The one training loop."""

import math
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from accelerate import Accelerator
from accelerate.utils import broadcast_object_list
from torch import Tensor, nn
from torch.amp import GradScaler
from torch.optim import Optimizer

from eegheads.data.cache import key_of
from eegheads.errors import EEGHeadsError, notice
from eegheads.training import processes
from eegheads.training.building import seeded
from eegheads.training.optimizers import build_optimizers, build_schedule
from eegheads.training.recipes import TrainSettings
from eegheads.training.resuming import History, LoopState
from eegheads.utils.devices import Device, choose_device
from eegheads.utils.progress import track


@dataclass(frozen=True)
class Job:
    """What to call a run of the loop, where it keeps its progress, which tracker it reports to, and its device."""

    title: str
    checkpoints: Path | None = None
    log_with: Any = None
    log_dir: Path | None = None
    device: Device = None

    @staticmethod
    def of(
        checkpoints: str | Path | None,
        key: Callable[[], str],
        log_with: Any,
        log_dir: str | Path | None,
        device: Device,
    ) -> "Job":
        """A job whose progress, if it keeps any, is in a folder of `checkpoints` that `key` names."""
        progress = Path(checkpoints, key()) if checkpoints else None
        return Job("", progress, log_with, Path(log_dir) if log_dir else None, device)

    def named(self, title: str) -> "Job":
        return replace(self, title=title)


class Objective(nn.Module):
    """What the loop minimises. `forward` takes the numbers of a batch of training examples and gives their loss."""

    def __init__(self, size: int, settings: TrainSettings) -> None:
        super().__init__()
        self.size, self.settings = size, settings

    def batches(self, rng: np.random.Generator) -> list[np.ndarray]:
        """One epoch. The batches are of near-equal size, so the last one is never a noisy handful."""
        return np.array_split(rng.permutation(self.size), math.ceil(self.size / self.settings.batch_size))

    def start_epoch(self, epoch: int) -> None:
        self.train()

    def waiting(self, epoch: int) -> list[Tensor]:
        """The weights that must not learn yet."""
        return []

    def validate(self) -> dict[str, float]:
        """Scores on the validation data, `loss` among them; empty where there is none."""
        return {}


def minimize(objective: Objective, job: Job | str) -> History:
    """Train, and leave `objective` with the weights of its best validation epoch, the same in every process."""
    job = Job(job) if isinstance(job, str) else job
    settings = objective.settings
    logging = {"log_with": job.log_with, "project_dir": job.log_dir or "logs"}
    device = choose_device(job.device, objective)
    with processes.accelerating(settings.precision, device, **logging) as accelerator:
        if job.log_with is not None:
            if not accelerator.log_with:
                raise EEGHeadsError(f"The tracker {job.log_with} is not installed. Install it, or drop --log-with.")
            accelerator.init_trackers("eegheads", {key: str(value) for key, value in vars(settings).items()})
        history = _train(objective.to(device), job, accelerator)
    if objective.waiting(best_epoch(history, settings)):
        notice("The best epoch came before the subject adapter began to learn, so it does nothing. See adapter_delay.")
    return history


def _train(objective: Objective, job: Job, accelerator: Accelerator) -> History:
    settings, steps = objective.settings, len(_steps(objective, accelerator, 0))
    optimizers = build_optimizers(objective, settings)
    schedules = [build_schedule(optimizer, settings, steps) for optimizer in optimizers]
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # DDP's name for broadcast_buffers changed
        wrapped = accelerator.prepare(objective)
    scaler = accelerator.scaler or GradScaler(enabled=False)
    path = job.checkpoints and job.checkpoints / f"{key_of(job.title, accelerator.num_processes)}.safetensors"
    state = LoopState(objective, optimizers, scaler, path)
    state.read(job.title)
    with warnings.catch_warnings(action="ignore"):  # torch objects to a schedule that moves without its optimiser
        for schedule in schedules * (len(state.history) * steps):
            schedule.step()

    def step(batches: list[np.ndarray], epoch: int) -> Tensor:
        loss = _accumulate(wrapped, batches, scaler, accelerator)
        for gradient in (weights.grad for weights in objective.waiting(epoch) if weights.grad is not None):
            gradient.zero_()  # they cannot be frozen, since the processes expect their gradient
        update(objective, optimizers, scaler, settings.clip)
        for schedule in schedules:
            schedule.step()
        return loss

    remaining = range(len(state.history) + 1, 1 if state.finished else settings.epochs + 1)
    for epoch in track(remaining, job.title, len(remaining) * accelerator.is_main_process):
        objective.start_epoch(epoch)
        with (
            seeded(settings.seed, epoch, accelerator.process_index),
            processes.shared_statistics(objective, accelerator),
        ):
            losses = [step(batches, epoch) for batches in _steps(objective, accelerator, epoch)]
        loss = float(accelerator.reduce(torch.stack(losses).mean(), "mean"))
        if not math.isfinite(loss):
            raise EEGHeadsError(f"The loss is not finite in epoch {epoch}. Lower train.lr, and check the data's unit.")
        # Every process validates, and the first one's figures decide, so that all stop together.
        state.history += broadcast_object_list([{"epoch": epoch, "train_loss": loss, **objective.validate()}])
        accelerator.log({f"{job.title}/{k}": v for k, v in state.history[-1].items() if v is not None}, step=epoch)
        stale = epoch - best_epoch(state.history, settings)
        if not stale:
            state.best = {key: value.clone() for key, value in objective.state_dict().items()}
        out_of_patience = settings.patience is not None and stale >= settings.patience and epoch >= settings.min_epochs
        state.finished = out_of_patience or epoch == settings.epochs
        if accelerator.is_main_process:
            state.write()
        if state.finished:
            break
    objective.load_state_dict(state.best)
    return state.history


def _steps(objective: Objective, accelerator: Accelerator, epoch: int) -> list[list[np.ndarray]]:
    """This process's batches for each optimiser step. The first few come round again if that evens out the shares."""
    batches = objective.batches(np.random.default_rng([objective.settings.seed, epoch]))
    count = accelerator.num_processes
    padded = math.ceil(len(batches) / count) * count
    own = [batches[index % len(batches)] for index in range(accelerator.process_index, padded, count)]
    size = objective.settings.accumulate
    return [own[start : start + size] for start in range(0, len(own), size)]


def _accumulate(
    objective: nn.Module, batches: list[np.ndarray], scaler: GradScaler, accelerator: Accelerator
) -> Tensor:
    """The loss of `batches` as if they were one, with its gradient left in the weights."""
    losses, total = [], sum(map(len, batches))
    for count, batch in enumerate(batches, start=1):
        with accelerator.no_sync(objective) if count < len(batches) else nullcontext():
            loss = objective(batch) * (len(batch) / total)
            scaler.scale(loss).backward()
        losses.append(loss.detach())
    return torch.stack(losses).sum()


def update(module: nn.Module, optimizers: list[Optimizer], scaler: GradScaler, clip: float | None) -> None:
    """One step of all optimisers. accelerate's wrappers would each renew the scale, and so unscale the next twice."""
    if clip:
        for optimizer in optimizers:
            scaler.unscale_(optimizer)
        nn.utils.clip_grad_norm_(module.parameters(), clip)
    for optimizer in optimizers:
        scaler.step(optimizer)
        optimizer.zero_grad()
    scaler.update()


def best_epoch(history: History, settings: TrainSettings) -> int:
    """By the monitored score, with the loss to break ties; without validation, the last."""
    if "loss" not in history[-1]:
        return len(history)
    if settings.monitor == "loss":
        return int(min(history, key=lambda row: row["loss"])["epoch"])
    return int(max(history, key=lambda row: (row.get(settings.monitor) or 0.0, -row["loss"]))["epoch"])
