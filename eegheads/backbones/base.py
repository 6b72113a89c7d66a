"""What every backbone has in common."""

import re
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from eegheads.data.recording import UNKNOWN_SUBJECT
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError
from eegheads.features import Features, FeatureSpec, Signal
from eegheads.hub import upload
from eegheads.hub.format import Saved, fingerprint, prefixed
from eegheads.hub.people import only_people
from eegheads.layers.modes import evaluating
from eegheads.layers.part import Part
from eegheads.signals.channels import match_channels, standard_names
from eegheads.signals.filters import resample
from eegheads.utils.devices import device_of
from eegheads.utils.registry import Registry

BACKBONES: "Registry[Backbone]" = Registry("backbone", "eegheads.backbones")
INFERENCE_BATCH = 32


class Backbone(Part):
    """A subclass sets `feature_spec` and writes `forward`, from (batch, channels, samples) to `Features`.

    `signal` is what the backbone takes from the user's trials, and `input_signal` what `forward` gets after `convert`.
    """

    feature_spec: FeatureSpec
    #: timm's description of depth, for layer-wise decay. Parameters that match nothing count as the last layer.
    group_matcher: ClassVar[dict[str, str]] = {}
    #: False where the weights fit any channels and rate.
    tied_to_montage = True
    #: True where `forward` takes each trial's domain as a second argument.
    takes_domains = False
    #: The last part of the names of the layers that adapters act on by default.
    adapter_targets: ClassVar = ("qkv", "query", "value", "spatial", "temporal", "pointwise", "bottleneck")
    scale: Tensor

    def __init__(self, signal: Signal) -> None:
        super().__init__()
        if not isinstance(signal, Signal):
            raise EEGHeadsError("A backbone is built for one kind of signal. Pass signal=trials.signal.")
        self.signal = self.input_signal = Signal(
            standard_names(signal.ch_names, "The signal"), signal.sfreq, signal.n_times
        )
        #: Where the weights came from: their `fingerprint`, `source` and `revision`, and the `subjects` they saw.
        self.origin: dict[str, Any] = {}
        #: The settings of the shared LoRA that is wrapped around some of the layers, if any.
        self.lora: dict[str, Any] | None = None
        self.register_buffer("scale", torch.tensor(20.0))

    def calibrate(self, chunks: Iterable[np.ndarray]) -> None:
        """Take the scale from training trials in microvolts: their median root mean square."""
        sizes = np.concatenate([np.sqrt(np.square(x, dtype=np.float64).mean((1, 2))) for x in chunks])
        self.scale.fill_(float(np.median(sizes)) or 1.0)

    def conform(self, x: np.ndarray, signal: Signal) -> np.ndarray:
        """Trials of `signal` with the channels, their order and the rate of this backbone's own signal."""
        x = x[:, match_channels(self.signal.ch_names, signal.ch_names)]
        return resample(x, signal.sfreq, self.signal.sfreq, signal.at_rate(self.signal.sfreq).n_times)

    def convert(self, x: np.ndarray) -> np.ndarray:
        """Conformed trials in microvolts as the input of `forward`."""
        return x / float(self.scale)

    def encode(self, trials: Trials) -> Features:
        """Features in evaluation mode. Resamples, maps channels and scales, but does not filter."""
        device, parts, domains = device_of(self), [], trials.domains
        with evaluating(self):
            for x in trials.chunks():
                inputs = torch.tensor(self.convert(self.conform(x, trials.signal)), dtype=self.scale.dtype)
                for batch in inputs.split(INFERENCE_BATCH):
                    own, domains = domains[: len(batch)], domains[len(batch) :]
                    parts.append(self(batch.to(device), own) if self.takes_domains else self(batch.to(device)))
        cls, tokens = torch.cat([part.cls for part in parts]), torch.cat([part.tokens for part in parts])
        return Features(cls, tokens, trials.subjects, trials.domains)

    def randomized(self) -> "Backbone":
        """The same network with new random weights, to show what pretraining bought."""
        return BACKBONES.create(self.name, self.signal, **self.options)

    def blocks_in_order(self) -> list[nn.Module]:
        """The repeated blocks, each of which gives tokens of one shape. `Model.read_layer` needs nothing else."""
        return list(getattr(self, "blocks", ()))

    def record_subjects(self, subjects: Iterable[str]) -> None:
        """Remember whom the weights were trained on, so that a later score on them is not called unseen."""
        seen = {*self.origin.get("subjects", ()), *map(str, subjects)} - {UNKNOWN_SUBJECT}
        self.origin = {**self.origin, "subjects": sorted(seen)}

    def tensors(self, lora: bool = True) -> dict[str, Tensor]:
        """The state dict, under keys that do not depend on how peft wraps a layer."""
        wrapping = r"\.base_layer|(?<=lora_[AB])\.default|(?<=lora_magnitude_vector)\.default\.weight"
        state = {re.sub(wrapping, "", key): value for key, value in self.state_dict().items()}
        return {key: value for key, value in state.items() if lora or ".lora_" not in key}

    def fingerprint(self) -> str:
        """The identity of the base weights, apart from any LoRA and from the statistics of people."""
        return fingerprint(only_people(self.tensors(lora=False), lambda name: False))

    @property
    def config(self) -> dict[str, Any]:
        shape = {"name": self.name, "signal": asdict(self.signal), "options": self.options}
        return {**shape, "lora": self.lora, "origin": self.origin}

    def to_saved(self) -> Saved:
        return Saved({"kind": "backbone", "backbone": self.config}, prefixed("backbone.", self.tensors()))

    def push_to_hub(self, repo_id: str, **options: Any) -> str:
        """Afterwards the backbone counts as published, so a head on it can be shared alone."""
        pushed = upload.push(self.to_saved(), repo_id, **options)
        self.origin = {
            **self.origin,
            "source": pushed.repo_id,
            "revision": pushed.commit,
            "fingerprint": self.fingerprint(),
        }
        return pushed.url
