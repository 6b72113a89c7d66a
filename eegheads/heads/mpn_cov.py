import torch
from torch import Tensor

from eegheads.features import FeatureSpec
from eegheads.geometry.spd import function_from_factor, power, powm
from eegheads.heads.base import HEADS, Centring, Summary
from eegheads.heads.covariance import CovarianceHead, Narrowing
from eegheads.utils.options import Count, Positive, Share


@HEADS.register("mpn-cov")
class MPNCovHead(CovarianceHead):
    """Covariance pooling with an exact matrix power."""

    precision = torch.float64

    def __init__(
        self,
        spec: FeatureSpec,
        num_labels: int,
        summary: Summary | None = "auto",
        power: Positive = 0.5,
        max_width: Count = 256,
        standardize: bool = True,
        dropout: Share = 0.0,
        narrowing: Narrowing = "learned",
        domain_norm: Centring = None,
    ) -> None:
        super().__init__(spec, num_labels, summary, max_width, standardize, dropout, narrowing, domain_norm)
        self.power = power

    def normalize(self, covariance: Tensor) -> Tensor:
        return powm(covariance, self.power)

    def normalize_factor(self, factor: Tensor) -> Tensor:
        return function_from_factor(factor, power(self.power))
