"""Deal groups to folds, so that every fold gets each class that it can have."""

import numpy as np

from eegheads.data.identity import Groups


def deal(numbers: np.ndarray, targets: np.ndarray | None, folds: int, only_first: bool = False) -> np.ndarray:
    """Each trial's fold. The k-th group is in fold k mod `folds`, unless dealing within each class does better.

    `targets` are classes as (trials,), or labels of 0 and 1 as (trials, labels). Any others are not looked at.
    """
    plain = np.arange(numbers.max() + 1) % folds
    if (classes := _classes(targets)) is None or folds == len(plain):
        return plain[numbers]
    has = Groups(numbers).sum(classes) > 0
    has = has[:, has.sum(0) > 1]  # a class of one group is in one fold, however they are dealt

    def gaps(dealt: np.ndarray) -> int:
        """Classes that a fold lacks. Where `only_first` is held out, the others count as one."""
        sides = np.minimum(dealt, 1) if only_first else dealt
        return int((Groups(sides).sum(has) == 0).sum())

    return min(plain, _within_classes(has, folds), key=gaps)[numbers] if has.size else plain[numbers]


def _classes(targets: np.ndarray | None) -> np.ndarray | None:
    """Which classes each trial has. To lack one of several labels is a class too."""
    if targets is None or (targets.ndim == 2 and not np.isin(targets[targets == targets], (0, 1)).all()):
        return None
    return np.c_[targets == 1, targets == 0] if targets.ndim == 2 else targets[:, None] == np.unique(targets)


def _within_classes(has: np.ndarray, folds: int) -> np.ndarray:
    """The groups of the rarest class go first, each to the fold that most needs what it has."""
    worth = has / has.sum(0)
    dealt, held, sizes = np.zeros(len(has), int), np.zeros((folds, has.shape[1])), np.zeros(folds, int)
    for group in np.lexsort((worth.argmax(1), -worth.max(1))):
        fold = np.lexsort((sizes, held @ worth[group], -((held == 0) @ worth[group])))[0]
        dealt[group], held[fold], sizes[fold] = fold, held[fold] + has[group], sizes[fold] + 1
    return dealt
