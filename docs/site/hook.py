"""What mkdocs needs to build the site from pages that are written to be read on a Git host too.

The README, the notes for contributors and the model cards lie outside docs/, so they are added here, and each link is
pointed at its target's place in the site. A line such as `<!-- generated: commands -->` is filled in from the code.
"""

import posixpath
import re
import runpy
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
REFERENCE = runpy.run_path(str(Path(__file__).with_name("reference.py")))
CARDS = [f"model_cards/{path.name}" for path in sorted(ROOT.glob("model_cards/*.md")) if path.stem != "template"]
#: The place in the site of each page that lies outside docs/.
OUTSIDE = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"} | {card: card for card in CARDS}
#: The page that stands for each folder that a Git host would list.
FOLDERS = {
    "model_cards": "reference/parts.md",
    "recipes": "reference/recipes.md",
    "adapters": "reference/checkpoints.md",
}
_CODE_OR_LINK = re.compile(r"^```.*?^```|(!?\[([^\[\]]*)\])\((?!\w+:|#)([^)#\s]+)(#[^)]*)?\)", re.MULTILINE | re.DOTALL)


def on_config(config):
    next(entry for entry in config.nav if "Model cards" in entry)["Model cards"] = REFERENCE["cards_by_kind"](CARDS)


def on_files(files, config):
    for source, place in OUTSIDE.items():
        files.append(File.generated(config, place, abs_src_path=str(ROOT / source)))


def on_page_markdown(markdown, page, **_):
    source = Path(page.file.abs_src_path).resolve().relative_to(ROOT.resolve()).as_posix()

    def moved(match):
        if match[1] is None:
            return match[0]
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), match[3]))
        place = (OUTSIDE | FOLDERS).get(target, target.removeprefix("docs/"))
        if not target.startswith("docs/") and target not in OUTSIDE | FOLDERS and (ROOT / target).exists():
            return match[2]  # a file of the repository, such as a script, which the site does not hold
        return f"{match[1]}({posixpath.relpath(place, posixpath.dirname(page.file.src_uri) or '.')}{match[4] or ''})"

    return _CODE_OR_LINK.sub(moved, REFERENCE["filled"](markdown))
