"""Which trials train a model and which score it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from eegheads.data import splits
from eegheads.data.identity import BY_PEOPLE
from eegheads.data.timeline import Timeline, overlapping_test, with_cut_clips
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, listing, notice
from eegheads.hub.caveats import Caveat
from eegheads.tasks.base import Task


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
    #: How many training trials shared samples with held-out ones: those that were left out, and those that had to stay.
    left_out: int = 0
    overlapping: int = 0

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
    kinds = {name: name.rpartition("/")[2] for name in set(rest.recordings)}  # without the name of a joined set
    shared = [name for name, kind in kinds.items() if kind == "rest" or (kind != "array" and name in test.recordings)]
    return bool(shared) or (len(rest) > 0 and rest.store is test.store)


@dataclass(frozen=True)
class Protocol:
    split: str = "subject"
    cv: int | str | None = None
    separate_test: bool = False
    within_subject: bool = False

    @property
    def unseen_people(self) -> bool:
        """Whether those who are held out have no training trials."""
        return self.split in BY_PEOPLE

    @staticmethod
    def choose(
        trials: Trials, test: Trials | None, cv: int | str | None, split: str | None, within: bool
    ) -> "Protocol":
        if test is not None and cv is not None:
            raise EEGHeadsError("--cv and --test both say what to hold out. Give one of them.")
        if within and split in BY_PEOPLE:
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

    def folds(self, trials: Trials, test: Trials | None, seed: int = 0, task: Task | None = None) -> list[Fold]:
        """Only those of leave-N-out depend on `seed`. The `task` says which classes each fold should have."""
        folds = (self._divide_each if self.within_subject else self._divide)(trials, test, seed, task)
        if most := max(fold.left_out for fold in folds):
            notice(f"Left out the training trials that overlap held-out ones, which are up to {most} in a fold.")
        return folds

    def caveats(self, trials: Trials, folds: Sequence[Fold]) -> list[Caveat]:
        """What the `folds` of `trials` could not keep apart."""
        count = max(fold.overlapping for fold in folds)
        found = [Caveat("overlapping_trials", {"count": count})] * bool(count)
        if self.split == "block" and self.cv != 0 and not self.separate_test and (cut := with_cut_clips(trials)):
            found.append(Caveat("cut_clips", {"subjects": splits.in_order(cut)}))
        return found

    def _divide_each(self, trials: Trials, test: Trials | None, seed: int, task: Task | None) -> list[Fold]:
        if test is not None and (strangers := set(test.subjects) - set(trials.subjects)):
            raise EEGHeadsError(f"Within-subject evaluation has no training trials of {listing(sorted(strangers))}.")
        folds = []
        for name in splits.in_order(trials.subjects):
            own_test = None if test is None else test[test.subjects == name]
            try:
                folds += self._divide(trials[trials.subjects == name], own_test, seed, task, name)
            except EEGHeadsError as error:
                raise EEGHeadsError(f"Subject {name}: {error}") from None
        return folds

    def _divide(
        self, trials: Trials, test: Trials | None, seed: int, task: Task | None, subject: str | None = None
    ) -> list[Fold]:
        if test is not None and self.unseen_people and (shared := set(trials.subjects) & set(test.subjects)):
            notice(f"{listing(sorted(shared))} occur in the training and the test data, so they are not unseen.")
        groups, rows = splits.group_names(trials, self.split), np.arange(len(trials))

        def fold(number: int, rest: np.ndarray, overlap: np.ndarray, test: Trials, test_groups: np.ndarray) -> Fold:
            kept = splits.spared(overlap)
            sides = trials[rest[kept]], test, groups[rest[kept]], test_groups
            return Fold(number, *sides, subject, left_out=int((~kept).sum()), overlapping=int(overlap[kept].sum()))

        if test is not None and len(test):
            return [fold(0, rows, overlapping_test(trials, test), test, splits.group_names(test, self.split))]
        if test is not None or self.cv == 0:
            return [Fold(0, trials, trials[:0], groups, groups[:0], subject)]
        folds, scored = [], np.zeros(len(trials), bool)
        line, targets = None if self.unseen_people else Timeline.of(trials), task.targets(trials) if task else None
        for number, held_out in enumerate(splits.held_out_folds(trials, self.split, self.cv, seed, targets)):
            rest, index = np.setdiff1d(rows, held_out), held_out[~scored[held_out]]
            scored[index] = True  # a trial that two folds hold out is scored by the first
            overlap = line.near(rest, index) if line else np.zeros(len(rest), bool)
            folds.append(fold(number, rest, overlap, trials[index], groups[index]))
        return folds

    def scheme(self, folds: int) -> str:
        groups = "unseen data sets" if self.split == "dataset" else f"unseen {self.split}s"
        groups += "" if self.unseen_people else " of known subjects"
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
