"""What a run leaves behind: a model, its scores and its predictions."""

import csv
import io
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from eegheads.data.splits import one_class_each
from eegheads.data.trials import Trials
from eegheads.errors import listing
from eegheads.models.base import Model
from eegheads.tasks.base import Table, Task
from eegheads.tasks.classification import as_task
from eegheads.tasks.subjects import standard_error
from eegheads.training import processes
from eegheads.utils.files import subject_folder
from eegheads.utils.moved import old_arguments

_USED = {"offline": "all unlabelled test trials", "online": "earlier unlabelled test trials"}


@dataclass
class Result:
    """`metrics` is the content of metrics.json, and `predictions` has a row for each held-out trial."""

    #: The model of fold 0.
    model: Model
    metrics: dict[str, Any]
    predictions: Table
    #: After within-subject evaluation, each subject's model of fold 0.
    subject_models: dict[str, Model] = field(default_factory=dict)
    #: The trials that `model` itself was scored on.
    held_out: Trials | None = None

    def __repr__(self) -> str:
        name, metrics = self.model.task.headline, self.metrics
        if not metrics["per_subject"]:
            return f"Result({metrics['recipe']}: no held-out score)"
        scores = f"{name} {metrics[name]:.3f} on {len(metrics['per_subject'])} subjects, chance {metrics['chance']:.3f}"
        return f"Result({metrics['recipe']}: {scores}{', transductive' * metrics['transductive']})"

    @property
    def balanced_accuracy(self) -> float | None:
        return self.metrics["balanced_accuracy"]

    def files(self) -> dict[str, str]:
        files = {"metrics.json": json.dumps(self.metrics, indent=2) + "\n", "predictions.csv": to_csv(self.predictions)}
        if "per_recording" in self.metrics:
            files["predictions.recordings.csv"] = to_csv(per_recording(self.predictions, self.model.task))
        return files

    def save(self, folder: str | Path) -> None:
        """Under a launcher every process holds the same result, and the first one writes it."""
        if not processes.is_first():
            return
        self.model.save_pretrained(folder, self.files())
        for subject, model in self.subject_models.items():
            model.save_pretrained(subject_folder(folder, subject))


def result_of(model: Model, table: Table, records: list[dict[str, Any]], about: dict[str, Any]) -> Result:
    """Score a table of held-out predictions, and note the outcome in the model for its card."""
    scores, words = _scores(table, model.task), [about["held_out"]]
    if "per_seed" in scores:
        words.append(f"The score is the mean over {len(scores['per_seed'])} seeds.")
    words += model.task.caveats(table) if scores["per_subject"] else []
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
    facts = {"transductive": transductive, "adaptation": adaptation, "uses_rest": uses_rest}
    summary = {
        "task": model.task.name,
        **scores,
        **facts,
        "protocol": " ".join(words + warnings),
        "recipe": about["recipe"],
    }
    model.evaluation = {key: value for key, value in summary.items() if key != "per_subject_metrics"}
    run = {key: about[key] for key in ("held_out", "settings", "run")} | {
        "method": " ".join(words),
        "warnings": leaks + warnings,
    }
    run |= {"leaks": leaks, "account": about.get("account", {})}
    return Result(model, {**summary, **model.parts, "labels": model.labels, **run, "folds": records}, table)


def _scores(table: Table, task: Task) -> dict[str, Any]:
    unscored: dict[str, Any] = {"balanced_accuracy": None, task.headline: None, "per_subject": {}}
    if not len(table["subject"]):
        return unscored
    if len(seeds := _by_seed(table)) > 1:  # ranking the trials of several seeds together would score no real model
        each = {str(seed): _scores(part, task) for seed, part in seeds.items()}
        per_seed = {seed: scores[task.headline] for seed, scores in each.items()}
        error = standard_error(task.subject_scores(table)[0])
        return _mean(list(each.values())) | {"standard_error": error, "per_seed": per_seed}
    scores = unscored | task.summarize(table)
    if len(set(table["recording"])) > 1 and one_class_each(table["recording"], task.targets_in(table)):
        recordings = per_recording(table, task)
        scores["per_recording"] = task.score(*outcomes_of(recordings, task), None, recordings["subject"])
    return scores


def _mean(alike: list[Any]) -> Any:
    """The mean of nested dictionaries of numbers."""
    if isinstance(alike[0], dict):
        return {key: _mean([each[key] for each in alike]) for key in alike[0]}
    return None if None in alike else float(np.mean(alike))


def concatenate(tables: Sequence[Table]) -> Table:
    return {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}


def _by_seed(table: Table) -> dict[int, Table]:
    seeds = np.unique(table.get("seed", [])).tolist()
    return {seed: {key: column[table["seed"] == seed] for key, column in table.items()} for seed in seeds}


@old_arguments(classes="task", probabilities="estimates")
def prediction_table(trials: Trials, task: Task | Sequence[Any], estimates: np.ndarray) -> Table:
    return {
        "recording": trials.recordings,
        "subject": np.asarray(trials.subjects, str),
        "session": trials.sessions,
        "run": trials.runs,
        "onset": trials.onsets,
        "end": trials.ends,
        **as_task(task).label_columns(trials),
        **as_task(task).estimate_columns(estimates),
    }


@old_arguments(classes="task")
def per_recording(table: Table, task: Task | Sequence[Any]) -> Table:
    """One row for each recording and seed, with the mean estimates of its windows."""
    return _averaged(table, as_task(task), "recording", ("recording", "subject", "session", "run"))


def _averaged(table: Table, task: Task, by: str, kept: tuple[str, ...]) -> Table:
    if len(seeds := _by_seed(table)) > 1:  # averaging over seeds would score an ensemble that nobody has
        parts = [_averaged(part, task, by, kept) for part in seeds.values()]
        return concatenate(parts) | {"seed": np.repeat(list(seeds), [len(part[by]) for part in parts])}
    _, first, which, counts = np.unique(table[by], True, True, True)
    means = np.stack([np.bincount(which, column) / counts for column in task.estimates_in(table).T], 1)
    about = {key: table[key][first] for key in table if key in kept or key.startswith("label")}
    return {**about, "windows": counts, **task.estimate_columns(means)}


@old_arguments(classes="task")
def outcomes_of(table: Table, task: Task | Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """The targets and the estimates in a table of predictions."""
    return as_task(task).targets_in(table), as_task(task).estimates_in(table)


def to_csv(table: Mapping[str, np.ndarray]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(table)
    writer.writerows(zip(*(map(to_cell, column.tolist()) for column in table.values()), strict=True))
    return text.getvalue()


def to_cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:.10g}"
    # A spreadsheet would run text that starts like a formula; the apostrophe keeps it text.
    risky = (
        isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r\n]", value) and not re.fullmatch(r"-\d+(\.\d+)?", value)
    )
    return f"'{value}" if risky else str(value)


def read_cell(column: str, text: str) -> Any:
    """The inverse of `to_csv` for one cell."""
    if column in ("fold", "seed"):
        return int(text)
    if column in ("onset", "end") or column.startswith("p_"):
        return float(text or "nan")
    return text[1:] if text.startswith("'") and to_cell(text[1:]) == text else text
