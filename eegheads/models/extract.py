"""Choose what to share out of a saved model."""

from pathlib import Path

from eegheads.adapters.shared_lora import peft_files
from eegheads.errors import EEGHeadsError, unknown
from eegheads.hub.cards import render_card
from eegheads.hub.download import fetch_saved
from eegheads.hub.saveable import Saveable, Snapshot
from eegheads.models.auto import rebuilding
from eegheads.models.base import Model
from eegheads.models.saving import to_saved

_PARTS = ("backbone", "head", "lora", "adapter")


def saved_piece(source: str | Path, part: str | None = None, subject: str | None = None) -> Saveable:
    """What is saved at `source`, or one part or one person out of a whole model."""
    if part is not None and subject is not None:
        raise EEGHeadsError("--part and --subject both say what to send. Give one of them.")
    if part is not None and part not in _PARTS:
        raise unknown("part", part, _PARTS)
    saved = fetch_saved(source)
    if subject is None and part in (None, saved.config["kind"]):
        with rebuilding(source, saved):
            render_card(saved.config)  # a damaged config is refused here, before a repository is made for it
            if saved.config["kind"] in ("model", "lora", "adapter"):
                saved.files = peft_files(saved)
        return Snapshot(saved)
    model = Model.from_content(saved, source)
    if subject is not None:
        return model.subject_adapter(subject)
    model.require_single("--part")
    return getattr(model, str(part)) if part in ("backbone", "head") else Snapshot(to_saved(model, str(part)))
