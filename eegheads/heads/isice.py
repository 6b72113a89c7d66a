from torch import Tensor

from eegheads.features import FeatureSpec
from eegheads.geometry.normalization import isice, isice_from_factor
from eegheads.heads.base import HEADS, Centring, Summary
from eegheads.heads.covariance import CovarianceHead, Narrowing
from eegheads.utils.options import Amount, Count, Depth, Share


@HEADS.register("isice")
class ISICEHead(CovarianceHead):
    """Pooling of partial correlations, by iterative sparse inverse covariance estimation."""

    def __init__(
        self,
        spec: FeatureSpec,
        num_labels: int,
        summary: Summary | None = "auto",
        iterations: Depth = 5,
        sparsity: Amount = 0.01,
        rate: Amount = 1.0,
        max_width: Count = 256,
        standardize: bool = True,
        dropout: Share = 0.0,
        narrowing: Narrowing = "learned",
        domain_norm: Centring = None,
    ) -> None:
        super().__init__(spec, num_labels, summary, max_width, standardize, dropout, narrowing, domain_norm)
        self.iterations, self.sparsity, self.rate = iterations, sparsity, rate

    def normalize(self, covariance: Tensor) -> Tensor:
        return isice(covariance, self.iterations, self.sparsity, self.rate)

    def normalize_factor(self, factor: Tensor) -> Tensor:
        return isice_from_factor(factor, self.iterations, self.sparsity, self.rate)
