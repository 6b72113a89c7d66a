from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from eegheads.adapters.base import ADAPTERS, SubjectAdapter, target_shapes
from eegheads.adapters.targets import Term, adaptable_layers
from eegheads.errors import EEGHeadsError
from eegheads.heads.base import MAX_WEIGHTS
from eegheads.layers.roster import Roster
from eegheads.signals.connectivity import connectivity_size, connectivity_vector
from eegheads.utils.options import Count, Share


def _everything(model: Any, width: int) -> list[str]:
    """Each generated weight costs `width` of the hypernetwork's own, so a large head stays shared."""
    generated = sum(layer.weight.numel() for layer in adaptable_layers(model).values())
    return ["*"] if width * generated <= MAX_WEIGHTS else ["backbone.*"]


@ADAPTERS.register("hypernetwork")
class Hypernetwork(SubjectAdapter):
    """Make a person's weights from the connectivity of their resting EEG.

    On EEGNet it makes every weight, the network's own serving as the bias of its last layer; elsewhere, low-rank terms.
    """

    needs_rest = True

    def __init__(
        self,
        model: Any,
        targets: Sequence[str] | None = None,
        rank: Count | Literal["full", "auto"] = "auto",
        hidden: tuple[Count, Count] = (256, 512),
        dropout: Share = 0.3,
        control: Literal["shuffled", "constant"] | None = None,
    ) -> None:
        super().__init__()
        if (channels := len(model.backbone.signal.ch_names)) < 2:
            raise EEGHeadsError("The hypernetwork reads connectivity between channels, so it needs at least two.")
        if rank == "auto":
            rank = self.options["rank"] = "full" if model.backbone.name == "eegnet" else 2
        shapes = target_shapes(model, targets or (_everything(model, hidden[1]) if rank == "full" else None))
        self.terms = [Term(name, shape, None if isinstance(rank, str) else rank) for name, shape in shapes.items()]
        self.control = control
        # Measured, not learned; a parameter only so that supervised adaptation can move one person's row.
        self.people = Roster(connectivity=nn.Parameter(torch.zeros(connectivity_size(channels)))).requires_grad_(False)
        last = nn.Linear(hidden[1], sum(term.size for term in self.terms))
        nn.init.zeros_(last.weight)
        last.bias = nn.Parameter(torch.cat([term.start() for term in self.terms]), requires_grad=rank != "full")
        first = nn.Linear(connectivity_size(channels), hidden[0])
        self.network = nn.Sequential(first, nn.ReLU(), nn.Linear(*hidden), nn.ReLU(), nn.Dropout(dropout), last)

    @torch.no_grad()
    def meet(self, subject: str, rest: np.ndarray, sfreq: float) -> None:
        self.people.add([subject])
        self.people["connectivity"][self.people.row(subject)].copy_(torch.tensor(connectivity_vector(rest, sfreq)))

    @torch.no_grad()
    def settle(self) -> None:
        self.people["connectivity"][0] = self.people["connectivity"][1:].mean(0)

    def vectors(self, rows: Tensor) -> Tensor:
        table = self.people["connectivity"]
        if self.control:  # everyone gets the next person's rest, or the average
            rows = (rows % max(1, len(table) - 1) + 1) * (rows > 0) * (self.control == "shuffled")
        present, position = rows.unique(return_inverse=True)
        return self.network(table[present] - table[0].detach())[position]
