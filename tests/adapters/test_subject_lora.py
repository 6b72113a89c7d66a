import copy

import numpy as np
import pytest
import torch
from recordings import write_npz
from tiny_models import batch, close, shake, tiny
from torch import nn

from eegheads import EEGClassifier, EEGHeadsError, Notice, build_model, fit, fit_subject
from eegheads.adapters.targets import Term
from eegheads.backbones.base import BACKBONES
from eegheads.heads.base import HEADS
from eegheads.hub.format import fingerprint
from eegheads.layers.convolution import SpatialFilter, TemporalFilter
from eegheads.layers.lorentz import LorentzConv1d, LorentzLinear
from eegheads.training.optimizers import RowAdam, build_optimizers
from eegheads.training.recipes import TrainSettings
from eegheads.training.supervised import Supervised

MIXED = ["b", "a", "stranger", "b", "c"]
LABELS = torch.tensor([0, 1, 0, 1, 1])


def with_people(model, **options):
    model.add_adapter("subject-lora", **options).adapter.people.add("abc")
    shake(table(model))
    return model


def table(model):
    return model.adapter.people["weights"]


@pytest.mark.parametrize("name", BACKBONES.names())
def test_a_fresh_adapter_changes_nothing_and_every_default_target_acts(name):
    model = tiny(name)
    x = batch(model)
    plain = model(x).detach()
    model.add_adapter("subject-lora").adapter.people.add("abc")
    output = model(x, LABELS, MIXED)
    close(output["logits"], plain)
    output["loss"].backward()
    sizes, fresh = [term.size for term in model.adapter.terms], table(model).detach().clone()
    pieces = zip(model.adapter.terms, table(model).data.split(sizes, 1), table(model).grad.split(sizes, 1), strict=True)
    for term, piece, gradient in pieces:
        assert gradient.any(1).all(), term.name
        shake(piece, by=0.5)
        assert (model(x, subjects=MIXED) - plain).abs().max() > 1e-4, term.name
        table(model).data.copy_(fresh)


def check_mixing_and_merging(model):
    x = batch(model)
    together = model(x, subjects=MIXED)
    for row, name in enumerate(MIXED):
        close(model(x[[row]], subjects=[name]), together[[row]])
    for name in ("a", None):
        plain = model.merged(name)
        assert plain.adapter is None and model.adapter is not None
        close(plain(x), model(x, subjects=[name or "stranger"] * len(x)))
    return x, together


@pytest.mark.parametrize("targets", [None, ["*"]])
@pytest.mark.parametrize("name", BACKBONES.names())
@torch.no_grad()
def test_people_mix_merge_and_leave_each_other_alone(name, targets):
    model = with_people(tiny(name), targets=targets)
    x, before = check_mixing_and_merging(model)
    assert not torch.equal(model(x, subjects="a"), model(x, subjects="b"))
    model.adapter.people.add(["new"])
    assert torch.equal(model(x, subjects="new"), model(x))
    shake(table(model)[-1])
    assert torch.equal(model(x, subjects=MIXED), before)


@pytest.mark.parametrize("head", HEADS.names())
@torch.no_grad()
def test_the_layers_of_any_head_are_targets(head):
    check_mixing_and_merging(with_people(tiny("eegnet", head), targets=["*"]).double())


@pytest.mark.parametrize(
    ("build", "shape"),
    [
        (lambda: nn.Linear(5, 3), (2, 5)),
        (lambda: LorentzLinear(5, 3), (5,)),
        (lambda: LorentzConv1d(4, 6, 3), (4, 9)),
        (lambda: nn.Conv1d(4, 6, 3, stride=2, dilation=2, groups=2), (4, 11)),
        (lambda: nn.Conv2d(4, 6, (2, 3), padding=1), (4, 5, 6)),
        (lambda: nn.Conv2d(4, 8, (2, 3), groups=4), (4, 5, 6)),
        (lambda: SpatialFilter(4, 6, 1), (4, 9)),
        (lambda: TemporalFilter(4, 6), (4, 9)),
    ],
)
def test_a_term_equals_a_layer_with_that_persons_weight(build, shape):
    layer, x = build(), torch.randn(3, 2, *shape)  # three trials, each folded into two examples
    up, down = torch.randn(3, len(layer.weight), 3), torch.randn(3, 3, layer.weight[0].numel())
    term = Term("layer", tuple(layer.weight.shape), rank=3, scale=0.5)
    found = term.run(layer, torch.cat([down.flatten(1), up.flatten(1)], 1), x.flatten(0, 1))
    for trial in range(3):
        own = copy.deepcopy(layer)
        own.weight.data += 0.5 * (up[trial] @ down[trial]).view_as(own.weight)
        close(found[2 * trial : 2 * trial + 2], own(x[trial]))


@pytest.mark.parametrize("width", [5, 20_000], ids=["a copy for each trial", "a product for each person"])
def test_trials_that_share_a_vector_get_what_their_own_copy_gives(width):
    layer, term = nn.Linear(width, 4).double(), Term("layer", (4, width), rank=3, scale=0.5)
    x, vectors = (torch.randn(shape, dtype=torch.float64).requires_grad_() for shape in [(10, width), (4, term.size)])
    owners, upstream = torch.tensor([3, 0, 3, 1, 0]), torch.randn(10, 4, dtype=torch.float64)
    results = term.run(layer, vectors, x, owners), term.run(layer, vectors[owners], x)
    close(*results)
    close(*(torch.autograd.grad(result, (x, vectors), upstream) for result in results))


@pytest.mark.parametrize("adapter", ["subject-lora", "hypernetwork-small"])
@pytest.mark.parametrize("name", BACKBONES.names())
def test_adapters_train_in_mixed_precision(name, adapter):
    model = tiny(name).add_adapter(adapter, targets=["*"]).train()
    with torch.autocast("cpu", torch.bfloat16):
        loss = model(batch(model), LABELS, MIXED)["loss"]
    loss.backward()
    gradients = [parameter.grad for parameter in model.adapter.parameters() if parameter.requires_grad]
    assert all(gradient.isfinite().all() for gradient in gradients) and gradients[-1].any()


@pytest.mark.parametrize("optimizer", ["adam", "adamw"])
def test_a_step_moves_only_those_in_the_batch(optimizer):
    model = with_people(tiny(), stranger_rate=0).train()
    optimizers = build_optimizers(model, TrainSettings(optimizer=optimizer, weight_decay=0.1))
    for present in ("abc", "a", "bc"):
        before = table(model).detach().clone()
        model(batch(model), LABELS, list(present * 5)[:5])["loss"].backward()
        for each in optimizers:
            each.step()
            each.zero_grad()
        assert (table(model) != before).any(1).tolist() == [name in present for name in "?abc"]


@pytest.mark.parametrize("kind", [torch.optim.Adam, torch.optim.AdamW])
def test_row_adam_is_one_adam_for_each_row(kind):
    rows = [nn.Parameter(torch.randn(5)) for _ in range(3)]
    whole = nn.Parameter(torch.stack(rows).detach())
    ours, theirs = RowAdam([whole], 0.1, 0.2, kind is torch.optim.Adam), kind(rows, lr=0.1, weight_decay=0.2)
    for _ in range(12):
        whole.grad = torch.randn(3, 5) * (torch.rand(3, 1) < 0.6)
        for row, gradient in zip(rows, whole.grad, strict=True):
            row.grad = gradient.clone() if gradient.any() else None
        ours.step()
        theirs.step()
    close(whole, torch.stack(rows))


@pytest.mark.parametrize(("rate", "training", "share"), [(0.2, True, 0.2), (0, True, 0), (0.2, False, 0)])
def test_random_routing_trains_the_strangers_row(rate, training, share):
    model = with_people(tiny(), stranger_rate=rate).train(training)
    vectors, owners = model.adapter._look_up(torch.ones(2000, dtype=torch.long))
    vectors[owners].mean(0).sum().backward()
    assert table(model).grad[:, 0].tolist() == pytest.approx([share, 1 - share, 0, 0], abs=0.03)


def test_targets_are_checked():
    with pytest.raises(EEGHeadsError, match=r"choose from: .*backbone\.spatial"):
        tiny().add_adapter("subject-lora", targets=["qkv"])
    with pytest.warns(Notice, match="qkv"):
        model = tiny().add_adapter("subject-lora-small", targets=["qkv", "spatial"])
    assert [(term.name, term.rank) for term in model.adapter.terms] == [("backbone.spatial", 1)]
    with pytest.raises(EEGHeadsError, match="already"):
        model.add_adapter("subject-lora")


@torch.no_grad()
def test_one_person_is_saved_removed_and_loaded(tmp_path):
    model = with_people(tiny())
    x = batch(model)
    before = model(x, subjects=MIXED)
    model.subject_adapter("b").save_pretrained(tmp_path / "b")
    model.remove_subject("b")
    assert model.subjects == ["a", "c"] and torch.equal(model(x, subjects="b"), model(x))
    model.save_pretrained(tmp_path / "model")
    loaded = EEGClassifier.from_pretrained(tmp_path / "model")
    assert loaded.load_subject(tmp_path / "b") == "b" and torch.equal(loaded(x, subjects=MIXED), before)
    with pytest.raises(EEGHeadsError, match="Use the backbone that it was trained on"):
        with_people(tiny()).load_subject(tmp_path / "b")
    shake(*loaded.head.parameters())
    with pytest.raises(EEGHeadsError, match="Load the model that it came from"):
        loaded.load_subject(tmp_path / "b")
    with pytest.raises(EEGHeadsError, match="load_subject"):
        EEGClassifier.from_pretrained(tmp_path / "b")
    for action in (model.remove_subject, model.subject_adapter, model.merged):
        with pytest.raises(EEGHeadsError, match="knows no subject 'b'"):
            action("b")


@pytest.fixture(scope="module", params=[{"adapter": "subject-lora", "align": "ea"}, {}], ids=["adapter", "plain"])
def trained(request, trials, tmp_path_factory):
    """A saved model, and a file with a newcomer's trials."""
    torch.manual_seed(0)
    folder, model = tmp_path_factory.mktemp("trained"), tiny(signal=trials.signal)
    fit(model, trials[:48], "scratch", cv=0, epochs=1, **request.param).save(folder / "model")
    return folder / "model", write_npz(folder / "new.npz", trials[-16:])


def test_supervised_adaptation_trains_one_person_alone(trained, trials, cli, tmp_path):
    known, new = trials[:16], trials[-16:]
    for out, flags in (("own", ()), ("merged", ("--merge",))):
        cli("adapt", *trained, "--supervised", "--epochs", 2, *flags, "--out", tmp_path / out)
    base, own, merged = map(EEGClassifier.from_pretrained, (trained[0], tmp_path / "own", tmp_path / "merged"))
    assert np.array_equal(own.predict_proba(known), base.predict_proba(known))
    assert not np.allclose(own.predict_proba(new), copy.deepcopy(base).adapt(new).predict_proba(new), atol=1e-5)
    assert merged.adapter is None and set(merged.subjects) <= {"sim06"}
    np.testing.assert_allclose(merged.predict_proba(new), own.predict_proba(new), atol=1e-5)
    base.load_subject(next((tmp_path / "own").rglob("sim06*")))
    assert np.array_equal(base.predict_proba(new), own.predict_proba(new))


def test_whole_model_adaptation_trains_shared_weights(trained, cli, tmp_path):
    assert "--supervised" in cli("adapt", *trained, "--whole-model", "--out", tmp_path, status=2).stderr
    cli("adapt", *trained, "--supervised", "--whole-model", "--epochs", 1, "--out", tmp_path)
    base, tuned = map(EEGClassifier.from_pretrained, (trained[0], tmp_path))
    assert not torch.equal(base.backbone.spatial.weight, tuned.backbone.spatial.weight)


def test_adapt_reads_no_label_without_the_flag(trained, trials, cli, tmp_path):
    new, weights = trials[-16:], set()
    for number, labels in enumerate((new.labels, np.roll(new.labels, 1), None)):
        data, out = write_npz(tmp_path / f"{number}.npz", new, labels=labels), tmp_path / str(number)
        cli("adapt", trained[0], data, "--out", out)
        weights.add(fingerprint(EEGClassifier.from_pretrained(out).state_dict()))
    assert len(weights) == 1
    assert "no labels" in cli("adapt", trained[0], data, "--supervised", "--out", tmp_path / "no", status=2).stderr


def test_fit_subject_leaves_the_model_trainable(trials):
    model = tiny(signal=trials.signal)
    fit_subject(model, trials[:16], epochs=1)
    assert model.subjects == ["sim01"] and all(parameter.requires_grad for parameter in model.parameters())


@pytest.mark.parametrize(("delay", "waited"), [(0, 0), (1, 1), (10, 2)])
def test_peoples_terms_wait_for_the_shared_weights(delay, waited, trials, monkeypatch):
    model, tables = build_model("scratch", trials, adapter="subject-lora"), []
    start = model.adapter.people["weights"][0].clone()
    monkeypatch.setattr(
        Supervised, "validate", lambda s: tables.append(s.model.adapter.people["weights"].clone()) or {}
    )
    fit(model, trials, "scratch", cv=0, epochs=4, validation=0, adapter_delay=delay)
    assert [bool((table == start).all()) for table in tables] == [True] * waited + [False] * (4 - waited)


def test_an_adapter_that_was_kept_unlearned_is_named(trials, monkeypatch):
    losses = iter([1.0, 2.0])
    monkeypatch.setattr(Supervised, "validate", lambda _: {"loss": next(losses)})
    with pytest.warns(Notice, match="before the subject adapter began"):
        fit(build_model("scratch", trials, adapter="subject-lora"), trials, "scratch", cv=0, epochs=2, monitor="loss")
