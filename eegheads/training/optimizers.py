"""Optimisers and learning-rate schedules."""

import math
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer, lr_scheduler

from eegheads.backbones.base import Backbone
from eegheads.geometry.manifolds import load_geoopt
from eegheads.layers.roster import Roster
from eegheads.training.recipes import TrainSettings


def _depth_factors(model: nn.Module, decay: float) -> dict[int, float]:
    """Layer-wise decay: the rate falls by `decay` for each layer below the head."""
    backbone = next((module for module in model.modules() if isinstance(module, Backbone)), None)
    if decay == 1 or backbone is None or not backbone.group_matcher:
        return {}
    from timm.models import group_parameters

    layers = group_parameters(backbone, backbone.group_matcher, return_values=True)
    top = 1 + backbone.options.get("depth", max(layers) - 1)
    return {id(parameter): decay ** (top - layer) for layer, group in layers.items() for parameter in group}


def _never_decayed(model: nn.Module) -> set[int]:
    """The parameters that their module names in `no_decay`, because zero is no simpler a value for them."""
    return {
        id(parameter)
        for module in model.modules()
        if getattr(module, "no_decay", ())
        for name, parameter in module.named_parameters()
        if name.partition(".")[0] in module.no_decay  # type: ignore[operator]
    }


class RowAdam(Optimizer):
    """Adam for tables with a row for each person. A row without a gradient stays put, decay and momentum included."""

    def __init__(self, tables: list[nn.Parameter], lr: float, weight_decay: float, coupled: bool) -> None:
        super().__init__(tables, {"lr": lr, "weight_decay": weight_decay, "coupled": coupled})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for table in (table for table in group["params"] if table.grad is not None):
                state = self.state[table]
                if not state:
                    state.update(
                        steps=table.new_zeros(len(table), 1),
                        mean=torch.zeros_like(table),
                        square=torch.zeros_like(table),
                    )
                rows = torch.linalg.vector_norm(table.grad, math.inf, dim=1).nonzero().squeeze(1)
                decay = group["weight_decay"] * table[rows]
                gradient = table.grad[rows] + decay if group["coupled"] else table.grad[rows]
                steps = state["steps"][rows] = state["steps"][rows] + 1
                mean = state["mean"][rows] = state["mean"][rows].lerp_(gradient, 0.1)
                square = state["square"][rows] = state["square"][rows].lerp_(gradient.square(), 0.001)
                update = mean / (1 - 0.9**steps) / ((square / (1 - 0.999**steps)).sqrt() + 1e-8)
                table[rows] -= group["lr"] * (update if group["coupled"] else update + decay)


def build_optimizers(model: nn.Module, settings: TrainSettings) -> list[Optimizer]:
    """One optimiser for ordinary weights, and one each for people's rows and for weights on a manifold."""
    factors, coupled = _depth_factors(model, settings.layer_decay), settings.optimizer == "adam"
    adapter_lr = settings.adapter_lr or settings.lr
    personal = {id(table) for module in model.modules() if isinstance(module, Roster) for table in module.parameters()}
    spared = _never_decayed(model)
    groups: dict[tuple[float, bool], dict[str, Any]] = {}
    tables, on_manifolds = [], []
    for name, parameter in model.named_parameters():
        if not parameter.requires_grad:
            continue
        if hasattr(parameter, "manifold"):
            on_manifolds.append(parameter)
        elif id(parameter) in personal:
            tables.append(parameter)
        else:
            # AdamW spares biases, norms and embeddings by custom; the papers that use Adam decay those too.
            customary = parameter.ndim < 2 or name.endswith(("_embed", "_token", "_tokens"))
            decayed = id(parameter) not in spared and (coupled or not customary)
            lr = adapter_lr if "adapter" in name.split(".") else settings.lr * factors.get(id(parameter), 1.0)
            blank = {"params": [], "lr": lr, "weight_decay": settings.weight_decay * decayed}
            groups.setdefault((lr, decayed), blank)["params"].append(parameter)
    kind = torch.optim.Adam if coupled else torch.optim.AdamW
    optimizers: list[Optimizer] = [kind(list(groups.values()), fused=True)] if groups else []
    if tables:
        optimizers.append(RowAdam(tables, adapter_lr, settings.weight_decay, coupled))
    if on_manifolds:
        optimizers.append(load_geoopt().optim.RiemannianAdam(on_manifolds, lr=settings.lr))
    return optimizers


def build_schedule(optimizer: Optimizer, settings: TrainSettings, steps_per_epoch: int) -> lr_scheduler.LRScheduler:
    steps, start = settings.epochs * steps_per_epoch, settings.start_lr or settings.lr / 25
    if settings.schedule == "onecycle":
        peaks = [group["lr"] for group in optimizer.param_groups]
        ends = {"div_factor": settings.lr / start, "final_div_factor": start / (settings.min_lr or start / 1e4)}
        return lr_scheduler.OneCycleLR(optimizer, peaks, total_steps=max(steps, 4), cycle_momentum=False, **ends)  # type: ignore[arg-type]
    if settings.schedule == "constant":
        return lr_scheduler.ConstantLR(optimizer, factor=1.0)
    # A run cut short with --epochs still spends most of its steps at a useful rate.
    warmup = min(round(settings.warmup_epochs * steps_per_epoch), steps // 4)
    lowest = min(settings.min_lr, *(group["lr"] for group in optimizer.param_groups))
    cosine = lr_scheduler.CosineAnnealingLR(optimizer, steps - warmup, lowest)
    if not warmup:
        return cosine
    rise = lr_scheduler.LinearLR(optimizer, min(1.0, start / settings.lr), total_iters=warmup)
    return lr_scheduler.SequentialLR(optimizer, [rise, cosine], [warmup])
