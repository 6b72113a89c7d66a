"""All the scores of a run, from its held-out predictions."""

from collections.abc import Mapping, Sequence
from typing import Any

from eegheads.data.identity import Design
from eegheads.evaluation.confounds import added_words, eeg_p_value
from eegheads.evaluation.shots import calibration_scores
from eegheads.evaluation.statistics import ALPHA, score_interval
from eegheads.evaluation.subject_level import person_scores
from eegheads.evaluation.tuning import tuning_scores
from eegheads.evaluation.verdicts import control_scores, doubt
from eegheads.tasks.base import Task
from eegheads.tasks.class_scores import METRICS
from eegheads.tasks.metrics import mean_over
from eegheads.tasks.predictions import Predictions
from eegheads.tasks.subjects import mean_of, standard_error


def run_scores(
    predictions: Predictions,
    task: Task,
    design: Design,
    confounds: Sequence[str] = (),
    lacking: Mapping[str, str] | None = None,
) -> dict[str, Any]:
    """The scores in metrics.json: those of the model, and those of its rivals."""
    if not len(predictions):
        return {"balanced_accuracy": None, task.headline: None, "per_subject": {}}
    scores = _judged(predictions, task, design) | control_scores(predictions, task, lacking or {})
    if scores["verdict"] is None and scores.get("control_details", {}).get("usual_answer", {}).get("found"):
        scores["verdict"] = "The model found nothing beyond who is who: it does not beat each person's usual answer."
    if "dataset" in predictions.columns:
        sets = predictions.identity.groups("dataset")
        each = (_of_dataset(predictions[rows], task, design) for rows in sets.rows())
        scores["per_dataset"] = dict(zip(sets.names.tolist(), each, strict=True))
    if confounds:
        alone = _judged(predictions.rivals["confounds"], task, design)
        p_value = eeg_p_value(predictions, task, design)
        adds = p_value is not None and p_value < ALPHA / 2 and scores["verdict"] is None
        added = {"columns": list(confounds), "eeg_adds": adds, "eeg_adds_p_value": p_value}
        impersonal = {key: value for key, value in alone.items() if not key.startswith("per_subject")}
        scores["confounds"] = impersonal | added | {"verdict": added_words(confounds, p_value, adds)}
    return scores | calibration_scores(predictions, task) | tuning_scores(predictions, task)


def _judged(predictions: Predictions, task: Task, design: Design) -> dict[str, Any]:
    """The mean scores over seeds, with an interval, those of one answer a person, and any verdict against them."""
    each = {str(seed): _of_seed(part, task, design) for seed, part in predictions.seeds().items()}
    scores, terms = next(iter(each.values())), task.metrics.terms(predictions)[0]
    if len(each) > 1:
        per_seed = {seed: own[task.headline] for seed, own in each.items()}
        scores = mean_over(list(each.values())) | {"standard_error": standard_error(terms), "per_seed": per_seed}
    scores["interval"] = {task.headline: score_interval(terms, task.less_is_better)}
    if design.of_people:
        scores["subject_level"] = person_scores(predictions, task)
    return scores | {"verdict": doubt(scores, predictions, task)}


def _of_dataset(predictions: Predictions, task: Task, design: Design) -> dict[str, Any]:
    """The task's metrics, with those of one answer a person under `subject_level`."""

    def scored(rows: Predictions) -> dict[str, Any]:
        own, blind = task.metrics.terms(rows)
        scores = mean_over([task.metrics.score(part) for part in rows.seeds().values()])
        return scores | {"chance": mean_of(blind), "interval": score_interval(own, task.less_is_better)}

    sizes = {"subjects": len(predictions.people), "trials": len(predictions) // len(predictions.seeds())}
    return (
        scored(predictions) | sizes | ({"subject_level": scored(predictions.by("subject"))} if design.of_people else {})
    )


def _of_seed(predictions: Predictions, task: Task, design: Design) -> dict[str, Any]:
    scores = dict.fromkeys(METRICS) | task.metrics.summarize(predictions)  # every released key stays, whatever the task
    if "recording" in design.constant_within:
        scores["per_recording"] = task.metrics.score(predictions.by("recording"))
    return scores
