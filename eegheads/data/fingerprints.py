"""Short marks by which a recording is known again, whatever it is called and however it is cut or filtered."""

import hashlib
from collections.abc import Iterable
from typing import Any, TypedDict

import numpy as np

from eegheads.data.trials import Trials
from eegheads.features import Domain

_KEPT = 8


class Learned(TypedDict):
    """One run whose labels shaped some weights, with a few of the marks of its trials."""

    subject: str
    session: str
    run: str
    marks: list[str]


def _mark(content: bytes) -> str:
    return hashlib.sha1(content).hexdigest()[:12]


def _marks(trials: Trials) -> np.ndarray:
    """(trials, 2): a mark of each trial, and one of its run. Flat data, which all look alike, get "".

    A file stands for its samples by the exact amplitude that was measured in it before any filter.
    """
    facts = trials.account.get("recordings", {})
    files = [facts.get(name, {}).get("amplitude") for name in trials.recordings.tolist()]
    marks = np.full((len(trials), 2), "", "U12")
    for row, (file, run, onset) in enumerate(zip(files, trials.identity.names("run"), trials.onsets, strict=True)):
        if file and np.isfinite(onset) and facts[trials.recordings[row]].get("continuous", True):
            marks[row, 0] = _mark(f"{file} {onset:.2f}".encode())
        elif np.ptp(x := trials.store[trials.rows[row]]):
            marks[row, 0] = _mark(x.tobytes())
        marks[row, 1] = _mark(f"{file} {run}".encode()) if file else ""
    return marks


def learned_from(trials: Trials) -> list[Learned]:
    """Each run of `trials`. Its lowest marks are kept, which are a sample that most subsets of its trials meet."""
    identity, marks = trials.identity, _marks(trials)
    found = []
    for rows in identity.groups("run").rows():
        kept = [mark for column in marks[rows].T for mark in sorted({*column.tolist()} - {""})[:_KEPT]]
        subject, session, run = (str(names[rows[0]]) for names in (identity.subjects, identity.sessions, identity.runs))
        found.append(Learned(subject=subject, session=session, run=run, marks=kept))
    return found


def read_learned(config: dict[str, Any]) -> list[Learned]:
    return [
        Learned(
            subject=str(each["subject"]), session=str(each["session"]), run=str(each["run"]), marks=[*each["marks"]]
        )
        for each in config.get("trained_on", ())
    ]


def run_names(learned: Iterable[Learned]) -> list[str]:
    """As `Identity.names` gives them."""
    return [f"{Domain(each['subject'], each['session']).key}/{each['run']}" for each in learned]


def joined(*lists: Iterable[Learned]) -> list[Learned]:
    return list({repr(each): each for learned in lists for each in learned}.values())


def recognised(trials: Trials, learned: Iterable[Learned]) -> np.ndarray:
    """Which of `trials` belong to a run that is among the `learned` ones."""
    runs, known = trials.identity.groups("run"), [mark for each in learned for mark in each["marks"]]
    return (runs.sum(np.isin(_marks(trials), np.array(known, str)).sum(1)) > 0)[runs.index]
