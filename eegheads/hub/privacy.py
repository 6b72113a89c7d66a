"""Find, among saved tensors, the rows that describe people: adapters, rest features and domain statistics."""

import json
from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor

from eegheads.errors import EEGHeadsError, notice
from eegheads.features import Domain
from eegheads.hub.format import Saved, models_in

ROSTER = "roster"
_HOW_TO_ASK = "pass include_people=True (--include-people)"


def encode_names(names: list[str]) -> Tensor:
    return torch.tensor(list(json.dumps(names).encode()), dtype=torch.uint8)


def decode_names(encoded: Tensor) -> list[str]:
    return [str(name) for name in json.loads(bytes(encoded.tolist()))]


def rosters(tensors: Mapping[str, Tensor]) -> dict[str, list[str]]:
    """The names in each table of people, by the prefix of its keys."""
    return {
        key.removesuffix(ROSTER): decode_names(value) for key, value in tensors.items() if key.endswith(f".{ROSTER}")
    }


def only_people(tensors: Mapping[str, Tensor], keep: Callable[[str], bool]) -> dict[str, Tensor]:
    """The same tensors with the rows of those names alone, and the first row, which serves strangers."""
    kept = dict(tensors)
    for prefix, names in rosters(tensors).items():
        rows = [0, *(row for row, name in enumerate(names, start=1) if keep(name))]
        kept |= {
            key: value[rows] for key, value in tensors.items() if key.startswith(prefix) and key != prefix + ROSTER
        }
        kept[prefix + ROSTER] = encode_names([name for name in names if keep(name)])
    return kept


def belongs_to(subject: str) -> Callable[[str], bool]:
    """A subject's own name, and those of their domains."""
    return lambda name: subject in (name, Domain.parse(name).subject)


def without_people(saved: Saved) -> Saved:
    """A copy that describes no one, with a notice of what it lacks."""
    config, tables = deepcopy(saved.config), rosters(saved.tensors)
    origins: list[dict[str, Any]] = [each.get("backbone", {}).get("origin", {}) for each in models_in(config)]
    if any(origin.get("personal") for origin in origins):
        raise EEGHeadsError(
            "One person's adapter is merged into these weights and cannot be left out, so nothing was sent. "
            f"Push the model as it was before merging, or with their consent {_HOW_TO_ASK}."
        )
    personal = {name for prefix, names in tables.items() if prefix.endswith(".people.") for name in names}
    domains = {name for prefix, names in tables.items() if not prefix.endswith(".people.") for name in names}
    everyone = personal | {Domain.parse(domain).subject for domain in domains}
    for origin in origins:
        if "subjects" in origin:  # the key stays, since an empty origin means weights that were never trained
            everyone.update(origin["subjects"])
            origin["subjects"] = []
    for part in (each.get(kind) or {} for each in models_in(config) for kind in ("backbone", "head")):
        everyone.update(filter(None, (run["subject"] for run in part.pop("trained_on", ()))))
    scores = [each.get("evaluation", {}).pop("per_subject", None) for each in (config, *models_in(config))]
    found = {
        f"the adapters or rest features of {len(personal)} subjects": personal,
        f"the domain statistics of {len(domains)} sessions": domains,
        "subject names": everyone,
        "per-subject scores": any(scores),
    }
    if left_out := [words for words, present in found.items() if present]:
        notice(f"Left out of the push: {'; '.join(left_out)}. To send them, {_HOW_TO_ASK}.")
    if len(everyone) == 1:
        notice("The model records one person only. Weights trained on one person describe them, even without a name.")
    return Saved(config, only_people(saved.tensors, lambda name: False), saved.files)
