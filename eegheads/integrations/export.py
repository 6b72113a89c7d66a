"""A model as a `torch.export` program, which runs without this library."""

import torch
from torch import Tensor, nn

from eegheads.errors import EEGHeadsError, first_line
from eegheads.layers.domains import per_domain
from eegheads.models.base import Model
from eegheads.models.context import notice_without_context


class _Network(nn.Module):
    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model = model

    def forward(self, x: Tensor) -> Tensor:
        return self.model.task.finished(self.model.answer(x)[1])


def export_model(model: Model, subject: str | None = None) -> torch.export.ExportedProgram:
    """Turn a single model into a program that needs only torch, with its adapters and statistics folded in.

    Filtering, channel matching, resampling, input alignment, scaling and any context stay outside the program.

    Args:
        model: A single model of any task. It is not changed. For a blend, export each of `model.members`.
        subject: Whose adapter, calibration and session statistics to fold in. None takes those of a stranger.

    Returns:
        A program for `torch.export.save`. Its `module()` takes any number of trials as `model.prepare` gives them,
        (trials, channels, samples), and returns (trials, labels): logits, or a regressor's numbers in their own unit.
    """
    model.require_single("Export")
    notice_without_context(model, "An exported program")
    plain = model.merged(subject).requires_grad_(False)
    for layer in per_domain(plain) if subject is not None else ():
        layer.pool(layer.domains.names)
    for name in plain.subjects:  # the program reads only the first row, and the others describe people
        plain.remove_subject(name)
    plain.aligner = None  # it acts before the program, which need not carry its statistics
    for module in plain.modules():
        for name, parameter in module.named_parameters(recurse=False):
            if hasattr(parameter, "manifold"):
                setattr(module, name, nn.Parameter(parameter.detach().clone(), requires_grad=False))
    signal = plain.backbone.input_signal
    example = torch.randn(2, len(signal.ch_names), signal.n_times).to(plain.backbone.scale)
    try:
        any_batch = ({0: torch.export.Dim.DYNAMIC},)
        return torch.export.export(_Network(plain), (example,), dynamic_shapes=any_batch, strict=False)
    except Exception as error:  # the tracer raises many kinds
        raise EEGHeadsError(
            f"The {plain.head.name} head on {plain.backbone.name} cannot be exported with these options "
            f"({first_line(error)}). torch must be able to trace it for any number of trials. If a part loops until it "
            "converges, give it a fixed count."
        ) from error
