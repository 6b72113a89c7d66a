"""What the licence of pretrained weights lets a push hold. The terms travel in the `origin` of a backbone."""

from collections.abc import Mapping
from typing import Any

from eegheads.errors import EEGHeadsError
from eegheads.hub.format import Saved, fingerprint
from eegheads.utils import resources


def entry_of(source: object) -> dict[str, Any]:
    """The TOML file of the shipped checkpoint that has this name or Hub id, or nothing."""
    for name, path in resources.shipped("adapters").items() if isinstance(source, str) else ():
        entry = resources.read_toml(path)
        if "source" in entry and str(source).lower() in (name, entry["source"].get("repo", name).lower()):
            return entry
    return {}


def terms_of(entry: Mapping[str, Any], weights: str) -> dict[str, Any]:
    """What an origin records of the licence in a TOML file. `weights` is the fingerprint of the exact copy."""
    for key in ("share_weights", "share_changed"):
        if not isinstance(entry.get(key, True), bool):
            raise EEGHeadsError(f"In a checkpoint's TOML file, {key} must be true or false; found {entry[key]!r}.")
    licence = str(entry.get("licence") or entry.get("hub_licence") or "a licence of their own")
    if not entry.get("share_weights", True):
        return {"keep_private": {"licence": licence}}
    if not entry.get("share_changed", "nd" not in str(entry.get("hub_licence")).split("-")):
        return {"keep_unchanged": {"licence": licence, "weights": weights}}
    return {}


def with_terms(backbone: Mapping[str, Any]) -> dict[str, Any]:
    """The origin in a backbone's config, with the terms of its source, which earlier releases did not always record."""
    origin = backbone.get("origin", {})
    entry = entry_of(origin.get("source"))
    # They also forgot the source of weights that had changed, or had come from a folder.
    earlier = "fingerprint" in origin and "braindecode_version" not in backbone
    if earlier and not entry and backbone.get("options", {}).get("network") == "REVE":
        entry = entry_of("reve-base")
    return terms_of(entry, origin.get("fingerprint", "")) | dict(origin)


def _breach(part: Saved) -> str | None:
    origin = with_terms(part.config.get("backbone") or {})
    weights = part.under("backbone.") if part.config["kind"] in ("model", "backbone") else {}
    added = "a LoRA of them" * any(".lora_" in key for key in part.tensors)
    added = added or "a subject adapter for them" * bool(part.config.get("adapter"))
    if (terms := origin.get("keep_private")) and (weights or added):
        held = "the weights" if weights else added
        return f"{terms['licence']}, which forbids passing on them or what is made of them. This push holds {held}"
    if (terms := origin.get("keep_unchanged")) and (added or (weights and fingerprint(weights) != terms["weights"])):
        held = added or "changed weights"
        return f"{terms['licence']}, which forbids sharing a changed copy. This push holds {held}"
    return None


def require_shareable(saved: Saved) -> None:
    """Refuse `saved` if it, or any member of it, holds what the licence of its backbone forbids sharing."""
    if breach := next(filter(None, map(_breach, saved.members())), None):
        raise EEGHeadsError(
            f"The backbone's weights are under {breach}, so nothing was sent. Share a head that was trained on the "
            "frozen backbone, or if you have the owners' permission pass have_permission=True (--have-permission)."
        )
