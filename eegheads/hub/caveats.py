"""Why a result may mislead. The layers pass facts to each other, and only this table has the words."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from eegheads.errors import CaveatNotice, listing, notice


class Kind(NamedTuple):
    #: A format string over the facts, in which a list becomes a listing.
    words: str
    #: Whether it means that the test data shaped the model.
    transductive: bool = False
    #: What a card says in its place, where it names people or files and so may not be pushed.
    public: str | None = None
    #: Whether a report sets it apart from the description of the protocol.
    warning: bool = False


def _of_recordings(words: str) -> Kind:
    public = "Some test recordings were unlike those that the model was trained on."
    return Kind("{recordings}: " + words, public=public, warning=True)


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
    "pretrained_on": Kind(
        "{checkpoint} lists {sets} among the data that it was pretrained on. It may have seen these very recordings, "
        "so the score is not one on unseen data.",
        warning=True,
    ),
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
    "overlapping_trials": Kind(
        "Up to {count} training trials of a fold overlap held-out ones, and too few would be left without them. The "
        "same samples are on both sides, so the score is too high. Hold out whole recordings or stretches of time.",
        warning=True,
    ),
    "cut_clips": Kind(
        "The trials of {subjects} come in fewer than five stretches of one label, so the blocks had to cut those. If "
        "that is their order in time, recognising the stretch can give this score. Hold out runs or subjects.",
        public="The blocks cut stretches of one label, so recognising the stretch can give this score.",
        warning=True,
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
    "sampled": Kind(
        "The search trained on a sample of at most {trials:,} of the training trials, as its budget allows."
    ),
    "usual_answer": Kind(
        "Each person's usual answer scores {score:.3f} with no EEG, so recognising people can give this score.",
        warning=True,
    ),
    "without_eyes": Kind(
        "The score falls to {score:.3f} without slow activity and the frontal electrodes, so much of it may come from "
        "the eyes, or from slow responses of the brain.",
        warning=True,
    ),
    "before_the_cue": Kind(
        "The signal before the cue already scores {score:.3f}, so the labels follow time or can be foreseen, and drift "
        "can give part of the score.",
        warning=True,
    ),
    "shots_on_blocks": Kind(
        "The labels come in blocks, so the trials that calibrate are neighbours in time of those that are scored. "
        "Drift alone can then give the gain from the shots.",
        warning=True,
    ),
    "context": Kind(
        "Each answer also used the neighbouring windows, {windows} on each side. Where a label lasts for a block of "
        "windows, that flatters the score, which is not that of one window alone or of a live stream.",
        warning=True,
    ),
    "changing_labels": Kind(
        "Most people have one label, but that of {subjects} changes, as between two visits. There is therefore no "
        "score of one answer a person. To get one, keep one visit of each.",
        public="The label of a few people changes, so there is no score of one answer a person.",
        warning=True,
    ),
    "dataset_gives_label": Kind(
        "The data set alone ({datasets}) explains {share:.0%} of the variance of the labels, so a model can score by "
        "recognising the equipment or the site. Read the score of each set.",
        public="The data set alone gives part of the label, so a model can score by recognising the site.",
        warning=True,
    ),
    "rejection": Kind(
        "The share of training trials that were rejected follows the label ({shares}). Artefacts then differ between "
        "the classes, so a model may read them, and it has learned from an unusual part of some class.",
        warning=True,
    ),
    "learned_people": Kind(
        "The model has learned from the labels of these very recordings of {subjects}, so the score is too high. Leave "
        "them out.",
        public="The model had been trained on some of the test recordings, so the score is too high.",
        warning=True,
    ),
    "amplitude": _of_recordings(
        "the amplitude is {factor:.3g} times {way} than in the training data. Check the unit (--unit) and the "
        "amplifier's gain, or train a model with search.portable."
    ),
    "rate": _of_recordings(
        "sampled at {sfreq:g} Hz, which is too low a rate for a model that reads frequencies up to {high:g} Hz. Train "
        "a model with a data.band that ends lower."
    ),
    "bandwidth": _of_recordings(
        "far {way} power at {bands} than in the training data, as after another filter. Give recordings that were "
        "filtered alike, or train a model with a data.band that both hold."
    ),
    "reference": _of_recordings(
        "the electrodes share their signal otherwise than in the training data, as under another reference. Give them "
        "the same reference, or train a model with data.reference=average."
    ),
    "electrode": _of_recordings(
        "{electrode} {fault}. Mend or record it again, or train a model without it or with data.interpolate."
    ),
    "one_state": _of_recordings(
        "the answers vary as little as if one class or state lasted throughout, which adapting would erase. The pooled "
        "statistics of the training data serve instead, as with adaptation none. To adapt, give trials of every class."
    ),
    "one_state_online": _of_recordings(
        "the answers vary as little as if one class or state lasted throughout, which adapting erases. If one did, "
        "give adaptation none."
    ),
    "namesake": Kind(
        "Took {subjects} for the people of those names whom the model knows, and used what it keeps for them. The "
        "signal does not show that they are the same. If they are not, give them other names, as with --subject.",
        public="Some test subjects were taken for people of the same names whom the model knows.",
        warning=True,
    ),
    "cannot_check": Kind(
        "This model holds no summary of its training data, so it cannot check whether new recordings are like them. "
        "Fit it again to get one."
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


def tell(caveats: Iterable[Caveat]) -> None:
    for caveat in caveats:
        notice(str(caveat), CaveatNotice)


def is_leak(caveat: Caveat) -> bool:
    return KINDS[caveat.kind].public == _LEAK


def in_public(caveats: Iterable[Caveat]) -> list[str]:
    """The sentences that a card may hold, each once."""
    return list(dict.fromkeys(KINDS[each.kind].public or str(each) for each in caveats))
