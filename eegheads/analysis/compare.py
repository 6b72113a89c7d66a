"""`compare`: choose what to run side by side, and write the report."""

import json
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

from eegheads.analysis.report import figures, methods
from eegheads.analysis.report import tables as report_tables
from eegheads.analysis.report.fit import page_of
from eegheads.analysis.report.methods_model import model_sentences
from eegheads.analysis.report.page import Page
from eegheads.analysis.report.prose import Methods
from eegheads.backbones.base import BACKBONES
from eegheads.backbones.fixed.base import FixedBackbone
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, listing
from eegheads.evaluation.comparison import BASELINE as BASELINE
from eegheads.evaluation.comparison import MARKER as MARKER
from eegheads.evaluation.comparison import Comparison
from eegheads.evaluation.protocol import Protocol
from eegheads.evaluation.provenance import call, provenance, running
from eegheads.evaluation.results import Result
from eegheads.heads.base import HEADS
from eegheads.models.auto import is_architecture
from eegheads.tasks.base import TASKS, Task
from eegheads.tasks.classification import doubt_numbers
from eegheads.training.building import build_model
from eegheads.training.recipes import Recipe
from eegheads.utils.devices import Device, choose_device
from eegheads.utils.files import together, write_text
from eegheads.utils.moved import old_names

__getattr__ = old_names(__name__)


def usual_recipe(backbone: str) -> str:
    """Random weights must be trained; pretrained ones and fixed features are probed."""
    fixed = backbone in BACKBONES.names() and issubclass(BACKBONES[backbone], FixedBackbone)
    return "scratch" if is_architecture(backbone) and not fixed else "linear-probe"


def compare(
    trials: Trials,
    backbone: str | None = None,
    heads: Sequence[str] | None = None,
    out: str | Path | None = None,
    *,
    recipe: str | Path | Recipe | None = None,
    cv: int | str | None = None,
    split: str = "subject",
    seeds: Sequence[int] = (),
    backbones: Sequence[str] | None = None,
    recipes: Sequence[str | Path | Recipe] | None = None,
    random_weights: bool = False,
    task: str | None = None,
    device: Device = None,
    **settings: Any,
) -> dict[str, Any]:
    """Score heads, backbones or recipes on the same folds, and test which differences are more than noise.

    Where more than one of those is a list, every combination runs.

    Args:
        trials: Labelled trials, as (trials, channels, samples) in microvolts.
        backbone: The one backbone of all runs. By default, each recipe's own.
        heads: Names of heads. By default, each recipe's own.
        out: The folder for comparison.json, report.html and each run. A run that is there already is not redone.
        recipe: The one recipe of all runs. By default linear-probe, or scratch for a backbone that must be trained.
        cv: The number of folds, "loso" or such as "leave-8-out", as in `fit`. By default 4,
            or fewer if there are fewer groups.
        split: The groups to hold out: "dataset", "subject", "session", "run" or "block".
        seeds: Each method runs once for each. By default, once with the recipe's own seed.
        backbones: Architectures, named checkpoints, Hub ids or folders, in place of `backbone`.
        recipes: Names or .toml files, in place of `recipe`.
        random_weights: Beside each pretrained backbone, run the same network with random weights.
        task: "classification" (the default), "regression" or "multilabel".
        device: "cpu", "cuda", "cuda:N" or "mps". By default, the machine's accelerator if it has one.
        **settings: Changes to every recipe. `head.OPTION` goes to each head that has the option.

    Returns:
        The content of comparison.json. `methods` has each method's score, 95% `interval`, `per_subject` scores,
        trainable `parameters` of the head and `seconds`, the best first. It includes chance and a tangent-space
        baseline. `tests` has each pair's `difference`, corrected p-values and `verdict`.

    Examples:
        >>> from tempfile import TemporaryDirectory
        >>> from eegheads import compare, simulate
        >>> trials = simulate(subjects=4, trials_each=16, seconds=1.0, effect=0.8)
        >>> with TemporaryDirectory() as folder:
        ...     found = compare(trials, "rhythm-covariance", ["flatten"], folder, cv=2, solver="ridge")
        >>> sorted(found["methods"])
        ['chance', 'flatten', 'tangent space']
        >>> any(test["significant"] for test in found["tests"])  # four people are too few to show anything
        False
    """
    asked: dict[str, Any] = {"backbone": backbone, "heads": heads, "out": out, "recipe": recipe, "cv": cv}
    asked |= {"split": split, "seeds": seeds, "backbones": backbones, "recipes": recipes}
    command = call("compare", "trials", **asked, random_weights=random_weights, task=task, **settings)
    lists: dict[str, Any] = {"heads": heads, "backbones": backbones, "recipes": recipes}
    lists = {kind: names for kind, names in lists.items() if names is not None}
    for kind, names in lists.items():
        if isinstance(names, str) or not names or len(set(map(str, names))) < len(names):
            raise EEGHeadsError(f"A comparison needs a list of distinct {kind}, as in --{kind} A,B.")
    if not lists or out is None or cv == 0:
        raise EEGHeadsError(
            "A comparison needs --heads, --backbones or --recipes, a folder to write, and held-out groups."
        )
    if (backbone and backbones) or (recipe and recipes) or not (backbone or backbones or recipe or recipes):
        raise EEGHeadsError("Give --backbone or --backbones, or --recipe or --recipes, but not both forms of either.")
    if task is None:
        doubt_numbers(trials)
    out, posed = Path(out).expanduser(), TASKS[task or "classification"].of(trials)
    trials = posed.labelled(trials)
    plans = _plans(
        trials, posed, lists, {"recipes": recipe, "backbones": backbone, "heads": None}, settings, random_weights
    )
    seeds = list(dict.fromkeys(seeds)) or [list(plans.values())[-1].train.seed]
    title = " and ".join(lists).capitalize() + f" on {backbone}" * bool(backbone)
    if not recipes:
        title += f" by the recipe {listing(dict.fromkeys(each.name for each in plans.values()))}"
    protocol = Protocol.choose(trials, None, cv, split, False)
    comparison = Comparison(trials, posed, protocol, out, choose_device(device), _describe)
    with running(command):
        runs = comparison.run(plans, seeds)
    result = comparison.summary(runs, title, seeds)
    with together(out):
        write_text(out / "comparison.json", json.dumps(result, indent=2) + "\n")
        _write_page(result, {name: each[0] for name, each in runs.items()}, provenance(command), out / "report.html")
    return result


def _plans(
    trials: Trials,
    task: Task,
    lists: dict[str, Any],
    unvaried: dict[str, Any],
    settings: dict[str, Any],
    random_weights: bool,
) -> dict[str, Recipe]:
    """The recipe of each combination, under a name that says what varies."""
    plans, heads = {}, lists.get("heads", ())
    for chosen in product(*(lists.get(kind) or [one] for kind, one in unvaried.items())):
        plan = _plan(chosen[0], chosen[1], chosen[2], heads, settings)
        if plan.search.candidates and (heads or "recipes" not in lists):
            raise EEGHeadsError(f"{plan.name} chooses its own heads. Compare it with --recipes, and without --heads.")
        words = {"recipes": plan.name, "backbones": chosen[1], "heads": chosen[2]}
        varied = [kind for kind in words if len(lists.get(kind) or ()) > 1] or list(lists)[:1]
        if (name := " + ".join(str(words[kind]) for kind in varied)) in plans:
            raise EEGHeadsError(f"Two of the recipes are called {plan.name}. Rename one of the files.")
        plans[name], model = plan, build_model(plan, trials, task=task)  # a wrong name is refused before any training
        if random_weights and not plan.search.candidates and model.backbone.origin:
            plans[f"{name}, random weights"] = Recipe.load(plan, {"backbone.random_weights": True})
    if random_weights and not any(plan.backbone.get("random_weights") for plan in plans.values()):
        raise EEGHeadsError("--random-weights needs a pretrained backbone to stand beside. Give one, or drop it.")
    return plans


def _plan(
    recipe: Any, backbone: str | None, head: str | None, heads: Sequence[str], settings: dict[str, Any]
) -> Recipe:
    """`head.OPTION` goes to each head that has such an option."""

    def takes(name: str, key: str) -> bool:
        return key.removeprefix("head.") in HEADS[name].defaults()

    others = [
        key
        for key in settings
        if head and key.startswith("head.") and not takes(head, key) and any(takes(name, key) for name in heads)
    ]
    parts = {key: value for key, value in {"backbone": backbone, "head": head}.items() if value is not None}
    return Recipe.load(
        recipe or usual_recipe(str(backbone)), {k: v for k, v in settings.items() if k not in others} | parts
    )


def _describe(result: Result, folder: Path) -> dict[str, Any]:
    """Write the report of one run, and return what the report of the comparison takes from it."""
    page, metrics, citing = page_of(result), result.metrics, Methods()
    page.write(folder / "report.html")
    sentences = [methods.filtering(metrics["study"]["data"]), *model_sentences(metrics, citing)]
    return {
        "panels": {name: figures.inline(picture) for name, picture in page.pictures.items()},
        "sentences": list(filter(None, [*sentences, *methods.use_of_test_data(metrics)])),
        "cited": citing.cited,
    }


def _write_page(result: dict[str, Any], runs: dict[str, dict[str, Any]], made: dict[str, Any], path: Path) -> None:
    text = methods.of_comparison(result, {name: run for name, run in runs.items() if "sentences" in run}, made)
    content = {"result": result, "runs": {name: run["panels"] for name, run in runs.items() if "panels" in run}}
    pictures = {"scores": figures.ranking(result["methods"], result["metric"])}
    Page("comparison", report_tables.of_comparison(result, made), text, pictures, content).write(path)
