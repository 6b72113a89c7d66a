from typing import Literal

from torch import Tensor, nn

from eegheads.features import Features, FeatureSpec
from eegheads.heads.base import HEADS, Head, Summary, summarize
from eegheads.layers.lorentz import LorentzLinear, Prototypes, Space
from eegheads.layers.norms import Standardize
from eegheads.utils.options import Amount, Count


@HEADS.register("prototype")
class PrototypeHead(Head):
    """Map the summary vector into hyperbolic space, and choose the nearest class prototype."""

    fixed_embedding = True

    def __init__(
        self,
        spec: FeatureSpec,
        num_labels: int,
        summary: Summary = "auto",
        size: Count = 32,
        learn_prototypes: bool = False,
        prototypes: Literal["normal", "wrapped"] = "normal",
        curvature: Amount = 1.0,
        learn_curvature: bool = False,
        standardize: bool = True,
    ) -> None:
        super().__init__(spec, num_labels)
        inputs = self.use_summary(summary)
        self.classifier = nn.Sequential(
            Standardize(inputs) if standardize else nn.Identity(),
            LorentzLinear(inputs, size),
            Prototypes(size, num_labels, Space(curvature, learn_curvature), learn_prototypes, prototypes),
        )

    def embed(self, features: Features) -> Tensor:
        return summarize(features, self.summary)
