"""Several classifiers that answer as one: what the recipe `auto` makes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy.special import softmax
from torch import nn

from eegheads.data.filters import Filter
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, listing
from eegheads.features import Signal
from eegheads.hub.format import Saved, prefixed
from eegheads.hub.saveable import Saveable

if TYPE_CHECKING:
    from eegheads.model import Adaptation, EEGClassifier


def scores_of(probabilities: np.ndarray) -> np.ndarray:
    """Logits that sum to zero."""
    logarithms = np.log(np.maximum(probabilities, 1e-300))
    return logarithms - logarithms.mean(-1, keepdims=True)


class Blend(nn.Module, Saveable):
    """The softmax of a weighted sum of its members' logits. It is used, saved and adapted as an `EEGClassifier` is."""

    def __init__(
        self, labels: Sequence[Any], members: Sequence[EEGClassifier] = (), weights: Sequence[float] = ()
    ) -> None:
        super().__init__()
        self.labels = list(labels)
        self.evaluation: dict[str, Any] = {}
        self.set_members(members, weights)

    def set_members(
        self, members: Sequence[EEGClassifier], weights: Sequence[float], filters: Sequence[Filter] | None = None
    ) -> None:
        """`filters` act on the continuous signal, and a member's further ones on each trial. By default, all shared."""
        weights = [float(weight) for weight in weights]
        if len(members) != len(weights) or not np.isfinite(weights).all():
            raise EEGHeadsError("A blend needs one finite weight for each member.")
        if any(member.labels != self.labels for member in members):
            raise EEGHeadsError(f"The members of a blend need its labels, in its order: {listing(self.labels)}.")
        if filters is None:
            own = [member.preprocessing.filters for member in members]
            filters = [each for each in own[0] if all(each in others for others in own)] if own else []
        self._members, self.weights, self.filters = nn.ModuleList(members), weights, tuple(filters)

    @property
    def members(self) -> list[EEGClassifier]:
        if not self._members:
            raise EEGHeadsError("This blend has no members yet. Fit it with the recipe auto.")
        return list(self._members)  # type: ignore[arg-type]

    @property
    def signal(self) -> Signal:
        """That of the first member with the most channels. `auto` puts those that keep the data's rate first."""
        return max((member.signal for member in self.members), key=lambda signal: len(signal.ch_names))

    @property
    def parts(self) -> dict[str, str | None]:
        return {key: " + ".join(dict.fromkeys(str(m.parts[key]) for m in self.members)) for key in ("backbone", "head")}

    @property
    def subjects(self) -> list[str]:
        return sorted({name for member in self.members for name in member.subjects})

    @property
    def known_domains(self) -> set[str]:
        return {name for member in self.members for name in member.known_domains}

    def new_domains(self, trials: Trials) -> list[str]:
        return sorted({name for member in self.members for name in member.new_domains(trials)})

    def load_trials(self, data: Any, **reading: Any) -> Trials:
        return self.members[0].load_trials(data, **reading)

    def filtered(self, trials: Trials) -> Trials:
        return replace(trials.with_filters(self.filters), source=None) if isinstance(trials, Trials) else trials

    def combine(self, probabilities: Sequence[np.ndarray]) -> np.ndarray:
        return softmax(sum(w * scores_of(p) for w, p in zip(self.weights, probabilities, strict=True)), -1)

    def predict_proba(self, trials: Trials, adaptation: Adaptation | None = None) -> np.ndarray:
        online = (adaptation or self.members[0].adaptation) == "online"
        trials = trials if online else self.filtered(trials)
        return self.combine([member.predict_proba(trials, adaptation) for member in self.members])

    def predict(self, trials: Trials, adaptation: Adaptation | None = None) -> np.ndarray:
        return np.asarray(self.labels)[self.predict_proba(trials, adaptation).argmax(1)]

    def embed(self, trials: Trials) -> np.ndarray:
        """The members' weighted logits, side by side."""
        trials = self.filtered(trials)
        return np.hstack(
            [w * scores_of(m.predict_proba(trials)) for w, m in zip(self.weights, self.members, strict=True)]
        )

    def adapt(self, trials: Trials) -> Self:
        trials = self.filtered(trials)
        for member in [member for member in self.members if member.adaptive] or self.members[:1]:
            member.adapt(trials)
        return self

    def online(self, signal: Signal | None = None) -> OnlineBlend:
        return OnlineBlend(self, signal or self.signal)

    def remove_subject(self, subject: str) -> None:
        for member in [member for member in self.members if subject in member.subjects] or self.members[:1]:
            member.remove_subject(subject)

    def merged(self, subject: str | None = None) -> Blend:
        known = subject is None or subject in self.subjects
        members = [m.merged(subject if subject in m.subjects or not known else None) for m in self.members]
        plain = Blend(self.labels)
        plain.set_members(members, self.weights, self.filters)
        plain.evaluation = self.evaluation
        return plain

    def to_saved(self) -> Saved:
        parts = [member.to_saved() for member in self.members]
        config = {"kind": "blend", "labels": np.asarray(self.labels).tolist(), "weights": self.weights}
        tensors = {k: v for i, part in enumerate(parts) for k, v in prefixed(f"members.{i}.", part.tensors).items()}
        config |= {"filters": [asdict(each) for each in self.filters], "evaluation": self.evaluation}
        return Saved(config | {"members": [part.config for part in parts]}, tensors)

    @classmethod
    def from_saved(cls, saved: Saved, load_member: Callable[[Saved], EEGClassifier]) -> Self:
        config = saved.config
        if not 0 < len(config["members"]) <= 64 or any(member["kind"] != "model" for member in config["members"]):
            raise EEGHeadsError("A saved blend holds from 1 to 64 whole models, and this one does not. Copy it again.")
        members = [load_member(Saved(each, saved.under(f"members.{i}."))) for i, each in enumerate(config["members"])]
        blend = cls(config["labels"])
        blend.set_members(members, config["weights"], [Filter(**each) for each in config["filters"]])
        blend.evaluation = dict(config["evaluation"])
        return blend.eval()


class OnlineBlend:
    """An `OnlinePredictor` for each member."""

    def __init__(self, blend: Blend, signal: Signal) -> None:
        self.blend, self.predictors = blend, [member.online(signal) for member in blend.members]

    def predict_proba(self, trials: Trials | np.ndarray) -> np.ndarray:
        return self.blend.combine([predictor.predict_proba(trials) for predictor in self.predictors])

    def predict(self, trials: Trials | np.ndarray) -> Any:
        return np.asarray(self.blend.labels)[self.predict_proba(trials).argmax(-1)]
