"""The names that scorers give to stages of sleep, to pages that they did not score, and to seizures."""

import re
from collections.abc import Iterable
from typing import Any

#: From the top of a hypnogram to its foot.
STAGES = ("W", "R", "N1", "N2", "N3")
_SPELLINGS = {
    "W": r"w|wk|a?wake|wakefulness|(stage|[ns])0|stagew(ake)?",
    "R": r"(stage)?(r|rem)",
    "N1": r"(stage[ns]?|[ns]|nrem)1",
    "N2": r"(stage[ns]?|[ns]|nrem)2",
    "N3": r"(stage[ns]?|[ns]|nrem)[34]|sws",  # the AASM joined the stages 3 and 4
}
_UNSCORED = re.compile(r"(stage)?(\?+|un(scored|known|staged)|not(scored|staged)|nostage)|mt|movementtime|stagem")
_SEIZURE = re.compile(r"seiz|(?<![a-z])(sz|ictal)(?![a-z])|^(fn|gn|sp|cp|ab|tn|tc|my)sz$", re.IGNORECASE)
_NO_SEIZURE = re.compile(r"(?<![a-z])(non?|pre|post|inter)[ _-]?(seiz|sz|ictal)|free|\?", re.IGNORECASE)


def _bare(name: Any) -> str:
    return re.sub(r"^sleep|[\s_.-]", "", str(name).lower().rpartition("/")[2].strip())


def stage_of(name: Any) -> str | None:
    """One of `STAGES`, or None. A bare number is none, since laboratories count the stages differently."""
    return next((stage for stage, words in _SPELLINGS.items() if re.fullmatch(words, _bare(name))), None)


def are_stages(labels: Iterable[Any]) -> bool:
    """Whether these classes are those of a night. S1 and S2 alone are more likely two stimuli."""
    stages = set(map(stage_of, labels))
    return None not in stages and "W" in stages and len(stages) > 1


def is_unscored(name: Any) -> bool:
    return bool(_UNSCORED.fullmatch(_bare(name)))


def is_seizure(name: Any) -> bool:
    return bool(_SEIZURE.search(str(name))) and not _NO_SEIZURE.search(str(name))
