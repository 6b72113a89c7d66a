"""Encode a trial that is longer than a network can read, in pieces whose tokens are joined along time."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from eegheads.errors import notice
from eegheads.features import Features


def layout(patches: int, most: float) -> tuple[list[int], int]:
    """The first patch of each piece, and the patches in each. They are equal, so the last may overlap its neighbour."""
    size = math.ceil(patches / max(1, math.ceil(patches / most)))
    return [min(start, patches - size) for start in range(0, patches, size)], size


def announce(name: str, patches: int, most: float, seconds: float) -> None:
    if (count := len(layout(patches, most)[0])) > 1:
        notice(
            f"{name} reads up to {seconds:g} s at once, so each trial is encoded in {count} pieces, whose tokens are "
            "joined along time."
        )


def in_pieces(encode: Callable[[Tensor], Features], x: Tensor, patch: int, hop: int, most: float) -> Features:
    """`encode` reads up to `most` patches of `x`, which is (batch, ..., samples). The pieces' `cls` are averaged.

    The pieces go through in one pass, with the trial outermost, as subject adapters and inner layers need.
    """
    starts, size = layout((x.shape[-1] - patch) // hop + 1, most)
    if len(starts) == 1:
        return encode(x)
    pieces = torch.stack([x.narrow(-1, start * hop, patch + (size - 1) * hop) for start in starts], 1)
    found = encode(pieces.flatten(0, 1))
    *whole, last = found.tokens.unflatten(0, (-1, len(starts))).unbind(1)
    tokens = torch.cat([*whole, last[:, :, starts[-2] + size - starts[-1] :]], 2)
    return Features(found.cls.unflatten(0, (-1, len(starts))).mean(1), tokens)
