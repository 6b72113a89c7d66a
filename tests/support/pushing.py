"""Trained models to push, and ways to look at what arrived."""

import re

import numpy as np
import pytest
from stand_ins import official, saved

from eegheads import build_model, fit
from eegheads.data.simulate import simulate

FILES = {".gitattributes", "README.md", "config.json", "model.safetensors"}
PEFT_FILES = {"adapter_config.json", "adapter_model.safetensors"}
EVERYONE = simulate(subjects=5, trials_each=12, sfreq=100.0, effect=0.8)
EVERYONE = EVERYONE.with_rest(EVERYONE)
KNOWN, STRANGER = EVERYONE[EVERYONE.subjects != "sim05"], EVERYONE[EVERYONE.subjects == "sim05"]
CANDIDATES = """
description = "Two candidates"
data = { band = [1, 40], align = "ea", adaptation = "offline" }
[search.candidates]
centred = { backbone = { name = "rhythm-covariance", domain_norm = "center" } }
spectrum = { backbone = { name = "spectrum", domain_norm = "standardize" } }
"""


def trained(recipe, **settings):
    return fit(build_model(recipe, KNOWN, **settings), KNOWN, recipe, **settings).model


@pytest.fixture(scope="session")
def models(tmp_path_factory):
    """Between them these hold every kind of table that describes people."""
    recipe = tmp_path_factory.mktemp("recipes") / "two.toml"
    recipe.write_text(CANDIDATES)
    return {
        "subject-lora": trained("scratch", epochs=1, adapter="subject-lora", align="ea"),
        "hypernetwork": trained("hypereegnet", epochs=1, **{"adapter.hidden": [4, 4]}),
        "heegnet": trained("heegnet", epochs=1),
        "blend": trained(recipe),
    }


@pytest.fixture
def logged_in(hub, monkeypatch):
    monkeypatch.setenv("HF_TOKEN", hub.token)


def commits(hub, name):
    return len(hub.repos[name].commits) - 1  # the first comes with the repository


def everything(hub):
    """Every byte of every commit."""
    return b"".join(data for repo in hub.repos.values() for files in repo.commits.values() for data in files.values())


def snippet(hub, name):
    """Run the usage example of a pushed card."""
    names = {}
    exec(re.search(r"```python\n(.*?)```", hub.files(name)["README.md"].decode(), re.DOTALL)[1], names)
    return names


def same(first, second, trials=STRANGER):
    return np.array_equal(first.predict_proba(trials), second.predict_proba(trials))


def on_published(hub, tmp_path, recipe, **settings):
    if "lab/base" not in hub.repos:
        hub.publish("lab/base", {"pytorch_model.bin": saved(official("cbramod"), tmp_path / "base.pth").read_bytes()})
    return trained(recipe, backbone="lab/base", epochs=1, **settings)
