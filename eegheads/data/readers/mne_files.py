"""The formats that MNE reads."""

import glob
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from eegheads.data.read_options import Cut
from eegheads.data.readers import limits, mne_objects
from eegheads.data.readers.clocks import Clock
from eegheads.data.readers.edf import Edf
from eegheads.data.readers.sidecars import channel_kinds, hypnograms, sidecar, with_events
from eegheads.data.recording import Recording
from eegheads.errors import MissingError, listing, notice
from eegheads.signals import units
from eegheads.signals.channels import select_channels, standard_name

SUFFIXES = (".edf", ".bdf", ".gdf", ".vhdr", ".set", ".fif")


def companions(path: Path) -> list[Path]:
    """The other files that a recording's content depends on."""
    found = [sidecar(path, "events"), sidecar(path, "channels"), path.with_suffix(".fdt"), path.with_suffix(".rec")]
    found += hypnograms(path)
    if path.suffix.lower() == ".vhdr":
        found += limits.brainvision_parts(path).values()
    if path.suffix.lower() == ".fif":
        later = re.sub(r"_split-\d+", "_split-*", glob.escape(path.name))
        found += sorted({*path.parent.glob(f"{glob.escape(path.stem)}-[0-9]*.fif"), *path.parent.glob(later)} - {path})
    if path.suffix.lower() == ".set" and not path.with_suffix(".fdt").is_file():  # renamed without its data file
        found += sorted(file for file in path.parent.glob("*.fdt") if not file.with_suffix(".set").is_file())
    return [file for file in found if file is not None and file.is_file()]


def open_recording(path: Path, suffix: str, name: str, cut: Cut) -> Recording:
    if suffix in (".edf", ".bdf"):
        recording, data = _open_edf(path, suffix, name, cut)
    else:
        data = _read(path, suffix, name, cut)
        limits.require_sane(name, len(data.ch_names), data.info["sfreq"])
        if hasattr(data, "event_id"):
            recording = mne_objects.from_epochs(data, name, cut, _declared(path, data))
        else:
            notes = _markers(path, data) if suffix == ".vhdr" else None
            recording = mne_objects.from_raw(data, name, cut, _declared(path, data), notes)
        if suffix in (".vhdr", ".set"):
            _count_in(recording, "uV")
    return with_events(recording, path, _clock(data))


def _clock(data: Any) -> Clock | None:
    if (date := data.info["meas_date"]) is None:
        return None
    start = date.timestamp() + getattr(data, "first_time", 0.0)
    return Clock(data.info["sfreq"], np.empty(0, int), stamps=np.array([start]), dated=True)


def _count_in(recording: Recording, unit: str) -> None:
    """Go back from MNE's volts to the file's own numbers, which are what a user's `unit` speaks of."""
    read, factor = recording.read, units.MICROVOLTS["V"] / units.MICROVOLTS[unit]
    recording.unit, recording.read = unit, lambda start, stop: read(start, stop) * factor


def _open_edf(path: Path, suffix: str, name: str, cut: Cut) -> tuple[Recording, Any]:
    import mne

    edf = Edf.open(path, name, 2 if suffix == ".edf" else 3)
    read = mne.io.read_raw_edf if suffix == ".edf" else mne.io.read_raw_bdf
    raw, signals = read(path, encoding="latin1", verbose="error"), edf.signals  # any bytes are Latin-1
    copies = _copies(edf)
    if not cut.channels:  # whoever names channels cannot get a repeated one by mistake, since MNE numbers those
        limits.require_distinct(name, [edf.labels[channel] for channel in signals if channel not in copies])
    labels = {index: edf.labels[channel] for index, channel in enumerate(signals) if channel not in copies}
    raw.rename_channels(
        {raw.ch_names[i]: text for i, text in labels.items() if text in copies.values()}, verbose="error"
    )
    declared = ["copy" if each in copies else kind for each, kind in zip(signals, _declared(path, raw), strict=True)]
    notes, pauses = edf.annotations()
    recording = mne_objects.from_raw(raw, name, cut, declared, notes, lambda index: edf.trigger(signals[index]))
    picks = select_channels(raw.ch_names, declared, name, cut.rename, cut.channels)[0]
    # MNE takes every unit for volts that is not spelled as it expects.
    written = np.array([units.written_unit(edf.units[signals[index]]) for index in picks])
    factors = (written * 1e-6 / raw._raw_extras[0]["units"][picks])[:, None]
    record = max(edf.samples[channel] for channel in signals)
    mixed = any(edf.samples[signals[index]] != record for index in picks)

    def volts(start: int, stop: int) -> np.ndarray:
        # MNE raises a slower channel to the highest rate correctly only in whole records, and rings at their ends.
        spare = math.ceil(2 / edf.seconds)
        first, last = (max(0, start // record - spare) * record, (stop // record + 1 + spare) * record)
        first, last = (first, min(last, raw.n_times)) if mixed else (start, stop)
        return raw.get_data(picks, first, last, verbose="error")[:, start - first : stop - first] * factors

    recording.read, recording.gaps = volts, np.union1d(recording.gaps, pauses)
    _count_in(recording, next((unit for unit, size in units.MICROVOLTS.items() if size == written[0]), "uV"))
    return recording, raw


def _copies(edf: Edf) -> dict[int, str]:
    """Bipolar montages may list one pair twice."""
    first: dict[str, int] = {}
    return {
        channel: edf.labels[channel]
        for channel in edf.signals
        if (original := first.setdefault(edf.labels[channel], channel)) != channel
        and re.fullmatch(r"\w+-\w+", standard_name(edf.labels[channel]))
        and np.array_equal(edf.stored(channel)[:60], edf.stored(original)[:60])
    }


def _read(path: Path, suffix: str, name: str, cut: Cut) -> Any:
    import mne

    if suffix == ".set":
        return _read_eeglab(path, name)
    if suffix == ".vhdr":
        limits.check_brainvision(path, name, distinct=not cut.channels)
        return _read_brainvision(path, name)
    if suffix == ".gdf":
        limits.check_gdf(path, name)
        return mne.io.read_raw_gdf(path, verbose="error")
    if limits.check_fif(path, name):
        return mne.read_epochs(path, preload=False, verbose="error")
    raw = mne.io.read_raw_fif(path, verbose="error")
    # A FIF file may tell a reader to fill in any number of skipped samples.
    stored = sum(Path(file).stat().st_size for file in raw.filenames)
    limits.require_bytes(name, int(raw.n_times) // limits.MAX_EXPANSION, stored)
    return raw


def _read_brainvision(path: Path, name: str) -> Any:
    from mne.io import read_raw_brainvision

    fields, parts = limits.brainvision_fields(path), limits.brainvision_parts(path)
    renamed = {key: file for key, file in parts.items() if file != path.parent / fields[key]}
    if not renamed:
        return read_raw_brainvision(path, verbose="error")
    old, new = listing(fields[key] for key in renamed), listing(file.name for file in renamed.values())
    notice(f"{name} names {old}, which seem to have been renamed. Read {new} instead.")
    overrides = {key.replace("file", "_fname"): str(file.absolute()) for key, file in renamed.items()}
    return read_raw_brainvision(path, overrides=overrides, verbose="error")


def _markers(path: Path, raw: Any) -> list[tuple[float, float, str]] | None:
    """A Raw forgets the markers that lie past its end, and with them the only sign that its data file is cut."""
    import mne

    if (file := limits.brainvision_parts(path).get("markerfile")) is None or file.suffix != ".vmrk":
        return None
    found = mne.read_annotations(file, sfreq=raw.info["sfreq"])
    return list(zip(found.onset, found.duration, found.description, strict=True))


def _read_eeglab(path: Path, name: str) -> Any:
    import mne

    limits.check_eeglab(path, name)
    try:
        try:
            raw = mne.io.read_raw_eeglab(path, verbose="error")
        except TypeError as error:  # MNE's way of saying that the file holds epochs
            if "trials" not in str(error):
                raise
            return _named_by_cue(mne.read_epochs_eeglab(path, verbose="error"), path)
    except FileNotFoundError:
        raise MissingError(f"{name} needs its sidecar {path.stem}.fdt, which is missing. Put it beside it.") from None
    data, claimed = Path(raw.filenames[0]), 4 * len(raw.ch_names) * int(raw.n_times)
    if data.suffix.lower() == ".fdt":
        limits.require_bytes(f"{data.name}, the data of {name},", claimed, data.stat().st_size)
    else:
        limits.require_loadable(name, claimed, data.stat().st_size)
    return raw


def _named_by_cue(epochs: Any, path: Path) -> Any:
    """MNE names an epoch after all the events in it, as in `cue/response`. Its label is the one at time zero."""
    from scipy.io import loadmat

    if not any("/" in name for name in epochs.event_id):
        return epochs
    try:
        found = loadmat(path, variable_names=["EEG", "epoch"], simplify_cells=True)
        latencies = [np.atleast_1d(each["eventlatency"]).astype(float) for each in found.get("EEG", found)["epoch"]]
    except (NotImplementedError, KeyError, ValueError):  # version 7.3, or no latencies
        return epochs
    parts_of = {code: name.split("/") for name, code in epochs.event_id.items()}
    parts = [parts_of[code] for code in epochs.events[:, 2]]
    if list(map(len, parts)) == list(map(len, latencies)):
        cues = [names[np.abs(times).argmin()] for names, times in zip(parts, latencies, strict=True)]
        epochs.event_id = {name: code for code, name in enumerate(sorted(set(cues)), start=1)}
        epochs.events[:, 2] = [epochs.event_id[cue] for cue in cues]
    return epochs


def _declared(path: Path, raw: Any) -> list[str]:
    return channel_kinds(path, dict(zip(raw.ch_names, mne_objects.declared_kinds(raw), strict=True)))
