"""Spare a frozen backbone from encoding a trial twice."""

import hashlib

import torch
from torch import Tensor

from eegheads.backbones.base import Backbone
from eegheads.features import Features
from eegheads.hub.format import fingerprint
from eegheads.layers.modes import writes_to

_MAX_BYTES = 2**30


class FeatureMemo:
    """Features by the content of their input and of the backbone, whose statistics differ from fold to fold."""

    def __init__(self) -> None:
        self._known: dict[tuple[str, bytes], tuple[Tensor, Tensor]] = {}
        self._state: tuple[Backbone, list[int | None]] | None = None
        self._identity = ""

    def _identify(self, backbone: Backbone) -> str:
        """The weights are hashed again only for another backbone, or if one of its tensors may have been written to."""
        state = backbone, [writes_to(tensor) for tensor in (*backbone.parameters(), *backbone.buffers())]
        if state != self._state or None in state[1]:
            self._state = state
            self._identity = f"{backbone.name}{backbone.options}{backbone.signal}{fingerprint(backbone.tensors())}"
        return self._identity

    def encode(self, backbone: Backbone, x: Tensor) -> Features:
        identity = self._identify(backbone)
        keys = [(identity, hashlib.sha1(trial.tobytes()).digest()) for trial in x.cpu().numpy()]
        found = {key: self._known[key] for key in keys if key in self._known}
        if new := [index for index, key in enumerate(keys) if key not in found]:
            features = backbone(x[new])
            found |= {keys[i]: (c, t) for i, c, t in zip(new, features.cls.cpu(), features.tokens.cpu(), strict=True)}
            if len(self._known) * features.tokens[0].nbytes < _MAX_BYTES:
                self._known |= found
        return Features(*(torch.stack([found[key][part] for key in keys]).to(x.device) for part in (0, 1)))
