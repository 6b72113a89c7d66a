"""Commands that use a trained model."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from eegheads.cli import arguments as a
from eegheads.cli.app import app
from eegheads.errors import EEGHeadsError, listing, notice
from eegheads.utils.files import subject_folder


@app.command()
@a.reads_data
def predict(
    model: a.Model,
    data: a.Data,
    reading: a.Reading,
    out: Annotated[Path, Option(metavar="FILE.csv", help="The table to write.")],
    subject: a.Subject = None,
    adaptation: a.Adaptation = None,
    device: a.Device = "auto",
    overwrite: a.Overwrite = False,
) -> None:
    """Label new recordings. Events and window come from the model unless given."""
    a.require_free(out, overwrite, folder=False)
    from eegheads.evaluation.tables import per_recording, per_subject, prediction_table, to_csv
    from eegheads.hub.caveats import tell
    from eegheads.hub.wording import counted
    from eegheads.models.drift import marked_rows
    from eegheads.utils.files import write_text

    classifier, trials = a.model_and_trials(model, data, reading, subject, device)
    a.notice_strangers(classifier, trials)
    estimates, caveats = classifier._checked_estimate(trials, adaptation)
    tell(caveats)
    table = prediction_table(trials, classifier.task, estimates) | marked_rows(classifier, trials, caveats)
    tables = {out: ("trial", table)}
    if trials.source is not None and trials.source.windowed:
        tables[out.with_suffix(".recordings.csv")] = "recording", per_recording(table, classifier.task)
    if len(tables) > 1 or classifier.evaluation.get("one_label_each"):
        tables[out.with_suffix(".subjects.csv")] = "subject", per_subject(table, classifier.task)
    for path in tables:
        a.require_free(path, overwrite, folder=False)
    for path, (unit, rows) in tables.items():
        write_text(path, to_csv(rows))
        print(f"Wrote {counted(len(rows['subject']), 'prediction')} to {path}, one for each {unit}")
    _print_score(classifier.task, trials, estimates)


@app.command()
@a.reads_data
def evaluate(
    model: a.Model,
    data: a.Data,
    reading: a.Reading,
    out: a.Out,
    confounds: Annotated[str | None, Option(metavar="NAME,...", help="Also score these columns without EEG.")] = None,
    subject: a.Subject = None,
    adaptation: a.Adaptation = None,
    device: a.Device = "auto",
    overwrite: a.Overwrite = False,
) -> None:
    """Score a saved model on labelled recordings, with no training."""
    a.claim(out, overwrite)
    if (out / "model.safetensors").exists():
        raise EEGHeadsError(f"--out {out} holds a model, whose own results would be lost. Choose another folder.")
    from eegheads.cli.training import finish
    from eegheads.evaluation.evaluate import evaluate

    classifier, trials = a.model_and_trials(model, data, reading, subject, device)
    print(trials)
    finish(evaluate(classifier, trials, confounds=confounds or (), adaptation=adaptation), out)  # type: ignore[arg-type]


def _print_score(task: Any, trials: Any, estimates: Any) -> None:
    import numpy as np

    from eegheads.data.identity import Design
    from eegheads.evaluation.tables import predictions_of
    from eegheads.tasks.subjects import mean_of

    try:
        known = task.labelled(replace(trials, rows=np.arange(len(trials))))
        task.targets(known)
    except EEGHeadsError:  # no labels, or none that the model knows
        return
    if len(known):
        said, unit = predictions_of(known, task, estimates[known.rows]), "trials"
        if Design.of(said.identity, said.targets).of_people:
            said, unit = said.by("subject"), "people, with one answer each"
        if not task.less_is_better and len(np.unique(np.nan_to_num(said.targets), axis=0)) < 2:
            right = mean_of(task.metrics.terms(said)[0])
            print(f"All {len(said)} {unit} have one label, so there is no score. {right:.0%} of the answers match it.")
            return
        own, chance = map(mean_of, task.metrics.terms(said))
        print(f"Against the labels of {len(said)} {unit}: {task.headline} {own:.3f} (chance {chance:.3f}).")
        print("That is an honest score only if none of these trials trained or calibrated the model.")


@app.command()
@a.reads_data
def embed(
    model: Annotated[str, Argument(metavar="MODEL|BACKBONE", help="A saved model, or anything that --backbone takes.")],
    data: a.Data,
    reading: a.Reading,
    out: Annotated[Path, Option(metavar="FILE.npz", help="The file to write.")],
    subject: a.Subject = None,
    pool: Annotated[
        str | None, Option(metavar="mean|cls|flatten", help="How to pool a bare backbone's tokens.")
    ] = None,
    band: Annotated[str | None, Option(metavar="LOW,HIGH", help="Filter to this band before a bare backbone.")] = None,
    device: a.Device = "auto",
    overwrite: a.Overwrite = False,
) -> None:
    """Write the features of a model or a bare backbone, for use elsewhere. Needs no labels."""
    a.require_free(out, overwrite, folder=False)
    from eegheads.analysis.embedding import write_embeddings
    from eegheads.hub.download import find_saved, is_hub_id

    saved = find_saved(model) if Path(model).expanduser().is_dir() or is_hub_id(model) else None
    if saved is None or saved[0].config["kind"] == "backbone":
        source, trials = _backbone_and_trials(model, data, reading, band, device)
        trials = trials.renamed(subject) if subject else trials
    elif band:
        raise EEGHeadsError("--band is for a bare backbone. A model applies its own filters, so drop it.")
    else:
        source, trials = a.model_and_trials(model, data, reading, subject, device)
        a.notice_strangers(source, trials)
    width = write_embeddings(source, trials, out, pool)  # type: ignore[arg-type]
    print(f"Wrote {len(trials)} embeddings of width {width} to {out}")


def _backbone_and_trials(name: str, data: Any, reading: a.Reading, band: str | None, device: str) -> tuple[Any, Any]:
    from eegheads.data.read_options import Cut
    from eegheads.data.trials import Trials
    from eegheads.models.encoder import Encoder
    from eegheads.training.building import build_backbone, seeded
    from eegheads.training.recipes import Recipe
    from eegheads.utils.devices import choose_device

    plan = Recipe.load(Recipe("embed"), a.with_flags([f"band={band}"] if band else [], backbone=name))
    trials = Trials.load(data, **reading, filters=[plan.data.filter], usual=Cut(length=4.0))
    with seeded(0):
        backbone = build_backbone(plan, trials.signal).to(choose_device(device))
    if backbone.learns_classes:
        raise EEGHeadsError(f"{name} makes its features from labels. Fit a model on it, and embed with that.")
    if not backbone.origin:
        Encoder(backbone).calibrate(trials)
        untrained = (
            "has random weights" if list(backbone.parameters()) else "takes its scale and whitening from the data"
        )
        notice(f"{name} {untrained}, so these embeddings cannot be compared with those of another call.")
    return backbone, trials


@app.command()
@a.reads_data
def adapt(
    model: a.Model,
    data: a.Data,
    reading: a.Reading,
    out: a.Out,
    subject: a.Subject = None,
    supervised: Annotated[bool, Option("--supervised", help="Calibrate to the person on their labels.")] = False,
    whole_model: Annotated[bool, Option("--whole-model", help="With --supervised, train every weight.")] = False,
    merge: Annotated[bool, Option("--merge", help="Save a plain model for this one person.")] = False,
    epochs: a.Epochs = None,
    seed: a.Seed = None,
    settings: a.Settings = None,
    device: a.Device = "auto",
    overwrite: a.Overwrite = False,
) -> None:
    """Fit a model to a new person and save it. Reads no label without --supervised."""
    if not supervised and (whole_model or epochs is not None or settings):
        raise EEGHeadsError("--whole-model, --epochs and --set concern training on labels. Add --supervised.")
    a.require_free(out, overwrite)
    classifier, trials = a.model_and_trials(model, data, reading, subject, device)
    people = sorted(set(trials.subjects.tolist()))
    if merge and len(people) > 1:
        raise EEGHeadsError(
            f"--merge makes a model for one person, and the data hold {listing(people)}. Give --subject."
        )
    before = {*classifier.subjects, *classifier.known_domains}
    if supervised:
        _fit_to_labels(classifier, trials, whole_model, device, a.with_flags(settings, epochs=epochs, seed=seed))
    else:
        classifier.adapt(trials)
    adapted = [name for name in people if name in classifier.subjects]
    (classifier.merged(*adapted) if merge else classifier).save_pretrained(out)
    for name in adapted if not merge else ():
        classifier.subject_adapter(name).save_pretrained(subject_folder(out, name))
    domains = sorted(classifier.known_domains & set(trials.domains.tolist()))
    fitted = (domains or people) if supervised else [name for name in domains or adapted if name not in before]
    done = f"Adapted to {listing(fitted)}" if fitted else "Nothing to fit without --supervised"
    print(f"{done}; saved in {out}")


def _fit_to_labels(model: Any, trials: Any, whole_model: bool, device: str, settings: dict[str, Any]) -> None:
    from eegheads.evaluation.shots import before_and_after
    from eegheads.training.personal import fit_subject

    def calibrate(model: Any, trials: Any) -> None:
        fit_subject(model, trials, whole_model, device, **settings)

    trials = model.task.labelled(trials)
    scores = before_and_after(model, trials, calibrate)
    calibrate(model, trials)
    print(f"Used {len(trials)} labels.")
    if scores is None:
        print("They are too few for a cross-validated score, which needs two trials of each class.")
    else:
        print(
            f"Cross-validated on them, the {model.task.headline} is {scores[0]:.3f} before and {scores[1]:.3f} after."
        )
