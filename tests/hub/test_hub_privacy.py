"""A push says nothing of people or of this computer unless asked."""

import copy
import json
import re
import warnings
from dataclasses import replace

import pytest
from pushing import FILES, PEFT_FILES, STRANGER, commits, everything, same
from recordings import write_tree
from safetensors.torch import load
from stand_ins import official, saved
from tiny_models import tiny

from eegheads import Blend, EEGClassifier, EEGHeadsError, Notice, fit_subject

pytestmark = pytest.mark.usefixtures("logged_in")


@pytest.mark.parametrize(
    ("name", "phrase"),
    [
        ("subject-lora", r"adapters or rest features of \d subjects; the domain statistics of \d sessions"),
        ("hypernetwork", r"rest features of \d subjects"),
        ("heegnet", "domain statistics"),
        ("blend", "domain statistics"),
    ],
)
def test_a_push_leaves_people_out_says_so_and_still_predicts(name, phrase, hub, models):
    model = models[name]
    assert isinstance(model, Blend) == (name == "blend")
    with pytest.warns(Notice, match=f"Left out.*{phrase}.*subject names; per-subject scores.*include_people"):
        model.push_to_hub("me/model")
    if name != "blend":
        model.head.push_to_hub("me/head")
        copy.deepcopy(model.backbone).push_to_hub("me/backbone")
    sent = everything(hub)
    assert not re.search(rb"sim0\d|per_subject", sent)
    whole, public = model.to_saved().tensors, load(hub.files("me/model")["model.safetensors"])
    tables = [key for key in whole if re.search(r"\.(people|domains)\.(?!roster|count)", key)]
    assert tables and all(len(public[key]) == 1 < len(whole[key]) for key in tables)
    rows = [row for key in tables for row in whole[key][1:] if row.numel() > 3 and row.std() > 0]
    assert rows and not any(row.detach().numpy().tobytes() in sent for row in rows)
    loaded = EEGClassifier.from_pretrained("me/model")
    assert loaded.subjects == [] and model.subjects and model.evaluation["per_subject"]
    assert same(loaded, model)


def test_one_persons_adapter_names_no_one_else(hub, models):
    model = copy.deepcopy(models["heegnet"])
    fit_subject(model, STRANGER, epochs=1)
    model.subject_adapter("sim05").push_to_hub("me/person")
    assert set(re.findall(rb"sim0\d", everything(hub))) == {b"sim05"}
    models["heegnet"].push_to_hub("me/model")
    public = EEGClassifier.from_pretrained("me/model")
    assert public.load_subject("me/person") == "sim05" and same(public, model)
    with pytest.raises(EEGHeadsError, match="load_subject"):
        EEGClassifier.from_pretrained("me/person")


def test_a_public_hypernetwork_still_says_when_rest_is_missing(hub, models):
    models["hypernetwork"].push_to_hub("me/model")
    with pytest.warns(Notice, match="Too little rest of sim05"):
        EEGClassifier.from_pretrained("me/model").predict(replace(STRANGER, find_rest=lambda: None))


def test_a_public_model_still_counts_as_trained(hub, models):
    models["heegnet"].push_to_hub("me/model")
    model = EEGClassifier.from_pretrained("me/model")
    model.calibrate(STRANGER)
    assert model.backbone.scale == models["heegnet"].backbone.scale


def test_weights_from_one_person_are_called_personal(hub):
    model = tiny()
    with warnings.catch_warnings(action="error", category=Notice):
        model.push_to_hub("me/model")
    model.backbone.record_subjects(["ann"])
    with pytest.warns(Notice, match="one person only"):
        model.push_to_hub("me/model")


def test_a_model_merged_for_one_person_goes_only_when_asked(hub, models, cli, tmp_path):
    model = models["subject-lora"]
    model.merged("sim02").save_pretrained(tmp_path)
    for part in ((), ("--part", "backbone"), ("--part", "head")):
        assert "cannot be left out" in cli("push", tmp_path, "me/model", *part, status=2).stderr
    assert not hub.repos
    cli("push", tmp_path, "me/model", "--include-people")
    model.merged().push_to_hub("me/plain")
    assert commits(hub, "me/model") == commits(hub, "me/plain") == 1


def test_the_command_sends_no_path_name_or_other_file(hub, cli, tmp_path):
    home = tmp_path / "secret-place"
    recipe, run = home / "mine.toml", home / "run"
    write_tree(home / "recordings")
    recipe.write_text('extends = "lora"\ndescription = "Mine"\n')
    cut = ("--events", "T1=left,T2=right", "--window", "0,1", "--rest", home / "recordings")
    parts = ("--backbone", saved(official("cbramod"), home / "base.pth"), "--adapter", "subject-lora")
    cli("fit", recipe, home / "recordings", *cut, *parts, "--epochs", 1, "--out", run)
    (run / "adapter_config.json").write_text(json.dumps({"base_model_name_or_path": str(home)}))
    said = cli("push", run, "me/model", "--message", "First")
    assert "Left out of the push" in said.stderr and f"{hub.url}/me/model/commit/" in said.stdout
    assert hub.files("me/model").keys() == FILES | PEFT_FILES
    for part in ("backbone", "head", "lora", "adapter"):
        cli("push", run, f"me/{part}", "--part", part, "--private")
        assert json.loads(hub.files(f"me/{part}")["config.json"])["kind"] == part and hub.repos[f"me/{part}"].private
    assert not re.search(rb"S00\d[^\x80-\xff]{3}|secret-place|\.edf|" + tmp_path.name.encode(), everything(hub))
    cli("push", run, "me/person", "--subject", "S002")
    cli("push", run, "me/all", "--include-people")
    assert EEGClassifier.from_pretrained("me/model").load_subject("me/person") == "S002"
    assert EEGClassifier.from_pretrained("me/all").subjects == EEGClassifier.from_pretrained(run).subjects != []
    for arguments, message in {
        ("--part", "hed"): "Did you mean 'head'",
        ("--subject", "S009"): "knows no subject",
        ("--part", "head", "--subject", "S002"): "Give one of them",
    }.items():
        assert message in cli("push", run, "me/never", *arguments, status=2).stderr
    assert "me/never" not in hub.repos
