"""Backbones and heads by name, from a folder or from the Hub."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from eegheads.adapters.base import ADAPTERS, SubjectAdapter
from eegheads.adapters.shared_lora import restore_lora
from eegheads.backbones import checkpoints
from eegheads.backbones.base import BACKBONES, Backbone
from eegheads.backbones.braindecode import loading
from eegheads.backbones.braindecode.backbone import PREFIX, Bridge
from eegheads.backbones.torch_module import TappedModule
from eegheads.data.fingerprints import joined, read_learned
from eegheads.data.readers.limits import require_sane
from eegheads.errors import EEGHeadsError, MissingError, Notice, first_line, listing, notice, unheard, unknown
from eegheads.features import FeatureSpec, Signal
from eegheads.heads.base import HEADS, Head
from eegheads.hub.budget import Budget
from eegheads.hub.download import CHECKPOINT_SUFFIXES, HUB_ARGUMENTS, fetch_saved, find_saved, is_hub_id
from eegheads.hub.format import Saved, load_strictly
from eegheads.hub.licences import with_terms
from eegheads.hub.privacy import rosters
from eegheads.models.pairing import Differences, holds, is_fixed, travelling
from eegheads.tasks.base import TASKS
from eegheads.utils import resources
from eegheads.utils.files import sha256
from eegheads.utils.options import checked


@contextmanager
def rebuilding(source: object, saved: Saved, limited: bool = True, quiet: bool = True) -> Iterator[None]:
    """Build from a saved config: a malformed one is the user's error, and its notices were given when it was made."""
    try:
        with (
            unheard(Notice) if quiet else nullcontext(),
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
        return loading.create(signal, config["options"], changes)
    return BACKBONES.create(config["name"], signal, **{**config["options"], **changes})


class AutoBackbone:
    """Make a backbone by name, load a pretrained one, or wrap a torch module of your own.

    Examples:
        >>> from eegheads import AutoBackbone, simulate
        >>> trials = simulate(subjects=2, trials_each=4, seconds=1)
        >>> backbone = AutoBackbone.create("eegnet", trials.signal)
        >>> backbone.encode(trials).tokens.shape == (8, *backbone.feature_spec.shape)
        True
    """

    @staticmethod
    def create(name: str, signal: Signal, **options: Any) -> Backbone:
        """Make a backbone with random weights.

        Args:
            name: An architecture from `eegheads list`, such as "eegnet", or one of braindecode's as
                "braindecode:CLASS".
            signal: The channels, rate and length of your trials, as in `trials.signal`.
            **options: The architecture's options.

        Returns:
            The untrained backbone.
        """
        if name.startswith(PREFIX):
            return loading.create(signal, loading.contract(name.removeprefix(PREFIX)), options)
        if name in checkpoints.published():
            raise EEGHeadsError(f"{name} is a pretrained checkpoint. Load it with AutoBackbone.from_pretrained.")
        return BACKBONES.create(name, signal, **options)

    @staticmethod
    def from_pretrained(
        source: str | Path, signal: Signal | None = None, verify: bool = True, **options: Any
    ) -> Backbone:
        """Load a backbone with trained weights.

        Args:
            source: The name of a published checkpoint such as "labram-base", a Hub id, a folder, a checkpoint file, or
                a .toml file that describes one.
            signal: The channels, rate and length of your trials. Only a backbone that eegheads saved can do without,
                because it remembers its own.
            verify: Refuse a published checkpoint whose SHA-256 hash is not the recorded one.
            **options: The architecture's options, and huggingface-hub's `revision`, `token`, `cache_dir`,
                `local_files_only` and `force_download`.

        Returns:
            The backbone in evaluation mode.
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
        """Use any torch module as a backbone.

        The module's code is not saved, so `Model.from_pretrained` needs the same module again as `backbone`.

        Args:
            module: Takes a tensor of (batch, channels, samples).
            signal: The channels, rate and length that the module expects.
            **options: `layer` names the submodule whose output gives the tokens; by default it is the whole module.
                `axes` names the axes of that output after the batch, by the initials of rows, patches and width: "pw"
                for a transformer, or "wrp" for a 2-D convolution. `scale` is the number of microvolts that the module
                takes as 1; by default it comes from the training data.

        Returns:
            A backbone around the module itself, which is not copied.
        """
        return TappedModule(module, signal, **options)

    @staticmethod
    def from_saved(
        saved: Saved, source: object, signal: Signal | None = None, module: Any = None, **options: Any
    ) -> Backbone:
        """Build a backbone from content that has been read already. `from_pretrained` calls this.

        Args:
            saved: The config and tensors of a backbone or of a whole model.
            source: Where they came from, for error messages.
            signal: Your trials' signal, if not the saved one. A backbone that is tied to its montage takes only the
                length from it.
            module: For a backbone that was made by `from_module`, that module again.
            **options: Changes to the saved options.

        Returns:
            The backbone in evaluation mode.
        """
        with rebuilding(source, saved):
            config = _section(saved, "backbone", source)
            own = _saved_signal(config, source)
            if config["name"] == TappedModule.name:
                backbone, signal = _around(module, config, source), None
            else:
                backbone = _rebuilt(config, own, options)
            origin, learned = with_terms(config) | config["origin"], read_learned(config)
        loading.mind_version(config.get("braindecode_version"), source)
        if signal is not None and signal != own:
            if backbone.tied_to_montage:
                signal = Signal(own.ch_names, own.sfreq, signal.at_rate(own.sfreq).n_times)
            backbone = _rebuilt(config, signal, options)
        backbone.origin, backbone.trained_on = origin, learned
        return _filled(backbone, saved, source, {}).eval()

    @staticmethod
    def base_of(saved: Saved, source: object, given: nn.Module | str | Path | None = None, **hub: Any) -> Backbone:
        """Find the backbone that a head, LoRA or adapter was trained on, where that part was saved alone.

        Args:
            saved: The part's config and tensors.
            source: Where they came from, for error messages.
            given: The backbone, its torch module, or where to load it from. By default it is the published one that the
                part names. One with other weights is refused, and one that has a LoRA keeps it.
            **hub: huggingface-hub's arguments, as in `from_pretrained`.

        Returns:
            The backbone with the part's own LoRA, or with none.
        """
        config, carried = saved.config.get("backbone"), saved.under("backbone.")
        if config and given is None and carried and is_fixed(config["name"]):
            return AutoBackbone.from_saved(Saved({"kind": "backbone", "backbone": config}, saved.tensors), source)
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
                backbone = loading.as_first_fed(given, config)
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
                options = Bridge.defaults() | options if bridge else options  # and none that its TOML gained since
                signal = _saved_signal(config, source)
                backbone = AutoBackbone.from_pretrained(given or origin["source"], signal, **options, **hub)
        with rebuilding(source, saved):
            differences = Differences.of(config, backbone, carried)
        _judge(differences, f"The {saved.config['kind']} in {source}")
        if differences:
            saved.drop(evaluation={}, summary=None)
        return as_trained(backbone, saved, source)


def _filled(backbone: Backbone, saved: Saved, source: object, base: dict[str, Tensor]) -> Backbone:
    """Load the saved tensors and LoRA, over any `base` weights, into a backbone that has no LoRA."""
    tensors, lora = base | saved.under("backbone."), saved.config["backbone"].get("lora")
    if not lora and any(".lora_" in key for key in tensors):
        raise EEGHeadsError(f"The config of {source} is damaged: backbone.lora is null, but the weights have a LoRA.")
    load_strictly(backbone, {key: value for key, value in tensors.items() if ".lora_" not in key}, source)
    with rebuilding(source, saved):
        restore_lora(backbone, lora, tensors, source)
    return backbone


def as_trained(backbone: Backbone, saved: Saved, source: object) -> Backbone:
    """The right backbone with a part's LoRA, statistics and order of channels. It is copied if it lacks any of them."""
    config = saved.config["backbone"]
    loading.mind_version(config.get("braindecode_version"), source)
    with rebuilding(source, saved):
        signal, learned = replace(backbone.signal, ch_names=config["signal"]["ch_names"]), read_learned(config)
    if signal != backbone.signal or not holds(backbone, config["lora"], saved.under("backbone.")):
        plain = copy.deepcopy(backbone)
        restore_lora(plain, None, {}, source)
        base = plain.tensors()
        if signal != backbone.signal:
            with unheard(Notice):
                tapped = isinstance(plain, TappedModule)
                plain = _around(plain, config, source) if tapped else _rebuilt(plain.config, signal, {})
            plain.origin, plain.trained_on = dict(backbone.origin), backbone.trained_on
        backbone = _filled(plain.to(backbone.scale), saved, source, base).train(backbone.training)
    backbone.trained_on = joined(backbone.trained_on, learned)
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


def _judge(differences: Differences, part: str) -> None:
    if differences.deep:
        raise EEGHeadsError(f"{part} {differences}. Use the backbone that it was trained on, with the same signal.")
    if differences:
        notice(f"{part} {differences}, so its answers may differ. Build the backbone as it was then.")


def require_same_backbone(config: dict[str, Any], backbone: Backbone, part: str) -> None:
    if set(then := config["signal"]["ch_names"]) == set(now := backbone.signal.ch_names) and then != now:
        raise EEGHeadsError(f"{part} has the channels in the order {listing(then)}. Use the model that it came from.")
    _judge(Differences.of(config, backbone, {}), part)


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
    """Make a head by name, or load a saved one.

    Examples:
        >>> import torch
        >>> from eegheads import AutoHead, Features, FeatureSpec
        >>> head = AutoHead.create("rhop", FeatureSpec(rows=8, patches=4, width=16), num_labels=3)
        >>> head(Features.from_tokens(torch.randn(5, 8, 4, 16))).shape
        torch.Size([5, 3])
    """

    @staticmethod
    def create(name: str, spec: FeatureSpec, num_labels: int, **options: Any) -> Head:
        """Make a head with random weights.

        Args:
            name: A head from `eegheads list`, such as "linear" or "rhop".
            spec: The shape of the tokens that it will get, as in `backbone.feature_spec`.
            num_labels: The number of classes, or of targets.
            **options: The head's options.

        Returns:
            The untrained head.
        """
        return HEADS.create(name, spec, num_labels, **options)

    @staticmethod
    def from_pretrained(source: str | Path, num_labels: int | None = None, **hub: Any) -> Head:
        """Load a head that was saved alone, or take it out of a saved single model.

        The head brings all of its model but the backbone, so `EEGClassifier(backbone, head)` answers as that model did.

        Args:
            source: A folder or a Hub id.
            num_labels: Another number of outputs. The last layer is then new and untrained, and a notice says so.
            **hub: huggingface-hub's `revision`, `token`, `cache_dir`, `local_files_only` and `force_download`.

        Returns:
            The head in evaluation mode.
        """
        head = AutoHead.from_saved(fetch_saved(source, **hub), source)
        return head if num_labels in (None, head.num_labels) else _resized(head, num_labels)

    @staticmethod
    def from_saved(saved: Saved, source: object) -> Head:
        """Build a head from content that has been read already. `from_pretrained` calls this.

        Args:
            saved: The config and tensors of a head, or of something that holds one.
            source: Where they came from, for error messages.

        Returns:
            The head in evaluation mode.
        """
        with rebuilding(source, saved):
            config = _section(saved, "head", source)
            head = HEADS.create(
                config["name"], FeatureSpec(**config["spec"]), config["num_labels"], **config["options"]
            )
            head.trained_on = read_learned(config)
            if "task" in saved.config and TASKS[saved.config["task"]["name"]].independent:
                head.stand_alone()
            around = Saved({k: v for k, v in saved.config.items() if k != "format_version"}, travelling(saved))
        load_strictly(head, saved.under("head."), source)
        head.surroundings = around.copy
        return head.eval()


def _resized(old: Head, num_labels: Any) -> Head:
    """Keep each tensor whose shape does not depend on the number of outputs, and all that comes before the head."""
    head, saved = HEADS.create(old.name, old.spec, num_labels, **old.options), old.to_saved()
    fresh, tensors = head.state_dict(), old.state_dict()
    tables = tuple(rosters(tensors))  # these have as many rows as there are sessions
    kept = {k: v for k, v in tensors.items() if k in fresh and (k.startswith(tables) or v.shape == fresh[k].shape)}
    head.load_state_dict(kept, strict=False)
    if kept.keys() & dict(head.named_parameters()).keys():
        head.trained_on = old.trained_on
    lost = " Its subject adapter was left behind." * bool(saved.config.get("adapter"))
    notice(
        f"The head was saved with {old.num_labels} outputs and now has {num_labels}, so its last layer is new and "
        f"untrained ({listing(sorted(fresh.keys() - kept.keys()), 4)}). Train it before you use its answers.{lost}"
    )
    if "task" in saved.config:
        task = {"name": saved.config["task"]["name"]}
        saved.drop("adapter.", "calibration.", adapter=None, calibration=None, rehearsal=None, evaluation={})
        saved.drop(task=task, labels=list(range(num_labels)), untrained_outputs=True)
        head.surroundings = saved.copy
        head.stand_alone(TASKS[task["name"]].independent)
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
