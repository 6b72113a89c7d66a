"""Choose layers by name, and run them with other weights for each trial."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from eegheads.errors import EEGHeadsError, listing, notice
from eegheads.layers.modes import evaluating

Layer = nn.Linear | nn.Conv1d | nn.Conv2d
_LARGE_TERM = 50_000  # numbers, below which a loop over people costs more than a copy for each trial
_AS_SAVED = ContextVar("as_saved", default=False)


def adaptable_layers(root: nn.Module) -> dict[str, Layer]:
    """Linear and convolution layers by name, as they are called without any shared LoRA around them."""
    return {
        name.removesuffix(".base_layer"): module
        for name, module in root.named_modules()
        if isinstance(module, Layer) and ".lora_" not in name and not name.startswith("adapter.")
    }


def matches(name: str, pattern: str) -> bool:
    """A pattern is a whole name or its last parts, with * as a wildcard."""
    return fnmatchcase(name, pattern) or fnmatchcase(name, f"*.{pattern}")


def choose(layers: dict[str, Layer], patterns: Sequence[str]) -> list[str]:
    if not layers:
        raise EEGHeadsError("This backbone has no weights to adapt. Choose another, or the recipe linear-probe.")
    chosen = [name for name in layers if any(matches(name, pattern) for pattern in patterns)]
    if not chosen:
        raise EEGHeadsError(
            f"No layer matches the targets {listing(patterns)}. Give --adapter none, or choose from: "
            f"{listing(layers, 30)}."
        )
    if idle := [pattern for pattern in patterns if not any(matches(name, pattern) for name in chosen)]:
        notice(f"No layer matches the adapter targets {listing(idle)}; the others apply.")
    return chosen


def _called(*_: object) -> None:
    """Does nothing. torch's `TransformerEncoderLayer` reads its layers' weights directly unless one has a hook."""


def keep_called(layer: nn.Module) -> None:
    if not getattr(layer, "always_called", False):
        layer.register_forward_pre_hook(_called)
        layer.always_called = True  # type: ignore[assignment]


@contextmanager
def as_saved() -> Iterator[None]:
    """While this lasts, targets are taken as they are, since what was saved must open whatever it was made with."""
    token = _AS_SAVED.set(True)
    try:
        yield
    finally:
        _AS_SAVED.reset(token)


def effective(root: Any, chosen: list[str], named: Sequence[str], run: Callable[[Tensor], list[Tensor]]) -> list[str]:
    """Those of the `chosen` layers of `root` whose output reaches what `run` gives for an input.

    A layer that does not is left out if it was chosen by default or by a wildcard, and is an error if it was `named`.
    """
    layers = adaptable_layers(root)
    dead = [] if _AS_SAVED.get() else _dead(root, {name: layers[name] for name in chosen}, run)
    asked = [name for name in dead if any("*" not in pattern and matches(name, pattern) for pattern in named)]
    if asked or len(dead) == len(chosen):
        raise EEGHeadsError(
            f"An adapter on {listing(asked or dead, 4)} could not change the output: the network reads that layer's "
            "weights without calling it, or does not use its result. Choose other targets."
        )
    if dead and named:
        notice(f"Left out the adapter targets {listing(dead, 4)}, which could not change the output.")
    for name in set(chosen) - set(dead):
        keep_called(layers[name])
    return [name for name in chosen if name not in dead]


def _dead(root: Any, layers: dict[str, Layer], run: Callable[[Tensor], list[Tensor]]) -> list[str]:
    backbone = getattr(root, "backbone", root)
    shape, like = (2, len(backbone.input_signal.ch_names), backbone.input_signal.n_times), backbone.scale
    x = torch.randn(shape, generator=torch.Generator().manual_seed(0)).to(like)
    with torch.inference_mode(False), evaluating(root, gradients=True), ExitStack() as hooks:
        nudges = [like.new_zeros(()).requires_grad_() for _ in layers]
        for layer, nudge in zip(layers.values(), nudges, strict=True):
            hooks.enter_context(layer.register_forward_hook(lambda _, __, output, nudge=nudge: output + nudge))
        total = torch.stack([output.sum() for output in run(x)]).sum()
        slopes = torch.autograd.grad(total, nudges, allow_unused=True) if total.requires_grad else [None] * len(layers)
    return [name for name, slope in zip(layers, slopes, strict=True) if slope is None]


def default_targets(backbone: nn.Module) -> list[str]:
    """The ungrouped layers that the backbone names in `adapter_targets`, or else all of them."""
    layers = {name: layer for name, layer in adaptable_layers(backbone).items() if getattr(layer, "groups", 1) == 1}
    roles = getattr(backbone, "adapter_targets", ())
    return [name for name in layers if any(matches(name, role) for role in roles)] or list(layers)


def _convolve(layer: nn.Conv1d | nn.Conv2d, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    if isinstance(layer.padding, str):
        spans = [step * (size - 1) for step, size in zip(layer.dilation, layer.kernel_size, strict=True)]
        totals = spans if layer.padding == "same" else []
    else:
        totals = [2 * side for side in layer.padding]
    sides = [side for total in reversed(totals) for side in (total // 2, total - total // 2)]
    if any(sides):
        x = F.pad(x, sides, "constant" if layer.padding_mode == "zeros" else layer.padding_mode)
    convolve = F.conv1d if isinstance(layer, nn.Conv1d) else F.conv2d
    return convolve(x, weight, bias, layer.stride, 0, layer.dilation, layer.groups)


def _operation(layer: Layer) -> Callable[[Tensor, Tensor, Tensor | None], Tensor]:
    """The layer as a function of input, weight and bias. The private method, which layers override, is only faster."""
    return F.linear if isinstance(layer, nn.Linear) else getattr(layer, "_conv_forward", partial(_convolve, layer))


@dataclass(frozen=True)
class Term:
    """What a person's vector adds to the weight of one layer.

    With a `rank`, the vector holds two thin matrices, *down* and *up*, and the weight gains `scale` · up · down.
    Without one, the weight gains `scale` times the vector itself.

    Args:
        name: The layer's name in the model, as `target_shapes` gives it.
        shape: The shape of the layer's weight.
        rank: The inner size of the two matrices, or None for a change of full rank.
        scale: The factor on the change.

    Examples:
        >>> from eegheads import Term
        >>> Term("backbone.spatial", shape=(16, 64), rank=2).size
        160
    """

    name: str
    shape: tuple[int, ...]
    rank: int | None
    scale: float = 1.0

    @property
    def fan_in(self) -> int:
        """The number of inputs that feed one output of the layer."""
        return math.prod(self.shape[1:])

    @property
    def size(self) -> int:
        """The length of the vector that this term takes."""
        return self.shape[0] * self.fan_in if self.rank is None else self.rank * (self.shape[0] + self.fan_in)

    def start(self, deviation: float | None = None) -> Tensor:
        """A vector that changes nothing yet, because *up* is zero.

        Args:
            deviation: The standard deviation of the random *down*. By default it is one over the root of `fan_in`.

        Returns:
            A tensor of (size,).
        """
        vector = torch.zeros(self.size)
        if self.rank is not None:
            vector[: self.rank * self.fan_in].normal_(std=deviation or self.fan_in**-0.5)
        return vector

    def factors(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """Split vectors into their two matrices. The term must have a rank.

        Args:
            vectors: (batch, size).

        Returns:
            *up* as (batch, outputs, rank) with the scale in it, and *down* as (batch, rank, fan_in).
        """
        assert self.rank is not None
        down, up = vectors.split([self.rank * self.fan_in, self.rank * self.shape[0]], -1)
        return self.scale * up.unflatten(-1, (-1, self.rank)), down.unflatten(-1, (self.rank, -1))

    def weights(self, layer: Layer, vectors: Tensor) -> Tensor:
        """The layer's whole weight under each vector.

        Args:
            layer: The layer that `name` refers to.
            vectors: (batch, size).

        Returns:
            A tensor of `(batch, *shape)`.
        """
        if self.rank is not None:
            return layer.weight + torch.bmm(*self.factors(vectors)).view(-1, *self.shape)
        weights = layer.weight + self.scale * vectors.unflatten(-1, self.shape)
        return getattr(layer, "project", lambda same: same)(weights)

    def run(self, layer: Layer, vectors: Tensor, x: Tensor, owners: Tensor | None = None) -> Tensor:
        """Run the layer with other weights for each trial.

        Args:
            layer: The layer that `name` refers to.
            vectors: (batch, size).
            x: The layer's input. A backbone may fold other axes into the batch, as long as the trial stays outermost.
            owners: Where trials share vectors, the row of `vectors` that each trial takes, as (batch,).

        Returns:
            The layer's output, in its usual shape.
        """
        if owners is not None:
            if self.rank and isinstance(layer, nn.Linear) and self.size > max(_LARGE_TERM, x.numel() // len(owners)):
                return self._run_by_owner(layer, vectors, x, owners)
            vectors = vectors.index_select(0, owners)
        operation = _operation(layer)

        def each(weights: Tensor, bias: Tensor | None = None) -> Tensor:
            # Mixed precision does not reach a convolution under vmap, so both sides take the layer's type.
            trials = x.unflatten(0, (len(vectors), -1)).to(layer.weight.dtype)
            return torch.vmap(operation, (0, 0, None))(trials, weights.to(trials.dtype), bias)

        if self.rank is None:
            return each(self.weights(layer, vectors), layer.bias).flatten(0, 1)
        output = type(layer).forward(layer, x)  # type: ignore[arg-type]
        up, down = self.factors(vectors)
        if isinstance(layer, nn.Linear):
            narrow = x.reshape(len(vectors), -1, self.fan_in) @ down.mT
            return torch.baddbmm(output.reshape(len(vectors), -1, self.shape[0]), narrow, up.mT).view(output.shape)
        if layer.groups > 1:
            return output + each((up @ down).view(-1, *self.shape)).flatten(0, 1)
        narrow = each(down.unflatten(-1, self.shape[1:]))
        return output + (up.unsqueeze(1) @ narrow.flatten(3)).view(output.shape)

    def _run_by_owner(self, layer: nn.Linear, vectors: Tensor, x: Tensor, owners: Tensor) -> Tensor:
        """Gather each person's trials and not each trial's weights, since here the weights are the larger."""
        order, counts = owners.argsort(), owners.bincount(minlength=len(vectors)).tolist()
        groups = x.reshape(len(owners), -1, self.fan_in)[order].split(counts)
        ups, downs = self.factors(vectors)
        changes = [F.linear(F.linear(own, down), up) for own, up, down in zip(groups, ups, downs, strict=True)]
        output = type(layer).forward(layer, x)
        return output + torch.cat(changes)[order.argsort()].view(output.shape)
