"""Whether a score shows anything: against chance, against its controls, and given the design of the study."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import stats

from eegheads.data.identity import Design, Groups, in_order
from eegheads.data.trials import Trials
from eegheads.evaluation.statistics import ALPHA, confidence_interval, score_interval
from eegheads.evaluation.tables import CONTROLS
from eegheads.hub.caveats import KINDS, Caveat
from eegheads.hub.wording import p_words
from eegheads.tasks.base import Task
from eegheads.tasks.predictions import Predictions
from eegheads.tasks.subjects import mean_of

_ENOUGH_SUBJECTS = 6
_WITHOUT = {
    "usual_answer": "Each person's usual answer, with no EEG,",
    "without_eyes": "Without slow activity and the frontal electrodes, the model",
    "before_the_cue": "From the signal before the cue, the model",
    "without_backbone": "Without the given backbone, the blend",
}
_READINGS = {
    ("usual_answer", True): "so recognising people can give the whole score",
    ("usual_answer", False): "so the score does not come from recognising people alone",
    ("without_eyes", True): "so much of the score rests on slow or frontal activity, which the eyes can give",
    ("without_eyes", False): "so nothing shows that the score needs the eyes",
    ("before_the_cue", True): "so the labels follow time or can be foreseen",
    ("before_the_cue", False): "so nothing shows that the labels follow time",
    ("without_backbone", True): "so the backbone adds to the other candidates",
    ("without_backbone", False): "so nothing shows that the backbone adds to the other candidates",
}


def stretch_starts(predictions: Predictions) -> np.ndarray | None:
    """Where a person's labels come in blocks, the first row of each block. None where they are well mixed."""
    first = next(iter(predictions.seeds().values()))
    identity, targets = first.identity, first.targets
    kinds = targets if targets.ndim == 1 else np.nan_to_num(targets[:, 0] - np.nanmean(targets[:, 0])) > 0
    order = np.lexsort((np.nan_to_num(identity.onsets), identity.recordings, identity.names("run")))
    people, kinds = first.people.index[order], kinds[order].astype(int)
    new, changes = np.diff(people, prepend=-1) != 0, np.diff(kinds, prepend=-1) != 0
    shares = Groups(people).mean(np.eye(kinds.max() + 1)[kinds])
    shuffled = (first.people.sizes - 1) @ (1 - np.square(shares).sum(1))
    return order[new | changes] if (changes & ~new).sum() <= shuffled / 2 else None


def _clear(lead: np.ndarray, predictions: Predictions, task: Task) -> bool:
    """Whether a lead, as (subjects, terms), is more than noise.

    A few people cannot show that by their agreement alone. Their lead then also counts if each of them has one, and it
    is some standard errors over the trials, or over the blocks where the labels come in blocks.
    """
    interval = confidence_interval(lead)
    if interval is not None and (interval[0] > 1e-9 or len(lead) >= _ENOUGH_SUBJECTS):
        return interval[0] > 1e-9
    targets, starts = next(iter(predictions.seeds().values())).targets, stretch_starts(predictions)
    noise = task.metrics.noise(targets if starts is None else targets[starts])
    errors = 2 if interval is None else 4  # `noise` is three; an interval that includes chance speaks against the lead
    return mean_of(lead) > errors / 3 * noise and (np.nanmean(lead, 1) > 0).mean() > 0.7


def doubt(scores: dict[str, Any], predictions: Predictions, task: Task) -> str | None:
    """A sentence if the model does not beat chance, or does so by no more than noise."""
    level = scores.get("subject_level", scores)
    value, chance, sign = level[task.headline], level["chance"], -1 if task.less_is_better else 1
    figures = f"{task.headline.replace('_', ' ').replace('mae', 'MAE')} {value:.3f} against {chance:.3f}"
    if sign * (value - chance) <= 1e-9:
        return f"The model found nothing: it does not beat {task.chance_words} ({figures})."
    if "p_value" in level:
        doubtful, figures = level["p_value"] >= ALPHA, f"{figures}, {p_words(level['p_value'])}"
    else:
        own, blind = task.metrics.terms(predictions)
        doubtful = not _clear(sign * (own - blind), predictions, task)
    if doubtful:
        return f"The model found nothing certain: it does not beat {task.chance_words} by more than noise ({figures})."
    return None


def control_scores(predictions: Predictions, task: Task, lacking: Mapping[str, str]) -> dict[str, Any]:
    """`controls`, from a name to the headline score, and `control_details`. `lacking` has why there is none."""
    details = {name: _control(name, predictions, task) for name in CONTROLS if name in predictions.rivals}
    for name, reason in lacking.items():
        details[name] = {"score": None, "found": False, "sentence": f"There is no control {name}, because {reason}."}
    controls = {name: each.pop("score") for name, each in details.items()}
    return {"controls": controls, "control_details": details} if details else {}


def _control(name: str, predictions: Predictions, task: Task) -> dict[str, Any]:
    if not (rows := np.isfinite(predictions.rivals[name].estimates[:, 0])).any():
        return {"score": None, "found": False, "sentence": f"There is no control {name}, as no fold had its trials."}
    both, sign = predictions[rows], -1 if task.less_is_better else 1
    (own, blind), control = task.metrics.terms(both), task.metrics.terms(both.rivals[name])[0]
    beats_chance, loses = (_clear(sign * gap, both, task) for gap in (control - blind, own - control))
    lead, left = (sign * mean_of(each - blind) for each in (own, control))
    # A person who has one class has no lead of their own to be sure of, so the usual answer's is judged over trials.
    found = {
        "usual_answer": (beats_chance or left > task.metrics.noise(both.targets)) and not loses,
        "without_eyes": loses and lead > 0 and left < 2 / 3 * lead,
        "before_the_cue": beats_chance,
        "without_backbone": loses,
    }[name]
    figures = f"scores {mean_of(control):.3f}, against {mean_of(own):.3f} for the whole model and {mean_of(blind):.3f}"
    quiet = "which leaves nothing to explain" if lead <= 0 and not found else _READINGS[name, bool(found)]
    return {
        "score": mean_of(control),
        "interval": score_interval(control, task.less_is_better),
        "difference": mean_of(control - own),
        "difference_interval": confidence_interval(control - own),
        "found": bool(found),
        "sentence": f"{_WITHOUT[name]} {figures} for {task.chance_words}, {quiet}.",
    }


def design_caveats(scores: dict[str, Any], predictions: Predictions, design: Design) -> Iterator[Caveat]:
    """What the held-out rows and their controls say against the score."""
    if design.of_people and not design.unseen_people:
        yield Caveat("known_people")
    for name, details in scores.get("control_details", {}).items():
        if details["found"] and name in KINDS:
            yield Caveat(name, {"score": scores["controls"][name]})
    if any(map(int, scores.get("calibration", ()))) and stretch_starts(predictions) is not None:
        yield Caveat("shots_on_blocks")
    people = predictions.identity.groups("subject")
    if not design.of_people and len(people) > 3:
        varied = [
            name
            for name, rows in zip(people.names, people.rows(), strict=True)
            if not Groups(0 * rows).constant(predictions.targets[rows])
        ]
        if 0 < len(varied) <= len(people) / 3:
            yield Caveat("changing_labels", {"subjects": in_order(varied)})


def dataset_caveats(trials: Trials, task: Task) -> list[Caveat]:
    """One if the data set alone explains a tenth of the variance of the labels, and more than people would by luck."""
    identity = trials.identity
    if len(sets := identity.groups("dataset")) < 2:
        return []
    aims, people = (
        task.ridge_targets(task.targets(trials)),
        Groups(identity.groups("subject").index * len(sets) + sets.index),
    )
    weights, homes = people.weights()[:, None], people.first(sets.index)
    aims = aims - (weights * aims).mean(0)
    between = (weights * (sets.sum(weights * aims) / sets.sum(weights))[sets.index] ** 2).sum(0)
    shares = between / (weights * aims**2).sum(0).clip(1e-30)
    means = people.mean(aims)[:, shares.argmax()]
    steady = shares.max() > 0.8 or len(people) == len(sets)
    if shares.max() > 0.1 and (steady or stats.kruskal(*(means[homes == n] for n in range(len(sets)))).pvalue < ALPHA):
        return [Caveat("dataset_gives_label", {"share": float(shares.max()), "datasets": sets.names.tolist()})]
    return []
