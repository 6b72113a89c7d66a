"""Which columns name people, sessions and runs: one rule for tables, archives, epochs and text recordings."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from eegheads.data.metadata import is_missing
from eegheads.errors import EEGHeadsError, notice

_PEOPLE = ("subject", "participant", "subj", "sub", "sbj", "patient", "person", "volunteer", "proband", "user")
# The likeliest title of each role comes first.
_WORDS = {
    "subjects": _PEOPLE,
    "sessions": ("session", "sess", "ses", "visit"),
    "runs": ("run",),
    "trials": ("trial", "epoch"),
}
_ID = "(?:id|no|nr|num|number|name|code|index|idx|identifier)"
_TITLE = re.compile(rf"({'|'.join(word for words in _WORDS.values() for word in words)})s?(?:{_ID}s?)?")
_ANYONE = "|".join(_PEOPLE) + "|people|individual|child|infant|baby|student|client|driver|pilot|player|animal|pat|pt|pp"
_PERHAPS = re.compile(
    rf"(?:{_ID}(?:of)?|anon|anonymous|original|source)?(?:{_ANYONE})s?(?:{_ID}|key|hash|label|uu?id|initials)?s?"
    rf"|.*(?:subject|participant|patient|person){_ID}s?|(?:[psu]|gu|uu|anon|case|study|hospital)ids?"
    r"|vpn?|mrn|who|initials|pseudonym|(?:sur|first|last|full)name"
)
_ANYTHING = re.compile("(?:id|name)s?")  # as often of a stimulus or a trial as of a person
_ANSWERS = {"yes", "no", "y", "n", "true", "false", "patient", "control", "healthy"}


def _letters(title: str) -> str:
    return re.sub(r"[\W_]+", "", title.lower())


def _word(title: str) -> str:
    return match[1] if (match := _TITLE.fullmatch(_letters(title))) else ""


def role_of(title: str) -> str | None:
    """Which of the subjects, sessions, runs or trials a column names, if any."""
    return next((role for role, words in _WORDS.items() if _word(title) in words), None)


def may_name_people(title: str) -> bool:
    """Whether a column with this title is worth comparing with the subjects."""
    return any(pattern.fullmatch(_letters(title)) for pattern in (_PERHAPS, _ANYTHING))


def _holds_answers(title: str, cells: Iterable[Any]) -> bool:
    """A column `patient` may say whether, and not who."""
    texts = {str(cell).lower().removesuffix(".0") for cell in set(cells) if not is_missing(cell, among_numbers=False)}
    return bool(texts) and texts <= (_ANSWERS | {"0", "1"} if _letters(title) == "patient" else _ANSWERS)


def titles_in(columns: Mapping[str, Any]) -> dict[str, str]:
    """For each role that any of the `columns` has, the title of the likeliest."""
    found: dict[str, str] = {}
    for role, words in _WORDS.items():
        for title in (title for word in words for title in columns if _word(title) == word):
            if role not in found and not (role == "subjects" and _holds_answers(title, columns[title])):
                found[role] = title
    return found


def groups_in(columns: Mapping[str, Any], name: str) -> dict[str, list[str]]:
    """The subject, session and run of each trial that is already cut, where its `columns` say."""
    groups = {}
    for role, title in titles_in(columns).items():
        empty = [is_missing(cell, among_numbers=False) for cell in columns[title]]
        if role == "trials" or all(empty):
            continue
        if not any(empty):
            groups[role] = [str(c).removesuffix(".0") if isinstance(c, float) else str(c) for c in columns[title]]
        elif role == "subjects":
            raise EEGHeadsError(f"{name}: the metadata have no {title} for epoch {empty.index(True)}. Fill it in.")
        else:
            notice(f"{name}: the metadata have no {title} for epoch {empty.index(True)}, so that column is not used.")
    return groups


def report_unused_people(
    metadata: Mapping[str, np.ndarray], subjects: np.ndarray, recordings: np.ndarray, labels: np.ndarray | None
) -> None:
    """Name each column that may say who is who, and that says otherwise than the `subjects`."""
    for title, column in metadata.items():
        if column.ndim > 1 or not may_name_people(title):
            continue
        known = np.array([not is_missing(cell, among_numbers=False) for cell in column])
        cells, people, files = column[known].astype(str), subjects[known], recordings[known]
        if _holds_answers(title, cells) or (labels is not None and labels.ndim == 1 and _alike(cells, labels[known])):
            continue
        joins, parts = _count(cells, people) > _count(cells), _count(cells, people, files) > _count(people, files)
        stretches = 1 + ((cells[1:] != cells[:-1]) | (files[1:] != files[:-1])).sum()
        in_blocks = stretches == _count(cells, files) <= len(cells) / 2
        if (joins or parts) and (in_blocks or not _ANYTHING.fullmatch(_letters(title))):
            notice(
                f"The column {title} may name people, but it was not used and does not agree with the subjects. If it "
                "does name them, a person can land on both sides of a split: make it the only column called subject."
            )


def _count(*columns: np.ndarray) -> int:
    """The number of distinct rows."""
    return len(set(zip(*(column.tolist() for column in columns), strict=True)))


def _alike(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two columns divide their rows into the same groups."""
    return _count(one) == _count(other) == _count(one, other)
