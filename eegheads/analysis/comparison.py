"""Heads on the same folds and seeds, beside chance and a Riemannian baseline."""

import json
import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from eegheads.analysis import figures, report, statistics
from eegheads.backbones.base import BACKBONES
from eegheads.backbones.fixed import FixedBackbone
from eegheads.backbones.memo import FeatureMemo
from eegheads.data.cache import key_of
from eegheads.data.splits import in_order
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, notice
from eegheads.files import read_text, write_text
from eegheads.heads.base import HEADS
from eegheads.training.building import build_model, classes_of
from eegheads.training.evaluation import fit
from eegheads.training.metrics import confusions
from eegheads.training.protocol import Protocol
from eegheads.training.recipes import Recipe
from eegheads.training.results import outcomes_of

log = logging.getLogger("eegheads")
BASELINE, MARKER = "tangent space", "comparison.started"
_BASELINE_BAND = (8, 30)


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
    **settings: Any,
) -> dict[str, Any]:
    """Write comparison.json, report.html and each run's folder into `out`, redoing no run that is there.

    Each head runs once for each of `seeds`, by default only with the recipe's own.
    """
    if not heads or len(set(heads)) < len(heads) or cv == 0:
        raise EEGHeadsError("A comparison needs distinct heads, as in --heads linear,rhop, and held-out groups.")
    out, memo = Path(out).expanduser(), FeatureMemo()
    base = Recipe.load(
        recipe or usual_recipe(backbone),
        {"backbone": backbone, **{k: v for k, v in settings.items() if not k.startswith("head.")}},
    )
    if base.search.candidates:
        raise EEGHeadsError(f"{base.name} chooses its own heads. Run `eegheads fit {base.name}` with the same --cv.")
    seeds = list(dict.fromkeys(seeds)) or [base.train.seed]
    plans = {head: _plan(base, head, heads, settings) for head in heads}
    for plan in plans.values():
        build_model(plan, trials)  # a wrong name or option is refused before any head trains
    protocol = Protocol.choose(trials, None, cv, split, False)
    if cv is None:  # the tests need every subject's score
        protocol = replace(protocol, cv=min(4, len(replace(protocol, cv="loso").folds(trials, None))))
    data = key_of(*map(key_of, trials.chunks()), trials.labels, trials.domains, trials.runs, protocol, "confusions")
    write_text(out / MARKER, "eegheads compare writes here, and resumes from what it finds.\n")
    runs = {BASELINE: [_remembered(out / "runs" / "baseline", data, partial(_baseline, trials, protocol))]}
    filtered = trials.with_filters([base.data.filter])
    for head, plan in plans.items():
        for seed in seeds:
            folder, seeded = out / "runs" / f"{head}-seed{seed}", Recipe.load(plan, {"seed": seed})
            model = build_model(seeded, filtered)
            run = partial(_run, model, filtered, seeded, protocol, folder, memo)
            runs.setdefault(head, []).append(_remembered(folder, key_of(data, seeded, model.backbone.origin), run))
    result = _summary(runs, in_order(trials.subjects), f"{backbone} by the recipe {base.name}", seeds)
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


def _remembered(folder: Path, key: str, run: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    note = folder / "outcome.json"
    try:
        if note.is_file() and (outcome := json.loads(read_text(note)))["key"] == key:
            notice(f"Resuming: {folder.name} is done already.")
            return outcome
    except (ValueError, KeyError, TypeError):
        pass  # a damaged note is as good as none
    log.info(f"Running {folder.name}")
    started = time.perf_counter()
    outcome = run()
    outcome = {"key": key, "seconds": time.perf_counter() - started, **outcome}
    write_text(note, json.dumps(outcome))
    return outcome


def _run(
    model: Any, trials: Trials, recipe: Recipe, protocol: Protocol, folder: Path, memo: FeatureMemo
) -> dict[str, Any]:
    started = time.perf_counter()
    result = fit(model, trials, recipe, cv=protocol.cv, split=protocol.split, memo=memo)
    seconds, panels = time.perf_counter() - started, report.panels(result)
    result.save(folder)
    write_text(folder / "report.html", report.fit_page(result.metrics, panels))
    weights = sum(parameter.numel() for parameter in model.head.parameters() if parameter.requires_grad)
    facts = {key: result.metrics[key] for key in ("transductive", "held_out", "protocol")}
    counts = confusions(*outcomes_of(result.predictions, model.labels), result.predictions["subject"])
    return {**facts, "confusions": counts.tolist(), "parameters": weights, "seconds": seconds, "panels": panels}


def _baseline(trials: Trials, protocol: Protocol) -> dict[str, Any]:
    """pyRiemann's tangent space at 8-30 Hz with logistic regression."""
    from pyriemann.estimation import Covariances
    from pyriemann.tangentspace import TangentSpace
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline

    def covariances(part: Trials) -> np.ndarray:
        matrices = np.concatenate([Covariances("oas").transform(x.astype(np.float64)) for x in part.chunks()])
        return matrices + 1e-9 * np.eye(matrices.shape[-1])  # a trial may be flat throughout

    classes, outcomes = classes_of(trials), []
    for fold in protocol.folds(trials.filter(_BASELINE_BAND), None):
        fold.check_classes(classes)
        pipeline = make_pipeline(TangentSpace(), LogisticRegression(class_weight="balanced", max_iter=1000))
        pipeline.fit(covariances(fold.development), fold.development.class_numbers(classes))
        probabilities = np.zeros((len(fold.test), len(classes)))
        probabilities[:, pipeline.classes_] = pipeline.predict_proba(covariances(fold.test))
        outcomes.append((fold.test.class_numbers(classes), probabilities, np.asarray(fold.test.subjects, str)))
    counts = confusions(*map(np.concatenate, zip(*outcomes, strict=True)))
    weights = pipeline[-1].coef_.size + pipeline[-1].intercept_.size
    return {"confusions": counts.tolist(), "transductive": False, "parameters": weights}


def _summary(
    runs: dict[str, list[dict[str, Any]]], subjects: list[str], title: str, seeds: list[int]
) -> dict[str, Any]:
    counts = {name: np.sum([run["confusions"] for run in each], 0) for name, each in runs.items()}
    methods = {
        name: {
            "balanced_accuracy": statistics.mean_of(table),
            "interval": statistics.confidence_interval(table),
            "per_subject": dict(zip(subjects, np.nanmean(table, 1).tolist(), strict=True)),
            "parameters": runs[name][0]["parameters"] if name in runs else 0,
            "seconds": float(np.mean([run["seconds"] for run in runs[name]])) if name in runs else 0.0,
            "transductive": any(run["transductive"] for run in runs.get(name, ())),
        }
        for name, table in statistics.recall_tables(counts).items()
    }
    tests = statistics.pairwise(counts)
    held_out = next(each[0]["held_out"] for name, each in runs.items() if name != BASELINE).partition(" The saved")[0]
    words = f"Heads on {title}. {held_out} Scores are balanced accuracies"
    words += f", averaged over {len(seeds)} seeds." if len(seeds) > 1 else " with one seed."
    if 2 * len(tests) / 2 ** len(subjects) >= statistics.ALPHA:
        words += (
            f" With so few subjects ({len(subjects)}) for {len(tests)} pairs, no difference could reach significance."
        )
    return {"protocol": words, "seeds": seeds, "methods": methods, "tests": tests}
