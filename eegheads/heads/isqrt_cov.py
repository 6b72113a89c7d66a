from torch import Tensor

from eegheads.features import FeatureSpec
from eegheads.geometry.normalization import newton_schulz, newton_schulz_from_factor
from eegheads.heads.base import HEADS, Centring, Summary
from eegheads.heads.covariance import CovarianceHead, Narrowing
from eegheads.utils.options import Count, Depth, Share


@HEADS.register("isqrt-cov")
class ISqrtCovHead(CovarianceHead):
    """Covariance pooling with a few Newton-Schulz steps towards the square root."""

    def __init__(
        self,
        spec: FeatureSpec,
        num_labels: int,
        summary: Summary | None = "auto",
        iterations: Depth = 5,
        max_width: Count = 256,
        standardize: bool = True,
        dropout: Share = 0.0,
        narrowing: Narrowing = "learned",
        domain_norm: Centring = None,
    ) -> None:
        super().__init__(spec, num_labels, summary, max_width, standardize, dropout, narrowing, domain_norm)
        self.iterations = iterations

    def normalize(self, covariance: Tensor) -> Tensor:
        return newton_schulz(covariance, self.iterations)[0]

    def normalize_factor(self, factor: Tensor) -> Tensor:
        return newton_schulz_from_factor(factor, self.iterations)
