"""A backbone with all that comes before it: filters, channel matching, alignment and scale."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from eegheads.backbones.base import INFERENCE_BATCH, Backbone
from eegheads.data.arrays import collect
from eegheads.data.preprocessing import Preprocessing
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, notice
from eegheads.features import Signal
from eegheads.layers.aligner import Aligner
from eegheads.layers.domains import domain_mode, per_domain
from eegheads.layers.modes import evaluating

_FIT_NUMBERS = 2**24  # a domain's moments are fitted in one pass, on an even sample of at most this much input


@dataclass
class Inputs:
    """Trials as the backbone takes them."""

    x: np.ndarray
    subjects: np.ndarray
    domains: np.ndarray

    def __len__(self) -> int:
        return len(self.x)

    def batch(self, index: Any, like: Tensor) -> dict[str, Any]:
        """Arguments for the model's `forward`, on the device and in the type of `like`."""
        x = torch.tensor(self.x[index], device=like.device, dtype=like.dtype)
        return {"x": x, "subjects": self.subjects[index], "domains": self.domains[index]}

    def batches(self, like: Tensor) -> Iterator[dict[str, Any]]:
        return (self.batch(slice(i, i + INFERENCE_BATCH), like) for i in range(0, len(self), INFERENCE_BATCH))


def fit_moments(
    module: nn.Module, run: Callable[..., Any], inputs: Inputs, domains: Sequence[str], like: Tensor
) -> None:
    """Overwrite what the layers of `module` keep for `domains`, by letting `run` pass each domain through them."""
    with evaluating(module), domain_mode(module, "fit"):
        for domain in domains if per_domain(module) else ():
            own = np.flatnonzero(inputs.domains == domain)
            most = min(len(own), max(32, _FIT_NUMBERS // inputs.x[0].size))
            run(**inputs.batch(own[np.linspace(0, len(own) - 1, most).round().astype(int)], like))


class Encoder(nn.Module):
    """The way from trials to a backbone's input. It serves a bare backbone, and a `Network` adds the head."""

    def __init__(self, backbone: Backbone) -> None:
        super().__init__()
        self.backbone = backbone
        self.preprocessing = Preprocessing()
        self.aligner: Aligner | None = None

    def use_alignment(self, name: str, options: Mapping[str, Any] | None = None) -> None:
        """Choose the input alignment that `calibrate` will fit. `fit` takes its recipe's instead.

        Args:
            name: "none", "ea" for Euclidean alignment, or "stma" for spatio-temporal Monge alignment.
            options: The method's options, as in a recipe's `data.align_options`.
        """
        channels, device = len(self.backbone.signal.ch_names), self.backbone.scale.device
        self.aligner = None if name == "none" else Aligner(name, channels, options).to(device)

    def calibrate(self, trials: Trials) -> None:
        self.preprocessing = Preprocessing.of(trials)
        if self.aligner is not None:
            align_to(self, trials, np.unique(trials.domains).tolist())
            self.aligner.settle()
        if not self.backbone.origin:  # trained weights expect the scale that they were trained with
            self.backbone.calibrate(self.aligned(trials))

    def prepare(self, trials: Trials) -> Inputs:
        """Filter trials, match their channels, and resample, align and scale them for the network.

        Args:
            trials: Trials that have the model's channels, in any order and at any rate.

        Returns:
            An object with the arrays `x`, which is (trials, channels, samples), `subjects` and `domains`.
        """
        converted = (self._converted(x, trials.signal) for x in self.aligned(trials))
        return Inputs(collect(converted, len(trials)), np.asarray(trials.subjects, str), trials.domains)

    def aligned(self, trials: Trials) -> Iterator[np.ndarray]:
        """Do the steps of `prepare` up to the alignment, and leave out the backbone's own.

        Args:
            trials: As in `prepare`.

        Returns:
            Successive chunks of (trials, channels, samples), with the channels and rate of `signal`.
        """
        domains, done = trials.domains, 0
        for x in self._conformed(trials):
            yield x if self.aligner is None else self.aligner(x, domains[done : done + len(x)])
            done += len(x)

    def _conformed(self, trials: Trials) -> Iterator[np.ndarray]:
        trials = trials.with_filters(self.preprocessing.steps)  # which may change the channels
        return (self.backbone.conform(x, trials.signal) for x in self.preprocessing.chunks(trials))

    def _converted(self, x: np.ndarray, given: Signal) -> np.ndarray:
        """One sample either way is rounding, or MNE's habit of including a window's end."""
        x = self.backbone.convert(x)
        surplus = x.shape[-1] - self.backbone.input_signal.n_times
        lengths = f"The model takes trials of {self.backbone.signal.duration:g} s and these last {given.duration:g} s"
        if surplus < -1:
            raise EEGHeadsError(f"{lengths}. Cut them with a window of that length.")
        if surplus > 1:
            notice(f"{lengths}; the rest is cropped.")
        return np.pad(x, [(0, 0), (0, 0), (0, 1)], mode="edge")[..., : x.shape[-1] - surplus] if surplus else x


def align_to(encoder: Encoder, trials: Trials, domains: Sequence[str]) -> None:
    if encoder.aligner is not None:
        for domain in domains:
            encoder.aligner.observe(domain, encoder._conformed(trials[trials.domains == domain]))
