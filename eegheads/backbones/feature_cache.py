"""Spare a frozen backbone from encoding a trial twice."""

import hashlib
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import product
from typing import Any

import torch
from torch import Tensor

from eegheads.backbones.base import Backbone
from eegheads.features import Features
from eegheads.hub.format import fingerprint
from eegheads.layers.layer_tap import from_each_layer
from eegheads.layers.modes import writes_to

_MAX_BYTES = 2**30
_TOKENS_AT_ONCE = 2**12  # every block's output is kept for this many


def _pooling(head: Any) -> str:
    return f"{head.name}{head.spec}{head.options | {'domain_norm': None}}"


def _digests(x: Tensor) -> list[bytes]:
    return [hashlib.sha1(trial.tobytes()).digest() for trial in x.cpu().numpy()]


class FeatureMemo:
    """Features by the content of their input and of the backbone, whose statistics differ from fold to fold."""

    def __init__(self) -> None:
        self._known: dict[tuple[str, bytes], tuple[Tensor, Tensor]] = {}
        self._state: tuple[Backbone, list[int | None]] | None = None
        self._identity = ""
        self._pooled: dict[tuple[str, bytes, int | None, str], Tensor] = {}
        self._bytes = 0
        self._layers: list[int | None] = [None]
        self._heads: dict[str, Any] = {}

    def __deepcopy__(self, _: Any) -> None:
        """A copy of a model gets no memo, since it may go on to train its backbone."""

    def _identify(self, backbone: Backbone) -> str:
        """The weights are hashed again only for another backbone, or if one of its tensors may have been written to."""
        state = backbone, [writes_to(tensor) for tensor in (*backbone.parameters(), *backbone.buffers())]
        if state != self._state or None in state[1]:
            self._state = state
            self._identity = f"{backbone.name}{backbone.options}{backbone.signal}{fingerprint(backbone.tensors())}"
        return self._identity

    def encode(self, backbone: Backbone, x: Tensor) -> Features:
        identity = self._identify(backbone)
        keys = [(identity, digest) for digest in _digests(x)]
        found = {key: self._known[key] for key in keys if key in self._known}
        if new := [index for index, key in enumerate(keys) if key not in found]:
            features = backbone(x[new])
            found |= {keys[i]: (c, t) for i, c, t in zip(new, features.cls.cpu(), features.tokens.cpu(), strict=True)}
            if len(self._known) * features.tokens[0].nbytes < _MAX_BYTES:
                self._known |= found
        return Features(*(torch.stack([found[key][part] for key in keys]).to(x.device) for part in (0, 1)))

    def expect(self, heads: Iterable[Any], layers: Sequence[int | None] = (None,)) -> None:
        """Keep what these heads pool from these layers, all from one pass, in place of the far larger tokens."""
        self._heads, self._layers = {_pooling(head): head for head in heads if head.fixed_embedding}, list(layers)

    def expects(self, head: Any, layer: object) -> bool:
        return layer in self._layers and _pooling(head) in self._heads

    def pooled(self, backbone: Backbone, x: Tensor, head: Any, layer: int | None) -> Tensor:
        identity, digests, own = self._identify(backbone), _digests(x), _pooling(head)
        found = {each: self._pooled.get((identity, each, layer, own)) for each in digests}
        new, (rows, patches, _) = [i for i, each in enumerate(digests) if found[each] is None], head.spec.shape
        size = max(1, _TOKENS_AT_ONCE // (rows * patches))
        for some in (new[start : start + size] for start in range(0, len(new), size)):
            room = self._bytes < _MAX_BYTES
            layers, heads = (self._layers, self._heads) if room else ([layer], {own: head})
            passes = from_each_layer(partial(backbone, x[some]), backbone.blocks_in_order(), layers)
            for (at, features), (pooling, other) in product(zip(layers, passes, strict=True), heads.items()):
                vectors = dict(zip((digests[i] for i in some), other.embed(features).cpu().clone(), strict=True))
                found |= vectors if (at, pooling) == (layer, own) else {}
                if room:
                    self._pooled |= {(identity, each, at, pooling): vector for each, vector in vectors.items()}
                    self._bytes += sum(vector.nbytes for vector in vectors.values())
        return torch.stack([found[each] for each in digests]).to(x.device)  # type: ignore[misc]
