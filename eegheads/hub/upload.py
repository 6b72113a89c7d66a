"""Send a saved part to the Hub. Only its config, weights and card go, and never another file from its folder."""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from eegheads.errors import EEGHeadsError, first_line
from eegheads.hub.cards import render_card
from eegheads.hub.failures import explained
from eegheads.hub.format import CARD, DIVERGED, PEFT_FILES, Saved, require_finite, write
from eegheads.hub.licences import require_shareable
from eegheads.hub.privacy import without_people


@dataclass(frozen=True)
class Pushed:
    repo_id: str
    commit: str
    url: str


def _validate(card: str, repo_id: str, api: Any) -> None:
    """Ask the Hub that will get the push. In some releases `RepoCard.validate` asks the public one, without a token."""
    from huggingface_hub import get_session
    from huggingface_hub.utils import build_hf_headers, hf_raise_for_status

    mend = "It rejected the model card, so nothing was created or sent. Correct what it names, such as the license."
    with explained(repo_id, "push to", mend):
        body, headers = {"content": card, "repoType": "model"}, build_hf_headers(token=api.token)
        hf_raise_for_status(get_session().post(f"{api.endpoint}/api/validate-yaml", json=body, headers=headers))


def push(
    saved: Saved,
    repo_id: str,
    *,
    include_people: bool = False,
    private: bool | None = None,
    token: str | bool | None = None,
    revision: str | None = None,
    commit_message: str | None = None,
    license: str | None = None,
    have_permission: bool = False,
) -> Pushed:
    from huggingface_hub import CommitOperationAdd, CommitOperationDelete, HfApi, constants
    from huggingface_hub.utils import validate_repo_id

    try:
        validate_repo_id(repo_id)
    except ValueError as error:
        raise EEGHeadsError(f"{repo_id!r} is not a Hub id such as owner/name: {first_line(error)}.") from None
    require_finite(saved.tensors, f"this {saved.config['kind']}", f"Nothing was sent. {DIVERGED}")
    if not have_permission:
        require_shareable(saved)
    # One person's adapter is nothing but personal, so pushing it is the asking.
    if not include_people and saved.config["kind"] != "subject":
        saved = without_people(saved)
    if constants.HF_HUB_OFFLINE:
        raise EEGHeadsError(f"Could not push to {repo_id}: offline mode is on. Unset HF_HUB_OFFLINE.")
    api = HfApi(token=token, library_name="eegheads")
    _validate(render_card(saved.config, repo_id, license, saved.tensors), repo_id, api)
    with tempfile.TemporaryDirectory() as scratch, explained(repo_id, "push to"):
        repo_id = api.create_repo(repo_id, private=private, exist_ok=True).repo_id
        if private and not api.repo_info(repo_id).private:
            raise EEGHeadsError(
                f"{repo_id} exists and is public, so nothing was sent. Make it private, or choose another name."
            )
        if revision and revision != "main" and not revision.startswith("refs/"):
            api.create_branch(repo_id, branch=revision, exist_ok=True)
        card = render_card(saved.config, repo_id, license, saved.tensors)  # the Hub may have completed the id
        write(Path(scratch), Saved(saved.config, saved.tensors, {**saved.files, CARD: card}))
        stale = set(api.list_repo_files(repo_id, revision=revision)) & set(PEFT_FILES) - saved.files.keys()
        additions = [CommitOperationAdd(file.name, file) for file in sorted(Path(scratch).iterdir())]
        commit = api.create_commit(
            repo_id,
            [*additions, *map(CommitOperationDelete, sorted(stale))],
            commit_message=commit_message or f"Upload an eegheads {saved.config['kind']}",
            revision=revision,
        )
    return Pushed(repo_id, commit.oid, commit.commit_url)
