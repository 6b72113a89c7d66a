"""The report of a fit."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch

from eegheads.analysis.report import figures, methods, time_lines
from eegheads.analysis.report import tables as report_tables
from eegheads.analysis.report.figures import Picture
from eegheads.analysis.report.page import Page
from eegheads.analysis.report.page import render as render
from eegheads.analysis.report.task_figures import PANELS
from eegheads.data.trials import Trials
from eegheads.errors import Notice
from eegheads.evaluation.results import Result
from eegheads.evaluation.tables import per_subject
from eegheads.geometry import lorentz
from eegheads.layers.lorentz import Hyperplanes, Prototypes
from eegheads.layers.modes import evaluating
from eegheads.models.base import Model
from eegheads.models.network import Network
from eegheads.tasks.base import TASKS

_MOST_POINTS = 600


def _page(metrics: dict[str, Any], provenance: dict[str, Any], pictures: dict[str, Picture]) -> Page:
    headline = TASKS[metrics.get("task", "classification")].headline
    tables, content = report_tables.of_fit(metrics, headline, provenance), {"metrics": metrics, "headline": headline}
    return Page("fit", tables | time_lines.tables_of(metrics), methods.of_fit(metrics, provenance), pictures, content)


def page_of(result: Result) -> Page:
    return _page(result.metrics, result.provenance, _pictures(result))


def report_of(result: Result) -> str:
    return page_of(result).html()


def fit_page(metrics: dict[str, Any], pictures: dict[str, str]) -> str:
    """The page of a saved metrics.json, with `pictures` from `panels`."""
    page = _page(metrics, {}, {})
    page.content["panels"] = pictures
    return page.html()


def write_report(result: Result, path: str | Path) -> None:
    """Write the report of a fit: one HTML page that opens offline, with a methods paragraph and references.

    Beside `report.html` goes the folder `report-files`, with each figure as SVG, each table as CSV, the methods as
    text and the references as BibTeX. The report names subjects and files, so read it before you share it.

    Args:
        result: What `fit` or `merge_runs` returned.
        path: The HTML file to write.
    """
    page_of(result).write(Path(path).expanduser())


def panels(result: Result) -> dict[str, str]:
    """The pictures that this result allows, by name, each as the address of an image that holds it whole."""
    return {name: figures.inline(picture) for name, picture in _pictures(result).items()}


def _pictures(result: Result) -> dict[str, Picture]:
    metrics, task, pictures = result.metrics, result.model.task, {}
    if metrics["per_subject"]:
        of_people = "subject_level" in metrics
        pictures = PANELS[task.name](
            task, per_subject(result.predictions, task) if of_people else result.predictions, of_people
        )
        if not of_people:
            pictures["subjects"] = figures.subject_scores(
                metrics["per_subject"], metrics["chance"], metrics[task.headline], task.headline
            )
    if details := metrics.get("calibration_details"):
        pictures["shots"] = figures.shots(metrics["calibration"], details, task.headline)
    if any(score is not None for score in metrics.get("controls", {}).values()):
        pictures["controls"] = figures.controls(metrics, task.headline)
    if curves := [fold for fold in metrics["folds"] if fold["history"]]:
        pictures["curves"] = figures.learning_curves(curves, task.headline)
    if result.held_out is not None and len(result.held_out) > 2:
        count = len(result.held_out)
        shown = result.held_out[np.linspace(0, count - 1, min(count, _MOST_POINTS)).astype(int)]
        points, disc = _plane(result.model, shown)
        pictures["disc" if disc else "plane"] = figures.embedding(points, task.strata(shown), shown.subjects, disc)
    return pictures | time_lines.pictures_of(result)


def _plane(model: Model, trials: Trials) -> tuple[np.ndarray, bool]:
    """Two principal axes of the embedding; for a hyperbolic head, of the tangent space, in the Poincaré disc."""
    with warnings.catch_warnings(action="ignore", category=Notice):
        vectors = torch.from_numpy(model.embed(trials)).float()
    layers = model.head.classifier.modules() if isinstance(model, Network) else ()  # the embedding need not be a head's
    last = next(
        (layer for layer in layers if isinstance(layer, Hyperplanes | Prototypes) and not layer.space.flat), None
    )
    if last is None:
        return _principal(
            (vectors - vectors.mean(0)) / (vectors.std(0) + 1e-3 * vectors.std(0).mean() + 1e-12)
        ).numpy(), False
    points: list[torch.Tensor] = []
    with evaluating(model), last.register_forward_pre_hook(lambda _, inputs: points.append(inputs[0].cpu())):
        model.head.classifier(vectors.to(model.backbone.scale))
    c = float(last.space.c.detach())
    return lorentz.to_poincare(lorentz.exp_origin(_principal(lorentz.log_origin(points[0], c)), c), c).numpy(), True


def _principal(vectors: torch.Tensor) -> torch.Tensor:
    centred = (vectors - vectors.mean(0)).nan_to_num().double()
    values, mixing = torch.linalg.eigh(centred @ centred.mT)
    return (mixing[:, -2:] * values[-2:].clamp_min(0).sqrt()).flip(-1)
