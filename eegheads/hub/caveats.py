"""Why a result may mislead. The layers pass facts to each other, and only this table has the words."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from eegheads.errors import listing


class Kind(NamedTuple):
    #: A format string over the facts, in which a list becomes a listing.
    words: str
    #: Whether it means that the test data shaped the model.
    transductive: bool = False
    #: What a card says in its place, where it names people or files and so may not be pushed.
    public: str | None = None
    #: Whether a report sets it apart from the description of the protocol.
    warning: bool = False


_LEAK = "A check for leaks gave a warning, so the score may be too high."
_BACKBONE = "The score is transductive: the backbone had been trained on test subjects."
KINDS = {
    "known_people": Kind(
        "Each subject has one label and is on both sides of the split, so recognising people can give this score."
    ),
    "task": Kind("{text}"),
    "untrained_classes": Kind("Some folds had no training trial of {labels}, which lowers the score."),
    "partial": Kind("So far only fold {fold} has been run, and it is that fold's model and score that are here."),
    "adapted_offline": Kind("The score is transductive (offline): all unlabelled test trials shaped the model.", True),
    "adapted_online": Kind(
        "The score is transductive (online): earlier unlabelled test trials shaped the model.", True
    ),
    "seen_by_backbone": Kind(_BACKBONE, True, _BACKBONE),
    "used_rest": Kind("The test subjects' resting EEG was used."),
    "rest_from_test": Kind(
        "The score is transductive: that rest was taken from the recordings of the test trials.", True
    ),
    "same_names": Kind(
        "The model had learned from the labels of people called {subjects} before, though these recordings were not "
        "recognised. If they are the same people, the score is not one on unseen people.",
        public="Some test subjects bear the names of people whom the model had been trained on before.",
        warning=True,
    ),
    "duplicate_trials": Kind(
        "{count} test trials are identical to training trials, so the score is too high.", warning=True
    ),
    "eye_movements": Kind(
        "Activity below 4 Hz at {channels} alone scores {score:.2f} in the inner cross-validation (chance "
        "{chance:.2f}; in {folds} of {of} folds). Eye movements would do that, so the score may not come from the "
        "brain alone.",
        warning=True,
    ),
    "telling_channel": Kind(
        "The level or size of one channel alone gives the label ({channels}: {right:.0%} right). That is rare in EEG, "
        "so it may be a label, a trigger or an artefact, and the score too high. Look at it, and leave it out with "
        "--channels.",
        public=_LEAK,
        warning=True,
    ),
    "telling_files": Kind(
        "The label follows the {fact} of the recordings (compare {examples}). The classes were then recorded in "
        "different ways, and a model can score by that difference and not by the EEG.",
        public=_LEAK,
        warning=True,
    ),
    "copied_subjects": Kind(
        "These subjects hold the same signal: {pairs}. If one is a copy of the other, it can land on both sides of a "
        "split, and the score is too high. Remove the copy.",
        public=_LEAK,
        warning=True,
    ),
    # Earlier releases saved these as sentences.
    "earlier_leak": Kind("{text}", public=_LEAK, warning=True),
    "earlier_warning": Kind("{text}", warning=True),
}


@dataclass(frozen=True)
class Caveat:
    """One reason why a score or an answer may mislead. `str(caveat)` puts it in words.

    Args:
        kind: A short name, such as "eye_movements".
        facts: What was found, as plain values.
    """

    kind: str
    facts: dict[str, Any] = field(default_factory=dict)

    def __str__(self) -> str:
        shown = {key: listing(value) if isinstance(value, list) else value for key, value in self.facts.items()}
        return KINDS[self.kind].words.format(**shown)


def is_leak(caveat: Caveat) -> bool:
    return KINDS[caveat.kind].public == _LEAK


def in_public(caveats: Iterable[Caveat]) -> list[str]:
    """The sentences that a card may hold, each once."""
    return list(dict.fromkeys(KINDS[each.kind].public or str(each) for each in caveats))
