"""The modes that a module runs in. Where only a private name of torch can tell, its loss means the slow, safe way."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn


def is_eager() -> bool:
    """False under `torch.compile`, `torch.export` and `torch.func`, which need torch's own operations."""
    if torch.compiler.is_compiling():
        return False
    try:
        return not torch._C._are_functorch_transforms_active()
    except (AttributeError, TypeError):
        return False


def writes_to(tensor: Tensor) -> int | None:
    """A count that rises whenever the tensor is changed in place, or None where torch does not tell."""
    return None if tensor.is_inference() else getattr(tensor, "_version", None)


@contextmanager
def evaluating(module: nn.Module, gradients: bool = False) -> Iterator[None]:
    modes = {child: child.training for child in module.modules()}
    module.eval()
    try:
        with torch.set_grad_enabled(gradients):
            yield
    finally:
        for child, mode in modes.items():
            child.training = mode
