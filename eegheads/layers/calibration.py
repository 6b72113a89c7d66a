"""A linear correction of a head's outputs for each person."""

from typing import Any

import torch
from torch import Tensor, nn

from eegheads.geometry.precision import precise
from eegheads.layers.roster import Roster, names_of


class Calibration(nn.Module):
    """A person's table has a row for each feature of the embedding, then the bias, then a gain on the shared outputs.

    A stranger's is all zeros, which changes nothing.
    """

    def __init__(self, size: int, outputs: int) -> None:
        super().__init__()
        self.size, self.people = size, Roster(table=torch.zeros(size + 2, outputs))

    def of(self, subject: str | None) -> Tensor:
        return self.people["table"][self.people.row(subject)]

    @torch.no_grad()
    def put(self, subject: str | None, table: Tensor) -> None:
        """With None, the table serves everyone who has none of their own."""
        self.people.add([subject])
        self.of(subject).copy_(table)

    def forward(self, outputs: Tensor, embedding: Tensor, subjects: Any = None) -> Tensor:
        with precise(embedding, torch.float32) as x:
            if subjects is None:  # free of the batch size, so that it can be exported
                return _corrected(outputs, x, self.of(None))
            names, result = names_of(subjects, len(x)), outputs.to(x.dtype, copy=True)
            for name in dict.fromkeys(names):
                own = [row for row, each in enumerate(names) if each == name]
                result[own] = _corrected(outputs[own], x[own], self.of(name))
            return result


def _corrected(outputs: Tensor, x: Tensor, table: Tensor) -> Tensor:
    table = table.to(x.dtype)
    return (1 + table[-1]) * outputs + (x @ table[:-2] + table[-2])
