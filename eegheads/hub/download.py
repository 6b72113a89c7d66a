"""Turn a folder, a Hub id or a URL into files on this machine."""

import http.client
import re
import shutil
import urllib.error
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from eegheads.errors import EEGHeadsError, MissingError, first_line, listing
from eegheads.hub.failures import explained
from eegheads.hub.format import CARD, CONFIG, WEIGHTS, Saved, read_config, read_tensors
from eegheads.utils.files import NoRoomError, replacing

CHECKPOINT_SUFFIXES = (".safetensors", ".pth", ".pt", ".ckpt", ".bin")
HUB_ARGUMENTS = ("revision", "token", "cache_dir", "local_files_only", "force_download")


class _ArgumentError(EEGHeadsError, TypeError):
    """Also a `TypeError`, as Python's own for an unknown keyword is."""


def is_hub_id(source: str | Path) -> bool:
    """True for `owner/name`, unless that is a path on this machine, or a checkpoint's name in a folder that is."""
    return (
        isinstance(source, str)
        and re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", source) is not None
        and not Path(source).exists()
        and not (source.endswith((*CHECKPOINT_SUFFIXES, ".toml")) and Path(source).parent.is_dir())
    )


@contextmanager
def _downloading(repo: str) -> Iterator[None]:
    """A name such as `weights/best.pt` may have been meant as a file, so its failure names both readings."""
    try:
        with explained(repo, "download"):
            yield
    except EEGHeadsError as error:
        if not repo.endswith(CHECKPOINT_SUFFIXES):
            raise
        raise MissingError(f"There is no checkpoint {repo} here, so it was taken for a Hub id. {error}") from error


def hub_file(repo: str, filename: str, **hub: Any) -> Path | None:
    """The cached copy of one file, or None where the repository has no such file."""
    from huggingface_hub import _CACHED_NO_EXIST, errors, hf_hub_download, try_to_load_from_cache

    with _downloading(repo):
        try:
            return Path(hf_hub_download(repo, filename, library_name="eegheads", **hub))
        except errors.RemoteEntryNotFoundError:
            return None
        except errors.LocalEntryNotFoundError:
            if try_to_load_from_cache(repo, filename, hub.get("cache_dir"), hub.get("revision")) is _CACHED_NO_EXIST:
                return None  # offline, and an earlier visit found no such file
            has_weights = any(name.endswith(CHECKPOINT_SUFFIXES) for name in _cached_names(repo, **hub))
            if filename in (CONFIG, CARD) and has_weights:
                return None  # snapshot_download fetches what there is, and leaves no note of what there is not
            raise


def hub_names(repo: str, **hub: Any) -> list[str]:
    """The files of a repository; offline or with the Hub out of reach, those that are in the cache."""
    from huggingface_hub import HfApi

    with _downloading(repo):
        try:
            if not hub.get("local_files_only"):
                return HfApi().list_repo_files(repo, revision=hub.get("revision"), token=hub.get("token"))
        except Exception:
            if not (names := _cached_names(repo, **hub)):
                raise
            return names
        return _cached_names(repo, **hub)


def _cached_names(repo: str, cache_dir: Any = None, revision: str | None = None, **_: Any) -> list[str]:
    from huggingface_hub import constants

    root = Path(cache_dir or constants.HF_HUB_CACHE).expanduser() / f"models--{repo.replace('/', '--')}"
    branch = root / "refs" / (revision or "main")
    snapshot = root / "snapshots" / (branch.read_text() if branch.is_file() else branch.name)
    return [path.name for path in snapshot.glob("*") if path.is_file()]


def url_file(url: str, cache_dir: str | Path | None = None, local_files_only: bool = False, **hub: Any) -> Path:
    from huggingface_hub import cached_assets_path, constants

    folder, _, name = url.partition("://")[2].rpartition("/")
    path = cached_assets_path("eegheads", "downloads", re.sub(r"\W", "-", folder), assets_dir=cache_dir)
    path /= Path(unquote(name)).name
    if path.is_file() and not hub.get("force_download"):
        return path
    if local_files_only or constants.HF_HUB_OFFLINE:
        raise MissingError(f"{url} is not in the cache and offline mode is on. Go online once, or use a local path.")
    try:
        with urllib.request.urlopen(url, timeout=60) as response, replacing(path) as draft:
            with draft.open("wb") as file:
                shutil.copyfileobj(response, file)
            if response.length:
                raise OSError("the connection closed early")
    except NoRoomError:
        raise
    except urllib.error.HTTPError as error:
        raise EEGHeadsError(
            f"Could not download {url} (the server answered {error.code}: {error.reason}). "
            + ("Try again later" if error.code == 429 or error.code >= 500 else "Check the address")
            + ", or give a local path."
        ) from None
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise EEGHeadsError(
            f"Could not download {url} ({first_line(error)}). Check the connection, or give a local path."
        ) from None
    return path


def find_saved(source: str | Path, **hub: Any) -> tuple[Saved, str | None] | None:
    """A part of ours from a folder or the Hub, with its commit there. None where the place holds something else."""
    if set(hub) - set(HUB_ARGUMENTS):
        raise _ArgumentError(
            f"Unexpected arguments: {listing(sorted(set(hub) - set(HUB_ARGUMENTS)))}. What was saved has its settings "
            f"already, and loading takes only those of the Hub: {listing(HUB_ARGUMENTS)}."
        )
    if not is_hub_id(source):
        folder = Path(source).expanduser()
        if not folder.exists():
            raise MissingError(f"There is no {source}. Give a saved folder, or a Hub id such as owner/name.")
        config = read_config(folder) if folder.is_dir() else None
        return (Saved(config, read_tensors(folder / WEIGHTS)[0]), None) if config else None
    config_file = hub_file(str(source), CONFIG, **hub)
    config = read_config(config_file.parent) if config_file else None
    if config_file is None or config is None:
        return None
    commit = config_file.parent.name  # both files come from one commit, even if a push lands between them
    weights = hub_file(str(source), WEIGHTS, **{**hub, "revision": commit})
    return Saved(config, read_tensors(weights or config_file.with_name(WEIGHTS))[0]), commit


def fetch_saved(source: str | Path, **hub: Any) -> Saved:
    found = find_saved(source, **hub)
    if found is None:
        raise EEGHeadsError(
            f"{source} is not an eegheads model: it has no {CONFIG} with a format_version. "
            "Give what `eegheads fit` or save_pretrained wrote; a bare checkpoint goes to --backbone."
        )
    return found[0]
