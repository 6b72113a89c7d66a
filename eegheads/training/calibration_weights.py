"""Choose the weights of closed-form calibration, by acting it out on training subjects as if they were new."""

from collections.abc import Iterator

import numpy as np

from eegheads.data.identity import Design
from eegheads.data.splits import group_numbers
from eegheads.data.trials import Trials
from eegheads.models.base import Model
from eegheads.models.closed_form import EACH, Seen, regressions, shots_in, terms
from eegheads.tasks.base import Task
from eegheads.training.fitting import design_of
from eegheads.training.held_out import HeldOut

_SHOTS, _CHECKS = (1, 2, 4, 8, 16, 32), 3
_MOST_PEOPLE, _MOST_SCORED = 40, 200


def in_time(trials: Trials) -> np.ndarray:
    """The positions of the trials by session and run. Within a run, by onset, or as they came if they have none."""
    return np.lexsort((np.nan_to_num(trials.onsets), trials.recordings, group_numbers(trials, "run")))


def turns(task: Task, targets: np.ndarray) -> np.ndarray:
    """How many trials of its class come before each trial. Where the task has no classes, how many trials."""
    if task.independent:
        return np.arange(len(targets))
    return (np.eye(len(task.labels), dtype=int)[targets].cumsum(0) - 1)[np.arange(len(targets)), targets]


def rehearse(model: Model, trials: Trials, held_out: np.ndarray, split: Design | str) -> None:
    """Give each member its `rehearsal`, from outputs on `trials` by models that had not seen their subjects."""
    people, task = np.unique(trials.subjects), model.task
    # An embedding that was learned from these labels would look better than it is for someone new.
    fair = [member.rehearsal is not None and not member.backbone.learns_classes for member in model.members]
    rows: list[np.ndarray] = []
    design = design_of(trials, task, split)
    if design.unseen_people and len(people) >= _CHECKS and not design.of_people:
        acted: dict[int, list[tuple[np.ndarray, ...]]] = {shots: [] for shots in _SHOTS}
        for number, name in enumerate(people[:_MOST_PEOPLE]):
            own = np.flatnonzero(trials.subjects == name)
            own = own[in_time(trials[own])]
            none = np.zeros((len(own), 1))
            embeddings = [m.embed(trials[own]) if use else none for m, use in zip(model.members, fair, strict=True)]
            for shots, *episode in _episodes(task, Seen(embeddings, held_out[own]), task.targets(trials[own])):
                acted[shots].append((*episode, np.full(len(episode[0]), number)))
        for shots, episodes in acted.items():
            if len({episode[-1][0] for episode in episodes}) >= _CHECKS:
                rows.append(np.r_[shots, _weights(task, *map(np.concatenate, zip(*episodes, strict=True)))])
    for number, member in enumerate(model.members):
        mine = np.r_[: 2 + EACH, 2 + EACH * (1 + number) : 2 + EACH * (2 + number)]
        member.rehearsal = [row[mine].tolist() for row in rows]


def _episodes(task: Task, seen: Seen, targets: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
    """Calibrate on a person's first trials, and then on their last. Each time, yield what the others get."""
    for step in (1, -1):
        turn = turns(task, targets[::step])[::step]
        for shots in (shots for shots in _SHOTS if shots < shots_in(task, targets)):
            others = np.flatnonzero(turn >= shots)
            others = others[:: 1 + len(others) // _MOST_SCORED]
            maps = regressions(task, seen[turn < shots], targets[turn < shots])
            yield shots, terms(maps, seen[others]), seen.outputs[others], targets[others]


def _weights(task: Task, found: np.ndarray, shared: np.ndarray, targets: np.ndarray, people: np.ndarray) -> np.ndarray:
    """The weights of least loss, shrunk by as much as they fall short on people whom they were not fitted to."""
    truth = HeldOut(task, targets, people)

    def stacked(rows: np.ndarray) -> np.ndarray:
        weights = truth[rows].stack(list(np.moveaxis(found[rows], -1, 0)), offset=shared[rows])
        return np.r_[min(weights[0], 0.9), weights[1:]]  # the shared outputs never turn round

    changes, checks = np.zeros(shared.shape), np.unique(people, return_inverse=True)[1] % _CHECKS
    for check in range(_CHECKS):
        changes[checks == check] = found[checks == check] @ stacked(checks != check)
    return min(1.0, truth.stack([changes], offset=shared)[0]) * stacked(checks >= 0)
