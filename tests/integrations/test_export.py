"""A merged model as a torch.export program."""

import numpy as np
import pytest
import torch
from tiny_models import batch, close, shake, tiny

from eegheads import AutoHead, Blend, EEGClassifier, EEGHeadsError, build_model, export_model, fit


@pytest.mark.parametrize("head", ["flatten", "rhop", "matt", "hmlr"])
def test_a_saved_program_needs_only_torch_and_takes_any_batch(head, tmp_path):
    # The logarithms of these nearly singular covariances magnify float32 rounding, with or without export.
    model = tiny(head=head).to(torch.float64 if head == "matt" else torch.float32)
    torch.export.save(export_model(model), tmp_path / "model.pt2")
    program = torch.export.load(tmp_path / "model.pt2")
    assert {getattr(node.target, "namespace", "aten") for node in program.graph.nodes} <= {"aten", "higher_order"}
    assert {type(value) for value in program.state_dict.values()} <= {torch.Tensor, torch.nn.Parameter}
    for x in (batch(model, 1), batch(model, 5)):
        close(program.module()(x), model(x))


def test_a_shared_lora_and_one_persons_weights_are_folded_in():
    model = tiny().add_lora().add_adapter("subject-lora").eval()
    model.adapter.people.add(["ann", "bob"])
    shake(*(parameter for parameter in model.parameters() if parameter.requires_grad))
    x, program = batch(model), export_model(model, "ann")
    close(program.module()(x), model(x, subjects="ann"))
    assert not torch.allclose(program.module()(x), model(x, subjects="bob"), atol=1e-3)
    assert not [key for key in program.state_dict if "lora" in key or "adapter" in key]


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
