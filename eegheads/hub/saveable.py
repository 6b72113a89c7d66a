"""What every part can do with itself: be saved, and be pushed."""

from collections.abc import Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

from eegheads.hub import upload
from eegheads.hub.cards import render_card
from eegheads.hub.format import CARD, Saved, write


class Saveable:
    """What a model and each of its parts have in common."""

    def to_saved(self) -> Saved:
        """The whole state, as `save_pretrained` would write it.

        Returns:
            The content of config.json as `config`, and that of model.safetensors as `tensors`.
        """
        raise NotImplementedError

    def save_pretrained(self, folder: str | Path, files: Mapping[str, str | bytes] | None = None) -> None:
        """Write config.json, model.safetensors and the card README.md. What describes people is saved too.

        Args:
            folder: The folder to write, which is created if need be. Other files in it stay.
            files: The content of further files to write there, by file name.
        """
        saved = self.to_saved()
        saved.files |= {CARD: render_card(saved.config, tensors=saved.tensors), **(files or {})}
        write(Path(folder).expanduser(), saved)

    def push_to_hub(self, repo_id: str, **options: Any) -> str:
        """Upload the config, the weights and a card to the Hugging Face Hub, in one commit.

        Args:
            repo_id: The repository, as "owner/name". It is created if need be.
            **options: `include_people=True` also sends people's names, adapters, statistics and scores, which
                otherwise stay behind. `private=True` creates a private repository. `token` is a Hub token, `revision`
                a branch, `commit_message` the commit's title, and `license` a Hub licence id such as "mit".
                `have_permission=True` states that you may send what the backbone's licence otherwise forbids sharing.

        Returns:
            The URL of the commit.
        """
        return upload.push(self.to_saved(), repo_id, **options).url


class Snapshot(Saveable):
    """A piece of a model as it was when it was taken out."""

    def __init__(self, saved: Saved) -> None:
        tensors = {key: value.detach().clone() for key, value in saved.tensors.items()}
        self._saved = Saved(deepcopy(saved.config), tensors, saved.files)

    def to_saved(self) -> Saved:
        return self._saved.copy()
