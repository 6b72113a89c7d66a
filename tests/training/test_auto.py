import json
from dataclasses import replace

import mne
import numpy as np
import pytest
from cohorts import cohort
from evoked import NAMES, evoked
from stand_ins import official, saved

from eegheads import AutoBackbone, AutoHead, Blend, EEGClassifier, EEGHeadsError, Notice, Trials, build_model, fit
from eegheads.training import search
from eegheads.training.recipes import Recipe

AUTO = Recipe.load("auto", {"budget": "quick"})
SLOW, NETWORK, HYPERBOLIC = "waveform, below 4 Hz", "EEGNet, 1-40 Hz", "HEEGNet, 1-40 Hz"


def only(*names, **extra):
    candidates = {name: AUTO.search.candidates[name] for name in names} | extra
    return replace(AUTO, search=replace(AUTO.search, candidates=candidates))


def auto(trials, recipe=AUTO, **settings):
    return fit(build_model(recipe, trials), trials, recipe, **settings)


def rows(result):
    return {row["name"]: row for row in result.metrics["folds"][0]["candidates"]}


def leader(result):
    return max(rows(result).values(), key=lambda row: row["share"])["name"]


def target_probabilities(result):
    return result.predictions["p_target"]


@pytest.fixture(scope="module")
def training():
    return evoked()


@pytest.fixture(scope="module")
def stranger():
    return evoked(subjects=1, seed=1)


@pytest.fixture(scope="module")
def result(training, stranger):
    return auto(training, test=stranger)


def test_the_features_that_hold_the_signal_carry_the_blend(result, trials):
    assert result.balanced_accuracy > 0.85 and result.metrics["transductive"]
    assert leader(result).startswith(("waveform", "class templates"))
    assert sum(row["share"] for row in rows(result).values()) == pytest.approx(1)
    assert rows(result)[NETWORK]["note"] == "beyond the budget"
    rhythms = auto(trials)
    assert rhythms.balanced_accuracy > 0.85
    assert leader(rhythms).startswith(("covariance", "spectrum"))


def test_shuffled_training_labels_score_chance_and_are_seldom_sure(training):
    shuffled = replace(training, labels=np.random.default_rng(0).permutation(training.labels))
    result = auto(shuffled, test=evoked(each=100, seed=1, size=0.5))
    assert result.balanced_accuracy == pytest.approx(0.5, abs=0.08)
    assert (np.abs(target_probabilities(result) - 0.5) > 0.4).mean() < 0.01


def test_shuffled_test_labels_change_no_prediction(result, training, stranger):
    again = auto(training, test=replace(stranger, labels=np.random.default_rng(0).permutation(stranger.labels)))
    np.testing.assert_array_equal(target_probabilities(again), target_probabilities(result))
    assert again.balanced_accuracy < 0.75


def test_a_class_that_belongs_to_the_subject_is_found():
    rng, subjects = np.random.default_rng(0), np.repeat(np.arange(12), 12)
    labels = subjects // 3 % 2
    x = rng.standard_normal((len(labels), 3, 64))
    x[:, 1] += 2 * labels[:, None] * np.sin(2 * np.pi * 10 * np.arange(64) / 64 + rng.uniform(0, 7, (len(x), 1)))
    x = (np.eye(3) + 0.1 * rng.standard_normal((12, 3, 3)))[subjects] @ x
    result = auto(Trials.from_arrays(15 * x, labels, sfreq=64, ch_names=NAMES[1:4], unit="uV", subjects=subjects))
    assert result.balanced_accuracy > 0.85
    assert sum(row["share"] for row in rows(result).values() if not row["adaptive"]) > 0.8


def test_a_rare_class_is_predicted_with_probabilities_calibrated_for_equal_priors():
    options = {"size": 0.7, "each": 200, "share": 0.125}
    recipe = only(SLOW, f"{SLOW}, centred", "spectrum, 2-45 Hz", "class templates, 1-20 Hz")
    result = auto(evoked(**options), recipe, test=(test := evoked(**options, subjects=8, seed=1)))
    given, rare = target_probabilities(result), test.labels == "target"
    assert min((given[rare] > 0.5).mean(), (given[~rare] < 0.5).mean()) > 0.6
    weights, bins = np.where(rare, 7, 1), np.digitize(given, [0.3, 0.5, 0.7])
    gaps = np.bincount(bins, weights * (given - rare)) / np.bincount(bins, weights)
    assert np.abs(gaps).max() < 0.12


@pytest.mark.parametrize("option", ["adaptation", "align"])
def test_without_unlabelled_trials_each_prediction_stands_alone(training, stranger, option):
    result = auto(training, test=stranger, **{option: "none"})
    assert not result.metrics["transductive"] and HYPERBOLIC not in rows(result)
    assert not any(row["adaptive"] for row in rows(result).values())
    x = stranger.x.copy()
    x[1:] = 3 * x[1:, ::-1] + 50
    for company in (stranger[:1], replace(stranger, store=x)):
        assert result.model.predict_proba(company)[0, 1] == pytest.approx(target_probabilities(result)[0], abs=1e-5)


def test_by_default_the_other_test_trials_do_matter(result, stranger):
    assert np.abs(result.model.predict_proba(stranger[:8])[:, 1] - target_probabilities(result)[:8]).max() > 1e-3


def test_a_seed_gives_one_result_with_networks_on_a_sample(monkeypatch, stranger):
    monkeypatch.setitem(search.BUDGETS, "quick", search.Budget(numbers=1e9, trials=200, network=3.5e5))
    with pytest.warns(Notice, match="covers 200 of the 240"):
        first, second, other = (auto(evoked(each=60), only(NETWORK), test=stranger, seed=seed) for seed in (0, 0, 1))
    assert rows(first)[NETWORK]["note"] == "5 epochs" and len(first.model.members) == 3
    np.testing.assert_array_equal(target_probabilities(first), target_probabilities(second))
    assert not np.allclose(target_probabilities(first), target_probabilities(other))


def test_a_blend_takes_arrays_at_the_rate_of_its_training_data(training, stranger, monkeypatch):
    monkeypatch.setattr(search, "blend_weights", lambda outputs, *_: np.ones(len(outputs)))
    blend = auto(training, only(SLOW, resampled={"backbone": "waveform", "sfreq": 128}), cv=0).model
    assert blend.signal == training.signal
    np.testing.assert_allclose(blend.online().predict_proba(stranger.x[0]), blend.predict_proba(stranger[:1])[0], 1e-4)


def test_a_blend_reloads_and_adapts(result, stranger, tmp_path):
    result.save(tmp_path)
    blend, expected = EEGClassifier.from_pretrained(tmp_path), target_probabilities(result)
    assert isinstance(blend, Blend) and blend.new_domains(stranger)
    np.testing.assert_allclose(blend.predict_proba(stranger)[:, 1], expected, atol=1e-6)
    blend.adapt(replace(stranger, labels=None)).save_pretrained(tmp_path / "adapted")
    adapted = EEGClassifier.from_pretrained(tmp_path / "adapted")
    assert adapted.predict_proba(stranger[:1])[0, 1] == pytest.approx(expected[0], abs=1e-5)
    adapted.remove_subject(stranger.subjects[0])
    assert adapted.subjects == result.model.subjects


def test_online_a_blend_looks_only_back(result, stranger):
    whole, predictor = result.model.predict_proba(stranger[:10], "online"), result.model.online()
    np.testing.assert_allclose([predictor.predict_proba(x) for x in stranger.x[:7]], whole[:7], atol=1e-5)
    assert not np.allclose(whole, result.model.predict_proba(stranger[:10], "none"), atol=1e-3)


def test_a_band_that_was_filtered_trial_by_trial_in_training_is_so_in_prediction(training, tmp_path):
    raw = mne.io.RawArray(1e-6 * np.hstack(training.x), mne.create_info(NAMES, 64, "eeg"), verbose=False)
    raw.set_annotations(mne.Annotations(np.arange(len(training)), 0, training.labels))
    continuous = Trials.from_raw(raw, ["other", "target"], (0, 1))
    auto(continuous, only("class templates, 1-20 Hz"), cv=0).save(tmp_path)
    blend = EEGClassifier.from_pretrained(tmp_path)
    as_in_training = replace(continuous.with_filters([AUTO.data.filter]), source=None)
    np.testing.assert_allclose(blend.predict_proba(continuous), blend.predict_proba(as_in_training), atol=1e-6)


def test_a_weight_that_is_no_number_is_refused(result):
    with pytest.raises(EEGHeadsError, match="finite weight"):
        Blend(result.model.labels, result.model.members[:1], [np.nan])


def test_a_named_pretrained_backbone_competes(training, tmp_path):
    path, few = saved(official("cbramod"), tmp_path / "cbramod.pth"), training[::3]
    named = auto(few, only(SLOW), backbone=str(path))
    plain = ["given backbone", *(f"given backbone, {name}" for name in ("each electrode", "RHOP", "covariance"))]
    assert list(rows(named)) == [*plain, *(f"{name}, centred" for name in plain), SLOW]
    aligned = auto(few, only(SLOW), backbone=str(path), head="linear", align="ea")
    assert list(rows(aligned)) == ["given backbone", "given backbone, centred", "given backbone, aligned", SLOW]
    backbone = AutoBackbone.from_pretrained(path, few.signal)
    given = fit(EEGClassifier(backbone, AutoHead.create("linear", backbone.feature_spec, 2)), few, only(SLOW))
    assert rows(given) == rows(named)
    alone = auto(few, only(networks=AUTO.search.candidates[NETWORK]), backbone=str(path))
    alone.save(tmp_path / "run")
    loaded = EEGClassifier.from_pretrained(tmp_path / "run")
    assert loaded.parts["backbone"] == "cbramod"
    np.testing.assert_allclose(loaded.predict_proba(alone.held_out)[:, 1], target_probabilities(alone), atol=1e-5)


def test_a_candidate_that_does_not_suit_the_data_drops_out_but_the_users_backbone_does_not(training):
    recipe = only(SLOW, gamma={"backbone": "spectrum", "band": [40, 80]})
    with pytest.warns(Notice, match="goes on without 'gamma'"):
        assert "data end at 32 Hz" in rows(auto(training, recipe))["gamma"]["note"]
    with pytest.raises(EEGHeadsError, match="labram-bsae"):
        auto(training, recipe, backbone="labram-bsae")
    with pytest.raises(EEGHeadsError, match="beyond the budget"):
        auto(training, only(NETWORK))


def test_a_clinical_search_goes_on_without_a_usual_candidate_that_was_left_out():
    with pytest.warns(Notice, match="search.usual names 'covariance, six bands 1-40 Hz'"):
        result = auto(cohort(), only(SLOW))
    assert "covariance, six bands 1-40 Hz" not in rows(result) and "subject_level" in result.metrics


def test_settings_that_do_nothing_are_named(training):
    with pytest.warns(Notice, match="do nothing: epochs, head"):
        auto(training, only(SLOW), epochs=3, head="rhop")


def test_only_slow_frontal_evidence_is_taken_for_the_eyes(result):
    assert result.metrics["folds"][0]["warnings"] == []
    with pytest.warns(Notice, match="eye movements"):
        assert "Fp1 alone" in auto(evoked(site="Fp1"), only(SLOW)).metrics["protocol"]


def test_the_command_fits_and_predicts(cli, training, tmp_path):
    data, run = tmp_path / "data.npz", tmp_path / "run"
    np.savez(
        data, x=training.x, labels=training.labels, subjects=training.subjects, sfreq=64, ch_names=NAMES, unit="uV"
    )
    cli("fit", "auto", data, "--out", run, "--adaptation", "none", "--set", "budget=quick")
    metrics = json.loads((run / "metrics.json").read_text())
    assert metrics["balanced_accuracy"] > 0.8 and not metrics["transductive"]
    cli("predict", run, data, "--out", tmp_path / "all.csv")
    assert len((tmp_path / "all.csv").read_text().splitlines()) == 1 + len(training)
