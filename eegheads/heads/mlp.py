from torch import Tensor, nn

from eegheads.features import Features, FeatureSpec
from eegheads.heads.base import HEADS, Head, Summary, linear_classifier, summarize
from eegheads.utils.options import Count, Share


@HEADS.register("mlp")
class MLPHead(Head):
    """One hidden layer on the summary vector."""

    fixed_embedding = True

    def __init__(
        self,
        spec: FeatureSpec,
        num_labels: int,
        summary: Summary = "auto",
        hidden: Count = 256,
        standardize: bool = True,
        dropout: Share = 0.1,
    ) -> None:
        super().__init__(spec, num_labels)
        inputs = self.use_summary(summary)
        self.classifier = linear_classifier(inputs, hidden, standardize)
        self.classifier.extend([nn.GELU(), nn.Dropout(dropout), nn.Linear(hidden, num_labels)])

    def embed(self, features: Features) -> Tensor:
        return summarize(features, self.summary)
