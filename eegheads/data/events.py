"""What a recording's events mean: which are cues, which mark damage, and what they are called across files."""

import difflib
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from unicodedata import normalize

import numpy as np

from eegheads.data.read_options import Cut, describe_events, event_counts, plain_name
from eegheads.data.recording import Entry, Recording
from eegheads.errors import listing, notice

#: Onset and duration in seconds, and text.
Note = tuple[float, float, str]
#: A column with more values than this holds measurements or counts, not kinds of event.
MOST_VALUES = 256
# How MNE, EEGLAB and BrainVision mark a join. BrainVision files put "Comment/" before the notes of other programs.
_JOIN = re.compile(r"(comment/)?((edge|bad)[ _])?boundary(/\d+)?|(comment/)?new segment(/.*)?", re.IGNORECASE)
_BAD = re.compile(r"(comment/)?bad", re.IGNORECASE)
_FISTS, _FEET = {3, 4, 7, 8, 11, 12}, {5, 6, 9, 10, 13, 14}


def mark_damage(recording: Recording, notes: Iterable[Note]) -> None:
    """Add the bad spans and the joins among `notes` to those that the recording has."""
    bad, joins = [], []
    for onset, duration, text in notes:
        if _BAD.match(text):
            bad.append((float(onset), float(duration), text))
        if _JOIN.fullmatch(text):  # EEGLAB's duration is that of what was cut out
            joins.append(onset)
        elif "bad_acq_skip" in text.lower():  # filler, which no filter should see
            joins += [onset, onset + duration]
    recording.bad_spans = [*recording.bad_spans, *bad]
    recording.gaps = np.union1d(recording.gaps, [time for time in joins if time > 0])


def set_events(recording: Recording, notes: Iterable[Note]) -> None:
    """Make `notes` the events, in order of time. A note that is repeated at one sample counts once."""
    events: dict[tuple[int, str], Note] = {}
    for note in notes:
        key = round(note[0] * recording.signal.sfreq), note[2]
        if key not in events or note[1] > events[key][1]:
            events[key] = note
    ordered = [events[key] for key in sorted(events, key=lambda key: key[0])]
    recording.events = np.array([text for _, _, text in ordered], dtype=str)
    recording.onsets, recording.durations = (np.array([note[part] for note in ordered], float) for part in (0, 1))


def settle_names(recordings: Sequence[Recording], cut: Cut) -> None:
    """Name the rows of event tables alike in all of `recordings`, and by the columns that `cut` speaks of.

    A type becomes `type/value` where it has several values, or where it is asked for by its value.
    """
    tabled = [(each, each.event_columns) for each in recordings if each.event_columns]
    values: dict[str, set[str]] = defaultdict(set)
    for _, columns in tabled:
        for kind, value in zip(columns[""], columns["value"], strict=True):
            values[kind] |= {value} - {""}
    for recording, columns in tabled:
        pairs = list(zip(columns[""], columns["value"], strict=True))
        missing = Cut(dict.fromkeys(cut.absent_from(set(columns[""]))))
        # Where the types are numbers too, a number that is asked for is a type.
        asked = missing.labels_of({f"{kind}/{value}" for kind, value in pairs if value and not kind.isdecimal()})
        full = {f"{kind}/{value}" for kind, value in pairs if value and 1 < len(values[kind]) <= MOST_VALUES}
        full |= {*asked, *(cut.events or ())}
        names = [f"{kind}/{value}" if f"{kind}/{value}" in full else kind for kind, value in pairs]
        if cut.events and not cut.labels_of(set(names)):
            others = (cells for key, cells in columns.items() if key not in ("", "value"))
            if cells := next((cells for cells in others if cut.labels_of(set(cells))), None):
                names = [cell or name for cell, name in zip(cells, names, strict=True)]
        recording.events = np.array(names, dtype=str)


def report_spellings(cut: Cut, counts: Mapping[str, int]) -> None:
    """Say which other spellings were taken for a chosen event, and which look like slips but were not."""
    chosen = cut.labels_of(counts)
    for event in (event for event in cut.events or () if event in counts):
        others, key = [name for name in counts if name not in (cut.events or ())], plain_name(event)
        if alike := [repr(name) for name in others if name in chosen and plain_name(name) == key]:
            notice(f"Took {listing(alike)} for {event!r}. If they are other events, give them labels of their own.")
        rare = [name for name in others if name not in chosen and 2 * counts[name] <= counts[event]]
        if slips := [f"{name!r} ({counts[name]})" for name in rare if _is_slip(name, event)]:
            notice(f"The events {listing(slips)} look like {event!r} but give no trial. If they are, add them.")


def describe_unused(empty: Sequence[Recording], used: Sequence[Recording], cut: Cut) -> str:
    """A sentence on the events of recordings that gave no trial: above all, those that the others lack."""
    counts = sum((Counter(event_counts(each.events)) for each in empty), Counter[str]())
    unused = counts.keys() - cut.labels_of(counts)
    own = unused.difference(*(event_counts(each.events) for each in used)) or unused
    if not (cut.events and own):
        return ""
    found = describe_events({name: counts[name] for name in sorted(own)})
    return f" They have the events {found}. If some are yours under other names, add them to --events."


def report_stand_ins(recordings: Sequence[Recording], cut: Cut) -> None:
    """Say where recordings have another event just as often in place of a chosen one, as after a renaming."""
    counts = [event_counts(each.events) for each in recordings] if cut.events else []
    chosen = cut.labels_of(set().union(*counts))
    for label in dict.fromkeys(chosen.values()):
        totals = [sum(count for name, count in own.items() if chosen.get(name) == label) for own in counts]
        lacking = [own for own, total in zip(counts, totals, strict=True) if not total]
        elsewhere = set().union(*(own for own, total in zip(counts, totals, strict=True) if total))
        if not lacking or not all(elsewhere & chosen.keys() & own.keys() for own in lacking):
            continue  # recordings that share no chosen event are of different tasks
        usual = np.median([total for total in totals if total])
        others = set(lacking[0]).intersection(*lacking) - elsewhere - chosen.keys()
        if found := sorted(n for n in others if 0.7 < np.median([own[n] for own in lacking]) / usual < 1.4):
            names = listing((each.name for each, total in zip(recordings, totals, strict=True) if not total), 4)
            notice(f"{names} give no trial of {label}, and only they have {listing(found)}. If that is it, add it.")


def _is_slip(name: str, event: str) -> bool:
    """`lefft` may be `left`, but `stage R` is not `stage W`, nor `cue11` `cue1`."""
    if normalize("NFKC", name).lower() == normalize("NFKC", event).lower():  # full-width letters are plain ones
        return True
    if re.findall(r"\d+", name) != re.findall(r"\d+", event) or abs(len(name) - len(event)) > 1:
        return False
    own, other = (set(re.findall(r"[^\W_]+", text.lower())) for text in (name, event))
    odd, usual = "".join(sorted(own - other)), "".join(sorted(other - own))
    return own == other or (len(usual) > 3 and difflib.SequenceMatcher(None, odd, usual).ratio() >= 0.75)


def other_meanings(entries: Sequence[Entry], cut: Cut) -> dict[str, str]:
    """The recordings in which the chosen events do not mean what their labels say, each with the reason.

    PhysioNet's motor set uses T1 and T2 for two different tasks, and only the run's number tells which.
    """
    runs = {
        entry.name: int(match[1])
        for entry in entries
        if (match := re.search(r"(?:^|/)S\d{3}R(\d\d)\.\w+$", entry.name, re.IGNORECASE))
    }
    fists, feet = ([name for name in runs if runs[name] in task] for task in (_FISTS, _FEET))
    words = Counter(re.findall(r"[a-z]+", " ".join(map(str, cut.labels_of(["T1", "T2"]).values())).lower()))
    sided, footed = (any(words[word] for word in each) for each in (("left", "right"), ("feet", "foot", "both")))
    meaning = (
        "In PhysioNet's motor set, T1 and T2 are the left and the right fist in runs 3, 4, 7, 8, 11 and 12, "
        "but both fists and both feet in runs 5, 6, 9, 10, 13 and 14."
    )
    wrong = [] if sided == footed else feet if sided else fists
    if wrong and fists and feet:
        notice(f"{meaning} Left out {listing(wrong, 4)}, where they do not mean what the labels say.")
        return dict.fromkeys(wrong, f"T1 and T2 mean {'fists and feet' if sided else 'left and right'} in that run")
    if wrong or (fists and feet and cut.labels_of(["T1", "T2"])):
        notice(f"{meaning} Give the runs of one task, with labels that fit it.")
    return {}
