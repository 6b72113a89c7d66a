import torch
from torch import Tensor

from eegheads.features import FeatureSpec
from eegheads.geometry.spd import function_from_factor, power, powm
from eegheads.heads.base import HEADS, Centring, Summary
from eegheads.heads.covariance import CovarianceHead, Narrowing
from eegheads.utils.options import Count, Share


@HEADS.register("svd-pade")
class SVDPadeHead(CovarianceHead):
    """Covariance pooling with the exact square root, and a gradient that is finite at tied eigenvalues."""

    precision = torch.float64

    def __init__(
        self,
        spec: FeatureSpec,
        num_labels: int,
        summary: Summary | None = "auto",
        max_width: Count = 256,
        standardize: bool = True,
        dropout: Share = 0.0,
        narrowing: Narrowing = "learned",
        domain_norm: Centring = None,
    ) -> None:
        super().__init__(spec, num_labels, summary, max_width, standardize, dropout, narrowing, domain_norm)

    def normalize(self, covariance: Tensor) -> Tensor:
        return powm(covariance, 0.5)  # its gradient, 1 / (√λi + √λj), is what the paper's Padé approximant equals

    def normalize_factor(self, factor: Tensor) -> Tensor:
        return function_from_factor(factor, power(0.5))
