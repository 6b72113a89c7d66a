"""Small EDF+ files and .npz files for tests."""

import edfio
import mne
import numpy as np

NAMES = ("Fc3.", "C3..", "EEG CZ-REF", "c4")
CUT = {"events": {"T1": "left", "T2": "right"}, "window": (0, 1)}


def write_edf(path, seed=0, names=NAMES, sfreq=100, seconds=20):
    """Noise with T1 and T2 in turn at 2, 4, ... s. Returns the stored microvolts and the events' onsets."""
    x = 20 * np.random.default_rng(seed).standard_normal((len(names), seconds * sfreq))
    signals = [
        edfio.EdfSignal(row, sfreq, label=name, physical_dimension="uV", physical_range=(-200, 200))
        for row, name in zip(x, names, strict=True)
    ]
    onsets = np.arange(2, seconds - 2, 2)
    events = [edfio.EdfAnnotation(float(onset), None, f"T{1 + k % 2}") for k, onset in enumerate(onsets)]
    path.parent.mkdir(parents=True, exist_ok=True)
    edfio.Edf(signals, annotations=[edfio.EdfAnnotation(0, None, "T0"), *events]).write(path)
    return np.array([signal.data for signal in signals]), onsets


def write_tree(root, subjects=4, runs=2):
    """PhysioNet's layout, with eight trials in each file."""
    for subject in range(1, subjects + 1):
        for run in range(1, runs + 1):
            write_edf(root / f"S{subject:03}" / f"S{subject:03}R{run:02}.edf", seed=10 * subject + run)
    return root


def write_npz(path, trials, **changes):
    """`changes` replace arrays; None leaves one out."""
    arrays = {key: getattr(trials, key) for key in ("x", "labels", "subjects", "sessions", "runs")}
    arrays |= {"ch_names": trials.signal.ch_names, "sfreq": trials.signal.sfreq, "unit": "uV", **changes}
    np.savez(path, **{key: value for key, value in arrays.items() if value is not None})
    return path


def made_raw():
    """Ten seconds of noise with T1 and T2 in turn at 2, 4, 6 and 8 s."""
    x = 2e-5 * np.random.default_rng(0).standard_normal((3, 1000))
    raw = mne.io.RawArray(x, mne.create_info(["C3", "Cz", "C4"], 100, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations([2, 4, 6, 8], 0, ["T1", "T2"] * 2))


def exported(folder, suffix):
    raw, path = made_raw(), folder / f"a{suffix}"
    (raw.save if "fif" in suffix else raw.export)(path, verbose="error")
    return path


def patch(path, position, new):
    content = path.read_bytes()
    path.write_bytes(content[:position] + new + content[position + len(new) :])
