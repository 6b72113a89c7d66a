"""The loopback Hub speaks the real client's protocol."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from huggingface_hub import CommitOperationAdd, HfApi, errors, hf_hub_download, snapshot_download

BINARY = bytes(range(256)) * 40


def test_the_client_pushes_lists_and_downloads(hub):
    api = HfApi(token=hub.token)
    assert api.whoami()["name"] == "me"
    for _ in range(2):
        assert api.create_repo("model", private=True, exist_ok=True).repo_id == "me/model"
    api.create_branch("me/model", branch="try/one")
    files = {"model.safetensors": BINARY, "README.md": b"---\nlicense: mit\n---\nA card"}
    operations = [CommitOperationAdd(name, content) for name, content in files.items()]
    commit = api.create_commit("me/model", operations, commit_message="Add", revision="try/one")
    assert list(hub.blobs.values()) == [BINARY]
    assert api.list_repo_files("me/model") == [".gitattributes"]
    info = api.model_info("me/model", revision="try/one")
    assert (info.sha, info.private) == (commit.oid, True)
    assert {branch.name for branch in api.list_repo_refs("me/model").branches} == {"main", "try/one"}
    folder = Path(snapshot_download("me/model", revision="try/one", token=hub.read_token))
    assert folder.is_relative_to(hub.home)
    assert {name: (folder / name).read_bytes() for name in files} == files
    with pytest.raises(errors.RepositoryNotFoundError):
        hf_hub_download("me/model", ".gitattributes")
    with pytest.raises(errors.HfHubHTTPError, match="403"):
        api.upload_file(path_or_fileobj=b"x", path_in_repo="x", repo_id="me/model", token=hub.read_token)
    with pytest.raises(ValueError, match="Invalid metadata"):
        api.upload_file(path_or_fileobj=b"---\na: [\n---\n", path_in_repo="README.md", repo_id="me/model")


def test_a_subprocess_finds_it_through_the_environment(hub):
    hub.publish("me/model", {"a.bin": BINARY})
    code = "import huggingface_hub as h; print(h.hf_hub_download('me/model', 'a.bin'))"
    path = Path(subprocess.check_output([sys.executable, "-c", code], env=os.environ | hub.env, text=True).strip())
    assert path.is_relative_to(hub.home) and path.read_bytes() == BINARY
