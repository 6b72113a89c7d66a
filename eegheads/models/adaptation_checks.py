"""Where statistics of a session would mislead: a clip that holds one state, and a stranger with a known name."""

from dataclasses import replace
from typing import Any

import numpy as np

from eegheads.data.fingerprints import recognised
from eegheads.data.identity import in_order
from eegheads.data.recording_measures import recording_names
from eegheads.data.trials import Trials
from eegheads.errors import AdaptationNotice, FewTrialsNotice, unheard
from eegheads.features import Domain
from eegheads.hub.caveats import Caveat
from eegheads.models.adaptive import MIN_TRIALS, domain_rosters
from eegheads.tasks.base import Task

_TELLING = 0.8  # where the classes leave more than this share of the outputs' spread, one class cannot be told from all
_CLOSER = 0.7


def _spread(outputs: np.ndarray) -> float:
    return float(np.sqrt(outputs.var(0, ddof=1).sum()))


def _mixed(outputs: np.ndarray, whole: float, within: float) -> float:
    """0 for the spread of one class and 1 for that of all, with room for the error of so few trials."""
    slack = 1 + len(outputs) ** -0.5 / 2
    return (slack * _spread(outputs) - within) / (whole - within)


def _in_two_groups(outputs: np.ndarray) -> bool:
    """Whether one cut along the widest direction explains more than the 64% that it does of a normal sample."""
    left, *_ = np.linalg.svd(outputs - outputs.mean(0), full_matrices=False)
    below, count = np.sort(left[:, 0]).cumsum()[:-1], np.arange(1, len(left))
    return bool((below**2 * len(left) / (count * (len(left) - count))).max() > 0.75)


def output_spread(task: Task, trials: Trials, outputs: np.ndarray) -> list[float] | None:
    """How far the outputs of a usual session spread: in all, and apart from what its labels explain."""
    aims, found = task.ridge_targets(task.targets(trials)), []
    for rows in (rows for rows in trials.identity.groups("session").rows() if len(rows) >= 2 * MIN_TRIALS):
        design = np.c_[aims[rows], np.ones(len(rows))]
        found.append(
            [_spread(outputs[rows]), _spread(outputs[rows] - design @ np.linalg.lstsq(design, outputs[rows])[0])]
        )
    return np.median(found, 0).tolist() if found else None


def one_state(model: Any, trials: Trials, adapted: np.ndarray, online: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The trials of new sessions that seem to hold one state, and their estimates with the pooled statistics.

    Centring such a session moves its outputs to the middle, and leaves them only the spread that one class has.
    """
    whole, within = (model.summary or {}).get("outputs") or (0.0, 0.0)
    lone, pooled, outputs = np.zeros(len(trials), bool), adapted.copy(), model.task.outputs(adapted)
    new, sessions = model.new_domains(trials) if within < _TELLING * whole else [], trials.identity.groups("session")
    for rows in (rows for name, rows in zip(sessions.names, sessions.rows(), strict=True) if name in new):
        if len(rows) < MIN_TRIALS:
            continue
        settled = rows[len(rows) // 3 :] if online else rows  # the first answers online had the pooled statistics
        # Standardising widens one class, so the bound is generous.
        if _mixed(outputs[rows], whole, within) < 0.75 and not _in_two_groups(outputs[settled]):
            pooled[rows] = model._estimate(trials[rows], "none")
            plain = model.task.outputs(pooled[rows])
            # Someone whose classes differ little has narrow outputs too, so those without centring must agree.
            narrow = _mixed(plain, whole, within) < 0.5
            lone[rows] = narrow and np.linalg.norm((plain - outputs[rows]).mean(0)) > whole / 2
    return lone, pooled[lone]


def one_state_caveat(trials: Trials, lone: np.ndarray, kind: str = "one_state") -> list[Caveat]:
    return [Caveat(kind, {"recordings": in_order(recording_names(trials)[lone])})] if lone.any() else []


def namesakes(model: Any, given: Trials, trials: Trials) -> list[Caveat]:
    """Who gets a known person's statistics or weights by name, with no sign in the signal that they are that person."""
    adapters = [m.adapter for m in model.members if m.adapter is not None and not m.adapter.needs_rest]
    domains, weighted = trials.domains, [name for adapter in adapters for name in adapter.people.names]
    known = np.isin(domains, list(model.known_domains))
    if not (doubtful := known | np.isin(trials.identity.subjects, weighted)).any():
        return []
    doubtful &= ~recognised(given, model.trained_on)
    for key in np.unique(domains[doubtful & known]).tolist():
        if _fits_better(model, trials[domains == key], key):
            doubtful &= trials.identity.subjects != Domain.parse(key).subject
    return [Caveat("namesake", {"subjects": in_order(trials.subjects[doubtful])})] if doubtful.any() else []


def _fits_better(model: Any, trials: Trials, key: str) -> bool:
    """Whether the statistics of `trials` lie clearly closer to those of the session `key` than to the pooled ones."""
    sample = trials[:: 1 + len(trials) // 64]
    guest = replace(sample, sessions=np.full(len(sample), "\0guest"))
    member = next(member for member in model.members if any(key in roster for roster in domain_rosters(member)))
    with unheard(AdaptationNotice, FewTrialsNotice), member.visiting(guest, "offline") as fitted:
        if not fitted:
            return False
        roster = domain_rosters(member)[0]
        new, own, pooled = next(roster.buffers())[roster.rows([fitted[0], key, None])].cpu().double()
        return bool((new - own).norm() <= _CLOSER * (new - pooled).norm() + 1e-6 * new.norm())
