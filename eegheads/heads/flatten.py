from collections.abc import Sequence
from itertools import pairwise
from typing import Literal

from torch import Tensor, nn

from eegheads.features import Features, FeatureSpec
from eegheads.heads.base import HEADS, MAX_WEIGHTS, Centring, Head, linear_classifier
from eegheads.layers.regroup import Regroup
from eegheads.utils.options import Count, Share


@HEADS.register("flatten")
class FlattenHead(Head):
    """One linear layer on the whole token grid, which keeps where and when."""

    fixed_embedding = True

    def __init__(
        self,
        spec: FeatureSpec,
        num_labels: int,
        max_patches: Count | None = None,
        standardize: bool = False,
        dropout: Share = 0.0,
        hidden: Literal["cbramod"] | Sequence[Count] | None = None,
        domain_norm: Centring = None,
    ) -> None:
        super().__init__(spec, num_labels)
        affordable = max(1, MAX_WEIGHTS // (spec.rows * spec.width * num_labels))
        self.regroup = Regroup(spec, max_patches=max_patches or affordable)
        rows, patches, width = self.regroup.spec.shape
        sizes = [*((patches * width, width) if isinstance(hidden, str) else hidden or ()), num_labels]
        self.use_domain_norm(domain_norm, rows * patches * width)
        self.classifier = linear_classifier(rows * patches * width, sizes[0], standardize, 0.0 if hidden else dropout)
        for inputs, outputs in pairwise(sizes):
            self.classifier.extend([nn.ELU(), nn.Dropout(dropout), nn.Linear(inputs, outputs)])

    def embed(self, features: Features) -> Tensor:
        return self.regroup(features.tokens).flatten(1)
