"""Cheaper ways through the linear layers and dropout that take most of a transformer's time and memory."""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from eegheads.layers.modes import is_eager, writes_to

_WORTH_IT = 50_000  # numbers in the input, below which the calls cost more than they save


def _is_large_on_cpu(x: Tensor) -> bool:
    return x.device.type == "cpu" and is_eager() and x.numel() >= _WORTH_IT


@cache
def _onednn_is_faster() -> bool:
    """torch gives float32 products to Intel's MKL, which on AMD processors is a tenth or more behind oneDNN."""
    processor = torch.cpu.get_capabilities().get("cpu_name", "") if hasattr(torch.cpu, "get_capabilities") else ""
    return "AMD" in processor and _onednn_works()


def _onednn_works() -> bool:
    """The operation is private to torch, so try it before trusting it."""
    x = torch.arange(-3, 3, dtype=torch.float32, device="cpu").view(2, 3)
    try:
        return torch.equal(_product(x, x, x[1, 1:]), F.linear(x, x, x[1, 1:]))
    except (AttributeError, TypeError, RuntimeError):
        return False


def _product(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise(x, weight, bias, "none", [], "")


class _OneDNNLinear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        ctx.save_for_backward(x if weight.requires_grad else None, weight)
        return _product(x, weight, bias).detach()  # autograd would forbid changing a view in place

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        x, weight = ctx.saved_tensors
        for_x, for_weight, for_bias = ctx.needs_input_grad
        product = F.linear if torch.is_grad_enabled() else _product  # second derivatives need torch's own
        rows = upstream.flatten(0, -2).contiguous()
        return (
            product(rows, weight.mT).unflatten(0, upstream.shape[:-1]) if for_x else None,
            rows.mT @ x.flatten(0, -2) if for_weight else None,  # oneDNN would copy a factor to transpose it
            rows.sum(0) if for_bias else None,
        )


class Linear(nn.Linear):
    def forward(self, x: Tensor) -> Tensor:
        plain = x.dtype == self.weight.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
        if plain and _is_large_on_cpu(x) and _onednn_is_faster():
            return _OneDNNLinear.apply(x.contiguous(), self.weight, self.bias)
        return super().forward(x)


def after_gelu(layer: nn.Module, x: Tensor) -> Tensor:
    """layer(gelu(x)), with the GELU made again in the backward pass and not kept: a fifth of a block's memory."""
    active = F.gelu(x)
    version = writes_to(active) if torch.is_grad_enabled() and is_eager() else None
    if version is None:
        return layer(active)
    key = id(active)  # `pack` must not hold the tensor itself
    source = x.detach()

    def pack(saved: Tensor) -> Tensor | Callable[[], Tensor]:
        base = getattr(saved, "_base", None)  # private to torch; without it a view is kept like any other tensor
        if key not in (id(saved), id(base)) or writes_to(saved) != version:  # a hook may have changed it
            return saved.detach()
        layout = saved.shape, saved.stride(), saved.storage_offset()
        return lambda: F.gelu(source).as_strided(*layout)

    with torch.autograd.graph.saved_tensors_hooks(pack, lambda kept: kept() if callable(kept) else kept):
        return layer(active)


class _Masked(torch.autograd.Function):
    """x · mask · scale, which keeps one byte of each number for the backward pass."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, mask: Tensor, scale: float) -> Tensor:
        ctx.mask, ctx.scale = mask, scale
        return mask.to(x.dtype).mul_(scale).mul_(x)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return _Masked.apply(upstream, ctx.mask, ctx.scale), None, None


class Dropout(nn.Dropout):
    """torch's CPU generator is serial and draws once for each number; here one draw of 64 bits serves four."""

    def forward(self, x: Tensor) -> Tensor:
        if not (self.training and 0 < self.p < 1 and _is_large_on_cpu(x)):
            return F.dropout(x, self.p, self.training)
        bits = torch.empty(-(-x.numel() // 4), dtype=torch.int64).random_(-(2**63), None).view(torch.int16)
        kept = bits[: x.numel()].view(x.shape) >= int(self.p * 2**16) - 2**15
        return _Masked.apply(x, kept.view(torch.uint8), 1 / (1 - self.p))
