"""Balanced accuracy of each recipe on three public data sets, under four-fold cross-validation.

    python benchmarks/accuracy.py DATA_FOLDER [ROW ...] [--sets motor-imagery,ssvep,arithmetic] [--results FILE]

DATA_FOLDER holds motor-imagery/, ssvep.npz and arithmetic.npz (see docs/benchmarks.md). A row that ends in * stands
for all rows that start so. With --results, finished cells are kept in that file and are not measured again.
"""

import argparse
import fnmatch
import json
import time
import warnings
from pathlib import Path

from eegheads import Notice, Trials, fit
from eegheads.heads.base import HEADS
from eegheads.training.building import build_model
from eegheads.training.recipes import Recipe, parse_settings

SETS = {
    "motor-imagery": ("motor-imagery", {"events": {"T1": "left", "T2": "right"}, "window": (0, 4)}),
    "ssvep": ("ssvep.npz", {}),
    "arithmetic": ("arithmetic.npz", {}),
}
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
    started = time.perf_counter()
    recipe, trials = Recipe.load(name, settings | extra), Trials.load(folder / SETS[data_set][0], **SETS[data_set][1])
    metrics = fit(build_model(recipe, trials), trials, recipe, **protocol).metrics
    kept = {key: metrics[key] for key in ("balanced_accuracy", "standard_error", "transductive", "per_subject")}
    return {
        **kept,
        "candidates": metrics["folds"][0].get("candidates"),
        "seconds": round(time.perf_counter() - started),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("rows", nargs="*", default=["*"])
    parser.add_argument("--sets", default=",".join(SETS), type=lambda text: text.split(","))
    parser.add_argument("--results", type=Path)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="change every row")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", Notice)
    lines = arguments.results.read_text().splitlines() if arguments.results and arguments.results.exists() else []
    known = {tuple(entry["cell"]): entry for entry in map(json.loads, lines)}
    print("| Row |", " | ".join(arguments.sets), "| Transductive |\n|---|" + "---|" * (len(arguments.sets) + 1))
    for row in (row for pattern in arguments.rows for row in fnmatch.filter(ROWS, pattern)):
        cells = []
        for data_set in arguments.sets:
            key = (row, data_set, *arguments.set)
            if key not in known:
                known[key] = {"cell": key, **measure(arguments.folder, row, data_set, parse_settings(arguments.set))}
                if arguments.results:
                    with arguments.results.open("a") as file:
                        print(json.dumps(known[key]), file=file)
            cells.append(known[key])
        scores = " | ".join(f"{cell['balanced_accuracy']:.3f} ± {cell['standard_error']:.3f}" for cell in cells)
        print(f"| {row} | {scores} | {'yes' if any(cell['transductive'] for cell in cells) else 'no'} |", flush=True)


if __name__ == "__main__":
    main()
