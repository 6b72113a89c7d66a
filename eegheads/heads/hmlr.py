from torch import Tensor, nn

from eegheads.features import Features, FeatureSpec
from eegheads.heads.base import HEADS, Head, Summary, summarize
from eegheads.layers.lorentz import Hyperplanes, Space
from eegheads.layers.norms import Standardize
from eegheads.utils.options import Positive


@HEADS.register("hmlr")
class HMLRHead(Head):
    """Hyperbolic multinomial logistic regression on the lifted summary vector."""

    fixed_embedding = True

    def __init__(
        self,
        spec: FeatureSpec,
        num_labels: int,
        summary: Summary = "auto",
        curvature: Positive = 1.0,
        learn_curvature: bool = False,
        standardize: bool = True,
    ) -> None:
        super().__init__(spec, num_labels)
        inputs = self.use_summary(summary)
        planes = Hyperplanes(inputs, num_labels, Space(curvature, learn_curvature))
        self.classifier = nn.Sequential(Standardize(inputs) if standardize else nn.Identity(), planes)

    def embed(self, features: Features) -> Tensor:
        return summarize(features, self.summary)
