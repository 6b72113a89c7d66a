"""Every public name of `Model` works on every kind of model, or says why it cannot and what to do."""

import copy
import inspect
import pickle
from dataclasses import replace

import mne
import numpy as np
import pytest
import torch
from pushing import KNOWN, STRANGER, trained
from recordings import write_npz

from eegheads import Blend, EEGClassifier, EEGHeadsError, EEGRegressor, Model, build_model, fit

#: A new kind of model needs a line here, with its class and its number of members, and one in `kinds`.
KINDS = {
    "plain": (EEGClassifier, 1),
    "moments": (EEGClassifier, 1),
    "personal": (EEGClassifier, 1),
    "blend": (Blend, 2),
    "regressor": (EEGRegressor, 1),
}
NEW, DOMAIN = "sim05", str(STRANGER.domains[0])
CHECKED, NETWORK_ONLY = set(), set()


@pytest.fixture(scope="module")
def kinds(models):
    numbers = replace(KNOWN, labels=np.log(KNOWN.x[:, :2].std(-1)), label_names=("left", "right"))
    return {
        "plain": trained("scratch", epochs=1),
        "moments": models["blend"].members[0],
        "personal": models["subject-lora"],
        "blend": models["blend"],
        "regressor": fit(build_model("heegnet", numbers, task="regression"), numbers, "heegnet", epochs=1).model,
    }


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


@pytest.fixture
def model(kinds, kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return copy.deepcopy(kinds[kind]).eval()


def public(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("eegheads")]
    return {name for base in ours for name in (*vars(base), *inspect.get_annotations(base)) if name[0] != "_"}


def covers(names, network_only=False):
    """Makes a test the check of `names`. A blend must refuse each of those that need one network."""

    def note(test):
        CHECKED.update(names.split())
        NETWORK_ONLY.update(names.split() * network_only)
        return test

    return note


def same(first, second, trials=KNOWN, adaptation=None):
    return np.allclose(first.estimate(trials, adaptation), second.estimate(trials, adaptation), atol=1e-6)


def test_no_name_lacks_a_check_and_a_classifier_has_no_others(kinds):
    assert public(Model) == CHECKED
    assert public(EEGClassifier) | {name for name in vars(kinds["personal"]) if name[0] != "_"} == {
        *public(Model),
        "training",
    }


@covers("task labels members weights device signal parts evaluation memo")
def test_a_model_describes_itself(model, kind):
    assert (type(model), len(model.members)) == KINDS[kind] and len(model.weights) == len(model.members)
    assert model.labels == model.task.labels == sorted(set(KNOWN.labels.tolist()))
    assert (model.device.type, model.signal.ch_names, model.memo) == ("cpu", KNOWN.signal.ch_names, None)
    assert model.parts.keys() == {"backbone", "head", "adapter"}
    assert kind == "moments" or model.task.headline in model.evaluation  # a member is not scored alone
    words = [type(model).__name__, model.task.name, *(member.backbone.name for member in model.members)]
    assert all(word in repr(model) for word in words) and "\n" not in repr(model)


@covers("recipe trained_on summary check")
def test_a_model_knows_what_it_was_trained_on(model, kind):
    model.save_pretrained("model")
    loud = replace(KNOWN, store=10 * KNOWN.store)
    for each in (model, Model.from_pretrained("model")):
        assert {run["subject"] for run in each.trained_on} <= set(KNOWN.subjects) and each.trained_on
        assert all(member.recipe.name for member in each.members)
        found = [[caveat.kind for caveat in each.check(trials)] for trials in (KNOWN, loud)]
        assert found == ([[], ["amplitude"]] if each.summary else [["cannot_check"]] * 2)
    assert (model.summary is None) == (kind == "moments")  # a member leaves the check to its blend


def test_new_labels_reach_every_member_and_no_other_model(model):
    other, before = Blend(model.task), list(model.labels)
    model.labels = ["x", "y"]
    model.save_pretrained("renamed")
    renamed = Model.from_pretrained("renamed")
    assert all(each.labels == ["x", "y"] for each in (renamed, *renamed.members)) and other.labels == before
    with pytest.raises(EEGHeadsError, match="3 labels were given"):
        model.labels = ["x", "y", "z"]


@covers("estimate predict_proba predict predict_subjects combine embed")
def test_a_model_answers(model):
    estimates = model.estimate(STRANGER, device="cpu")
    assert estimates.shape == (len(STRANGER), len(model.labels)) and estimates.std(0).min() > 0
    if model.task.name == "regression":
        assert np.array_equal(model.predict(STRANGER), estimates)
        assert model.predict_subjects(STRANGER) == {NEW: pytest.approx(estimates.mean(0))}
    else:
        assert np.allclose(model.predict_proba(STRANGER).sum(1), 1)
        assert model.predict(STRANGER).tolist() == [model.labels[best] for best in estimates.argmax(1)]
        assert model.predict_subjects(STRANGER) == {NEW: model.labels[estimates.mean(0).argmax()]}
    assert np.allclose(model.combine([each.estimate(model.filtered(STRANGER)) for each in model.members]), estimates)
    vectors = model.embed(STRANGER)
    assert vectors.ndim == 2 and len(np.unique(vectors, axis=0)) == len(STRANGER) and NEW not in model.subjects


@covers("annotate event_rule")
def test_a_model_annotates(model):
    info = mne.create_info(list(STRANGER.signal.ch_names), STRANGER.signal.sfreq, "eeg")
    raw = mne.io.RawArray(1e-6 * np.hstack(STRANGER.x), info, verbose="error")
    assert model.event_rule is None
    if model.task.name == "regression":
        with pytest.raises(EEGHeadsError, match="Use predict"):
            model.annotate(raw)
    else:
        found = model.annotate(raw)
        said = np.repeat(found.description.tolist(), np.round(found.duration / STRANGER.signal.duration).astype(int))
        assert said.tolist() == model.predict(model.load_trials(raw)).tolist()


@covers("load_trials filtered filters")
def test_a_model_reads_and_filters(model, tmp_path):
    write_npz(tmp_path / "new.npz", STRANGER)
    assert np.allclose(model.estimate(model.load_trials("new.npz")), model.estimate(STRANGER), atol=1e-5)
    once = model.filtered(STRANGER)
    assert once.filters == model.filters
    assert not np.allclose(once.x, STRANGER.x) and np.array_equal(model.filtered(once).x, once.x)


@covers("online adaptation")
def test_a_model_runs_online(model):
    few = STRANGER[:6]
    streamed = model.online().estimate(few)
    model.adaptation = "online"
    assert {member.adaptation for member in model.members} == {"online"}
    assert np.allclose(model.estimate(few), streamed)


@covers("stream context")
def test_a_model_streams(model):
    signal = STRANGER.signal
    (answer,) = model.stream(signal.ch_names, signal.sfreq, threshold=None).push(STRANGER.x[0])
    alone = model.online(signal).estimate(STRANGER.x[0])
    said = answer.label if answer.probabilities is None else answer.probabilities
    assert model.context == 0 and answer.time == signal.duration and np.allclose(said, alone, atol=1e-4)


@covers("adaptive subjects known_domains new_domains visiting meet adapt")
def test_a_model_meets_a_stranger(model, kind):
    new = [DOMAIN] * (kind != "plain")
    assert model.adaptive == bool(new) == bool(model.subjects) and model.new_domains(STRANGER) == new
    offline = model.estimate(STRANGER, "offline")
    with model.visiting(model.filtered(STRANGER), "offline") as visitors:
        assert visitors == new and model.new_domains(STRANGER) == []
    assert DOMAIN not in model.known_domains and copy.deepcopy(model).meet(STRANGER) == new
    assert model.adapt(STRANGER) is model and (DOMAIN in model.known_domains) == bool(new)
    assert np.allclose(model.estimate(STRANGER, "none"), offline, atol=1e-6)


@covers("update align_to")
def test_unlabelled_trials_move_only_their_own_statistics(model):
    before, aligned = copy.deepcopy(model), copy.deepcopy(model)
    model.update(model.filtered(STRANGER))
    assert same(model, before) and same(model, before, STRANGER, "none") != model.adaptive
    for member in (member for member in aligned.members if member.aligner is None):
        member.use_alignment("ea")
        member.calibrate(member.filtered(KNOWN))
    aligned.align_to(aligned.filtered(STRANGER), [DOMAIN])
    assert all(DOMAIN in member.aligner.domains.names for member in aligned.members)


@covers("require_subject remove_subject subject_adapter load_subject")
def test_a_person_leaves_and_comes_back(model):
    for method in (model.require_subject, model.remove_subject, model.subject_adapter, model.merged):
        with pytest.raises(EEGHeadsError, match="knows no subject 'nobody'"):
            method("nobody")
    before = copy.deepcopy(model)
    for name in model.subjects[:1]:
        model.subject_adapter(name).save_pretrained("person")
        model.remove_subject(name)
        assert name not in model.subjects and not same(model, before, adaptation="none")
        assert model.load_subject("person") == name and same(model, before, adaptation="none")
    model.save_pretrained("whole")
    with pytest.raises(EEGHeadsError, match="not one person's adapter"):
        model.load_subject("whole")


@covers("add_adapter merged")
def test_adapters_come_and_go_without_changing_an_answer(model):
    stranger = model.merged()
    assert type(stranger) is type(model) and stranger.parts["adapter"] is None and same(stranger, model, STRANGER)
    assert stranger.add_adapter("subject-lora").parts["adapter"] == "subject-lora" and same(stranger, model, STRANGER)
    with pytest.raises(EEGHeadsError, match="already"):
        stranger.add_adapter("subject-lora")
    for name in model.subjects[:1]:
        assert model.merged(name).subjects == [name] and same(model.merged(name), model, KNOWN[KNOWN.subjects == name])


@covers("to_saved from_content save_pretrained from_pretrained push_to_hub")
def test_a_model_travels(model, hub, logged_in):
    model.save_pretrained("saved")
    model.push_to_hub("me/model", include_people=True)
    copies = [cls.from_pretrained("saved") for cls in (Model, EEGClassifier, Blend)]
    copies += [Model.from_pretrained("me/model"), Model.from_content(model.to_saved(), "memory")]
    assert all(type(each) is type(model) and same(each, model) for each in [*copies, pickle.loads(pickle.dumps(model))])


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "regressor"])
def test_a_pickle_from_before_tasks_opens(model):
    old = copy.deepcopy(model)
    for state in [vars(each) for each in old.modules() if isinstance(each, Model)]:
        state["labels"] = state.pop("task").labels
        state.pop("config", None)
        for name in ("tap", "calibration", "rehearsal"):
            state.pop(name, None)
        if "_weights" in state:
            state["weights"] = state.pop("_weights")
    assert same(pickle.loads(pickle.dumps(old)), model)


@covers(
    "backbone head adapter aligner tap calibration rehearsal preprocessing tied_curvature config accepts_loss_kwargs",
    network_only=True,
)
@covers("require_single forward prepare aligned features answer outputs logits personalised", network_only=True)
def test_each_member_is_a_network(model, kind):
    for member in model.members:
        member.require_single("This test")
        assert [getattr(getattr(member, key), "name", None) for key in member.parts] == [*member.parts.values()]
        assert member.preprocessing.filters and not member.tied_curvature and not member.accepts_loss_kwargs
        assert member.config.to_dict() == {} and (member.aligner is not None) == (kind in ("personal", "regressor"))
        trials = member.filtered(model.filtered(KNOWN[:5]))
        inputs = member.prepare(trials)
        batch, outputs = inputs.batch(slice(None), member.backbone.scale), member.logits(inputs)
        assert np.allclose(member.task.estimates(outputs.numpy()), member.estimate(trials, "none"), atol=1e-6)
        with member.personalised(inputs.subjects, 5):
            torch.testing.assert_close(member.head(member.features(**batch)), outputs)
        torch.testing.assert_close(member.outputs(**batch), outputs)
        torch.testing.assert_close(member.answer(**batch)[1], outputs)
        torch.testing.assert_close(member(**batch), member.task.finished(outputs))
        assert sum(map(len, member.aligned(trials))) == 5


@covers("calibrate use_alignment read_layer tie_curvature add_lora shared_lora", network_only=True)
def test_a_network_can_be_changed(kinds, tmp_path):
    model = copy.deepcopy(kinds["plain"])
    with pytest.raises(EEGHeadsError, match="no shared LoRA"):
        model.shared_lora()
    with pytest.raises(EEGHeadsError, match="no repeated blocks"):
        model.read_layer(1)
    model.tie_curvature()
    assert not model.tied_curvature and same(model.add_lora(), kinds["plain"])
    assert model.shared_lora().to_saved().config["kind"] == "lora"
    model.use_alignment("ea")
    model.calibrate(model.filtered(KNOWN))
    assert model.known_domains == set(KNOWN.domains.tolist())


@pytest.mark.parametrize("name", sorted(NETWORK_ONLY))
def test_a_blend_refuses_what_needs_one_network(kinds, name):
    blend, method = kinds["blend"], getattr(Model, name, None)
    with pytest.raises(EEGHeadsError, match=r"blend.*model\.members"):
        if inspect.isfunction(method):
            needed = [word for word in [*inspect.signature(method).parameters][1:] if word != "options"]
            getattr(blend, name)(*needed)
        else:
            assert not hasattr(blend, name)
            getattr(blend, name)
    if not inspect.isfunction(method):
        with pytest.raises(EEGHeadsError, match=r"blend.*model\.members"):
            setattr(blend, name, None)


def test_trials_results_and_an_empty_blend_print_usefully():
    assert repr(KNOWN).startswith("Trials(48 trials, 4 subjects, 2 classes")
    assert repr(Blend(["a", "b"])).startswith("Blend(0 members")
    result = fit(build_model("scratch", KNOWN), KNOWN, "scratch", epochs=1)
    assert repr(result).startswith(f"Result(scratch: balanced_accuracy {result.balanced_accuracy:.3f} on ")
