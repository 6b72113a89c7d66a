"""What each labelled trial of a new person buys."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from eegheads.data.identity import Design
from eegheads.data.splits import in_order
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, listing, notice
from eegheads.evaluation.protocol import Fold, Protocol
from eegheads.evaluation.statistics import score_interval
from eegheads.evaluation.tables import predictions_of
from eegheads.models.base import Model
from eegheads.models.closed_form import EACH, Seen, corrected, regressions, shots_in, terms
from eegheads.tasks.base import Task
from eegheads.tasks.predictions import Predictions
from eegheads.tasks.subjects import mean_of
from eegheads.training.calibration_weights import in_time, turns
from eegheads.training.personal import seen_by
from eegheads.utils.moved import old_names
from eegheads.utils.progress import say

__getattr__ = old_names(__name__)
_FOLDS = 4


def checked_shots(shots: Any, trials: Trials, protocol: Protocol, adaptation: str) -> list[int]:
    counts = [str(each).strip() for each in (shots.split(",") if isinstance(shots, str) else np.ravel(shots))]
    if not all(map(str.isdecimal, counts)):
        raise EEGHeadsError(f"--shots takes whole numbers of trials, as in 0,2,8; found {shots!r}.")
    of_people = Design.of(trials.identity, trials.labels).of_people
    faults = {
        "needs subjects who are held out. Hold them out with --cv or --test, and --split subject": protocol.cv == 0
        or not protocol.unseen_people,
        "would give away the answer, since each subject has one label. Drop it": of_people,
        "scores all later trials at once. Give --adaptation offline or none": adaptation == "online",
    }
    if counts and (fault := next((text for text, found in faults.items() if found), None)):
        raise EEGHeadsError(f"--shots {fault}.")
    return sorted(set(map(int, counts)))


def overlapping(trials: Trials, used: np.ndarray) -> np.ndarray:
    """Which of `trials` share a sample with one of those at the positions `used`."""
    close = np.abs(trials.ends[:, None] - trials.ends[used]) < trials.signal.duration - 0.5 / trials.signal.sfreq
    files, runs = trials.recordings, trials.identity.names("run")
    return (close & (files[:, None] == files[used]) & (runs[:, None] == runs[used])).any(1)


def _later(task: Task, trials: Trials, targets: np.ndarray, most: int) -> np.ndarray | None:
    """Of one person's trials in time, those to score. None if there are too few."""
    first = turns(task, targets) < most
    free = ~first & ~overlapping(trials, np.flatnonzero(first))
    after_all = free & (np.arange(len(first)) > np.flatnonzero(first).max(initial=-1))
    # Where the classes come in blocks, some have no trial after the last one used, and each class is taken alone.
    return next((rows for rows in (after_all, free) if shots_in(task, targets[rows])), None)


def _alone(task: Task, known: Seen, targets: np.ndarray, new: Seen) -> np.ndarray:
    """The regressions of the labels themselves, without the shared outputs."""
    if not len(targets):
        return 0 * new.outputs
    direct = terms(regressions(task, known, targets), new)[..., 2::EACH]
    return direct[..., 0] * task.independent + direct[..., 1:].mean(-1)


def shot_rivals(model: Model, fold: Fold, shots: Sequence[int]) -> dict[str, Predictions]:
    """For each number of shots, the estimates with the shared model and without it; NaN where a trial is not scored."""
    say(f"{fold.title}: calibrating to each held-out person")
    task, test = model.task, fold.test
    seen, targets = seen_by(model, test), task.targets(test)
    found = {f"{kind}{count}": np.full(seen.outputs.shape, np.nan) for count in shots for kind in ("shots", "alone")}
    short = []
    for name in in_order(test.subjects):
        own = np.flatnonzero(np.asarray(test.subjects, str) == name)
        own = own[in_time(test[own])]
        if (later := _later(task, test[own], targets[own], max(shots))) is None:
            short.append(name)
            continue
        for count in shots:
            used, new = own[turns(task, targets[own]) < count], own[later]
            found[f"shots{count}"][new] = task.estimates(corrected(model, seen[used], targets[used], seen[new]))
            found[f"alone{count}"][new] = task.estimates(_alone(task, seen[used], targets[used], seen[new]))
    if short:
        notice(
            f"{listing(short)} have too few trials for {max(shots)} shots and a score, and are left out of every count."
        )
    return {name: predictions_of(test, task, estimates) for name, estimates in found.items()}


def calibration_scores(predictions: Predictions, task: Task) -> dict[str, Any]:
    """`calibration`, from the number of shots to the headline score, and `calibration_details`."""
    rivals = predictions.rivals
    if not (counts := [name.removeprefix("shots") for name in rivals if name.startswith("shots")]):
        return {}
    if not (scored := np.isfinite(rivals[f"shots{counts[0]}"].estimates[:, 0])).any():
        return {"calibration": dict.fromkeys(counts), "calibration_details": None}
    shared, alone = (
        {n: task.metrics.terms(rivals[kind + n][scored])[0] for n in counts} for kind in ("shots", "alone")
    )
    details = {
        "interval": {count: score_interval(scores, task.less_is_better) for count, scores in shared.items()},
        "alone": {count: mean_of(scores) for count, scores in alone.items()},
        "subjects": len(shared[counts[0]]),
        "trials": int(scored.sum()),
    }
    return {"calibration": {count: mean_of(scores) for count, scores in shared.items()}, "calibration_details": details}


def before_and_after(model: Model, trials: Trials, calibrate: Callable[[Model, Trials], Any]) -> list[float] | None:
    """The headline score on `trials` without and with `calibrate`, each stretch of them being left out in turn.

    None if some class of some subject has fewer than two trials.
    """
    task, trials = model.task, model.filtered(model.task.labelled(trials))
    trials, stretch = trials[in_time(trials)], np.zeros(len(trials), int)
    targets, people = task.targets(trials), [trials.subjects == name for name in set(trials.subjects)]
    if (folds := min(_FOLDS, *(shots_in(task, targets[own]) for own in people))) < 2:
        return None
    for own in people:
        totals = own.sum() if task.independent else np.bincount(targets[own])[targets[own]]
        stretch[own] = turns(task, targets[own]) * folds // totals
    start = copy.deepcopy(model)
    start.context = 0  # a stretch that is left out lacks neighbours, which would count against the calibration
    if start.adaptation != "none":
        start.meet(trials)
    before = start.estimate(trials, "none")
    after = before.copy()
    for out in (stretch == fold for fold in range(folds)):
        if len(used := trials[~out & ~overlapping(trials, np.flatnonzero(out))]):
            calibrate(calibrated := copy.deepcopy(start), used)
            after[out] = calibrated.estimate(trials[out], "none")
    return [mean_of(task.metrics.terms(predictions_of(trials, task, each))[0]) for each in (before, after)]
