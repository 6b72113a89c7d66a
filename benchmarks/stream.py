"""The time that a step of a live stream takes, and the stream's accuracy beside that of `predict`.

    python benchmarks/stream.py time [--minutes 60]
    python benchmarks/stream.py accuracy FOLDER [--people 24] [--recipe auto] [--set budget=quick]

`time` feeds noise of 19 channels at 256 Hz to EEGNet on one thread, in steps of 0.25 s with windows of 4 s.

`accuracy` takes a folder of PhysioNet's motor-imagery runs. In four folds over people, it plays each held-out person's
runs through one stream, and scores the answer whose window ends nearest to the end of each trial.
"""

import argparse
import resource
import time
import warnings
from pathlib import Path

import mne
import numpy as np
import torch
from sklearn.metrics import balanced_accuracy_score

from eegheads import Model, Notice, Trials, fit
from eegheads.signals.channels import standard_names
from eegheads.training.recipes import parse_settings

NAMES = [
    "Fp1",
    "Fp2",
    "F7",
    "F3",
    "Fz",
    "F4",
    "F8",
    "T7",
    "C3",
    "Cz",
    "C4",
    "T8",
    "P7",
    "P3",
    "Pz",
    "P4",
    "P8",
    "O1",
    "O2",
]
RATE, STEP, SECONDS, FOLDS, SURE = 256, 0.25, 4, 4, 0.8


def timing(minutes: float) -> None:
    rng = np.random.default_rng(0)
    x, people = rng.normal(0, 20, (32, len(NAMES), SECONDS * RATE)), np.arange(32) // 8
    trials = Trials.from_arrays(x, np.arange(32) % 2, sfreq=RATE, ch_names=NAMES, unit="uV", subjects=people)
    print("| Model | First tenth, ms | Last tenth, ms | 99th percentile, ms | Share of a step | Growth, MB |")
    print("|---|---|---|---|---|---|")
    for name, align in (("EEGNet", "none"), ("EEGNet with EA", "ea")):
        stream = fit("scratch", trials, cv=0, epochs=1, align=align).model.stream(NAMES, RATE, STEP)
        stream.push(np.hstack(x[:8]))
        taken, before = np.empty(round(60 * minutes / STEP)), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        for number in range(len(taken)):
            chunk, start = rng.normal(0, 20, (len(NAMES), round(STEP * RATE))), time.perf_counter()
            (answer,) = stream.push(chunk)
            taken[number] = 1000 * (time.perf_counter() - start)
            assert answer.fault is None
        growth = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
        first, *_, last = map(np.median, np.array_split(taken, 10))
        share = np.median(taken) / (1000 * STEP)
        print(f"| {name} | {first:.1f} | {last:.1f} | {np.percentile(taken, 99):.1f} | {share:.1%} | {growth:.0f} |")


def streamed(model: Model, trials: Trials, files: dict[str, Path], step: float) -> np.ndarray:
    """The stream's probabilities for one person's trials. The pause between two runs is a gap."""
    found, stream, start = np.full((len(trials), len(model.labels)), np.nan), None, 0.0
    for name in sorted(set(trials.recordings)):
        raw = mne.io.read_raw(files[Path(name).name], verbose="error")
        stream = stream or model.stream(standard_names(raw.ch_names, name), raw.info["sfreq"], step, SURE)
        answers = stream.push(raw.get_data(units="uV"), start + raw.times)
        ends = np.array([answer.time for answer in answers]) - start
        for row in np.flatnonzero(trials.recordings == name):
            if not (answer := answers[np.abs(ends - trials.ends[row]).argmin()]).fault:
                found[row] = answer.probabilities
        start += np.ceil(raw.times[-1]) + 60
    return found


def accuracy(folder: Path, people: int, recipe: str, settings: list[str], step: float) -> None:
    files = {path.name: path for path in folder.rglob("*.edf")}
    trials = Trials.load(folder, events={"T1": "left", "T2": "right"}, window=(0, SECONDS))
    names = sorted(set(trials.subjects))[:people]
    trials, scores, kept = trials[np.isin(trials.subjects, names)], {}, []
    for out in (names[fold::FOLDS] for fold in range(FOLDS)):
        model = fit(recipe, trials[~np.isin(trials.subjects, out)], cv=0, **parse_settings(settings)).model
        for own in (trials[trials.subjects == name] for name in out):
            truth, live = own.class_numbers(model.labels), streamed(model, own, files, step)
            said = {f"predict, {way}": model.predict_proba(own, way).argmax(1) for way in ("offline", "online", "none")}
            said["stream"] = np.where(np.isnan(live[:, 0]), -1, live.argmax(1))  # no answer counts as a wrong one
            for way, classes in said.items():
                scores.setdefault(way, []).append(balanced_accuracy_score(truth, classes))
            kept.append(np.c_[said["stream"] == truth, live.max(1) >= SURE, said["stream"] < 0])
    print(f"| Answers of {recipe} for {len(names)} people | Balanced accuracy | Standard error |\n|---|---|---|")
    for way, each in scores.items():
        print(f"| {way} | {np.mean(each):.3f} | {np.std(each, ddof=1) / len(each) ** 0.5:.3f} |")
    right, sure, faulty = np.concatenate(kept).T
    print(f"\nAt a threshold of {SURE}, {sure.sum()} of {len(sure)} trials got a label, {right[sure].sum()} rightly.")
    print(f"{faulty.sum()} trials had a fault.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parts = parser.add_subparsers(dest="part", required=True)
    parts.add_parser("time").add_argument("--minutes", type=float, default=60)
    scored = parts.add_parser("accuracy")
    scored.add_argument("folder", type=Path)
    scored.add_argument("--people", type=int, default=24)
    scored.add_argument("--recipe", default="auto")
    scored.add_argument("--set", action="append", default=[])
    scored.add_argument("--step", type=float, default=STEP)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", Notice)
    if arguments.part == "time":
        timing(arguments.minutes)
    else:
        accuracy(arguments.folder, arguments.people, arguments.recipe, arguments.set, arguments.step)


if __name__ == "__main__":
    main()
