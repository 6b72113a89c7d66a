"""The TOML files and cards that ship with the package."""

import copy
import tomllib
from functools import lru_cache
from pathlib import Path
from typing import Any

from eegheads.errors import EEGHeadsError, unknown
from eegheads.utils.files import read_text

_PACKAGE = Path(__file__).parents[1]
# A wheel carries these folders inside the package; a checkout has them beside it.
ROOT = _PACKAGE / "_files" if (_PACKAGE / "_files").is_dir() else _PACKAGE.parent
_parsed = lru_cache(128)(tomllib.loads)  # a search builds hundreds of models from the same few files


def shipped(folder: str) -> dict[str, Path]:
    return {path.stem: path for path in sorted((ROOT / folder).rglob("*.toml"))}


def locate(folder: str, kind: str, name: str | Path) -> Path:
    """The shipped file of that name, or the user's own where `name` ends in .toml."""
    if str(name).lower().endswith(".toml"):
        return Path(name).expanduser()
    if str(name) not in shipped(folder):
        raise unknown(kind, str(name), shipped(folder))
    return shipped(folder)[str(name)]


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return copy.deepcopy(_parsed(read_text(path).replace("\xa0", " ")))  # pasted text brings no-break spaces
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise EEGHeadsError(f"{path} is not valid TOML: {error}.") from None
