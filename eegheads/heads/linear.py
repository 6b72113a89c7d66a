from torch import Tensor

from eegheads.features import Features, FeatureSpec
from eegheads.heads.base import HEADS, Centring, Head, Summary, linear_classifier, summarize
from eegheads.utils.options import Share


@HEADS.register("linear")
class LinearHead(Head):
    """One linear layer on the summary vector."""

    fixed_embedding = True

    def __init__(
        self,
        spec: FeatureSpec,
        num_labels: int,
        summary: Summary = "auto",
        standardize: bool = True,
        dropout: Share = 0.0,
        domain_norm: Centring = None,
    ) -> None:
        super().__init__(spec, num_labels)
        inputs = self.use_summary(summary)
        self.use_domain_norm(domain_norm, inputs)
        self.classifier = linear_classifier(inputs, num_labels, standardize, dropout)

    def embed(self, features: Features) -> Tensor:
        return summarize(features, self.summary)
