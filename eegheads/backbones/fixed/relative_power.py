from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from eegheads.backbones.base import BACKBONES, Backbone
from eegheads.backbones.fixed.base import FixedBackbone
from eegheads.features import Features, FeatureSpec, Signal
from eegheads.geometry.precision import precise
from eegheads.utils.options import Amount

# Within what the filters of nearly every amplifier pass.
_BANDS = ((2, 4), (4, 6), (6, 8), (8, 10), (10, 13), (13, 20), (20, 30))


@BACKBONES.register("relative-power")
class RelativePower(FixedBackbone):
    """No weights: the logarithm of each band's share of the power at each electrode."""

    ignores_gain = True
    bands: Tensor

    def __init__(self, signal: Signal, bands: Sequence[tuple[Amount, Amount]] = _BANDS) -> None:
        super().__init__(signal)
        bands = [band for band in bands if band[0] < signal.sfreq / 2] or bands[:1]
        inside = np.stack([np.isin(np.arange(len(self.frequencies)), self.bins(*band)) for band in bands], 1)
        self.register_buffer("bands", torch.tensor(inside).float(), persistent=False)
        self.feature_spec = FeatureSpec(len(signal.ch_names), 1, len(bands))

    calibrate = Backbone.calibrate  # there is no whitening to fit

    def forward(self, x: Tensor, domains: object = None) -> Features:
        with precise(x, torch.float32) as x:
            power = self.fourier(self.levelled(x)).square().sum(-1) @ self.bands + 1e-6
            return Features.from_tokens((power / power.sum(-1, keepdim=True)).log().unsqueeze(2))
