"""What a run leaves behind: a model, its scores and its predictions."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from eegheads.data.identity import Design
from eegheads.data.trials import Trials
from eegheads.errors import listing
from eegheads.evaluation.provenance import PROVENANCE
from eegheads.evaluation.scores import run_scores
from eegheads.evaluation.tables import per_recording, per_subject, predictions_in, to_csv
from eegheads.models.base import Model
from eegheads.tasks.base import Table
from eegheads.training import processes
from eegheads.utils.files import subject_folder
from eegheads.utils.moved import old_names

__getattr__ = old_names(__name__)
_USED = {"offline": "all unlabelled test trials", "online": "earlier unlabelled test trials"}


@dataclass
class Result:
    """What `fit` and `merge_runs` return: a trained model, its held-out scores and its predictions.

    Attributes:
        model: The model of fold 0, or after `refit` the one that was trained on everything.
        metrics: The content of metrics.json. It has each score by name, such as `balanced_accuracy` or `mae`, with
            `chance`, the 95% `interval` of the leading score, `per_subject`, `transductive`, the `protocol` in words,
            the `study` (the data and the model) and a record of each of the `folds`.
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
        only the first one writes it.

        Args:
            folder: The folder to write, which is created if need be. `Model.from_pretrained` opens it.
        """
        if not processes.is_first():
            return
        self.model.save_pretrained(folder, self.files() | {PROVENANCE: json.dumps(self.provenance, indent=2) + "\n"})
        for subject, model in self.subject_models.items():
            model.save_pretrained(subject_folder(folder, subject))


def result_of(model: Model, table: Table, records: list[dict[str, Any]], about: dict[str, Any]) -> Result:
    """Score a table of held-out predictions, and note the outcome in the model for its card."""
    predictions, settings = predictions_in(table, model.task), about["settings"]
    design = Design.of(predictions.identity, predictions.targets, settings["split"])
    scores, words = run_scores(predictions, model.task, design, settings.get("confounds", ())), [about["held_out"]]
    if design.of_people and design.split != "subject":
        words.append(
            "Each subject has one label and is on both sides of the split, so recognising people can give this score."
        )
    if "per_seed" in scores:
        words.append(f"The score is the mean over {len(scores['per_seed'])} seeds.")
    words += model.task.metrics.caveats(predictions) if scores["per_subject"] else []
    if lacking := sorted({str(label) for record in records for label in record.get("untrained_classes", ())}):
        words.append(f"Some folds had no training trial of {listing(lacking)}, which lowers the score.")
    if len(folds := {record["fold"] for record in records}) < about["settings"]["folds"]:
        words.append(
            f"So far only fold {min(folds)} has been run, and it is that fold's model and score that are here."
        )
    adaptation = about["settings"]["data"]["adaptation"] if any(record["adapted"] for record in records) else "none"
    if adaptation != "none":
        words.append(f"The score is transductive ({adaptation}): {_USED[adaptation]} shaped the model.")
    if familiar := any(record["seen_by_backbone"] for record in records):
        words.append("The score is transductive: the backbone had been trained on test subjects.")
    if uses_rest := any(record["used_rest"] for record in records):
        words.append("The test subjects' resting EEG was used.")
    if rest_of_test := any(record.get("rest_from_test") for record in records):
        words.append("The score is transductive: that rest was taken from the recordings of the test trials.")
    warnings = [text for record in records for text in record.get("warnings", ())][:1]
    if leaks := about.get("leaks", []):  # the warnings name files and people, so the card gets only this
        words.append("A check for leaks gave a warning, so the score may be too high.")
    transductive = adaptation != "none" or familiar or rest_of_test
    facts = {
        "transductive": transductive,
        "adaptation": adaptation,
        "uses_rest": uses_rest,
        "one_label_each": about.get("one_label_each", False),
    }
    summary = {
        "task": model.task.name,
        **scores,
        **facts,
        "protocol": " ".join(words + warnings),
        "recipe": about["recipe"],
    }
    study = about.get("study", {})  # the first release did not record it
    members = {key: value for key, value in model.evaluation.items() if key == "members"}  # what a search noted
    model.evaluation = {key: value for key, value in summary.items() if key != "per_subject_metrics"}
    model.evaluation |= {"sizes": _sizes(table, records, study), **members}
    run = {key: about[key] for key in ("held_out", "settings", "run")} | {
        "method": " ".join(words),
        "warnings": leaks + warnings,
    }
    run |= {"leaks": leaks, "account": about.get("account", {}), "study": study}
    return Result(model, {**summary, **model.parts, "labels": model.labels, **run, "folds": records}, table)


def _sizes(table: Table, records: list[dict[str, Any]], study: dict[str, Any]) -> dict[str, int]:
    """How many people and trials were scored, and how many the whole study had. The card gets these, and no names."""
    seeds = len({record["seed"] for record in records})
    sizes = {"scored_subjects": len(set(table["subject"])), "scored_trials": len(table["subject"]) // seeds}
    if study:
        data, test = study["data"], study.get("test", {})
        sizes["subjects"] = data["subjects"] + test.get("subjects", 0) - test.get("known_subjects", 0)
        sizes["trials"] = data["trials"] + test.get("trials", 0)
    return sizes
