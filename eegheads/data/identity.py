"""Who and what each trial belongs to, and what follows from that for the design of a study."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np

from eegheads.features import Domain

Level = Literal["dataset", "subject", "session", "run", "recording", "block"]
#: The splits under which nobody is on both sides.
BY_PEOPLE = ("dataset", "subject")


def in_order(names: Iterable[str]) -> list[str]:
    """Distinct names, sorted: by value where all are numbers, else as text."""
    distinct = sorted({str(name) for name in names})
    return sorted(distinct, key=int) if all(name.isdecimal() for name in distinct) else distinct


def ranks(names: np.ndarray) -> np.ndarray:
    """The place of each name in `in_order`."""
    distinct, which = np.unique(np.asarray(names, str), return_inverse=True)
    rank = {name: index for index, name in enumerate(in_order(distinct))}
    return np.array([rank[name] for name in distinct.tolist()], int)[which]


class Groups:
    """Rows that share a name. `names` are sorted as text, and `index` has each row's place among them."""

    def __init__(self, names: Any) -> None:
        self.names, self._first, self.index, self.sizes = np.unique(names, True, True, True)

    def __len__(self) -> int:
        return len(self.names)

    def rows(self) -> list[np.ndarray]:
        return np.split(self.index.argsort(kind="stable"), self.sizes.cumsum()[:-1])

    def sum(self, values: np.ndarray) -> np.ndarray:
        """(rows, ...) to (groups, ...), in memory that grows with the rows alone."""
        return np.add.reduceat(values[self.index.argsort(kind="stable")], self.sizes.cumsum() - self.sizes, dtype=float)

    def mean(self, values: np.ndarray) -> np.ndarray:
        return (self.sum(values).T / self.sizes).T

    def first(self, values: Any) -> Any:
        return values[self._first]

    def constant(self, values: np.ndarray) -> bool:
        """Whether each group has one value. A missing value equals itself."""
        values = np.asarray(values)
        usual = self.first(values)[self.index]
        return bool(((values == usual) | ((values != values) & (usual != usual))).all())

    def weights(self) -> np.ndarray:
        """Weights of mean one for the rows, under which every group counts alike."""
        return len(self.index) / (len(self) * self.sizes[self.index])


@dataclass(frozen=True, eq=False)
class Identity:
    """The columns of `Trials` that say where each trial is from, each as (trials,)."""

    datasets: np.ndarray
    subjects: np.ndarray
    sessions: np.ndarray
    runs: np.ndarray
    recordings: np.ndarray
    onsets: np.ndarray
    ends: np.ndarray

    def __len__(self) -> int:
        return len(self.subjects)

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(*(column[rows] for column in vars(self).values()))

    def names(self, level: Level) -> np.ndarray:
        """The name of each trial's group. That of a session or run starts with its subject's."""
        if level == "session":
            subjects, sessions = Groups(self.subjects), Groups(self.sessions)
            pairs = Groups(subjects.index * len(sessions) + sessions.index)
            keys = map(Domain, pairs.first(self.subjects).tolist(), pairs.first(self.sessions).tolist())
            return np.array([domain.key for domain in keys], str)[pairs.index]
        if level == "run":
            return np.char.add(np.char.add(self.names("session"), "/"), self.runs)
        return getattr(self, f"{level}s")

    def groups(self, level: Level) -> Groups:
        return Groups(self.names(level))

    def numbers(self, level: Level) -> np.ndarray:
        """Each trial's group, counted in sorted order. Sessions and runs are counted within each subject."""
        if level in ("dataset", "subject", "recording"):
            return ranks(self.names(level))
        numbers = np.zeros(len(self), int)
        for own in (np.flatnonzero(self.subjects == name) for name in np.unique(self.subjects)):
            keys = ranks(self.sessions[own])
            if level == "run":
                keys = keys * len(own) + ranks(self.runs[own])
            numbers[own] = Groups(keys).index
        return numbers


@dataclass(frozen=True)
class Design:
    """The groups that are held out, and the levels of which the label is a property, as a diagnosis is of a person."""

    split: Level = "subject"
    constant_within: frozenset[Level] = frozenset()

    @classmethod
    def of(cls, identity: Identity, targets: np.ndarray | None, split: Level = "subject") -> Self:
        levels: tuple[Level, ...] = () if targets is None else ("dataset", "subject", "session", "recording")
        found = ((level, identity.groups(level)) for level in levels)
        return cls(split, frozenset(k for k, groups in found if len(groups) > 1 and groups.constant(targets)))  # type: ignore[arg-type]

    @property
    def unseen_people(self) -> bool:
        """Whether those who are held out have no training trials."""
        return self.split in BY_PEOPLE

    @property
    def of_people(self) -> bool:
        """Whether this is a study of people, such as one of patients and controls. Its sample is then the people."""
        return "subject" in self.constant_within
