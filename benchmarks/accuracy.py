"""Balanced accuracy of each recipe on three public data sets, under four-fold cross-validation.

    python benchmarks/accuracy.py DATA_FOLDER [ROW ...] [--sets NAME,...] [--seeds 0,1,2] [--results FILE]

DATA_FOLDER holds motor-imagery/, ssvep.npz and arithmetic.npz (see docs/benchmarks.md). A row that ends in * stands
for all rows that start so. With --results, finished cells are kept in that file and are not measured again.
A cell gives the mean and its standard error over subjects, and with several seeds the range of their means.
"""

import argparse
import fnmatch
import json
import time
import warnings
from pathlib import Path
from statistics import fmean

from eegheads import Notice, Trials, fit
from eegheads.heads.base import HEADS
from eegheads.training.recipes import Recipe, parse_settings

SETS = {
    "motor-imagery": ("motor-imagery", {"events": {"T1": "left", "T2": "right"}, "window": (0, 4)}),
    "ssvep": ("ssvep.npz", {}),
    "arithmetic": ("arithmetic.npz", {}),
}
# Measured only where --sets names them.
FURTHER_SETS = {name: (f"{name}.npz", {}) for name in ("dementia", "seizures", "bci2b", "sleep")}
# The band and rate at which the peers' networks were run.
PEER_SETTINGS = {"ssvep": {"band": (8, 45), "sfreq": 128}}
# What every head gets on eegnet: a quarter of scratch's epochs, at a higher rate to make up for it.
HEAD_BUDGET = {"epochs": 15, "lr": 1e-2}
# Each row is a recipe and its settings; "peer" adds PEER_SETTINGS.
ROWS = {
    "scratch": ("scratch", {}),
    "scratch, EA": ("scratch", {"align": "ea"}),
    "scratch, peers' bands": ("scratch", {"peer": True}),
    "scratch, peers' bands, EA": ("scratch", {"peer": True, "align": "ea"}),
    "matt": ("matt", {}),
    "matt, peers' bands": ("matt", {"peer": True}),
    "matt, peers' bands, EA": ("matt", {"peer": True, "align": "ea"}),
    "heegnet": ("heegnet", {}),
    "heegnet, online": ("heegnet", {"adaptation": "online"}),
    "heegnet, no moments": ("heegnet", {"head.moments": False}),
    "heegnet, no HHSW": ("heegnet", {"head.hhsw": 0}),
    "heegnet, no input alignment": ("heegnet", {"align": "none"}),
    "heegnet, STMA": ("heegnet", {"align": "stma"}),
    "auto": ("auto", {}),
    "auto, no unlabelled test trials": ("auto", {"adaptation": "none"}),
    "auto, quick": ("auto", {"budget": "quick"}),
    "auto, quick, Chronos": ("auto", {"budget": "quick", "backbone": "chronos-bolt-tiny"}),
    "controls": ("auto", {"budget": "quick", "controls": True}),
    "travel, plain": ("auto", {"budget": "quick", "adaptation": "none"}),
    "travel, portable": ("auto", {"budget": "quick", "adaptation": "none", "portable": True}),
    "latte": ("latte", {}),
    "latte, no pretraining": ("latte", {"pretrain.epochs": 0}),
    "latte-euclidean": ("latte-euclidean", {}),
    "hypereegnet": ("hypereegnet", {}),
    "hypereegnet, shuffled rest": ("hypereegnet", {"adapter.control": "shuffled"}),
    "known subjects, scratch": ("scratch", {"split": "run", "cv": 3, "epochs": 30}),
    "known subjects, scratch, subject-lora": (
        "scratch",
        {"split": "run", "cv": 3, "epochs": 30, "adapter": "subject-lora"},
    ),
    **{f"head {name}": ("scratch", {"head": name, **HEAD_BUDGET}) for name in HEADS.names()},
}


def measure(folder: Path, row: str, data_set: str, extra: dict) -> dict:
    name, settings = ROWS[row][0], {**ROWS[row][1]}
    if settings.pop("peer", False):
        settings |= PEER_SETTINGS.get(data_set, {})
    protocol = {"cv": settings.pop("cv", 4), "split": settings.pop("split", "subject")}
    protocol["controls"] = settings.pop("controls", False)
    started = time.perf_counter()
    path, reading = (SETS | FURTHER_SETS)[data_set]
    recipe, trials = Recipe.load(name, settings | extra), Trials.load(folder / path, **reading)
    metrics = fit(recipe, trials, **protocol).metrics
    kept = {key: metrics[key] for key in ("balanced_accuracy", "standard_error", "transductive", "per_subject")}
    return {
        **kept,
        "controls": [each["sentence"] for each in metrics.get("control_details", {}).values()],
        "control_details": metrics.get("control_details"),
        "caveats": [each["kind"] for each in metrics["caveats"]],
        "candidates": metrics["folds"][0].get("candidates"),
        "seconds": round(time.perf_counter() - started),
    }


def cell(runs: list[dict]) -> str:
    scores = [run["balanced_accuracy"] for run in runs]
    errors = [run["standard_error"] for run in runs]
    text = f"{fmean(scores):.3f}" + ("" if None in errors else f" ± {fmean(errors):.3f}")
    return text if len(runs) == 1 else f"{text} ({min(scores):.3f} to {max(scores):.3f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("rows", nargs="*", default=["*"])
    parser.add_argument("--sets", default=",".join(SETS), type=lambda text: text.split(","))
    parser.add_argument("--seeds", default="0", type=lambda text: text.split(","))
    parser.add_argument("--results", type=Path)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="change every row")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", Notice)
    lines = arguments.results.read_text().splitlines() if arguments.results and arguments.results.exists() else []
    known = {tuple(entry["cell"]): entry for entry in map(json.loads, lines)}

    def run(row: str, data_set: str, seed: str) -> dict:
        settings = [*arguments.set, f"seed={seed}"]
        key = (row, data_set, *settings)
        if key not in known:
            known[key] = {"cell": key, **measure(arguments.folder, row, data_set, parse_settings(settings))}
            if arguments.results:
                with arguments.results.open("a") as file:
                    print(json.dumps(known[key]), file=file)
        return known[key]

    print("| Row |", " | ".join(arguments.sets), "| Transductive |\n|---|" + "---|" * (len(arguments.sets) + 1))
    for row in (row for pattern in arguments.rows for row in fnmatch.filter(ROWS, pattern)):
        cells = [[run(row, data_set, seed) for seed in arguments.seeds] for data_set in arguments.sets]
        transductive = "yes" if any(runs[0]["transductive"] for runs in cells) else "no"
        print(f"| {row} | {' | '.join(map(cell, cells))} | {transductive} |", flush=True)
        for sentence in (sentence for runs in cells for sentence in runs[0].get("controls", ())):
            print(sentence)


if __name__ == "__main__":
    main()
