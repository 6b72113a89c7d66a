"""Splits by group. They depend on names and the seed alone, never on the order of files."""

import hashlib
import re
from typing import Literal, get_args

import numpy as np

from eegheads.data.dealing import deal
from eegheads.data.identity import BY_PEOPLE, Groups, ranks
from eegheads.data.identity import in_order as in_order
from eegheads.data.metadata import numbers_in
from eegheads.data.sites import namesakes
from eegheads.data.timeline import blocks, in_sequence, overlapping
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, listing, notice, unknown

Split = Literal["dataset", "subject", "session", "run", "block"]
SPLITS: tuple[Split, ...] = get_args(Split)
DEFAULT_FOLDS = 4
_MOST_LEFT_OUT = 0.8


def checked_split(split: str) -> Split:
    if split not in SPLITS:
        raise unknown("split", split, SPLITS)
    return split


def inner_levels(split: str) -> tuple[Split, ...]:
    """The groups that may choose among models, coarsest first. Sets are too few for that, so their subjects serve."""
    return SPLITS[max(1, SPLITS.index(checked_split(split))) :]


def group_numbers(trials: Trials, split: str) -> np.ndarray:
    return blocks(trials) if split == "block" else trials.identity.numbers(checked_split(split))


def group_names(trials: Trials, split: str) -> np.ndarray:
    if split == "block":
        return np.char.add(np.char.add(trials.domains, "/"), blocks(trials).astype(str))
    return trials.identity.names(checked_split(split))


def left_out(cv: int | str | None) -> int | None:
    """The N of "leave-N-out"."""
    return int(found[1]) if (found := re.fullmatch(r"leave-(\d+)-out", str(cv))) else None


def held_out_folds(
    trials: Trials, split: str, cv: int | str | None, seed: int = 0, targets: np.ndarray | None = None
) -> list[np.ndarray]:
    """The trials that each fold holds out, as `deal` gives them for a task's `targets`. Without `cv`, only fold 0 of 4.

    With "leave-N-out", `seed` shuffles the groups and each fold takes the next N; the last goes on into the first's.
    """
    numbers = _checked_groups(trials, split)
    count = numbers.max() + 1
    if (
        targets is None
        and trials.labels is not None
        and not trials.several_labels
        and numbers_in(trials.labels) is None
    ):
        targets = np.asarray(trials.labels)
    if cv is None:
        return [np.flatnonzero(deal(numbers, targets, min(DEFAULT_FOLDS, count), only_first=True) == 0)]
    if (size := left_out(cv)) and size < count:
        draws = np.resize(np.random.default_rng(seed).permutation(count), (-(-count // size), size))
        return [np.flatnonzero(np.isin(numbers, draw)) for draw in draws]
    if cv != "loso" and not (str(cv).isdecimal() and 2 <= int(cv) <= count):
        raise EEGHeadsError(
            f"--cv must be loso or from 2 to {count}, the number of {split}s, or leave-N-out with a smaller N; "
            f"found {cv}."
        )
    folds = count if cv == "loso" else int(cv)
    return Groups(deal(numbers, targets, folds)).rows()


def _checked_groups(trials: Trials, split: str) -> np.ndarray:
    numbers = group_numbers(trials, split)
    if split == "dataset" and not numbers.any():
        raise EEGHeadsError(
            "The data are of only one dataset, so none can be held out. Give a folder for each set, a column that is "
            "named site, or Trials.concat; or give --split subject."
        )
    if split == "dataset" and (twice := namesakes(numbers, trials.subjects)):
        raise EEGHeadsError(f"{listing(twice, 4)} are in more than one set. Keep each person in one, or rename them.")
    if not numbers.any():
        finer = next((other for other in inner_levels("subject") if group_numbers(trials, other).any()), None)
        raise EEGHeadsError(
            f"The data have only one {split}{'' if split == 'subject' else ' for each subject'}, so none can be held "
            f"out. Give more data, or --test DATA{f', or --split {finer}' if finer else ''}."
        )
    if split not in BY_PEOPLE and (lone := set(trials.subjects) - set(trials.subjects[numbers > 0])):
        notice(f"Only one {split} of {listing(in_order(lone))}: it is held out in fold 0, with none left for training.")
    return numbers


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
    if shared and split in BY_PEOPLE and len(classes) > 1 and one_class_each(trials.subjects, labels):
        notice(
            f"A class has too few subjects to hold one back, so validation uses other trials of {listing(shared)}. "
            "It then rewards recognising the person, and may choose a poor epoch."
        )
    return chosen


def _hold_back(trials: Trials, labels: np.ndarray, split: str, share: float, seed: int) -> np.ndarray:
    levels = [level for level in inner_levels(split)[:-1] if group_numbers(trials, level).max() > 0]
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
    order = np.concatenate(in_sequence(trials))
    for cell in np.unique(cells):
        own = order[cells[order] == cell]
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


def spared(overlap: np.ndarray) -> np.ndarray:
    """The training trials that stay: those without `overlap`, or all if too few would be left to train on."""
    return ~overlap if overlap.sum() <= _MOST_LEFT_OUT * len(overlap) else np.ones(len(overlap), bool)


def training_rows(trials: Trials, held_out: np.ndarray) -> np.ndarray:
    """The trials that a model may learn from, if it is to be judged on those that the mask `held_out` marks."""
    return np.flatnonzero(~held_out)[spared(overlapping(trials, held_out)[~held_out])]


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
