"""Other libraries' objects, and public data sets by name."""

import glob
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from eegheads.data.discovery import Entries, entries_in_files
from eegheads.data.metadata import column_names
from eegheads.data.read_options import Cut
from eegheads.data.readers import mne_objects, reading
from eegheads.data.recording import UNKNOWN_SUBJECT, Entry, Recording
from eegheads.data.tables import split_lines, to_number
from eegheads.errors import EEGHeadsError, MissingError, unknown
from eegheads.features import Signal
from eegheads.signals.channels import select_channels
from eegheads.utils.files import read_text

#: The papers' sets that MOABB carries, by our name and MOABB's. Any other is moabb:ClassName.
MOABB_SETS = {
    "bcic2a": "BNCI2014_001",
    "bcic2b": "BNCI2014_004",
    "bnci2015-001": "BNCI2015_001",
    "mamem2": "MAMEM2",
    "nakanishi2015": "Nakanishi2015",
    "wang2016": "Wang2016",
    "cbvep40": "CastillosBurstVEP40",
    "cbvep100": "CastillosBurstVEP100",
    "dreyer2023a": "Dreyer2023A",
}
_TUEV_CLASSES = ("spsw", "gped", "pled", "eyem", "artf", "bckg")


def official_test(data: Any) -> str | None:
    """The evaluation half of a set that has one."""
    kind, _, place = str(data).partition(":")
    return f"{kind}-eval:{place}" if kind in ("tuab", "tuev") else None


def entries_of(
    data: Any, cut: Cut, labels: str | Path | None = None, subjects: str | Path | None = None
) -> tuple[list[Entry], Cut]:
    """The recordings in `data`, and `cut` with the events and window that a named set brings."""
    kind, _, place = data.partition(":") if isinstance(data, str) and not Path(data).exists() else ("", "", "")
    items = getattr(data, "datasets", data if isinstance(data, list | tuple) else [data])
    named = kind in ("tuab", "tuev", "tuab-eval", "tuev-eval", "moabb", *MOABB_SETS)
    if not named and all(isinstance(item, str | Path) for item in items):
        return entries_in_files(items, labels, subjects), cut
    if subjects is not None or (
        labels is not None and (named or hasattr(data, "subject_list") or not column_names(labels))
    ):
        raise EEGHeadsError("These data bring their own labels and subjects. Drop --labels and --subjects.")
    if kind in ("tuab", "tuev", "tuab-eval", "tuev-eval"):
        return _temple(kind[:4], "eval" if kind.endswith("eval") else "train", Path(place).expanduser(), cut)
    if kind == "moabb" or kind in MOABB_SETS:
        data = _moabb_dataset(MOABB_SETS.get(kind, place))
    if hasattr(data, "subject_list"):
        return _moabb_entries(data, cut)
    return Entries(
        (_object_entry(item, number) for number, item in enumerate(items, start=1)), {}, column_names(labels)
    ), cut


def _object_entry(item: Any, number: int) -> Entry:
    description = getattr(item, "description", None)
    about = {} if description is None else dict(description)
    groups = (str(about.get("subject", UNKNOWN_SUBJECT)), str(about.get("session", 1)), str(about.get("run", number)))
    name = f"recording {number}"
    if hasattr(item, "event_id"):
        return Entry(name, partial(mne_objects.from_epochs, item, name), groups)
    if hasattr(item, "crop_inds") or hasattr(item, "windows"):
        return Entry(name, partial(_braindecode_windows, item, name), groups)
    raw, target = getattr(item, "raw", item), getattr(item, "target_name", None)
    if not hasattr(raw, "annotations"):
        raise EEGHeadsError(
            f"Cannot load a {type(item).__name__}. Give paths, MNE's Raw or Epochs, or a braindecode or MOABB data "
            "set; arrays go to Trials.from_arrays."
        )
    return Entry(
        name,
        partial(mne_objects.from_raw, raw, name),
        groups,
        about.get(target) if isinstance(target, str) else None,
        metadata=about,
    )


def _braindecode_windows(dataset: Any, name: str, cut: Cut) -> Recording:
    data = dataset.windows if hasattr(dataset, "windows") else dataset.raw
    picks, names, dropped = select_channels(
        data.ch_names, mne_objects.declared_kinds(data), name, cut.rename, cut.channels
    )
    labels = np.array(list(dataset.y))
    if labels.shape != (len(dataset),):
        raise EEGHeadsError(f"{name} has several targets for each window. Give it one.")

    def read(start: int, stop: int) -> np.ndarray:
        return np.stack([np.asarray(dataset[index][0])[picks] for index in range(start, stop)])

    signal = Signal(names, data.info["sfreq"], read(0, 1).shape[-1])
    return Recording(name, signal, read, "V", labels, n_epochs=len(dataset), dropped=dropped)


def _moabb_dataset(name: str) -> Any:
    try:
        from moabb import datasets
    except ImportError:
        raise EEGHeadsError(f"{name} comes through MOABB. Install the extra: pip install '.[moabb]'.") from None
    known = {each.__name__: each for each in datasets.utils.dataset_list}
    if name not in known:
        raise unknown("MOABB data set", name, known)
    with reading(f"{name} through MOABB"):
        return known[name]()


class _MoabbRuns:
    """MOABB loads all the runs of a subject at once, so the last subject is kept, though never in a pickle."""

    def __init__(self, dataset: Any) -> None:
        self.dataset = dataset
        self._last: dict[Any, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.dataset,)

    def sessions_of(self, subject: Any) -> dict[str, dict[str, Any]]:
        if subject not in self._last:
            with reading(f"subject {subject} of {self.dataset.code} through MOABB"):
                self._last = self.dataset.get_data([subject])
        return self._last[subject]

    def open(self, subject: Any, session: str, run: str, name: str, cut: Cut) -> Recording:
        """MOABB's paradigms take no event but their own, apply no projector, and cut one more sample at the end."""
        raw = self.sessions_of(subject)[session][run]
        recording = mne_objects.from_raw(raw, name, cut, project=False)
        samples, names = self.cues_in(raw)
        sfreq, read, factor = raw.info["sfreq"], recording.read, self.dataset.unit_factor / 1e6
        bad = [(onset - 1 / sfreq, seconds + 1 / sfreq, text) for onset, seconds, text in recording.bad_spans]
        return replace(
            recording,
            signal=replace(recording.signal, n_times=raw.n_times - 1),
            read=lambda start, stop: read(start, stop) * factor,
            events=np.array(names, dtype=str),
            onsets=(samples + round(self.dataset.interval[0] * sfreq)) / sfreq,
            durations=None,
            bad_spans=bad,
        )

    def cues_in(self, raw: Any) -> tuple[np.ndarray, list[str]]:
        """The sample and the class of each trial. A class may have several codes, or be named like another's code."""
        from moabb.datasets.preprocessing import RawToEvents

        classes = self.dataset.event_id
        name_of = {int(code): name for name, codes in classes.items() for code in np.atleast_1d(codes)}
        if len(name_of) > len(classes) or any(np.ndim(codes) for codes in classes.values()):
            classes = {str(code): code for code in name_of}
        with reading(f"the events of {self.dataset.code}"):
            events = RawToEvents(classes, self.dataset.interval).transform(raw)
        return events[:, 0] - raw.first_samp, [name_of[code] for code in events[:, 2]]


def _moabb_entries(dataset: Any, cut: Cut) -> tuple[list[Entry], Cut]:
    """Times count from the start of the set's own interval."""
    loader, entries, present = _MoabbRuns(dataset), [], set()
    for subject in dataset.subject_list:
        for session, runs in loader.sessions_of(subject).items():
            for run, raw in runs.items():
                name, groups = f"{dataset.code}/{subject}/{session}/{run}", (str(subject), session, run)
                entries.append(Entry(name, partial(loader.open, subject, session, run, name), groups))
                present.update(loader.cues_in(raw)[1])
    if dataset.paradigm == "p300" and present >= {"Target", "NonTarget"}:
        present = {"Target", "NonTarget"}
    events = cut.events or {name: name for name in dataset.event_id if name in present}
    return entries, replace(cut, events=events, window=cut.window or (0, dataset.interval[1] - dataset.interval[0]))


def _temple(corpus: str, half: str, folder: Path, cut: Cut) -> tuple[list[Entry], Cut]:
    root = next(
        (place for pattern in (half, f"*/{half}", f"*/*/{half}") for place in sorted(folder.glob(pattern))), None
    )
    if root is None:
        raise MissingError(
            f"{folder} has no {half} folder. Give {corpus}:FOLDER, your own copy of the {corpus.upper()} corpus."
        )
    if corpus == "tuab":
        return entries_in_files([root], "folders"), replace(cut, window=cut.window or (0, 10))
    entries: list[Entry] = []
    classes: set[str] = set()
    for entry in entries_in_files([Path(glob.escape(str(root)), "**", "*.edf")]):
        assert entry.path is not None
        groups = (entry.path.parent.name, "1", entry.path.stem)
        entries.append(replace(entry, open=partial(_with_tuev_events, entry), groups=groups))
        with suppress(EEGHeadsError):  # reported when the file is opened, where it can be skipped
            classes |= {label for _, label in _tuev_events(entry)}
    present = sorted(classes)
    return entries, replace(
        cut, events=cut.events or dict(zip(present, present, strict=True)), window=cut.window or (-2, 3)
    )


def _tuev_events(entry: Entry) -> list[tuple[float, str]]:
    """A .rec file has a row for each channel of an event: channel, start, stop, class. Each event counts once here."""
    assert entry.path is not None
    table, events = entry.path.with_suffix(".rec"), set()
    if not table.is_file():
        raise MissingError(f"{entry.name} needs its sidecar {table.name}, which is missing. Put it beside it.")
    for number, cells in split_lines(read_text(table).splitlines(), ",", table.name):
        values = [to_number(cell) for cell in cells]
        if len(values) != 4 or values[1] is None or values[3] not in range(1, 7):
            raise EEGHeadsError(
                f"{table.name}, line {number}: expected channel,start,stop,class from 1 to 6. Copy it again."
            )
        events.add((values[1], _TUEV_CLASSES[int(values[3]) - 1]))  # type: ignore[arg-type]
    return sorted(events)


def _with_tuev_events(entry: Entry, cut: Cut) -> Recording:
    events = _tuev_events(entry)
    onsets, labels = np.array([onset for onset, _ in events], float), np.array([label for _, label in events], str)
    return replace(entry.open(cut), onsets=onsets, events=labels, durations=None)
