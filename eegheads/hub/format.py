"""A saved part is a folder with config.json, model.safetensors and README.md."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from eegheads.errors import EEGHeadsError, MissingError, first_line, listing
from eegheads.hub.schema import require_types
from eegheads.utils.files import read_text, remove, together, write_bytes, write_text

FORMAT_VERSION = 3
CONFIG, WEIGHTS, CARD = "config.json", "model.safetensors", "README.md"
PEFT_FILES = ("adapter_config.json", "adapter_model.safetensors")
DIVERGED = "If the training diverged, train again with a lower learning rate."
_NEXT_CONFIG = ".config.next.json"
#: The options that version 1 lacked, with the values that give its behaviour.
_OPTIONS_OF_VERSION_1: dict[tuple[str, str], dict[str, Any]] = {
    ("backbone", "eegnet"): {"init": "random"},
    ("head", "attention"): {"summary": None},
    ("head", "matt"): {"summary": None},
    ("head", "lorentz-attention"): {"residual": False},
}


@dataclass
class Saved:
    """A part's whole state. `files` holds what is stored beside it, by file name."""

    config: dict[str, Any]
    tensors: dict[str, Tensor]
    files: dict[str, str | bytes] = field(default_factory=dict)

    def copy(self) -> "Saved":
        return Saved(dict(self.config), dict(self.tensors), dict(self.files))

    def drop(self, *prefixes: str, **config: Any) -> None:
        """Leave out the tensors under `prefixes`, and set keys of the config."""
        self.config = self.config | config
        self.tensors = {key: value for key, value in self.tensors.items() if not key.startswith(prefixes)}

    def under(self, prefix: str) -> dict[str, Tensor]:
        return {key.removeprefix(prefix): value for key, value in self.tensors.items() if key.startswith(prefix)}

    @classmethod
    def of_members(cls, config: dict[str, Any], parts: Sequence["Saved"]) -> "Saved":
        tensors = {k: v for i, part in enumerate(parts) for k, v in prefixed(f"members.{i}.", part.tensors).items()}
        return cls(config | {"members": [part.config for part in parts]}, tensors)

    def members(self) -> list["Saved"]:
        """The inverse of `of_members`. What has no members is its own only one."""
        configs = self.config.get("members", ())
        return [Saved(each, self.under(f"members.{i}.")) for i, each in enumerate(configs)] or [self]


def models_in(config: dict[str, Any]) -> list[dict[str, Any]]:
    """A blend describes each of its members as a model of its own."""
    return config.get("members") or [config]


def prefixed(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {prefix + key: value for key, value in tensors.items()}


def write_tensors(path: Path, tensors: Mapping[str, Tensor], **metadata: str) -> None:
    plain = {key: value.detach().cpu().clone(memory_format=torch.contiguous_format) for key, value in tensors.items()}
    write_bytes(path, save(plain, metadata or None))


def require_finite(tensors: Mapping[str, Tensor], owner: object, advice: str) -> None:
    def sound(key: str, value: Tensor) -> bool:
        if not value.is_floating_point() or value.isfinite().all():
            return True
        # An attention mask holds minus infinity on purpose.
        return value.ndim > 1 and not key.endswith("weight") and bool((value.isneginf() | (value == 0)).all())

    if bad := [key for key, value in tensors.items() if not sound(key, value)]:
        raise EEGHeadsError(f"There are NaN or infinite weights in {owner}: {listing(bad, 3)}. {advice}")


def read_tensors(path: Path) -> tuple[dict[str, Tensor], dict[str, str]]:
    """The tensors of a safetensors file, and its metadata."""
    if not path.is_file():
        raise MissingError(f"{path} is missing. Copy or download the model again.")
    try:
        with safe_open(path, framework="pt") as file:
            return {key: file.get_tensor(key) for key in list(file.keys())}, file.metadata() or {}
    except SafetensorError as error:
        raise EEGHeadsError(f"{path} is cut or damaged ({first_line(error)}). Copy or download it again.") from None


def write(folder: Path, saved: Saved) -> None:
    """Save so that a kill or a full disk leaves the old part or the new one. Other files in `folder` stay."""
    if folder.exists() and not folder.is_dir():
        raise EEGHeadsError(f"{folder} is a file. Give a folder to save into.")
    require_finite(saved.tensors, f"this {saved.config['kind']}", f"Nothing was saved to {folder}. {DIVERGED}")
    if _config_path(folder).name == _NEXT_CONFIG:
        (folder / _NEXT_CONFIG).replace(folder / CONFIG)
    had_lora = (folder / CONFIG).is_file() and b'"lora": {' in (folder / CONFIG).read_bytes()
    text = json.dumps({"format_version": FORMAT_VERSION, "library_name": "eegheads", **saved.config}, indent=2) + "\n"
    require_types(json.loads(text), f"What was to be saved to {folder}")
    with together(folder):
        # Two files cannot be replaced at once, so the weights name the config that they belong to.
        write_text(folder / _NEXT_CONFIG, text)
        write_tensors(folder / WEIGHTS, saved.tensors, config=_digest(text))
        for name, content in {CONFIG: text, **saved.files}.items():
            write_bytes(folder / name, content.encode() if isinstance(content, str) else content)
        remove(folder / _NEXT_CONFIG)
        for name in set(PEFT_FILES) - saved.files.keys() if had_lora else ():
            remove(folder / name)  # peft would pair them with the wrong weights


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _config_path(folder: Path) -> Path:
    pending = folder / _NEXT_CONFIG
    try:
        if pending.is_file() and read_tensors(folder / WEIGHTS)[1].get("config") == _digest(read_text(pending)):
            return pending
    except EEGHeadsError:
        pass  # without sound weights the pending config belongs to nothing
    return folder / CONFIG


def read_config(folder: Path) -> dict[str, Any] | None:
    """The config of a saved part, or None where the folder holds no part of ours."""
    path = _config_path(folder)
    if not path.is_file():
        return None
    try:
        config = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise EEGHeadsError(f"{path} is cut or damaged ({error}). Copy or download it again.") from None
    if not isinstance(config, dict) or "format_version" not in config or "kind" not in config:
        return None
    require_types({"format_version": config["format_version"]}, path)
    if config["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise EEGHeadsError(
            f"{path} has format version {config['format_version']!r}, and this eegheads reads up to "
            f"{FORMAT_VERSION}. Upgrade eegheads to open a newer format."
        )
    members = config["members"] if isinstance(config.get("members"), list) else []
    for each in (config, *members):
        if config["format_version"] == 1:
            _from_version_1(each)
        if config["format_version"] < 3:
            _from_version_2(each)
    require_types(config, path)
    return config | {"format_version": FORMAT_VERSION}


def _from_version_1(config: Any) -> None:
    """Version 1 knew one task, and did not name it. Some of its parts had fewer options."""
    if isinstance(config, dict) and "labels" in config:
        config["task"] = {"name": "classification"}
    for kind in ("backbone", "head"):
        with suppress(KeyError, TypeError):  # either may be absent, and a damaged one is refused when it is built
            config[kind]["options"] = _OPTIONS_OF_VERSION_1[kind, config[kind]["name"]] | config[kind]["options"]


def _from_version_2(config: Any) -> None:
    """Version 2 knew one kind of step, and did not name it. A blend has its steps at the top.

    Nor did it note whose labels a head had learned from, but the names of the people who were scored are a guide.
    """
    with suppress(KeyError, TypeError, AttributeError):
        names = config["evaluation"]["per_subject"] if "cross-validation" in config["evaluation"]["protocol"] else []
        config["head"]["trained_on"] = [{"subject": name, "session": "", "run": "", "marks": []} for name in names]
    with suppress(KeyError, TypeError, AttributeError):
        section = config.get("preprocessing", config)
        section["steps"] = [{"name": "filter", **each} for each in section.pop("filters")]


def load_strictly(module: torch.nn.Module, tensors: Mapping[str, Tensor], source: object) -> None:
    """Every tensor of `module` must be there, in its shape, and nothing else may be."""
    require_finite(tensors, source, f"Copy or download it again. {DIVERGED}")
    try:
        missing, unexpected = module.load_state_dict(tensors, strict=False)
    except RuntimeError as error:
        detail = str(error).splitlines()[-1].strip()
        raise EEGHeadsError(
            f"{source} does not fit this architecture: {detail} Check that it is the right file."
        ) from None
    if missing or unexpected:
        found = (
            f"lacks the tensors {listing(missing, 5)}" if missing else f"has unknown tensors {listing(unexpected, 5)}"
        )
        raise EEGHeadsError(f"{source} {found}. Check that it is the right file, and whole.")


def fingerprint(tensors: Mapping[str, Tensor]) -> str:
    """Tells one set of weights from another, whatever file or device they came from."""
    digest = hashlib.sha256()
    for key in sorted(tensors):
        value = tensors[key].detach().cpu()
        digest.update(f"{key}{tuple(value.shape)}".encode())
        digest.update((value.float() if value.is_floating_point() else value).numpy().tobytes())
    return digest.hexdigest()[:16]
