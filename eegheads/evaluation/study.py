"""The facts that a methods section needs: what the data were, and what the model was."""

import json
import re
from collections import Counter
from typing import Any

import numpy as np

from eegheads.data.identity import Design
from eegheads.data.metadata import is_missing, numbers_in
from eegheads.data.tables import column_key
from eegheads.data.trials import Trials
from eegheads.layers.domains import per_domain
from eegheads.layers.part import Part
from eegheads.models.base import Model
from eegheads.tasks.base import Task

_LONGEST_OPTION = 40
_AGE_AND_SEX = r"age(_?\(?(in_)?(years?|y|yrs)\)?)?", r"sex|gender"


def data_facts(trials: Trials, task: Task | None = None) -> dict[str, Any]:
    """Counts, channels, window and filters. With a `task` that has classes, also the size of each."""
    signal, cut = trials.signal, trials.cut
    fixed = cut.tile or (trials.source is not None and trials.source.windowed)
    window = list(cut.window) if cut.window and cut.events else None
    stop = float(trials.ends[0] - trials.onsets[0]) if trials.source and len(trials) else np.nan
    if window is None and np.isfinite(stop):
        window = [round(stop - signal.duration, 3) + 0.0, round(stop, 3)]  # cut as a model's training data were
    facts = {
        "trials": len(trials),
        "subjects": len(set(trials.subjects)),
        "sessions": len(set(trials.domains)),
        "channels": list(signal.ch_names),
        "sfreq": float(signal.sfreq),
        "seconds": float(signal.duration),
        "fixed_windows": bool(fixed),
        "window": None if fixed else window,
        "events": {event: str(label) for event, label in (cut.events or {}).items()},
        "filters": json.loads(json.dumps([step.config for step in trials.filters], default=float)),
        "continuous": trials.source is not None,
    }
    facts |= {key: value for key in ("background", "stride") if (value := getattr(cut, key))}
    if task is not None and not task.independent:
        of_people = Design.of(trials.identity, targets := task.targets(trials)).of_people
        counted = trials.identity.groups("subject").first(targets) if of_people else targets
        sizes = np.bincount(counted, minlength=len(task.labels)).tolist()
        facts["subjects_by_class" if of_people else "trials_by_class"] = dict(
            zip(map(str, task.labels), sizes, strict=True)
        )
        if of_people and (groups := _groups(trials.identity.groups("subject").first(trials), counted, task.labels)):
            facts["groups"] = groups
    return facts


def _groups(people: Trials, classes: np.ndarray, labels: list[Any]) -> dict[str, Any]:
    """The ages and sexes in each class, as far as columns of those names give them."""
    columns = {column_key(key): column for key, column in people.metadata.items() if column.ndim == 1}
    age, sex = (next((columns[key] for key in columns if re.fullmatch(words, key)), None) for words in _AGE_AND_SEX)
    ages, found = None if age is None else numbers_in(age), {}
    for number, label in enumerate(labels) if ages is not None or sex is not None else ():
        own = classes == number
        years = np.empty(0) if ages is None else ages[own & np.isfinite(ages)]
        sexes = () if sex is None else (str(cell).strip().upper() for cell in sex[own] if not is_missing(cell))
        found[str(label)] = {
            "people": int(own.sum()),
            "age": float(years.mean()) if len(years) else None,
            "age_deviation": float(years.std(ddof=1)) if len(years) > 1 else None,
            "sexes": dict(sorted(Counter(sexes).items())),
        }
    return found


def model_facts(model: Model) -> dict[str, Any]:
    """The parts of a single model, and where its backbone's weights come from. Take them before training."""
    backbone, parts = model.backbone, {kind: getattr(model, kind) for kind in ("backbone", "head", "adapter")}
    return {
        **model.parts,
        "options": {kind: _changed_options(part) for kind, part in parts.items() if part is not None},
        "checkpoint": backbone.origin.get("source"),
        "pretrained": bool(backbone.origin),
        "backbone_weights": sum(weights.numel() for weights in backbone.parameters()),
        "sfreq": float(backbone.input_signal.sfreq),
        "channels": len(backbone.signal.ch_names),
        "layer": model.tap.layer if model.tap else None,
        "lora": backbone.lora is not None,
        "alignment": model.aligner.name if model.aligner else None,
        "session_statistics": bool(per_domain(model)),
        "manifold_weights": any(hasattr(weights, "manifold") for weights in model.parameters()),
    }


def _changed_options(part: Part) -> dict[str, str]:
    """As text. A table, such as the positions of electrodes, is no setting that a sentence can hold."""
    usual = {key: json.dumps(value, default=str) for key, value in part.defaults().items()}
    texts = {key: json.dumps(value, default=str) for key, value in part.options.items()}
    changed = {key: text for key, text in texts.items() if text != usual.get(key) and len(text) <= _LONGEST_OPTION}
    return {key: text.strip('"') for key, text in changed.items()}
