"""Adapting to a new person without labels: offline, online, and from the command line."""

import copy
import json
import warnings
from dataclasses import replace

import edfio
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from recordings import CUT, write_edf, write_npz, write_tree

from eegheads import AdaptationNotice, EEGClassifier, EEGHeadsError, Notice, Trials, fit
from eegheads.data.simulate import simulate
from eegheads.geometry import lorentz
from eegheads.training.batches import domain_batches
from eegheads.training.building import build_model
from eegheads.training.recipes import Recipe, parse_settings


def trained(trials, *settings, recipe="heegnet", **protocol):
    recipe = Recipe.load(recipe, parse_settings(["train.epochs=2", *settings]))
    return fit(build_model(recipe, trials), trials, recipe, **protocol)


def state(model):
    return copy.deepcopy(model.state_dict())


@pytest.fixture(scope="module")
def source(trials):
    return trained(trials, cv=0).model


@pytest.fixture
def model(source):
    return copy.deepcopy(source)


@pytest.fixture(scope="module")
def stranger():
    one = simulate(subjects=1, trials_each=80, seconds=1.0, sfreq=100.0, seed=7)
    return replace(one, store=3 * one.x, subjects=np.full(len(one), "new"))


def test_adapting_centres_and_scales_the_new_domain(model, stranger):
    outputs = []
    model.adapt(stranger).head.moments.register_forward_hook(lambda *call: outputs.append(call[-1]))
    model.predict(stranger)
    points = torch.cat(outputs).flatten(0, 1).double()
    mean = lorentz.frechet_mean(points, 1.0)
    # Scaling about the origin multiplies every logarithm alike, so the mean stays there.
    assert mean.norm() < 1e-4
    assert float(lorentz.frechet_variance(points, mean, 1.0)) == pytest.approx(1, abs=1e-3)


def test_known_domains_are_left_alone(model, trials, stranger):
    before, expected = state(model), model.predict_proba(trials)
    with pytest.warns(Notice, match="Nothing was adapted"):
        model.adapt(replace(stranger, subjects=np.full(len(stranger), min(model.known_domains).split("/")[0])))
    torch.testing.assert_close(state(model), before, atol=0, rtol=0)
    assert stranger.domains[0] in model.adapt(stranger).known_domains
    assert_array_equal(model.predict_proba(trials), expected)


def test_no_label_is_read(model, source, stranger):
    unlabelled = copy.deepcopy(source).adapt(replace(stranger, labels=None))
    torch.testing.assert_close(state(model.adapt(stranger)), state(unlabelled), atol=0, rtol=0)


def test_predict_adapts_says_so_and_forgets(model, stranger):
    before = state(model)
    with pytest.warns(Notice, match="Adapted to new/.*transductive"):
        offline = model.predict_proba(stranger)
    with pytest.warns(Notice, match="online"):
        model.predict_proba(stranger[:6], "online")
    torch.testing.assert_close(state(model), before, atol=0, rtol=0)
    assert not np.allclose(offline, model.predict_proba(stranger, "none"), atol=1e-3)
    model.adapt(stranger)
    with warnings.catch_warnings(action="error", category=AdaptationNotice):
        assert_array_equal(model.predict_proba(stranger), offline)


def test_too_few_trials_get_the_pooled_statistics(model, stranger):
    with pytest.warns(Notice, match="Too few.*pooled"):
        assert_array_equal(model.predict_proba(stranger[:3]), model.predict_proba(stranger[:3], "none"))
    with pytest.warns(Notice, match="Too few"):
        assert model.adapt(stranger[:3]).new_domains(stranger)


@pytest.mark.parametrize("align", ["ea", "stma"])
def test_the_command_line_adapts_and_saves(align, cli, trials, stranger, tmp_path):
    data, new = write_npz(tmp_path / "data.npz", trials), write_npz(tmp_path / "new.npz", stranger, labels=None)
    cli("fit", "heegnet", data, "--out", tmp_path / "fitted", "--epochs", 1, "--align", align)
    metrics = json.loads((tmp_path / "fitted" / "metrics.json").read_text())
    assert (metrics["transductive"], metrics["adaptation"]) == (True, "offline")
    assert "new/" in cli("adapt", tmp_path / "fitted", new, "--out", tmp_path / "adapted").output
    fitted, adapted = (EEGClassifier.from_pretrained(tmp_path / name) for name in ("fitted", "adapted"))
    assert adapted.aligner.name == align
    assert adapted.known_domains - fitted.known_domains == {stranger.domains[0]}
    assert_allclose(adapted.predict_proba(stranger[:1]), fitted.predict_proba(stranger)[:1], atol=1e-5)


@pytest.mark.parametrize("adaptation", ["none", "online"])
def test_scores_name_their_adaptation(trials, adaptation):
    metrics = trained(trials, f"data.adaptation={adaptation}").metrics
    assert (metrics["transductive"], metrics["adaptation"]) == (adaptation != "none", adaptation)


@pytest.mark.parametrize("align", ["ea", "none"])
@pytest.mark.parametrize("hhsw", [0.5, 0])
@pytest.mark.parametrize("moments", [True, False])
def test_each_stage_switches_off(trials, moments, hhsw, align):
    result = trained(trials, f"head.moments={str(moments).lower()}", f"head.hhsw={hhsw}", f"data.align={align}")
    model = result.model
    assert (model.head.moments is not None, model.aligner is not None) == (moments, align == "ea")
    assert result.metrics["transductive"] == (moments or align == "ea")
    model.train()(torch.randn(4, 8, model.signal.n_times))
    assert (model.head.extra_loss() is not None) == bool(hhsw)


@pytest.mark.parametrize("name", ["vep", "emotion", "ieeg", "mi"])
def test_the_papers_recipes_keep_its_training(name):
    train = Recipe.load(f"heegnet-{name}", {}).train
    assert (train.epochs, train.lr, train.warmup_epochs, train.batch_size) == (100, 1e-3, 0, 50)


def test_alignment_warns_when_each_subject_has_one_class(trials):
    with pytest.warns(Notice, match="one class only"):
        trained(replace(trials, labels=np.isin(trials.subjects, ["sim01", "sim02", "sim03"]).astype(int)), cv=0)


def test_batches_are_balanced_by_domain_and_class():
    domains, targets = np.repeat(np.arange(10), 40), np.tile(np.arange(40) // 20, 10)
    batches = domain_batches(domains, targets, 50, 5, np.random.default_rng(0))
    assert sorted(np.concatenate(batches)) == list(range(400))
    for batch in batches:
        assert np.unique(2 * domains[batch] + targets[batch], return_counts=True)[1].tolist() == [5] * 10


def test_batches_cover_uneven_domains():
    domains = np.repeat(np.arange(3), [1, 7, 33])
    batches = domain_batches(domains, np.arange(41) % 2, 12, 5, np.random.default_rng(0))
    assert set(np.concatenate(batches)) == set(range(41))
    assert max(map(len, batches)) <= 12


def recording_and_twin(folder):
    """Two recordings that part ways just after their sixth trial."""
    first, second = folder / "a" / "S009R01.edf", folder / "b" / "S009R01.edf"
    write_edf(first, seed=99)
    edf = edfio.read_edf(first)
    for signal in edf.signals:
        signal.digital[1300:] //= -2
    second.parent.mkdir()
    edf.write(second)
    return Trials.load(first, **CUT), Trials.load(second, **CUT)


def test_online_answers_ignore_later_samples(tmp_path):
    model = trained(Trials.load(write_tree(tmp_path / "data"), **CUT), cv=0).model
    pair = recording_and_twin(tmp_path)
    first, second = (model.predict_proba(each, "online") for each in pair)
    assert_array_equal(first[:6], second[:6])
    assert not np.array_equal(first[6:], second[6:])
    # The control: a filter over the whole recording does look ahead.
    assert not np.array_equal(*(model.predict_proba(each, "none")[:6] for each in pair))


def test_online_answers_ignore_later_samples_in_a_known_domain(tmp_path):
    pair = recording_and_twin(tmp_path)
    model = trained(Trials.load(write_tree(tmp_path / "data"), **CUT), cv=0).model.adapt(pair[0])
    assert_array_equal(*(model.predict_proba(each, "online")[:6] for each in pair))


def test_online_starts_pooled_and_takes_arrays(model, stranger):
    predictor = model.online(stranger.signal)
    answers = np.stack([predictor.predict_proba(x) for x in stranger.x[:6]])
    assert_allclose(answers, model.online().predict_proba(stranger[:6]), atol=1e-6)
    pooled = model.predict_proba(stranger[:6], "none")
    assert_allclose(answers[:4], pooled[:4], atol=1e-5)
    assert not np.allclose(answers[4:], pooled[4:], atol=1e-4)


@pytest.mark.parametrize("shape", [(2, 8, 100), (100,), (7, 128), (8, 256)])
def test_online_names_a_wrong_shape(model, shape):
    with pytest.raises(EEGHeadsError, match="one trial"):
        model.online().predict_proba(np.ones(shape))


def test_online_names_an_empty_selection(model, stranger):
    with pytest.raises(EEGHeadsError, match="no trials"):
        model.online().predict(stranger[:0])


def test_online_statistics_approach_the_offline_ones(model, stranger):
    predictor, domain = model.online(), stranger.domains[0]

    def statistics(each):
        tables = [(each.aligner.domains, "statistic"), *((each.head.moments.domains, k) for k in ("mean", "variance"))]
        return [roster[key][roster.row(domain)].clone() for roster, key in tables]

    predictor.predict(stranger[:5])
    early = statistics(predictor.model)
    predictor.predict(stranger[5:])
    for first, last, offline in zip(early, statistics(predictor.model), statistics(model.adapt(stranger)), strict=True):
        assert (last - offline).norm() < 0.5 * (first - offline).norm()
        assert (last - offline).norm() < 0.05 * offline.norm()
