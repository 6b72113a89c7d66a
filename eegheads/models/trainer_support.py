"""What the transformers Trainer needs of a model when it smooths labels.

The Trainer then keeps the labels to itself, and reads `logits` from what the model returns. Every other caller without
labels expects a bare tensor, and the one argument that can mark the Trainer's call is `num_items_in_batch`. A model
that always accepted it would change how a custom loss is scaled, so it is accepted from a Trainer that smooths, alone.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from eegheads.errors import EEGHeadsError


@dataclass
class Switch:
    """A truth value that can change after it was handed out."""

    on: bool = False

    def __bool__(self) -> bool:
        return self.on


class TrainerConfig:
    """The `config` that the Trainer and its loggers look for. The model's real settings are in `to_saved`."""

    def __init__(self) -> None:
        self._smooths, self._refuses = Switch(), False

    def new_trainer(self, refuses: bool = False) -> Switch:
        """Whether the Trainer that is being built smooths labels, which it reveals only later."""
        self._smooths, self._refuses = Switch(), refuses
        return self._smooths

    @property
    def problem_type(self) -> str:
        """The Trainer reads this only if it smooths labels."""
        if self._refuses:
            raise EEGHeadsError("The Trainer's label smoothing needs one class a trial. Set label_smoothing_factor=0.")
        self._smooths.on = True
        return "single_label_classification"

    def to_dict(self) -> dict[str, Any]:
        return {}

    def to_json_string(self) -> str:
        return "{}"


class _Carrying(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, logits: Tensor, loss: Tensor) -> Tensor:
        context.one = torch.ones_like(loss)
        return logits.clone()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        return gradient, context.one


def carrying(logits: Tensor, loss: Tensor) -> Tensor:
    """The same logits. A loss that is computed from them gains the gradient of `loss`, as if that had been added."""
    device = logits.device.type
    half = torch.is_autocast_enabled(device) and torch.get_autocast_dtype(device) == torch.float16
    if half or (torch.distributed.is_available() and torch.distributed.is_initialized()):
        raise EEGHeadsError(
            "With fp16 or several processes, the Trainer's label smoothing would give the head's extra loss the wrong "
            "weight. Set label_smoothing_factor=0, or train in one process without fp16."
        )
    return _Carrying.apply(logits, loss)
