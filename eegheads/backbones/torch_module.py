"""Any torch module as a backbone."""

from typing import Any

import torch
from torch import Tensor, nn

from eegheads.backbones.base import Backbone
from eegheads.errors import EEGHeadsError, listing, notice, unknown
from eegheads.features import Features, FeatureSpec, Signal
from eegheads.layers.modes import evaluating
from eegheads.utils.devices import device_of


class TappedModule(Backbone):
    """Tokens from the output of someone else's module, or of its submodule `layer`.

    `axes` names those after the batch by their initials, from rows, patches and width: "pw" for a transformer, "wrp"
    for a 2-D convolution. The module gets (batch, channels, samples) in microvolts divided by `scale`, or with None
    standardised from the training data. Its code is not saved, so loading needs the same module again as `backbone=`.
    """

    name = "module"

    def __init__(
        self, module: nn.Module, signal: Signal, layer: str = "", axes: str | None = None, scale: float | None = None
    ) -> None:
        super().__init__(signal)
        if layer not in dict(module.named_modules()):
            raise unknown("layer", layer, dict(module.named_modules()))
        self.module, self.layer, self.axes = module, layer, axes
        self.scale = self.scale.to(device_of(module))
        if scale is not None:
            self.scale.fill_(scale)
            self.origin = {"external": True}
        with evaluating(self):
            probe = torch.zeros(2, len(signal.ch_names), signal.n_times, device=device_of(module))
            self.feature_spec = FeatureSpec(*self(probe).tokens.shape[1:])
        if not layer and not axes and (self.feature_spec.shape[:2] == (1, 1) or hasattr(module, "final_layer")):
            notice(
                f"No layer was named, so the head gets the module's own output, of width {self.feature_spec.width}. "
                "If these are logits, name the layer before the classifier with layer= (the module has "
                f"{listing(dict(module.named_children()), 30)}). If they are features, confirm it with axes=."
            )

    def forward(self, x: Tensor) -> Features:
        outputs: list[Any] = []
        with self.module.get_submodule(self.layer).register_forward_hook(lambda _, __, output: outputs.append(output)):
            self.module(x)
        tokens = outputs[-1] if outputs else None
        if isinstance(tokens, dict | tuple | list):
            tokens = next(iter(tokens.values() if isinstance(tokens, dict) else tokens))
        if not isinstance(tokens, Tensor):
            raise EEGHeadsError(f"The layer {self.layer!r} gave no tensor. Choose one that the forward pass calls.")
        axes = self.axes or "rpw"[4 - tokens.ndim :]
        if len(axes) != tokens.ndim - 1 or len(set(axes)) != len(axes) or set(axes) - set("rpw"):
            raise EEGHeadsError(
                f"The layer gives {tuple(tokens.shape)}, which axes={axes!r} does not describe. Use r, p and w."
            )
        for missing in sorted(set("rpw") - set(axes)):
            tokens, axes = tokens.unsqueeze(-1), axes + missing
        return Features.from_tokens(tokens.permute(0, *(1 + axes.index(axis) for axis in "rpw")))
