"""Speed and peak memory of `annotate` with EEGNet, on simulated EDF files of 19 channels at 256 Hz.

    python benchmarks/whole_recordings.py [--hours 8,24] [--threads 2]

Each length runs in a process of its own. A day takes 840 MB in the temporary folder. It needs edfio, and Linux.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import edfio
import numpy as np
import torch

from eegheads import Model, Notice, Trials, fit

NAMES = "Fp1,Fp2,F7,F3,Fz,F4,F8,T7,C3,Cz,C4,T8,P7,P3,Pz,P4,P8,O1,O2".split(",")  # noqa: SIM905
RATE, SECONDS = 256, 600


def write(path: Path, seed: int, marked: bool) -> None:
    """Ten minutes of noise with two bursts at 3 Hz."""
    x, onsets = 20 * np.random.default_rng(seed).standard_normal((len(NAMES), SECONDS * RATE)), (100, 400)
    for onset in onsets:
        x[:, onset * RATE : (onset + 40) * RATE] += 60 * np.sin(2 * np.pi * 3 * np.arange(40 * RATE) / RATE)
    signals = [edfio.EdfSignal(row, RATE, label=n, physical_dimension="uV") for row, n in zip(x, NAMES, strict=True)]
    notes = [edfio.EdfAnnotation(onset, 40, "seizure") for onset in onsets] if marked else None
    edfio.Edf(signals, annotations=notes).write(path)


def lengthen(short: Path, path: Path, hours: float) -> float:
    """Repeat the records of a plain EDF file, whose header counts them in bytes 236 to 244. Returns the seconds."""
    content, turns, start = short.read_bytes(), max(1, round(hours * 3600 / SECONDS)), 256 * (1 + len(NAMES))
    with path.open("wb") as file:
        file.write(content[:236] + f"{turns * int(content[236:244]):<8}".encode() + content[244:start])
        file.writelines(content[start:] for _ in range(turns))
    return turns * SECONDS


def measure(folder: Path, seconds: float) -> None:
    model, start = Model.from_pretrained(folder / "model"), time.perf_counter()
    found = model.annotate(folder / "long.edf")
    took = time.perf_counter() - start
    peak = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024
    print(f"| {seconds / 3600:g} | {took:.1f} | {seconds / took:,.0f} | {peak:,.0f} | {len(found)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", default="8,24")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    warnings.simplefilter("ignore", Notice)
    if options.measure:
        measure(Path(options.measure[0]), float(options.measure[1]))
        return
    with tempfile.TemporaryDirectory() as name:
        (study := (folder := Path(name)) / "study").mkdir()
        os.environ["EEGHEADS_CACHE"] = str(folder / "cache")
        for number in range(3):
            write(study / f"p{number}.edf", number, marked=True)
        trials = Trials.load(study, ["seizure"], (0, 4), background="background")
        fit("scratch", trials, backbone="eegnet", cv=0, epochs=2).model.save_pretrained(folder / "model")
        write(folder / "short.edf", 9, marked=False)
        print("| Hours | Seconds | Times real time | Peak MB | Events |\n|---|---|---|---|---|", flush=True)
        for hours in options.hours.split(","):
            seconds = lengthen(folder / "short.edf", folder / "long.edf", float(hours))
            command = [sys.executable, __file__, "--threads", str(options.threads), "--measure", name, str(seconds)]
            subprocess.run(command, check=True)


if __name__ == "__main__":
    main()
