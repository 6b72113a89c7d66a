"""Trials: equal windows of EEG, with who and what they belong to."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from eegheads.data import cache
from eegheads.data.arrays import collect, spans
from eegheads.data.datasets import entries_of
from eegheads.data.discovery import read_renaming
from eegheads.data.identity import Identity
from eegheads.data.joining import JoinedSource, join, prefixed
from eegheads.data.metadata import checked_columns
from eegheads.data.read_options import Cut, CutOfOneSet, describe_events
from eegheads.data.readers import mne_objects
from eegheads.data.recording import Entry, Recording, from_array
from eegheads.data.rest import is_recording, recorded_rest, rest_within
from eegheads.data.roles import report_unused_people
from eegheads.data.sites import namesakes, sets_by_column, sets_by_place, study_roots
from eegheads.data.source import Source
from eegheads.data.tables import to_number
from eegheads.errors import EEGHeadsError, MissingError, Notice, listing, notice, unheard
from eegheads.features import Signal
from eegheads.signals.steps import Filter, Step, apply_steps, settle

_COLUMNS = ("rows", "labels", "subjects", "sessions", "runs", "recordings", "onsets", "ends", "datasets")


@dataclass
class _Rest:
    """Rest that is known, or that `find` reads when it is first asked for. Unlike a closure, this can be pickled."""

    found: Trials | None = None
    find: Callable[[], Trials | None] | None = None

    def __call__(self) -> Trials | None:
        if (find := self.find) is not None:
            self.found, self.find = find(), None
        return self.found


def _before_cutting(steps: Sequence[Step]) -> tuple[Step, ...]:
    return tuple(takewhile(lambda step: not step.per_trial, steps))


def _placed(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A read-only store that has `x` at these `rows`."""
    store = x
    if not np.array_equal(rows, np.arange(len(x))):
        store = cache.allocate((rows.max() + 1, *x.shape[1:]))
        store[:], store[rows] = 0, x
    store.flags.writeable = False
    return store


def _rest_in(source: Source) -> Trials | None:
    return Trials._from_source(found) if (found := rest_within(source)) else None


def _rest_of(find: Callable[[], Trials | None], subjects: np.ndarray, name: str | None = None) -> Trials | None:
    """The rest of these subjects, under a new `name` if one is given."""
    rest = find()
    if rest is None or not len(own := rest[np.isin(rest.subjects, subjects)]):
        return None
    return own if name is None else own.renamed(name)


def _rest_of_sets(finders: Mapping[str, Callable[[], Trials | None]]) -> Trials | None:
    found = {name: rest for name, find in finders.items() if (rest := find()) is not None}
    with unheard(Notice):  # the trials have said what the sets share
        return Trials.concat(found) if found else None


def _rest_renamed(find: Callable[[], Trials | None], old: Identity, names: np.ndarray) -> Trials | None:
    """Rest under the new `names` of its subjects. Where its name is that of two people, its recording must tell."""
    if (rest := find()) is None:
        return None
    if np.array_equal(rest.subjects, old.subjects):
        return replace(rest, subjects=names)
    known: dict[Any, str] = {}
    for subject, recording, name in set(zip(old.subjects, old.recordings, names, strict=True)):
        known |= {key: name if known.get(key, name) == name else "" for key in (subject, (subject, recording))}
    new = np.array([known.get(key, known.get(key[0], "")) for key in zip(rest.subjects, rest.recordings, strict=True)])
    return replace(rest, subjects=new)[new != ""]


@dataclass(eq=False, repr=False)
class Trials:
    """Windows of EEG of equal length, each with its label, subject, session and run.

    Make them with `load`, `from_raw`, `from_epochs`, `from_arrays` or `concat`, and not with the constructor. Index
    them like an array, by position or by mask, to get a subset that shares their samples.

    Attributes:
        signal: The channels, the sampling rate and the length of a trial.
        labels: (trials,), or (trials, targets) where there are several, or None.
        label_names: The names of the columns that `labels` came from, if they came from any.
        datasets: The name of each trial's data set or site, as (trials,), or None where there is only one.
        subjects: The name of each trial's person, as (trials,).
        sessions: The name of each trial's session, as (trials,).
        runs: The name of each trial's run, as (trials,).
        recordings: The name of each trial's file, as (trials,).
        onsets: The seconds from the start of the recording to each trial's event. They are NaN for trials that came
            already cut, unless an archive holds them, in which case they may restart in each run.
        ends: The seconds from the start of the recording to each trial's end, or likewise NaN.
        metadata: Further columns with a value for each trial, such as those of participants.tsv.
        account: What became of the `files` and `channels` that were given, and the `dropped_trials` by reason.
        cut: The events, window and other choices that the trials were read with. A model remembers them.
        filters: The filters and other steps that the trials have been through.
        gain: The factor that data of arbitrary unit were scaled by, or None.
        store: The samples that subsets share. Read `x` instead.
        rows: Each trial's row of `store`.
        source: The continuous recordings, if there are any, so that filters can act before the cutting.
        find_rest: Reads the resting EEG when `rest` is first asked for.

    Examples:
        >>> import numpy as np
        >>> from eegheads import Trials
        >>> x = 20 * np.random.default_rng(0).standard_normal((4, 2, 250))
        >>> labels, people = ["left", "right", "left", "right"], ["anna", "anna", "bob", "bob"]
        >>> trials = Trials.from_arrays(x, labels, sfreq=250, ch_names=["C3", "C4"], unit="uV", subjects=people)
        >>> trials
        Trials(4 trials, 2 subjects, 2 classes, 2 channels, 1 s at 250 Hz)
        >>> trials[trials.subjects == "bob"].x.shape
        (2, 2, 250)
    """

    store: np.ndarray
    rows: np.ndarray
    signal: Signal
    labels: np.ndarray | None
    subjects: np.ndarray
    sessions: np.ndarray
    runs: np.ndarray
    recordings: np.ndarray
    onsets: np.ndarray
    ends: np.ndarray
    cut: Cut = field(default_factory=Cut)
    filters: tuple[Step, ...] = ()
    gain: float | None = None
    source: Source | JoinedSource | None = None
    find_rest: Callable[[], Trials | None] = field(default_factory=_Rest)
    account: dict[str, Any] = field(default_factory=dict)
    metadata: dict[str, np.ndarray] = field(default_factory=dict)
    label_names: tuple[str, ...] = ()
    datasets: np.ndarray | None = None

    @classmethod
    def load(
        cls,
        data: Any,
        events: Mapping[Any, Any] | Sequence[str] | None = None,
        window: tuple[float, float] | None = None,
        *,
        labels: Any = None,
        subjects: str | Path | None = None,
        unit: str | None = None,
        sfreq: float | None = None,
        rename: Mapping[str, str] | str | Path | None = None,
        channels: Sequence[str] | None = None,
        rest: str | Path | None = None,
        allow_gaps: bool = False,
        skip_bad: bool = False,
        filters: Sequence[Step] = (),
        usual: Cut | None = None,
        background: str | None = None,
        stride: float | None = None,
    ) -> Trials:
        """Read recordings, and cut them into trials.

        Args:
            data: A file, folder or glob, or a list of them. Also the name of a public set, MNE's `Raw` or `Epochs`, or
                a braindecode or MOABB data set. The folders of several studies are kept apart, as by `concat`.
            events: The events that start trials, as a dict from event to label, or as a list of events that are their
                own labels. Without them, continuous recordings are cut into back-to-back windows.
            window: The start and the stop of a trial, in seconds from its event. Without events, only its length
                counts.
            labels: Where the labels are, if not in the events: "folders", the path of a table, or the name of a column
                of participants.tsv, events.tsv or the epochs' metadata, or of an array in an .npz. Several names, in a
                list or with commas between them, give several targets.
            subjects: Overrules the guess at who is who: "folders", "files", or the path of a table with the columns
                `file` and `subject`.
            unit: The unit of the stored numbers, where the files lack it or get it wrong: "V", "mV", "uV" or
                "arbitrary".
            sfreq: The sampling rate in hertz of text files that have no time column.
            rename: New names for channels, as a dict from old to new, or the path of a table with the columns `old` and
                `new`.
            channels: Keep these channels and no others. By default, the good EEG channels are kept.
            rest: The event that starts resting EEG, or the path of other recordings that hold it. By default, rest is
                the two seconds before each cue.
            allow_gaps: Drop the trials that span a gap in a text file's clock, instead of raising an error.
            skip_bad: Go on without the files that cannot be read, and name each in a notice.
            filters: Filters to apply at once, which spares large data a second reading.
            usual: A model's own cut, which fills in what is not given. `Model.load_trials` passes it.
            background: A label for the time that none of the `events` covers. Windows then slide over the whole
                recording, and each gets the label of an event that covers half of it or whose middle it holds.
            stride: Seconds from one window to the next, over the recording or along events that last. By default the
                windows do not overlap.

        Returns:
            The trials in microvolts, with the channels that all recordings share and at the highest of their rates.
            Studies that each have a participants.tsv or a BIDS description get the lowest of theirs.
        """
        event = None if rest is None or is_recording(rest) else str(rest)
        names = read_renaming(rename) if isinstance(rename, str | Path) else rename
        roots = study_roots(data, labels, subjects)
        choices: Any = (events, window, unit, event, None, sfreq, names, channels, allow_gaps)
        sliding: Any = {"background": background, "stride": stride}
        cut, steps = Cut(*choices, **sliding), tuple(filter(None, filters))
        if not roots:
            source = Source(*entries_of(data, cut, labels, subjects), usual, skip_bad)
            if isinstance(data, str) and data.startswith(("tuab:", "tuev:", "tuab-eval:", "tuev-eval:")):
                source.account["public_set"] = data[:4]  # unlike MOABB's, these recordings do not bear the set's name
            trials = cls._loaded(source, steps, rest)
            entries = [] if labels == "folders" else source.entries  # those folders are classes
            return trials._in_sets(sets_by_place(data, entries, trials.identity, subjects is not None))
        listed = {
            name: entries_of(root, CutOfOneSet(*choices, **sliding), labels, subjects) for name, root in roots.items()
        }
        sources = {name: Source(*each, usual, skip_bad) for name, each in listed.items()}
        if absent := cut.lacking_in(found := sum((each.events for each in sources.values()), Counter[str]())):
            raise EEGHeadsError(f"No set has the event {listing(absent)}. Choose from: {describe_events(found)}.")
        parts = {name: cls._loaded(source, (), rest)._in_sets() for name, source in sources.items()}
        notice(f"Read {listing(parts)} as separate data sets, so a name that occurs in two of them is two people.")
        return cls.concat(parts).with_filters(steps)

    @classmethod
    def _loaded(cls, source: Source, filters: tuple[Step, ...], rest: str | Path | None) -> Trials:
        trials = cls._from_source(source, filters)
        if rest is not None and is_recording(rest):
            return trials.with_rest(cls._from_source(recorded_rest(rest, source)))
        trials.find_rest = _Rest(find=partial(_rest_in, source))
        if rest is not None:
            trials.find_rest()  # a wrong name is reported now
        return trials

    def _in_sets(self, sets: np.ndarray | None = None) -> Trials:
        """These trials in the given `sets`, or else those that a column names. Namesakes in two sets are told apart."""
        if sets is None:
            whole = np.arange(len(self)) if self.source is None else self.identity.names("run")
            sets = sets_by_column(self.metadata, self.label_names, whole)
        if sets is None or not (twice := namesakes(sets, self.subjects)):
            return replace(self, datasets=sets)
        names = prefixed(sets, self.subjects)
        notice(
            f"The same names ({listing(twice, 4)}) occur in more than one set ({listing(np.unique(sets), 4)}), and "
            f"were taken for different people, such as {names[0]}. If they are the same people, rename the column "
            "that gives the set, or give --subjects a table."
        )
        find_rest = _Rest(find=partial(_rest_renamed, self.find_rest, self.identity, names))
        return replace(self, datasets=sets, subjects=names, find_rest=find_rest)

    @classmethod
    def concat(cls, sets: Mapping[str, Trials]) -> Trials:
        """Join several data sets or sites into one study, in which their people stay apart.

        Args:
            sets: The trials of each set, by its name. They must last equally long, and have been filtered alike.

        Returns:
            All trials, with the channels that the sets share and at the lowest of their rates. `datasets` names each
            trial's set, and the names of subjects and recordings start with it.

        Examples:
            >>> from eegheads import Trials, simulate
            >>> both = Trials.concat({"berlin": simulate(1, 4), "oslo": simulate(1, 4, seed=1)})
            >>> sorted(set(both.subjects.tolist()))
            ['berlin/sim01', 'oslo/sim01']
        """
        if not (isinstance(sets, Mapping) and sets and all(isinstance(each, Trials) for each in sets.values())):
            raise EEGHeadsError('concat takes Trials by name, as in Trials.concat({"berlin": berlin, "oslo": oslo}).')
        parts = {str(name): part for name, part in sets.items()}
        finders = {name: partial(_rest_of, part.find_rest, part.subjects) for name, part in parts.items()}
        return replace(join(parts), find_rest=_Rest(find=partial(_rest_of_sets, finders)))

    @classmethod
    def from_epochs(cls, epochs: Any, subject: Any = None, session: Any = None, run: Any = None) -> Trials:
        """Take the good EEG channels of MNE's epochs, labelled by the names of their events.

        Args:
            epochs: An `mne.Epochs`.
            subject: One name for all epochs, or one for each. By default it comes from their metadata.
            session: Likewise, the session.
            run: Likewise, the run.

        Returns:
            One trial for each epoch, in microvolts.
        """
        recording = mne_objects.from_epochs(epochs, "epochs", Cut())
        named = {"subjects": subject, "sessions": session, "runs": run}
        recording.groups |= {key: value for key, value in named.items() if value is not None}
        return cls._from_recording(recording)._in_sets()

    @classmethod
    def from_raw(cls, raw: Any, events: Any = None, window: Any = None, subject: Any = None, **reading: Any) -> Trials:
        """Cut one subject's continuous recording into trials.

        Args:
            raw: An `mne.io.Raw`, or a list of the subject's runs.
            events: As in `load`.
            window: As in `load`, in seconds from each event.
            subject: The person's name.
            **reading: Further arguments of `load`.

        Returns:
            The trials in microvolts.
        """
        trials = cls.load(raw, events, window, **reading)
        return trials if subject is None else trials.renamed(str(subject))

    @classmethod
    def from_arrays(
        cls,
        x: Any,
        labels: Any = None,
        *,
        sfreq: float,
        ch_names: Sequence[str],
        unit: str | None = None,
        subjects: Any = None,
        sessions: Any = None,
        runs: Any = None,
        rest: Any = None,
        label_names: Sequence[str] = (),
        metadata: Mapping[str, Any] | None = None,
    ) -> Trials:
        """Make trials from arrays that are cut already.

        Args:
            x: The samples, as (trials, channels, samples) in `unit`.
            labels: (trials,), or (trials, targets) where there are several.
            sfreq: The sampling rate in hertz.
            ch_names: The name of each channel.
            unit: "V", "mV", "uV" or "arbitrary". It must be given, since it is never guessed.
            subjects: One name for all trials, or one for each. Scores on unseen people need these.
            sessions: Likewise, the sessions.
            runs: Likewise, the runs.
            rest: Resting EEG: an array like `x` with one stretch for each trial, or `Trials`.
            label_names: The name of each column of `labels`.
            metadata: Further columns by name, such as confounds, each with a value for each trial. One that is named
                `site`, `dataset`, `centre` or the like fills `datasets`.

        Returns:
            The trials in microvolts.
        """
        groups = {"subjects": subjects, "sessions": sessions, "runs": runs}
        trials = cls._from_recording(from_array("array", x, labels, sfreq, ch_names, unit, **groups))
        if label_names and len(label_names) != (*np.shape(labels), 1, 1)[1]:
            raise EEGHeadsError(
                f"The labels have shape {np.shape(labels)}, which {len(label_names)} label_names do not fit."
            )
        columns = checked_columns({} if metadata is None else metadata, len(trials))
        trials.label_names = tuple(label_names)
        trials.metadata = {key: np.array(cells, object) for key, cells in columns.items()}
        others = {key: column for key, column in trials.metadata.items() if key not in trials.label_names}
        report_unused_people(others, trials.subjects, trials.recordings, trials.labels)
        if rest is not None and not isinstance(rest, Trials):
            rest = cls._from_recording(from_array("rest", rest, None, sfreq, ch_names, unit, subjects=subjects))
        return (trials if rest is None else trials.with_rest(rest))._in_sets()

    @classmethod
    def _from_recording(cls, recording: Recording) -> Trials:
        return cls._from_source(Source([Entry(recording.name, lambda cut: recording)], Cut()))

    @classmethod
    def _from_source(cls, source: Source, filters: tuple[Step, ...] = ()) -> Trials:
        store = source.read(early := _before_cutting(filters))
        continuous = source.continuous
        if continuous:
            store.flags.writeable = False  # filtering reads the recording again, and would miss an edit
        known: dict[str, Any] = {"cut": source.cut_to_remember(), "filters": early, "gain": source.gain}
        known |= {"account": source.account, "metadata": source.metadata, "label_names": source.label_names}
        known["source"] = source if continuous else None
        return cls(store, np.arange(len(store)), source.signal, **source.columns, **known).with_filters(filters)

    @property
    def x(self) -> np.ndarray:
        """The samples, as (trials, channels, samples) in microvolts."""
        whole = len(self) == len(self.store) and (self.rows == np.arange(len(self))).all()
        return self.store if whole else self.store[self.rows]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `x`. With it, scikit-learn indexes trials as it does an array."""
        return (len(self), *self.store.shape[1:])

    @property
    def several_labels(self) -> bool:
        """Whether `labels` has a column for each of several targets."""
        return self.labels is not None and np.ndim(self.labels) == 2

    @property
    def domains(self) -> np.ndarray:
        """Each trial's domain, as (trials,). A domain is one session of one subject, named "subject/session"."""
        return self.identity.names("session")

    @property
    def identity(self) -> Identity:
        """The columns that say where each trial is from, as one object that can group them."""
        datasets = np.full(len(self.subjects), "") if self.datasets is None else self.datasets
        names = (datasets, self.subjects, self.sessions, self.runs, self.recordings)
        return Identity(*(np.asarray(column, str) for column in names), self.onsets, self.ends)  # type: ignore[call-arg]

    @property
    def rest(self) -> Trials | None:
        """Stretches of resting EEG of the subjects of these trials, or None if there are none."""
        return _rest_of(self.find_rest, self.subjects)

    def with_rest(self, rest: Trials) -> Trials:
        """Attach resting EEG, which a hypernetwork needs.

        Args:
            rest: Stretches of rest, which are matched to the trials by subject. Where each side has just one subject,
                they are taken to be the same person.

        Returns:
            The same trials with that rest.
        """
        if len(set(self.subjects)) == len(set(rest.subjects)) == 1:
            rest = replace(rest, subjects=np.full(len(rest), self.subjects[0]))
        return replace(self, find_rest=_Rest(rest))

    def renamed(self, subject: str) -> Trials:
        """Give all trials, and their rest, to one person.

        Args:
            subject: The person's name.

        Returns:
            The renamed trials. These trials do not change.
        """
        find_rest = _Rest(find=partial(_rest_of, self.find_rest, self.subjects, subject))
        return replace(self, subjects=np.full(len(self), subject), find_rest=find_rest)

    def __getstate__(self) -> dict[str, Any]:
        """Samples that are in the cache travel as the name of their file, and others as an array."""
        if path := cache.file_of(self.store):
            return vars(self) | {"store": (path, self.store.shape)}
        # Without a recording to read again, nothing can reach the rows outside a subset.
        store, rows = (self.x, np.arange(len(self))) if self.source is None else (self.store, self.rows)
        # joblib would reopen a memory map by its name, which a temporary file lacks.
        return vars(self) | {"store": np.array(store) if isinstance(store, np.memmap) else store, "rows": rows}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"account": {}, "metadata": {}} | state)
        if isinstance(state["store"], tuple):
            if (store := cache.reopened(*state["store"])) is not None:
                self.store = store
            elif self.source is not None:
                self.store = self.source.read(self.filters)
            else:
                raise MissingError(
                    f"These pickled trials keep their samples in {state['store'][0]}, which is gone or has changed. "
                    "Load the recordings again."
                )
        if self.source is not None:
            self.store.flags.writeable = False

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> Trials:
        if isinstance(index, str):
            raise EEGHeadsError(f"Trials are chosen by position or mask, as in trials[trials.labels == {index!r}].")
        chosen = np.atleast_1d(np.arange(len(self))[index])
        columns = {key: getattr(self, key) for key in _COLUMNS}
        columns = {key: np.asarray(value)[chosen] for key, value in columns.items() if value is not None}
        return replace(self, **columns, metadata={key: column[chosen] for key, column in self.metadata.items()})

    def __repr__(self) -> str:
        classes = "no labels" if self.labels is None else f"{len(np.unique(self.labels))} classes"
        if self.several_labels or (self.label_names and np.asarray(self.labels).dtype.kind == "f"):
            classes = f"labelled by {listing(self.label_names or [f'{np.asarray(self.labels).shape[-1]} targets'])}"
        return (
            f"Trials({len(self)} trials, {len(set(self.subjects))} subjects, {classes}, "
            f"{len(self.signal.ch_names)} channels, {self.signal.duration:g} s at {self.signal.sfreq:g} Hz)"
        )

    def class_numbers(self, classes: Sequence[Any]) -> np.ndarray:
        """Turn the labels into numbers. A label that is not among the classes is an error.

        Args:
            classes: The classes, in order.

        Returns:
            Each trial's position in `classes`, as (trials,).
        """
        number = {str(label): index for index, label in enumerate(classes)}
        if self.labels is None:
            raise EEGHeadsError("The trials have no labels. Give labels, or --events.")
        values = {to_number(text): index for text, index in number.items() if to_number(text) is not None}
        number = {
            text: values[to_number(text)] for text in set(map(str, self.labels)) if to_number(text) in values
        } | number
        if strange := set(map(str, self.labels)) - number.keys():
            raise EEGHeadsError(
                f"The labels {listing(sorted(strange))} are not among the model's ({listing(classes)})."
            )
        return np.array([number[str(label)] for label in self.labels])

    def chunks(self) -> Iterator[np.ndarray]:
        """`x` in pieces of bounded size."""
        if not len(self):
            raise EEGHeadsError("There are no trials. Check the selection.")
        return (self.store[self.rows[span]] for span in spans(len(self), self.store[0].size))

    def filter(self, band: tuple[float, float] | None = None, notch: float | Sequence[float] | None = None) -> Trials:
        """Filter with zero phase: on the continuous recording where there is one, and otherwise each trial alone.

        A model that is fitted to the result remembers the filter, and applies it to new trials.

        Args:
            band: The lower and upper edge in hertz. An edge at 0, or at or past half the sampling rate, is left open.
            notch: A frequency to remove, in hertz, such as 50, or a list of them.

        Returns:
            The filtered trials. These trials do not change.
        """
        return self.with_filters([Filter(band, notch)])  # type: ignore[arg-type]

    def isolated(self) -> Trials:
        """These trials cut loose from their recording, so that no filter can look past the end of one."""
        alone = replace(self, source=None, find_rest=_Rest())
        if self.source is None:
            return alone
        return replace(alone, store=self.source.read(), signal=self.source.signal, filters=())

    def with_filters(self, filters: Sequence[Step]) -> Trials:
        """Apply the filters that these trials have not been through yet.

        Args:
            filters: Filters and other steps, such as those in the `filters` of other trials.

        Returns:
            The filtered trials, or these trials themselves if there is nothing to do.
        """
        new, signal = settle(filters, self.signal, self.filters)
        if not new:
            return self
        steps = self.filters + new
        if self.source is not None and len(early := _before_cutting(steps)) > len(self.filters):
            return replace(self, store=self.source.read(early), filters=early).with_filters(steps[len(early) :])
        store = collect((apply_steps(new, x, self.signal) for x in self.chunks()), len(self))
        rows = np.arange(len(self))
        if self.source is not None:  # the rows must go on naming the source's trials, which `isolated` reads again
            store, rows = _placed(store, self.rows), self.rows
        return replace(self, store=store, rows=rows, signal=signal, filters=steps)
