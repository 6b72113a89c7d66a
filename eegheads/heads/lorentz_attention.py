from typing import Literal

import torch
from torch import Tensor, nn

from eegheads.features import Features, FeatureSpec
from eegheads.geometry.lorentz import concatenate
from eegheads.heads.base import HEADS, MAX_WEIGHTS, Head
from eegheads.layers.domains import DomainStandardize
from eegheads.layers.lorentz import SMALL_START, LorentzLayerNorm, LorentzLinear, Prototypes, Space
from eegheads.layers.regroup import Regroup
from eegheads.utils.options import Amount, Count, Positive, Share


@HEADS.register("lorentz-attention")
class LorentzAttentionHead(Head):
    """LAtte's decoder: hyperbolic attention in each row, a frozen random projection, and prototypes."""

    # While attention is nearly even their gradients are tiny, so that decay would take them to zero for good.
    no_decay = ("query", "key", "log_temperature")

    def __init__(
        self,
        spec: FeatureSpec,
        num_labels: int,
        projection: Count | None = 1024,
        learn_projection: bool = False,
        sparse_projection: bool = False,
        learn_prototypes: bool = False,
        prototypes: Literal["normal", "wrapped"] = "normal",
        layer_norm: bool = False,
        center: bool = False,
        curvature: Amount = 1.0,
        learn_curvature: bool = True,
        max_patches: Count = 128,
        max_width: Count = 128,
        start: Positive = SMALL_START,
        dropout: Share = 0.0,
        residual: bool | Literal["auto"] = "auto",
    ) -> None:
        super().__init__(spec, num_labels)
        affordable = max(1, MAX_WEIGHTS // (min(spec.width, max_width) * (projection or num_labels)))
        self.regroup = Regroup(spec, max_patches=min(max_patches, affordable), max_width=max_width)
        _, steps, width = self.regroup.spec.shape
        self.norm = LorentzLayerNorm(width) if layer_norm else nn.Identity()
        self.query, self.key, self.value, self.output = (LorentzLinear(width, width, start) for _ in range(4))
        # Attention starts out even, so without this every step is replaced by the mean of all.
        self.residual = self.settle("residual", residual, True, False)
        self.log_temperature = nn.Parameter(torch.zeros(()))
        self.dropout = nn.Dropout(dropout)
        self.projection = LorentzLinear(steps * width, projection) if projection else nn.Identity()
        self.projection.requires_grad_(learn_projection)
        if sparse_projection and isinstance(self.projection, nn.Linear):
            weight = self.projection.weight.detach()
            weight.copy_(weight.sign() * SMALL_START * (torch.rand_like(weight) < 1 / 3))  # the dense one's variance
        size = projection or steps * width
        self.centring = DomainStandardize(size) if center else None
        self.classifier: Prototypes = Prototypes(
            size, num_labels, Space(curvature, learn_curvature), learn_prototypes, prototypes
        )

    def _attend(self, features: Features) -> tuple[Tensor, Tensor]:
        space, points = self.classifier.space, self.norm(self.regroup(features.tokens))
        sharpness = points.shape[-1] ** -0.5 / self.log_temperature.exp()
        weights = torch.softmax(-sharpness * space.squared_chords(self.query(points), self.key(points)), -1)
        attended = self.output(space.centroid(self.value(points), weights))
        return weights, points + attended if self.residual else attended

    def attention(self, features: Features) -> Tensor:
        """Weights (batch, rows, patches, patches); the last axis sums to one."""
        return self._attend(features)[0]

    def embed(self, features: Features) -> Tensor:
        space = self.classifier.space
        unpatched = space.centroid(self._attend(features)[1].transpose(1, 2))
        point = self.projection(self.dropout(space.rescale(concatenate(unpatched))))
        return point if self.centring is None else self.centring(point, features.domains)
