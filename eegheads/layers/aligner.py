"""Input alignment as part of a model, so that it is saved with it."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from eegheads.errors import unknown
from eegheads.layers.roster import Roster
from eegheads.signals.alignment import ALIGNMENTS
from eegheads.utils.options import checked


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().double().numpy()


class Aligner(nn.Module):
    reference: Tensor

    def __init__(self, name: str, channels: int, options: Mapping[str, Any] | None = None) -> None:
        super().__init__()
        if name not in ALIGNMENTS:
            raise unknown("alignment", name, ["none", *ALIGNMENTS])
        self.name, self.method = name, ALIGNMENTS[name](**checked(ALIGNMENTS[name], options or {}, name))
        self.domains = Roster(statistic=torch.zeros(self.method.shape(channels)), count=torch.zeros(()))
        self.register_buffer("reference", torch.zeros(self.method.shape(channels)))

    @property
    def config(self) -> dict[str, Any]:
        return {"name": self.name, "options": asdict(self.method)}

    def observe(self, domain: str, chunks: Iterable[np.ndarray]) -> None:
        """Fold more trials into a domain's running mean. A new domain's first trials replace the pooled statistic."""
        self.domains.add([domain])
        statistic, count = (self.domains[table][self.domains.row(domain)] for table in ("statistic", "count"))
        for x in chunks:
            count += len(x)
            statistic.lerp_(torch.tensor(self.method.statistic(x)).to(statistic), len(x) / float(count))

    def settle(self) -> None:
        """Take the reference, and the pooled statistic for strangers, from the domains seen so far."""
        statistics = self.domains["statistic"]
        statistics[0] = statistics[1:].mean(0)
        self.reference.copy_(torch.tensor(self.method.reference(_array(statistics[1:]))))

    def forward(self, x: np.ndarray, domains: np.ndarray) -> np.ndarray:
        aligned = np.empty_like(x)
        for domain in np.unique(domains):
            statistic = _array(self.domains["statistic"][self.domains.row(domain)])
            aligned[domains == domain] = self.method.apply(x[domains == domain], statistic, _array(self.reference))
        return aligned
