"""Any network of braindecode as a backbone."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from typing import Annotated, Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from eegheads.backbones.base import Backbone
from eegheads.backbones.braindecode import networks
from eegheads.backbones.braindecode.channels import Electrodes, place
from eegheads.backbones.braindecode.sites import Cap
from eegheads.backbones.pieces import announce, in_pieces, layout
from eegheads.errors import EEGHeadsError, first_line, listing, notice, unknown
from eegheads.features import Features, FeatureSpec, Signal
from eegheads.hub.format import load_strictly
from eegheads.layers.modes import evaluating
from eegheads.signals.filters import resample
from eegheads.utils.options import Amount, Between, Positive

#: Before a class's name, it asks for that network with random weights.
PREFIX = "braindecode:"
_CLASSIFIER = "final_layer"
_PROBE_BATCH = 3
Axes = Literal["w", "pw", "wp", "rpw", "wrp", "wpr", "(rp)w", "(pr)w"]


class _Reached(Exception):
    """Ends a forward pass at the tap."""


def _swap_input(_: nn.Module, inputs: tuple[Tensor]) -> Tensor:
    return inputs[0].transpose(0, 1)


def _swap_output(_: nn.Module, __: Any, output: Tensor) -> Tensor:
    return output.transpose(0, 1)


class Bridge(Backbone):
    """A network of braindecode without its classifier, with the input that its weights expect.

    The options hold all that is needed to build it again. `model_cards/braindecode.md` explains each of them.
    A saved config may lack the later ones, so their defaults must stay what the bridge did before it had them.
    """

    name = "braindecode"
    #: Where a trial is too long to read at once: the samples in a patch and in a hop, and the most patches.
    _pieces: tuple[int, int, float] | None = None

    def __init__(
        self,
        signal: Signal,
        network: str = "EEGNet",
        arguments: dict[str, Any] | None = None,
        sfreq: Annotated[float, Between(1, 100_000)] | None = None,
        scaling: Literal["measured", "fixed", "z-score", "min-max"] = "measured",
        microvolts: Positive = 1.0,
        clip: Positive | None = None,
        electrodes: Electrodes = "any",
        channels: Sequence[str] | None = None,
        places: dict[str, int | Sequence[float] | None] | None = None,
        tap: str = "classifier",
        axes: Axes | None = None,
        blocks: str | None = None,
        after: Sequence[str] = (),
        unused: Sequence[str] = (),
        targets: Sequence[str] = (),
        band: tuple[Amount, Amount] | None = None,
        average: bool = False,
        deviation: Positive = 1.0,
        by_site: bool = False,
        cap: Cap | None = None,
        untrained: Sequence[str] = (),
        normed: Sequence[str] = (),
        bypassed: Sequence[str] = (),
    ) -> None:
        super().__init__(signal)
        #: The signal that it was built for, with the channels that it then dropped.
        self.offered = self.signal
        self.network, self.scaling, self.clip, self.tap, self.axes = network, scaling, clip, tap, axes
        self.tied_to_montage = electrodes in ("fixed", "ordered") or tap == "classifier"
        if scaling != "measured":
            self.scale.fill_(microvolts)
        elif microvolts != 1:
            raise EEGHeadsError("microvolts has no effect while the scale is measured. Also give scaling='fixed'.")
        if deviation != 1 and scaling != "z-score":
            raise EEGHeadsError("deviation is that of a z-score. Drop it, or also give scaling='z-score'.")
        names = self.signal.ch_names
        rows, places = place(
            network, electrodes, names, channels, places or {}, by_site=by_site, cap=cap, untrained=untrained
        )
        self.options["places"] = places if electrodes in ("table", "positions", "fixed", "given") else None
        used = [name for name in rows.values() if name]
        self.signal = Signal(used, signal.sfreq, signal.n_times)
        if scaling == "min-max":
            rows["SCALE"] = None
        average = average and self._can_average(used)
        if scaling in ("z-score", "min-max") or len(rows) > len(used) or average:
            #: The rows of the input as sums of channels. `explain` goes back through it.
            self.derivation = np.array([[own == name for name in used] for own in rows.values()], np.float32)
            if average:
                self.derivation -= self.derivation.sum(1, keepdims=True) / len(used)
        rate, arguments = sfreq or signal.sfreq, arguments or {}
        samples, at_once = self._lengths(signal.at_rate(rate).n_times, rate, networks.defaults(network) | arguments)
        self.input_signal = Signal([name or row for row, name in rows.items()], rate, samples)
        try:
            self.module = networks.build(network, arguments, {row: places.get(row) for row in rows}, rate, at_once)
            networks.amend(self.module, normed, bypassed)
            self._strip(unused)
            called = self._probe()
        except EEGHeadsError:
            raise
        except Exception as error:  # a constructor or a forward pass of theirs may fail in any way
            raise EEGHeadsError(
                f"braindecode's {network} does not run on {len(rows)} channels and {samples / rate:g} s at {rate:g} "
                f"Hz ({first_line(error)}). Check its options, or try a longer window."
            ) from error
        if tap == "classifier" and self.feature_spec.width == networks.OUTPUTS:
            raise EEGHeadsError(
                f"{network} has its logits before its {_CLASSIFIER}. Name an earlier layer with tap= (--set "
                f"backbone.tap=NAME); it has {listing(dict(self.module.named_children()), 30)}."
            )
        vars(self).update(adapter_targets=tuple(targets or called), group_matcher=self._depths(blocks, after))

    @property
    def config(self) -> dict[str, Any]:
        """As for any backbone, and the version of braindecode, whose code decides what the weights compute."""
        return super().config | {"braindecode_version": networks.version()}

    def _can_average(self, used: Sequence[str]) -> bool:
        if possible := len(used) > 1 and len({name.partition("-")[2] for name in used}) == 1:
            return possible
        notice(
            f"{self.network} was pretrained with an average reference, which takes several channels that share a "
            f"reference. It reads {listing(used)} as recorded."
        )
        return False

    def _lengths(self, samples: int, rate: float, sizes: Mapping[str, Any]) -> tuple[int, int]:
        """The samples of a trial that fill whole patches, and how many of them the network reads at once."""
        if self.tap == "classifier" or not isinstance(
            patch := sizes.get("patch_size", sizes.get("fine_time_pts")), int
        ):
            return samples, samples
        hop = max(1, sizes.get("patch_stride") or patch - sizes.get("patch_overlap", 0))
        if samples < patch:
            raise EEGHeadsError(
                f"Trials last {samples / rate:g} s, but {self.network} needs {patch / rate:g} s. Lengthen the window."
            )
        if (kept := samples - (samples - patch) % hop) < samples:
            notice(
                f"{self.network} reads whole patches: trials of {samples / rate:g} s are cropped to {kept / rate:g} s."
            )
        patches, most = (kept - patch) // hop + 1, networks.most_patches(self.network, sizes)
        if not 0 < most < patches or "p" not in (self.axes or ""):  # only tokens along time can be joined
            return kept, kept
        self._pieces = patch, hop, most
        announce(self.network, patches, most, (patch + (most - 1) * hop) / rate)
        return kept, patch + (layout(patches, most)[1] - 1) * hop

    def _strip(self, unused: Sequence[str]) -> None:
        """Remove what the features do not pass through, so that it is neither trained, adapted nor saved."""
        classifier = getattr(self.module, _CLASSIFIER, None)
        if self.tap == "classifier" and classifier is None:
            raise EEGHeadsError(f"{self.network} has no {_CLASSIFIER} to stop before. Name a layer as tap.")
        if self.tap not in ("classifier", "features", *(layers := dict(self.module.named_modules()))):
            raise unknown("tap", self.tap, ["classifier", "features", *layers])
        inner = () if classifier is None else classifier.modules()
        first = next((each for each in inner if isinstance(each, nn.Linear | nn.Conv1d | nn.Conv2d)), None)
        self._convolved = isinstance(first, nn.Conv1d | nn.Conv2d)
        several = isinstance(classifier, nn.ModuleList)
        self.module.final_layer = nn.ModuleList(nn.Identity() for _ in classifier or ()) if several else nn.Identity()
        for name in unused:
            owner, _, last = name.rpartition(".")
            if isinstance(getattr(parent := self.module.get_submodule(owner), last, None), nn.Module | Tensor):
                setattr(parent, last, None)
        for layer in self.module.modules():
            # An adapter for each person needs the trial as the outermost axis, and these layers put time there.
            if isinstance(layer, nn.TransformerEncoderLayer) and not layer.self_attn.batch_first:
                for linear in (layer.linear1, layer.linear2):
                    linear.register_forward_pre_hook(_swap_input)
                    linear.register_forward_hook(_swap_output)

    def _probe(self) -> list[str]:
        """Find the grid, and the plain layers that are called with the trial as their first axis."""
        called: dict[nn.Module, int] = {}
        plain = {name: m for name, m in self.named_modules() if type(m) in (nn.Linear, nn.Conv1d, nn.Conv2d)}
        with ExitStack() as hooks, evaluating(self):
            for layer in plain.values():
                hooks.enter_context(layer.register_forward_pre_hook(lambda m, x: called.update({m: len(x[0])})))
            x = torch.zeros(_PROBE_BATCH, len(self.input_signal.ch_names), self.input_signal.n_times)
            self.feature_spec = FeatureSpec(*self(x).tokens.shape[1:])
        pieces = len(layout(self.feature_spec.patches, self._pieces[2])[0]) if self._pieces else 1
        return [name for name, layer in plain.items() if called.get(layer) == _PROBE_BATCH * pieces]

    def _depths(self, blocks: str | None, after: Sequence[str]) -> dict[str, str]:
        if blocks is None:
            children = [name for name, child in self.module.named_children() if list(child.parameters())]
            return {name: rf"module\.{re.escape(name)}\." for name in children}
        if blocks not in (layers := dict(self.module.named_modules())):
            raise unknown("list of blocks", blocks, layers)
        later = "|".join(map(re.escape, (blocks, *after)))
        return {"stem": rf"module\.(?!(?:{later})\.)", "blocks": rf"module\.{re.escape(blocks)}\.(\d+)"}

    def blocks_in_order(self) -> list[nn.Module]:
        """The repeated blocks, or none where the contract names none or the last block does not decide the tokens."""
        if self.network == "CodeBrain":  # it sums a second output of every block
            return []
        return list(self.module.get_submodule(name).children()) if (name := self.options["blocks"]) else []

    def randomized(self) -> "Bridge":
        """The same network with the same input, fresh random weights and no origin."""
        return Bridge(self.signal, **self.options).to(self.scale.device).train(self.training)

    def load(self, tensors: Mapping[str, Tensor], source: object) -> None:
        """Take the weights that braindecode saved. Only the classifier and the parts named `unused` are left out."""
        renamed, own = getattr(self.module, "mapping", None) or {}, self.module.state_dict()
        left_out = tuple(f"{name}." for name in (_CLASSIFIER, *self.options["unused"]))
        kept = {key: value for key, value in tensors.items() if not f"{renamed.get(key, key)}.".startswith(left_out)}
        # safetensors keeps one name of a tensor that has several.
        shared = {(own[key].data_ptr(), own[key].shape): value for key, value in kept.items() if key in own}
        kept = {
            key: shared[at] for key, value in own.items() if (at := (value.data_ptr(), value.shape)) in shared
        } | kept
        if self.options["electrodes"] == "names" and "chans_id" in own:  # EEGPT saves the rows of its last montage
            kept["chans_id"] = own["chans_id"]
        load_strictly(self.module, kept, f"{source}, read as {self.network},")
        self._probe()  # CodeBrain completes its state in its first pass, which must not change the fingerprint later

    def calibrate(self, chunks: Iterable[np.ndarray]) -> None:
        if self.scaling == "measured":
            super().calibrate(chunks)

    def convert(self, x: np.ndarray) -> np.ndarray:
        rate = self.input_signal.sfreq
        x = resample(x, self.signal.sfreq, rate, round(x.shape[-1] * rate / self.signal.sfreq))
        low, span = x.min((1, 2), keepdims=True), np.ptp(x, axis=(1, 2), keepdims=True)
        if self.scaling == "z-score":
            x = (x - x.mean(-1, keepdims=True, dtype=np.float64)) / x.std(-1, keepdims=True, dtype=np.float64).clip(
                1e-6
            )
            x *= self.options.get("deviation", 1.0)
        else:
            x = 2 * (x - low) / span.clip(1e-6) - 1 if self.scaling == "min-max" else x / float(self.scale)
        x = x.clip(-self.clip, self.clip) if self.clip else x
        x = (x if self.derivation is None else self.derivation @ x).astype(np.float32, copy=False)
        if self.scaling == "min-max":
            x[:, -1:] = 2 * np.minimum(span / float(self.scale), 1) - 1
        # Longer trials stay so, for the model to say that it crops them.
        fits = x.shape[-1] <= self.signal.at_rate(rate).n_times + 1
        return x[..., : self.input_signal.n_times] if fits else x

    def forward(self, x: Tensor) -> Features:
        return in_pieces(self._encode_piece, x, *self._pieces) if self._pieces else self._encode_piece(x)

    def _encode_piece(self, x: Tensor) -> Features:
        if self.tap == "features":
            output = self.module(x, return_features=True)
            tokens, cls = self._grid(output["features"]), output["cls_token"]
            return Features.from_tokens(tokens) if cls is None else Features(cls, tokens)
        last = self.module.get_submodule(_CLASSIFIER if self.tap == "classifier" else self.tap)
        taps = list(last) if isinstance(last, nn.ModuleList) and self.tap == "classifier" else [last]
        outputs: list[Tensor] = []

        def keep(_: nn.Module, __: Any, output: Tensor) -> None:
            outputs.append(output)
            if len(outputs) == len(taps) and not torch.compiler.is_exporting():  # a trace cannot leave halfway
                raise _Reached

        with ExitStack() as hooks, suppress(_Reached):
            for layer in taps:
                hooks.enter_context(layer.register_forward_hook(keep))
            self.module(x, **({"ch_names": self.input_signal.ch_names} if self.network == "Labram" else {}))
        if not outputs:
            raise EEGHeadsError(f"{self.network} never calls {self.tap}. Name a layer that it calls as tap.")
        # ATCNet has a classifier for each window of time.
        return Features.from_tokens(self._grid(outputs[0] if len(taps) == 1 else torch.stack(outputs, 1)))

    def _grid(self, tokens: Tensor) -> Tensor:
        axes: str = self.axes or self._likely_axes(tokens)
        if axes.startswith("("):
            rows = len(self.input_signal.ch_names)
            tokens, axes = tokens.unflatten(1, (rows, -1) if axes[1] == "r" else (-1, rows)), axes[1:3] + "w"
        if len(axes) != tokens.ndim - 1:
            raise EEGHeadsError(f"{self.network} gives {tuple(tokens.shape)}, which axes={axes!r} does not describe.")
        for missing in sorted(set("rpw") - set(axes)):
            tokens, axes = tokens.unsqueeze(-1), axes + missing
        return tokens.permute(0, *(1 + axes.index(axis) for axis in "rpw"))

    def _likely_axes(self, tokens: Tensor) -> str:
        """The width comes last, except in the maps of a convolution: one row high, or read by another convolution."""
        maps = self._convolved or (tokens.ndim == 4 and 1 in tokens.shape[2:])
        if self.tap != "classifier" or tokens.ndim == 2 or not maps:
            return "rpw"[4 - tokens.ndim :]
        return "wp" if tokens.ndim == 3 else "wpr" if tokens.shape[-1] == 1 else "wrp"
