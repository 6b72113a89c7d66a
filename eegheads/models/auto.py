"""Backbones and heads by name, from a folder or from the Hub."""

import copy
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from torch import nn

from eegheads.adapters.base import ADAPTERS, SubjectAdapter
from eegheads.adapters.shared_lora import restore_lora
from eegheads.backbones import bridged, checkpoints
from eegheads.backbones.base import BACKBONES, Backbone
from eegheads.backbones.bridge import PREFIX, Bridge
from eegheads.backbones.tapped import TappedModule
from eegheads.data.readers.limits import require_sane
from eegheads.errors import EEGHeadsError, MissingError, Notice, first_line, listing, unknown
from eegheads.features import FeatureSpec, Signal
from eegheads.heads.base import HEADS, Head
from eegheads.hub.budget import Budget
from eegheads.hub.download import CHECKPOINT_SUFFIXES, HUB_ARGUMENTS, fetch_saved, find_saved, is_hub_id
from eegheads.hub.format import Saved, load_strictly
from eegheads.tasks.base import TASKS
from eegheads.utils import resources
from eegheads.utils.files import sha256
from eegheads.utils.options import checked


@contextmanager
def rebuilding(source: object, saved: Saved, limited: bool = True) -> Iterator[None]:
    """Build from a saved config: a malformed one is the user's error, and its notices were given when it was made."""
    try:
        with (
            warnings.catch_warnings(action="ignore", category=Notice),
            Budget(sum(t.numel() for t in saved.tensors.values()), source) if limited else nullcontext(),
        ):
            yield
    except (LookupError, TypeError, AttributeError, ValueError, ArithmeticError, RuntimeError, MemoryError) as error:
        if isinstance(error, EEGHeadsError):
            raise
        problem = f"it lacks {error}" if isinstance(error, KeyError) else first_line(error)
        raise EEGHeadsError(f"The config of {source} is damaged: {problem}. Copy or download it again.") from error


def _section(saved: Saved, kind: str, source: object) -> dict[str, Any]:
    if saved.config["kind"] not in (kind, "model", *(("lora", "adapter") if kind == "head" else ())):
        raise EEGHeadsError(f"{source} holds a {saved.config['kind']} and no {kind}. Give a {kind} or a whole model.")
    return saved.config[kind]


def _saved_signal(config: dict[str, Any], source: object) -> Signal:
    signal = Signal(**config["signal"])
    require_sane(f"The config of {source}", len(signal.ch_names), signal.sfreq)
    if len(signal.ch_names) * signal.n_times > 2**28:
        raise EEGHeadsError(
            f"The config of {source} asks for trials of {signal.n_times:,} samples, which is too large."
        )
    return signal


def is_architecture(name: object) -> bool:
    """True for a name that gives random weights: a registered one, or one such as `braindecode:ATCNet`."""
    return isinstance(name, str) and (name.startswith(PREFIX) or name in BACKBONES.names())


def _rebuilt(config: dict[str, Any], signal: Signal, changes: dict[str, Any]) -> Backbone:
    if config["name"] == Bridge.name:
        return bridged.create(signal, config["options"], changes)
    return BACKBONES.create(config["name"], signal, **{**config["options"], **changes})


class AutoBackbone:
    @staticmethod
    def create(name: str, signal: Signal, **options: Any) -> Backbone:
        """A backbone with random weights: one of ours by its name, or one of braindecode's as `braindecode:CLASS`."""
        if name.startswith(PREFIX):
            return bridged.create(signal, bridged.contract(name.removeprefix(PREFIX)), options)
        if name in checkpoints.published():
            raise EEGHeadsError(f"{name} is a pretrained checkpoint. Load it with AutoBackbone.from_pretrained.")
        return BACKBONES.create(name, signal, **options)

    @staticmethod
    def from_pretrained(
        source: str | Path, signal: Signal | None = None, verify: bool = True, **options: Any
    ) -> Backbone:
        """Load a named checkpoint, a Hub id, a folder or a checkpoint file, in evaluation mode.

        `options` go to the architecture, except huggingface-hub's `revision`, `token`, `cache_dir`, `local_files_only`
        and `force_download`. A backbone that eegheads saved remembers its signal; any other needs one.
        """
        hub = {key: options.pop(key) for key in HUB_ARGUMENTS if key in options}
        name, named = str(source), checkpoints.published()
        entry: dict[str, Any] = {}
        repo = name if is_hub_id(source) else None
        if name in named or (name.endswith(".toml") and not is_hub_id(source)):
            entry = named.get(name) or resources.read_toml(Path(name))
            path = checkpoints.download(name, entry, verify, **hub) if signal else Path()
            origin, repo = {"source": name} if name in named else {}, entry.get("source", {}).get("repo")
            if origin and repo and "revision" not in entry["source"]:  # so that a head shared alone finds these weights
                origin["revision"] = path.parent.name
        else:
            _require_findable(source, named)
            if found := find_saved(source, **hub):
                backbone = AutoBackbone.from_saved(found[0], source, signal, **options)
                place = {"source": name, "revision": found[1]} if found[1] else {}
                return _stamped(backbone, place)
            # A repository that has a shipped contract is read under it.
            entry = next((e for e in named.values() if "network" in e and e["source"]["repo"] == repo), {})
            path = checkpoints.download(name, entry, verify, **hub) if entry else checkpoints.locate(source, **hub)
            origin = {"source": name, "revision": path.parent.name} if is_hub_id(source) else _recognised(path, named)
        if signal is None:
            raise EEGHeadsError(f"{source} needs to know your channels, rate and length. Pass signal=trials.signal.")
        return _stamped(checkpoints.load_checkpoint(path, signal, entry, repo, hub, **options), origin)

    @staticmethod
    def from_module(module: Any, signal: Signal, **options: Any) -> Backbone:
        """Any torch module as a backbone; see `TappedModule` for `layer`, `axes` and `scale`."""
        return TappedModule(module, signal, **options)

    @staticmethod
    def from_saved(
        saved: Saved, source: object, signal: Signal | None = None, module: Any = None, **options: Any
    ) -> Backbone:
        with rebuilding(source, saved):
            config = _section(saved, "backbone", source)
            own = _saved_signal(config, source)
            if config["name"] == TappedModule.name:
                backbone, signal = _around(module, config, source), None
            else:
                backbone = _rebuilt(config, own, options)
            backbone.origin = dict(config["origin"])
        if signal is not None and signal != own:
            if backbone.tied_to_montage:
                signal = Signal(own.ch_names, own.sfreq, signal.at_rate(own.sfreq).n_times)
            origin, backbone = backbone.origin, _rebuilt(config, signal, options)
            backbone.origin = origin
        tensors = saved.under("backbone.")
        load_strictly(backbone, {key: value for key, value in tensors.items() if ".lora_" not in key}, source)
        with rebuilding(source, saved):
            restore_lora(backbone, config["lora"], tensors, source)
        return backbone.eval()

    @staticmethod
    def base_of(saved: Saved, source: object, given: nn.Module | str | Path | None = None, **hub: Any) -> Backbone:
        """The backbone that a part saved alone was trained on: the `given` one, or the published one that it names.

        It comes back with the part's own LoRA, or with none. A `given` backbone keeps the LoRA that it had.
        """
        config = saved.config.get("backbone")
        # The bridge keeps to the size of its own weights file, which may be far larger than this part's.
        bridge = isinstance(config, dict) and config.get("name") == Bridge.name
        with rebuilding(source, saved, limited=not bridge):
            origin = config["origin"] if config else {}
            unchanged = config and origin.get("fingerprint") == config["fingerprint"]
            if config is None or (given is None and not (unchanged and is_published(origin.get("source")))):
                raise EEGHeadsError(
                    f"{source} holds a {saved.config['kind']} alone, and its backbone is not an unchanged, published "
                    "one, so the whole model is needed. Save that, or pass the backbone with backbone=."
                )
            if isinstance(given, Backbone):
                backbone = copy.deepcopy(given) if given.lora or config["lora"] else given
            elif isinstance(given, nn.Module):
                backbone = _around(given, config, source)
            else:
                hub.pop("revision", None)
                if given is None and "revision" in origin:
                    hub["revision"] = origin["revision"]
                # Only the architecture's options: a config must not reach `verify`, `token` or `cache_dir`.
                options = checked(
                    Bridge if bridge else BACKBONES[config["name"]], config["options"], f"backbone {config['name']}"
                )
                signal = _saved_signal(config, source)
                backbone = AutoBackbone.from_pretrained(given or origin["source"], signal, **options, **hub)
            require_same_backbone(config, backbone, f"The {saved.config['kind']} in {source}")
        with rebuilding(source, saved):
            restore_lora(backbone, config["lora"], saved.under("backbone."), source)
        return backbone


def _around(module: Any, config: dict[str, Any], source: object) -> Backbone:
    """A copy of another library's module, tapped as the config says."""
    if not isinstance(module, nn.Module):
        raise EEGHeadsError(
            f"{source} was built on another library's module, whose code is not saved. Build that module again, and "
            "pass it to EEGClassifier.from_pretrained as backbone=."
        )
    module = module.module if isinstance(module, TappedModule) else module
    return TappedModule(copy.deepcopy(module), _saved_signal(config, source), **config["options"])


def is_published(source: Any) -> bool:
    """A config may name a checkpoint or a Hub id, never a path on the machine that loads it."""
    return isinstance(source, str) and (source in checkpoints.published() or is_hub_id(source))


def require_same_backbone(config: dict[str, Any], backbone: Backbone, part: str) -> None:
    def identity(name: str, origin: dict[str, Any], weights: str) -> str:
        source = origin.get("source") if origin.get("fingerprint") == weights else None
        return f"{source or name} (weights {weights})"

    if (found := backbone.fingerprint()) != config["fingerprint"]:
        raise EEGHeadsError(
            f"{part} was trained on {identity(config['name'], config['origin'], config['fingerprint'])}, not on "
            f"{identity(backbone.name, backbone.origin, found)}. Use the backbone that it was trained on."
        )
    if (own := Signal(**config["signal"])).ch_names != backbone.signal.ch_names:
        raise EEGHeadsError(
            f"{part} was trained on the channels {listing(own.ch_names)}, but this backbone was built for "
            f"{listing(backbone.signal.ch_names)}. Build it with the same signal."
        )


def _require_findable(source: str | Path, named: dict[str, Any]) -> None:
    name = str(source)
    if Path(source).expanduser().exists() or is_hub_id(source):
        return
    if is_architecture(name):
        own = [key for key, entry in named.items() if name in (entry["backbone"], f"{PREFIX}{entry.get('network')}")]
        raise EEGHeadsError(
            f"{name} is an architecture, not a checkpoint (its checkpoints: {listing(own)}). "
            "AutoBackbone.create gives it random weights."
        )
    if "/" in name or name.endswith(CHECKPOINT_SUFFIXES):
        raise MissingError(f"There is no checkpoint {name}. Check the path.")
    raise unknown("backbone", name, [*BACKBONES.names(), *named])


def _recognised(path: Path, named: dict[str, Any]) -> dict[str, str]:
    """A local copy of a published file counts as that checkpoint. No other path is ever recorded."""
    digest = sha256(path)
    known = (
        name for name, entry in named.items() if digest in (entry["source"].get("sha256"), *entry.get("copies", ()))
    )
    return next(({"source": name} for name in known), {})


def _stamped(backbone: Backbone, place: dict[str, str]) -> Backbone:
    identity = backbone.fingerprint()
    if place or backbone.origin.get("fingerprint") != identity:
        kept = {key: value for key, value in backbone.origin.items() if key not in ("source", "revision")}
        backbone.origin = {**kept, **place, "fingerprint": identity}
    return backbone.eval()


class AutoHead:
    @staticmethod
    def create(name: str, spec: FeatureSpec, num_labels: int, **options: Any) -> Head:
        return HEADS.create(name, spec, num_labels, **options)

    @staticmethod
    def from_pretrained(source: str | Path, **hub: Any) -> Head:
        """Load a head that was saved alone, or take it out of a whole model, in evaluation mode."""
        return AutoHead.from_saved(fetch_saved(source, **hub), source)

    @staticmethod
    def from_saved(saved: Saved, source: object) -> Head:
        with rebuilding(source, saved):
            config = _section(saved, "head", source)
            head = HEADS.create(
                config["name"], FeatureSpec(**config["spec"]), config["num_labels"], **config["options"]
            )
            if "task" in saved.config and TASKS[saved.config["task"]["name"]].independent:
                head.stand_alone()
        load_strictly(head, saved.under("head."), source)
        rest = {
            key: value for key, value in saved.tensors.items() if not key.startswith("backbone.") or ".lora_" in key
        }
        head.surroundings = Saved({k: v for k, v in saved.config.items() if k != "format_version"}, rest).copy
        return head.eval()


def adapter_presets() -> dict[str, dict[str, Any]]:
    files = {name: resources.read_toml(path) for name, path in resources.shipped("adapters").items()}
    return {name: entry for name, entry in files.items() if "adapter" in entry}


def create_adapter(name: str, model: Any, **options: Any) -> SubjectAdapter:
    """By the name of an adapter or a preset, or from a preset's .toml file."""
    presets = adapter_presets()
    if name not in ADAPTERS.names():
        if name not in presets and not name.endswith(".toml"):
            raise unknown("adapter", name, ["none", *ADAPTERS.names(), *presets])
        preset = presets.get(name) or resources.read_toml(Path(name))
        name, options = str(preset.get("adapter")), {**preset.get("options", {}), **options}
    return ADAPTERS.create(name, model, **options)
