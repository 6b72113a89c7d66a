import math

from torch import Tensor

from eegheads.features import Features, FeatureSpec
from eegheads.heads.base import HEADS, MAX_WEIGHTS, Head, linear_classifier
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
    ) -> None:
        super().__init__(spec, num_labels)
        affordable = max(1, MAX_WEIGHTS // (spec.rows * spec.width * num_labels))
        self.regroup = Regroup(spec, max_patches=max_patches or affordable)
        self.classifier = linear_classifier(math.prod(self.regroup.spec.shape), num_labels, standardize, dropout)

    def embed(self, features: Features) -> Tensor:
        return self.regroup(features.tokens).flatten(1)
