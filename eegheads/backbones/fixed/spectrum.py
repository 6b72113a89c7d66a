import numpy as np
import torch
from torch import Tensor

from eegheads.backbones.base import BACKBONES
from eegheads.backbones.fixed.base import DomainNorm, FixedBackbone
from eegheads.features import FeatureSpec, Signal
from eegheads.utils.options import Amount


@BACKBONES.register("spectrum")
class Spectrum(FixedBackbone):
    """No weights: each channel's log power spectrum, by Welch's method with windows of one second."""

    window: Tensor

    def __init__(
        self,
        signal: Signal,
        band: tuple[Amount, Amount] = (2, 45),
        domain_norm: DomainNorm = None,
        relative: bool = False,
    ) -> None:
        super().__init__(signal)
        length = max(1, min(signal.n_times, round(signal.sfreq)))
        self.frequencies = np.fft.rfftfreq(length, 1 / signal.sfreq)
        bins = self.bins(*band)
        self.span = slice(int(bins[0]), int(bins[-1]) + 1)
        self.register_buffer("window", torch.hann_window(length), persistent=False)
        self.finish(FeatureSpec(len(signal.ch_names), 1, len(bins)), 1, domain_norm, relative=relative)

    def split(self, x: Tensor) -> Tensor:
        frames = x.unfold(-1, len(self.window), max(1, len(self.window) // 2))
        coefficients = torch.fft.rfft((frames - frames.mean(-1, keepdim=True)) * self.window)[..., self.span]
        return torch.view_as_real(coefficients.mT.contiguous()).flatten(2).unsqueeze(1)

    def describe_groups(self, groups: Tensor) -> Tensor:
        bins = self.feature_spec.width
        return (bins * groups.unflatten(-1, (bins, -1)).square().sum(-1) + 1e-8).log()
