"""Commands that use a trained model."""

from pathlib import Path
from typing import Annotated

from typer import Option

from eegheads.cli import arguments as a
from eegheads.cli.app import app
from eegheads.errors import EEGHeadsError, listing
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
    from eegheads.utils.files import write_text

    classifier, trials = a.model_and_trials(model, data, reading, subject, device)
    a.notice_strangers(classifier, trials)
    estimates = classifier.estimate(trials, adaptation)
    table = prediction_table(trials, classifier.task, estimates)
    tables = {out: ("trial", table)}
    if trials.source is not None and trials.source.windowed:
        tables[out.with_suffix(".recordings.csv")] = "recording", per_recording(table, classifier.task)
    if len(tables) > 1 or classifier.evaluation.get("one_label_each"):
        tables[out.with_suffix(".subjects.csv")] = "subject", per_subject(table, classifier.task)
    for path in tables:
        a.require_free(path, overwrite, folder=False)
    for path, (unit, rows) in tables.items():
        write_text(path, to_csv(rows))
        print(f"Wrote {len(rows['subject'])} predictions to {path}, one for each {unit}")


@app.command()
@a.reads_data
def adapt(
    model: a.Model,
    data: a.Data,
    reading: a.Reading,
    out: a.Out,
    subject: a.Subject = None,
    supervised: Annotated[bool, Option("--supervised", help="Train the person's own weights on their labels.")] = False,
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
        from eegheads.training.personal import fit_subject

        fit_subject(classifier, trials, whole_model, device, **a.with_flags(settings, epochs=epochs, seed=seed))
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
