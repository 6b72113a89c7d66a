"""Arguments that several commands share."""

import functools
import inspect
import os
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from eegheads.cli.app import hold, is_first_process
from eegheads.errors import EEGHeadsError, listing, notice
from eegheads.utils.claims import claimed
from eegheads.utils.files import together

Reading = dict[str, Any]
Data = Annotated[
    list[str],
    Argument(metavar="DATA...", help="Files, folders, globs or a named public set. Several studies stay apart."),
]
Model = Annotated[str, Argument(metavar="MODEL", help="A saved folder or a Hub id.")]
Out = Annotated[Path, Option(metavar="DIR", help="The folder to write.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the results in an existing --out.")]
Subject = Annotated[str | None, Option(metavar="NAME", help="Whose recordings these are, whatever their names say.")]
BackboneName = Annotated[str | None, Option(help="An architecture, a named checkpoint, a Hub id or a path.")]
CV = Annotated[
    str | None, Option(metavar="N|loso|leave-N-out", help="Cross-validate over groups; 0 trains on everything.")
]
SplitBy = Annotated[str | None, Option(metavar="dataset|subject|session|run|block", help="The groups to hold out.")]
Align = Annotated[str | None, Option(metavar="none|ea|stma", help="Align each subject and session, without labels.")]
Adaptation = Annotated[str | None, Option(metavar="none|online|offline", help="How to meet a new subject or session.")]
TaskName = Annotated[str | None, Option(metavar="classification|regression|multilabel", help="What the labels are.")]
Epochs = Annotated[int | None, Option(help="Passes over the training data.")]
Seed = Annotated[int | None, Option(help="The same seed gives the same result.")]
Settings = Annotated[list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change one setting of the recipe.")]


def _present(device: str) -> str:
    """Refuse a misspelt or absent device before any data are read."""
    if device not in ("auto", "cpu"):  # these need no look, and so no wait for torch
        from eegheads.utils.devices import choose_device

        choose_device(device)
    return device


Device = Annotated[str, Option(metavar="auto|cpu|cuda|cuda:N|mps", help="Where to compute.", callback=_present)]


def parse_pairs(text: str | None, flag: str, example: str) -> dict[str, str] | None:
    if text is None:
        return None
    pairs = [[side.strip() for side in item.rsplit("=", 1)] for item in text.split(",")]
    if not all(all(pair) for pair in pairs) or len({pair[0] for pair in pairs}) < len(pairs):
        raise EEGHeadsError(f"{flag} takes distinct pairs, as in {example}; found {text!r}.")
    return {pair[0]: pair[-1] for pair in pairs}


def parse_window(text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        start, stop = map(float, text.split(","))
    except ValueError:
        raise EEGHeadsError(f"--window takes START,STOP in seconds, as in 0,4; found {text!r}.") from None
    return start, stop


def _reading(
    events: Annotated[
        str | None, Option(metavar="A=left,B=right", help="Events that start trials, and their labels.")
    ] = None,
    window: Annotated[
        str | None, Option(metavar="START,STOP", help="Seconds from the event, or of each fixed window.")
    ] = None,
    labels: Annotated[
        str | None,
        Option(metavar="NAME,...|folders|TABLE", help="The columns that hold the labels, or where they are."),
    ] = None,
    subjects: Annotated[
        str | None, Option(metavar="folders|files|TABLE", help="Who is who, where the names leave doubt.")
    ] = None,
    rest: Annotated[
        str | None, Option(metavar="EVENT|FILE", help="Where rest is; else the 2 s before each cue.")
    ] = None,
    unit: Annotated[str | None, Option(help="V, mV, uV or arbitrary, where files lack it or get it wrong.")] = None,
    sfreq: Annotated[float | None, Option(help="The rate of text files without a time column.")] = None,
    rename: Annotated[str | None, Option(metavar="OLD=NEW,...|TABLE", help="Rename channels.")] = None,
    channels: Annotated[str | None, Option(metavar="A,B,...", help="Keep these channels and no others.")] = None,
    allow_gaps: Annotated[bool, Option("--allow-gaps", help="Drop trials that span a gap in time.")] = False,
    skip_bad: Annotated[bool, Option("--skip-bad", help="Go on without files that cannot be read.")] = False,
    background: Annotated[str | None, Option(metavar="NAME", help="The label of the time between the events.")] = None,
    stride: Annotated[float | None, Option(metavar="SECONDS", help="The step from one window to the next.")] = None,
) -> dict[str, Any]:
    return {
        "events": parse_pairs(events, "--events", "T1=left,T2=right (EVENT=LABEL)"),
        "window": parse_window(window),
        "rename": parse_pairs(rename, "--rename", "Ch1=C3,Ch2=C4") if rename and "=" in rename else rename,
        "channels": [name.strip() for name in channels.split(",")] if channels else None,
        **{
            "labels": labels,
            "subjects": subjects,
            "rest": rest,
            "unit": unit,
            "sfreq": sfreq,
            "allow_gaps": allow_gaps,
            "skip_bad": skip_bad,
            "background": background,
            "stride": stride,
        },
    }


def reads_data(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options that say how DATA is read. It gets them as `reading`, ready for `Trials.load`."""
    shared = inspect.signature(_reading).parameters
    own = [parameter for name, parameter in inspect.signature(command).parameters.items() if name != "reading"]

    @functools.wraps(command)
    def with_reading(**arguments: Any) -> None:
        if len(arguments["data"]) == 1:  # a named set is text, and not a list of paths
            arguments["data"] = arguments["data"][0]
        command(reading=_reading(**{name: arguments.pop(name) for name in shared}), **arguments)

    with_reading.__signature__ = inspect.Signature([*own, *shared.values()])  # type: ignore[attr-defined]
    with_reading.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *shared.values())}
    return with_reading


def model_and_trials(
    model: str, data: Any, reading: Reading, subject: str | None, device: str = "auto"
) -> tuple[Any, Any]:
    """A saved model, and DATA cut as that model's training data were."""
    from eegheads.models.base import Model

    classifier = Model.from_pretrained(model, device=device)
    trials = classifier.load_trials(data, **reading)
    return classifier, trials.renamed(subject) if subject else trials


def notice_strangers(classifier: Any, trials: Any) -> None:
    """Someone whose files bear another name than their adapter would lose it in silence."""
    parts = [member.calibration for member in classifier.members]
    parts += [member.adapter for member in classifier.members if member.adapter and not member.adapter.needs_rest]
    known = {name for part in parts if part is not None for name in part.people.names}
    if known and (new := set(trials.subjects.tolist()) - known):
        notice(
            f"The model has personal weights for {listing(sorted(known), 4)}, and none for {listing(sorted(new), 4)}. "
            "If these are the recordings of someone it knows, give --subject."
        )


def with_flags(assignments: list[str] | None, **flags: Any) -> dict[str, Any]:
    """The settings of --set, and over them those of the flags that were given."""
    from eegheads.training.recipes import parse_settings

    return parse_settings(assignments or []) | {key: value for key, value in flags.items() if value is not None}


def parse_cv(text: str | None) -> int | str | None:
    return int(text) if text and text.isdecimal() else text


def claim(out: Path, overwrite: bool, folder: bool = True) -> None:
    """Refuse now what could not be written after hours of work, and keep other runs out until this command ends."""
    if out.exists() and out.is_dir() != folder:
        raise EEGHeadsError(f"--out {out} exists and is not a {'folder' if folder else 'file'}. Choose another.")
    parent = next(place for place in out.absolute().parents if place.exists())
    if not (parent.is_dir() and os.access(out if out.is_dir() else parent, os.W_OK)):
        raise EEGHeadsError(f"Cannot write to {out}: {parent} is not a writable folder. Choose another --out.")
    if is_first_process():
        hold(("claim", out), claimed(out))
    if out.exists() and not overwrite and (not folder or any(map(_is_result, out.iterdir()))):
        raise EEGHeadsError(f"--out {out} already exists. Choose another, or pass --overwrite.")


def _is_result(path: Path) -> bool:
    """The drafts and the lock of a run that was killed are not."""
    return not (path.name.startswith(".") and path.suffix in (".part", ".lock"))


def require_free(out: Path, overwrite: bool, folder: bool = True) -> None:
    """`claim`, and hold back all that the command writes there until it has ended well."""
    claim(out, overwrite, folder)
    hold(("drafts", out), together(out))


def progress_folder(out: Path, resume: bool) -> Path:
    """Beside --out, which so appears only when it is whole."""
    folder = out.resolve().with_name(f"{out.resolve().name}.partial")
    if not resume and is_first_process():
        shutil.rmtree(folder, ignore_errors=True)
    return folder


def cut_as_in(recipes: Sequence[Any], reading: dict[str, Any]) -> dict[str, Any]:
    """`reading` with the window and events that the recipes state, where the command line gives none."""
    given = {"window": reading["window"], "events": reading["events"] or reading["labels"]}
    for key in (key for key, value in given.items() if not value):
        stated = [value for recipe in recipes if (value := getattr(recipe.data, key))]
        if any(value != stated[0] for value in stated):
            raise EEGHeadsError(f"These recipes differ in their {key}, but must share their trials. Give --{key}.")
        reading = reading | {key: stated[0] if stated else None}
    return reading
