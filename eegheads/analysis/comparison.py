"""`compare`: choose what to run side by side, and write the report."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from eegheads.analysis import figures, report
from eegheads.backbones.base import BACKBONES
from eegheads.backbones.fixed import FixedBackbone
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError
from eegheads.evaluation.comparison import BASELINE as BASELINE
from eegheads.evaluation.comparison import MARKER as MARKER
from eegheads.evaluation.comparison import Comparison
from eegheads.evaluation.protocol import Protocol
from eegheads.evaluation.results import Result
from eegheads.heads.base import HEADS
from eegheads.tasks.base import TASKS
from eegheads.tasks.classification import doubt_numbers
from eegheads.training.building import build_model
from eegheads.training.recipes import Recipe
from eegheads.utils.devices import Device, choose_device
from eegheads.utils.files import write_text
from eegheads.utils.moved import old_names

__getattr__ = old_names(__name__)


def usual_recipe(backbone: str) -> str:
    """Random weights must be trained; pretrained ones and fixed features are probed."""
    return (
        "scratch"
        if backbone in BACKBONES.names() and not issubclass(BACKBONES[backbone], FixedBackbone)
        else "linear-probe"
    )


def compare(
    trials: Trials,
    backbone: str,
    heads: Sequence[str],
    out: str | Path,
    *,
    recipe: str | Path | Recipe | None = None,
    cv: int | str | None = None,
    split: str = "subject",
    seeds: Sequence[int] = (),
    task: str | None = None,
    device: Device = None,
    **settings: Any,
) -> dict[str, Any]:
    """Write comparison.json, report.html and each run's folder into `out`, redoing no run that is there.

    Each head runs once for each of `seeds`, by default only with the recipe's own.
    """
    if not heads or len(set(heads)) < len(heads) or cv == 0:
        raise EEGHeadsError("A comparison needs distinct heads, as in --heads linear,rhop, and held-out groups.")
    if task is None:
        doubt_numbers(trials)
    out, posed = Path(out).expanduser(), TASKS[task or "classification"].of(trials)
    trials = posed.labelled(trials)
    base = Recipe.load(
        recipe or usual_recipe(backbone),
        {"backbone": backbone, **{k: v for k, v in settings.items() if not k.startswith("head.")}},
    )
    if base.search.candidates:
        raise EEGHeadsError(f"{base.name} chooses its own heads. Run `eegheads fit {base.name}` with the same --cv.")
    seeds = list(dict.fromkeys(seeds)) or [base.train.seed]
    plans = {head: _plan(base, head, heads, settings) for head in heads}
    for plan in plans.values():
        build_model(plan, trials, task=posed)  # a wrong name or option is refused before any head trains
    protocol = Protocol.choose(trials, None, cv, split, False)
    comparison = Comparison(trials, posed, protocol, out, choose_device(device), _describe)
    runs = comparison.run(plans, seeds)
    result = comparison.summary(runs, f"Heads on {backbone} by the recipe {base.name}", seeds)
    write_text(out / "comparison.json", json.dumps(result, indent=2) + "\n")
    panels = [(name, each[0]["panels"]) for name, each in runs.items() if "panels" in each[0]]
    write_text(
        out / "report.html",
        report.render("comparison", result=result, scores=figures.comparison(result), panels=panels),
    )
    return result


def _plan(base: Recipe, head: str, heads: Sequence[str], settings: dict[str, Any]) -> Recipe:
    """`head.OPTION` goes to each head that has such an option."""
    options = {key: value for key, value in settings.items() if key.startswith("head.")}
    takers = {key: [name for name in heads if key.removeprefix("head.") in HEADS[name].defaults()] for key in options}
    return Recipe.load(base, {"head": head, **{k: v for k, v in options.items() if head in takers[k] or not takers[k]}})


def _describe(result: Result, folder: Path) -> dict[str, Any]:
    panels = report.panels(result)
    write_text(folder / "report.html", report.fit_page(result.metrics, panels))
    return {"panels": panels}
