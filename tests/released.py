"""What a release promises: its interface, and the layout of what it saves.

    python tests/released.py

adds what is new to the records in tests/records/. It never changes or removes a record.

    python tests/released.py FOLDER

also records each module of the released package in FOLDER, and the public names that it defines.
"""

import ast
import inspect
import json
import sys
import tempfile
import warnings
from dataclasses import fields
from pathlib import Path

import torch
import typer
from safetensors.torch import load_file

import eegheads
from eegheads import AutoHead, FeatureSpec, build_model, fit
from eegheads.adapters.base import ADAPTERS
from eegheads.backbones.base import BACKBONES
from eegheads.cli import app
from eegheads.data.simulate import simulate
from eegheads.heads.base import HEADS
from eegheads.hub.format import FORMAT_VERSION
from eegheads.training.recipes import Recipe, SearchSettings
from eegheads.utils import resources

sys.path.append(str(Path(__file__).with_name("support")))  # for when this file runs as a script
from tiny_models import tiny

RECORDS = Path(__file__).parent / "records"
INTERFACE, FORMAT = RECORDS / "interface.jsonl", RECORDS / f"format-{FORMAT_VERSION}.jsonl"
NAMES = RECORDS / "names.jsonl"


def read(path):
    return dict(map(json.loads, path.read_text().splitlines())) if path.exists() else {}


def arguments(function):
    """Each name, after a * if it cannot be given by position, and before a ! if it must be given."""
    return [
        "*" * (p.kind not in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD))
        + p.name
        + "!" * (p.default is p.empty and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL))
        for p in inspect.signature(function).parameters.values()
    ]


def breaks(old, new):
    """Why a call that fitted the `old` arguments may not fit the `new` ones."""
    by_position = [[name.rstrip("!") for name in names if name[0] != "*"] for names in (old, new)]
    gone = {name.strip("*!") for name in old} - {name.strip("*!") for name in new}
    required = [{name.strip("*!") for name in names if name[-1] == "!"} for names in (old, new)]
    moved = ["the order changed"] * (by_position[0] != by_position[1][: len(by_position[0])])
    return [*(f"{name} is gone" for name in gone), *(f"{n} is required" for n in required[1] - required[0]), *moved]


def _own(registry):
    return [name for name in registry.names() if registry[name].__module__.startswith("eegheads.")]


def _members(name, kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("eegheads")]
    for member in sorted({key for base in ours for key in (*vars(base), *inspect.get_annotations(base))}):
        value = getattr(kind, member, None)
        if member in ("__init__", "__getitem__", "__len__") or not member.startswith("_"):
            yield f"{name}.{member}", arguments(value) if inspect.isroutine(value) else []


def interface():
    found = {}
    for name, value in ((name, getattr(eegheads, name)) for name in eegheads.__all__):
        found |= {name: [], **dict(_members(name, value))} if inspect.isclass(value) else {name: arguments(value)}
    for registry in (BACKBONES, HEADS, ADAPTERS):
        found |= {f"{registry.kind} {name}": arguments(registry[name].__init__) for name in _own(registry)}
    found |= {f"{kind}/{name}": [] for kind in ("recipes", "adapters") for name in resources.shipped(kind)}
    for section in ("data", "train", "pretrain", "search"):
        found[f"[{section}]"] = [f"*{each.name}" for each in fields(getattr(Recipe(""), section))]
    for name, command in typer.main.get_command(app).commands.items():
        words = [(word, p.required) for p in command.params for word in (*p.opts, *p.secondary_opts)]
        found[f"eegheads {name}"] = ["*" * word.startswith("-") + word + "!" * required for word, required in words]
    return found


def _defined(statement):
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        return [statement.name]
    targets = [statement.target] if isinstance(statement, ast.AnnAssign) else getattr(statement, "targets", [])
    nodes = (node for target in targets for node in ast.walk(target))
    return [node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)]


def names_in(package):
    """The public functions, classes and constants of each module, read from the source in the folder `package`."""
    found = {}
    for path in (path for path in package.rglob("*.py") if path.stem != "__main__"):
        module = ".".join(("eegheads", *path.relative_to(package).with_suffix("").parts)).removesuffix(".__init__")
        names = {name for statement in ast.parse(path.read_text("utf-8")).body for name in _defined(statement)}
        found[module] = sorted(name for name in names if not name.startswith("_"))
    return found


def _parts():
    for name in _own(BACKBONES):
        yield f"backbone {name}", tiny(name).backbone
    for name in _own(HEADS):
        yield f"head {name}", AutoHead.create(name, FeatureSpec(3, 4, 6), 2)
    trials = simulate(subjects=3, trials_each=6, seconds=1.0, sfreq=100.0)
    trials = trials.with_rest(trials)
    candidates = {"only": {"backbone": {"name": "spectrum", "domain_norm": "emphasize"}}}
    for name, recipe, settings in [
        ("model with moments", "heegnet", {}),
        ("model with stma", "scratch", {"align": "stma"}),
        ("model with subject-lora", "scratch", {"adapter": "subject-lora"}),
        ("model with a hypernetwork", "hypereegnet", {"adapter": "hypernetwork-small"}),
        ("model with a shared LoRA", "lora", {"backbone": "eegnet"}),
        ("blend", Recipe("auto", search=SearchSettings("quick", candidates)), {"align": "ea"}),
    ]:
        model = fit(build_model(recipe, trials, **settings), trials, recipe, cv=0, epochs=1, **settings).model
        model.evaluation = {}
        yield name, model
        if name == "model with subject-lora":
            yield "subject", model.subject_adapter("sim01")
        if name == "blend":
            yield "blend subject", model.subject_adapter("sim01")


def layouts():
    """The config, and the type and shape of each tensor, of one saved part of each kind."""
    found = {}
    torch.manual_seed(0)
    for name, part in _parts():
        with tempfile.TemporaryDirectory() as folder:
            part.save_pretrained(folder)
            tensors = load_file(Path(folder, "model.safetensors"))
            shapes = {key: [str(t.dtype).removeprefix("torch."), *t.shape] for key, t in sorted(tensors.items())}
            names = {key: bytes(t.tolist()).decode() for key, t in tensors.items() if key.endswith(".roster")}
            config = json.loads(Path(folder, "config.json").read_text())
            found[name] = {"config": config, "tensors": shapes, "names": names}
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    RECORDS.mkdir(exist_ok=True)
    promised = read(INTERFACE)
    grown = {name: new for name, new in interface().items() if not breaks(promised.get(name, new), new)}
    names = read(NAMES)
    for folder in sys.argv[1:]:
        names |= {module: sorted({*new, *names.get(module, ())}) for module, new in names_in(Path(folder)).items()}
    for path, records in ((INTERFACE, promised | grown), (FORMAT, layouts() | read(FORMAT)), (NAMES, names)):
        path.write_text("".join(json.dumps(item, separators=(",", ":")) + "\n" for item in sorted(records.items())))
