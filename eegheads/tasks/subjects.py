"""Weights and uncertainty that count people, however many trials each of them has."""

import numpy as np

from eegheads.data.identity import Groups


def subject_weights(subjects: np.ndarray) -> np.ndarray:
    """Weights of mean one for trials, under which every subject counts alike."""
    return Groups(subjects).weights()


def balancing_weights(targets: np.ndarray, subjects: np.ndarray | None = None) -> np.ndarray:
    """Weights of mean one, under which every class counts alike, and within a class every subject who has it."""
    weights = np.ones(len(targets))
    for label in np.unique(targets) if subjects is not None else ():
        weights[targets == label] = subject_weights(np.asarray(subjects)[targets == label])
    return weights * subject_weights(targets)


def standard_error(table: np.ndarray) -> float | None:
    """That of the mean over classes of the mean over subjects of `table`, with subjects as the independent units.

    It is None if some class has a single subject, since nothing then shows how people differ in that class.
    """
    people = np.isfinite(table).sum(0)
    if people.min() < 2:
        return None
    influence = np.nansum((table - np.nanmean(table, 0)) / np.sqrt(people * (people - 1)), 1) / table.shape[1]
    return float(np.linalg.norm(influence))


def mean_of(scores: np.ndarray) -> float:
    """The mean of one score a subject. Of a table (subjects, terms), the mean over the terms of their means."""
    return float(np.nanmean(scores.reshape(len(scores), -1), 0).mean())


def subject_means(values: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    """The mean of the rows of each subject, in the order of `np.unique`."""
    return Groups(subjects).mean(values)
