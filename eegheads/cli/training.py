"""Commands that train."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from eegheads.cli import arguments as a
from eegheads.cli.app import app, is_first_process
from eegheads.cli.scores import print_scores
from eegheads.errors import listing, notice
from eegheads.utils.files import remove, subject_folder, together

Resume = Annotated[bool, Option("--resume/--restart", help="Go on where the same command was killed.")]
LogWith = Annotated[str | None, Option(metavar="TRACKER", help="tensorboard, wandb, mlflow and so on.")]


@app.command()
@a.reads_data
def fit(
    recipe: Annotated[str, Argument(metavar="RECIPE", help="A name from `eegheads list`, or a .toml file.")],
    data: a.Data,
    reading: a.Reading,
    out: a.Out,
    backbone: a.BackboneName = None,
    head: Annotated[str | None, Option(help="A name from `eegheads list`.")] = None,
    adapter: Annotated[str | None, Option(help="A subject adapter, a preset or none.")] = None,
    task: a.TaskName = None,
    align: a.Align = None,
    adaptation: a.Adaptation = None,
    cv: a.CV = None,
    test: Annotated[str | None, Option(metavar="DATA", help="Score on these recordings.")] = None,
    split: a.SplitBy = None,
    within_subject: Annotated[bool, Option("--within-subject", help="Train one model for each subject.")] = False,
    fold: Annotated[int | None, Option(help="Run this fold alone; `eegheads merge` joins the results.")] = None,
    refit: Annotated[bool, Option("--refit", help="After --cv, save a model that is trained on everyone.")] = False,
    shots: Annotated[
        str | None, Option(metavar="K,K,...", help="Also score after calibrating on K trials a class.")
    ] = None,
    confounds: Annotated[str | None, Option(metavar="NAME,...", help="Also score these columns without EEG.")] = None,
    controls: Annotated[bool, Option("--controls", help="Also score without the eyes, and before the cue.")] = False,
    context: Annotated[int | None, Option(metavar="K", help="Let each answer use K windows on each side.")] = None,
    resume: Resume = True,
    log_with: LogWith = None,
    epochs: a.Epochs = None,
    seed: a.Seed = None,
    settings: a.Settings = None,
    device: a.Device = "auto",
    overwrite: a.Overwrite = False,
) -> None:
    """Train a model and score it on held-out groups."""
    a.claim(out, overwrite)
    from eegheads.data.datasets import official_test
    from eegheads.data.trials import Trials
    from eegheads.evaluation import experiment as evaluation
    from eegheads.training import bands, building
    from eegheads.training.recipes import Recipe

    parts = {"backbone": backbone, "head": head, "adapter": adapter, "align": align, "adaptation": adaptation}
    plan = Recipe.load(recipe, a.with_flags(settings, **parts, epochs=epochs, seed=seed, context=context))
    reading = a.cut_as_in([plan], reading) | {"filters": [plan.data.filter] * (not controls and bands.is_settled(plan))}
    test = test or (None if cv else official_test(data))
    trials, held_out = Trials.load(data, **reading), Trials.load(test, **reading) if test else None
    print(trials)
    model = building.build_model(plan, trials, task=task)
    split = split or (None if within_subject else "subject")
    protocol: dict[str, Any] = {"cv": a.parse_cv(cv), "split": split, "within_subject": within_subject, "fold": fold}
    protocol |= {"refit": refit, "confounds": confounds or (), "shots": shots or (), "controls": controls}
    with _resumable(out, resume, log_with) as job:
        finish(evaluation.fit(model, trials, plan, test=held_out, device=device, **protocol, **job), out)


@contextmanager
def _resumable(out: Path, resume: bool, log_with: str | None) -> Iterator[dict[str, Any]]:
    """Where a run keeps its progress and its logs. The progress goes only once the run has ended well."""
    progress = a.progress_folder(out, resume)
    yield {"checkpoints": progress, "log_with": log_with, "log_dir": progress.with_suffix(".logs")}
    if is_first_process():
        shutil.rmtree(progress, ignore_errors=True)


def _notice_leftovers(result: Any, out: Path) -> None:
    """--overwrite deletes nothing, so what only an earlier run wrote would pass for this one's."""
    written = {*map(out.joinpath, result.files()), *(subject_folder(out, name) for name in result.subject_models)}
    if old := sorted({*out.glob("predictions.*.csv"), *out.glob("subjects.csv"), *out.glob("subjects/*")} - written):
        notice(f"Left from an earlier run, and no part of this result: {listing(old, 4)}.")


def _save(result: Any, out: Path) -> None:
    """A disk that fails leaves the old result whole. A fault in a picture costs the report, but not the model."""
    from eegheads.analysis.report.fit import write_report

    fault = None
    with together(out):
        result.save(out)
        try:
            write_report(result, out / "report.html")
        except OSError:
            raise
        except Exception as error:
            fault = error
            remove(out / "report.html")  # an earlier run's would pass for this one's
    if fault:
        raise fault


def finish(result: Any, out: Path) -> None:
    if is_first_process():
        print("Saving the model and drawing the report", flush=True)
        _save(result, out)
        _notice_leftovers(result, out)
    print_scores(result.metrics)
    what = "results" if result.metrics["settings"].get("evaluated") else "model and its results"
    print(f"\nSaved the {what} in {out}. The report is {out / 'report.html'}")


@app.command()
@a.reads_data
def pretrain(
    data: a.Data,
    reading: a.Reading,
    backbone: Annotated[str, Option(help="An architecture, a named checkpoint, a Hub id or a path.")],
    out: a.Out,
    recipe: Annotated[str | None, Option(help="Take the band, rate and sizes from this recipe.")] = None,
    resume: Resume = True,
    log_with: LogWith = None,
    epochs: a.Epochs = None,
    seed: a.Seed = None,
    settings: a.Settings = None,
    device: a.Device = "auto",
    overwrite: a.Overwrite = False,
) -> None:
    """Train a backbone on unlabelled recordings. DIR is then a --backbone for any recipe."""
    a.claim(out, overwrite)
    from eegheads.data.read_options import Cut
    from eegheads.data.trials import Trials
    from eegheads.training import building, pretraining
    from eegheads.training.recipes import Recipe

    changes = a.with_flags(settings, backbone=backbone, seed=seed, **{"pretrain.epochs": epochs})
    plan = Recipe.load(recipe or pretraining.usual_recipe(backbone), changes)
    trials = Trials.load(data, **reading, filters=plan.data.steps, usual=Cut(length=4.0))
    print(trials)
    with building.seeded(plan.train.seed):
        network = building.build_backbone(plan, trials.signal)
    with _resumable(out, resume, log_with) as job:
        history = pretraining.pretrain(network, trials, plan, device=device, **job)
        if is_first_process():
            network.save_pretrained(out)
    print(f"Loss {history[0]['train_loss']:.3f} in the first epoch and {history[-1]['train_loss']:.3f} in the last.")
    print(pretraining.verdict(history))
    print(f"Saved the backbone in {out}")
