"""Small tools for sentences that are made from facts."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from eegheads.hub.citations import Reference, own_reference, references
from eegheads.hub.wording import joined


@dataclass
class Methods:
    """Paragraphs for a paper, and the names of the parts whose papers they cite."""

    paragraphs: list[str] = field(default_factory=list)
    cited: list[str] = field(default_factory=list)

    def add(self, *sentences: str) -> None:
        if text := " ".join(filter(None, sentences)):
            self.paragraphs.append(text)

    def cite(self, *keys: str | None, also: str = "") -> str:
        """A bracket to follow a name, with its papers and `also`. It is empty if there is nothing to say."""
        self.cited += (known := [key for key in keys if key])
        inside = "; ".join(filter(None, [*(each.short for each in references(known)), also]))
        return f" ({inside})" if inside else ""

    @property
    def references(self) -> list[Reference]:
        return sorted([*references(self.cited), own_reference()], key=lambda each: each.short.lower())

    def files(self) -> dict[str, str]:
        listed = ["References", *(each.text for each in self.references)]
        return {
            "methods.txt": "\n\n".join([*self.paragraphs, *listed]) + "\n",
            "references.bib": "".join(f"{each.bibtex}\n\n" for each in self.references),
        }


def quoted(names: Iterable[object]) -> str:
    return joined(f"“{name}”" for name in names)


def opening(text: str) -> str:
    return text[:1].upper() + text[1:]
