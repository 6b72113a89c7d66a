"""The papers behind each part, from model_cards/references.bib."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

from eegheads.hub.wording import joined, version
from eegheads.utils import resources
from eegheads.utils.files import read_text

_ENTRY = re.compile(r"^% (?P<parts>.+)\n(?P<bibtex>@\w+\{(?P<key>\w+),\n(?:  .+\n)+\})", re.MULTILINE)
_FIELD = re.compile(r"^  (\w+) = \{(.*)\},$", re.MULTILINE)


@dataclass(frozen=True)
class Reference:
    """One paper: its BibTeX `key` and entry, a line for a list of references, and its `short` name in a sentence."""

    key: str
    text: str
    short: str
    bibtex: str


def own_reference() -> Reference:
    """How to cite eegheads itself, as CITATION.cff has it."""
    author = "The eegheads contributors"
    title = "eegheads: swappable heads, subject adapters and honest scores for {EEG} foundation models"
    fields = {"author": f"{{{author}}}", "title": title, "howpublished": f"Software, version {version()}"}
    bibtex = "@misc{eegheads,\n" + "".join(f"  {key} = {{{value}}},\n" for key, value in fields.items()) + "}"
    return Reference("eegheads", f"{author}. {title.format(EEG='EEG')}. {fields['howpublished']}.", author, bibtex)


def _reference(key: str, bibtex: str) -> Reference:
    fields = {name: re.sub("[{}]", "", value) for name, value in _FIELD.findall(bibtex)}
    authors = [author.partition(", ") for author in fields["author"].split(" and ")]
    families = [family for family, _, _ in authors]
    names = joined([f"{given} {family}".strip() for family, _, given in authors]).replace(" and others", " et al.")
    title = fields["title"] + ("" if fields["title"].endswith("?") else ".")
    venue = fields.get("journal") or fields.get("booktitle") or fields["howpublished"]
    short = joined(families) if len(families) < 3 and "others" not in families else f"{families[0]} et al."
    return Reference(key, f"{names} ({fields['year']}). {title} {venue}.", f"{short}, {fields['year']}", bibtex)


@cache
def _by_part() -> dict[str, list[Reference]]:
    found: dict[str, list[Reference]] = {}
    for entry in _ENTRY.finditer(read_text(resources.ROOT / "model_cards" / "references.bib").replace("\r\n", "\n")):
        for part in entry["parts"].split():
            found.setdefault(part, []).append(_reference(entry["key"], entry["bibtex"]))
    return found


def references(keys: Iterable[str]) -> list[Reference]:
    """The papers behind these parts, checkpoints and methods, each once. A name without a paper adds none."""
    return list(dict.fromkeys(reference for key in keys for reference in _by_part().get(key, ())))
