"""The README.md of a saved part, from the template in model_cards/. It says nothing that the config does not hold."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from eegheads.errors import EEGHeadsError, first_line
from eegheads.hub.citations import own_reference, references
from eegheads.hub.format import models_in
from eegheads.hub.privacy import ROSTER
from eegheads.hub.wording import ALIGNMENTS, counted, filters_in_words, joined, p_words, spelled, version
from eegheads.utils import resources
from eegheads.utils.files import read_text

Config = dict[str, Any]
_MOST_LABELS = 4
_KINDS = {
    "backbone": "EEG backbone",
    "head": "Head of an {}",
    "lora": "LoRA and head of an {}",
    "adapter": "Subject adapter and head of an {}",
    "subject": "One person's adapter for an EEG model",
}


def _plain(text: object) -> str:
    """A user's words, which Markdown must not take for markup."""
    return re.sub(r"[\\`*\[\]<>|#$&]|(?<!\w)_|_(?!\w)", r"\\\g<0>", " ".join(str(text).split()))


def _parts(member: Config) -> list[str]:
    names = [member[kind]["name"] for kind in ("backbone", "head", "adapter") if member.get(kind)]
    return names + ["lora"] * bool(member.get("backbone", {}).get("lora"))


def _source(member: Config) -> str | None:
    return member.get("backbone", {}).get("origin", {}).get("source")


def _cited(member: Config) -> list[str]:
    return [*_parts(member), *filter(None, (_source(member), (member.get("alignment") or {}).get("name")))]


def _base(config: Config) -> tuple[str | None, Config]:
    """The Hub id of the base model, and its entry in adapters/ if it has one."""
    source, shipped = next(filter(None, map(_source, models_in(config))), None), resources.shipped("adapters")
    entry = resources.read_toml(shipped[source]) if source in shipped else {}
    return entry.get("source", {}).get("repo") if entry else source, entry


def _labels(config: Config, last: str) -> str:
    labels = config["labels"]
    shown = labels if len(labels) <= _MOST_LABELS else [*labels[: _MOST_LABELS - 1], f"{len(labels) - 3} others"]
    return joined(map(_plain, shown), last)


def _title(config: Config) -> str:
    if "labels" not in config:
        name = f" ({config['backbone']['name']})" if config["kind"] == "backbone" else ""
        return _KINDS[config["kind"]].format("EEG model") + name
    model = {
        "classification": f"EEG classifier for {_labels(config, 'or')}",
        "regression": f"EEG regressor for {_labels(config, 'and')}",
        "multilabel": f"EEG multilabel classifier for {_labels(config, 'and')}",
    }.get(config["task"]["name"], "EEG model")
    return _KINDS.get(config["kind"], "{}").format(model)


def _session_steps(member: Config, prefix: str, tensors: Iterable[str]) -> list[str]:
    """What a member does with statistics of each session."""
    own = (key.removeprefix(prefix) for key in tensors if key.startswith(prefix))
    moments = any(key.endswith(f".domains.{ROSTER}") and not key.startswith("aligner.") for key in own)
    moments = moments or bool(member.get("backbone", {}).get("options", {}).get("domain_norm"))
    name = (member.get("alignment") or {}).get("name")
    return ([ALIGNMENTS.get(name, name)] if name else []) + ["centring of its features"] * moments


def _rows(config: Config, steps: list[list[str]]) -> list[Config]:
    """The members of a blend, the largest share first. The networks of one candidate's inner folds share a row."""
    members, noted = models_in(config), _evaluation(config).get("members", ())
    rows: dict[tuple[str, ...], Config] = {}
    for number, (member, own) in enumerate(zip(members, steps, strict=True)):
        note = noted[number] if len(noted) == len(members) else {}
        facts = {"name": note.get("name"), "parts": _parts(member), "steps": own, "count": 0, "share": 0.0}
        row = rows.setdefault((str(facts["name"]), *_parts(member), *own), facts)
        row["count"], row["share"] = row["count"] + 1, row["share"] + note.get("share", 0.0)
    return sorted(rows.values(), key=lambda row: -row["share"])


def _evaluation(config: Config) -> Config:
    """Training a blend's members further leaves a note in each, and the blend's own score no longer holds."""
    notes = (each["evaluation"] for each in config.get("members", ()) if [*each.get("evaluation", ())] == ["protocol"])
    return next(notes, config.get("evaluation") or {})


def _score(evaluation: Config) -> Config:
    """The level that leads, which is that of people where each has one label."""
    level = evaluation.get("subject_level", evaluation)
    values = {name: level[name] for name in level.get("chance_levels", ()) if level.get(name) is not None}
    return {"level": level, "scores": values, "intervals": level.get("interval", {})}


@contextmanager
def _scores_as_saved() -> Iterator[None]:
    """Each task names its own scores, so only the card can find out that one of them is not a number."""
    try:
        yield
    except (TypeError, ValueError, AttributeError) as error:
        if isinstance(error, EEGHeadsError):
            raise
        raise EEGHeadsError(
            f"No card can be written, because the config is damaged ({first_line(error)}). Correct the scores under "
            "its key evaluation, or set model.evaluation = {}."
        ) from error


@_scores_as_saved()
def render_card(
    config: Config, repo_id: str | None = None, license: str | None = None, tensors: Iterable[str] = ()
) -> str:
    """The keys of the saved `tensors` show which parts keep statistics of each session."""
    from huggingface_hub import EvalResult, ModelCardData

    members, evaluation, (base_model, checkpoint) = models_in(config), _evaluation(config), _base(config)
    parts, score = list(dict.fromkeys(name for member in members for name in _parts(member))), _score(evaluation)
    results = [
        EvalResult(f"eeg-{config['task']['name']}", "private", "Held-out data of the same study", name, round(value, 4))
        for name, value in score["scores"].items()
    ]
    data = ModelCardData(
        library_name="eegheads",
        tags=list(dict.fromkeys(["eeg", "eegheads", f"eegheads-{config['kind']}", *parts])),
        base_model=base_model if base_model != repo_id else None,
        license=license or checkpoint.get("hub_licence", "unknown"),
        model_name=repo_id.rpartition("/")[2] if repo_id else _title(config),
        eval_results=results or None,
    )
    first, tensors = members[0], list(tensors)
    steps = [_session_steps(each, f"members.{i}." * ("members" in config), tensors) for i, each in enumerate(members)]
    origin, preprocessing = first.get("backbone", {}).get("origin", {}), first.get("preprocessing") or {}
    signals = [member["backbone"]["signal"] for member in members if member.get("backbone")]
    signal = max(signals, key=lambda each: len(each["ch_names"]), default=None)
    return _filled(
        data,
        title=_title(config),
        config=config,
        first=first,
        tapped=any(member.get("backbone", {}).get("name") == "module" for member in members),
        version=version(),
        source=json.dumps(repo_id or "."),
        signal=signal,
        cut=preprocessing.get("cut"),
        filters=signal and filters_in_words(config.get("steps", preprocessing.get("steps", ())), signal["sfreq"]),
        members=members,
        rows=_rows(config, steps),
        steps=list(dict.fromkeys(step for own in steps for step in own)),
        rebuilds=bool(origin.get("source")) and origin.get("fingerprint") == first["backbone"].get("fingerprint"),
        evaluation=evaluation,
        checkpoint=checkpoint,
        references=[own_reference(), *references(key for member in members for key in _cited(member))],
        labels=lambda last: _labels(config, last),
        cite=lambda *keys: f" ({'; '.join(each.short for each in found)})" if (found := references(keys)) else "",
        code=lambda value: "`" + json.dumps(value, ensure_ascii=False).replace("`", "'").replace("|", r"\|") + "`",
        plain=_plain,
        joined=joined,
        counted=counted,
        spelled=spelled,
        p_words=p_words,
        **score,
    )


def _filled(data: Any, **content: Any) -> str:
    from huggingface_hub import ModelCard
    from jinja2 import UndefinedError

    template = read_text(resources.ROOT / "model_cards" / "template.md")
    try:
        card = ModelCard.from_template(data, template_str=template, **content)
    except UndefinedError as error:  # a damaged config, which the caller reports as any other missing key
        raise LookupError(str(error)) from error
    return re.sub(r"\n{3,}(?!def )", "\n\n", str(card)).rstrip() + "\n"
