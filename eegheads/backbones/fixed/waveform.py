import torch
from torch import Tensor

from eegheads.backbones.base import BACKBONES
from eegheads.backbones.fixed.base import DomainNorm, FixedBackbone, cosine_basis
from eegheads.features import FeatureSpec, Signal
from eegheads.utils.options import Positive


@BACKBONES.register("waveform")
class Waveform(FixedBackbone):
    """No weights: the slow waveform itself, for responses that are locked to the event."""

    basis: Tensor

    def __init__(
        self,
        signal: Signal,
        high: Positive = 14.0,
        limit: Positive = 2.0,
        domain_norm: DomainNorm = None,
        relative: bool = False,
    ) -> None:
        super().__init__(signal)
        self.limit = limit
        self.register_buffer("basis", cosine_basis(signal, high), persistent=False)
        self.finish(FeatureSpec(1, self.basis.shape[1], len(signal.ch_names)), 1, domain_norm, relative=relative)

    def split(self, x: Tensor) -> Tensor:
        return (x @ self.basis).unsqueeze(1)

    def describe_groups(self, groups: Tensor) -> Tensor:
        return groups.mT * groups.shape[-1] ** 0.5

    def centred(self, flat: Tensor) -> Tensor:
        return self.limit * torch.tanh(flat / self.limit)  # a blink must not outweigh a hundred trials
