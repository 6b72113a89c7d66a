"""Each kind of part travels through the loopback Hub, with its card."""

import copy
import os
import re
import subprocess
import sys

import numpy as np
import pytest
import torch
from huggingface_hub import ModelCard
from pushing import EVERYONE, FILES, PEFT_FILES, commits, on_published, same, snippet
from recordings import write_npz
from tiny_models import around, shake, tiny

from eegheads import AutoBackbone, EEGClassifier, EEGHeadsError, Trials

pytestmark = pytest.mark.usefixtures("logged_in")


PULL = """
import numpy as np
from eegheads import AutoBackbone, EEGClassifier, Trials

trials = Trials.load("trials.npz")
trials = trials.with_rest(trials)
answers = {"backbone": AutoBackbone.from_pretrained("me/backbone").encode(trials).tokens.numpy()}
for name in ("model", "head", "lora", "hypernetwork", "blend"):
    answers[name] = EEGClassifier.from_pretrained(f"me/{name}").predict_proba(trials)
model = EEGClassifier.from_pretrained("me/anonymous")
person = model.load_subject("me/person")
answers["person"] = model.predict_proba(trials[trials.subjects == person])
np.savez("answers.npz", **answers)
"""


def test_each_kind_goes_in_one_commit_and_a_new_process_pulls_it(hub, models, tmp_path, capsys):
    whole, probe = models["subject-lora"], on_published(hub, tmp_path, "linear-probe")
    lora = on_published(hub, tmp_path, "lora")
    hyper = on_published(hub, tmp_path, "linear-probe", adapter="hypernetwork", **{"adapter.hidden": [4, 4]})
    shake(*hyper.adapter.network.parameters())
    backbone = copy.deepcopy(whole.backbone)
    pieces = {
        "model": (whole, whole),
        "head": (probe.head, probe),
        "lora": (lora.shared_lora(), lora),
        "hypernetwork": (hyper.adapter, hyper),
        "blend": (models["blend"], models["blend"]),
    }
    for name, (piece, _) in pieces.items():
        url = piece.push_to_hub(f"me/{name}", include_people=True)
        assert url == f"{hub.url}/me/{name}/commit/{hub.repos[f'me/{name}'].branches['main']}"
    backbone.push_to_hub("me/backbone")
    whole.push_to_hub("me/anonymous")
    whole.subject_adapter("sim02").push_to_hub("me/person")
    for name in hub.repos.keys() - {"lab/base"}:
        assert commits(hub, name) == 1
        assert hub.files(name).keys() == FILES | (PEFT_FILES if name == "me/lora" else set())
    assert len(hub.files("me/head")["model.safetensors"]) < 20_000

    write_npz(tmp_path / "trials.npz", EVERYONE)
    empty = {"HF_HOME": str(tmp_path / "home"), "HF_HUB_CACHE": str(tmp_path / "home/hub")}
    subprocess.run([sys.executable, "-c", PULL], cwd=tmp_path, env=os.environ | hub.env | empty, check=True)
    trials = Trials.load(tmp_path / "trials.npz")
    trials, own = trials.with_rest(trials), trials[trials.subjects == "sim02"]
    expected = {name: model.predict_proba(trials) for name, (_, model) in pieces.items()}
    expected |= {"backbone": backbone.encode(trials).tokens.numpy(), "person": whole.predict_proba(own)}
    with np.load(tmp_path / "answers.npz") as answers:
        for name, values in expected.items():
            np.testing.assert_allclose(answers[name], values, atol=1e-6, err_msg=name)
    assert not same(EEGClassifier.from_pretrained("me/anonymous"), whole, own)

    for name in (*pieces, "backbone"):
        capsys.readouterr()
        snippet(hub, f"me/{name}")
        assert re.match(r"\['(left|right)'|torch.Size\(\[8,", capsys.readouterr().out), name
    assert snippet(hub, "me/person")["with_this_person"]("me/anonymous").subjects == ["sim02"]
    assert ModelCard(hub.files("me/lora")["README.md"].decode()).data.base_model == "lab/base"


def test_the_card_has_metadata_contract_protocol_and_citations(hub, models):
    model = models["heegnet"]
    model.push_to_hub("me/hands", license="cc-by-4.0")
    card = ModelCard(hub.files("me/hands")["README.md"].decode())
    assert (card.data.library_name, card.data.license) == ("eegheads", "cc-by-4.0")
    assert {"eeg", "eegnet", "heegnet", "eegheads-model"} <= set(card.data.tags)
    results = {result.metric_type: result.metric_value for result in card.data.eval_results}
    assert results["balanced_accuracy"] == round(model.evaluation["balanced_accuracy"], 4)
    for text in (
        '"C3"',
        f"{model.signal.sfreq:g} Hz",
        '["left", "right"]',
        "unseen subjects",
        "Transductive: **yes**",
        "Lawhern",
    ):
        assert text in card.text
    assert "not a medical device" in card.text


def test_the_card_of_a_named_checkpoint_gives_its_repository_licence_and_corpora(hub):
    model = tiny("labram", "linear")
    model.backbone.origin = {"source": "labram-base", "fingerprint": model.backbone.fingerprint()}
    model.head.push_to_hub("me/head")
    card = ModelCard(hub.files("me/head")["README.md"].decode())
    assert (card.data.base_model, card.data.license) == ("braindecode/labram-pretrained", "mit")
    assert "Siena Scalp EEG" in card.text and "has not been scored" in card.text


def test_the_snippet_of_a_head_without_a_published_backbone(hub, capsys):
    tiny().head.push_to_hub("me/head")
    assert snippet(hub, "me/head")["head"].name == "flatten" and "tensor([[" in capsys.readouterr().out


def test_pushing_a_backbone_lets_its_head_travel_alone(hub):
    model = tiny(signal=EVERYONE.signal)
    model.backbone.push_to_hub("me/backbone")
    model.head.push_to_hub("me/head")
    tiny(signal=EVERYONE.signal).backbone.push_to_hub("me/backbone")
    assert same(EEGClassifier.from_pretrained("me/head"), model)


@pytest.mark.parametrize("kind", ["head", "lora", "adapter", "subject"])
def test_a_part_on_another_backbone_names_both(kind, hub):
    model, other = tiny(), tiny()
    model.backbone.push_to_hub("me/own")
    other.backbone.push_to_hub("me/other")
    model.add_lora().add_adapter("subject-lora").adapter.people.add(["ann"])
    pieces = {"head": model.head, "lora": model.shared_lora(), "adapter": model.adapter}
    pieces.get(kind, model.subject_adapter("ann")).push_to_hub("me/part")
    both = f"me/own .weights {model.backbone.fingerprint()}.*me/other .weights {other.backbone.fingerprint()}"
    with pytest.raises(EEGHeadsError, match=both):
        other.load_subject("me/part") if kind == "subject" else EEGClassifier.from_pretrained("me/part", "me/other")


def test_parts_that_share_a_backbone_keep_their_own_lora(tmp_path):
    base = tiny(signal=EVERYONE.signal).backbone
    models = [around(copy.deepcopy(base)) for _ in range(3)]
    for number, model in enumerate(models):
        if number < 2:
            shake(*(p for name, p in model.add_lora().named_parameters() if ".lora_" in name))
        model.head.save_pretrained(tmp_path / str(number))
    for given in (base, models[0].backbone):
        loaded = [EEGClassifier.from_pretrained(tmp_path / str(number), given) for number in range(3)]
        assert all(map(same, loaded, models))
    assert base.lora is None and models[0].backbone.lora is not None


def test_a_model_on_another_librarys_module_loads_as_its_card_says(hub):
    def module():
        return torch.nn.Conv1d(8, 4, 25, 25)

    model = around(AutoBackbone.from_module(module(), EVERYONE.signal, axes="wp"))
    model.push_to_hub("me/model")
    model.backbone.push_to_hub("me/backbone")
    assert same(snippet(hub, "me/model")["around"](module()), model)
    assert snippet(hub, "me/backbone")["around"](module()).fingerprint() == model.backbone.fingerprint()
