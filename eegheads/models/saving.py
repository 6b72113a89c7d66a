"""A model, and each piece of it that can travel alone, in the saved format."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from eegheads.adapters.base import ADAPTERS
from eegheads.adapters.shared_lora import peft_files
from eegheads.adapters.targets import as_saved
from eegheads.data.preprocessing import Preprocessing
from eegheads.errors import EEGHeadsError
from eegheads.hub.format import DIVERGED, Saved, fingerprint, load_strictly, prefixed, require_finite
from eegheads.hub.privacy import belongs_to, only_people, rosters
from eegheads.layers.layer_tap import LayerTap
from eegheads.layers.roster import Roster
from eegheads.models.annotating import rule_in, saved_rule
from eegheads.models.auto import AutoBackbone, AutoHead, rebuilding, require_same_backbone
from eegheads.models.closed_form import TERMS, calibration_of
from eegheads.models.context import Context, saved_context
from eegheads.models.pairing import travelling
from eegheads.models.recipe import Recipe
from eegheads.tasks.base import TASKS, Task
from eegheads.utils.devices import device_of, forked_rng

#: The parts around backbone and head that have tensors, with the keys that describe them in the config.
_PARTS = {"aligner": "alignment", "adapter": "adapter", "tap": "layer", "calibration": "calibration"}


def task_in(config: dict[str, Any]) -> Task:
    options = dict(config["task"])
    return TASKS.create(options.pop("name"), config["labels"], **options)


def to_saved(model: Any, kind: str = "model") -> Saved:
    """Every kind but "model" leaves out the weights of the base backbone, and records which one that is."""
    if (kind == "lora" and model.backbone.lora is None) or (kind == "adapter" and model.adapter is None):
        raise EEGHeadsError(f"The model has no {'shared LoRA' if kind == 'lora' else 'subject adapter'} to save.")
    config = {
        "kind": kind,
        "backbone": {**model.backbone.config, "fingerprint": model.backbone.fingerprint()},
        "head": model.head.config,
        "adapter": model.adapter.config if model.adapter else None,
        "calibration": model.calibration.size if model.calibration else None,
        "rehearsal": model.rehearsal,
        "layer": model.tap.layer if model.tap else None,
        "tied_curvature": model.tied_curvature,
        "task": model.task.config,
        "labels": np.asarray(model.labels).tolist(),
        "preprocessing": model.preprocessing.config,
        "alignment": model.aligner.config if model.aligner else None,
        "adaptation": model.adaptation,
        "evaluation": model.evaluation,
        "summary": model.summary,
        "recipe": model.recipe and model.recipe.config,
        **saved_rule(model),
        **saved_context(model),
    }
    others = {key: value for key, value in model.state_dict().items() if not key.startswith("backbone.")}
    saved = Saved(config, prefixed("backbone.", model.backbone.tensors()) | others)
    if kind != "model":
        saved.tensors = travelling(saved)
    saved.files = peft_files(saved)
    return saved


def from_saved(build: Callable[..., Any], saved: Saved, source: object, base: Any = None, **hub: Any) -> Any:
    saved = saved.copy()
    if saved.config["kind"] == "subject":
        raise EEGHeadsError(f"{source} holds one person's adapter. Load its model, then call model.load_subject.")
    head = AutoHead.from_saved(saved, source)
    head.surroundings = None  # the backbone is checked here, and more strictly than a constructor may
    if saved.config["kind"] == "model":
        backbone = AutoBackbone.from_saved(saved, source, module=base)
    else:
        backbone = AutoBackbone.base_of(saved, source, base, **hub)
    with rebuilding(source, saved):
        task = task_in(saved.config)
        model = build(backbone, head, task.labels, task.name)
        model.task = task
    restore(model, saved, source)
    return model.eval()


def restore(model: Any, saved: Saved, source: object) -> None:
    """Give a bare backbone and head all else that was saved with them."""
    config = saved.config
    with rebuilding(source, saved), forked_rng():
        model.preprocessing = Preprocessing.from_config(config["preprocessing"])
        model.adaptation, model.evaluation = config["adaptation"], dict(config["evaluation"])
        model.recipe = Recipe.from_config(config["recipe"]) if config.get("recipe") else None
        model.summary, model.event_rule = config.get("summary"), rule_in(config)
        model._context = Context.from_config(config.get("context"))
        model.rehearsal = _checked_rehearsal(config.get("rehearsal"))
        if config.get("calibration"):
            calibration_of(model, config["calibration"])
        if config.get("layer"):
            model.tap = LayerTap(config["layer"], len(model.backbone.blocks_in_order()))
        if config["tied_curvature"]:
            model.tie_curvature()
        if config["alignment"]:
            model.use_alignment(config["alignment"]["name"], config["alignment"]["options"])
        if config["adapter"]:
            _add_adapter(model, config["adapter"])
    for name, key in _PARTS.items():
        part, tensors = getattr(model, name), saved.under(f"{name}.")
        if part is not None:
            load_strictly(part.to(device_of(model.backbone)).train(model.head.training), tensors, source)
        elif tensors:
            raise EEGHeadsError(f"The config of {source} is damaged: it has no {key}, but the weights have one.")


def _checked_rehearsal(rows: Any) -> list[list[float]] | None:
    if rows and (np.shape(rows)[1:] != (1 + TERMS,) or not np.isfinite(rows).all()):
        raise ValueError("its rehearsal is not a table of weights")
    return rows


def _add_adapter(model: Any, config: dict[str, Any]) -> None:
    """By a registered name alone: `add_adapter` would also open a preset's path, which a config may not name."""
    with as_saved():
        model.add_adapter(ADAPTERS[config["name"]].name, **config["options"])


def _shared_identity(model: Any) -> str:
    """The same for all copies of a model, whoever they have been adapted to."""
    tensors = only_people(to_saved(model).tensors, lambda name: False)
    return fingerprint(
        {key: value for key, value in tensors.items() if not key.startswith(("adapter.people.", "calibration."))}
    )


def subject_to_saved(model: Any, subject: str) -> Saved:
    """One person's rows of every table: their adapter or rest features, and the statistics of their sessions."""
    whole = to_saved(model)  # the backbone may keep statistics of this person too
    own = only_people(whole.tensors, belongs_to(subject))
    config = {"kind": "subject", **{key: whole.config[key] for key in ("backbone", "adapter", "calibration")}}
    config["backbone"]["origin"] = {k: v for k, v in config["backbone"]["origin"].items() if k != "subjects"}
    del config["backbone"]["trained_on"]
    tensors = {key: value for key, value in own.items() if key.startswith(tuple(rosters(own)))}
    return Saved({**config, "subject": subject, "model": _shared_identity(model)}, tensors)


def check_subject(model: Any, saved: Saved, source: object) -> None:
    config = saved.config
    require_finite(saved.tensors, source, f"Copy or download it again. {DIVERGED}")
    with rebuilding(source, saved, quiet=False):
        require_same_backbone(config["backbone"], model.backbone, f"The adapter in {source}")
        if config["model"] != (found := _shared_identity(model)):
            raise EEGHeadsError(
                f"The adapter in {source} was trained in model {config['model']}, and this is model {found}: the "
                "backbone is the same, but the head or other shared weights differ. Load the model that it came from."
            )
        if config["adapter"] and model.adapter and json.loads(json.dumps(model.adapter.config)) != config["adapter"]:
            raise EEGHeadsError(
                f"The adapter in {source} has other targets or sizes than this model's. Use its own model."
            )


def load_subject(model: Any, saved: Saved, source: object) -> str:
    if saved.config["kind"] != "subject":
        raise EEGHeadsError(f"{source} holds a {saved.config['kind']}, not one person's adapter. Use from_pretrained.")
    with rebuilding(source, saved):
        parts = saved.members()
    if len(parts) != len(model.members):
        raise EEGHeadsError(
            f"The adapter in {source} was made in a model of {len(parts)} members, and this one has "
            f"{len(model.members)}. Load the model that it came from."
        )
    for member, part in zip(model.members, parts, strict=True):  # all are checked before any changes
        check_subject(member, part, source)
    for member, part in zip(model.members, parts, strict=True):
        _take_subject(member, part, source)
    return str(parts[0].config["subject"])


@torch.no_grad()
def _take_subject(model: Any, saved: Saved, source: object) -> None:
    config = saved.config
    with rebuilding(source, saved):
        if config["adapter"] and model.adapter is None:
            _add_adapter(model, config["adapter"])
        if config.get("calibration"):
            calibration_of(model, config["calibration"])
        tables = {f"{name}.": module for name, module in model.named_modules() if isinstance(module, Roster)}
        for prefix, names in rosters(saved.tensors).items():
            tables[prefix].take(names, saved.under(prefix))
