"""Whether a backbone is the one that a part was trained on, and how it differs if it is not."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor

from eegheads.backbones.base import BACKBONES, Backbone
from eegheads.backbones.fixed.base import FixedBackbone
from eegheads.errors import listing
from eegheads.features import Signal
from eegheads.hub.format import Saved, fingerprint
from eegheads.hub.privacy import only_people, rosters

#: Options that change no answer of given weights.
_IDLE_OPTIONS = ("drop", "init", "scale")


def is_fixed(name: str) -> bool:
    """True for a backbone without weights, which a part that is saved alone carries whole."""
    return name in BACKBONES.names() and issubclass(BACKBONES[name], FixedBackbone)


def travelling(saved: Saved) -> dict[str, Tensor]:
    """All tensors but the base backbone's own: its LoRA, and what it took from the training data, go with a part."""
    config = saved.config.get("backbone")
    if config is None or is_fixed(config["name"]):
        return dict(saved.tensors)
    fitted = tuple(rosters(saved.tensors))
    scale = ("backbone.scale",) if config["name"] == "module" else ()
    return {
        key: value
        for key, value in saved.tensors.items()
        if not key.startswith("backbone.") or ".lora_" in key or key.startswith(fitted) or key in scale
    }


def holds(backbone: Backbone, lora: Mapping[str, Any] | None, tensors: Mapping[str, Tensor]) -> bool:
    """Whether the backbone has this LoRA, or like it none, and these tensors."""
    own = {key: value for key, value in backbone.tensors().items() if key in tensors}
    return json.dumps(backbone.lora) == json.dumps(lora) and fingerprint(own) == fingerprint(tensors)


def _identity(name: str, origin: dict[str, Any], weights: str) -> str:
    source = origin.get("source") if origin.get("fingerprint") == weights else None
    return f"{source or name} (weights {weights})"


def _settings(config: dict[str, Any], backbone: Backbone) -> list[str]:
    then, now = Signal(**config["signal"]), backbone.signal
    found = [f"at {then.sfreq:g} Hz, not at {now.sfreq:g} Hz"] * (then.sfreq != now.sfreq)
    if then.at_rate(now.sfreq).n_times != now.n_times and now.at_rate(then.sfreq).n_times != then.n_times:
        found.append(f"on trials with a length of {then.duration:g} s, not of {now.duration:g} s")
    for key, value in config["options"].items() if config["name"] == backbone.name else ():
        old, new = (json.dumps(each, sort_keys=True) for each in (value, backbone.options.get(key, value)))
        if old != new and not key.startswith(_IDLE_OPTIONS):
            found.append(f"with the backbone's option {key}={old[:40]}, not {new[:40]}")
    return found


@dataclass
class Differences:
    """Each is a phrase that follows "was trained"."""

    #: Other weights or electrodes, on which nothing that was fitted around the backbone has a meaning.
    deep: list[str]
    #: Another rate, length or option.
    shallow: list[str]

    @classmethod
    def of(cls, config: dict[str, Any], backbone: Backbone, carried: Mapping[str, Tensor]) -> Self:
        """`carried` are the backbone's tensors that came with the part. They replace those of a backbone like it."""
        then, now = config["signal"]["ch_names"], backbone.signal.ch_names
        deep = [f"on the channels {listing(then, 24)}, not on {listing(now, 24)}"] * (set(then) != set(now))
        shallow, tensors = _settings(config, backbone), backbone.tensors(lora=False)
        alike = config["name"] == backbone.name
        if alike and not (shallow and is_fixed(backbone.name)):
            tensors |= {key: value for key, value in carried.items() if key in tensors}
        if not alike or fingerprint(only_people(tensors, lambda name: False)) != config["fingerprint"]:
            old = _identity(config["name"], config["origin"], config["fingerprint"])
            new = _identity(backbone.name, backbone.origin, backbone.fingerprint())
            deep.insert(0, f"on the backbone {old}, not on {new}")
        return cls(deep, shallow)

    def __bool__(self) -> bool:
        return bool(self.deep or self.shallow)

    def __str__(self) -> str:
        return "was trained " + "; and ".join(self.deep + self.shallow)
