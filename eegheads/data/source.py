"""A set of recordings as one table of trials, which can be read again under other filters."""

import math
import os
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from eegheads.data import bids, cache
from eegheads.data.common_signal import common_signal, settle_units
from eegheads.data.cutting import NoWindowError, Plan, plan_trials, read_trials
from eegheads.data.drop_log import account_of
from eegheads.data.events import describe_unused, other_meanings, report_spellings, report_stand_ins, settle_names
from eegheads.data.labelling import metadata_of
from eegheads.data.metadata import joined, labels_from, one_spelling
from eegheads.data.read_options import Cut, describe_events, event_counts
from eegheads.data.readers import reading
from eegheads.data.readers.mne_files import companions
from eegheads.data.recording import Entry, Recording
from eegheads.data.roles import report_unused_people
from eegheads.data.sliding import report_background
from eegheads.errors import EEGHeadsError, Notice, listing, notice
from eegheads.signals import units
from eegheads.signals.steps import Step
from eegheads.utils.progress import track

GROUPS = ("subjects", "sessions", "runs")
_WORKERS = min(8, os.cpu_count() or 1)


@dataclass
class _Scanned:
    """One recording without its samples."""

    entry: Entry
    header: Recording
    plan: Plan
    unit: str
    columns: dict[str, np.ndarray]


def _content(entry: Entry) -> list[str]:
    assert entry.path is not None
    with reading(entry.name):
        return [cache.content_key(file) for file in (entry.path, *companions(entry.path))]


def _remembered(key: str, compute: Callable[[], Any]) -> Any:
    """A cached value, whose notices are given again at every start."""

    def with_notices() -> list[Any]:
        with warnings.catch_warnings(record=True, action="always", category=Notice) as caught:
            return [compute(), [str(each.message) for each in caught if each.category is Notice]]

    value, notices = cache.remembered(key, with_notices)
    for message in notices:
        notice(message)
    return value


class Source:
    def __init__(self, entries: Sequence[Entry], cut: Cut, usual: Cut | None = None, skip_bad: bool = False) -> None:
        self.cut, self.usual = cut, usual
        self._opening = cut.for_opening(usual)
        files = [entry.path for entry in entries if entry.path is not None and entry.path.is_file()]
        self._on_disk = len(files) == len(entries)
        parts = {each for file in files for each in (file, *map(file.with_suffix, (".eeg", ".dat", ".fdt")))}
        stored = sum(each.stat().st_size for each in parts if each.is_file())
        self._remember = self._on_disk and cache.is_large(2 * stored)
        self._left_out = dict(getattr(entries, "left_out", {}))
        self._wanted = cut if cut.events else usual or cut
        self._left_out |= (unfit := other_meanings(entries, self._wanted))
        scanned = self._scan_all([entry for entry in entries if entry.name not in unfit], skip_bad)
        settle_names([each.header for each in scanned], self._wanted)
        self.entries = [each.entry for each in scanned]
        self.events: Counter[str] = Counter()
        for each in scanned:
            self.events.update(event_counts(each.header.events))
        report_spellings(self._wanted, self.events)
        self._scanned = self._with_trials(scanned)
        headers = [each.header for each in self._scanned]
        self.signal = common_signal(headers, [each.plan.duration for each in self._scanned])
        self.gain = settle_units(headers, [each.unit for each in self._scanned])
        self.columns: dict[str, Any] = {
            key: np.concatenate([each.columns[key] for each in self._scanned]) for key in self._scanned[0].columns
        }
        self.metadata = joined(
            [_metadata(each) for each in self._scanned], [len(each.plan.picks) for each in self._scanned]
        )
        if (people := getattr(entries, "people", None)) is not None:
            self.metadata = metadata_of(self.columns["subjects"], people) | self.metadata
        self.label_names: tuple[str, ...] = getattr(entries, "label_names", ())
        by_name = self.label_names and all(entry.label is None for entry in self.entries)
        self.columns["labels"] = (
            labels_from(self.metadata, self.label_names) if by_name else _joined_labels(self._scanned)
        )
        if self.columns["labels"] is not None and (self.label_names or not self._wanted.events):
            self.columns["labels"] = one_spelling(self.columns["labels"])
        if np.ndim(self.columns["labels"]) == 2 and len(self.label_names) != self.columns["labels"].shape[1]:
            self.label_names = ()  # an array of several columns has one name for them all
        self.account = account_of(
            headers, self.signal.ch_names, self._left_out, [each.plan.dropped for each in scanned]
        )
        self._settle_background()
        self.windowed = any(each.plan.fixed for each in self._scanned)
        self._last: tuple[Sequence[Step], np.ndarray] | None = None
        self._report_doubts()

    @property
    def continuous(self) -> bool:
        """Whether any trial is cut from a continuous recording, on which filters can act before the cutting."""
        return any(each.header.n_epochs is None for each in self._scanned)

    def _settle_background(self) -> None:
        """Keep the true times of the events, for their scores. Data that nobody marked are not all background."""
        marked = {each.header.name: each.plan.marks for each in self._scanned if each.plan.marks is not None}
        if not marked:
            return
        if self.label_names or any(entry.label is not None for entry in self.entries):
            raise EEGHeadsError("With a background, the events give the labels. Drop --labels.")
        if not (self.cut.background or any(marked.values())):
            notice(f"No recording has the events {listing(self._wanted.events or ())}, so the windows have no labels.")
            self.columns["labels"] = None
            return
        cut = replace(self._wanted, window=None, background=self.cut.background or (self.usual or self.cut).background)
        report_background(cut, self.events, [mark for marks in marked.values() for mark in marks])
        for name, marks in marked.items():
            self.account["recordings"][name]["marks"] = marks

    def _report_doubts(self) -> None:
        subjects, recordings, labels = (self.columns[key] for key in ("subjects", "recordings", "labels"))
        if not all(entry.told[0] for entry in self.entries):
            others = {key: column for key, column in self.metadata.items() if key not in self.label_names}
            report_unused_people(others, subjects, recordings, labels)
        if self.label_names != ("task",):
            bids.report_pooled_tasks(recordings, subjects, labels)
        report_stand_ins([each.header for each in self._scanned], self._wanted)

    def cut_to_remember(self) -> Cut:
        """The cut, with the events and the window of epochs spelled out, so that a model can cut others alike."""
        if not all(each.header.anchored and each.entry.label is None for each in self._scanned):
            return self.cut
        starts = [each.header.tmin + float(each.plan.starts[0]) for each in self._scanned]
        if np.ptp(starts) > 1.01 / min(each.header.signal.sfreq for each in self._scanned):
            notice(
                f"The epochs start from {min(starts):g} to {max(starts):g} s after their events, so they do not line "
                "up. Give a window that all of them hold."
            )
            return self.cut
        cut = replace(self.cut, window=self.cut.window or (starts[0], starts[0] + self.signal.duration))
        if self._wanted.events or len(self.events) < 2:
            return cut
        return replace(cut, events={name: name for name in self.events}, implied=True)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": None}  # the trials carry their own samples

    def _scan_all(self, entries: Sequence[Entry], skip_bad: bool) -> list[_Scanned]:
        scanned, faults = [], []
        for entry in track(entries, "Reading headers", len(entries)):
            try:
                each = self._scan(entry)
                if skip_bad and len(each.plan.picks):
                    self._try_samples(each)
                scanned.append(each)
            except NoWindowError:
                raise
            except EEGHeadsError as error:
                if not skip_bad:
                    hint = " To go on without such files, pass skip_bad (--skip-bad)." if len(entries) > 1 else ""
                    raise type(error)(f"{error}{hint}") from error.__cause__
                faults.append(error)
                self._left_out[entry.name] = f"skipped: {error}"
                notice(f"Skipped {entry.name}. {error}")
        if not scanned:
            raise EEGHeadsError(f"None of the {len(entries)} recordings could be read. The first: {faults[0]}")
        return scanned

    def _scan(self, entry: Entry) -> _Scanned:
        def read_header() -> dict[str, Any]:
            with reading(entry.name):
                recording = entry.open(self._opening)
                recording.unit = recording.unit and units.standard_unit(recording.unit)
                return recording.header()

        if self._remember:
            key = cache.key_of("header with timelines", entry.name, _content(entry), self._opening)
            header = Recording.from_header(_remembered(key, read_header))
        else:
            header = Recording.from_header(read_header())
        settle_names([header], self._wanted)
        cut = self.cut.completed(self.usual, header) if self.usual else self.cut
        unit = cut.unit or header.unit
        if unit is None:
            raise EEGHeadsError(f"{header.name} declares no unit. Give unit (--unit): V, mV, uV or arbitrary.")
        plan = plan_trials(header, cut)
        if entry.label is not None:
            plan.labels = np.full(len(plan.picks), entry.label)
        columns = {"recordings": np.full(len(plan.picks), header.name), "onsets": plan.onsets}
        columns["ends"] = plan.starts + plan.duration + (0 if header.n_epochs is None else plan.onsets)
        for key, default, told in zip(GROUPS, entry.groups, entry.told, strict=True):
            names = np.asarray(default if told else header.groups.get(key, default)).astype(str)
            if names.ndim and header.group_starts:
                columns[key] = names[np.searchsorted(header.group_starts, plan.starts + plan.duration / 2) - 1]
                continue
            if names.ndim and names.shape != (header.n_epochs,):
                raise EEGHeadsError(
                    f"{header.name} has {header.n_epochs} trials but {names.size} {key}. Give one, or one for each."
                )
            columns[key] = names[plan.picks] if names.ndim else np.full(len(plan.picks), names)
        return _Scanned(entry, header, plan, units.standard_unit(unit), columns)

    def _try_samples(self, each: _Scanned) -> None:
        """NaN shows only in the samples."""
        plan, own = each.plan, each.header.signal
        signal = replace(own, n_times=max(1, round(plan.duration * own.sfreq)))

        def count() -> int:
            return sum(map(len, read_trials(each.entry.open(self._opening), plan, signal, (), 1.0)))

        if self._remember:
            cache.remembered(cache.key_of(_content(each.entry), self._opening, plan.picks, plan.starts, signal), count)
        else:
            count()

    def _with_trials(self, scanned: list[_Scanned]) -> list[_Scanned]:
        choices = describe_events(self.events)
        if absent := self.cut.lacking_in(self.events):
            where = scanned[0].header.name if len(scanned) == 1 else f"The data ({len(scanned)} files)"
            raise EEGHeadsError(f"{where} has no event {listing(absent)}. Choose from: {choices}.")
        empty = [each.header.name for each in scanned if not len(each.plan.picks)]
        if len(empty) == len(scanned):
            lost = sum((Counter(each.plan.dropped) for each in scanned), Counter[str]())
            why = "".join(f" {count} were dropped because {reason}." for reason, count in lost.items())
            raise EEGHeadsError(
                f"No trial was found in {listing(empty, 3)}.{why} Choose a shorter window, or events from: {choices}."
            )
        self._left_out |= dict.fromkeys(empty, "it holds no trial")
        used = [each for each in scanned if len(each.plan.picks)]
        if empty:
            unused = [each.header for each in scanned if not (len(each.plan.picks) or each.plan.dropped)]
            hint = describe_unused(unused, [each.header for each in used], self._wanted)
            notice(f"No trials were found in {listing(empty)}.{hint}")
        return used

    def read(self, filters: Sequence[Step] = ()) -> np.ndarray:
        if self._last is None or self._last[0] != filters:
            shape = (len(self.columns["subjects"]), len(self.signal.ch_names), self.signal.n_times)
            if self._on_disk and cache.is_large(4 * math.prod(shape)):
                parts = [(_content(e.entry), e.unit, cache.key_of(e.plan.picks, e.plan.starts)) for e in self._scanned]
                key = cache.key_of("trials", parts, self._opening, self.signal, self.gain, filters)
                store = cache.cached_array(key, shape, lambda array: self._fill(array, filters))
            else:
                self._fill(store := cache.allocate(shape), filters)
            self._last = filters, store
        return self._last[1]

    def reader(self, filters: Sequence[Step] = ()) -> Callable[[np.ndarray], np.ndarray]:
        """A function that reads only the trials at some rising rows. It keeps their last recording open."""
        firsts = np.cumsum([0, *(len(each.plan.picks) for each in self._scanned)])
        opened = lru_cache(1)(lambda number: self._scanned[number].entry.open(self._opening))

        def read(rows: np.ndarray) -> np.ndarray:
            numbers, chunks = firsts.searchsorted(rows, "right") - 1, list[np.ndarray]()
            for number in np.unique(numbers).tolist():
                each, own = self._scanned[number], rows[numbers == number] - firsts[number]
                plan = replace(each.plan, picks=each.plan.picks[own], starts=each.plan.starts[own])
                gain = units.MICROVOLTS.get(each.unit, self.gain or 1.0)
                chunks += (x.astype(np.float32) for x in read_trials(opened(number), plan, self.signal, filters, gain))
            return np.concatenate(chunks)

        return read

    def _fill(self, store: np.ndarray, filters: Sequence[Step]) -> None:
        def prepare(each: _Scanned, row: int) -> None:
            gain = units.MICROVOLTS.get(each.unit, self.gain or 1.0)
            for chunk in read_trials(each.entry.open(self._opening), each.plan, self.signal, filters, gain):
                store[row : row + len(chunk)] = chunk
                row += len(chunk)

        rows = np.cumsum([0, *(len(each.plan.picks) for each in self._scanned[:-1])])
        if len(rows) == 1:
            prepare(self._scanned[0], 0)
            return
        import mne

        # NumPy and SciPy release the interpreter lock. MNE's log level is global, so it is set once, out here.
        with mne.use_log_level("error"), ThreadPoolExecutor(_WORKERS if self._on_disk else 1) as pool:
            list(track(pool.map(prepare, self._scanned, rows), "Preparing recordings", len(rows)))


def _metadata(scanned: _Scanned) -> dict[str, Any]:
    own = {} if scanned.plan.fixed else scanned.header.metadata
    return {
        **scanned.entry.metadata,
        **{key: np.array(cells, object)[scanned.plan.picks] for key, cells in own.items()},
        **{
            key: np.array(cells, object)[np.searchsorted(starts, scanned.plan.starts + scanned.plan.duration / 2) - 1]
            for key, (starts, cells) in scanned.header.timelines.items()
        },
    }


def _joined_labels(scanned: Sequence[_Scanned]) -> np.ndarray | None:
    labels = [each.plan.labels for each in scanned if each.plan.labels is not None]
    if labels and len(labels) < len(scanned):
        unlabelled = listing(each.header.name for each in scanned if each.plan.labels is None)
        notice(f"Some recordings have labels and these have none: {unlabelled}. All are read as unlabelled.")
        return None
    return np.concatenate(labels) if labels else None
