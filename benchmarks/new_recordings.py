"""How often `model.check` flags sound recordings and changed ones, and what it adds to the time of `predict`.

python benchmarks/new_recordings.py DATA_FOLDER [rates|time]
"""

import copy
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from timing import medians

from eegheads import Trials, fit
from eegheads.signals.steps import Filter

RIDGE = {"backbone": "band-covariance", "head": "flatten", "solver": "ridge", "band": (0.1, 45)}


def noisy(x, sfreq):
    x = x.copy()
    x[:, -1] += np.random.default_rng(0).normal(0, 12 * x.std(-1).mean(), x[:, -1].shape)
    return x


CHANGES = {
    "none": lambda x, sfreq: x,
    "gain 10": lambda x, sfreq: 10 * x,
    "gain 0.25": lambda x, sfreq: x / 4,
    "low-pass at 15 Hz": Filter((0, 15)),
    "average reference": lambda x, sfreq: x - x.mean(1, keepdims=True),
    "middle electrode as reference": lambda x, sfreq: x - x[:, [x.shape[1] // 2]],
    "one noisy electrode": noisy,
}


def flagged(trials):
    """For each change, how many people are flagged by the model of the fold that holds them out."""
    people, counts = np.unique(trials.subjects), dict.fromkeys(CHANGES, 0)
    for held_out in (people[fold::4] for fold in range(4)):
        model = fit("linear-probe", trials[~np.isin(trials.subjects, held_out)], cv=0, **RIDGE).model
        for own in (trials[trials.subjects == name] for name in held_out):
            counts["none"] += bool(model.check(own))
            for name, change in list(CHANGES.items())[1:]:
                x = change(own.x, own.signal.sfreq).astype(np.float32)
                counts[name] += bool(model.check(replace(own, store=x, rows=np.arange(len(x)), source=None)))
    return [f"{count} of {len(people)}" for count in counts.values()]


def cost(trials, recipe, **settings):
    """The time of `predict` on eight new people, as a ratio to that of the same model with nothing to check."""
    new = np.isin(trials.subjects, np.unique(trials.subjects)[:8])
    model = fit(recipe, trials[~new], cv=0, **settings).model
    unchecked = copy.deepcopy(model)
    unchecked.summary, unchecked.evaluation = None, {}
    with_check, without = medians(lambda: model.predict(trials[new]), lambda: unchecked.predict(trials[new]))
    return with_check / without


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    data = Path(sys.argv[1])
    sets = {"motor imagery": Trials.load(data / "motor-imagery", {"T1": "left", "T2": "right"}, (0, 4))}
    sets |= {path.stem: Trials.load(path) for path in sorted(data.glob("*.npz"))}
    print("| Set |", " | ".join(CHANGES), "|")
    for name, trials in sets.items() if "time" not in sys.argv else ():
        print(f"| {name} |", " | ".join(flagged(trials)), "|", flush=True)
    for name in ("arithmetic", "ssvep") if "rates" not in sys.argv else ():
        print(f"{name}, scratch: {cost(sets[name], 'scratch', epochs=1):.3f}")
        print(f"{name}, auto: {cost(sets[name], 'auto', budget='quick'):.3f}")
