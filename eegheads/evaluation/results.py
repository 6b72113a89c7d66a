"""What a run leaves behind: a model, its scores and its predictions."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from eegheads.data.identity import Design
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError
from eegheads.evaluation.events import event_metrics
from eegheads.evaluation.nights import sleep_metrics
from eegheads.evaluation.provenance import PROVENANCE
from eegheads.evaluation.scores import run_scores
from eegheads.evaluation.tables import per_recording, per_subject, predictions_in, to_csv
from eegheads.evaluation.verdicts import design_caveats
from eegheads.hub.caveats import KINDS, Caveat, in_public, is_leak
from eegheads.hub.format import WEIGHTS
from eegheads.models.base import Model
from eegheads.tasks.base import Table
from eegheads.training import processes
from eegheads.training.rejection import rejection_caveats
from eegheads.utils.files import subject_folder, together, write_text
from eegheads.utils.moved import old_names

__getattr__ = old_names(__name__)
_PLANNED = ("same_names", "dataset_gives_label", "overlapping_trials", "cut_clips", "pretrained_on")


@dataclass
class Result:
    """What `fit`, `evaluate` and `merge_runs` return: a trained model, its held-out scores and its predictions.

    Attributes:
        model: The model of fold 0, or after `refit` the one that was trained on everything.
        metrics: The content of metrics.json. It has each score by name, such as `balanced_accuracy` or `mae`, with
            `chance`, the 95% `interval` of the leading score, `per_subject`, `transductive`, the `protocol` in words,
            its `caveats`, the `study` (the data and the model) and a record of each of the `folds`.
        predictions: The content of predictions.csv, as columns of shape (held-out trials,): each trial's `subject`,
            `fold`, `onset` in seconds, label and prediction, and its probabilities where the task has any.
        subject_models: After within-subject evaluation or tuning on each person, each subject's model of fold 0.
        held_out: The trials that `model` itself was scored on. There are none after `refit`, and it is None after a
            merge.
        provenance: The version of eegheads, the date and the command that made this result. A command names paths, so
            this is saved beside the model and never pushed.
    """

    model: Model
    metrics: dict[str, Any]
    predictions: Table
    subject_models: dict[str, Model] = field(default_factory=dict)
    held_out: Trials | None = None
    provenance: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        name, metrics = self.model.task.headline, self.metrics
        if not metrics["per_subject"]:
            return f"Result({metrics['recipe']}: no held-out score)"
        scores = f"{name} {metrics[name]:.3f} on {len(metrics['per_subject'])} subjects, chance {metrics['chance']:.3f}"
        return f"Result({metrics['recipe']}: {scores}{', transductive' * metrics['transductive']})"

    @property
    def balanced_accuracy(self) -> float | None:
        """The held-out balanced accuracy, from 0 to 1. It is None for regression, and if nothing was held out."""
        return self.metrics["balanced_accuracy"]

    def files(self) -> dict[str, str]:
        """The scores and predictions as `save` writes them.

        Returns:
            The text of each file by its name: metrics.json and predictions.csv, and where each recording or each
            person has one label, predictions.recordings.csv or subjects.csv.
        """
        files = {"metrics.json": json.dumps(self.metrics, indent=2) + "\n", "predictions.csv": to_csv(self.predictions)}
        if "per_recording" in self.metrics:
            files["predictions.recordings.csv"] = to_csv(per_recording(self.predictions, self.model.task))
        if "subject_level" in self.metrics:
            files["subjects.csv"] = to_csv(per_subject(self.predictions, self.model.task))
        return files

    def save(self, folder: str | Path) -> None:
        """Write the model, its card, `files` and provenance.json. `write_report` adds the report.

        Each of `subject_models` goes into `subjects/NAME`. Under a launcher every process holds the same result, and
        only the first one writes it. A result of `evaluate` is written without its model.

        Args:
            folder: The folder to write, which is created if need be. `Model.from_pretrained` opens it.
        """
        if not processes.is_first():
            return
        files = self.files() | {PROVENANCE: json.dumps(self.provenance, indent=2) + "\n"}
        with together(folder := Path(folder).expanduser()):
            if not self.metrics["settings"].get("evaluated"):
                self.model.save_pretrained(folder, files)
            elif (folder / WEIGHTS).exists():
                raise EEGHeadsError(f"{folder} holds a model, whose own results would be lost. Choose another folder.")
            else:
                for name, text in files.items():
                    write_text(folder / name, text)
            for subject, model in self.subject_models.items():
                model.save_pretrained(subject_folder(folder, subject))


def result_of(model: Model, table: Table, records: list[dict[str, Any]], about: Mapping[str, Any]) -> Result:
    """Score a table of held-out predictions, and note the outcome in the model for its card."""
    predictions, settings = predictions_in(table, model.task), about["settings"]
    design = Design.of(predictions.identity, predictions.targets, settings["split"])
    scores = run_scores(predictions, model.task, design, settings.get("confounds", ()), settings.get("no_controls"))
    caveats: list[Caveat] = []
    if len(predictions):
        caveats += design_caveats(scores, predictions, design)
        caveats += [Caveat("task", {"text": text}) for text in model.task.metrics.caveats(predictions)]
    caveats += [*_of_folds(records, settings), *_of_plan(about)]
    kinds, warnings = {each.kind for each in caveats}, [each for each in caveats if KINDS[each.kind].warning]
    words = [
        about["held_out"],
        *[f"The score is the mean over {len(scores.get('per_seed', ()))} seeds."] * ("per_seed" in scores),
    ]
    words += in_public(each for each in caveats if not KINDS[each.kind].warning or is_leak(each))
    facts = {
        "transductive": any(KINDS[kind].transductive for kind in kinds),
        "adaptation": next((way for way in ("offline", "online") if f"adapted_{way}" in kinds), "none"),
        "uses_rest": "used_rest" in kinds,
        "one_label_each": about.get("one_label_each", False),
    }
    summary = {
        "task": model.task.name,
        **scores,
        **facts,
        "protocol": " ".join(dict.fromkeys(words + in_public(warnings))),
        "recipe": about["recipe"],
    }
    study = about.get("study", {})  # the first release did not record it
    members = {key: value for key, value in model.evaluation.items() if key == "members"}  # what a search noted
    if not settings.get("evaluated"):
        model.evaluation = {key: value for key, value in summary.items() if key != "per_subject_metrics"}
        model.evaluation |= {"sizes": _sizes(table, records, study), **members}
    run = {key: about[key] for key in ("held_out", "settings", "run")}
    run |= {"method": " ".join(words), "warnings": list(map(str, warnings)), "caveats": list(map(asdict, caveats))}
    run |= {"leaks": list(map(str, filter(is_leak, caveats))), "account": about.get("account", {}), "study": study}
    run |= event_metrics(records) | sleep_metrics(table, model.task)  # these name people, so the model has none
    return Result(model, {**summary, **model.parts, "labels": model.labels, **run, "folds": records}, table)


def _of_plan(about: Mapping[str, Any]) -> list[Caveat]:
    """Those that were known before any fold. A merge has them from its first run, among others."""
    earlier = [Caveat("earlier_leak", {"text": text}) for text in about.get("leaks", ())]
    found = [Caveat(**each) for each in about["caveats"]] if "caveats" in about else earlier
    return found if "folds" not in about else [each for each in found if is_leak(each) or each.kind in _PLANNED]


def _of_folds(records: list[dict[str, Any]], settings: dict[str, Any]) -> Iterator[Caveat]:
    def gathered(key: str) -> list[Any]:
        return [item for record in records for item in record.get(key, ())]

    if lacking := sorted(set(map(str, gathered("untrained_classes")))):
        yield Caveat("untrained_classes", {"labels": lacking})
    if len(folds := {record["fold"] for record in records}) < settings["folds"]:
        yield Caveat("partial", {"fold": min(folds)})
    if any(record["adapted"] for record in records):
        yield Caveat(f"adapted_{settings['data']['adaptation']}")
    if familiar := sorted(set(gathered("seen_by_backbone"))):
        yield Caveat("seen_by_backbone", {"subjects": familiar})
    yield from (Caveat(key) for key in ("used_rest", "rest_from_test") if any(each.get(key) for each in records))
    if sampled := [record["trials_searched"] for record in records if record.get("sampled")]:
        yield Caveat("sampled", {"trials": max(sampled)})
    if reaches := [len(record["context"]["weights"]) - 1 for record in records if "context" in record]:
        yield Caveat("context", {"windows": max(reaches)})
    if count := sum(record["duplicate_trials"] for record in records):
        yield Caveat("duplicate_trials", {"count": count})
    yield from rejection_caveats(record["rejected"] for record in records if "rejected" in record)
    yield from _lone(gathered("caveats"))
    yield from _eyes(gathered("caveats"), gathered("warnings"), len(records))


def _lone(caveats: list[dict[str, Any]]) -> Iterator[Caveat]:
    for kind in ("one_state", "one_state_online"):
        if names := [name for each in caveats if each["kind"] == kind for name in each["facts"]["recordings"]]:
            yield Caveat(kind, {"recordings": list(dict.fromkeys(names))})


def _eyes(caveats: list[dict[str, Any]], texts: list[str], folds: int) -> Iterator[Caveat]:
    if eyes := [each["facts"] for each in caveats if each["kind"] == "eye_movements"]:
        means = {key: float(np.mean([each[key] for each in eyes])) for key in ("score", "chance")}
        yield Caveat("eye_movements", eyes[0] | means | {"folds": len(eyes), "of": folds})
    elif texts:
        yield Caveat("earlier_warning", {"text": texts[0]})


def _sizes(table: Table, records: list[dict[str, Any]], study: dict[str, Any]) -> dict[str, int]:
    """How many people and trials were scored, and how many the whole study had. The card gets these, and no names."""
    seeds = len({record["seed"] for record in records})
    sizes = {"scored_subjects": len(set(table["subject"])), "scored_trials": len(table["subject"]) // seeds}
    if study:
        data, test = study["data"], study.get("test", {})
        sizes["subjects"] = data["subjects"] + test.get("subjects", 0) - test.get("known_subjects", 0)
        sizes["trials"] = data["trials"] + test.get("trials", 0)
    return sizes
