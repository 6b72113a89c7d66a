"""What became of every file, channel and trial that was given."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from eegheads.data.recording import Recording
from eegheads.signals.channels import modern_name

USED = "used"


def account_of(
    used: Sequence[Recording], kept: Sequence[str], left_out: Mapping[str, str], dropped: Sequence[Mapping[str, int]]
) -> dict[str, Any]:
    """The `files` and `channels`, each with "used" or the reason why not, and the `dropped_trials` by reason.

    `recordings` has what is known of each used one apart from its signal.
    """
    shared = set(map(modern_name, kept))
    channels = dict.fromkeys(kept, USED)
    for recording in used:
        for name, kind in recording.dropped.items():
            channels.setdefault(name, f"marked bad in {recording.name}" if kind == "bad" else f"not EEG ({kind})")
    for name in (name for recording in used for name in recording.signal.ch_names if modern_name(name) not in shared):
        channels.setdefault(name, "missing from some recordings")
    facts = {
        each.name: {
            "sfreq": each.signal.sfreq,
            "channels": " ".join(sorted(set(map(modern_name, [*each.signal.ch_names, *_bad(each)])) - shared)),
            "format": Path(each.name).suffix.lower(),
            "seconds": each.signal.duration * (each.n_epochs or 1),
            "amplitude": each.amplitude,
            "continuous": each.n_epochs is None,
        }
        for each in used
    }
    return {
        "files": dict(sorted({**left_out, **dict.fromkeys(facts, USED)}.items())),
        "channels": channels,
        "dropped_trials": dict(sum(map(Counter, dropped), Counter())),
        "recordings": facts,
    }


def _bad(recording: Recording) -> list[str]:
    return [name for name, kind in recording.dropped.items() if kind == "bad"]


def without_facts(account: dict[str, Any]) -> dict[str, Any]:
    """The part of an account that is for people to read."""
    return {key: value for key, value in account.items() if key != "recordings"}


def by_reason(fates: Mapping[str, str]) -> dict[str, list[str]]:
    """The names that share each fate."""
    grouped: dict[str, list[str]] = {}
    for name, fate in fates.items():
        grouped.setdefault(fate, []).append(name)
    return grouped
