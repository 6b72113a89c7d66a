"""The layout of a BIDS tree: what its names say, which files go with a recording, and which hold other signals."""

import re
from collections.abc import Collection, Sequence
from itertools import takewhile
from pathlib import Path

import numpy as np

from eegheads.errors import listing, notice

_EEG = ("eeg", "ieeg")
_OTHER = re.compile(
    r"anat|beh|dwi|e[ck]g|eda|emg|eog|eyetrack(ing)?|fmap|func|meg|micr|motion|mrs|f?nirs|perf|pet|physio|ppg|resp|stim"
)


def entities(name: str) -> dict[str, str]:
    """`sub-01_run-2_eeg.edf` gives `{"sub": "01", "run": "2"}`."""
    return dict(re.findall(r"(?:^|_)([a-z]+)-([^_.]+)", name.rpartition("/")[2]))


def _suffix(path: Path) -> str:
    return path.name.partition(".")[0].rpartition("_")[2]


def folders_above(path: Path) -> list[Path]:
    """From a recording's own folder up to the top of its tree. Outside a tree there are none."""
    above = path.parents[1:] if path.parent.name in _EEG else path.parents[:]
    own = list(takewhile(lambda folder: folder.name.startswith(("sub-", "ses-")), above))
    return list(dict.fromkeys([path.parent, *own, own[-1].parent])) if own else []


def inherited(path: Path, kind: str) -> Path | None:
    """The nearest table of this kind whose name says nothing that the recording's does not."""

    def said(file: Path) -> set[tuple[str, str]]:
        return {(key, text.lstrip("0") if key == "run" else text) for key, text in entities(file.name).items()}

    for folder in folders_above(path) if path.name.startswith("sub-") else ():
        named = re.compile(rf"([a-z]+-[^_]+_)*{kind}\.tsv")
        tables = [file for file in folder.glob(f"*{kind}.tsv") if named.fullmatch(file.name)]
        if fitting := sorted(file for file in tables if said(file) <= said(path)):
            return max(fitting, key=lambda file: len(said(file)))
    return None


def other_signals(files: Collection[Path]) -> list[Path]:
    """The files that a tree keeps as another kind of signal. Without EEG beside them, they may well hold it."""

    def is_other(file: Path) -> bool:
        folder, suffix = file.parent.name, _suffix(file)
        if suffix in _EEG or not file.parent.parent.name.startswith(("sub-", "ses-")):
            return False
        return bool(_OTHER.fullmatch(suffix if folder in _EEG else folder)) or suffix == folder

    return list(filter(is_other, files)) if any(_suffix(file) in _EEG for file in files) else []


def report_pooled_tasks(recordings: np.ndarray, subjects: np.ndarray, labels: np.ndarray | None) -> None:
    """Say so if the trials come from several tasks, unless telling a person's tasks apart is the study."""
    names, which = np.unique(recordings, return_inverse=True)
    tasks: Sequence[str] = np.array([entities(name).get("task", "") for name in names.tolist()])[which].tolist()
    if len(distinct := sorted(set(tasks) - {""})) < 2:
        return

    def spans_tasks(column: np.ndarray) -> bool:
        cells = list(map(str, column.tolist()))
        return len(set(zip(cells, tasks, strict=True))) > len(set(cells))

    if labels is None or spans_tasks(labels) or not spans_tasks(subjects):
        notice(
            f"The trials of {len(distinct)} tasks ({listing(distinct)}) were pooled. To keep one, give a glob such as "
            f"'FOLDER/**/*_task-{distinct[0]}_*'. To tell them apart, give --labels task."
        )
