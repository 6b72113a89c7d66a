"""Uncertainty and tests, with subjects as the independent units."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from scipy import stats

from eegheads.tasks.subjects import mean_of, standard_error

ALPHA = 0.05
CHANCE = "chance"
_DRAWS = 20_000


def _table(scores: np.ndarray) -> np.ndarray:
    return scores.reshape(len(scores), -1)


def confidence_interval(scores: np.ndarray) -> list[float] | None:
    """Student's 95% interval for `mean_of`. The class with the fewest subjects gives the degrees of freedom."""
    if (error := standard_error(_table(scores))) is None:
        return None
    half = float(stats.t.ppf(1 - ALPHA / 2, np.isfinite(_table(scores)).sum(0).min() - 1)) * error
    return [mean_of(scores) - half, mean_of(scores) + half]


def score_interval(scores: np.ndarray, less_is_better: bool) -> list[float] | None:
    """`confidence_interval` of a headline score, within what an error or else a share can be."""
    interval = confidence_interval(scores)
    return interval and np.clip(interval, 0, None if less_is_better else 1).tolist()


def holm(p_values: Sequence[float]) -> list[float]:
    """Adjusted so that the chance of any false finding in the family stays under the level that they are read at."""
    order = np.argsort(p_values)
    adjusted = np.maximum.accumulate(np.asarray(p_values)[order] * np.arange(len(order), 0, -1)).clip(max=1)
    return adjusted[order.argsort()].tolist()


def _shares(differences: np.ndarray) -> np.ndarray:
    """Each subject's share of `mean_of`, rounded so that equal scores tie."""
    table = _table(differences)
    return np.nansum(table / np.isfinite(table).mean(0), 1).round(12)


def t_max(differences: Sequence[np.ndarray]) -> np.ndarray:
    """Two-sided p-values of paired t-tests, corrected by the largest t in the family under each flip of signs."""
    shares = np.stack(list(map(_shares, differences)), 1)
    if len(shares) < 2:
        return np.ones(len(differences))
    # A flip keeps a column's norm, and at a given norm t rises with the sum. Unlike t, the sum is always finite.
    unit = shares / np.linalg.norm(shares, axis=0).clip(1e-300)
    largest = stats.permutation_test(
        (np.ones(len(unit)),),
        lambda signs, axis: np.abs(signs @ unit).max(-1),
        permutation_type="samples",
        n_resamples=_DRAWS,
        rng=0,
    ).null_distribution
    drawn = 2 ** len(unit) > _DRAWS  # then the signs as they were count as one more draw
    return ((largest[:, None] >= np.abs(unit.sum(0)) - 1e-9).sum(0) + drawn) / (len(largest) + drawn)


def paired_p_values(differences: np.ndarray) -> tuple[float, float]:
    """Two-sided, by Wilcoxon's signed ranks and by flipping the sign of each subject's share of `mean_of`.

    Where subjects have different classes, ranks would favour a model that leans to the commonest class, so the
    flipping test stands for both.
    """
    table, shares = _table(differences), _shares(differences)
    if len(shares) < 2 or not shares.any():
        return 1.0, 1.0
    flipped = stats.permutation_test((shares,), np.mean, permutation_type="samples", n_resamples=_DRAWS, rng=0).pvalue
    return float(stats.wilcoxon(shares).pvalue if np.isfinite(table).all() else flipped), float(flipped)


def ranked(scores: Mapping[str, np.ndarray], less_is_better: bool = False) -> list[str]:
    """The names of the methods, the best first."""
    return sorted(scores, key=lambda name: round(mean_of(scores[name]), 12) * (1 if less_is_better else -1))


def pairwise(
    scores: Mapping[str, np.ndarray], against_chance: Mapping[str, float] | None = None, less_is_better: bool = False
) -> list[dict[str, Any]]:
    """Every pair, the better first. A difference counts only if both tests find it after Holm's correction.

    The papers' own tests stand beside those: `tmax_p`, and `bonferroni_p` for Wilcoxon's.
    `against_chance` has a floor for each method's p-values against "chance", since the paired tests assume a symmetry
    that guesses need not have.
    """
    pairs = list(combinations(ranked(scores, less_is_better), 2))
    gaps = [scores[better] - scores[worse] for better, worse in pairs]
    p_values = np.column_stack([[paired_p_values(gap) for gap in gaps], t_max(gaps)])
    for row, pair in zip(p_values, pairs, strict=True):
        if CHANCE in pair and against_chance:
            row.clip(against_chance[pair[pair[0] == CHANCE]], out=row)
    ranks, flips, largest = p_values.T
    corrected = {
        "wilcoxon_p": holm(ranks.tolist()),
        "permutation_p": holm(flips.tolist()),
        "tmax_p": largest.tolist(),
        "bonferroni_p": (ranks * len(pairs)).clip(max=1).tolist(),
    }
    rows = []
    for index, ((better, worse), gap) in enumerate(zip(pairs, gaps, strict=True)):
        own = {name: values[index] for name, values in corrected.items()}
        found = max(own["wilcoxon_p"], own["permutation_p"]) < ALPHA
        verdict = f"{better} is better than {worse}" if found else f"{better} and {worse} are within noise"
        facts = {"difference": mean_of(gap), "interval": confidence_interval(gap), "significant": found}
        rows.append({"pair": [better, worse], **facts, **own, "verdict": verdict})
    return rows
