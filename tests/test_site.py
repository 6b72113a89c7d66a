"""The site builds strictly, needs no other host, holds the whole interface, and can be searched from disk."""

import html
import re
import runpy
import subprocess
from pathlib import Path

import pytest
import typer
from browser import headless

import eegheads
from eegheads.backbones.checkpoints import published
from eegheads.cli import app
from eegheads.utils import resources

pytest.importorskip("material", reason="the extra docs is not installed")
pytest.importorskip("mkdocstrings", reason="the extra docs is not installed")

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    from mkdocs.commands.build import build
    from mkdocs.config import load_config

    folder = tmp_path_factory.mktemp("site")
    config = load_config(str(ROOT / "mkdocs.yml"), site_dir=str(folder))
    assert config.strict
    config.plugins.on_startup(command="build", dirty=False)
    build(config)
    return folder


def text_of(page):
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", page.read_text("utf-8").partition("<article")[2])).split())


def test_no_page_loads_anything_from_another_host_or_a_missing_file(site):
    pages = [page for page in site.rglob("*.html") if page.name != "404.html"]
    pattern = r'<(?:script|link|img|iframe)\b[^>]*\b(?:src|href)="([^"]+)"'
    loaded = {(page.parent, address) for page in pages for address in re.findall(pattern, page.read_text("utf-8"))}
    assert len(pages) > 50 and any(address.endswith(".svg") for _, address in loaded)
    assert [address for folder, address in loaded if not (folder / address).is_file()] == []


def test_the_reference_holds_every_public_name(site):
    pages = "".join(page.read_text("utf-8") for page in site.glob("reference/api-*.html"))
    wanted = [*eegheads.__all__, "Model.predict", "Model.adapt", "Network.prepare", "Model.push_to_hub", "Trials.load"]
    assert [name for name in wanted if f'id="eegheads.{name}"' not in pages] == []


def test_the_reference_holds_what_the_code_has(site):
    pages = {page.stem: text_of(page) for page in site.glob("reference/*.html")}
    commands = typer.main.get_command(app).commands
    flags = {flag for each in commands.values() for option in each.params for flag in option.opts if flag[0] == "-"}
    for page, names in {
        "commands": [*(f"eegheads {name}" for name in commands), *flags],
        "recipes": resources.shipped("recipes"),
        "checkpoints": published(),
    }.items():
        assert [name for name in names if name not in pages[page]] == []
    assert "train.batch_size 32 The most trials in a batch. a whole number of at least 1" in pages["settings"]
    assert re.search(r"k_prime a whole number [a-z\d ]+? 3 ", pages["parts"])


def test_a_setting_without_a_meaning_stops_the_build():
    from mkdocs.exceptions import PluginError

    page = (ROOT / "docs/reference/settings.md").read_text("utf-8").replace("| `train.clip` |", "| `train.clap` |")
    with pytest.raises(PluginError, match=r"train\.clap, train\.clip"):
        runpy.run_path(str(ROOT / "docs/site/reference.py"))["filled"](page)


def test_a_browser_searches_the_site_from_disk(site, tmp_path):
    address = f"{(site / 'reference/parts.html').as_uri()}?q=hypnogram"
    command = [*headless(tmp_path / "profile"), "--virtual-time-budget=20000", "--dump-dom", address]
    page = subprocess.run(command, check=True, capture_output=True, text=True, timeout=120).stdout
    assert re.search(r'href="[^"]*your-data\.html[^"]*" class="md-search-result__link"', page)
