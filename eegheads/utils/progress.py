"""Progress: a bar on a terminal or in a notebook, and plain lines in the log everywhere else."""

import logging
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from time import monotonic
from typing import TypeVar

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

T = TypeVar("T")
console = Console(stderr=True, highlight=False, markup=False, soft_wrap=True)
log = logging.getLogger("eegheads")
_MOST_LINES, _QUIET_SECONDS = 20, 15


def say(line: str) -> None:
    """Log a stage of the work. Under a launcher, only the first process speaks."""
    if os.environ.get("RANK", "0") == "0":
        log.info(line)


def track(items: Iterable[T], description: str, total: int, name: Callable[[T], str] | None = None) -> Iterator[T]:
    """Yield `items`, and show how far that has come. With `name`, each item is a stage that gets a line of its own."""
    piped = log.isEnabledFor(logging.INFO) and not (sys.stdout and sys.stdout.isatty())  # a bar would swallow the lines
    if total < 2:
        yield from items  # a disabled bar still prints an empty line in older versions of rich
    elif console.is_jupyter or (console.is_terminal and not piped):
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        with Progress(*columns, console=console, transient=True) as bar:
            yield from bar.track(items, total=total, description=description)
    elif name is None:
        yield from _now_and_then(items, description, total)
    else:
        for number, item in enumerate(items, start=1):
            say(f"{description}, step {number} of {total}: {name(item)}")
            yield item


def _now_and_then(items: Iterable[T], description: str, total: int) -> Iterator[T]:
    """A line at the start, and further ones only while the work is slow, so that a log stays short."""
    due, spoken = 0.0, -float("inf")
    for done, item in enumerate(items):
        if done >= due and monotonic() - spoken >= _QUIET_SECONDS:
            say(f"{description}: {done} of {total} done")
            due, spoken = done + total / _MOST_LINES, monotonic()
        yield item
