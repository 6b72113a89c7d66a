import math
from typing import Literal

import torch
from torch import Tensor

from eegheads.errors import EEGHeadsError
from eegheads.features import Features, FeatureSpec
from eegheads.geometry import spd
from eegheads.geometry.precision import precise, working_dtype
from eegheads.heads.base import HEADS, Head, Summary, linear_classifier
from eegheads.layers.regroup import Regroup
from eegheads.layers.stiefel import StiefelMaps
from eegheads.utils.options import Count, Depth, Share

_RIDGE = 1e-5
_RECTIFY_AT = 1e-4


@HEADS.register("matt")
class MAttHead(Head):
    """Manifold attention among the covariances of consecutive segments."""

    def __init__(
        self,
        spec: FeatureSpec,
        num_labels: int,
        segments: Depth = 3,
        size: Count | None = None,
        max_width: Count = 32,
        standardize: bool | Literal["auto"] = "auto",
        dropout: Share = 0.0,
        summary: Summary | None = "auto",
    ) -> None:
        super().__init__(spec, num_labels)
        self.regroup = Regroup(spec, max_width=max_width, sequence=True)
        _, steps, width = self.regroup.spec.shape
        size = size or math.ceil(0.9 * width)
        if size > width:
            raise EEGHeadsError(f"matt maps {width} features to no more than {width}; size is {size}. Lower it.")
        self.segments = max(1, min(segments, steps // 2))
        self.lengths = [steps // self.segments + (index < steps % self.segments) for index in range(self.segments)]
        self.maps = StiefelMaps(3, width, size)
        inputs = self.use_summary(summary, otherwise=None) + self.segments * spd.triangle_size(size)
        # Logarithms of nearly singular matrices are large, and would drown a summary.
        scaled = self.settle("standardize", standardize, bool(self.summary), False)
        self.classifier = linear_classifier(inputs, num_labels, scaled, dropout)

    def _attend(self, features: Features) -> tuple[Tensor, Tensor]:
        """The attention weights, and the logarithms of the attended matrices."""
        with precise(self.regroup(features.tokens).squeeze(1), torch.float32) as sequence:
            covariances = torch.stack([spd.covariance(part) for part in sequence.split(self.lengths, 1)], 1)
            points = covariances / spd.trace(covariances).clamp_min(1e-20) + _RIDGE * spd.identity_like(covariances)
            query, key, value = spd.logm(self.maps(points)).flatten(-2)
            distances = (query.unsqueeze(2) - key.unsqueeze(1)).square().sum(-1)
            weights = torch.softmax(1 / (1 + distances.log1p()), -1)
            # The paper exponentiates this mean, rectifies it and takes the logarithm again: the same as one clamp.
            mean = (weights @ value).unflatten(-1, (self.maps.weight.shape[-1], -1))
            return weights, spd.clamp_eigenvalues(mean, math.log(_RECTIFY_AT))

    def attention(self, features: Features) -> Tensor:
        """Weights (batch, segments, segments); each row sums to one."""
        return self._attend(features)[0].to(working_dtype(features.tokens))

    def embed(self, features: Features) -> Tensor:
        attended = spd.upper_triangle(self._attend(features)[1]).flatten(1).to(working_dtype(features.tokens))
        return self.beside_summary(features, attended)
