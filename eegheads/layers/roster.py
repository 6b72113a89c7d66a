"""Tensors with one row for each person or session, who may arrive at any time."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from eegheads.errors import EEGHeadsError
from eegheads.features import Domain
from eegheads.hub.privacy import ROSTER, decode_names, encode_names


def names_of(keys: Any, count: int) -> list[str | None]:
    """One name for each trial from a list, an array or a tensor of names or numbers; None where there are none."""
    if keys is None:
        return [None] * count
    if isinstance(keys, Tensor) and keys.ndim == 2:
        keys = [bytes(row).rstrip(b"\0").decode() for row in keys.tolist()]
    keys = keys.tolist() if hasattr(keys, "tolist") else keys
    names: list[str | None] = [str(key) for key in keys] if isinstance(keys, list | tuple) else [str(keys)] * count
    if len(names) != count:
        raise EEGHeadsError(f"The batch has {count} trials but {len(names)} subjects or domains. Give one for each.")
    return names


def names_as_bytes(names: Iterable[object]) -> Tensor:
    """Names as rows of bytes, for collators that drop text. `names_of` reads them back."""
    encoded = np.array([str(name).encode() for name in names])
    return torch.from_numpy(encoded.view(np.uint8).reshape(len(encoded), -1))


class Roster(nn.Module):
    """Tensors with one named row for each person or session, who may arrive at any time.

    Row 0 of each table serves anyone unknown, and a newcomer starts as a copy of it. `roster["key"]` gives a whole
    table, as (1 + names, ...). The names travel in the state dict, so saving and loading restore the whole roster.

    Args:
        **first_rows: Row 0 of each table, under the table's key. An `nn.Parameter` makes a table that is trained, and a
            plain tensor makes a buffer.

    Examples:
        >>> import torch
        >>> from eegheads import Roster
        >>> people = Roster(offset=torch.zeros(3))
        >>> people.add(["anna", "bob"])
        >>> people["offset"].shape, people.rows(["bob", "stranger"])
        (torch.Size([3, 3]), tensor([2, 0]))
    """

    def __init__(self, **first_rows: Tensor) -> None:
        super().__init__()
        self._tables = list(first_rows)
        self._row_of: dict[str, int] = {}
        for key, row in first_rows.items():
            if isinstance(row, nn.Parameter):
                self.register_parameter(key, nn.Parameter(row.detach().unsqueeze(0)))
            else:
                self.register_buffer(key, row.unsqueeze(0))

    @property
    def names(self) -> list[str]:
        """Who has a row, in the order of the rows from 1 on."""
        return list(self._row_of)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and self.row(name) > 0

    def __getitem__(self, table: str) -> Tensor:
        return getattr(self, table)

    def row(self, name: str | None) -> int:
        """Find one row.

        Args:
            name: A person or session.

        Returns:
            The number of their row, or 0 if they have none.
        """
        if name is None:
            return 0
        # Before format 3, a domain's key was its two parts as they are, with nothing escaped.
        return self._row_of.get(name) or self._row_of.get("/".join(Domain.parse(str(name))), 0)

    def rows(self, names: Iterable[str | None]) -> Tensor:
        """Find the rows of a batch.

        Args:
            names: A person or session for each trial.

        Returns:
            The row numbers as (batch,), on the device of the tables, with 0 for anyone unknown.
        """
        return torch.tensor([self.row(name) for name in names], device=self[self._tables[0]].device)

    def add(self, names: Iterable[str | None]) -> None:
        """Give each newcomer a copy of row 0. The tables are replaced, so an optimiser must be built afterwards.

        Args:
            names: People or sessions. Those that have a row already keep it, and None is skipped.
        """
        if new := [str(name) for name in dict.fromkeys(names) if name is not None and str(name) not in self]:
            self._arrange(self.names + new)

    def remove(self, names: Iterable[str]) -> None:
        """Delete rows.

        Args:
            names: People or sessions. Those that have no row are skipped.
        """
        if leaving := set(map(self.row, names)) - {0}:
            self._arrange([name for name, row in self._row_of.items() if row not in leaving])

    @torch.no_grad()
    def take(self, names: list[str], tables: Mapping[str, Tensor]) -> None:
        """Add or overwrite people from another roster.

        Args:
            names: The other roster's names.
            tables: Its tables by key, each as (1 + names, ...). Their row 0 is not taken.
        """
        if any(tables[key].shape != (len(names) + 1, *self[key].shape[1:]) for key in self._tables):
            raise EEGHeadsError("The saved rows do not fit this model's tables. Use the model that they came from.")
        self.add(names)
        for key in self._tables if names else ():
            self[key][self.rows(names)] = tables[key][1:].to(self[key])

    @torch.inference_mode(False)  # the tables outlive a prediction, and must stay trainable
    def _arrange(self, names: list[str]) -> None:
        order = self.rows([None, *names])
        for key in self._tables:
            table = self[key].detach()[order]
            learned = isinstance(self[key], nn.Parameter)
            setattr(self, key, nn.Parameter(table, self[key].requires_grad) if learned else table)
        self._row_of = {name: row for row, name in enumerate(names, start=1)}

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + ROSTER] = encode_names(self.names)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *more: Any) -> None:
        try:
            names = decode_names(state.pop(prefix + ROSTER))
            whole = all(
                state[prefix + key].shape == (len(set(names)) + 1, *self[key].shape[1:]) for key in self._tables
            )
        except (KeyError, ValueError, TypeError):
            whole = False
        if not whole:
            raise EEGHeadsError(f"The saved table {prefix.rstrip('.')} is missing or damaged. Copy the model again.")
        if names != self.names:
            self._arrange(names)
        super()._load_from_state_dict(state, prefix, *more)
