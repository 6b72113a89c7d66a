"""The manual's code runs, its commands parse, its links lead somewhere, and each part has its card."""

import re
import shlex
from pathlib import Path

import pytest
import typer
from recordings import write_edf
from stand_ins import official, saved

from eegheads import build_model, fit
from eegheads.adapters.base import ADAPTERS
from eegheads.backbones import checkpoints
from eegheads.backbones.base import BACKBONES
from eegheads.cli import app
from eegheads.heads.base import HEADS
from eegheads.utils.options import option_types

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("docs/reference/*.md")])
#: test_tutorials.py runs their code.
TUTORIALS = sorted(ROOT.glob("docs/tutorials/*.md"))
REGISTRIES = (BACKBONES, HEADS, ADAPTERS)
PARTS = {name + "/" + registry.kind: registry[name] for registry in REGISTRIES for name in registry.names()}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


@pytest.fixture
def weights(page, request, tmp_path):
    """The real ones for a page that loads Chronos, and else a stand-in for LaBraM's."""
    if "chronos-bolt" in "".join(blocks(page, "python")):
        return request.getfixturevalue("chronos") / "model.safetensors"
    return saved(official("labram"), tmp_path / "stand-in.pth")


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_the_python_of_a_page_runs(page, weights, trials, hub, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HF_TOKEN", hub.token)
    monkeypatch.setattr(checkpoints, "download", lambda *_, **__: weights)
    for registry in REGISTRIES:  # a page may register a plug-in
        copy = dict(registry._classes)
        for attribute in ("_classes", "_registered"):
            monkeypatch.setattr(registry, attribute, copy)
    for subject in range(5):
        write_edf(tmp_path / "recordings" / f"S00{subject}R01.edf", subject, trials.signal.ch_names, seconds=22)
    newcomer = trials.subjects == trials.subjects[-1]
    names = {"trials": trials[~newcomer], "new_trials": trials[newcomer], "__name__": "page"}
    fit(build_model("scratch", trials), names["trials"], "scratch", epochs=1).save("run")
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)


def test_the_commands_in_the_manual_parse():
    commands = typer.main.get_command(app).commands
    shell = "\n".join(block for page in PAGES for block in blocks(page, "(?:sh|bash|console)")).replace("\\\n", " ")
    lines = re.findall(r"^(?:\S*/)?eegheads (.*)", shell, re.MULTILINE)
    assert len(lines) > 10
    for name, *arguments in (shlex.split(line, comments=True) for line in lines):
        commands[name].make_context(name, [re.sub(r"\$\w+", "0", word) for word in arguments])


@pytest.mark.parametrize("page", PAGES + TUTORIALS, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("key", PARTS)
def test_a_part_has_a_card_that_names_its_options(key):
    card = (ROOT / "model_cards" / f"{key.split('/')[0]}.md").read_text("utf-8")
    options = option_types(PARTS[key]).keys() - {"signal", "spec", "num_labels", "model"}
    assert [option for option in options if f"`{option}`" not in card] == []
