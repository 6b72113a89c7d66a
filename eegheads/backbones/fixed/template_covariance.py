from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from eegheads.backbones.base import BACKBONES
from eegheads.backbones.fixed.base import DomainNorm, FixedBackbone, cosine_basis
from eegheads.features import FeatureSpec, Signal
from eegheads.geometry import spd
from eegheads.geometry.precision import precise
from eegheads.utils.options import Depth, Positive


@BACKBONES.register("template-covariance")
class TemplateCovariance(FixedBackbone):
    """No weights: the covariance of a trial with the classes' mean responses, after xDAWN filters."""

    basis: Tensor
    filters: Tensor
    templates: Tensor

    def __init__(
        self,
        signal: Signal,
        high: Positive = 20.0,
        components: Depth = 8,
        domain_norm: DomainNorm = None,
        relative: bool = False,
    ) -> None:
        super().__init__(signal)
        self.register_buffer("basis", cosine_basis(signal, high), persistent=False)
        channels, steps = len(signal.ch_names), self.basis.shape[1]
        self.register_buffer("filters", torch.eye(min(components, channels), channels))
        self.register_buffer("templates", torch.zeros(components, steps))
        self.finish(
            FeatureSpec(1, 1, spd.triangle_size(components + len(self.filters))), 1, domain_norm, relative=relative
        )

    def split(self, x: Tensor) -> Tensor:
        return ((x - x.mean(-1, keepdim=True)) @ self.basis).unsqueeze(1)

    @torch.no_grad()
    def learn_classes(self, batches: Iterable[tuple[Tensor, Any, Tensor]], classes: int) -> None:
        """The filters are the directions in which the class means are strongest, once the channels are white."""
        sums = self.basis.new_zeros(classes, self.filters.shape[1], self.basis.shape[1])
        counts = self.basis.new_zeros(classes)
        for x, domains, targets in batches:
            sums.index_add_(0, targets, self.white_groups(x, domains).squeeze(1))
            counts += torch.bincount(targets, minlength=classes)
        means = sums / counts.clamp_min(1)[:, None, None]
        self.filters.copy_(torch.linalg.eigh((means @ means.mT).sum(0)).eigenvectors.flip(-1).mT[: len(self.filters)])
        _, strengths, courses = torch.linalg.svd((self.filters @ means).flatten(0, 1), full_matrices=False)
        kept = min(len(self.templates), int((strengths > 1e-4 * strengths[0]).sum()))
        self.templates.zero_()[:kept] = courses[:kept]

    def describe_groups(self, groups: Tensor) -> Tensor:
        stacked = torch.cat([self.templates.expand(groups.shape[0], -1, -1), self.filters @ groups.squeeze(1)], 1)
        with precise(stacked @ stacked.mT) as covariances:
            logarithms = spd.logm(covariances + 0.05 * spd.identity_like(covariances))
        return spd.isometric_vector(logarithms).to(groups.dtype)
