"""The one place where a token grid is given the shape that a head needs."""

import math
from typing import Any

from torch import Tensor, nn
from torch.nn import functional as F

from eegheads.features import FeatureSpec


class TimeCourse(FeatureSpec):
    """The spec of tokens that only their order places in time, so that their mean forgets when anything happened.

    It steers a head's defaults, and otherwise counts as the plain spec of its shape.
    """

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FeatureSpec) and self.shape == other.shape

    __hash__ = FeatureSpec.__hash__


class Regroup(nn.Module):
    """Reshape (batch, rows, patches, width) by up to four steps, in this order.

    1. `max_patches`: average neighbouring patches until no more than that remain.
    2. `max_width`: project a wider grid down, with `learned` weights or else by averaging neighbours.
    3. `virtual_rows`: where there is a single row, split its width into a near-square grid, padded with zeros.
    4. `sequence`: read rows × patches as a single row, patch by patch, so that neighbours are close in time.
    """

    def __init__(
        self,
        spec: FeatureSpec,
        max_patches: int | None = None,
        max_width: int | None = None,
        virtual_rows: bool = False,
        sequence: bool = False,
        learned: bool = True,
    ) -> None:
        super().__init__()
        rows, patches, width = spec.shape
        self.steps: dict[str, Any] = {}
        self.projection: nn.Linear | None = None
        if max_patches is not None and patches > max_patches:
            self.steps["average_patches_to"] = patches = max_patches
        if max_width is not None and width > max_width:
            self.projection = nn.Linear(width, max_width, bias=False) if learned else None
            self.steps["project_width_to" if learned else "average_width_to"] = width = max_width
        if virtual_rows and (rows == 1 or width == 1):
            rows, width = _near_square(rows * width)
            self.steps["virtual_rows"] = [rows, width]
        if sequence and rows > 1:
            rows, patches = 1, rows * patches
            self.steps["sequence"] = True
        self.spec = FeatureSpec(rows, patches, width)

    def forward(self, tokens: Tensor) -> Tensor:
        if patches := self.steps.get("average_patches_to"):
            tokens = F.adaptive_avg_pool2d(tokens, (patches, tokens.shape[-1]))
        if self.projection is not None:
            tokens = self.projection(tokens)
        if width := self.steps.get("average_width_to"):
            tokens = F.adaptive_avg_pool2d(tokens, (tokens.shape[-2], width))
        if grid := self.steps.get("virtual_rows"):
            flat = tokens.transpose(1, 2).flatten(2)
            tokens = F.pad(flat, (0, math.prod(grid) - flat.shape[-1])).unflatten(-1, grid).transpose(1, 2)
        if self.steps.get("sequence"):
            tokens = tokens.transpose(1, 2).flatten(1, 2).unsqueeze(1)
        return tokens


def _near_square(size: int) -> tuple[int, int]:
    most = max(2, math.isqrt(size))
    rows = next((rows for rows in range(most, 1, -1) if size % rows == 0), most)
    return rows, max(2, math.ceil(size / rows))
