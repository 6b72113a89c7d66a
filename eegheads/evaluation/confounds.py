"""What columns such as age and sex predict without any EEG, and whether the EEG adds to that."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg, stats

from eegheads.data.identity import Design
from eegheads.data.metadata import as_numbers, column_of, is_missing, numbers_in
from eegheads.data.splits import in_order
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, listing, notice
from eegheads.evaluation.protocol import Fold
from eegheads.evaluation.tables import ALONE as ALONE
from eegheads.evaluation.tables import GIVEN, predictions_of
from eegheads.hub.wording import p_words
from eegheads.models.base import Model
from eegheads.tasks.base import Task
from eegheads.tasks.predictions import Predictions
from eegheads.utils.moved import old_names

__getattr__ = old_names(__name__)
_LEAST_IN_A_FOLD, _MOST_CODES = 3, 12
_NAMES_A_KIND = re.compile(
    r"(?<![a-z])(site|cent(er|re)|clinic|hospital|lab|dataset|study|cohort|batch|device|amplifier|scanner|cap|room"
    r"|operator|technician|country|ethnicity|race|code|id)(?![a-z])",
    re.IGNORECASE,
)


def check_confounds(names: Sequence[str], *data: Trials | None) -> None:
    for trials in filter(None, data):
        if labels := set(map(str.lower, names)) & set(map(str.lower, trials.label_names)):
            raise EEGHeadsError(
                f"{listing(sorted(labels))} is a label, so it cannot be a confound as well. Drop it there."
            )
        for name in names:
            if (column := column_of(trials.metadata, name)).ndim > 1:
                raise EEGHeadsError(f"The confound {name} has several values for each trial. Give it one.")
            if (gaps := np.array(list(map(is_missing, column.tolist())))).all():
                raise EEGHeadsError(f"The confound {name} has no value. Fill it in, or drop it.")
            if _are_codes(name, column, len(set(trials.subjects))):
                notice(f"The numbers of the confound {name} were taken for categories, which need have no order.")
            if gaps.any():
                notice(f"{listing(in_order(trials.subjects[gaps]), 5)} have no {name}; the training mean stands in.")


def _are_codes(name: str, column: np.ndarray, people: int) -> bool:
    """Whether whole numbers stand for kinds, by their name or as each of a few recurs. Two are alike either way."""
    values = numbers_in(column)
    codes = np.empty(0) if values is None else np.unique(values[np.isfinite(values)])
    few = len(codes) <= min(_MOST_CODES, people / 3)
    return len(codes) > 2 and not np.any(np.mod(codes, 1)) and (few or bool(_NAMES_A_KIND.search(name)))


def _as_kinds(column: np.ndarray) -> np.ndarray:
    return np.array(["" if np.isnan(value) else f"code {value:.0f}" for value in as_numbers(column, "A confound")])


def _encoded(known: np.ndarray, cells: np.ndarray, knots: int = 0) -> np.ndarray:
    """`cells` as numbers that are standardised by the `known` ones, or as one column for each known category."""
    if (values := numbers_in(np.concatenate([known, cells]))) is None:
        texts = [np.char.lower(np.char.strip(each.astype(str))) for each in (known, cells)]
        categories = [name for name in np.unique(texts[0]) if not is_missing(name)]
        return np.where(
            np.isin(texts[1], categories)[:, None],
            texts[1][:, None] == categories,
            (texts[0][:, None] == categories).mean(0),
        )
    seen = values[: len(known)][np.isfinite(values[: len(known)])]
    if not len(seen):
        return np.zeros((len(cells), 1))
    z = np.nan_to_num((values[len(known) :] - seen.mean()) / (seen.std() or 1.0))[:, None]
    return np.hstack([z, z**2, z**3, (z - np.quantile(z, np.arange(1, knots) / knots)).clip(0) ** 3]) if knots else z


def confound_rivals(model: Model, fold: Fold, names: Sequence[str]) -> dict[str, Predictions]:
    """For each test trial: its confounds, and what a linear model of them alone, fitted in this fold, estimates."""
    task, development, test = model.task, fold.development, fold.test
    known, new = ([column_of(side.metadata, name) for name in names] for side in (development, test))
    given = {GIVEN + name: column.astype(str) for name, column in zip(names, new, strict=True)}
    for j, name in enumerate(names):
        if _are_codes(name, np.concatenate([known[j], new[j]]), len({*development.subjects, *test.subjects})):
            known[j], new[j] = _as_kinds(known[j]), _as_kinds(new[j])
    x, unseen = (np.hstack(list(map(_encoded, known, side))).astype(float) for side in (known, new))
    targets = task.targets(development)
    if Design.of(development.identity, targets).of_people:
        people = development.identity.groups("subject")
        x, targets = people.mean(x), people.first(targets)
    alone = predictions_of(test, task, task.linear_baseline(x, targets, unseen))
    return {"confounds": replace(alone, columns=alone.columns | given)}


def eeg_p_value(predictions: Predictions, task: Task, design: Design) -> float | None:
    """One-sided: do the model's outputs follow the labels once the confounds are taken out of both?

    This is the generalised covariance measure of Shah and Peters (2020), with one term for each person. A number
    enters as a cubic spline, so that a model which merely reads age off the EEG gains nothing by a bend.
    """
    table, targets, people = predictions.columns, predictions.targets, predictions.people
    given = {key.removeprefix(GIVEN): column for key, column in table.items() if key.startswith(GIVEN)}
    columns = [_as_kinds(cells) if _are_codes(name, cells, len(people)) else cells for name, cells in given.items()]
    knots = min(4, 1 + len(people) // (20 * len(columns)))
    folds = table["fold"][:, None] == np.unique(table["fold"])
    # Each fold's model has an offset of its own, which says nothing of any one person. Where a fold holds only a
    # person or two, taking it out would take out their answers too. Left in, it counts against the EEG.
    if design.of_people and len(people) < _LEAST_IN_A_FOLD * folds.shape[1]:
        folds = np.ones((len(targets), 1))
    x = np.hstack([*(_encoded(column, column, knots) for column in columns), folds])
    outputs, truth = task.outputs(predictions.estimates), task.ridge_targets(targets)
    known = np.isfinite(targets).reshape(len(targets), -1) | np.zeros(truth.shape, bool)
    if design.of_people:
        x, outputs, truth, known = people.mean(x), people.mean(outputs), people.first(truth), people.first(known)
    products, rank = np.zeros(truth.shape), 0
    for j, rows in enumerate(known.T):
        both = np.stack([outputs[rows, j], truth[rows, j]], 1)
        solution, _, rank, _ = (
            linalg.lstsq(x[rows], both, 1e-9) if rows.any() else (np.zeros((x.shape[1], 2)), 0, rank, 0)
        )
        products[rows, j] = (both - x[rows] @ solution).prod(1)
    terms = (products if design.of_people else people.mean(products)).sum(1)
    freedom = len(terms) - 1 - (rank if len(products) == len(terms) else 0)
    if freedom < 2:
        return None
    return 1.0 if terms.std() < 1e-12 else float(stats.t.sf(terms.mean() * freedom**0.5 / terms.std(), freedom))


def added_words(names: Sequence[str], p_value: float | None, adds: bool) -> str:
    columns = " and ".join(names) if len(names) < 3 else listing(names)
    if p_value is None:
        return f"There are too few subjects to tell whether the EEG adds anything to {columns}."
    if adds:
        return f"The EEG adds to {columns} ({p_words(p_value)})."
    return f"The EEG adds nothing to {columns} that this study can show ({p_words(p_value)})."
