"""The README.md of a saved part, from the template in model_cards/."""

import json
from typing import Any

from eegheads.hub.format import models_in
from eegheads.utils import resources
from eegheads.utils.files import read_text


def _parts(config: dict[str, Any]) -> list[str]:
    names = [
        *(
            each[kind]["name"]
            for each in models_in(config)
            for kind in ("backbone", "head", "adapter")
            if each.get(kind)
        ),
        *("lora" for each in models_in(config) if each.get("backbone", {}).get("lora")),
    ]
    return list(dict.fromkeys(names))


def _citations(parts: list[str]) -> dict[str, str]:
    """The first paragraph of a part's own card names its paper."""
    cards = {path.stem: path for path in (resources.ROOT / "model_cards").glob("*.md")}
    return {name: " ".join(read_text(cards[name]).split("\n\n")[1].split()) for name in parts if name in cards}


def _base(config: dict[str, Any]) -> tuple[str | None, dict[str, Any]]:
    """The Hub id of the base model, and its entry in adapters/ if it has one."""
    source = next(
        filter(None, (each.get("backbone", {}).get("origin", {}).get("source") for each in models_in(config))), None
    )
    entry = (
        resources.read_toml(resources.shipped("adapters")[source]) if source in resources.shipped("adapters") else {}
    )
    return entry.get("source", {}).get("repo") if entry else source, entry


def render_card(config: dict[str, Any], repo_id: str | None = None, license: str | None = None) -> str:
    from huggingface_hub import EvalResult, ModelCard, ModelCardData

    parts, (base_model, checkpoint), evaluation = _parts(config), _base(config), config.get("evaluation") or {}
    level = evaluation.get("subject_level", evaluation)
    scores = {name: round(level[name], 4) for name in level.get("chance_levels", ()) if level.get(name) is not None}
    title = repo_id.rpartition("/")[2] if repo_id else " + ".join(parts)
    results = [
        EvalResult(f"eeg-{config['task']['name']}", "private", "Held-out groups of the training data set", name, value)
        for name, value in scores.items()
    ]
    data = ModelCardData(
        library_name="eegheads",
        tags=list(dict.fromkeys(["eeg", "eegheads", f"eegheads-{config['kind']}", *parts])),
        base_model=base_model if base_model != repo_id else None,
        license=license or checkpoint.get("hub_licence", "unknown"),
        model_name=title,
        eval_results=results or None,
    )
    first = models_in(config)[0]
    origin = first.get("backbone", {}).get("origin", {})
    card = ModelCard.from_template(
        data,
        template_str=read_text(resources.ROOT / "model_cards" / "template.md"),
        title=title,
        config=config,
        parts=parts,
        source=json.dumps(repo_id or "."),
        signal=first.get("backbone", {}).get("signal"),
        members=models_in(config),
        rebuilds=bool(origin.get("source")) and origin.get("fingerprint") == first["backbone"].get("fingerprint"),
        evaluation=evaluation,
        scores=scores,
        level=level,
        checkpoint=checkpoint,
        citations=_citations(parts),
        code=lambda value: "`" + json.dumps(value, ensure_ascii=False).replace("`", "'") + "`",
    )
    return str(card) + "\n"
