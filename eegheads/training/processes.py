"""Many processes, through accelerate."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from accelerate import Accelerator, DistributedDataParallelKwargs, PartialState
from accelerate.state import AcceleratorState, GradientState
from accelerate.utils import broadcast_object_list, parse_flag_from_env
from torch import nn

from eegheads.errors import EEGHeadsError, notice
from eegheads.utils.devices import Device, choose_device
from eegheads.utils.moved import old_names

__getattr__ = old_names(__name__)
T = TypeVar("T")


def _state() -> PartialState:
    return PartialState(cpu=parse_flag_from_env("ACCELERATE_USE_CPU") or not torch.accelerator.is_available())


def is_first() -> bool:
    return _state().is_main_process


def from_first(compute: Callable[[], T]) -> T:
    """What the first process computes, in every process. All of them must call this."""
    return broadcast_object_list([compute() if is_first() else None])[0]


def share_weights(module: nn.Module) -> None:
    """Give every process the first one's weights, before features or statistics are taken from a random start."""
    if _state().num_processes > 1:
        module.load_state_dict(from_first(lambda: {key: value.cpu() for key, value in module.state_dict().items()}))


@contextmanager
def _own_settings(device: torch.device) -> Iterator[None]:
    """accelerate keeps one precision and device for a process, but two fits may differ, and so may the caller."""
    process = _state()
    given = process.device
    if process.num_processes > 1 and (device.type, device.index or 0) != (given.type, given.index or 0):
        raise EEGHeadsError(
            f"Training on {device} was asked for, but the launcher gave {given} to this one of its "
            f"{process.num_processes} processes. Choose --device auto, and pick GPUs with CUDA_VISIBLE_DEVICES or the "
            "CPU with ACCELERATE_USE_CPU=1."
        )
    kept = [(kind._shared_state, dict(kind._shared_state)) for kind in (AcceleratorState, GradientState, PartialState)]
    for state, _ in kept[:2]:
        state.clear()
    process.device = device  # where mixed precision applies
    try:
        yield
    finally:
        for state, before in kept:
            state.clear()
            state.update(before)


@contextmanager
def accelerating(precision: str | None, device: Device = None, **logging: Any) -> Iterator[Accelerator]:
    """An accelerator for one run. `precision` None follows the launcher, and is float32 without one."""
    # Statistics are averaged after each epoch, where DDP would overwrite them with those of the first process.
    sharing = DistributedDataParallelKwargs(broadcast_buffers=False, find_unused_parameters=True)
    device = choose_device(device)
    on_cpu = device.type == "cpu"
    with _own_settings(device):
        try:
            accelerator = Accelerator(
                device_placement=False, cpu=on_cpu, mixed_precision=precision, kwargs_handlers=[sharing], **logging
            )
        except ValueError as error:
            raise EEGHeadsError(f"accelerate refused these settings: {error}") from None
        if on_cpu and accelerator.mixed_precision == "fp16":
            notice("fp16 needs a GPU, so this run is in float32. On a CPU, set train.precision=bf16.")
        try:
            yield accelerator
        finally:
            for tracker in accelerator.trackers:
                tracker.finish()


@contextmanager
def shared_statistics(module: nn.Module, accelerator: Accelerator) -> Iterator[None]:
    """Give every process the mean of the changes that they all made to the running statistics meanwhile."""
    count = accelerator.num_processes
    before = {name: value.clone() for name, value in module.named_buffers() if count > 1 and value.dtype != torch.bool}
    yield
    for name, start in before.items():
        buffer = module.get_buffer(name)
        # Comparing first keeps constants as they are, the infinities of a mask included.
        change = accelerator.reduce(torch.where(buffer == start, 0, buffer - start), "sum")
        buffer.copy_(start + (change / count if buffer.is_floating_point() else change // count))
