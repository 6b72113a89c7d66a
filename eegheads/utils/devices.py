"""The one place that chooses where to compute."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import torch
from torch import nn

from eegheads.errors import EEGHeadsError

Device = str | torch.device | None


def device_of(module: nn.Module) -> torch.device:
    """Where the tensors of `module` are; the CPU if it has none."""
    return next((tensor.device for tensor in (*module.parameters(), *module.buffers())), torch.device("cpu"))


def _accelerators() -> tuple[str, int]:
    """The kind of this machine's accelerators and their number. torch is built for one kind at most."""
    present = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
    return ("cpu", 0) if present is None else (present.type, torch.accelerator.device_count())


def _best() -> str:
    on_cpu = os.environ.get("ACCELERATE_USE_CPU", "").lower() in ("1", "true", "yes")  # as `accelerate launch --cpu`
    return "cpu" if on_cpu else _accelerators()[0]


def choose_device(device: Device = None, module: nn.Module | None = None) -> torch.device:
    """The device that was asked for, or an error if this machine lacks it.

    None and "auto" mean the accelerator that `module` is on already, or else the machine's accelerator, or else the
    CPU. Under a launcher, an accelerator without a number is the one that belongs to this process.
    """
    if device is None or device == "auto":
        if module is not None and device_of(module).type != "cpu":
            return device_of(module)
        device = _best()
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError):
        raise EEGHeadsError(f"Unknown device {device!r}. Choose from: auto, cpu, cuda, cuda:N, mps.") from None
    if chosen.type == "cpu":
        return torch.device("cpu")
    kind, count = _accelerators()
    count *= kind == chosen.type
    if (chosen.index or 0) >= count:
        raise EEGHeadsError(
            f"The device {device} was asked for, but torch finds {count or 'no'} {chosen.type} device"
            f"{'s' * (count > 1)} here. Choose --device auto or cpu."
        )
    return torch.device(
        chosen.type, int(os.environ.get("LOCAL_RANK", 0)) % count if chosen.index is None else chosen.index
    )


@contextmanager
def placed(module: nn.Module, device: Device) -> Iterator[None]:
    """Keep `module` on `device` for a while. With None, it stays where it is."""
    home = device_of(module)
    if device is None or (chosen := choose_device(device, module)) == home:
        yield
        return
    module.to(chosen)
    try:
        yield
    finally:
        module.to(home)


def forked_rng() -> AbstractContextManager[None]:
    """Put the random state back afterwards, on the CPU and on every accelerator, since `manual_seed` seeds them all."""
    present = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
    if present is None:
        return torch.random.fork_rng([])
    return torch.random.fork_rng(range(torch.accelerator.device_count()), device_type=present.type)
