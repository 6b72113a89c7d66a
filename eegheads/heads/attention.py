import torch
from torch import Tensor, nn

from eegheads.features import Features, FeatureSpec
from eegheads.heads.base import HEADS, Head, Summary, linear_classifier
from eegheads.utils.options import Depth, Share


@HEADS.register("attention")
class AttentionHead(Head):
    """Learned queries choose which tokens to average."""

    def __init__(
        self,
        spec: FeatureSpec,
        num_labels: int,
        queries: Depth = 4,
        standardize: bool = True,
        dropout: Share = 0.0,
        summary: Summary | None = "auto",
    ) -> None:
        super().__init__(spec, num_labels)
        self.norm = nn.LayerNorm(spec.width, elementwise_affine=False)
        # With fixed queries, a key projection could be folded into them and a value projection into the classifier.
        self.queries = nn.Linear(spec.width, queries, bias=False)
        size = self.use_summary(summary, otherwise=None) + queries * spec.width
        self.classifier = linear_classifier(size, num_labels, standardize, dropout)

    def attention(self, features: Features) -> Tensor:
        """Weights (batch, queries, rows × patches) that sum to one over the tokens."""
        return torch.softmax(self.queries(self.norm(features.tokens.flatten(1, 2))).mT, -1)

    def embed(self, features: Features) -> Tensor:
        return self.beside_summary(features, (self.attention(features) @ features.tokens.flatten(1, 2)).flatten(1))
