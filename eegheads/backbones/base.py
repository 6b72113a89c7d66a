"""What every backbone has in common."""

import re
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from eegheads.data.preprocessing import Preprocessing
from eegheads.data.recording import UNKNOWN_SUBJECT
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError
from eegheads.features import Features, FeatureSpec, Signal
from eegheads.hub import upload
from eegheads.hub.format import Saved, fingerprint, prefixed
from eegheads.hub.privacy import only_people
from eegheads.layers.lorentz import Space
from eegheads.layers.modes import evaluating
from eegheads.layers.part import Part
from eegheads.signals.channels import standard_names
from eegheads.utils.devices import device_of
from eegheads.utils.registry import Registry

BACKBONES: "Registry[Backbone]" = Registry("backbone", "eegheads.backbones")
INFERENCE_BATCH = 32


class Backbone(Part):
    """The base of backbones, which turn a trial into tokens.

    A subclass sets `feature_spec`, and writes `forward` from a tensor of (batch, channels, samples) to `Features`. The
    arguments of its constructor that have defaults are its options.

    Args:
        signal: The channels, rate and length of the trials that the backbone is built for.

    Attributes:
        name: The name under which the class is registered.
        options: The options that the backbone was built with.
        trained_on: The runs whose labels shaped the weights, as in `Model.trained_on`.
        signal: What the backbone takes from the user's trials.
        input_signal: What `forward` gets after `convert`, which may resample or pair the channels.
        feature_spec: The shape of one trial's tokens.
        scale: The number of microvolts that `forward` gets as 1.
        origin: Where the weights came from: their `fingerprint`, `source` and `revision`, and the `subjects` that they
            were trained on. It is empty for fresh random weights.
        lora: The settings of the shared LoRA that is wrapped around some of the layers, or None.
        group_matcher: timm's description of depth, for layer-wise decay of the learning rate. Parameters that match
            nothing count as the last layer.
        tied_to_montage: False where the weights fit any channels and rate.
        takes_domains: True where `forward` takes each trial's domain as a second argument.
        ignores_gain: True where the tokens stay the same if the whole input is multiplied by a constant.
        adapter_targets: The last parts of the names of the layers that adapters act on by default.
        derivation: The matrix of (input channels, channels) by which `convert` pairs or places the channels, or None.
        space: The hyperbolic space whose curvature a head may share, or None.
    """

    feature_spec: FeatureSpec
    group_matcher: ClassVar[dict[str, str]] = {}
    tied_to_montage = True
    takes_domains = False
    ignores_gain = False
    adapter_targets: ClassVar[tuple[str, ...]] = (
        "qkv",
        "query",
        "value",
        "spatial",
        "temporal",
        "pointwise",
        "bottleneck",
    )
    derivation: np.ndarray | None = None
    scale: Tensor

    def __init__(self, signal: Signal) -> None:
        super().__init__()
        if not isinstance(signal, Signal):
            raise EEGHeadsError("A backbone is built for one kind of signal. Pass signal=trials.signal.")
        self.signal = self.input_signal = Signal(
            standard_names(signal.ch_names, "The signal"), signal.sfreq, signal.n_times
        )
        self.origin: dict[str, Any] = {}
        self.lora: dict[str, Any] | None = None
        self.space: Space | None = None  # on the class, it would hide a submodule of that name
        self.register_buffer("scale", torch.tensor(20.0))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state if "space" in state["_modules"] else {"space": None} | state)

    @property
    def learns_classes(self) -> bool:
        """Whether the features are made from labels, by a method `learn_classes` that a subclass adds."""
        return hasattr(self, "learn_classes")  # all that a plug-in has to define

    def calibrate(self, chunks: Iterable[np.ndarray]) -> None:
        """Set `scale` to the median root mean square of the training trials.

        Args:
            chunks: Arrays of (trials, channels, samples) in microvolts.
        """
        sizes = np.concatenate([np.sqrt(np.square(x, dtype=np.float64).mean((1, 2))) for x in chunks])
        self.scale.fill_(float(np.median(sizes)) or 1.0)

    def conform(self, x: np.ndarray, signal: Signal) -> np.ndarray:
        """Give trials the channels, the order of channels and the rate of this backbone's `signal`.

        Args:
            x: (trials, channels, samples).
            signal: The channels, rate and length of `x`. A channel that the backbone needs and `x` lacks is an error.

        Returns:
            (trials, channels, samples), of the same duration and unit.
        """
        return Preprocessing().bind(signal, self.signal)(x)

    def convert(self, x: np.ndarray) -> np.ndarray:
        """Turn conformed trials into the input of `forward`. By default that only divides them by `scale`.

        Args:
            x: (trials, channels, samples) in microvolts, from `conform`.

        Returns:
            (trials, channels, samples), as `input_signal` describes them.
        """
        return x / float(self.scale)

    def encode(self, trials: Trials) -> Features:
        """Compute features in evaluation mode. This resamples, matches channels and scales, but does not filter.

        Args:
            trials: Trials that have the backbone's channels, in any order and at any rate.

        Returns:
            The features of all trials at once, with tokens of (trials, rows, patches, width).
        """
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
        """Remember whom the weights were trained on, so that a later score on them is not called unseen.

        Args:
            subjects: Their names, which are added to `origin`.
        """
        seen = {*self.origin.get("subjects", ()), *map(str, subjects)} - {UNKNOWN_SUBJECT}
        self.origin = {**self.origin, "subjects": sorted(seen)}

    def tensors(self, lora: bool = True) -> dict[str, Tensor]:
        """The state dict, under keys that do not depend on how peft wraps a layer.

        Args:
            lora: Include the tensors of a shared LoRA.

        Returns:
            The tensors by key.
        """
        wrapping = r"\.base_layer|(?<=lora_[AB])\.default|(?<=lora_magnitude_vector)\.default\.weight"
        state = {re.sub(wrapping, "", key): value for key, value in self.state_dict().items()}
        return {key: value for key, value in state.items() if lora or ".lora_" not in key}

    def fingerprint(self) -> str:
        """A hash of the base weights, which leaves out any LoRA and the statistics of people."""
        return fingerprint(only_people(self.tensors(lora=False), lambda name: False))

    @property
    def config(self) -> dict[str, Any]:
        """The name, signal, options, LoRA and origin that build this backbone again."""
        shape = {"name": self.name, "signal": asdict(self.signal), "options": self.options}
        return {**shape, "lora": self.lora, "origin": self.origin, "trained_on": self.trained_on}

    def to_saved(self) -> Saved:
        """The backbone's config and all its tensors."""
        return Saved({"kind": "backbone", "backbone": self.config}, prefixed("backbone.", self.tensors()))

    def push_to_hub(self, repo_id: str, **options: Any) -> str:
        """Upload the backbone. It then counts as published, so a head on it can be shared alone.

        Args:
            repo_id: The repository, as "owner/name". It is created if need be.
            **options: As in `Model.push_to_hub`.

        Returns:
            The URL of the commit.
        """
        pushed = upload.push(self.to_saved(), repo_id, **options)
        self.origin = {
            **self.origin,
            "source": pushed.repo_id,
            "revision": pushed.commit,
            "fingerprint": self.fingerprint(),
        }
        return pushed.url
