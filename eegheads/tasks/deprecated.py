"""The methods that have left `Task`. Old programs still call them, and an old subclass is still scored by them."""

from importlib import import_module
from inspect import signature
from typing import Any

from eegheads.errors import listing, notice
from eegheads.tasks.metrics import Metrics
from eegheads.tasks.predictions import Predictions

_SCORING = ("score", "summarize", "resampled", "details", "caveats", "subject_scores", "noise", "chance_p_value")


def _held_out(*arguments: Any) -> Any:
    return import_module("eegheads.training.held_out").HeldOut(*arguments)  # a later layer, so only on demand


class OldMethods:
    """Deprecated. Use `task.metrics`, and `HeldOut` for `agreement` and `stack`."""

    #: The nearest `metrics` that a class has named itself, so that an old method can call `super()`.
    _metrics: Any

    def __init_subclass__(cls: Any) -> None:
        super().__init_subclass__()
        if "metrics" in vars(cls):
            cls._metrics = vars(cls)["metrics"]
        elif any(getattr(cls, name) is not getattr(OldMethods, name) for name in _SCORING):
            cls.metrics = property(_OldMetrics)
        if unused := sorted(vars(cls).keys() & {"agreement", "stack", "score_each", "chance_levels"}):
            notice(f"The task {cls.__name__} defines {listing(unused)}, which eegheads no longer calls.")

    def agreement(self, outputs: Any, targets: Any, subjects: Any = None) -> float:
        return _held_out(self, targets, subjects).agreement(outputs)

    def stack(self, outputs: Any, targets: Any, subjects: Any = None, shrinkage: float = 0.02, offset: Any = 0) -> Any:
        return _held_out(self, targets, subjects).stack(outputs, shrinkage, offset)

    def score(self: Any, targets: Any, estimates: Any, names: Any, subjects: Any) -> dict[str, Any]:
        columns = {} if subjects is None else {"subject": subjects}
        return self._metrics.score(Predictions(self.labels, targets, estimates, columns), names)

    def summarize(self: Any, table: Any) -> dict[str, Any]:
        return self._metrics.summarize(self.from_table(table))

    def resampled(self: Any, table: Any, weights: Any) -> dict[str, Any]:
        return self._metrics.resampled(self.from_table(table), weights)

    def details(self: Any, table: Any, weights: Any) -> dict[str, Any]:
        return self._metrics.details(self.from_table(table), weights)

    def caveats(self: Any, table: Any) -> list[str]:
        return self._metrics.caveats(self.from_table(table))

    def subject_scores(self: Any, table: Any) -> Any:
        return self._metrics.terms(self.from_table(table))

    def noise(self, targets: Any) -> float:
        return self._metrics.noise(targets)

    def chance_p_value(self: Any, table: Any) -> float:
        return self._metrics.chance_p_value(self.from_table(table))


_ARGUMENTS = {
    "outputs": "(trials, labels), or for `stack` one such array for each model.",
    "targets": "The trials' targets.",
    "subjects": "Each trial's person, so that each person counts the same, or None.",
    "shrinkage": "The penalty on the squared weights.",
    "offset": "Outputs that are added to the sum as they are.",
    "estimates": "(trials, labels).",
    "names": "The metrics that are wanted, or None for all.",
    "table": "A table of predictions.",
    "weights": "(draws, trials).",
}
for _name in ("agreement", "stack", *_SCORING):
    _new = f"metrics.{_name}".replace("subject_scores", "terms") if _name in _SCORING else f"HeldOut.{_name}"
    _lines = (f"    {key}: {_ARGUMENTS[key]}\n" for key in [*signature(getattr(OldMethods, _name)).parameters][1:])
    getattr(OldMethods, _name).__doc__ = f"Deprecated: use `{_new}`.\n\nArgs:\n{''.join(_lines)}"


def _on_table(name: str) -> Any:
    return lambda self, predictions, *rest: getattr(self.task, name)(self.task.to_table(predictions), *rest)


class _OldMetrics(Metrics):
    def __init__(self, task: Any) -> None:
        self.headline, self.task = task.headline, task

    summarize, resampled, details, caveats = map(_on_table, ("summarize", "resampled", "details", "caveats"))
    terms, chance_p_value = map(_on_table, ("subject_scores", "chance_p_value"))

    def noise(self, targets: Any) -> float:
        return self.task.noise(targets)

    def score(self, predictions: Predictions, names: Any = None) -> dict[str, Any]:
        return self.task.score(predictions.targets, predictions.estimates, names, predictions.columns.get("subject"))
