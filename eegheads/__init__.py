"""Adapt EEG foundation models: swappable heads, subject adapters and honest scores."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from eegheads.utils.moved import OldModules, old_names

if TYPE_CHECKING:
    from eegheads.adapters.base import SubjectAdapter as SubjectAdapter
    from eegheads.adapters.base import target_shapes as target_shapes
    from eegheads.adapters.targets import Term as Term
    from eegheads.analysis.compare import compare as compare
    from eegheads.analysis.embedding import write_embeddings as write_embeddings
    from eegheads.analysis.explanation import explain as explain
    from eegheads.analysis.report.fit import write_report as write_report
    from eegheads.backbones.base import Backbone as Backbone
    from eegheads.data.simulate import simulate as simulate
    from eegheads.data.trials import Trials as Trials
    from eegheads.errors import AdaptationNotice as AdaptationNotice
    from eegheads.errors import EEGHeadsError as EEGHeadsError
    from eegheads.errors import Notice as Notice
    from eegheads.evaluation.evaluate import evaluate as evaluate
    from eegheads.evaluation.experiment import fit as fit
    from eegheads.evaluation.merging import merge_runs as merge_runs
    from eegheads.evaluation.results import Result as Result
    from eegheads.features import Features as Features
    from eegheads.features import FeatureSpec as FeatureSpec
    from eegheads.features import Signal as Signal
    from eegheads.heads.base import Head as Head
    from eegheads.hub.caveats import Caveat as Caveat
    from eegheads.integrations.dataset import TrialDataset as TrialDataset
    from eegheads.integrations.estimator import EEGEstimator as EEGEstimator
    from eegheads.integrations.export import export_model as export_model
    from eegheads.integrations.plugins import check_plugin as check_plugin
    from eegheads.integrations.plugins import register_adapter as register_adapter
    from eegheads.integrations.plugins import register_backbone as register_backbone
    from eegheads.integrations.plugins import register_head as register_head
    from eegheads.layers.roster import Roster as Roster
    from eegheads.models.auto import AutoBackbone as AutoBackbone
    from eegheads.models.auto import AutoHead as AutoHead
    from eegheads.models.base import Model as Model
    from eegheads.models.blend import Blend as Blend
    from eegheads.models.network import EEGClassifier as EEGClassifier
    from eegheads.models.network import EEGRegressor as EEGRegressor
    from eegheads.models.network import Network as Network
    from eegheads.tasks.base import Task as Task
    from eegheads.tasks.event_scores import score_events as score_events
    from eegheads.tasks.events import EventRule as EventRule
    from eegheads.training.building import build_model as build_model
    from eegheads.training.personal import fit_subject as fit_subject
    from eegheads.training.pretraining import pretrain as pretrain

__version__ = "0.3.0"

# Names load on first use, so that `eegheads --help` does not wait for torch.
_HOMES = {
    "AdaptationNotice": "errors",
    "AutoBackbone": "models.auto",
    "AutoHead": "models.auto",
    "Backbone": "backbones.base",
    "Blend": "models.blend",
    "Caveat": "hub.caveats",
    "EEGClassifier": "models.network",
    "EEGEstimator": "integrations.estimator",
    "EEGHeadsError": "errors",
    "EEGRegressor": "models.network",
    "EventRule": "tasks.events",
    "FeatureSpec": "features",
    "Features": "features",
    "Head": "heads.base",
    "Model": "models.base",
    "Network": "models.network",
    "Notice": "errors",
    "Result": "evaluation.results",
    "Roster": "layers.roster",
    "Signal": "features",
    "SubjectAdapter": "adapters.base",
    "Task": "tasks.base",
    "Term": "adapters.targets",
    "TrialDataset": "integrations.dataset",
    "Trials": "data.trials",
    "build_model": "training.building",
    "check_plugin": "integrations.plugins",
    "compare": "analysis.compare",
    "evaluate": "evaluation.evaluate",
    "explain": "analysis.explanation",
    "export_model": "integrations.export",
    "fit": "evaluation.experiment",
    "fit_subject": "training.personal",
    "merge_runs": "evaluation.merging",
    "pretrain": "training.pretraining",
    "register_adapter": "integrations.plugins",
    "register_backbone": "integrations.plugins",
    "register_head": "integrations.plugins",
    "score_events": "tasks.event_scores",
    "simulate": "data.simulate",
    "target_shapes": "adapters.base",
    "write_embeddings": "analysis.embedding",
    "write_report": "analysis.report.fit",
}
__all__ = list(_HOMES)
sys.meta_path.append(OldModules)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        return old_names(__name__)(name)
    return getattr(import_module(f"eegheads.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*globals(), *__all__]
