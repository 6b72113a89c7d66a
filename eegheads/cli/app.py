"""The application, and how it shows errors and notices."""

import logging
import os
import shlex
import sys
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, redirect_stdout
from contextvars import ContextVar
from typing import Any

import typer
from typer.core import TyperGroup

from eegheads.errors import EEGHeadsError, Notice
from eegheads.evaluation.provenance import running

_COMMAND: ContextVar[tuple[ExitStack, set[object]]] = ContextVar("command")


def hold(key: object, resource: AbstractContextManager[Any]) -> None:
    """Enter a context until the running command ends, once for each key. Outside a command, do nothing."""
    if (command := _COMMAND.get(None)) and key not in command[1]:
        command[0].enter_context(resource)
        command[1].add(key)


def is_first_process() -> bool:
    """Under a launcher every process does the same work on the same results, and one of them speaks and writes."""
    return os.environ.get("RANK", "0") == "0"


class _Echo(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), flush=True)


@contextmanager
def _speaking() -> Iterator[None]:
    """Progress goes to standard output, and each notice once to standard error."""
    said, show, log, handler = set(), warnings.showwarning, logging.getLogger("eegheads"), _Echo()

    def show_notice(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        if not issubclass(category, Notice):
            show(message, category, *place, **more)
        elif str(message) not in said and is_first_process():
            said.add(str(message))
            print(f"Note: {message}", file=sys.stderr)

    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings(action="always", category=Notice):
            warnings.showwarning = show_notice
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(logging.NOTSET)


class _Commands(TyperGroup):
    def parse_args(self, context: Any, arguments: list[str]) -> list[str]:
        context.meta["command"] = shlex.join(["eegheads", *arguments])
        return super().parse_args(context, arguments)

    def invoke(self, context: Any) -> Any:
        try:
            output = sys.stdout if is_first_process() else None
            with _speaking(), redirect_stdout(output), running(context.meta["command"]), ExitStack() as held:
                held.callback(_COMMAND.reset, _COMMAND.set((held, set())))
                return super().invoke(context)
        except (EEGHeadsError, OSError) as error:
            if isinstance(error, BrokenPipeError):
                raise
            print(f"Error: {error}", file=sys.stderr)
            raise typer.Exit(2) from None


app = typer.Typer(
    cls=_Commands,
    help="Adapt EEG foundation models: swappable heads, subject adapters and honest scores.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def main() -> None:
    app(prog_name="eegheads")
