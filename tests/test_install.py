"""The package works away from its checkout: from a built wheel, and from a git URL. Nothing is downloaded."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from recordings import write_npz

pytest.importorskip("hatchling")

ROOT = Path(__file__).parents[1]
OFFLINE = ("-q", "--no-deps", "--no-build-isolation", "--no-index", "--disable-pip-version-check")
DATA = ("adapters", "recipes", "model_cards")


def pip(command, *arguments):
    subprocess.run([sys.executable, "-m", "pip", command, *OFFLINE, *arguments], check=True)


def files_in(folder):
    paths = (path for path in folder.rglob("*") if path.is_file() and "__pycache__" not in path.parts)
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def run(site, *command):
    """With the installed copy ahead of any other, in a folder that holds nothing of the project."""
    place = {"cwd": site.parent, "env": os.environ | {"PYTHONPATH": str(site)}}
    return subprocess.check_output([sys.executable, *map(str, command)], text=True, **place)


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    pip("wheel", "--wheel-dir", folder, ROOT)
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="module")
def from_wheel(wheel, tmp_path_factory):
    site = tmp_path_factory.mktemp("from-wheel") / "site"
    pip("install", "--target", site, wheel)
    return site


@pytest.fixture(scope="module")
def from_git(tmp_path_factory):
    """A repository of the working tree as it is now, less what git ignores."""
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    home = tmp_path_factory.mktemp("from-git")
    subprocess.run(["git", "init", "-q", "--bare", home / "eegheads.git"], check=True)
    git = ["git", f"--git-dir={home / 'eegheads.git'}", f"--work-tree={ROOT}"]
    git += ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    for command in (["add", "."], ["commit", "-q", "-m", "The working tree"]):
        subprocess.run([*git, *command], cwd=ROOT, check=True)
    pip("install", "--target", home / "site", f"git+{(home / 'eegheads.git').as_uri()}")
    return home / "site"


def test_the_wheel_installs_one_name_with_every_file_inside(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    assert {name.partition("/")[0] for name in names if ".dist-info/" not in name} == {"eegheads"}
    expected = {f"eegheads/{name}" for name in files_in(ROOT / "eegheads")}
    expected |= {f"eegheads/_files/{folder}/{name}" for folder in DATA for name in files_in(ROOT / folder)}
    assert {name for name in names if name.startswith("eegheads/")} == expected
    assert {"eegheads/analysis/report/pages/fit.html", "eegheads/py.typed"} <= names
    assert "eegheads/_files/model_cards/template.md" in names


def test_both_ways_install_the_same_files_and_use_their_own(from_wheel, from_git):
    assert files_in(from_wheel / "eegheads") == files_in(from_git / "eegheads")
    for site in (from_wheel, from_git):
        root = run(site, "-c", "from eegheads.utils.resources import ROOT; print(ROOT)")
        assert Path(root.strip()) == site / "eegheads/_files"


def test_the_demo_runs_from_the_wheel(from_wheel):
    said = run(from_wheel, from_wheel / "bin/eegheads", "demo")
    assert "Simulated" in said and "40 of 40" in said


def test_a_fit_runs_from_the_git_url(from_git, trials, tmp_path):
    data, out = write_npz(tmp_path / "trials.npz", trials), tmp_path / "run"
    run(from_git, from_git / "bin/eegheads", "fit", "scratch", data, "--epochs", 1, "--out", out)
    assert json.loads((out / "metrics.json").read_text())["per_subject"].keys() == {"sim01", "sim05"}
    assert "Lawhern" in (out / "README.md").read_text() and "<html" in (out / "report.html").read_text()
