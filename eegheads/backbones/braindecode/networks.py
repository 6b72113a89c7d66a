"""braindecode's networks. No other module imports braindecode, and this one only when a network is wanted."""

import inspect
import json
import math
import os
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor, nn

from eegheads.errors import EEGHeadsError, first_line, listing, unknown

#: The constructors' arguments that describe the data and the task. They come from the signal, never from a config.
SIGNAL_ARGUMENTS = ("n_outputs", "n_chans", "chs_info", "n_times", "input_window_seconds", "sfreq")
POSITIONS_VARIABLE, POSITIONS_FILE = "REVE_POSITIONS_PATH", "reve_positions.json"
#: The outputs of the classifier that a network is built with, before it is removed.
OUTPUTS = 2
_LARGEST_ARGUMENT = 2**20
_STEEGFORMER_POSITIONS = 2048


class _Residuals(nn.ModuleList):
    """A block of REVE. braindecode only lists its two halves, so nothing could read what the block gives."""

    def forward(self, x: Tensor) -> Tensor:
        for half in self:
            x = half(x) + x
        return x


class _Stack(nn.Module):
    """REVE's transformer, under the same keys, as blocks that are called."""

    def __init__(self, pairs: nn.ModuleList) -> None:
        super().__init__()
        self.layers = nn.Sequential(*(_Residuals(pair.children()) for pair in pairs))

    def forward(self, x: Tensor, _: bool) -> Tensor:
        return self.layers(x)


class _NormedMlp(nn.Module):
    """An MLP of LUNA, under the same keys, with the norm that its authors have and braindecode leaves out."""

    def __init__(self, plain: Any) -> None:
        super().__init__()
        self.fc1, self.act, self.drop, self.fc2 = plain.fc1, plain.act, plain.drop, plain.fc2
        self.norm = nn.LayerNorm(plain.fc2.in_features)

    def forward(self, x: Tensor) -> Tensor:
        return self.drop(self.fc2(self.norm(self.drop(self.act(self.fc1(x))))))


def _unchanged(_: nn.Module, inputs: tuple[Tensor], __: Any) -> Tensor:
    return inputs[0]


def amend(module: nn.Module, normed: Sequence[str], bypassed: Sequence[str]) -> None:
    """Give the MLPs named `normed` a norm before their second layer, and let the layers `bypassed` do nothing."""
    layers = dict(module.named_modules())
    if strange := [name for name in (*normed, *bypassed) if name not in layers]:
        raise unknown("layer", strange[0], layers)
    for name in normed:
        owner, _, last = name.rpartition(".")
        setattr(layers[owner], last, _NormedMlp(layers[name]))
    for name in bypassed:  # it keeps its tensors, since a model that was trained with the layer still needs them
        layers[name].register_forward_hook(_unchanged)


def _models() -> Any:
    try:
        from braindecode import models
    except Exception as error:  # beside a release of MNE that it does not know, it fails with other errors
        raise EEGHeadsError(
            f"This backbone needs braindecode, which did not import ({first_line(error)}). "
            "In your clone of eegheads, run: pip install '.[braindecode]'"
        ) from error
    return models


def classes() -> dict[str, type[nn.Module]]:
    """braindecode's networks by name."""
    models = _models()
    base = models.EEGModuleMixin
    found = {name: getattr(models, name) for name in models.__all__}  # braindecode 2 imports a class on first access
    return {name: c for name, c in found.items() if isinstance(c, type) and issubclass(c, base) and c != base}


def version() -> str:
    """The version of the installed braindecode."""
    _models()
    return str(sys.modules["braindecode"].__version__)


def defaults(network: str) -> dict[str, Any]:
    """The arguments of a network's constructor, apart from those of the signal, with their defaults."""
    if network not in (known := classes()):
        raise unknown("braindecode network", network, known)
    found: dict[str, Any] = {}
    for each in known[network].__mro__:
        parameters = inspect.signature(each.__init__).parameters.values()  # type: ignore[misc]
        found = {p.name: p.default for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)} | found
        if not (hasattr(each, "_TARGET_CHS_INFO") and any(p.kind == p.VAR_KEYWORD for p in parameters)):
            break  # only the interpolating wrappers hand their arguments on
    return {name: value for name, value in found.items() if name not in ("self", *SIGNAL_ARGUMENTS)}


def most_patches(network: str, sizes: Mapping[str, Any]) -> float:
    """How many patches in time a network has positions for. `sizes` are the arguments of its constructor."""
    if network == "ZUNA":
        return int(sizes["max_seqlen"])
    return _STEEGFORMER_POSITIONS - 1 if network == "STEEGFormer" else math.inf  # one is the class token's


def identify(tags: Sequence[Any], config: Mapping[str, Any], source: object) -> str:
    """The class that was saved. A config does not name it, so the card's tags or the arguments must tell."""
    known, given = classes(), config.keys() - {"braindecode_version", *SIGNAL_ARGUMENTS}
    fitting = [name for name in known if name in tags]
    if len(fitting) != 1:
        spare = {name: len(own - given) for name in fitting or known if given <= (own := defaults(name).keys())}
        fitting = [name for name in spare if spare[name] == min(spare.values())] if given else []
    if len({known[name] for name in fitting}) != 1:
        raise EEGHeadsError(
            f"{source} does not say which braindecode network it holds (those that fit: {listing(fitting)}). "
            "Name the class with network= (--set backbone.network=NAME)."
        )
    return fitting[0]


def electrodes_of(network: str) -> list[str]:
    """The names for which a network keeps a row of weights, where braindecode lists them."""
    models = _models()
    if network == "EEGPT":
        return list(models.eegpt.EEGPT_CHANNELS)
    if network == "SignalJEPA":
        return [channel["ch_name"] for channel in models.signal_jepa._PRETRAIN_CHS_INFO]
    raise EEGHeadsError(f"It is not known which electrodes {network} has weights for. List them as channels.")


def _argument(name: str, value: Any, default: Any) -> Any:
    """A config writes a class as its dotted name. It is looked up among layers already imported, never imported."""
    if isinstance(value, list | tuple):
        return type(value)(_argument(name, item, None) for item in value)
    if isinstance(value, int | float) and abs(value) > _LARGEST_ARGUMENT:
        raise EEGHeadsError(f"The argument {name} is {value}, which is too large for a network. Check the config.")
    if not isinstance(value, str) or not (isinstance(default, type) or value.startswith(("torch.", "braindecode."))):
        return value
    module, _, attribute = value.rpartition(".")
    allowed = f"{module}.".startswith(("torch.nn.", "braindecode.")) and module in sys.modules
    layer = vars(sys.modules[module]).get(attribute) if allowed else None
    if not (isinstance(layer, type) and issubclass(layer, nn.Module)):
        raise EEGHeadsError(
            f"The argument {name} names {value!r}, which is no layer of torch.nn or braindecode, so it was refused. "
            "Give one such as torch.nn.GELU."
        )
    return layer


@contextmanager
def _position_bank(positions: Mapping[str, Any]) -> Iterator[None]:
    """REVE's constructor downloads its positions unless a variable names a folder that holds them."""
    before = os.environ.get(POSITIONS_VARIABLE)
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / POSITIONS_FILE).write_text(json.dumps(positions))
        os.environ[POSITIONS_VARIABLE] = folder
        try:
            yield
        finally:
            del os.environ[POSITIONS_VARIABLE]
            os.environ.update({} if before is None else {POSITIONS_VARIABLE: before})


def build(network: str, arguments: Mapping[str, Any], places: Mapping[str, Any], sfreq: float, samples: int) -> Any:
    """A network with random weights. `places` gives each input row, in order, a position, a row of a table or None."""
    known = defaults(network)
    if strange := [name for name in arguments if name not in known]:
        raise unknown(f"option of {network}:", strange[0], known)
    given = {name: _argument(name, value, known[name]) for name, value in arguments.items()}
    located = {name: place for name, place in places.items() if isinstance(place, list)}
    info = [{"ch_name": name, "kind": "eeg", "loc": np.r_[located.get(name, [0] * 3), np.zeros(9)]} for name in places]
    if network == "REVE" and len(located) < len(places):
        raise EEGHeadsError(f"REVE has no position for {listing(places.keys() - located)}. Drop those channels.")
    if network == "STEEGFormer":  # left to itself, it downloads its table and falls back on the order of the channels
        rows = list(places.values())
        given.setdefault("chan_pos_idx", rows if all(isinstance(row, int) for row in rows) else list(range(len(rows))))
    if network == "CodeBrain":  # only its classifier depends on the length, and would take gigabytes
        samples = given.get("patch_size", known["patch_size"])
    with _position_bank(located):
        sizes = {"n_outputs": OUTPUTS, "n_chans": len(info), "chs_info": info, "n_times": samples, "sfreq": sfreq}
        module: Any = classes()[network](**sizes, **given)
    if network == "REVE":
        module.transformer = _Stack(module.transformer.layers)
    if (
        network == "CodeBrain"
    ):  # its last layer starts at zero, so random weights would give every trial the same tokens
        next(each for each in module.final_conv[-1].modules() if isinstance(each, nn.Conv1d)).reset_parameters()
    return module
