import warnings
from dataclasses import replace

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eegheads import Notice, Trials, fit
from eegheads.data.splits import group_numbers, held_out_folds, training_rows, validation_mask
from eegheads.data.timeline import Timeline
from eegheads.evaluation.protocol import Protocol

RATE, NAMES = 128, ["C3", "Cz", "C4", "Pz"]
RIDGE = {"backbone": "rhythm-covariance", "head": "flatten", "solver": "ridge"}


def windows(starts, labels=None, channels=4, hum=0, seed=0, **groups):
    """Windows of 2 s from one noise, with their true first samples in the column `start`."""
    time = np.arange(max(starts) + 2 * RATE) / RATE
    x = np.random.default_rng(seed).normal(0, 15, (channels, len(time))) + hum * np.sin(100 * np.pi * time)
    cut = np.stack([x[:, start : start + 2 * RATE] for start in starts])
    labels = np.arange(len(cut)) % 2 if labels is None else labels
    about = {"sfreq": RATE, "ch_names": NAMES[:channels], "unit": "uV", "metadata": {"start": starts}}
    return Trials.from_arrays(cut, labels, **about, **groups)


def share_samples(one, other):
    return bool((np.abs(one.metadata["start"][:, None] - other.metadata["start"]) < 2 * RATE).any())


@given(
    step=st.integers(40, 128) | st.integers(256, 300),
    channels=st.integers(1, 4),
    form=st.sampled_from(["plain", "onsets", "filtered", "scaled", "hum"]),
    split=st.sampled_from(["block", "run"]),
    cv=st.sampled_from([None, 2, "loso", "leave-2-out"]),
    seed=st.integers(0, 99),
)
def test_no_sample_is_on_both_sides(step, channels, form, split, cv, seed):
    order = np.random.default_rng(seed).permutation(120)
    runs = None if form == "onsets" else order // 30
    trials = windows(step * order, channels=channels, hum=500 * (form == "hum"), seed=seed, runs=runs)
    if form == "onsets":
        trials, split = replace(trials, onsets=step * order / RATE), "block"
    elif form == "scaled":
        trials = replace(trials, store=(trials.x - trials.x.mean(-1, keepdims=True)) / trials.x.std(-1, keepdims=True))
    for fold in Protocol(split, cv).folds(trials.filter((1, 40)) if form == "filtered" else trials, None, seed):
        assert not share_samples(fold.development, fold.test)
        assert bool(fold.left_out) == (step < 2 * RATE)
        held_back = validation_mask(fold.development, split, 0.2, seed)
        train = fold.development[training_rows(fold.development, held_back)]
        assert not share_samples(train, fold.development[held_back])


@pytest.mark.parametrize("name", ["ssvep", "bci2b", "arithmetic"])
def test_real_trials_do_not_seem_to_overlap(shared, name):
    trials = Trials.load(shared / "data" / f"{name}.npz")[:600]
    assert len(set(Timeline.of(trials).clocks)) == len(trials)


def test_separate_test_data_are_kept_apart_or_the_score_says_so():
    trials = windows(32 * np.arange(80), subjects="anna")
    with pytest.warns(Notice, match="overlap held-out ones, which are up to 7"):
        (fold,) = Protocol(separate_test=True).folds(trials[:60], trials[60:])
    assert not share_samples(fold.development, fold.test)
    result = fit("linear-probe", trials[np.arange(80) % 5 > 0], test=trials[::5], **RIDGE)
    assert "overlapping_trials" in [each["kind"] for each in result.metrics["caveats"]]


def test_blocks_are_stretches_of_time_in_any_order():
    raw = mne.io.RawArray(np.random.default_rng(0).normal(0, 1e-5, (4, 20 * RATE)), mne.create_info(NAMES, RATE, "eeg"))
    trials, order = Trials.from_raw([raw, raw.copy()], window=(0, 1)), np.random.default_rng(0).permutation(40)
    assert group_numbers(trials[order], "block").tolist() == (order // 8).tolist()


@pytest.mark.parametrize("sizes", [[7] * 12, [2] * 13, [40, 5, 6, 7, 8, 9]])
def test_blocks_keep_clips_whole(sizes):
    clips = np.repeat(np.arange(len(sizes)), sizes)
    numbers = group_numbers(windows(300 * np.arange(len(clips)), clips % 2), "block")
    assert len(set(numbers)) == 5 and len(set(zip(clips, numbers, strict=True))) == len(sizes)


@pytest.mark.parametrize(("clips", "expected"), [(4, ["cut_clips"]), (6, [])])
def test_too_few_clips_get_a_caveat(clips, expected):
    trials, protocol = windows(300 * np.arange(10 * clips), np.arange(10 * clips) // 10 % 2), Protocol("block", 5)
    assert [each.kind for each in protocol.caveats(trials, protocol.folds(trials, None))] == expected


@pytest.mark.parametrize(("classes", "cv"), [("ab", 4), ("ab", 2), ("ab", None), ("abc", 3), ("abcd", None)])
def test_every_fold_gets_every_class(classes, cv):
    trials = windows(300 * np.arange(24), np.resize(list(classes), 24), subjects=np.arange(24))
    with warnings.catch_warnings(action="error"):
        folds = held_out_folds(trials, "subject", cv)
    assert all(set(trials.labels[rows]) == set(classes) and len(rows) == 24 // (cv or 4) for rows in folds)


def test_several_labels_are_dealt_and_measurements_are_not():
    people = np.arange(16)
    trials, labels = windows(300 * people, subjects=people), np.c_[people // 8, people % 4 == 1].astype(float)
    assert all(np.ptp(labels[rows], axis=0).all() for rows in held_out_folds(trials, "subject", 4, targets=labels))
    assert held_out_folds(trials, "subject", 4, targets=labels + 60)[0].tolist() == [0, 4, 8, 12]
