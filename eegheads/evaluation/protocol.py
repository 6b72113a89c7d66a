"""Which trials train a model and which score it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from eegheads.data import splits
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, listing, notice


@dataclass(frozen=True)
class Fold:
    number: int
    development: Trials
    test: Trials
    #: The name of each trial's group, on either side.
    groups: np.ndarray
    test_groups: np.ndarray
    #: Whose model this is, where each subject has their own.
    subject: str | None = None
    #: True for the training on everything that follows a cross-validation.
    refit: bool = False

    @property
    def title(self) -> str:
        return ("The refit" if self.refit else f"Fold {self.number}") + (f" of {self.subject}" if self.subject else "")

    @property
    def rest_is_from_test(self) -> bool:
        """Whether any resting EEG was recorded along with the test trials: in their recordings, or one for each."""
        rests = [rest for side in (self.development, self.test) if (rest := side.rest) is not None]
        return any(_recorded_together(rest[np.isin(rest.subjects, self.test.subjects)], self.test) for rest in rests)


def _files(trials: Trials) -> set[Path]:
    entries, names = trials.source.entries if trials.source else [], set(trials.recordings)
    return {entry.path.resolve() for entry in entries if entry.path and entry.name in names}


def _recorded_together(rest: Trials, test: Trials) -> bool:
    if (own := _files(rest)) and (theirs := _files(test)):  # files in two folders may well share a name
        return bool(own & theirs)
    # `Trials.from_arrays` calls all its trials "array", and the rest that it is given for each trial "rest".
    shared = (set(rest.recordings) & {*test.recordings, "rest"}) - {"array"}
    return bool(shared) or (len(rest) > 0 and rest.store is test.store)


@dataclass(frozen=True)
class Protocol:
    split: str = "subject"
    cv: int | str | None = None
    separate_test: bool = False
    within_subject: bool = False

    @staticmethod
    def choose(
        trials: Trials, test: Trials | None, cv: int | str | None, split: str | None, within: bool
    ) -> "Protocol":
        if test is not None and cv is not None:
            raise EEGHeadsError("--cv and --test both say what to hold out. Give one of them.")
        if within and split == "subject":
            raise EEGHeadsError(
                "Within-subject evaluation holds out part of each subject. Give --split session or run."
            )
        if within and split is None:
            repeated = set(trials.subjects[splits.group_numbers(trials, "session") > 0])
            split = "session" if repeated == set(trials.subjects) else "run"
        if split is None and cv is None and test is None and len(set(trials.subjects)) == 1:
            notice("The trials are of one subject, so none is held out and there is no score. Give subjects or split.")
            cv = 0
        return Protocol(split or "subject", cv, test is not None, within)

    def folds(self, trials: Trials, test: Trials | None, seed: int = 0) -> list[Fold]:
        """Only those of leave-N-out depend on `seed`."""
        if not self.within_subject:
            return self._divide(trials, test, seed)
        if test is not None and (strangers := set(test.subjects) - set(trials.subjects)):
            raise EEGHeadsError(f"Within-subject evaluation has no training trials of {listing(sorted(strangers))}.")
        folds = []
        for name in splits.in_order(trials.subjects):
            own_test = None if test is None else test[test.subjects == name]
            try:
                folds += self._divide(trials[trials.subjects == name], own_test, seed, name)
            except EEGHeadsError as error:
                raise EEGHeadsError(f"Subject {name}: {error}") from None
        return folds

    def _divide(self, trials: Trials, test: Trials | None, seed: int, subject: str | None = None) -> list[Fold]:
        if test is not None and self.split == "subject" and (shared := set(trials.subjects) & set(test.subjects)):
            notice(f"{listing(sorted(shared))} occur in the training and the test data, so they are not unseen.")
        groups = splits.group_names(trials, self.split)
        if test is not None and len(test):
            return [Fold(0, trials, test, groups, splits.group_names(test, self.split), subject)]
        if test is not None or self.cv == 0:
            return [Fold(0, trials, trials[:0], groups, groups[:0], subject)]
        folds, scored = [], np.zeros(len(trials), bool)
        for number, held_out in enumerate(splits.held_out_folds(trials, self.split, self.cv, seed)):
            rest, index = np.setdiff1d(np.arange(len(trials)), held_out), held_out[~scored[held_out]]
            scored[index] = True  # a trial that two folds hold out is scored by the first
            folds.append(Fold(number, trials[rest], trials[index], groups[rest], groups[index], subject))
        return folds

    def scheme(self, folds: int) -> str:
        groups = "unseen subjects" if self.split == "subject" else f"unseen {self.split}s of known subjects"
        if self.cv == 0:
            return "Trained on all the data, so there is no held-out score."
        if self.cv is None:
            return "Scored on separate test data." if self.separate_test else f"Scored on {groups}: fold 0 is held out."
        drawn = f", which leaves out {size} at random each time" if (size := splits.left_out(self.cv)) else ""
        return f"Scored on {groups} by {folds}-fold cross-validation{drawn}."

    def words(self, folds: int, refit: bool = False) -> str:
        saved = "was then trained on all the data" if refit else "is that of fold 0; --refit trains it on all the data"
        own = " Each subject has a model of their own; this one is the first subject's." * self.within_subject
        return self.scheme(folds) + f" The saved model {saved}." * bool(self.cv) + own
