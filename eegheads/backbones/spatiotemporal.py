"""The feature extractor of MAtt (Pan, Chou and Wei, NeurIPS 2022)."""

from torch import Tensor

from eegheads.backbones.base import BACKBONES, Backbone
from eegheads.backbones.eegnet import samples_at
from eegheads.features import Features, FeatureSpec, Signal
from eegheads.layers.convolution import padded_length, spatiotemporal_filters
from eegheads.utils.options import Count


@BACKBONES.register("spatiotemporal")
class Spatiotemporal(Backbone):
    """A spatial and a temporal convolution with no nonlinearity, so covariances keep their meaning."""

    def __init__(
        self, signal: Signal, spatial_maps: Count = 22, width: Count = 20, kernel: Count | None = None
    ) -> None:
        super().__init__(signal)
        kernel = self.options["kernel"] = kernel or samples_at(signal.sfreq, 12)
        self.filters = spatiotemporal_filters(len(signal.ch_names), spatial_maps, width, kernel)
        self.feature_spec = FeatureSpec(1, padded_length(signal.n_times, kernel), width)

    def forward(self, x: Tensor) -> Features:
        return Features.from_tokens(self.filters(x).mT.unsqueeze(1))
