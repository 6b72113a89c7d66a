"""The step that the covariance pooling heads share."""

import torch
from torch import Tensor

from eegheads.features import Features, FeatureSpec
from eegheads.geometry import spd
from eegheads.geometry.precision import precise, working_dtype
from eegheads.heads.base import Head, Summary, linear_classifier
from eegheads.layers.regroup import Regroup


class CovarianceHead(Head):
    """The covariance of all tokens, normalised by a subclass, beside the summary vector."""

    precision = torch.float32

    def __init__(
        self,
        spec: FeatureSpec,
        num_labels: int,
        summary: Summary | None,
        max_width: int,
        standardize: bool,
        dropout: float,
    ) -> None:
        super().__init__(spec, num_labels)
        self.regroup = Regroup(spec, max_width=max_width)
        self.fixed_embedding = self.regroup.projection is None
        size = spd.triangle_size(self.regroup.spec.width) + self.use_summary(summary)
        self.classifier = linear_classifier(size, num_labels, standardize, dropout)

    def normalize(self, covariance: Tensor) -> Tensor:
        raise NotImplementedError

    def embed(self, features: Features) -> Tensor:
        with precise(self.regroup(features.tokens).flatten(1, 2), self.precision) as tokens:
            descriptor = spd.upper_triangle(self.normalize(spd.covariance(tokens))).to(working_dtype(features.tokens))
        return self.beside_summary(features, descriptor)
