"""One LoRA for all subjects, through peft. peft takes seconds to import, so it is imported where it is used."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from safetensors.torch import save
from torch import Tensor

from eegheads.adapters.targets import adaptable_layers, as_saved, choose, default_targets, effective
from eegheads.backbones.base import Backbone
from eegheads.errors import EEGHeadsError, first_line
from eegheads.features import Features
from eegheads.hub.format import PEFT_FILES, Saved, load_strictly
from eegheads.layers.convolution import TemporalFilter
from eegheads.utils.options import Count, Positive, Share, checked


@dataclass(frozen=True)
class LoRASettings:
    rank: Count = 8
    alpha: Positive = 16.0
    dropout: Share = 0.0
    targets: Sequence[str] | None = None
    #: Learn the length of each row of a weight apart from its direction (DoRA).
    use_dora: bool = False
    #: Scale by alpha over the root of the rank, and not over the rank (rsLoRA).
    use_rslora: bool = False

    def for_peft(self) -> Any:
        from peft import LoraConfig

        variants = {"use_dora": self.use_dora, "use_rslora": self.use_rslora}
        return LoraConfig(
            r=self.rank, lora_alpha=self.alpha, lora_dropout=self.dropout, target_modules=self.targets, **variants
        )


def add_lora(backbone: Backbone, features: Callable[[Tensor], Features] | None = None, **options: Any) -> None:
    """Wrap the target layers in place, and freeze all other weights. `features` is how a model runs the backbone."""
    from peft import inject_adapter_in_model

    if backbone.lora is not None:
        raise EEGHeadsError("The backbone has a LoRA already. Merge it first, with model.merged().")
    settings = LoRASettings(**checked(LoRASettings, options, "lora"))
    targets = choose(adaptable_layers(backbone), settings.targets or default_targets(backbone))
    targets = effective(
        backbone, targets, settings.targets or (), lambda x: [(found := (features or backbone)(x)).cls, found.tokens]
    )
    layers = map(backbone.get_submodule, targets)
    if any(getattr(layer, "groups", 1) > 1 or isinstance(layer, TemporalFilter) for layer in layers):
        raise EEGHeadsError("peft cannot merge a LoRA on a grouped convolution. Choose other targets, or subject-lora.")
    settings = replace(settings, targets=targets)
    try:
        inject_adapter_in_model(settings.for_peft(), backbone)
    except ValueError as error:
        raise EEGHeadsError(f"peft refused these LoRA targets: {first_line(error)}.") from error
    backbone.lora = asdict(settings)
    backbone.train(backbone.training)


def restore_lora(
    backbone: Backbone, settings: Mapping[str, Any] | None, tensors: Mapping[str, Tensor], source: object
) -> None:
    """Leave the backbone with the saved LoRA, or with none, whichever it had before."""
    _unwrap(backbone)
    if settings:
        with as_saved():
            add_lora(backbone, **settings)
        known = {**backbone.tensors(lora=False), **tensors}
        inner = dict(zip(backbone.tensors(), backbone.state_dict(), strict=True))
        load_strictly(backbone, {inner.get(key, key): value for key, value in known.items()}, source)


def merge_lora(backbone: Backbone) -> None:
    for name in backbone.lora["targets"] if backbone.lora else ():
        backbone.get_submodule(name).merge()  # type: ignore[operator]
    _unwrap(backbone)


def _unwrap(backbone: Backbone) -> None:
    if backbone.lora is None:
        return
    for name in backbone.lora["targets"]:
        backbone.set_submodule(name, backbone.get_submodule(f"{name}.base_layer"))
    vars(backbone).pop("peft_config", None)
    backbone.lora = None
    backbone.requires_grad_(True)


def peft_files(saved: Saved) -> dict[str, str | bytes]:
    """What `peft.PeftModel.from_pretrained(plain_backbone, folder)` reads."""
    backbone = saved.config["backbone"]
    if not (lora := backbone["lora"]):
        return {}
    config = {**LoRASettings(**lora).for_peft().to_dict(), "target_modules": lora["targets"]}
    config["base_model_name_or_path"] = backbone["origin"].get("source")
    own = saved.under("backbone.").items()
    tensors = {f"base_model.model.{key}": value.cpu().contiguous() for key, value in own if ".lora_" in key}
    return dict(zip(PEFT_FILES, (json.dumps(config, indent=2), save(tensors, {"format": "pt"})), strict=True))
