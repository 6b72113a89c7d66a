"""Recipes, and their settings as the command line gives them."""

import tomllib
from collections.abc import Iterable
from typing import Any

from eegheads.errors import EEGHeadsError
from eegheads.models.recipe import DataSettings, PretrainSettings, Recipe, SearchSettings, TrainSettings

__all__ = ["DataSettings", "PretrainSettings", "Recipe", "SearchSettings", "TrainSettings", "parse_settings"]


def parse_settings(assignments: Iterable[str]) -> dict[str, Any]:
    """KEY=VALUE pairs, each value read as TOML where it can be, and otherwise as text."""
    settings = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals):
            raise EEGHeadsError(f"--set takes KEY=VALUE, as in train.lr=1e-3; found {assignment!r}.")
        settings[key] = _value(text)
    return settings


def _value(text: str) -> Any:
    words = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
    if text.lower() in words:
        return words[text.lower()]
    if text.lower() in ("none", "null"):
        return "none"
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        if "," in text:
            return [_value(item.strip()) for item in text.strip("[]()").split(",")]
    try:
        return float(text)  # TOML refuses ".5"
    except ValueError:
        return text
