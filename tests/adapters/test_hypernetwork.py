import json

import numpy as np
import pytest
import torch
from recordings import CUT, write_edf, write_npz, write_tree
from scipy.signal import convolve
from tiny_models import SIGNAL, batch, close, shake, tiny

from eegheads import AutoHead, EEGClassifier, EEGHeadsError, Notice, Trials, fit, fit_subject
from eegheads.adapters.targets import adaptable_layers
from eegheads.backbones.base import BACKBONES
from eegheads.signals.connectivity import connectivity, connectivity_vector

BANDS = ((4, 8), (8, 13), (13, 30))
FREQUENCIES = np.arange(4, 31)


def coupled(seed=0, count=12):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((4, 4)) @ rng.standard_normal((count, 4, 256))
    x[:, 1] += np.roll(x[:, 0], 3, -1)
    return 10 * (x - x.mean(-1, keepdims=True))


def test_connectivity_agrees_with_mne_connectivity():
    peer = pytest.importorskip("mne_connectivity")
    wavelets = {"mode": "cwt_morlet", "cwt_freqs": FREQUENCIES, "cwt_n_cycles": FREQUENCIES / 2}
    theirs = peer.spectral_connectivity_epochs(coupled(), method=["coh", "plv"], sfreq=128, verbose=False, **wavelets)
    for found, result in zip(connectivity(coupled(), 128), theirs, strict=True):
        dense, frequencies = result.get_data("dense").mean(-1), np.array(result.freqs)
        for band, (low, high) in zip(found, BANDS, strict=True):
            expected = dense[..., (low <= frequencies) & (frequencies <= high)].mean(-1)
            np.testing.assert_allclose(np.tril(band, -1), expected, atol=1e-4)


def test_connectivity_agrees_with_its_definition():
    time, width = np.arange(-50, 51) / 128, 1 / (4 * np.pi)  # f/2 cycles give every frequency this Gaussian
    coherence, locking = {}, {}
    for f in FREQUENCIES:
        wave = np.exp(2j * np.pi * f * time) - np.exp(-2 * (np.pi * f * width) ** 2)
        z = convolve(coupled(), (wave * np.exp(-0.5 * (time / width) ** 2))[None, None], "same")
        a, b = z[:, 0], z[:, 1]
        coherence[f] = abs((a * b.conj()).mean(0)) / np.sqrt((abs(a) ** 2).mean(0) * (abs(b) ** 2).mean(0))
        locking[f] = abs(np.exp(1j * (np.angle(a) - np.angle(b))).mean(0))
    for found, expected in zip(connectivity(coupled(), 128), (coherence, locking), strict=True):
        means = [np.mean([expected[f] for f in range(low, high + 1)]) for low, high in BANDS]
        np.testing.assert_allclose(found[:, 0, 1], means, atol=1e-4)


def test_connectivity_takes_a_flat_channel_and_refuses_a_low_rate():
    vector = connectivity_vector(coupled() * np.array([0, 1, 1, 1])[:, None], 128)
    assert vector.shape == (3 * 4 * 3,) and ((vector >= 0) & (vector <= 1)).all()
    with pytest.raises(EEGHeadsError, match="50 Hz"):
        connectivity(coupled(), 50)


def with_people(model, **options):
    model.add_adapter("hypernetwork", hidden=(8, 8), **options)
    for seed, name in enumerate("abc"):
        model.adapter.meet(name, coupled(seed, 4), 128)
    model.adapter.settle()
    return model


@pytest.mark.parametrize("name", BACKBONES.names())
def test_it_starts_neutral_then_mixes_and_merges(name):
    model, people = tiny(name), ["b", "a", "stranger", "b", "c"]
    x = batch(model)
    plain = model(x).detach()
    output = with_people(model)(x, torch.tensor([0, 1, 0, 1, 1]), people)
    close(output["logits"], plain)
    output["loss"].backward()
    terms = model.adapter.terms
    assert {term.rank for term in terms} == {None if name == "eegnet" else 2}
    assert all(piece.any() for piece in model.adapter.network[-1].weight.grad.split([term.size for term in terms]))
    with torch.no_grad():
        shake(*model.adapter.network.parameters())
        together = model(x, subjects=people)
        assert not torch.equal(model(x, subjects="a"), model(x, subjects="b"))
        for row, person in enumerate(people):
            close(model(x[[row]], subjects=person), together[[row]])
        close(model.merged("a")(x), model(x, subjects="a"))
        model.adapter.meet("new", coupled(9, 4), 128)
        assert torch.equal(model(x, subjects=people), together)


def test_eegnet_gets_all_its_weights_within_the_norm_limit():
    model = with_people(tiny())
    shake(*model.adapter.network.parameters(), by=0.5)
    first, second = (adaptable_layers(model.merged(name)) for name in "ab")
    assert len(first) == 5 and not any(torch.equal(first[key].weight, second[key].weight) for key in first)
    assert first["backbone.spatial"].weight.norm(dim=1).max().item() == pytest.approx(1)


def test_a_large_head_is_not_generated():
    backbone = tiny().backbone
    model = EEGClassifier(backbone, AutoHead.create("lorentz-attention", backbone.feature_spec, 2, projection=2048))
    assert all(term.name.startswith("backbone.") for term in model.add_adapter("hypernetwork").adapter.terms)


@torch.no_grad()
def test_the_controls_give_no_one_their_own_rest():
    adapter, rows = with_people(tiny()).adapter, torch.arange(4)
    shake(*adapter.network.parameters())
    own, adapter.control = adapter.vectors(rows), "shuffled"
    close(adapter.vectors(rows), own[[0, 2, 3, 1]])
    adapter.control = "constant"
    close(adapter.vectors(rows), own[[0, 0, 0, 0]])


def measured(trials):
    model = tiny(signal=trials.signal).add_adapter("hypernetwork-small")
    model.calibrate(trials)
    return model.adapter.people["connectivity"][1].numpy()


def test_rest_comes_from_before_the_cues_or_an_event_or_a_recording(tmp_path):
    path, quiet = tmp_path / "S001R03.edf", tmp_path / "S001R01.edf"
    (x, onsets), (other, _) = write_edf(path), write_edf(quiet, seed=1)
    cases = {
        None: [x[:, 100 * onset - 200 : 100 * onset] for onset in onsets],
        "T1": [x[:, 100 * onset : 100 * onset + 200] for onset in onsets[::2]],
        quiet: np.split(other, 10, 1),
    }
    for rest, stretches in cases.items():
        expected = connectivity_vector(np.stack(stretches), 100)
        np.testing.assert_allclose(measured(Trials.load(path, **CUT, rest=rest)), expected, atol=1e-4)


def arrays(rest, subjects="a", count=12):
    given = {"sfreq": 64, "ch_names": SIGNAL.ch_names, "unit": "uV", "subjects": subjects, "rest": rest}
    return Trials.from_arrays(coupled(5, count)[..., :128], np.resize(["left", "right"], count), **given)


def test_rest_comes_from_arrays():
    np.testing.assert_allclose(measured(arrays(coupled())), connectivity_vector(coupled(), 64), atol=1e-4)


def test_one_stretch_of_rest_is_not_enough():
    """Coherence over one stretch is 1 for every pair, whoever the person is."""
    with pytest.raises(EEGHeadsError, match="two stretches"):
        measured(arrays(coupled(count=1), count=1))
    with pytest.warns(Notice, match="few stretches"):
        measured(arrays(coupled(count=3), count=3))


@pytest.mark.parametrize("align", ["none", "ea"])
def test_without_rest_the_error_says_how_to_give_it(align):
    model = tiny()
    with pytest.raises(EEGHeadsError, match="--rest"):
        fit(tiny(), arrays(None), "hypereegnet", cv=0, epochs=1)
    fit(model, arrays(coupled()), "hypereegnet", cv=0, epochs=1, align=align)
    with pytest.raises(EEGHeadsError, match="--rest"):
        model.adapt(arrays(None, "new"))
    assert model.subjects == ["a"]
    with pytest.warns(Notice, match="average person"):
        model.predict(arrays(None, "new"))


def test_labels_move_only_that_persons_row():
    model = with_people(tiny())
    shake(*model.adapter.network.parameters())
    before = model.adapter.people["connectivity"].clone()
    fit_subject(model, arrays(None, "b"), epochs=1)
    assert (model.adapter.people["connectivity"] != before).any(1).tolist() == [False, False, True, False]


def test_a_new_person_adapts_from_rest_and_exports(cli, trials, tmp_path):
    tree, run, new = write_tree(tmp_path / "tree", runs=1), tmp_path / "run", tmp_path / "S009R01.edf"
    quick = ("--epochs", 2, "--set", "adapter_lr=1e-2")
    cli("fit", "hypereegnet", tree, "--events", "T1=left,T2=right", "--window", "0,1", *quick, "--out", run)
    assert json.loads((run / "metrics.json").read_text())["uses_rest"]
    write_edf(new, seed=99)
    for out, flags in (("own", ()), ("plain", ("--merge",)), ("event", ("--rest", "T1"))):
        cli("adapt", run, new, *flags, "--out", tmp_path / out)
    base, own, plain, event = (EEGClassifier.from_pretrained(tmp_path / n) for n in ("run", "own", "plain", "event"))
    person = base.load_trials(new)
    expected = base.predict_proba(person)
    assert not {"S001", "S009"} & set(base.subjects) and "S009" in own.subjects and plain.adapter is None
    for model in (own, plain):
        np.testing.assert_allclose(model.predict_proba(person), expected, atol=1e-5)
    assert not np.allclose(event.predict_proba(person), expected, atol=1e-5)
    cut = write_npz(tmp_path / "cut.npz", trials)
    assert "--rest" in cli("fit", "hypereegnet", cut, "--out", tmp_path / "no", status=2).stderr


@torch.no_grad()
def test_it_is_saved_without_its_backbone(tmp_path):
    model = with_people(tiny("spatiotemporal"))
    shake(*model.adapter.network.parameters())
    model.adapter.save_pretrained(tmp_path / "adapter")
    model.backbone.save_pretrained(tmp_path / "backbone")
    loaded, x = EEGClassifier.from_pretrained(tmp_path / "adapter", backbone=tmp_path / "backbone"), batch(model)
    assert torch.equal(loaded(x, subjects="b"), model(x, subjects="b"))
