"""The people and sessions that a model knows, and how it meets new ones without their labels."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, Self

import numpy as np

from eegheads.adapters.base import SubjectAdapter
from eegheads.backbones.base import Backbone
from eegheads.data.rest import HOW_TO_GIVE_REST
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, listing, notice
from eegheads.hub.privacy import belongs_to
from eegheads.layers.calibration import Calibration
from eegheads.layers.domains import per_domain
from eegheads.layers.roster import Roster
from eegheads.models.encoder import Encoder, fit_moments

Adaptation = Literal["none", "online", "offline"]
#: A domain with fewer trials than this is served by the pooled training statistics.
MIN_TRIALS = 4
# Stretches of one person's rest. Over one, every coherence is 1; over few it is inflated; past the most it is steady.
_LEAST_REST, _FEW_REST, _MOST_REST = 2, 8, 200


def _no_rest(subjects: set[str]) -> EEGHeadsError:
    return EEGHeadsError(
        f"The model needs resting EEG of {listing(sorted(subjects))}, two stretches or more. {HOW_TO_GIVE_REST}"
    )


def _with_rest(trials: Trials) -> dict[str, int]:
    """The number of stretches of each subject who has enough rest to measure."""
    counts = Counter(() if (rest := trials.rest) is None else map(str, rest.subjects))
    return {subject: count for subject, count in counts.items() if count >= _LEAST_REST}


class AdaptiveEncoder(Encoder):
    """A subclass writes `forward`, which must pass a batch through every layer that keeps statistics."""

    def __init__(self, backbone: Backbone) -> None:
        super().__init__(backbone)
        self.adaptation: Adaptation = "offline"
        self.adapter: SubjectAdapter | None = None
        self.calibration: Calibration | None = None

    def _domain_rosters(self) -> list[Roster]:
        return [layer.domains for layer in (self.aligner, *per_domain(self)) if layer is not None]

    @property
    def adaptive(self) -> bool:
        return bool(self._domain_rosters())

    @property
    def known_domains(self) -> set[str]:
        return {name for roster in self._domain_rosters() for name in roster.names}

    def new_domains(self, trials: Trials) -> list[str]:
        return sorted(set(trials.domains.tolist()) - self.known_domains) if self.adaptive else []

    def calibrate(self, trials: Trials) -> None:
        if self.calibration is not None:
            notice("Training changes the shared outputs, so the closed-form calibrations were dropped. Fit them again.")
            self.calibration = None
        super().calibrate(trials)
        if self.adapter is not None:
            if (new := self._unmeasured(trials)) and (without := new - _with_rest(trials).keys()):
                raise _no_rest(without)
            self._meet_subjects(trials)
            self.adapter.people.add(sorted(set(trials.subjects)))
            self.adapter.settle()

    def adapt(self, trials: Trials) -> Self:
        trials = self.filtered(trials)
        if (new := self._unmeasured(trials)) and not new & _with_rest(trials).keys():
            raise _no_rest(new)
        if not self.meet(trials):
            needy = self.adapter is not None and self.adapter.needs_rest
            reason = "there is no one new to fit" if self.adaptive or needy else "the model has no alignment or moments"
            notice(f"Nothing was adapted: {reason}.")
        return self

    def meet(self, trials: Trials) -> list[str]:
        trials = self.filtered(trials)
        return self._meet_subjects(trials) + self._fit_domains(trials)

    def _unmeasured(self, trials: Trials) -> set[str]:
        """The subjects of `trials` whose rest the adapter still needs."""
        if self.adapter is None or not self.adapter.needs_rest:
            return set()
        return set(map(str, trials.subjects)) - set(self.adapter.people.names)

    def _meet_subjects(self, trials: Trials) -> list[str]:
        if self.adapter is None or not (new := self._unmeasured(trials)):
            return []
        rest, counts = trials.rest, _with_rest(trials)
        met = sorted(new & counts.keys())
        for subject in met:
            assert rest is not None
            sample = rest[rest.subjects == subject][:: math.ceil(counts[subject] / _MOST_REST)]
            self.adapter.meet(subject, self.backbone.conform(sample.x, rest.signal), self.signal.sfreq)
        if few := [subject for subject in met if counts[subject] < _FEW_REST]:
            notice(f"There are few stretches of rest of {listing(few)} (under {_FEW_REST}), which inflates coherence.")
        if without := sorted(new - counts.keys()):
            notice(f"Too little rest of {listing(without)}: they get the average person's weights. {HOW_TO_GIVE_REST}")
        return met

    def _fit_domains(self, trials: Trials) -> list[str]:
        counts, new = Counter(trials.domains.tolist()), self.new_domains(trials)
        if few := [domain for domain in new if counts[domain] < MIN_TRIALS]:
            notice(f"Too few trials to adapt to {listing(few)} (under {MIN_TRIALS}): using pooled training statistics.")
        new = [domain for domain in new if domain not in few]
        self.align_to(trials, new)
        if new and per_domain(self):
            fit_moments(self, self, self.prepare(trials[np.isin(trials.domains, new)]), new, self.backbone.scale)
        return new

    @contextmanager
    def visiting(self, trials: Trials, adaptation: Adaptation | None = None) -> Iterator[list[str]]:
        new = self.new_domains(trials) if (adaptation or self.adaptation) != "none" else []
        met = self._meet_subjects(trials)
        try:
            yield self._fit_domains(trials) if new else []
        finally:
            if self.adapter is not None:
                self.adapter.people.remove(met)
            for roster in self._domain_rosters():
                roster.remove(new)

    @property
    def subjects(self) -> list[str]:
        adapted = [name for part in (self.adapter, self.calibration) if part is not None for name in part.people.names]
        return sorted({*adapted, *(domain.rpartition("/")[0] for domain in self.known_domains)})

    def _forget(self, subject: str) -> None:
        for roster in (module for module in self.modules() if isinstance(module, Roster)):
            roster.remove(filter(belongs_to(subject), roster.names))
