"""A merged model as a torch.export program."""

import numpy as np
import pytest
import torch
from cohorts import cohort, labelled
from tiny_models import SIGNAL, batch, close, shake, tiny

from eegheads import AutoHead, Blend, EEGClassifier, EEGHeadsError, Trials, build_model, export_model, fit
from eegheads.adapters.base import ADAPTERS
from eegheads.backbones.base import BACKBONES
from eegheads.heads.base import HEADS

NAMED = {"sfreq": SIGNAL.sfreq, "ch_names": SIGNAL.ch_names, "unit": "uV"}


def agrees(program, model, **who):
    for x in (batch(model, 1), batch(model, 5)):
        expected = model(x, **who)
        close(program.module()(x), expected)
    assert expected.std(0).min() > 0  # a model that ignored its input would agree with anything constant


def needs_only_torch(program):
    assert {getattr(node.target, "namespace", "aten") for node in program.graph.nodes} <= {"aten", "higher_order"}
    assert {type(value) for value in program.state_dict.values()} <= {torch.Tensor, torch.nn.Parameter}


@pytest.mark.parametrize("head", HEADS.names())
def test_every_head_exports(head):
    # The logarithms of nearly singular covariances magnify float32 rounding, with or without export.
    model = tiny("spatiotemporal", head).to(torch.float64 if head == "matt" else torch.float32)
    needs_only_torch(program := export_model(model))
    agrees(program, model)


@pytest.mark.parametrize("backbone", BACKBONES.names())
def test_every_backbone_exports(backbone):
    model = tiny(backbone)
    if hasattr(model.backbone, "learn_classes"):
        model.calibrate(Trials.from_arrays(15 * batch(model, 8), model.labels * 4, **NAMED))
    needs_only_torch(program := export_model(model.eval()))
    agrees(program, model)


@pytest.mark.parametrize("adapter", ADAPTERS.names())
def test_a_shared_lora_and_one_persons_weights_are_folded_in(adapter):
    model, subjects = tiny().add_lora().add_adapter(adapter), ["ann", "bob"] * 4
    x = 15 * batch(model, 8)
    model.calibrate(Trials.from_arrays(x, model.labels * 4, subjects=subjects, rest=x, **NAMED))
    shake(*(parameter for parameter in model.parameters() if parameter.requires_grad))
    x, program = batch(model), export_model(model.eval(), "ann")
    agrees(program, model, subjects="ann")
    assert not torch.allclose(program.module()(x), model(x, subjects="bob"), atol=1e-3)
    assert not [key for key in program.state_dict if "lora" in key or "adapter" in key]


@pytest.mark.parametrize("task", ["classification", "regression", "multilabel"])
def test_a_saved_program_gives_the_answers_of_its_task(task, tmp_path):
    trials = cohort(8) if task == "classification" else labelled(cohort(8), "age" if task == "regression" else "old")
    ridge = {"backbone": "spectrum", "head": "flatten", "solver": "ridge"}
    model = fit(build_model("linear-probe", trials, task=task, **ridge), trials, cv=0, **ridge).model
    torch.export.save(export_model(model), tmp_path / "model.pt2")
    outputs = torch.export.load(tmp_path / "model.pt2").module()(torch.tensor(model.prepare(trials).x))
    estimates = {"classification": outputs.softmax(1), "regression": outputs, "multilabel": outputs.sigmoid()}[task]
    np.testing.assert_allclose(estimates, model.estimate(trials), atol=1e-4, rtol=1e-4)


def test_a_program_has_one_persons_moments_or_the_pooled_ones_and_nobody_elses(trials):
    model = fit(build_model("heegnet", trials), trials, "heegnet", cv=0, epochs=1).model
    own = trials[trials.subjects == "sim02"]
    x = torch.from_numpy(model.prepare(own).x)
    personal, pooled = export_model(model, "sim02"), export_model(model)
    np.testing.assert_allclose(personal.module()(x).softmax(1), model.predict_proba(own), atol=1e-5)
    close(pooled.module()(x), model(x))
    assert not torch.allclose(personal.module()(x), pooled.module()(x), atol=1e-3)
    for program in (personal, pooled):
        assert {len(value) for key, value in program.state_dict.items() if "domains." in key} == {1}
    assert len(model.subjects) == 6


def test_a_head_that_loops_until_it_converges_is_named():
    backbone = tiny("labram").backbone
    head = AutoHead.create("rhop", backbone.feature_spec, 2, frechet_iterations="converge")
    with pytest.raises(EEGHeadsError, match=r"The rhop head on labram cannot be exported.*fixed count"):
        export_model(EEGClassifier(backbone, head))


def test_a_head_that_would_take_one_batch_size_only_is_named():
    model = tiny(head="mlp")
    model.head.classifier.register_forward_hook(lambda _, __, logits: torch.stack([*logits]))
    with pytest.raises(EEGHeadsError, match="The mlp head on eegnet cannot be exported"):
        export_model(model)


def test_a_blend_and_an_unknown_subject_are_refused():
    with pytest.raises(EEGHeadsError, match=r"one of model\.members"):
        export_model(Blend(["left", "right"]))
    with pytest.raises(EEGHeadsError, match="knows no subject 'ann'"):
        export_model(tiny(), "ann")
