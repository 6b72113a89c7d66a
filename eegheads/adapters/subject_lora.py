from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from eegheads.adapters.base import ADAPTERS, SubjectAdapter, target_shapes
from eegheads.adapters.targets import Term, matches
from eegheads.layers.roster import Roster
from eegheads.utils.options import Count, Positive, Share, checked


@dataclass
class _Choice:
    rank: Count = 4
    scale: Positive = 1.0
    deviation: Positive | None = None


@ADAPTERS.register("subject-lora")
class SubjectLoRA(SubjectAdapter):
    """A low-rank term for each subject, and one for strangers that is trained by random routing."""

    def __init__(
        self,
        model: nn.Module,
        targets: Sequence[str] | None = None,
        rank: Count = 4,
        scale: Positive = 1.0,
        deviation: Positive | None = None,
        per_target: Mapping[str, Mapping[str, Any]] | None = None,
        stranger_rate: Share = 0.2,
    ) -> None:
        super().__init__()
        self.stranger_rate, self.terms, starts = stranger_rate, [], []
        for name, shape in target_shapes(model, targets).items():
            own = next((changes for pattern, changes in (per_target or {}).items() if matches(name, pattern)), {})
            choice = replace(_Choice(rank, scale, deviation), **checked(_Choice, own, name))
            self.terms.append(Term(name, shape, choice.rank, choice.scale))
            starts.append(self.terms[-1].start(choice.deviation))
        # One table for all layers: a batch needs a single look-up, however many people there are.
        self.people = Roster(weights=nn.Parameter(torch.cat(starts)))

    def vectors(self, rows: Tensor) -> Tensor:
        return self.people["weights"].index_select(0, rows)

    def _look_up(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        if self.training:
            rows = rows * (torch.rand(len(rows), device=rows.device) >= self.stranger_rate)
        distinct, owners = rows.unique(return_inverse=True)
        return self.vectors(distinct), owners
