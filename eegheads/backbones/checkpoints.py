"""Published checkpoints: find the file, read it safely, and load it strictly."""

import argparse
import pickle
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from eegheads.backbones.base import BACKBONES, Backbone
from eegheads.backbones.braindecode import loading
from eegheads.backbones.chronos import ChronosBolt
from eegheads.backbones.old_format import MAGIC, read_old_format
from eegheads.backbones.pretrained import PatchBackbone
from eegheads.errors import EEGHeadsError, MissingError, first_line, listing, notice
from eegheads.features import Signal
from eegheads.hub.download import CHECKPOINT_SUFFIXES, hub_file, hub_names, is_hub_id, url_file
from eegheads.hub.format import CARD, CONFIG, WEIGHTS, load_strictly, read_tensors
from eegheads.utils import resources
from eegheads.utils.files import sha256

_USUAL_NAMES = (WEIGHTS, "pytorch_model.bin", "pretrained_weights.pth")
_WRAPPERS = ("model", "module", "state_dict", "model_state_dict")
_NUMPY_SCALAR = np.float64(0).__reduce__()[0]
# Plain data that a training checkpoint holds beside its tensors. NumPy 2 moved its scalar constructor.
_HARMLESS: list[Any] = [
    argparse.Namespace,
    np.dtype,
    *(type(np.dtype(kind)) for kind in ("float64", "float32", "int64")),
    (_NUMPY_SCALAR, "numpy.core.multiarray.scalar"),
    (_NUMPY_SCALAR, "numpy._core.multiarray.scalar"),
]


def published() -> dict[str, dict[str, Any]]:
    """The named checkpoints: the files of `adapters/` that describe a backbone."""
    files = {name: resources.read_toml(path) for name, path in resources.shipped("adapters").items()}
    return {name: entry for name, entry in files.items() if "backbone" in entry}


def download(name: str, entry: Mapping[str, Any], verify: bool, **hub: Any) -> Path:
    source = entry.get("source", {})
    if "url" in source:
        path: Path | None = url_file(source["url"], **hub)
    elif {"repo", "file"} <= source.keys():
        path = hub_file(
            source["repo"], source["file"], **hub | {"revision": hub.get("revision") or source.get("revision")}
        )
    elif "path" in source:
        path = locate(Path(name).parent / Path(source["path"]).expanduser())
        if not path.is_file():
            raise MissingError(f"There is no checkpoint {path}, which {name} names. Check the path.")
    else:
        raise EEGHeadsError(f"{name} needs a [source] table with a url, a path, or a repo and a file.")
    if path is None:
        raise MissingError(f"{source['repo']} has no {source['file']}. Fetch {name} yourself and give its path.")
    if verify and "sha256" in source and (found := sha256(path)) != source["sha256"]:
        raise EEGHeadsError(
            f"The file of {name} has sha256 {found}, not the recorded {source['sha256']}. Delete {path.resolve()} "
            "to download it again, or if you trust it pass verify=False (--set backbone.verify=false)."
        )
    return path


def fetch_description(repo: str, weights: Path, **hub: Any) -> None:
    """Put the config and the card of a repository beside its cached weights, from the same commit."""
    from huggingface_hub import try_to_load_from_cache

    commit = next(folder.name for folder in weights.parents if folder.parent.name == "snapshots")
    hub |= {"revision": commit}
    for name in (CONFIG, CARD):
        if try_to_load_from_cache(repo, name, hub.get("cache_dir"), commit) is None:  # neither there nor known absent
            hub_file(repo, name, **hub)


def locate(source: str | Path, **hub: Any) -> Path:
    """The checkpoint file that a path, a folder or a Hub id stands for."""
    if is_hub_id(source):
        name = _choose(hub_names(str(source), **hub))
        found = hub_file(str(source), name, **hub) if name else None
    elif (path := Path(source).expanduser()).is_dir():
        name = _choose([file.name for file in path.iterdir() if file.is_file()])
        found = path / name if name else None
    else:
        found = path
    if found is None:
        raise MissingError(f"{source} holds none of {listing(_USUAL_NAMES)}. Give the checkpoint file itself.")
    return found


def _choose(names: list[str]) -> str | None:
    """A file with a usual name, or else the only checkpoint there is."""
    files = [name for name in names if name.endswith(CHECKPOINT_SUFFIXES) and "/" not in name]
    files = [name for name in files if name.endswith(".safetensors")] or files  # never a pickle beside these
    return next((name for name in _USUAL_NAMES if name in files), files[0] if len(files) == 1 else None)


def read_checkpoint(path: Path) -> dict[str, Tensor]:
    with path.open("rb") as file:
        start = file.read(2 + len(MAGIC))
    if start[8:9] == b"{" or path.suffix == ".safetensors":
        return read_tensors(path)[0]
    try:
        if start[2:] == MAGIC:
            content = read_old_format(path.read_bytes())
        else:
            with torch.serialization.safe_globals(_HARMLESS):
                content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged archive or pickle can fail in any way
        refused = re.search(r"GLOBAL (\S+)", str(error)) if isinstance(error, pickle.UnpicklingError) else None
        if refused:
            raise EEGHeadsError(
                f"{path} asks to unpickle {refused[1]}, which could run code, so it was refused. "
                "Save its tensors alone, as safetensors or a plain state dict."
            ) from None
        reason = "not a PyTorch file" if isinstance(error, pickle.UnpicklingError) else first_line(error)
        raise EEGHeadsError(f"{path} is not a readable checkpoint ({reason}). Download it again.") from None
    while isinstance(content, Mapping) and (key := next((k for k in _WRAPPERS if k in content), None)):
        content = content[key]
    items = content.items() if isinstance(content, Mapping) else ()
    return {re.sub(r"^((module|model|_orig_mod)\.)+", "", str(k)): v for k, v in items if isinstance(v, Tensor)}


def load_checkpoint(
    path: Path,
    signal: Signal,
    entry: Mapping[str, Any] | None = None,
    repo: str | None = None,
    hub: Mapping[str, Any] | None = None,
    /,
    **options: Any,
) -> Backbone:
    """The keys decide the architecture. Every backbone tensor is required, and only listed extras are ignored.

    `entry` is the checkpoint's TOML file, and `repo` the repository that `path` came from under the arguments `hub`.
    """
    tensors, entry, hub = read_checkpoint(path), entry or {}, hub or {}
    pinned = "sha256" in entry.get("source", {}) and entry in published().values()  # its settings are known
    if repo and entry and not pinned:
        fetch_description(repo, path, **hub)
    # A config describes the files that braindecode writes with it, not any other that lies in its folder.
    config = loading.config_beside(path) if path.name in _USUAL_NAMES and not pinned else {}
    if any(re.search(ChronosBolt.signature, key) for key in tensors):
        ChronosBolt.require_config(config, path.with_name(CONFIG))
        return _filled(ChronosBolt, tensors, path, signal, options)
    config = config if loading.is_braindecodes(config) else {}
    families = [kind for kind in map(BACKBONES.__getitem__, BACKBONES.names()) if issubclass(kind, PatchBackbone)]
    family = next((kind for kind in families if any(re.search(kind.signature, key) for key in tensors)), None)
    # Other networks share a key with ours, but not the names of their blocks.
    foreign = config and not (family and "depth" in family.translate(tensors)[1])
    if foreign or "network" in options or entry.get("backbone") == "braindecode":
        if repo and not entry:
            fetch_description(repo, path, **hub)
        return loading.load(path, tensors, signal, entry, options, repo or path, **hub)
    if family is None:
        names = listing([*(kind.name for kind in families), ChronosBolt.name])
        raise EEGHeadsError(
            f"{path} is not a checkpoint of {names}: its tensors are "
            f"{listing(tensors, 4)}. Give one of those, or a folder that eegheads or braindecode saved."
        )
    family.require_config(config, path.with_name(CONFIG))
    backbone = _filled(family, tensors, path, signal, options)
    if (depth := len(backbone.blocks_in_order())) != (usual := family.defaults()["depth"]):
        notice(f"{path.name} holds {depth} blocks; the published {family.name} has {usual}.")
    return backbone


def _filled(family: Any, tensors: dict[str, Tensor], path: Path, signal: Signal, options: dict[str, Any]) -> Backbone:
    ours, decided = family.translate(tensors)
    backbone: Any = BACKBONES.create(family.name, signal, **{**decided, **options})
    load_strictly(backbone, backbone.fitted(ours), f"{path}, read as {family.name},")
    return backbone
