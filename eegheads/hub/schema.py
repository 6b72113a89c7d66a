"""The types of the values in config.json, so that a wrong one is named before it can change an answer."""

import json
import math
from collections.abc import Iterator
from typing import Any

from eegheads.errors import EEGHeadsError

# A rule is a type, a plain value, [the rule of each item], {key: rule} with ... for other keys, or a tuple of choices.
_LABEL = (str, float, bool)
_PART = {"name": str, "options": dict}
_LEARNED = [{"subject": str, "session": str, "run": str, "marks": [str]}]
_STEPS = [{"name": str, "band": ([float], None), "notch": (float, [float], None)}]
_ORIGIN = {
    **dict.fromkeys(("source", "revision", "fingerprint"), str),
    "subjects": [str],
    "personal": bool,
    "keep_unchanged": {"licence": str, "weights": str},
    "keep_private": {"licence": str},
}
_CUT = {
    "events": ({...: (*_LABEL, [_LABEL])}, None),
    "window": ([float], None),
    "rename": ({...: str}, None),
    "channels": ([str], None),
    **dict.fromkeys(("unit", "rest", "background"), (str, None)),
    **dict.fromkeys(("length", "sfreq", "stride"), (float, None)),
    **dict.fromkeys(("allow_gaps", "tile", "implied"), bool),
}
_EVALUATION = {
    **dict.fromkeys(("protocol", "recipe", "task"), str),
    **dict.fromkeys(("transductive", "uses_rest", "one_label_each"), bool),
    "per_subject": dict,
    "sizes": {...: int},
    "members": [dict],
}
_CONFIG: dict[Any, Any] = {
    "format_version": int,
    "kind": ("model", "blend", "backbone", "head", "lora", "adapter", "subject"),
    "backbone": {
        **_PART,
        "signal": {"ch_names": [str], "sfreq": float, "n_times": int},
        "lora": ({"targets": [str]}, None),
        "origin": _ORIGIN,
        "fingerprint": str,
        "braindecode_version": str,
        "trained_on": _LEARNED,
    },
    "head": {**_PART, "spec": {...: int}, "num_labels": int, "trained_on": _LEARNED},
    "adapter": (_PART, None),
    "alignment": (_PART, None),
    "calibration": (int, None),
    "rehearsal": ([[float]], None),
    "context": ({"weights": [float], "step": float}, None),
    "layer": (int, "mix", None),
    "tied_curvature": bool,
    "task": {"name": str, "mean": [float], "scale": [float]},
    "labels": [_LABEL],
    "untrained_outputs": bool,
    "preprocessing": {"cut": _CUT, "steps": _STEPS, "gain": (float, None), "label_names": [str]},
    "adaptation": ("none", "online", "offline"),
    "evaluation": _EVALUATION,
    "summary": (dict, None),
    "event_rule": {"background": int, **dict.fromkeys(("threshold", "min_duration", "merge_gap"), float)},
    "recipe": ({"name": str, "data": dict, "train": dict, "pretrain": dict}, None),
    "weights": [float],
    "steps": _STEPS,
    "subject": str,
    "model": str,
}
_WORDS = {str: "text", int: "a whole number", float: "a finite number", bool: "true or false", dict: "a table"}


def _fits(value: Any, rule: Any) -> bool:
    """Whether the value is of the right kind, whatever it holds."""
    if rule is float:
        return type(value) is int or (type(value) is float and math.isfinite(value))
    if isinstance(rule, type):
        return type(value) is rule
    return type(value) is type(rule) and (isinstance(rule, list | dict) or value == rule)


def _words(rule: Any) -> str:
    if isinstance(rule, list | dict):
        return "a list" if isinstance(rule, list) else "a table"
    return _WORDS.get(rule) or json.dumps(rule)


def _faults(value: Any, rule: Any, path: str) -> Iterator[str]:
    choices = rule if isinstance(rule, tuple) else (rule,)
    fitting = [each for each in choices if _fits(value, each)]
    if not fitting:
        yield f"{path[1:]} is {json.dumps(value)[:60]}, and must be {' or '.join(map(_words, choices))}"
    elif isinstance(rule := fitting[0], list):
        for number, item in enumerate(value):
            yield from _faults(item, rule[0], f"{path}.{number}")
    elif isinstance(rule, dict):
        for key in (key for key in value if key in rule or ... in rule):
            yield from _faults(value[key], rule.get(key, rule.get(...)), f"{path}.{key}")


def require_types(config: dict[str, Any], source: object) -> None:
    """Keys that are absent, and the options of parts, are checked when those are built."""
    if fault := next(_faults(config, _CONFIG | {"members": [_CONFIG]}, ""), None):
        raise EEGHeadsError(f"{source} is damaged: {fault}. Correct that, or copy or download it again.")
