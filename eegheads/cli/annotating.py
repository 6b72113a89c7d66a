"""The command that answers for whole recordings."""

import warnings
from typing import Annotated

from typer import Option

from eegheads.cli import arguments as a
from eegheads.cli.app import app
from eegheads.errors import Notice


@app.command()
@a.reads_data
def annotate(
    model: a.Model,
    data: a.Data,
    reading: a.Reading,
    out: a.Out,
    threshold: Annotated[float | None, Option(help="The probability from which a window is part of an event.")] = None,
    min_duration: Annotated[float | None, Option(metavar="SECONDS", help="Drop events that are shorter.")] = None,
    merge_gap: Annotated[float | None, Option(metavar="SECONDS", help="Merge events that are this close.")] = None,
    subject: a.Subject = None,
    adaptation: a.Adaptation = None,
    device: a.Device = "auto",
    overwrite: a.Overwrite = False,
) -> None:
    """Find the events or stages in whole recordings. What is not given comes from the model."""
    a.claim(out, overwrite)
    from eegheads.analysis.annotations import PAGE, table_name, write_annotations
    from eegheads.hub.wording import counted
    from eegheads.models.annotating import annotate_all
    from eegheads.models.base import Model

    classifier, stride = Model.from_pretrained(model, device=device), reading.pop("stride")
    changes = {"threshold": threshold, "min_duration": min_duration, "merge_gap": merge_gap}
    heard: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as heard:  # the page repeats them
            found = annotate_all(classifier, data, changes, stride, subject, adaptation, reading)  # type: ignore[arg-type]
    finally:
        for each in heard:
            warnings.warn(each.message, stacklevel=1)
    notes = dict.fromkeys(str(each.message) for each in heard if issubclass(each.category, Notice))
    write_annotations(found, out, list(notes))
    for own in found:
        count = counted(len(own.events()), "event" if own.rule else "bout")
        print(f"{own.name}: {count} in {own.seconds / 3600:.2f} hours, written to {out / table_name(own.name)}")
    print(f"The time line is {out / PAGE}")
