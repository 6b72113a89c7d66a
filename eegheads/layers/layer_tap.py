"""Read an inner block of a backbone, or a learned mix of them all, in place of the last."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, Literal, TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from eegheads.errors import EEGHeadsError

T = TypeVar("T")
LayerChoice = int | Literal["mix"]
_QUICKER = 10.0  # the mix has few weights, which must move far at a rate that was chosen for the head


class LayerTap(nn.Module):
    """The chosen output replaces that of the last block, so the backbone's final steps make its tokens as usual."""

    def __init__(self, layer: LayerChoice, depth: int) -> None:
        super().__init__()
        if depth < 1:
            raise EEGHeadsError("This backbone has no repeated blocks to choose from. Drop the setting layer.")
        if layer != "mix" and not (type(layer) is int and 1 <= layer <= depth):
            raise EEGHeadsError(f'The layer must be "mix" or from 1 to {depth}, the number of blocks; found {layer!r}.')
        self.layer = layer
        self.logits = nn.Parameter(torch.zeros(depth)) if layer == "mix" else None

    @property
    def shares(self) -> Tensor:
        """How much each block counts in the mix."""
        assert self.logits is not None
        return (_QUICKER * self.logits).softmax(0)

    def _chosen(self, outputs: list[Tensor]) -> Tensor:
        if any(each.shape != outputs[0].shape for each in outputs):
            raise EEGHeadsError(
                "The blocks of this backbone differ in shape, so only the last can be read. Drop layer."
            )
        if isinstance(self.layer, int):
            return outputs[self.layer - 1]
        # A residual stream grows with depth, so each block is normalised before it is weighed.
        return torch.stack([F.layer_norm(each, each.shape[-1:]) for each in outputs], -1) @ self.shares.to(
            outputs[0].dtype
        )

    @contextmanager
    def applied(self, blocks: Sequence[nn.Module]) -> Iterator[None]:
        outputs: list[Tensor] = []

        def note(block: nn.Module, inputs: Any, output: Any) -> Any:
            outputs.append(output[0] if isinstance(output, tuple) else output)
            if len(outputs) < len(blocks):
                return None
            chosen = self._chosen(outputs)
            return (chosen, *output[1:]) if isinstance(output, tuple) else chosen

        with ExitStack() as hooks:
            for block in blocks:
                hooks.enter_context(block.register_forward_hook(note))
            yield
        if len(outputs) != len(blocks):
            raise EEGHeadsError("This backbone does not call each of its blocks once, so none can be read. Drop layer.")


def from_each_layer(run: Callable[[], T], blocks: Sequence[nn.Module], layers: Sequence[int | None]) -> Iterator[T]:
    """What `run` gives under a tap on each of `layers`, where None is the last. The blocks compute only once."""
    outputs: list[Any] = []
    with ExitStack() as hooks:
        for block in blocks if any(layers) else ():
            hooks.enter_context(block.register_forward_hook(lambda _, __, output: outputs.append(output)))
        last = run()
    for layer in layers:
        if layer is None:
            yield last
            continue
        with ExitStack() as replaced:
            for block in blocks:
                block.forward = lambda *_, known=outputs[layer - 1], **__: known
                replaced.callback(delattr, block, "forward")
            found = run()
        yield found
