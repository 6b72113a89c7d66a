import numpy as np
import pytest

from eegheads import EEGHeadsError, Notice, Trials
from eegheads.data.splits import group_names, held_out_folds, report_duplicates, validation_mask


def grouped(subjects, **groups):
    x = 20 * np.random.default_rng(0).standard_normal((len(subjects), 1, 10))
    return Trials.from_arrays(
        x, np.arange(len(x)) % 2, sfreq=10, ch_names=["Cz"], unit="uV", subjects=subjects, **groups
    )


def test_the_kth_subject_is_in_fold_k_mod_n():
    trials = grouped(list("ecabdecabd"))
    for cv, expected in [(2, ["ace", "bd"]), ("loso", "abcde"), (None, ["ae"])]:
        folds = held_out_folds(trials, "subject", cv)
        assert [set(trials.subjects[fold]) for fold in folds] == [set(names) for names in expected]
        assert cv is None or sorted(np.concatenate(folds)) == list(range(10))


def test_numbers_sort_by_value():
    assert [list(fold) for fold in held_out_folds(grouped([10, 2, 1]), "subject", "loso")] == [[2], [1], [0]]


@pytest.mark.parametrize("split", ["session", "run"])
def test_finer_groups_count_within_each_subject(split):
    trials = grouped(list("aabb"), **{f"{split}s": [1, 2, 8, 7]})
    assert [list(fold) for fold in held_out_folds(trials, split, 2)] == [[0, 3], [1, 2]]
    with pytest.warns(Notice, match=f"Only one {split} of b"):
        held_out_folds(trials[:3], split, 2)


@pytest.mark.parametrize("cv", [1, 7, -2, "many"])
def test_impossible_fold_counts(trials, cv):
    with pytest.raises(EEGHeadsError, match="from 2 to 6"):
        held_out_folds(trials, "subject", cv)


def test_one_subject_is_pointed_to_a_finer_split(trials):
    with pytest.raises(EEGHeadsError, match="--split run"):
        held_out_folds(trials[:16], "subject", None)


@pytest.mark.parametrize("split", ["subject", "run"])
def test_validation_takes_whole_groups_by_seed_and_not_by_order(trials, split):
    names, mask = group_names(trials, split), validation_mask(trials, split, 0.3, 0)
    assert 0.2 < mask.mean() < 0.4 and not set(names[mask]) & set(names[~mask])
    assert np.array_equal(validation_mask(trials[::-1], split, 0.3, 0), mask[::-1])
    assert any(not np.array_equal(validation_mask(trials, split, 0.3, seed), mask) for seed in (1, 2))
    assert split == "subject" or set(trials.subjects[~mask]) == set(trials.subjects)


def test_without_groups_validation_is_the_end_of_each_class():
    assert list(np.flatnonzero(validation_mask(grouped(["a"] * 10), "subject", 0.2, 0))) == [8, 9]


def test_identical_trials_on_both_sides_are_reported(trials):
    assert report_duplicates(trials[:16], trials[16:]) == 0
    with pytest.warns(Notice, match="3 test trials"):
        assert report_duplicates(trials[:16], trials[13:]) == 3
