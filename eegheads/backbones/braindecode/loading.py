"""Build the bridge from what describes it: a checkpoint's TOML file, braindecode's config, and the user's options."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import Tensor

from eegheads.backbones.base import Backbone
from eegheads.backbones.braindecode import networks
from eegheads.backbones.braindecode.backbone import Bridge
from eegheads.backbones.braindecode.channels import from_table, published_table
from eegheads.backbones.braindecode.sites import looked_up
from eegheads.errors import EEGHeadsError, Notice, first_line, listing, notice, unheard
from eegheads.features import Signal
from eegheads.hub.budget import Budget
from eegheads.hub.format import CARD, CONFIG, WEIGHTS
from eegheads.hub.licences import terms_of
from eegheads.signals.channels import standard_names
from eegheads.utils import resources
from eegheads.utils.files import read_text
from eegheads.utils.options import checked

_FOR_READERS = ("length", "pretraining_filter")
#: The options in which a checkpoint may now differ from the same checkpoint in an earlier release.
_REVISED = ("scaling", "microvolts", "clip", "band", "average", "by_site", "cap", "untrained", "bypassed")
#: LUNA's two MLPs that may have a norm, by a key that shows it.
_NORMS = {
    "channel_location_embedder.0.norm.weight": "channel_location_embedder",
    "channel_location_embedder.norm.weight": "channel_location_embedder",
    "cross_attn.ffn.norm.weight": "cross_attn.ffn",
}


def _shipped(network: str) -> dict[str, Any]:
    entries = (resources.read_toml(path) for _, path in sorted(resources.shipped("adapters").items()))
    return next((entry for entry in entries if entry.get("network") == network), {})


def _options(entry: Mapping[str, Any]) -> dict[str, Any]:
    tables = {**entry.get("input", {}), **entry.get("features", {}), **entry.get("lora", {})}
    return {key: value for key, value in tables.items() if key not in _FOR_READERS}


def contract(network: str) -> dict[str, Any]:
    """The bridge's options for a class: those of its shipped checkpoint, if it has one."""
    entry = _shipped(network)
    return {"network": network, **_options(entry), "arguments": entry.get("arguments", {})}


def create(signal: Signal, options: Mapping[str, Any], changes: Mapping[str, Any]) -> Bridge:
    """A bridge with random weights. A change that is no option of the bridge goes to the network's constructor."""
    own = {key: value for key, value in changes.items() if key in Bridge.defaults()}
    theirs = {key: value for key, value in changes.items() if key not in own}
    if "tap" in own and own["tap"] != options.get("tap"):
        own.setdefault("axes", None)
    if "microvolts" in own and options.get("scaling", "measured") == "measured":
        own.setdefault("scaling", "fixed")
    if own.get("scaling", options.get("scaling")) != options.get("scaling"):  # a size belongs to its own scaling
        own = {"deviation": 1.0} | ({"microvolts": 1.0} if own["scaling"] in ("measured", "z-score") else {}) | own
    merged = checked(Bridge, {**options, **own}, "backbone braindecode")
    merged["arguments"] = {**(options.get("arguments") or {}), **(merged.get("arguments") or {}), **theirs}
    return Bridge(signal, **merged)


def config_beside(weights: Path) -> dict[str, Any]:
    """The config.json in a checkpoint's folder, or nothing."""
    if not (path := weights.with_name(CONFIG)).is_file():
        return {}
    try:
        config = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise EEGHeadsError(f"{path} is cut or damaged ({error}). Copy or download it again.") from None
    return config if isinstance(config, dict) else {}


def is_braindecodes(config: Mapping[str, Any]) -> bool:
    """Whether a config describes a network of braindecode. REVE's authors wrote theirs for transformers."""
    return config.get("model_type") == "reve" or not config.keys().isdisjoint(
        {"braindecode_version", *networks.SIGNAL_ARGUMENTS}
    )


def _card_beside(weights: Path) -> dict[str, Any]:
    from huggingface_hub import metadata_load

    try:
        return (metadata_load(path) or {}) if (path := weights.with_name(CARD)).is_file() else {}
    except Exception as error:  # the YAML parser has errors of its own
        notice(f"The front matter of {path} was not read ({first_line(error)}), so its licence is not known.")
        return {}


def _saved_options(
    options: dict[str, Any], config: Mapping[str, Any], tensors: Mapping[str, Tensor], source: object
) -> dict[str, Any]:
    """The options of a class, corrected by what was saved."""
    network, known = options["network"], networks.defaults(options["network"])
    idle = _shipped(network).get("idle_arguments", ())
    if strange := config.keys() - {"braindecode_version", *networks.SIGNAL_ARGUMENTS, *known, *idle}:
        found = f"The config of {source} has {listing(sorted(strange))}, which the installed {network} does not take."
        if "braindecode_version" in config:
            raise EEGHeadsError(f"{found} Install braindecode {config['braindecode_version']}, which saved it.")
        notice(f"{found} They are left out, as braindecode leaves them out.")
    arguments = options["arguments"] | {key: value for key, value in config.items() if key in known}
    info = config.get("chs_info") or []
    names = [channel["ch_name"] for channel in info]
    located = {c["ch_name"]: c["loc"][:3] for c in info if c.get("loc") and 0 < math.hypot(*c["loc"][:3]) < math.inf}
    options = options | {"arguments": arguments}
    if network == "EEGPT" and not any(key.startswith("chan_proj.") for key in tensors):
        arguments["chan_proj_type"] = "none"  # as in the published file, whatever its config says
    if network == "LUNA":
        options["normed"] = [mlp for key, mlp in _NORMS.items() if key in tensors]
    tied = (
        "electrodes" not in options
        or arguments.get("chan_proj_type", "none") != "none"
        or arguments.get("channel_embedding") == "scratch"
        or (network == "STEEGFormer" and arguments.get("n_chans_pos", known["n_chans_pos"]) != known["n_chans_pos"])
    )
    if tied:
        return options | {"electrodes": "fixed", "channels": names or None, "places": located}
    if (rows := arguments.pop("chan_pos_idx", None)) and names:
        options["places"] = dict(zip(names, rows, strict=True))
    if options["electrodes"] == "ordered" and names:
        options["channels"] = names
    return options | ({"places": located} if options["electrodes"] == "positions" else {})


def load(
    weights: Path,
    tensors: Mapping[str, Tensor],
    signal: Signal,
    entry: Mapping[str, Any],
    changes: Mapping[str, Any],
    source: object,
    **hub: Any,
) -> Bridge:
    """The network in a file of weights. `entry` is its TOML file, if it has one, and `changes` overrule everything."""
    config, card = config_beside(weights), _card_beside(weights)
    network = changes.get("network") or entry.get("network") or "REVE" * (config.get("model_type") == "reve")
    network = network or networks.identify(card.get("tags") or (), config, source)
    usual, stated = contract(network), _options(entry)
    try:
        options = _saved_options(usual, config, tensors, source)
    except (LookupError, TypeError, AttributeError) as error:
        raise EEGHeadsError(f"The config of {source} is damaged: {first_line(error)}. Download it again.") from error
    # What a TOML file only repeats of its class stays corrected by what was saved.
    options |= {key: value for key, value in stated.items() if value != usual.get(key)}
    options["arguments"] |= {
        k: v for k, v in entry.get("arguments", {}).items() if (k, v) not in usual["arguments"].items()
    }
    if options["electrodes"] == "given":  # the rows in its config are those of whatever montage it was saved with
        options["arguments"].pop("chan_pos_idx", None)
        options["places"] = stated.get("places")
    if "scaling" in stated and stated["scaling"] != usual.get("scaling"):  # the sizes of its class do not carry over
        options = {k: v for k, v in options.items() if k not in ("microvolts", "deviation") or k in stated}
    if config.get("sfreq") and "sfreq" not in {**stated, **changes}:
        if usual.get("sfreq", config["sfreq"]) != config["sfreq"]:
            notice(
                f"{source} was saved for {config['sfreq']} Hz, which is used; {network} is usually {usual['sfreq']}."
            )
        options["sfreq"] = config["sfreq"]
    _complete(options, changes, config, standard_names(signal.ch_names, "The signal"), weights, source, **hub)
    with Budget(sum(tensor.numel() for tensor in tensors.values()), source):
        backbone = create(signal, options, changes)
    backbone.load(tensors, source)
    backbone.origin |= terms_of(_licence(network, entry, weights, card), backbone.fingerprint())
    mind_version(config.get("braindecode_version"), source)
    return backbone


def _licence(network: str, entry: Mapping[str, Any], weights: Path, card: Mapping[str, Any]) -> dict[str, Any]:
    """The TOML file's licence, or the card's, or that of the published weights which these are taken to be."""
    shipped = _shipped(network)
    copied = weights.name != WEIGHTS and weights.name == shipped.get("source", {}).get("file")
    # A file does not say what it was made from, and where even that may not be shared, to ask is the lesser harm.
    inherited = shipped if copied or not shipped.get("share_weights", True) else {"hub_licence": card.get("license")}
    return inherited | dict(entry)


def mind_version(saved: object, source: object) -> None:
    """Give a notice if `saved`, the version of braindecode that `source` records, is of another major release."""
    if saved and str(saved).partition(".")[0] != (installed := networks.version()).partition(".")[0]:
        notice(
            f"{source} was saved with braindecode {saved}, and {installed} is installed. The same weights may give "
            "other outputs in another major release, so check the answers, or install the one that saved it."
        )


def as_first_fed(backbone: Backbone, config: Mapping[str, Any]) -> Backbone:
    """A copy of a checkpoint with the input of an earlier release, if `config` is of a part that was trained so.

    Any other backbone is returned as it is. So is one whose input the user chose, or whose weights are not the part's.
    """
    if not isinstance(backbone, Bridge) or config["name"] != Bridge.name or backbone.lora:
        return backbone
    then, now, usual = Bridge.defaults() | config["options"], backbone.options, Bridge.defaults()
    usual = checked(Bridge, usual | contract(backbone.network), "backbone braindecode")
    if then["by_site"] or not now["by_site"] or then["network"] != backbone.network:
        return backbone
    if any(json.dumps(now[key]) != json.dumps(usual[key]) for key in _REVISED):
        return backbone
    with unheard(Notice):
        try:
            earlier = create(backbone.offered, now | {key: then[key] for key in (*_REVISED, "places")}, {})
            earlier.load(backbone.module.state_dict(), "the backbone")
        except EEGHeadsError:  # the pairing of head and backbone will say how they differ
            return backbone
    if earlier.fingerprint() != config["fingerprint"]:
        return backbone
    earlier.origin, earlier.trained_on = dict(backbone.origin), backbone.trained_on
    if backbone.origin.get("fingerprint") == backbone.fingerprint():
        earlier.origin["fingerprint"] = earlier.fingerprint()
    return earlier.to(backbone.scale).train(backbone.training)


def _complete(
    options: dict[str, Any],
    changes: Mapping[str, Any],
    config: Mapping[str, Any],
    names: list[str],
    weights: Path,
    source: object,
    **hub: Any,
) -> None:
    """Fill in what neither a contract nor a config says about the input, and say what was assumed."""
    said = options | dict(changes)
    if "scaling" not in said:
        options["scaling"] = "fixed"
        if "microvolts" not in said:
            notice(
                f"{source} does not record the unit that it was trained on, so it gets microvolts. If it expects "
                "another, give the microvolts in one unit with microvolts= (--set backbone.microvolts=N)."
            )
    if "sfreq" not in said:
        notice(f"{source} does not record its rate, so it gets the data's. Give another with sfreq=.")
    if said["electrodes"] == "fixed" and not said.get("channels"):
        if config.get("n_chans") not in (None, len(names)):
            raise EEGHeadsError(
                f"{source} was trained on {config['n_chans']} channels that it does not name, and the data have "
                f"{len(names)}. Name them in their order with channels= (--set backbone.channels=[...])."
            )
        notice(f"{source} does not name its channels. It gets {listing(names, 30)}; check that this was their order.")
        options["channels"] = names
    places = looked_up(said.get("places") or {}, names)
    if said["electrodes"] == "positions":  # two sets of positions may not share a frame, so one serves all channels
        options["places"] = places if None not in places.values() else None
    elif said["electrodes"] == "table" and "places" not in changes:
        table: dict[str, Any] = {}
        if None in places.values():
            published = published_table(said["network"], weights.parent, **hub)
            table = from_table(said["network"], published, names, bool(said.get("by_site")), said.get("cap"))
        options["places"] = table | {name: where for name, where in places.items() if where is not None}
