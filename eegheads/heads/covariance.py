"""The step that the covariance pooling heads share."""

from typing import Literal

import torch
from torch import Tensor

from eegheads.features import Features, FeatureSpec
from eegheads.geometry import spd
from eegheads.geometry.precision import precise, working_dtype
from eegheads.heads.base import Centring, Head, Summary, linear_classifier
from eegheads.layers.regroup import Regroup

#: How tokens are narrowed to `max_width`. The "mean" of neighbouring coordinates has no weights, as ridge needs.
Narrowing = Literal["learned", "mean"]


class CovarianceHead(Head):
    """The covariance of all tokens, normalised by a subclass, beside the summary vector."""

    precision = torch.float32

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "normalize" in vars(cls) and "normalize_factor" not in vars(cls):  # a parent's shortcut would bypass it
            cls.normalize_factor = CovarianceHead.normalize_factor  # type: ignore[method-assign]

    def __init__(
        self,
        spec: FeatureSpec,
        num_labels: int,
        summary: Summary | None,
        max_width: int,
        standardize: bool,
        dropout: float,
        narrowing: Narrowing = "learned",
        domain_norm: Centring = None,
    ) -> None:
        super().__init__(spec, num_labels)
        self.regroup = Regroup(spec, max_width=max_width, learned=narrowing == "learned")
        self.fixed_embedding = self.regroup.projection is None
        size = spd.triangle_size(self.regroup.spec.width) + self.use_summary(summary)
        self.use_domain_norm(domain_norm, size)
        self.classifier = linear_classifier(size, num_labels, standardize, dropout)

    def normalize(self, covariance: Tensor) -> Tensor:
        raise NotImplementedError

    def normalize_factor(self, factor: Tensor) -> Tensor:
        """`normalize` of FᵀF, for a factor F with fewer rows than columns. A subclass may know a cheaper way."""
        return self.normalize(factor.mT @ factor)

    def embed(self, features: Features) -> Tensor:
        with precise(self.regroup(features.tokens).flatten(1, 2), self.precision) as tokens:
            few = 1 < tokens.shape[-2] < tokens.shape[-1]
            matrix = (
                self.normalize_factor(spd.covariance_factor(tokens)) if few else self.normalize(spd.covariance(tokens))
            )
        return self.beside_summary(features, spd.upper_triangle(matrix).to(working_dtype(features.tokens)))
