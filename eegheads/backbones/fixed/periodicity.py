import math

from torch import Tensor
from torch.nn import functional as F

from eegheads.backbones.base import BACKBONES
from eegheads.backbones.fixed.base import DomainNorm, FixedBackbone
from eegheads.features import FeatureSpec, Signal
from eegheads.utils.options import Amount, Positive


@BACKBONES.register("periodicity")
class Periodicity(FixedBackbone):
    """No weights: how far each frequency stands out from the background, over all channels. For steady rhythms."""

    def __init__(
        self,
        signal: Signal,
        band: tuple[Amount, Amount] = (2, 45),
        smoothing: Positive = 4.0,
        domain_norm: DomainNorm = None,
        relative: bool = False,
    ) -> None:
        super().__init__(signal)
        bins = self.bins(*band)
        self.span = slice(int(bins[0]), int(bins[-1]) + 1)
        # The background is smooth, so the frequencies of about one hertz share one matrix.
        self.per_group = max(1, round(signal.duration))
        self.groups = math.ceil(len(bins) / self.per_group)
        neighbours = min(round(smoothing * signal.duration / self.per_group), self.groups) | 1
        self.finish(FeatureSpec(1, 1, len(bins)), self.groups, domain_norm, neighbours, relative)

    def split(self, x: Tensor) -> Tensor:
        coefficients = self.fourier(x)[:, :, self.span].flatten(2)
        padded = F.pad(coefficients, (0, 2 * self.groups * self.per_group - coefficients.shape[-1]))
        return padded.unflatten(-1, (self.groups, -1)).transpose(1, 2)

    def describe_groups(self, groups: Tensor) -> Tensor:
        power = groups.square().unflatten(-1, (-1, 2)).sum((2, 4)).flatten(1)[:, : self.feature_spec.width]
        level = (power + 1e-8).log()
        return level - level.mean(-1, keepdim=True)
