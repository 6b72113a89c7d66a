"""How many studies of pure noise get through without a verdict that nothing was found, in each protocol.

python benchmarks/noise.py [STUDIES [STUDIES_WITH_AUTO]]
"""

import sys
import warnings
from dataclasses import replace

import numpy as np

from eegheads import Trials, fit, simulate

RIDGE = {"backbone": "rhythm-covariance", "head": "flatten", "solver": "ridge"}
#: The number of people, what their labels are, and how they are held out.
PROTOCOLS = {
    "12 people, --cv 4": (12, "trials", {"cv": 4}),
    "12 people, one fold": (12, "trials", {}),
    "4 people, --cv loso": (4, "trials", {"cv": "loso"}),
    "1 person, --split run": (1, "trials", {"cv": 4, "split": "run"}),
    "4 people, labels in blocks, --split block": (4, "blocks", {"cv": 5, "split": "block"}),
    "4 people, --within-subject": (4, "trials", {"cv": 2, "within_subject": True}),
    "12 people, --split dataset": (12, "trials", {"cv": "loso", "split": "dataset"}),
    "16 people, one label each": (16, "people", {"cv": 4}),
    "16 people, one label each, --split run": (16, "people", {"cv": 2, "split": "run"}),
    "8 people, regression": (8, "numbers", {"cv": 4, "task": "regression"}),
}


def study(people: int, labels: str, seed: int, sets: bool) -> Trials:
    """Simulated people differ from each other, but nothing in their signal follows the label."""
    trials, rng = simulate(people, 24, seconds=1, effect=0, seed=seed), np.random.default_rng(seed)
    choices = {
        "trials": trials.labels,
        "blocks": np.tile(np.arange(24) // 4 % 2, people),
        "people": (rng.permutation(people) % 2).repeat(24),
        "numbers": rng.normal(size=len(trials)),
    }
    datasets = np.array(["a", "b", "c"])[np.arange(len(trials)) * 3 // len(trials)] if sets else None
    return replace(trials, labels=choices[labels], datasets=datasets)


def passed(name: str, count: int, recipe: str, settings: dict) -> str:
    people, labels, protocol = PROTOCOLS[name]
    studies = (study(people, labels, seed, protocol.get("split") == "dataset") for seed in range(count))
    verdicts = [fit(recipe, trials, **protocol, **settings).metrics["verdict"] for trials in studies]
    return f"{verdicts.count(None)} of {count}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    plain, searched = (*map(int, sys.argv[1:]), *(40, 10)[len(sys.argv) - 1 :])
    for name in PROTOCOLS:
        cells = passed(name, plain, "linear-probe", RIDGE), passed(name, searched, "auto", {"budget": "quick"})
        print(f"| {name} |", " | ".join(cells), "|", flush=True)
