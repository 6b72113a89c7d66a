import math
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn import functional as F

from eegheads.features import Features, FeatureSpec
from eegheads.geometry import lorentz
from eegheads.geometry.precision import precise
from eegheads.heads.base import HEADS, SEGMENTS, Head
from eegheads.layers.domains import LorentzDomainNorm, groups_by_size
from eegheads.layers.lorentz import Hyperplanes, LorentzELU, LorentzLinear, Space
from eegheads.layers.regroup import Regroup
from eegheads.layers.roster import names_of
from eegheads.utils.options import Amount, Count, Positive


@HEADS.register("heegnet")
class HEEGNetHead(Head):
    """Align each domain's moments in hyperbolic space, pool, and classify by hyperplanes."""

    def __init__(
        self,
        spec: FeatureSpec,
        num_labels: int,
        size: Count = 16,
        pool: Count | Literal["auto"] = "auto",
        moments: bool = True,
        learn_scale: bool = False,
        hhsw: Amount | Literal["auto"] = "auto",
        hhsw_on: Literal["embedding", "normalized"] = "embedding",
        directions: Count = 1000,
        curvature: Positive = 1.0,
        learn_curvature: bool = False,
    ) -> None:
        super().__init__(spec, num_labels)
        self.regroup = Regroup(spec, sequence=True)
        steps = self.regroup.spec.patches
        self.pool = min(self.settle("pool", pool, max(1, steps // SEGMENTS), 8), steps)
        # A whole time course is a long point, and pulling that hard onto the unit sphere leaves little of the classes.
        self.hhsw, self.hhsw_on, self.directions = self.settle("hhsw", hhsw, 0.01, 0.5), hhsw_on, directions
        self.pointwise = LorentzLinear(spec.width + 1, size, bound=math.sqrt(2 / size))
        self.moments = LorentzDomainNorm(size, learn_scale) if moments else None
        self.activation = LorentzELU()
        self.classifier: Hyperplanes = Hyperplanes(
            steps // self.pool * size, num_labels, Space(curvature, learn_curvature)
        )
        self._discrepancy: Tensor | None = None

    def embed(self, features: Features) -> Tensor:
        space = self.classifier.space
        with precise(self.regroup(features.tokens).squeeze(1), torch.float32) as steps:
            points = self.pointwise(lorentz.lift(steps / (steps.norm(dim=-1, keepdim=True) + 1e-8), space.c))
            if self.moments is not None:
                points = self.moments(points, features.domains, space.c)
            embedding = lorentz.concatenate(space.centroid_pool(self.activation(points), self.pool, self.pool))
            aligned = embedding if self.hhsw_on == "embedding" else points
            self._discrepancy = self.discrepancy(aligned, features.domains) if self.training and self.hhsw else None
        return embedding

    def discrepancy(self, points: Tensor, domains: Any) -> Tensor:
        """HHSW between each domain's points and the sphere of radius one, summed over the domains in the batch."""
        c, total = self.classifier.space.c, points.new_zeros(())
        directions = F.normalize(points.new_empty(self.directions, points.shape[-1]).normal_(), dim=-1)
        for _, index in groups_by_size(names_of(domains, len(points))):
            sets = points[index].flatten(1, -2)
            reference = lorentz.exp_origin(F.normalize(torch.randn_like(sets), dim=-1), c)
            total = total + lorentz.sliced_wasserstein(sets, reference, directions, c).sum()
        return total

    def extra_loss(self) -> Tensor | None:
        discrepancy, self._discrepancy = self._discrepancy, None
        return None if discrepancy is None else self.hhsw * discrepancy

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_discrepancy": None}  # a tensor inside a graph cannot be copied
