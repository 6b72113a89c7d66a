"""What the backbones without weights share."""

import math
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
import torch
from scipy.fft import idct
from scipy.signal.windows import tukey
from torch import Tensor

from eegheads.backbones.base import Backbone
from eegheads.errors import EEGHeadsError
from eegheads.features import Features, FeatureSpec, Signal
from eegheads.geometry.precision import precise
from eegheads.layers.domains import DomainStandardize
from eegheads.layers.whitening import DomainEmphasis, DomainWhiten, mean_products, whitened

DomainNorm = Literal["center", "standardize", "emphasize"] | None
_LARGEST_BASIS = 2**27


class FixedBackbone(Backbone):
    """`split` the signal into groups, whiten each over the channels, then `describe_groups` as tokens.

    With `domain_norm`, each subject's session has its own whitening and its own centre of the tokens, which uses that
    session's unlabelled trials. With None, the training data's whitening serves everyone. With `relative`,
    each trial is first divided by its own amplitude, so that no gain can move the tokens.
    """

    products: Tensor
    taper: Tensor

    def __init__(self, signal: Signal) -> None:
        super().__init__(signal)
        self.frequencies = np.fft.rfftfreq(signal.n_times, 1 / signal.sfreq)
        self.register_buffer("taper", torch.tensor(tukey(signal.n_times + 2, 0.1)[1:-1]).float(), persistent=False)

    def finish(
        self, spec: FeatureSpec, groups: int, domain_norm: DomainNorm, smoothing: int = 1, relative: bool = False
    ) -> None:
        """The last step of a subclass's `__init__`."""
        channels, size = len(self.signal.ch_names), math.prod(spec.shape)
        self.feature_spec, self.smoothing, self.takes_domains = spec, smoothing, domain_norm is not None
        if relative:
            self.ignores_gain = True
        if domain_norm is None:
            self.register_buffer("products", torch.eye(channels).repeat(groups, 1, 1))
            return
        self.whiten = DomainWhiten(groups, channels, smoothing)
        emphasize = domain_norm == "emphasize"
        self.centre = DomainEmphasis(size) if emphasize else DomainStandardize(size, domain_norm == "standardize")

    def split(self, x: Tensor) -> Tensor:
        """(batch, groups, channels, samples)."""
        raise NotImplementedError

    def describe_groups(self, groups: Tensor) -> Tensor:
        """The tokens, in any shape that flattens as `feature_spec` does."""
        raise NotImplementedError

    def centred(self, flat: Tensor) -> Tensor:
        """A last step on the flattened tokens."""
        return flat

    def fourier(self, x: Tensor) -> Tensor:
        """Tapered Fourier coefficients as (batch, channels, frequencies, real and imaginary)."""
        return torch.view_as_real(torch.fft.rfft((x - x.mean(-1, keepdim=True)) * self.taper, norm="ortho"))

    def levelled(self, x: Tensor) -> Tensor:
        """If the gain is to be ignored, each trial over its amplitude at 2-30 Hz, where drift and hum do not count."""
        if not self.ignores_gain:
            return x
        bins = self.bins(2, 30)
        power = self.fourier(x)[:, :, int(bins[0]) : int(bins[-1]) + 1].square().mean((1, 2, 3))
        return x * (power + 1e-20).rsqrt()[:, None, None]

    def bins(self, low: float, high: float) -> np.ndarray:
        """The Fourier frequencies of a band; where it holds none, the nearest."""
        inside = np.flatnonzero((low <= self.frequencies) & (self.frequencies < high))
        return inside if len(inside) else np.abs(self.frequencies - (low + high) / 2).argmin(0, keepdims=True)

    @torch.no_grad()
    def calibrate(self, chunks: Iterable[np.ndarray]) -> None:
        sample = np.concatenate([x[:: math.ceil(len(x) / 32)] for x in chunks])
        super().calibrate([sample])
        if not self.takes_domains:
            sample = self.convert(sample[:: math.ceil(len(sample) / 512)])
            self.products.copy_(mean_products(self.split(self.levelled(torch.tensor(sample).to(self.scale)))))

    def white_groups(self, x: Tensor, domains: Any) -> Tensor:
        groups = self.split(self.levelled(x))
        return self.whiten(groups, domains) if self.takes_domains else whitened(groups, self.products, self.smoothing)

    def forward(self, x: Tensor, domains: Any = None) -> Features:
        with precise(x, torch.float32) as x:
            flat = self.describe_groups(self.white_groups(x, domains)).flatten(1)
            flat = self.centred(self.centre(flat, domains) if self.takes_domains else flat)
        return Features.from_tokens(flat.unflatten(1, self.feature_spec.shape))


def cosine_basis(signal: Signal, high: float) -> Tensor:
    """(samples, steps): low-pass at `high` and resample to twice that, with mirrored ends, so drift cannot ring."""
    steps = max(1, round(min(signal.n_times, 2 * high * signal.duration)))
    if signal.n_times * steps > _LARGEST_BASIS:
        raise EEGHeadsError(
            f"Trials of {signal.n_times:,} samples are too long to keep their waveform up to {high:g} Hz. "
            "Cut shorter trials, or lower data.sfreq or backbone.high."
        )
    long, short = (idct(np.eye(steps), n=length, norm="ortho") for length in (signal.n_times, steps))
    return torch.tensor(long.T @ short).float()
