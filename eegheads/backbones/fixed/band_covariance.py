from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from eegheads.backbones.base import BACKBONES
from eegheads.backbones.fixed.base import DomainNorm, FixedBackbone
from eegheads.features import FeatureSpec, Signal
from eegheads.geometry import spd
from eegheads.geometry.precision import precise
from eegheads.utils.options import Amount, Positive

_SIX_BANDS = ((1, 4), (4, 8), (8, 13), (13, 20), (20, 30), (30, 40))


@BACKBONES.register("band-covariance")
class BandCovariance(FixedBackbone):
    """No weights: the logarithm of the channel covariance in each of six bands."""

    def __init__(
        self,
        signal: Signal,
        bands: Sequence[tuple[Amount, Amount]] = _SIX_BANDS,
        ridge: Positive = 0.1,
        domain_norm: DomainNorm = None,
        relative: bool = False,
    ) -> None:
        super().__init__(signal)
        self.ridge = ridge
        self.bands = [band for band in bands if band[0] < signal.sfreq / 2] or list(bands[:1])
        self.spans = [slice(int(bins[0]), int(bins[-1]) + 1) for bins in (self.bins(*band) for band in self.bands)]
        self.finish(
            FeatureSpec(1, len(self.bands), spd.triangle_size(len(signal.ch_names))),
            len(self.bands),
            domain_norm,
            relative=relative,
        )

    def split(self, x: Tensor) -> Tensor:
        coefficients = self.fourier(x)
        bands = [coefficients[:, :, span].flatten(2) for span in self.spans]
        longest = max(band.shape[-1] for band in bands)
        return torch.stack([F.pad(band, (0, longest - band.shape[-1])) for band in bands], 1)

    def describe_groups(self, groups: Tensor) -> Tensor:
        with precise(groups @ groups.mT) as covariances:
            logarithms = spd.logm(covariances + self.ridge * spd.identity_like(covariances))
        return spd.isometric_vector(logarithms).to(groups.dtype)


@BACKBONES.register("rhythm-covariance")
class RhythmCovariance(BandCovariance):
    """No weights: the logarithm of the channel covariance at 8-30 Hz."""

    def __init__(
        self,
        signal: Signal,
        band: tuple[Amount, Amount] = (8, 30),
        ridge: Positive = 0.05,
        domain_norm: DomainNorm = None,
        relative: bool = False,
    ) -> None:
        super().__init__(signal, [band], ridge, domain_norm, relative)
