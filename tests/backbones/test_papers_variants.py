"""RHOP's sliding window and baseline classifier, and HEEGNet's hyperbolic EEGNets."""

import numpy as np
import pytest
import torch
from torch.nn import functional as F
from torch.testing import assert_close

from eegheads import AutoBackbone, AutoHead, EEGHeadsError, Features, FeatureSpec, Model, Signal, build_model, fit

NAMES = ("F3", "C3", "P3", "O1")


@pytest.mark.parametrize("name", ["labram", "cbramod", "biot"])
def test_a_sliding_window_reads_what_its_windows_give_side_by_side(name, tmp_path):
    sliding = AutoBackbone.create(name, Signal(NAMES, 200, 400), depth=1, step=0.125).eval()
    apart = AutoBackbone.create(name, Signal(NAMES, 200, 1800), depth=1, step=1.0).eval()
    apart.load_state_dict(sliding.state_dict())
    x = torch.randn(2, sliding.feature_spec.rows, 400)
    windows = torch.cat([x[..., start : start + 200] for start in range(0, 201, 25)], -1)
    assert sliding.feature_spec.patches == 9
    assert_close(sliding(x).tokens, apart(windows).tokens)
    sliding.save_pretrained(tmp_path)
    assert torch.equal(AutoBackbone.from_pretrained(tmp_path)(x).tokens, sliding(x).tokens)


@pytest.mark.parametrize("step", [0.001, 0.0125, 1.5])
def test_a_step_must_be_whole_samples_and_leave_no_gap(step):
    with pytest.raises(EEGHeadsError, match=r"multiple of 0\.005"):
        AutoBackbone.create("labram", Signal(NAMES, 200, 400), depth=1, step=step)


def test_cbramods_classifier(tmp_path):
    head = AutoHead.create("flatten", FeatureSpec(3, 4, 5), 2, hidden="cbramod", dropout=0.1).eval()
    first, second, last = (layer for layer in head.classifier if isinstance(layer, torch.nn.Linear))
    assert [tuple(layer.weight.shape) for layer in (first, second, last)] == [(20, 60), (5, 20), (2, 5)]
    features = Features.from_tokens(torch.randn(6, 3, 4, 5))
    assert_close(head(features), last(F.elu(second(F.elu(first(features.tokens.flatten(1)))))))
    head.save_pretrained(tmp_path)
    assert torch.equal(AutoHead.from_pretrained(tmp_path)(features), head(features))


@pytest.mark.parametrize("hyperbolic", ["block2", "all"])
def test_a_hyperbolic_block_ends_in_lorentz_centroids(hyperbolic):
    backbone = AutoBackbone.create("eegnet", Signal(NAMES, 128, 128), hyperbolic=hyperbolic, dropout=0.0)
    seen, x = [], torch.randn(4, 4, 128)
    backbone.activation.register_forward_hook(lambda _, __, output: seen.append(output.detach().double().numpy()))
    tokens = backbone(x).tokens.detach()
    space = seen[-1][:, :32].reshape(4, 4, 8, 16)
    time, mean = np.sqrt(1 + (space**2).sum(-1, keepdims=True)).mean(2), space.mean(2)
    assert tokens[:, 0].numpy() == pytest.approx(mean / np.sqrt(time**2 - (mean**2).sum(-1, keepdims=True)), abs=1e-5)
    # Only the whole variant projects the signal itself, and so forgets its size.
    assert torch.allclose(backbone.eval()(x).tokens, backbone(3 * x).tokens, atol=1e-5) == (hyperbolic == "all")


@pytest.mark.parametrize("variant", ["eegnet", "hmlr", "block2", "full"])
def test_each_row_of_heegnets_table_learns_and_reloads(variant, trials, tmp_path):
    recipe, quick = f"heegnet-{variant}", {"sfreq": 100, "band": (8, 30)}
    model = build_model(recipe, trials, **quick)
    result = fit(model, trials, recipe, cv=0, epochs=25, lr=1e-2, validation=0, **quick)
    assert (model.predict(trials) == trials.labels).mean() > 0.8 and not result.metrics["transductive"]
    result.save(tmp_path)
    assert np.array_equal(Model.from_pretrained(tmp_path).predict_proba(trials), model.predict_proba(trials))
