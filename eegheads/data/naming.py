"""Subject, session and run from the usual folder and file names."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from eegheads.errors import EEGHeadsError, listing, notice

Groups = tuple[str, str, str]
_KINDS = ("subject", "session", "run")
_START, _END = r"(?<![a-z0-9])", r"(?![a-z0-9])"
# Whole file names of well-known archives: PhysioNet, Temple University, BCI Competition IV, CHB-MIT, Sleep-EDF.
_ARCHIVES = (
    r"(?P<subject>s\d+)r(?P<run>\d+)",
    r"(?P<subject>[a-z]{8}|\d{8})_(?P<session>s\d{3})_(?P<run>t\d{3})",
    r"(?P<subject>[ab]\d\d)(?P<session>(?:\d\d)?[te])",
    r"(?P<subject>chb\d\d)[a-z]?_(?P<run>\d+\+?)",
    r"(?P<subject>s[ct]\d{3})(?P<session>\d)[a-z]\d-psg",
)
_WORDS = {
    "subject": (
        rf"{_START}(sub-[a-z0-9]+)",
        rf"{_START}((?:subject|subj|sub|participant|patient)[ _-]?\d+)",
        rf"{_START}((?!p300)(?:s|p|vp)[_-]?\d+){_END}",
    ),
    "session": (
        rf"{_START}ses-([a-z0-9]+)",
        r"(?<![a-z])(?:session|sess|ses|day|visit|week|wk|month|year|night|time[ _-]?point|wave|sitzung)[ _-]?(\d+)",
    ),
    "run": (r"(?<![a-z])(?:run|block|trial|take|part)[ _-]?(\d+)", rf"{_START}r(\d+){_END}"),
}
# Words that say when a recording was made, what was done in it, or how the files were sorted: never who it is.
_DATE = (
    r"(?:(?:19|20)\d\d[-_.]?[01]\d[-_.]?[0-3]\d|[0-3]?\d[-_.][0-3]?\d[-_.](?:19|20)\d\d)"
    r"(?:[t _-]+\d\d(?:[-_.:]?\d\d){1,2})?"
)
_WHEN = (
    rf"{_DATE}|(?:pre|post)(?:[ _-]?(?:test|treatment|training|op))?\d?|baseline|follow[ _-]?up\d?|retest|before|after|"
    r"morning|afternoon|evening|(?:mon|tues|wednes|thurs|fri|satur|sun)day|(?:first|second|third)(?:[ _-]?visit)?|"
    r"(?:t|tp|v)\d|\d+[ _-]?(?:days?|weeks?|months?)"
)
_WHAT = (
    r"rest(?:ing)?(?:[ _-]?state)?|task\d*|eyes?[ _-]?(?:open|closed?)|e[oc]|open|closed|left|right|motor|imagery|mi|"
    r"p300|ssvep|oddball|erp|sleep|awake|calm|relax(?:ed)?|math|calibration|online|offline|copy|cond(?:ition)?[ _-]?\w"
)
_COHORT = (
    r"patients?|controls?|healthy|hc|cn|ad|ftd|pd|mci|mdd|adhd|asd|sz|cases?|(?:ab)?normal|young|old|(?:fe)?males?|"
    r"depress(?:ed|ion)|schizophreni[ac]|epilep(?:sy|tic)|alzheimers?|parkinsons?|dementia|autism|stroke|"
    r"(?:group|site|cohort|batch)[ _-]?\w"
)
_COHORT = rf"(?:non[ _-]?)?(?:{_COHORT})(?:[ _-]?(?:controls?|patients?|subjects|group))?"
# These may also be a volunteer's number or initials.
_CODE = r"(?:t|tp|v|part)\d+|e[oc]|mi"
_STORE = (
    r"eeg|raw|data|edf|bdf|csv|fif|recordings?|files|exports?|clean(?:ed)?|preprocessed|train(?:ing)?|test|eval|val"
)
_HOW = "If that is wrong, a person can land on both sides of a split. Give --subjects folders, files or a table."
_ASK = "If they are different people, give --subjects."


def _is(name: str, *patterns: str) -> bool:
    return any(re.fullmatch(pattern, name, re.IGNORECASE) for pattern in patterns)


def _stem(path: Path) -> str:
    return re.sub(r"([_-](epo|raw|eeg))?(\.fif)?$", "", path.stem, flags=re.IGNORECASE) or path.stem


def _named(path: Path, root: Path) -> dict[str, str]:
    """The groups that the path names by a convention."""
    stem, inside = _stem(path), path.relative_to(root).parts[:-1]
    archive = next(filter(None, (re.fullmatch(pattern, stem, re.IGNORECASE) for pattern in _ARCHIVES)), None)
    found = archive.groupdict() if archive else {}
    for kind in _KINDS:
        for pattern in _WORDS[kind]:
            # Folders above the root count only when they are nothing but the name, as with one file out of a tree.
            matches = [re.search(pattern, name, re.IGNORECASE) for name in (stem, *reversed(inside))]
            matches += [re.fullmatch(pattern, name, re.IGNORECASE) for name in root.parts[:-4:-1]]
            if kind not in found and (match := next(filter(None, matches), None)):
                found[kind] = match[1]
    return found


def _person_in(name: str) -> str:
    """What is left of a name without its counts, dates and conditions: alice_run1 and alice_post are one person."""
    name = re.sub("|".join(_WORDS["session"] + _WORDS["run"]) + r"|\(\d+\)$", "", name, flags=re.IGNORECASE)
    return re.sub(rf"[ _.-]*{_START}(?:{_WHEN}|{_WHAT}){_END}", "", name, flags=re.IGNORECASE).strip(" _-.")


def _person_folder(path: Path, root: Path) -> str | None:
    people = map(_person_in, path.relative_to(root).parts[:-1])
    return next((name for name in people if name and not _is(name, _COHORT, _STORE)), None)


def groups_from_path(path: Path, root: Path, unnamed: str | None = None) -> Groups:
    """Names that follow no convention: a subfolder of `root` is a subject, and so is a file that is in none.

    A file whose name says only when or what was recorded belongs to its folder, `unnamed`, or else the name of `root`.
    """
    found, stem, inside = _named(path, root), _stem(path), path.relative_to(root).parts[:-1]
    counts = (*_WORDS["session"], *_WORDS["run"])
    # Initials can look like any of the short words, so a name that nothing else explains is left as it is.
    lone = next(
        (name for name in (*inside, stem) if not _is(name, *counts, _DATE) and (name != stem or len(name) < 4)), None
    )
    codes = (re.match(rf"(?:{_CODE}){_END}", name, re.IGNORECASE) for name in (*inside, stem))
    person = _person_in(stem)
    if not person or _is(person, _STORE):
        person = next((code[0] for code in codes if code), person)
    subject = found.get("subject") or _person_folder(path, root) or person or lone or unnamed or root.name
    visit = next((name for name in inside if _is(name, _WHEN) and name != subject), "1")
    return subject, found.get("session", visit), found.get("run", stem)


def names_a_group(name: str) -> bool:
    """Whether a folder is called after a subject, a session or a run."""
    return _is(name, *(pattern for patterns in _WORDS.values() for pattern in patterns))


def are_studies(names: Sequence[str]) -> bool:
    """Whether places of these names may be different studies, and not people, visits, tasks or classes of one."""
    left = [_person_in(name) for name in names]
    parts = (name for name in left if not name or names_a_group(name) or _is(name, _COHORT, _STORE))
    return len(set(left)) == len(left) and all(_is(name, r"site.*") for name in parts)


def groups_of_files(files: Sequence[tuple[Path, Path]], unnamed: str, subjects: str | None = None) -> list[Groups]:
    """The groups of each (file, root), judged together. `subjects` is "folders" or "files" where the user has said."""
    groups = [groups_from_path(file, root, unnamed) for file, root in files]
    if subjects is not None:
        return [_as_told(file, root, subjects, own) for (file, root), own in zip(files, groups, strict=True)]
    names = [own[0] for own in groups]
    if _name_nobody(names, [file.relative_to(root).as_posix() for file, root in files], unnamed):
        return [(unnamed, name if session == "1" else session, run) for name, session, run in groups]
    guessed = {
        own[0]: (file, root)
        for (file, root), own in zip(files, groups, strict=True)
        if "subject" not in _named(file, root)
    }
    people = _one_person(name for name, place in guessed.items() if _person_folder(*place) is None)
    _doubt_folders(
        [
            (name, file)
            for name, (file, root) in zip(names, files, strict=True)
            if name in guessed and _person_folder(file, root)
        ]
    )
    names = [people.get(name, name) for name in names]
    spelling = _one_spelling(names)
    names = [spelling[name] for name in names]
    _doubt_cohorts(names, files, unnamed)
    _doubt_codes([(own[0], file.relative_to(root)) for own, (file, root) in zip(groups, files, strict=True)])
    return [(name, *own[1:]) for name, own in zip(names, groups, strict=True)]


def _as_told(file: Path, root: Path, subjects: str, own: Groups) -> Groups:
    inside = file.relative_to(root).parts[:-1]
    if subjects == "files":
        return _stem(file), "/".join(inside) or own[1], own[2]
    if not inside:
        raise EEGHeadsError(f"{file.name} is in no subject's folder. Move it into one, or give the folder above.")
    return inside[0], own[1], own[2]


def _name_nobody(names: list[str], paths: list[str], unnamed: str) -> bool:
    """Whether to take all for one person's: T1 and T2 are visits, but T1 to T12 are too many for that."""
    distinct = sorted(set(names))
    if len(distinct) == 1:
        dated = {date[0]: path for path in paths if (date := re.search(_DATE, path))}
        if len(dated) > 1 and (names[0] == unnamed or _is(names[0], _STORE, "id")):
            notice(f"{listing(dated.values(), 3)} name dates and no people, so they were taken for one person. {_ASK}")
    elif distinct and all(_is(name, _WHEN, _WHAT, r"part\d+") for name in distinct):
        if len(distinct) < 5:
            notice(f"{listing(distinct)} were taken for visits or tasks of one person. {_ASK}")
            return True
        notice(f"{listing(distinct, 4)} were taken for subjects, but they may be visits or tasks of one person. {_HOW}")
    return False


def _one_person(stems: Iterable[str]) -> dict[str, str]:
    """anna_1, anna_2, bob_1 and bob_2 are two people, but ad_01 to ad_30 and hc_01 to hc_30 are sixty."""
    stems = set(stems)
    parts = {
        stem: (match[1], match[2])
        for stem in stems
        if (match := re.fullmatch(r"(.+)[ _.-]+([^ _.-]+)", stem) or re.fullmatch(r"(\D+)(\d+)", stem))
        and not _is(match[1], _COHORT, _STORE)
    }
    bare = {start: (start, "1") for start, _ in parts.values() if start in stems}  # anna beside anna_2
    parts |= bare
    starts, ends = (Counter(pair[side] for pair in parts.values()) for side in (0, 1))
    repeated = {stem: pair for stem, pair in parts.items() if starts[pair[0]] > 1}
    people, visits = ({pair[side] for pair in repeated.values()} for side in (0, 1))
    if not (bare or (len(starts) > 1 and any(ends[end] > 1 or _is(end, r"\d{6}") for end in visits))):
        return {}
    example = listing(sorted(repeated), 4)
    if len(people) >= len(visits) and all(re.fullmatch(r"\d{1,2}|[a-z]", end, re.IGNORECASE) for end in visits):
        notice(f"{example} were taken for recordings of {len(people)} people ({listing(sorted(people), 4)}). {_HOW}")
        return {stem: pair[0] for stem, pair in repeated.items()}
    notice(f"{example} were each taken for another subject, but they may be sessions of the same person. {_HOW}")
    return {}


def _doubt_folders(placed: list[tuple[str, Path]]) -> None:
    """The same file names in several folders are either tasks that everyone did, or people who came again."""
    folders = defaultdict(set)
    for folder, file in placed:
        if (name := _person_in(_stem(file))) and not _is(name, _STORE, r"\d+|[a-z]"):
            folders[name].add(folder)
    if len(shared := sorted(name for name in folders if len(folders[name]) > 1)) > 1:
        taken = listing(sorted(set().union(*folders.values())), 4)
        notice(
            f"The folders {taken} were taken for subjects, but they hold files of the same names "
            f"({listing(shared, 4)}), so they may be sessions of those people. {_HOW}"
        )


def _one_spelling(names: Sequence[str]) -> dict[str, str]:
    """Anna is anna, and S1 is S01 and sub-01."""
    spellings = defaultdict(list)
    for name in sorted(set(names)):
        key = re.sub(
            r"^(?:subject|subj|sub|s)(?=\d)",
            "s",
            re.sub(r"[ _-]", "", name.casefold()) if re.fullmatch(r"\D*\d*", name) else name.casefold(),
        )
        spellings[re.sub(r"(?<!\d)0+(?=\d)", "", key)].append(name)
    if mixed := [" and ".join(each) for each in spellings.values() if len(each) > 1]:
        notice(f"Taken for one person each: {listing(mixed, 4)}. {_ASK}")
    return {name: each[0] for each in spellings.values() for name in each}


def _doubt_cohorts(names: list[str], files: Sequence[tuple[Path, Path]], top: str) -> None:
    """Patients and controls are often each numbered from one, and nobody is both."""
    cohorts = []
    for name, (file, root) in zip(names, files, strict=True):
        path = file.relative_to(root if root.name == top else root.parent)
        before = path.as_posix().rpartition(name)[0] or path.parent.as_posix()  # S1_control is only a condition
        match = re.search(rf"{_START}(?:{_COHORT}){_END}", before, re.IGNORECASE)
        cohorts.append(match and match[0])
    homes = Counter(name for name, _ in set(zip(names, cohorts, strict=True)))
    if twice := sorted({name for name, cohort in zip(names, cohorts, strict=True) if cohort and homes[name] > 1}):
        notice(
            f"{listing(twice, 4)} occur in more than one group ({listing(sorted(set(filter(None, cohorts))))}). "
            "If those are different people, give --subjects a table with the columns file and subject."
        )


def _doubt_codes(placed: list[tuple[str, Path]]) -> None:
    """In anna/s1 and S1_P01, s1 may be a session. A study has fewer of those than people."""
    rivals: dict[str, set[str]] = defaultdict(set)
    for name, path in placed:
        if _is(name, r"s[_-]?\d+") and name in path.as_posix():
            before, _, after = path.as_posix().partition(name)
            others = [*map(_person_in, before.split("/")), *re.findall(_WORDS["subject"][2], after, re.IGNORECASE)]
            rivals[name] |= {other for other in others if other and other != name and not _is(other, _COHORT, _STORE)}
    people = sorted(set().union(*rivals.values()))
    if 1 < len(rivals) <= len(people) and any(len(others) > 1 for others in rivals.values()):
        notice(
            f"{listing(sorted(rivals), 4)} were taken for subjects, but they may be sessions of "
            f"{listing(people, 4)}. {_HOW}"
        )
