"""Choose what to share out of a saved model."""

from pathlib import Path

from eegheads import saving
from eegheads.adapters.shared_lora import peft_files
from eegheads.auto import rebuilding
from eegheads.blend import Blend
from eegheads.errors import EEGHeadsError, unknown
from eegheads.hub.cards import render_card
from eegheads.hub.download import fetch_saved
from eegheads.hub.saveable import Saveable, Snapshot
from eegheads.model import EEGClassifier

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
    model = EEGClassifier.from_pretrained(source)
    if isinstance(model, Blend):
        raise EEGHeadsError(f"{source} is a blend, which goes whole or not at all. Drop --part and --subject.")
    if subject is not None:
        return model.subject_adapter(subject)
    return getattr(model, str(part)) if part in ("backbone", "head") else Snapshot(saving.to_saved(model, str(part)))
