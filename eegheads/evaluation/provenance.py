"""When a result was made, by which command and with which software.

None of this belongs in metrics.json, which is the same whenever and however a run is repeated, nor in a model, since a
command names paths.
"""

import os
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import UTC, datetime
from pathlib import PurePath
from typing import Any

from eegheads.hub.wording import version

PROVENANCE = "provenance.json"
_LIBRARIES = {"torch": "PyTorch", "numpy": "NumPy", "scipy": "SciPy", "mne": "MNE"}
_command: ContextVar[str | None] = ContextVar("command", default=None)


@contextmanager
def running(command: str) -> Iterator[None]:
    """Results that are made meanwhile name this command, unless it is itself part of another."""
    token = _command.set(_command.get() or command)
    try:
        yield
    finally:
        _command.reset(token)


def call(function: str, /, *arguments: str, **options: Any) -> str:
    """A call in Python as the user may have written it, without the options that are off."""
    on = {key: value for key, value in options.items() if value is not None and value is not False}
    given = [f"{key}={_written(value)}" for key, value in on.items() if _written(value) != "[]"]
    return f"{function}({', '.join([*arguments, *given])})"


def _written(value: Any) -> str:
    if isinstance(value, list | tuple | range):
        return f"[{', '.join(map(_written, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_written(each)}" for key, each in value.items()) + "}"
    value = str(value) if isinstance(value, PurePath) else value
    return repr(value) if isinstance(value, str | int | float | None) else f"<{type(value).__name__}>"


def provenance(command: str) -> dict[str, Any]:
    """The record of what is being made now. `command` stands in if no other is running."""
    loaded = {title: sys.modules[name] for name, title in _LIBRARIES.items() if name in sys.modules}
    software = {title: str(module.__version__) for title, module in loaded.items()}
    return {
        "version": version(),
        "date": datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
        "command": _command.get() or command,
        "processes": int(os.environ.get("WORLD_SIZE", 1)),
        "software": {"Python": platform.python_version(), **software},
    }
