"""Training in a stock transformers Trainer."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.nn import functional as F
from torch.testing import assert_close
from transformers import Trainer, TrainingArguments

from eegheads import EEGClassifier, EEGHeadsError, TrialDataset, build_model
from eegheads.data.simulate import simulate
from eegheads.layers.stiefel import StiefelMaps
from eegheads.models.trainer_support import carrying

SMALL = simulate(subjects=3, trials_each=8, seconds=1.0, sfreq=64.0)


def trainer_of(model, folder, trials=SMALL, given=None, **changes):
    options = {"max_steps": 4, "per_device_train_batch_size": 12, "learning_rate": 0.02, "save_strategy": "no"}
    arguments = TrainingArguments(folder, use_cpu=True, report_to="none", disable_tqdm=True, **options | changes)
    data = TrialDataset(model, trials, calibrate=True)
    return Trainer(model, arguments, train_dataset=data, eval_dataset=data, **given or {})


def test_hhsw_counts_in_the_loss_and_moves_the_weights(tmp_path):
    def one_step(weight):
        model = build_model("heegnet", SMALL, **{"head.hhsw": weight, "head.directions": 16})
        plain = {"optim": "sgd", "max_grad_norm": 0}
        loss = trainer_of(model, tmp_path, max_steps=1, **plain).train().training_loss
        return loss, model.head.pointwise.weight.detach()

    (bare, without), (once, single), (twice, double) = map(one_step, (0, 1, 2))
    assert once > bare + 0.01 and twice - once == pytest.approx(once - bare, rel=1e-3)
    assert not torch.allclose(single, without, atol=1e-4)
    assert_close(double - single, single - without, atol=1e-5, rtol=1e-2)


def test_stiefel_weights_move_and_stay_orthonormal(tmp_path):
    model = build_model("matt", SMALL)
    maps = [module for module in model.modules() if isinstance(module, StiefelMaps)]
    before = [module.weight.detach().clone() for module in maps]
    trainer_of(model, tmp_path, weight_decay=0.1).train()
    assert maps
    for module, start in zip(maps, before, strict=True):
        gram = module.weight.detach().mT @ module.weight.detach()
        assert_close(gram, torch.eye(gram.shape[-1]).expand_as(gram), atol=1e-5, rtol=0)
        assert (module.weight - start).abs().max() > 0.01


def test_each_subject_reaches_their_own_adapter(tmp_path):
    model = build_model("scratch", SMALL, adapter="subject-lora")
    trainer = trainer_of(model, tmp_path)
    trainer.train_dataset = TrialDataset(model, SMALL[SMALL.subjects != "sim02"])
    before = model.adapter.people["weights"].detach().clone()
    trainer.train()
    moved = (model.adapter.people["weights"] != before).any(1)
    assert moved[model.adapter.people.rows(["sim01", "sim02", "sim03"])].tolist() == [True, False, True]


@pytest.mark.parametrize("recipe", ["heegnet", "latte"])
def test_its_checkpoints_and_predictions_agree_with_ours(recipe, tmp_path):
    """One has tables of domains, and the other a curvature that two parts share."""
    model = build_model(recipe, SMALL)
    fresh = copy.deepcopy(model)
    trainer = trainer_of(model, tmp_path / "steps", max_steps=2, save_strategy="steps", save_steps=1)
    trainer.train()
    output = trainer.predict(trainer.eval_dataset)
    logits = torch.tensor(output.predictions)
    loss = F.cross_entropy(logits, torch.tensor(SMALL.class_numbers(model.labels)))
    assert output.metrics["test_loss"] == pytest.approx(loss.item(), rel=1e-4)
    model.save_pretrained(tmp_path / "model")
    found = EEGClassifier.from_pretrained(tmp_path / "model").predict_proba(SMALL)
    np.testing.assert_allclose(found, logits.softmax(1), atol=1e-5)

    trainer_of(fresh, tmp_path / "again", max_steps=2).train(str(tmp_path / "steps" / "checkpoint-1"))
    np.testing.assert_allclose(fresh.predict_proba(SMALL), found, atol=1e-5)


@pytest.mark.parametrize("accumulation", [1, 2])
@pytest.mark.parametrize("recipe", ["scratch", "heegnet"])
def test_label_smoothing_takes_the_step_of_torchs_own_with_the_extra_loss(recipe, accumulation, tmp_path):
    def by_hand(logits, labels, num_items_in_batch):
        assert type(logits) is torch.Tensor
        loss = F.cross_entropy(logits, labels, label_smoothing=0.1) + (twin.head.extra_loss() or 0)
        return loss * len(labels) / num_items_in_batch

    twin = copy.deepcopy(model := build_model(recipe, SMALL))
    plain = {"optim": "sgd", "max_grad_norm": 0, "max_steps": 2, "gradient_accumulation_steps": accumulation}
    trainer_of(model, tmp_path, label_smoothing_factor=0.1, **plain).train()
    trainer_of(twin, tmp_path, given={"compute_loss_func": by_hand}, **plain).train()
    assert_close(model.state_dict(), twin.state_dict(), atol=1e-5, rtol=1e-4)


def test_other_callers_still_get_a_bare_tensor(tmp_path):
    model = build_model("scratch", SMALL)
    smoothing = trainer_of(model, tmp_path, label_smoothing_factor=0.1)
    assert not trainer_of(model, tmp_path).model_accepts_loss_kwargs and smoothing.model_accepts_loss_kwargs
    batch = torch.utils.data.default_collate([smoothing.train_dataset[0], smoothing.train_dataset[1]])
    del batch["labels"]
    assert type(model(**batch)) is torch.Tensor


def test_an_extra_loss_that_smoothing_cannot_weigh_is_refused(tmp_path):
    with torch.autocast("cpu", torch.float16), pytest.raises(EEGHeadsError, match="label_smoothing_factor=0"):
        carrying(torch.zeros(2, 2), torch.zeros(()))


@pytest.mark.parametrize("smoothing", [0, 0.1])
def test_evaluation_prediction_and_the_best_checkpoint(smoothing, tmp_path):
    def first_is_best(prediction):
        assert prediction.predictions.shape == (len(SMALL), 2) and prediction.label_ids.tolist() == targets.tolist()
        seen.append(prediction.predictions)
        return {"rank": -len(seen)}

    model, seen = build_model("heegnet", SMALL, adapter="subject-lora"), []
    targets = torch.tensor(SMALL.class_numbers(model.labels))
    options = {"eval_strategy": "steps", "save_strategy": "steps", "eval_steps": 1, "save_steps": 1, "max_steps": 2}
    options |= {"load_best_model_at_end": True, "metric_for_best_model": "rank", "per_device_eval_batch_size": 23}
    trainer = trainer_of(
        model, tmp_path, given={"compute_metrics": first_is_best}, label_smoothing_factor=smoothing, **options
    )
    trainer.train()
    output = trainer.predict(trainer.eval_dataset)
    assert not np.allclose(seen[0], seen[1], atol=1e-4)
    np.testing.assert_allclose(output.predictions, seen[0], atol=1e-6)
    loss = F.cross_entropy(torch.tensor(seen[0]), targets, label_smoothing=smoothing)
    trainer.args.per_device_eval_batch_size = 12
    assert trainer.predict(trainer.eval_dataset).metrics["test_loss"] == pytest.approx(loss.item(), rel=1e-4)
    unlabelled = trainer.predict(TrialDataset(model, replace(SMALL, labels=None)))
    np.testing.assert_allclose(unlabelled.predictions, seen[0], atol=1e-5)
