import numpy as np
import torch
from torch import Tensor

from eegheads.backbones.base import BACKBONES, Backbone
from eegheads.backbones.fixed.base import FixedBackbone
from eegheads.features import Features, FeatureSpec, Signal
from eegheads.geometry.precision import precise
from eegheads.signals.filters import BANDS
from eegheads.utils.options import Positive

_TINY = 1e-8


@BACKBONES.register("clinical")
class Clinical(FixedBackbone):
    """No weights: band power, peak frequency, aperiodic slope and connectivity at each electrode."""

    window: Tensor
    hertz: Tensor
    bands: Tensor
    line: Tensor
    alpha: Tensor

    def __init__(self, signal: Signal, seconds: Positive = 2.0) -> None:
        super().__init__(signal)
        length = max(1, min(signal.n_times, round(seconds * signal.sfreq)))
        hertz = self.frequencies = np.fft.rfftfreq(length, 1 / signal.sfreq)
        bands = np.array([np.isin(np.arange(len(hertz)), self.bins(*band)) for band in BANDS.values()])
        # The aperiodic part is a line in log-log, fitted on both sides of the alpha peak.
        background = np.union1d(self.bins(2, 6), self.bins(14, 35))
        design = np.stack([np.ones(len(hertz)), np.log(np.maximum(hertz, 0.1) / 10)], 1)
        line = np.zeros((2, len(hertz)))
        line[:, background] = np.linalg.pinv(design[background])
        constants = {"hertz": hertz, "bands": bands.T, "line": line.T, "alpha": self.bins(6, 13.01)}
        for name, value in constants.items():
            self.register_buffer(name, torch.tensor(value) if name == "alpha" else torch.tensor(value).float(), False)
        self.register_buffer("window", torch.hann_window(length + 2)[1:-1], persistent=False)
        self.feature_spec = FeatureSpec(len(signal.ch_names), 1, 4 * len(BANDS) + 3)

    calibrate = Backbone.calibrate  # there is no whitening to fit

    def forward(self, x: Tensor, domains: object = None) -> Features:
        with precise(x, torch.float32) as x:
            frames = x.unfold(-1, len(self.window), max(1, len(self.window) // 2))
            z = torch.view_as_real(torch.fft.rfft((frames - frames.mean(-1, keepdim=True)) * self.window, norm="ortho"))
            power = z.square().sum(-1).mean(2) + _TINY
            in_bands = power @ self.bands
            line = power.log() @ self.line
            measures = [
                in_bands.log(),
                (in_bands / in_bands.sum(-1, keepdim=True)).log(),
                self._peak(power, line),
                line,
            ]
            return Features.from_tokens(torch.cat([*measures, *self._connectivity(z, in_bands)], -1).unsqueeze(2))

    def _peak(self, power: Tensor, line: Tensor) -> Tensor:
        """The centre of the squared power between 6 and 13 Hz, once the aperiodic slope is taken out."""
        hertz = self.hertz[self.alpha]
        above = power[..., self.alpha].log() - line[..., 1:] * (hertz.clamp_min(0.1) / 10).log()
        return ((2 * above).softmax(-1) * hertz).sum(-1, keepdim=True)

    def _connectivity(self, z: Tensor, in_bands: Tensor) -> list[Tensor]:
        """Each electrode's mean squared coherence with the others, and the same of its imaginary part alone."""
        real, imaginary = z.unbind(-1)
        whole, lagged, others = [], [], max(1, z.shape[1] - 1)
        for band, total in zip(self.bands.mT, in_bands.unbind(-1), strict=True):
            a, b = ((part * band).flatten(2) * (z.shape[2] * total).rsqrt().unsqueeze(-1) for part in (real, imaginary))
            same, shifted = a @ a.mT + b @ b.mT, b @ a.mT - a @ b.mT
            lagged.append(shifted.square().sum(-1) / others)
            whole.append(lagged[-1] + (same.square().sum(-1) - same.diagonal(0, 1, 2).square()) / others)
        return [torch.stack(whole, -1), torch.stack(lagged, -1)]
