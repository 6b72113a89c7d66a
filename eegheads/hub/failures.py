"""Say why a request to the Hub failed, in the server's own words, and what to do about it."""

import errno
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from eegheads.errors import EEGHeadsError, MissingError, first_line

_QUOTA = re.compile(r"quota|storage (limit|space)", re.IGNORECASE)
_MAKE_ROOM = "Free some of the account's storage or raise its plan, then try again."
_LOG_IN = "The Hub refused the token. Log in with `hf auth login`, or pass a token that has access."
_MENDS = {
    401: _LOG_IN,
    402: "Check the account's plan and billing.",
    403: _LOG_IN,
    413: "The upload is larger than the Hub allows. Push a smaller part, such as the head.",
    429: "There were too many requests. Wait a few minutes, then try again.",
}
_DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EACCES, errno.EROFS)


@contextmanager
def explained(repo: str, action: str, mend: str = "Correct what it names, then try again.") -> Iterator[None]:
    """Turn the Hub client's failures into short messages. `mend` is the advice for a request that the Hub rejects."""
    from huggingface_hub import errors

    try:
        yield
    except EEGHeadsError:
        raise
    except errors.RevisionNotFoundError:
        raise MissingError(f"{repo} has no such revision. Check the branch, tag or commit.") from None
    except errors.GatedRepoError as error:
        raise MissingError(
            f"{repo} is gated{_quoted(error)}. Ask for access on its page, then log in with `hf auth login`."
        ) from None
    except errors.RepositoryNotFoundError:
        raise MissingError(
            f"{repo} is neither a folder here nor a repository on the Hub that you may use. "
            "Check the name; if it is private, log in with `hf auth login` or pass a token."
        ) from None
    except Exception as error:  # the client lets its transport's own exceptions through
        raise EEGHeadsError(f"Could not {action} {repo}. {_diagnosis(error, mend)}") from error


def _diagnosis(error: BaseException, mend: str) -> str:
    from huggingface_hub import errors

    cause: Any = error
    while cause is not None:  # the client wraps the server's answer, at times twice
        if (status := getattr(getattr(cause, "response", None), "status_code", 0)) >= 400:
            reason = _quoted(cause)
            if status >= 500:
                return f"The Hub answered with a server error ({status}){reason}. Try again later."
            mend = _MAKE_ROOM if status != 429 and _QUOTA.search(reason) else _MENDS.get(status, mend)
            return f"The Hub answered {status}{reason}. {mend}"
        if isinstance(cause, OSError) and cause.errno in _DISK_FAULTS:
            return f"{first_line(cause)}. Make room on that disk, or choose a folder that you may write to."
        cause = cause.__cause__
    if isinstance(error, errors.LocalEntryNotFoundError):
        return "It is not in the cache. Check the connection and offline mode, or use a local path."
    if isinstance(error, ValueError):  # a bad argument, or a refusal inside an answer of 200, as for large files
        return f"{_one_line(str(error))}. {_MAKE_ROOM if _QUOTA.search(str(error)) else mend}"
    return f"{first_line(error)}. Check the connection and offline mode, or use a local path."


def _quoted(error: BaseException) -> str:
    reason = _one_line(getattr(error, "server_message", None) or "")
    return f": {reason}" if reason else ""


def _one_line(text: str) -> str:
    return " ".join(text.split())[:600].rstrip(".")
