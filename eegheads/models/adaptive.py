"""How a network meets new people and sessions without their labels."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

import numpy as np

from eegheads.data.rest import HOW_TO_GIVE_REST
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, FewTrialsNotice, listing, notice
from eegheads.layers.domains import per_domain
from eegheads.layers.roster import Roster
from eegheads.models.encoder import align_to, fit_moments
from eegheads.utils.moved import old_names

__getattr__ = old_names(__name__)
Adaptation = Literal["none", "online", "offline"]
#: A domain with fewer trials than this is served by the pooled training statistics.
MIN_TRIALS = 4
# Stretches of one person's rest. Over one, every coherence is 1; over few it is inflated; past the most it is steady.
_LEAST_REST, _FEW_REST, _MOST_REST = 2, 8, 200


def _with_rest(trials: Trials) -> dict[str, int]:
    """The number of stretches of each subject who has enough rest to measure."""
    counts = Counter(() if (rest := trials.rest) is None else map(str, rest.subjects))
    return {subject: count for subject, count in counts.items() if count >= _LEAST_REST}


def _unmeasured(network: Any, trials: Trials) -> set[str]:
    """The subjects of `trials` whose rest the adapter still needs."""
    if network.adapter is None or not network.adapter.needs_rest:
        return set()
    return set(map(str, trials.subjects)) - set(network.adapter.people.names)


def require_rest(network: Any, trials: Trials, everyone: bool) -> None:
    """Refuse trials without the rest that the adapter needs: of `everyone` who is new, or else of one of them."""
    if not (new := _unmeasured(network, trials)):
        return
    if (without := new - _with_rest(trials).keys()) and (everyone or without == new):
        raise EEGHeadsError(
            f"The model needs resting EEG of {listing(sorted(without))}, two stretches or more. {HOW_TO_GIVE_REST}"
        )


def meet_subjects(network: Any, trials: Trials) -> list[str]:
    if not (new := _unmeasured(network, trials)):
        return []
    rest, counts = trials.rest, _with_rest(trials)
    met = sorted(new & counts.keys())
    for subject in met:
        assert rest is not None
        sample = rest[rest.subjects == subject][:: math.ceil(counts[subject] / _MOST_REST)]
        sample = sample.with_filters([step for step in network.filters if step.per_trial])  # its channels, unfiltered
        network.adapter.meet(subject, network.backbone.conform(sample.x, sample.signal), network.signal.sfreq)
    if few := [subject for subject in met if counts[subject] < _FEW_REST]:
        notice(f"There are few stretches of rest of {listing(few)} (under {_FEW_REST}), which inflates coherence.")
    if without := sorted(new - counts.keys()):
        notice(f"Too little rest of {listing(without)}: they get the average person's weights. {HOW_TO_GIVE_REST}")
    return met


def domain_rosters(network: Any) -> list[Roster]:
    return [layer.domains for layer in (network.aligner, *per_domain(network)) if layer is not None]


def fit_domains(network: Any, trials: Trials) -> list[str]:
    counts, new = Counter(trials.domains.tolist()), network.new_domains(trials)
    if few := [domain for domain in new if counts[domain] < MIN_TRIALS]:
        message = f"Too few trials to adapt to {listing(few)} (under {MIN_TRIALS}): using pooled training statistics."
        notice(message, FewTrialsNotice)
    new = [domain for domain in new if domain not in few]
    align_to(network, trials, new)
    if new and per_domain(network):
        fit_moments(
            network, network, network.prepare(trials[np.isin(trials.domains, new)]), new, network.backbone.scale
        )
    return new


@contextmanager
def visit(network: Any, trials: Trials, adaptation: Adaptation | None = None) -> Iterator[list[str]]:
    new = network.new_domains(trials) if (adaptation or network.adaptation) != "none" else []
    met = meet_subjects(network, trials)
    try:
        yield fit_domains(network, trials) if new else []
    finally:
        if network.adapter is not None:
            network.adapter.people.remove(met)
        for roster in domain_rosters(network):
            roster.remove(new)
