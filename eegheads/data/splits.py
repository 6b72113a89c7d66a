"""Splits by group. They depend on names and the seed alone, never on the order of files."""

import hashlib
import re
from typing import Literal, get_args

import numpy as np

from eegheads.data.identity import Groups, ranks
from eegheads.data.identity import in_order as in_order
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, listing, notice, unknown

Split = Literal["subject", "session", "run", "block"]
SPLITS: tuple[Split, ...] = get_args(Split)
DEFAULT_FOLDS = 4


def checked_split(split: str) -> Split:
    if split not in SPLITS:
        raise unknown("split", split, SPLITS)
    return split


def group_numbers(trials: Trials, split: str) -> np.ndarray:
    return trials.identity.numbers(checked_split(split))


def group_names(trials: Trials, split: str) -> np.ndarray:
    return trials.identity.names(checked_split(split))


def left_out(cv: int | str | None) -> int | None:
    """The N of "leave-N-out"."""
    return int(found[1]) if (found := re.fullmatch(r"leave-(\d+)-out", str(cv))) else None


def held_out_folds(trials: Trials, split: str, cv: int | str | None, seed: int = 0) -> list[np.ndarray]:
    """The trials that each fold holds out: the k-th group is in fold k mod N. Without `cv`, only fold 0 of 4.

    With "leave-N-out", `seed` shuffles the groups and each fold takes the next N; the last goes on into the first's.
    """
    numbers = group_numbers(trials, split)
    count = numbers.max() + 1
    if count < 2:
        finer = [other for other in SPLITS if group_numbers(trials, other).max() > 0]
        raise EEGHeadsError(
            f"The data have only one {split}{'' if split == 'subject' else ' for each subject'}, so none can be held "
            f"out. Give more data, or --test DATA{f', or --split {finer[0]}' if finer else ''}."
        )
    if split != "subject" and (lone := set(trials.subjects) - set(trials.subjects[numbers > 0])):
        notice(f"Only one {split} of {listing(in_order(lone))}: it is held out in fold 0, with none left for training.")
    if cv is None:
        return [np.flatnonzero(numbers % min(DEFAULT_FOLDS, count) == 0)]
    if (size := left_out(cv)) and size < count:
        draws = np.resize(np.random.default_rng(seed).permutation(count), (-(-count // size), size))
        return [np.flatnonzero(np.isin(numbers, draw)) for draw in draws]
    if cv != "loso" and not (str(cv).isdecimal() and 2 <= int(cv) <= count):
        raise EEGHeadsError(
            f"--cv must be loso or from 2 to {count}, the number of {split}s, or leave-N-out with a smaller N; "
            f"found {cv}."
        )
    folds = count if cv == "loso" else int(cv)
    return [np.flatnonzero(numbers % folds == fold) for fold in range(folds)]


def validation_mask(trials: Trials, split: str, share: float, seed: int) -> np.ndarray:
    """About `share` of the groups, at `split` or the first finer level that leaves enough classes on both sides."""
    checked_split(split)
    if not share:
        return np.zeros(len(trials), bool)
    if trials.labels is None:
        return _hold_back(trials, np.zeros(len(trials), int), split, share, seed)
    classes, labels = np.unique(trials.labels, return_inverse=True)
    chosen = _hold_back(trials, labels, split, share, seed)
    if missing := np.delete(classes, labels[chosen]).tolist():
        if len(classes) - len(missing) < 2:
            notice(
                f"No trial of {listing(missing)} can be spared for validation, and one class cannot choose an epoch. "
                "Training goes on without validation, and keeps the last epoch."
            )
            return np.zeros(len(trials), bool)
        notice(f"The validation trials include none of {listing(missing)}, so the other classes choose the epoch.")
    shared = in_order(set(trials.subjects[chosen]) & set(trials.subjects[~chosen]))
    if shared and split == "subject" and len(classes) > 1 and one_class_each(trials.subjects, labels):
        notice(
            f"A class has too few subjects to hold one back, so validation uses other trials of {listing(shared)}. "
            "It then rewards recognising the person, and may choose a poor epoch."
        )
    return chosen


def _hold_back(trials: Trials, labels: np.ndarray, split: str, share: float, seed: int) -> np.ndarray:
    levels = [level for level in SPLITS[SPLITS.index(split) : -1] if group_numbers(trials, level).max() > 0]
    for level in levels:
        groups = np.unique(group_names(trials, level), return_inverse=True)[1]
        # Finer splits promise that every subject is in training.
        keep = [labels] if level == "subject" else [labels, ranks(trials.subjects)]
        chosen = _choose_groups(groups, labels, keep, share, seed)
        if len(set(labels[chosen])) >= min(2, len(set(labels))):
            return chosen
    # No grouping will do: take the end of each subject's trials of each class, as neighbours in time may overlap.
    chosen = np.zeros(len(trials), bool)
    cells = ranks(trials.subjects) * (labels.max() + 1) + labels
    for cell in np.unique(cells):
        own = np.flatnonzero(cells == cell)
        chosen[own[len(own) - min(len(own) - 1, max(1, round(share * len(own)))) :]] = True
    return chosen


def _choose_groups(
    groups: np.ndarray, labels: np.ndarray, keep: list[np.ndarray], share: float, seed: int
) -> np.ndarray:
    order = np.random.default_rng(seed).permutation(groups.max() + 1)
    wanted, chosen, taken = max(1, round(share * len(order))), np.zeros(len(groups), bool), 0
    for needs_new_class in (True, False):
        for group in order:
            candidate = chosen | (groups == group)
            helps = len(np.unique(labels[candidate])) > len(np.unique(labels[chosen]))
            welcome = helps if needs_new_class else taken < wanted and candidate.sum() > chosen.sum()
            if welcome and all(len(np.unique(column[~candidate])) == column.max() + 1 for column in keep):
                chosen, taken = candidate, taken + 1
    return chosen


def _digests(trials: Trials) -> np.ndarray:
    return np.array([hashlib.sha1(trial.tobytes()).hexdigest() for chunk in trials.chunks() for trial in chunk])


def report_duplicates(train: Trials, test: Trials) -> int:
    repeated = np.isin(_digests(test), _digests(train))
    if repeated.any():
        notice(
            f"{repeated.sum()} test trials (of {listing(in_order(test.subjects[repeated]))}) are identical to training "
            "trials, so the score is too high. Remove the duplicates."
        )
    return int(repeated.sum())


def one_class_each(groups: np.ndarray, labels: np.ndarray | None) -> bool:
    """Whether the label is a property of the group, as with patients and controls."""
    return labels is not None and Groups(groups).constant(labels)
