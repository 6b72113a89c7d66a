"""How the library speaks to its user: one family of errors and one kind of warning."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class EEGHeadsError(ValueError):
    """A problem that the user can mend. The message names the cause and what to do.

    It is a `ValueError`. The command line prints it and ends with status 2.
    """


class MissingError(EEGHeadsError, FileNotFoundError):
    """A file, folder or repository is not there."""


class Notice(UserWarning):
    """A warning that something was done to the data, or is true of a result, that the user should know.

    The command line prints each one once, after "Note:". In Python, the `warnings` module can filter them.
    """


class AdaptationNotice(Notice):
    """A notice that a model adapted to new sessions while it answered, or had too few of their trials to do so."""


class CaveatNotice(Notice):
    """A notice that is the wording of a `Caveat`."""


class FewTrialsNotice(Notice):
    """A session has too few trials to adapt to."""


def notice(message: str, kind: type[Notice] = Notice) -> None:
    warnings.warn(message, kind, stacklevel=2)


@contextmanager
def unheard(*kinds: type[Notice]) -> Iterator[None]:
    with warnings.catch_warnings():
        for kind in kinds:
            warnings.simplefilter("ignore", kind)
        yield


def listing(items: Iterable[object], most: int = 12) -> str:
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest if names else "none"


def unknown(kind: str, name: str, known: Iterable[str]) -> EEGHeadsError:
    known = sorted(known)
    close = difflib.get_close_matches(name, known, n=1)
    guess = f" Did you mean {close[0]!r}?" if close else ""
    return EEGHeadsError(f"Unknown {kind} {name!r}.{guess} Choose from: {listing(known, most=30)}.")


def first_line(error: BaseException) -> str:
    """Another library's complaint, short enough to quote."""
    lines = str(error).strip().splitlines()
    return lines[0][:200].rstrip(".") if lines else type(error).__name__
