"""The parts of the reference that are generated from the code, as Markdown for the pages of docs/reference/."""

import inspect
import json
import re
from dataclasses import asdict, fields

import typer
from mkdocs.exceptions import PluginError

from eegheads.adapters.base import ADAPTERS
from eegheads.adapters.shared_lora import LoRASettings
from eegheads.backbones.base import BACKBONES
from eegheads.backbones.checkpoints import published
from eegheads.cli import app
from eegheads.heads.base import HEADS
from eegheads.models.auto import adapter_presets
from eegheads.training.recipes import DataSettings, PretrainSettings, Recipe, SearchSettings, TrainSettings
from eegheads.utils import options, resources
from eegheads.utils.options import option_types

KINDS = {"Backbones": BACKBONES, "Heads": HEADS, "Subject adapters": ADAPTERS}
SECTIONS = {
    "data": DataSettings,
    "train": TrainSettings,
    "pretrain": PretrainSettings,
    "search": SearchSettings,
    "lora": LoRASettings,
}
#: The keys at the top of a recipe that are no settings.
_ABOUT_A_RECIPE = {"description", "pretrained", "backbone", "head", "adapter", *SECTIONS}


def _table(titles, rows):
    def cell(text):  # a bar is plain text inside backticks, and ends the cell outside them
        return re.sub(r"(`[^`]*`)|\|", lambda match: match[1] or r"\|", str(text))

    return "\n".join(f"| {' | '.join(map(cell, row))} |" for row in (titles, ["---"] * len(titles), *rows))


def _value(value):
    """As it would be written after --set."""
    if value is None or value in ((), [], {}):
        return "none"
    return f"`{value if isinstance(value, str) else json.dumps(value)}`"


def _words(hint):
    """The words of the error messages, without the bounds that only guard against overflow."""
    words = re.sub(r"from (\d) to (100000|4\.29497e\+09)", r"of at least \1", options._words(hint))
    return re.sub(" or none$", "; or none", words.replace("of at least 1e-12", "above 0"))


def _own(registry):
    """Without any plug-in that happens to be installed."""
    return {name: registry[name] for name in registry.names() if registry[name].__module__.startswith("eegheads.")}


def _argument_row(parameter):
    named = parameter.param_type_name == "option"
    value = "" if named and parameter.is_flag else parameter.metavar or parameter.name.upper()
    usage = " ".join(filter(None, [" / ".join([*parameter.opts, *parameter.secondary_opts]) * named, value]))
    if parameter.required:
        note = " Required." * named
    elif parameter.secondary_opts:
        note = f" The default is `{(parameter.opts if parameter.default else parameter.secondary_opts)[0]}`."
    else:
        note = f" The default is `{parameter.default}`." * (parameter.default not in (None, False))
    return f"`{usage}`", (parameter.help or "") + note + " It may be repeated." * parameter.multiple


def commands():
    found = dict(sorted(typer.main.get_command(app).commands.items()))
    readers = [command for command in found.values() if "events" in (each.name for each in command.params)]
    rows = [[_argument_row(each) for each in command.params if each.param_type_name == "option"] for command in readers]
    shared = [row for row in rows[0] if all(row in others for others in rows)]
    yield _table(["Command", "What it does"], [(f"[`{name}`](#{name})", each.help) for name, each in found.items()])
    for name, command in found.items():
        words = [each.metavar for each in command.params if each.param_type_name == "argument"]
        words += [
            _argument_row(each)[0].strip("`") for each in command.params if each.required and "--" in each.opts[0]
        ]
        yield f"## {name}\n\n{command.help}"
        yield f"```text\n{' '.join(['eegheads', name, *words])}{' [OPTIONS]' * bool(command.params)}\n```"
        if own := [row for row in map(_argument_row, command.params) if row not in shared]:
            yield _table(["Argument", "Meaning"], own)
        if command in readers:
            yield "It also takes the [options for reading data](#options-for-reading-data)."
    yield "## Options for reading data\n\nEvery command that reads recordings takes these."
    yield _table(["Option", "Meaning"], shared)


def recipes():
    files = resources.shipped("recipes")
    rows = [(name, Recipe.load(name)) for name in sorted(files)]
    yield _table(["Recipe", "What it does"], [(f"[`{name}`](#{name})", each.description) for name, each in rows])
    for name, recipe in rows:
        base = resources.read_toml(files[name]).get("extends")
        yield f"## {name}\n\n{recipe.description}." + f" It changes these settings of [`{base}`](#{base})." * bool(base)
        yield f"```toml\n{files[name].read_text('utf-8').strip()}\n```"


def _option_rows(kind, defaults):
    return [(f"`{name}`", _words(hint), _value(defaults[name])) for name, hint in option_types(kind).items()]


def parts():
    for title, registry in KINDS.items():
        yield f"## {title}"
        for name, part in _own(registry).items():
            yield f"### {name}\n\n{inspect.getdoc(part).splitlines()[0]} See its [card](../../model_cards/{name}.md)."
            rows = _option_rows(part, part.defaults())
            yield _table(["Option", "Type", "Default"], rows) if rows else "It has no options."
    yield "## Presets of adapters\n\nA preset is an adapter with some options chosen. Give its name to `--adapter`."
    rows = [
        (
            f"`{name}`",
            f"[`{entry['adapter']}`](#{entry['adapter']})",
            entry["description"],
            ", ".join(f"`{key}`: {_value(value)}" for key, value in entry.get("options", {}).items()),
        )
        for name, entry in adapter_presets().items()
    ]
    yield _table(["Preset", "Adapter", "What it is for", "Options"], rows)


def checkpoints():
    rows = [(f"[`{name}`](#{name})", each["description"], each["licence"]) for name, each in published().items()]
    yield _table(["Checkpoint", "What it is", "Licence"], rows)
    for name, entry in published().items():
        card = f"[`{entry['backbone']}`](../../model_cards/{entry['backbone']}.md)"
        yield f"## {name}\n\n{entry['description']}. It loads into the backbone {card}."
        yield f"```toml\n{resources.shipped('adapters')[name].read_text('utf-8').strip()}\n```"


def _with_types_and_defaults(page):
    """The page says what each setting means. It must name exactly those that the code has."""
    known = {
        f"{section}.{name}": (_words(hint), _value(asdict(kind())[name]))
        for section, kind in SECTIONS.items()
        for name, hint in option_types(kind).items()
    }
    hidden = _ABOUT_A_RECIPE | {each.name for each in fields(Recipe) if not each.repr}  # a user never writes these
    top = {name: hint for name, hint in option_types(Recipe).items() if name not in hidden}
    known |= {name: (_words(hint), _value(getattr(Recipe(""), name))) for name, hint in top.items()}
    row = re.compile(r"^\| `([\w.]+)` \|(.*)$", re.MULTILINE)
    if odd := sorted({match[1] for match in row.finditer(page)} ^ known.keys()):
        raise PluginError(f"docs/reference/settings.md and the code disagree on these settings: {', '.join(odd)}.")
    page = page.replace("| Setting | Meaning |\n|---|---|", _table(["Setting", "Default", "Meaning", "Type"], []))
    return row.sub(lambda match: f"| `{match[1]}` | {known[match[1]][1]} |{match[2]} {known[match[1]][0]} |", page)


def filled(page):
    """The line after a marker is for readers on a Git host, and makes way for what is generated."""
    marker = re.compile(r"^<!-- generated: (\w+) -->\n.+$", re.MULTILINE)
    if "<!-- generated: settings -->" in page:
        return _with_types_and_defaults(marker.sub("", page))
    makers = {make.__name__: make for make in (commands, recipes, parts, checkpoints)}
    return marker.sub(lambda match: "\n\n".join(makers[match[1]]()), page)


def cards_by_kind(cards):
    """The cards as sections of the navigation."""
    paths = {re.sub(r".*/|\.md$", "", card): card for card in cards}
    sections = [{title: [{name: paths.pop(name)} for name in _own(registry)]} for title, registry in KINDS.items()]
    return [*sections, {"Others": [{name: card} for name, card in paths.items()]}]
