"""A recipe is a TOML file that says which parts to join and how to train them."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from eegheads.backbones.base import Backbone
from eegheads.errors import EEGHeadsError, unknown
from eegheads.signals.interpolation import Interpolate
from eegheads.signals.references import Bipolar, Reference
from eegheads.signals.steps import Filter, Step
from eegheads.utils import resources
from eegheads.utils.options import Amount, Between, Count, Positive, Share, Whole, checked, option_types


@dataclass(frozen=True)
class DataSettings:
    band: tuple[Amount, Amount] | None = None
    notch: Positive | Sequence[Positive] | None = None
    sfreq: Positive | None = None
    #: Used by the command line where --window is not given.
    window: tuple[float, float] | None = None
    align: Literal["none", "ea", "stma"] = "none"
    adaptation: Literal["none", "online", "offline"] = "offline"
    align_options: dict[str, Any] = field(default_factory=dict)
    #: Used by the command line where neither --events nor --labels is given.
    events: Sequence[str] | None = None
    reject: Positive | Literal["auto"] | None = None
    reference: Literal["none", "average", "bipolar"] | Sequence[str] | None = None
    interpolate: bool = False
    #: The windows on each side whose estimates count in a window's answer.
    context: Annotated[int, Between(0, 100)] = 0

    @property
    def filter(self) -> Filter:
        return Filter(self.band, self.notch)  # type: ignore[arg-type]

    @property
    def steps(self) -> list[Step]:
        """Interpolation comes before the reference, which would spread a bad electrode over all the others."""
        steps: list[Step] = [self.filter, *[Interpolate()] * self.interpolate]
        if not isinstance(self.reference, str):
            return [*steps, Reference(tuple(self.reference))] if self.reference else steps
        named: dict[str, list[Step]] = {"none": [], "average": [Reference(average=True)], "bipolar": [Bipolar()]}
        return steps + named[self.reference]


@dataclass(frozen=True)
class TrainSettings:
    epochs: Count = 40
    batch_size: Count = 32
    #: Applies to models with per-domain layers, whose statistics need several trials of a domain in each batch.
    domains_per_batch: Count | None = 5
    seed: Whole = 0
    #: "ridge" fits the head's last layer in closed form, on a frozen backbone, without the loop.
    solver: Literal["gradient", "ridge"] = "gradient"
    #: With the ridge solver, fit to each subject's mean features. Each subject must have one label.
    pool_subjects: bool = False
    optimizer: Literal["adam", "adamw"] = "adamw"
    lr: Positive = 1e-3
    weight_decay: Amount = 0.0
    schedule: Literal["cosine", "onecycle", "constant"] = "cosine"
    warmup_epochs: Amount = 0.0
    start_lr: Positive | None = None
    min_lr: Amount = 0.0
    layer_decay: Share = 1.0
    drop_path: Share = 0.0
    #: Batches whose gradients are summed into one step.
    accumulate: Count = 1
    #: none follows the launcher, and is float32 without one.
    precision: Literal["no", "bf16", "fp16"] | None = None
    clip: Positive | None = None
    class_weights: bool = True
    label_smoothing: Share = 0.0
    validation: Share = 0.2
    monitor: Literal["loss", "balanced_accuracy", "accuracy", "kappa", "auroc"] = "loss"
    patience: Count | None = None
    min_epochs: Whole = 0
    freeze_backbone: bool = False
    #: Epochs in which the head alone is fitted, on the frozen backbone, before the rest of the training.
    probe_epochs: Whole = 0
    #: After the shared training, tune a copy on each known person for this many epochs, and score those copies too.
    tune_epochs: Whole = 0
    cache_features: bool = True
    shift: Share = 0.0
    #: Zero one span of each training trial, between these shares of its length.
    mask: tuple[Share, Share] | None = None
    adapter_lr: Positive | None = None
    #: The subject adapter starts to learn after this many epochs, or halfway if that is sooner.
    adapter_delay: Whole = 0


@dataclass(frozen=True)
class PretrainSettings:
    epochs: Whole = 0
    batch_size: Count = 64
    lr: Positive = 1e-3
    weight_decay: Amount = 1e-5
    #: The share of steps that reconstruct the whole trial; the others fill in a span that was cut out.
    reconstruction: Share = 0.5
    span: tuple[Share, Share] = (0.1, 0.3)
    fill: Literal["zero", "mean"] = "zero"


@dataclass(frozen=True)
class SearchSettings:
    budget: Literal["quick", "default", "thorough"] = "default"
    #: Settings by name. A recipe that has candidates makes a blend.
    candidates: dict[str, dict[str, Any]] = field(default_factory=dict)
    #: Further candidates for studies in which each subject has one label.
    for_people: dict[str, dict[str, Any]] = field(default_factory=dict)
    #: In such studies, the candidates that are blended evenly unless another clearly adds to them.
    usual: Sequence[str] = field(default_factory=list)
    #: Only candidates whose answers do not change with the amplifier's gain or reference.
    portable: bool = False


# A bare key means the last of these sections that has it.
_SETTINGS = {"search": SearchSettings, "pretrain": PretrainSettings, "data": DataSettings, "train": TrainSettings}
_PARTS = ("backbone", "head", "adapter")


@dataclass(frozen=True)
class Recipe:
    """`backbone`, `head` and `adapter` each hold a `name` and that part's options; `lora`, a shared LoRA's."""

    name: str
    description: str = ""
    #: True where the recipe makes little sense on random weights.
    pretrained: bool = False
    data: DataSettings = field(default_factory=DataSettings)
    train: TrainSettings = field(default_factory=TrainSettings)
    backbone: dict[str, Any] = field(default_factory=dict)
    head: dict[str, Any] = field(default_factory=dict)
    adapter: dict[str, Any] = field(default_factory=dict)
    lora: dict[str, Any] = field(default_factory=dict)
    pretrain: PretrainSettings = field(default_factory=PretrainSettings)
    search: SearchSettings = field(default_factory=SearchSettings)
    tie_curvature: bool = False
    #: The block of the backbone that the head reads, counted from 1, or a learned "mix" of all. By default the last.
    layer: Count | Literal["mix"] | None = None
    #: The keys that the user has set, such as `train.lr`, as against those of a shipped recipe.
    chosen: frozenset[str] = field(default=frozenset(), repr=False, compare=False)

    @property
    def shipped_monitor(self) -> str | None:
        return None if "train.monitor" in self.chosen else self.train.monitor

    def __getitem__(self, key: str) -> Any:
        section, _, name = key.partition(".")
        found = getattr(self, section)
        return found if not name else found.get(name) if isinstance(found, dict) else getattr(found, name)

    @property
    def config(self) -> dict[str, Any]:
        """What a saved model keeps. It has its parts already, whose names here may be paths."""
        return {"name": self.name} | {key: asdict(getattr(self, key)) for key in ("data", "train", "pretrain")}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Recipe":
        sections = {key: _SETTINGS[key] for key in ("data", "train", "pretrain")}
        return cls(
            str(config["name"]), **{k: kind(**checked(kind, config[k], f"[{k}]")) for k, kind in sections.items()}
        )

    @staticmethod
    def load(recipe: "str | Path | Recipe", settings: Mapping[str, Any] | None = None) -> "Recipe":
        """A shipped recipe by name, or a .toml file. `settings` has keys such as `train.lr`, `head.k` or just `lr`."""
        table = (
            _as_table(recipe) if isinstance(recipe, Recipe) else _read(resources.locate("recipes", "recipe", recipe))
        )
        # Parts are chosen first, because choosing another drops the options of the recipe's own.
        for key, value in sorted(
            (settings or {}).items(), key=lambda item: item[0].removesuffix(".name") not in _PARTS
        ):
            table = _merged(table, _as_chosen(_nested(key, value)))
        for key, value in table.items():
            if key not in Recipe.__dataclass_fields__:
                raise unknown("recipe section", key, ["extends", *(each.name for each in fields(Recipe) if each.repr)])
            if key in (*_SETTINGS, *_PARTS, "lora") and not isinstance(value, dict):
                raise EEGHeadsError(
                    f"In recipe {table['name']}, {key} must be a table: write [{key}] above its settings."
                )
        sections = {key: kind(**checked(kind, table.get(key, {}), f"[{key}]")) for key, kind in _SETTINGS.items()}
        return Recipe(**{**table, **sections})


def _as_table(recipe: Recipe) -> dict[str, Any]:
    return asdict(replace(recipe, backbone={})) | {"backbone": dict(recipe.backbone)}  # which may hold a whole network


def _read(path: Path, descendants: tuple[Path, ...] = ()) -> dict[str, Any]:
    if path.resolve() in descendants:
        raise EEGHeadsError(f"{path} extends itself. Break the circle.")
    table = resources.read_toml(path) | {"name": path.stem}
    table = table if path == resources.shipped("recipes").get(path.stem) else _as_chosen(table)
    if "extends" not in table:
        return table
    base = resources.locate("recipes", "recipe", str(table.pop("extends")))
    return _merged(_read(path.parent / base, (*descendants, path.resolve())), table)


def _as_chosen(table: dict[str, Any]) -> dict[str, Any]:
    inner = {f"{key}.{name}" for key, value in table.items() if isinstance(value, dict) for name in value}
    return table | {"chosen": frozenset(inner | table.keys() & {"layer", "tie_curvature"})}


def _merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        old = merged.get(key)
        if isinstance(old, dict) and isinstance(value, dict) and value.get("name", old.get("name")) == old.get("name"):
            value = _merged(old, value)
        merged[key] = old | value if isinstance(old, frozenset) else value
    return merged


def _part_name(value: Any) -> Any:
    """A backbone may be given as the object itself."""
    return value if isinstance(value, Backbone) else str(value or "none")


def _nested(key: str, value: Any) -> dict[str, Any]:
    sections = {name: section for section, kind in _SETTINGS.items() for name in option_types(kind)}
    if key in _PARTS:
        return {key: value if isinstance(value, dict) else {"name": _part_name(value)}}
    if key in ("tie_curvature", "layer"):
        return checked(Recipe, {key: value}, "the recipe")
    if key == "pretrain" and value in (False, "none"):
        return {key: {"epochs": 0}}
    if "." in key:
        section, name = key.split(".", 1)
        return {section: {name: value}}
    if key not in sections:
        raise unknown("setting", key, [*sections, *(f"{part}.OPTION" for part in _PARTS)])
    return {sections[key]: {key: value}}
