"""Import paths of earlier releases go on working, with a warning that names the new place."""

import sys
import warnings
from collections.abc import Callable
from functools import wraps
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeVar, cast

#: Old place to new place, both under `eegheads`. A place is a module, or "module:name" for one name that left it.
MOVED = {
    "adaptive": "models.adaptive",
    "analysis.compare:log": "evaluation.comparison:log",
    "analysis.comparison": "analysis.compare",
    "analysis.figures": "analysis.report.figures",
    "analysis.methods": "analysis.report.methods",
    "analysis.methods_model": "analysis.report.methods_model",
    "analysis.page": "analysis.report.page",
    "analysis.panels": "analysis.report.task_figures",
    "analysis.prose": "analysis.report.prose",
    "analysis.report:fit_page": "analysis.report.fit:fit_page",
    "analysis.report:page_of": "analysis.report.fit:page_of",
    "analysis.report:panels": "analysis.report.fit:panels",
    "analysis.report:render": "analysis.report.fit:render",
    "analysis.report:report_of": "analysis.report.fit:report_of",
    "analysis.report:write_report": "analysis.report.fit:write_report",
    "analysis.report_tables": "analysis.report.tables",
    "analysis.sheets": "analysis.report.sheets",
    "analysis.statistics": "evaluation.statistics",
    "auto": "models.auto",
    "backbones.band_covariance": "backbones.fixed.band_covariance",
    "backbones.bridge": "backbones.braindecode.backbone",
    "backbones.bridged": "backbones.braindecode.loading",
    "backbones.clinical": "backbones.fixed.clinical",
    "backbones.fixed:DomainNorm": "backbones.fixed.base:DomainNorm",
    "backbones.fixed:FixedBackbone": "backbones.fixed.base:FixedBackbone",
    "backbones.fixed:cosine_basis": "backbones.fixed.base:cosine_basis",
    "backbones.memo": "backbones.feature_cache",
    "backbones.networks": "backbones.braindecode.networks",
    "backbones.periodicity": "backbones.fixed.periodicity",
    "backbones.placing": "backbones.braindecode.channels",
    "backbones.spectrum": "backbones.fixed.spectrum",
    "backbones.tapped": "backbones.torch_module",
    "backbones.template_covariance": "backbones.fixed.template_covariance",
    "backbones.waveform": "backbones.fixed.waveform",
    "blend": "models.blend",
    "data.account": "data.drop_log",
    "data.alignment": "signals.alignment",
    "data.channels": "signals.channels",
    "data.connectivity": "signals.connectivity",
    "data.cut": "data.read_options",
    "data.filters": "signals.filters",
    "data.harmony": "data.common_signal",
    "data.units": "signals.units",
    "encoder": "models.encoder",
    "evaluation.confounds:added_p_value": "legacy.scores:added_p_value",
    "evaluation.confounds:confound_columns": "legacy.scores:confound_columns",
    "evaluation.people": "evaluation.subject_level",
    "evaluation.results:concatenate": "evaluation.tables:concatenate",
    "evaluation.results:outcomes_of": "legacy.scores:outcomes_of",
    "evaluation.results:prediction_table": "evaluation.tables:prediction_table",
    "evaluation.results:read_cell": "evaluation.tables:read_cell",
    "evaluation.results:to_cell": "evaluation.tables:to_cell",
    "evaluation.shots:shot_columns": "legacy.scores:shot_columns",
    "evaluation.shots:shot_scores": "legacy.scores:shot_scores",
    "evaluation.subject_level:subject_level": "legacy.scores:subject_level",
    "evaluation.subject_level:verdict": "legacy.scores:verdict",
    "evaluation.tables:by_seed": "legacy.scores:by_seed",
    "evaluation.tables:outcomes_of": "legacy.scores:outcomes_of",
    "evaluation.tuning:tuned_copies": "legacy.scores:tuned_copies",
    "evaluation.tuning:tuned_scores": "legacy.scores:tuned_scores",
    "export": "integrations.export",
    "files": "utils.files",
    "hub.people": "hub.privacy",
    "layers.part:device_of": "utils.devices:device_of",
    "model": "models.network",
    "models.adaptive:AdaptiveEncoder": "models.network:Network",
    "models.base:PeopleMethods": "models.base:Model",
    "models.blend:OnlineBlend": "models.online:OnlinePredictor",
    "models.blend:scores_of": "tasks.classification:scores_of",
    "models.network:NetworkMethods": "models.base:Model",
    "models.network:SingleModel": "models.network:Network",
    "models.people": "models.base",
    "models.pieces": "models.extract",
    "models.residuals": "models.closed_form",
    "models.single": "models.network",
    "models.smoothing": "models.trainer_support",
    "online": "models.online",
    "options": "utils.options",
    "pieces": "models.extract",
    "plugins": "integrations.plugins",
    "progress": "utils.progress",
    "registry": "utils.registry",
    "resources": "utils.resources",
    "saving": "models.saving",
    "signals.filters:Filter": "signals.steps:Filter",
    "tasks.class_scores:summarize": "legacy.scores:summarize",
    "tasks.several": "tasks.multi_output",
    "training.dataset": "integrations.dataset",
    "training.demo": "cli.demo",
    "training.estimator": "integrations.estimator",
    "training.evaluation": "evaluation.experiment",
    "training.held_out:Truth": "training.held_out:HeldOut",
    "training.merging": "evaluation.merging",
    "training.metrics": "tasks.class_scores",
    "training.processes:device": "utils.devices:choose_device",
    "training.protocol": "evaluation.protocol",
    "training.rehearsal": "training.calibration_weights",
    "training.results": "evaluation.results",
    "training.ridge:agreement": "legacy.scores:agreement",
    "training.ridge:balancing_weights": "tasks.subjects:balancing_weights",
    "training.ridge:stack": "legacy.scores:stack",
    "training.supervised:Classification": "training.supervised:Supervised",
    "training.truth": "training.held_out",
}
_Function = TypeVar("_Function", bound=Callable[..., Any])


def _warn(message: str) -> None:
    """Python shows this kind of warning only if it points at the user's line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("eegheads", "importlib"):
        # `warn` does not count the frames of the import system.
        frame, level = frame.f_back, level + ("importlib._bootstrap" not in frame.f_code.co_filename)
    warnings.warn(message, DeprecationWarning, stacklevel=level)


def _follow(old: str) -> Any:
    module, _, name = MOVED[old].partition(":")
    _warn(f"eegheads.{old} has moved to eegheads.{MOVED[old]}. Import it from there.".replace(":", "."))
    found = import_module(f"eegheads.{module}")
    return getattr(found, name) if name else found


class OldModules:
    """An import hook that hands out the new module itself under the old name, so that both are one object."""

    @classmethod
    def find_spec(cls, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        moved = name.startswith("eegheads.") and name.removeprefix("eegheads.") in MOVED
        return ModuleSpec(name, cls) if moved else None  # type: ignore[arg-type]

    @staticmethod
    def create_module(spec: ModuleSpec) -> None:
        return None

    @staticmethod
    def exec_module(module: ModuleType) -> None:
        sys.modules[module.__name__] = _follow(module.__name__.removeprefix("eegheads."))


def old_names(module: str) -> Callable[[str], Any]:
    """A `__getattr__` for a module or package that has lost a name."""

    def lookup(name: str) -> Any:
        own = f"{module}.".removeprefix("eegheads.")
        if own + name in MOVED:
            return import_module(f"{module}.{name}")
        if (old := f"{own[:-1]}:{name}") in MOVED:
            return _follow(old)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return lookup


def old_arguments(**new_names: str) -> Callable[[_Function], _Function]:
    """A decorator that lets a function take its renamed arguments under their old names too, as `old="new"`."""

    def decorate(function: _Function) -> _Function:
        @wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            for old in [name for name in keywords if name in new_names and new_names[name] not in keywords]:
                _warn(f"eegheads: the argument {old} of {function.__name__} has moved to {new_names[old]}=.")
                keywords[new_names[old]] = keywords.pop(old)
            return function(*arguments, **keywords)

        return cast(_Function, call)

    return decorate
