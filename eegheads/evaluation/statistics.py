"""Uncertainty and tests, with subjects as the independent units."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from scipy import stats

from eegheads.training.metrics import recalls, standard_error

ALPHA = 0.05
CHANCE = "chance"
_DRAWS = 20_000


def _table(scores: np.ndarray) -> np.ndarray:
    return scores.reshape(len(scores), -1)


def mean_of(scores: np.ndarray) -> float:
    """The mean of one score a subject, or the balanced accuracy of a table of `recalls`."""
    return float(np.nanmean(_table(scores), 0).mean())


def confidence_interval(scores: np.ndarray) -> list[float] | None:
    """Student's 95% interval for `mean_of`. The class with the fewest subjects gives the degrees of freedom."""
    if (error := standard_error(_table(scores))) is None:
        return None
    half = float(stats.t.ppf(1 - ALPHA / 2, np.isfinite(_table(scores)).sum(0).min() - 1)) * error
    return [mean_of(scores) - half, mean_of(scores) + half]


def holm(p_values: Sequence[float]) -> list[float]:
    """Adjusted so that the chance of any false finding in the family stays under the level that they are read at."""
    order = np.argsort(p_values)
    adjusted = np.maximum.accumulate(np.asarray(p_values)[order] * np.arange(len(order), 0, -1)).clip(max=1)
    return adjusted[order.argsort()].tolist()


def paired_p_values(differences: np.ndarray) -> tuple[float, float]:
    """Two-sided, by Wilcoxon's signed ranks and by flipping the sign of each subject's share of `mean_of`.

    Where subjects have different classes, ranks would favour a model that leans to the commonest class, so the
    flipping test stands for both.
    """
    table = _table(differences)
    shares = np.nansum(table / np.isfinite(table).mean(0), 1).round(12)  # rounded, so that equal scores tie
    if len(shares) < 2 or not shares.any():
        return 1.0, 1.0
    flipped = stats.permutation_test((shares,), np.mean, permutation_type="samples", n_resamples=_DRAWS, rng=0).pvalue
    return float(stats.wilcoxon(shares).pvalue if np.isfinite(table).all() else flipped), float(flipped)


def chance_p_value(counts: np.ndarray) -> float:
    """Two-sided: would labels that have nothing to do with the answers give this balanced accuracy of `confusions`?

    Subjects of one class swap labels with each other. The others have theirs shuffled within themselves, once as whole
    classes, since neighbouring trials resemble each other, and once trial by trial, since a class of few trials is
    noisier than a class of many. The larger p-value counts.
    """
    rng, totals = np.random.default_rng(0), counts.sum(2)
    answers, has = counts / totals.clip(1)[..., None], totals > 0
    weight = 1 / (has.sum(0).clip(1) * has.any(0).sum())
    observed = (answers.diagonal(0, 1, 2) * weight).sum()
    single = has.sum(1) == 1
    labels = rng.permuted(np.tile(has[single].argmax(1), (_DRAWS, 1)), axis=1)
    null = np.tile((answers[single].sum(1) * weight)[np.arange(single.sum()), labels].sum(1), (2, 1))
    for subject in np.flatnonzero(~single):
        own, given = np.flatnonzero(has[subject]), counts[subject].sum(0)
        null[0] += answers[subject][rng.permuted(np.tile(own, (_DRAWS, 1)), axis=1), own] @ weight[own]
        tables = stats.random_table.rvs(totals[subject], given, size=_DRAWS, random_state=rng)
        null[1] += tables.diagonal(0, 1, 2) @ (weight / totals[subject].clip(1))
    tail = np.minimum((null >= observed - 1e-9).sum(1), (null <= observed + 1e-9).sum(1))
    return float(min(1.0, 2 * (tail.max() + 1) / (_DRAWS + 1)))


def recall_tables(counts: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The `recalls` of each method and of chance, the best first."""
    tables = {name: recalls(each) for name, each in counts.items()}
    first = next(iter(tables.values()))
    tables[CHANCE] = 0 * first + 1 / first.shape[1]
    return dict(sorted(tables.items(), key=lambda item: -round(mean_of(item[1]), 12)))


def pairwise(counts: Mapping[str, np.ndarray]) -> list[dict[str, Any]]:
    """Every pair of the methods and chance, the better first, from each method's `confusions` on the same trials.

    A difference counts only if both tests find it after Holm's correction.
    """
    tables = recall_tables(counts)
    pairs = list(combinations(tables, 2))
    gaps = [tables[better] - tables[worse] for better, worse in pairs]
    p_values = np.array([paired_p_values(gap) for gap in gaps])
    for row, pair in zip(p_values, pairs, strict=True):
        if CHANCE in pair:  # the paired tests assume a symmetry that guesses need not have
            row.clip(chance_p_value(counts[pair[pair[0] == CHANCE]]), out=row)
    rows = []
    for (better, worse), gap, p_ranks, p_flips in zip(pairs, gaps, *map(holm, p_values.T), strict=True):
        found = max(p_ranks, p_flips) < ALPHA
        verdict = f"{better} is better than {worse}" if found else f"{better} and {worse} are within noise"
        facts = {"difference": mean_of(gap), "interval": confidence_interval(gap), "significant": found}
        rows.append(
            {"pair": [better, worse], **facts, "wilcoxon_p": p_ranks, "permutation_p": p_flips, "verdict": verdict}
        )
    return rows
