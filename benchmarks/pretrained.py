"""The comparison of the RHOP paper on real pretrained weights, at a size that two cores can run.

    python benchmarks/pretrained.py DATA_FOLDER frozen|lora|rhop [--sets NAME,...] [--results FILE]

docs/benchmarks.md gives the method. With --results, finished cells are kept in that file and are not measured again.
"""

import argparse
import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from eegheads import AutoBackbone, AutoHead, Trials, fit
from eegheads.backbones.feature_cache import FeatureMemo
from eegheads.evaluation.protocol import Protocol
from eegheads.evaluation.statistics import confidence_interval
from eegheads.evaluation.tables import concatenate, predictions_in
from eegheads.tasks.subjects import mean_of

CHECKPOINT, SEEDS, BAND = "chronos-bolt-tiny", (0, 1, 2), (0.3, 45)
#: The most trials of each set in the frozen comparison.
SETS = {"arithmetic": 360, "dementia": 704, "seizures": 940, "sleep": 719}
NARROW = {"max_width": 64, "narrowing": "mean"}
HEADS = {
    "linear": {"name": "linear"},
    **{name: {"name": name, **NARROW} for name in ("mpn-cov", "isqrt-cov", "svd-pade", "isice")},
    "rhop": {"name": "rhop"},
}
VARIANTS = {
    "linear": HEADS["linear"],
    "rhop": HEADS["rhop"],
    "rhop, 4 patches": {"name": "rhop", "max_patches": 4},
    "rhop, 2 patches": {"name": "rhop", "max_patches": 2},
    "rhop, axes swapped": {"name": "rhop", "swap_axes": True},
    "rhop, mean in place of cls": {"name": "rhop", "summary": "mean"},
    "rhop, descriptor alone": {"name": "rhop", "summary": None},
    "rhop, not standardised": {"name": "rhop", "standardize": False},
}
LORA = {"epochs": 2, "warmup_epochs": 0.5, "validation": 0, "patience": None, "lr": 1e-3}
LORA_TRIALS, LORA_RATE, LORA_CHANNELS = 300, 64, ["F3", "F4", "P3", "P4"]


def thinned(trials, most):
    """Trials that are evenly spaced within each person and class."""
    keys, step = np.char.add(trials.subjects, trials.labels.astype(str)), max(1, len(trials) / most)
    groups = [np.flatnonzero(keys == key) for key in np.unique(keys)]
    return trials[np.sort(np.hstack([own[np.arange(0, len(own), step).astype(int)] for own in groups]))]


def probes(trials, weights, seed, heads, sfreq=None):
    """The settings of a ridge probe for each head, all of which one pass through the backbone serves."""
    backbone = AutoBackbone.from_pretrained(CHECKPOINT, trials.signal.at_rate(sfreq or trials.signal.sfreq))
    torch.manual_seed(seed)
    backbone, memo = backbone.randomized() if weights == "random" else backbone, FeatureMemo()
    memo.expect(AutoHead.create(**head, spec=backbone.feature_spec, num_labels=2) for head in heads.values())
    shared = {"backbone": backbone, "solver": "ridge", "band": BAND, "memo": memo, "seed": seed}
    return {name: shared | {"head": head} for name, head in heads.items()}


def terms(results):
    task = results[0].model.task
    return task.metrics.terms(predictions_in(concatenate([each.predictions for each in results]), task))[0].tolist()


def folds_of(trials, count):
    return Protocol(cv=count).folds(trials, None, 0)


def frozen(trials, name, weights, heads=HEADS):
    trials, found = thinned(trials, SETS[name]), {head: [] for head in heads}
    for seed in SEEDS if weights == "random" else SEEDS[:1]:  # ridge regression draws nothing
        for head, settings in probes(trials, weights, seed, heads).items():
            found[head].append(fit("linear-probe", trials, cv=4, **settings))
    return {head: terms(results) for head, results in found.items()}


def rhop(trials, name, weights):
    """On the training people of the first fold alone, so that a default may be chosen by it."""
    return frozen(folds_of(trials, 4)[0].development, name, weights, VARIANTS)


def lora(trials, name, weights):
    """Each seed holds out another third of the people. The head starts from the frozen probe's."""
    trials = thinned(trials[trials.labels != "REM"], LORA_TRIALS)  # only one sleeper has any
    if len(names := trials.signal.ch_names) > len(LORA_CHANNELS):
        x, signal = trials.x[:, list(map(names.index, LORA_CHANNELS))], replace(trials.signal, ch_names=LORA_CHANNELS)
        trials = replace(trials, store=x, rows=np.arange(len(x)), signal=signal)
    found = {f"{head}{stage}": [] for head in HEADS for stage in ("", " before")}
    for seed, fold in zip(SEEDS, folds_of(trials, len(SEEDS)), strict=True):
        for head, settings in probes(trials, weights, seed, HEADS, LORA_RATE).items():
            probe = fit("linear-probe", fold.development, test=fold.test, **settings)
            tuned = fit(probe.model, fold.development, "lora", test=fold.test, band=BAND, seed=seed, **LORA)
            for key, result in ((f"{head} before", probe), (head, tuned)):
                found[key].append(
                    replace(result, predictions=result.predictions | {"seed": 0 * result.predictions["seed"]})
                )
    return {head: terms(results) for head, results in found.items()}


def lead(first, second):
    gap = np.array(first) - np.array(second)
    span = confidence_interval(gap)
    return f"{mean_of(gap):+.3f}" + (" ({:+.2f} to {:+.2f})".format(*span) if span else "")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("mode", choices=["frozen", "lora", "rhop"])
    parser.add_argument("--sets", default=",".join(SETS), type=lambda text: text.split(","))
    parser.add_argument("--results", type=Path)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    path, mode = arguments.results, arguments.mode
    known = dict(map(json.loads, path.read_text().splitlines())) if path and path.exists() else {}

    def cells(name, weights):
        if (key := f"{mode} {name} {weights}") not in known:
            measure = {"frozen": frozen, "lora": lora, "rhop": rhop}[mode]
            known[key] = measure(Trials.load(arguments.folder / f"{name}.npz"), name, weights)
            if path:
                with path.open("a") as file:
                    print(json.dumps([key, known[key]]), file=file)
        return known[key]

    for name in arguments.sets:
        own, random = cells(name, "pretrained"), cells(name, "random") if mode != "rhop" else {}
        for head in (head for head in own if not head.endswith(" before")):
            row = [name, f"`{head}`", f"{mean_of(np.array(own[head])):.3f}"]
            row.append(lead(own[head], own["linear"]) if head != "linear" else "")
            row += [f"{mean_of(np.array(random[head])):.3f}", lead(own[head], random[head])] if random else []
            row += [lead(own[head], own[f"{head} before"])] if mode == "lora" else []
            print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
