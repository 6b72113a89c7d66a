"""A report on disk: one HTML file that opens offline, and beside it a folder with its parts for a paper."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from eegheads.analysis.report.figures import Picture, inline
from eegheads.analysis.report.prose import Methods, opening
from eegheads.analysis.report.sheets import Sheet, shown
from eegheads.errors import listing, notice
from eegheads.hub.wording import counted, p_words, spelled
from eegheads.utils.files import together, write_text

# The templates escape everything, so a user's text stays text.
_PAGES = Environment(
    loader=FileSystemLoader(Path(__file__).with_name("pages")), autoescape=True, undefined=StrictUndefined
)
_PAGES.filters |= {"spelled": spelled, "opening": opening, "counted": counted, "shown": shown, "p_words": p_words}
_PAGES.filters |= {kind: lambda value, kind=kind: shown(value, kind) for kind in ("score", "span", "p")}


def render(page: str, **content: Any) -> str:
    return _PAGES.get_template(f"{page}.html").render(**content)


@dataclass
class Page:
    template: str
    tables: dict[str, Sheet]
    methods: Methods
    pictures: Mapping[str, Picture] = field(default_factory=dict)
    #: Whatever else the template reads.
    content: dict[str, Any] = field(default_factory=dict)

    def html(self, folder: str | None = None) -> str:
        parts = {"tables": self.tables, "methods": self.methods, "folder": folder}
        panels = {name: inline(picture) for name, picture in self.pictures.items()}
        return render(self.template, **{"panels": panels} | parts | self.content)

    def write(self, path: Path) -> None:
        folder = path.with_name(f"{path.stem}-files")
        files = {f"{name}.svg": picture.svg for name, picture in self.pictures.items()}
        files |= {f"{name}.csv": sheet.csv() for name, sheet in self.tables.items()} | self.methods.files()
        with together(path.parent):
            write_text(path, self.html(folder.name))
            for name, text in files.items():
                write_text(folder / name, text)
        if old := sorted(
            each for each in folder.glob("*") if each.suffix in (".svg", ".csv") and each.name not in files
        ):
            notice(f"Left from an earlier run, and no part of this report: {listing(old, 4)}.")
