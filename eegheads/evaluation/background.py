"""Training where most windows are background: a sample of them, and a rule for events from validation people."""

from collections.abc import Callable
from dataclasses import asdict, replace
from itertools import product
from typing import Any

import numpy as np

from eegheads.data import splits
from eegheads.data.identity import Groups, in_order
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, Notice, notice, unheard
from eegheads.evaluation.events import THRESHOLDS, Scored, marks_in, scored_recordings
from eegheads.evaluation.protocol import Fold
from eegheads.models.annotating import rule_of
from eegheads.models.base import Model
from eegheads.tasks.events import EventRule

_FEWEST, _FOR_EACH_EVENT = 500, 10  # windows of background
_RUN = 10  # windows that are sampled together, so that they keep their neighbours
_VALIDATION = 0.25


def _part(fold: Fold, rows: np.ndarray) -> Fold:
    return replace(fold, development=fold.development[rows], groups=fold.groups[rows])


def _is_background(trials: Trials) -> np.ndarray:
    return np.asarray(trials.labels, str) == trials.cut.background


def sampled(fold: Fold, seed: int) -> Fold:
    """With all windows of events for training, and an equal share of background from each group."""
    trials = fold.development
    if not trials.cut.background or trials.several_labels:
        return fold
    kept = ~_is_background(trials)
    if len(rows := np.flatnonzero(~kept)) <= (most := max(_FEWEST, _FOR_EACH_EVENT * kept.sum())):
        return fold
    random, groups = np.random.default_rng(seed), Groups(fold.groups[rows])
    for own in groups.rows():
        runs = np.arange(len(own)) // _RUN
        chosen = random.permutation(runs[-1] + 1)[: max(1, most // (_RUN * len(groups)))]
        kept[rows[own[np.isin(runs, chosen)]]] = True
    notice("Training uses every window of an event and a sample of the background. Scores count all windows.")
    return _part(fold, kept)


def best_rule(recordings: list[Scored], plain: EventRule, window: float) -> EventRule:
    """The one of the best F1. A few people leave many ties, so it is from the widest range of tied thresholds.

    It lies low in that range: hours of background mark the lower end well, and only a few events mark the upper.
    """
    usual = np.median(np.concatenate([np.diff(each.true)[:, 0] for each in recordings]))
    durations = [windows * window for windows in (0, 2, 3) if windows * window <= usual / 2]
    ways = [replace(plain, min_duration=least, merge_gap=gap * window) for least, gap in product(durations, (1, 0, 3))]
    counts = np.array(
        [
            [sum(each.counts(replace(way, threshold=level)) for each in recordings) for level in THRESHOLDS]
            for way in ways
        ]
    )
    f1 = 2 * counts[..., 1] / counts.sum(-1)
    best = f1 >= f1.max() - 1e-9
    levels = np.flatnonzero(best[way := best.sum(1).argmax()])
    return replace(ways[way], threshold=THRESHOLDS[levels[len(levels) // 4]])


def settle_rule(
    model: Model, fold: Fold, unseen: np.ndarray, split: str, seed: int, train: Callable[[Fold], Model]
) -> dict[str, Any]:
    """Give `model` its rule for events, and return what the fold's record says of that.

    The rule needs whole recordings that did not train the weights. Those are of the `unseen` groups if they hold an
    event. Otherwise some groups are held back from a further model, which `train` fits to the rest.
    """
    model.event_rule, trials = None, fold.development
    if not (marks_in(trials) and (plain := rule_of(model, trials.cut))):
        return {}
    judge, held, events = model, np.isin(fold.groups, unseen), ~_is_background(trials)
    recordings, reason = [], "no validation recording holds an event"
    try:
        with unheard(Notice):  # the model itself has given them
            if not (held & events).any():
                held = splits.validation_mask(trials, split, _VALIDATION, seed)
                rest = replace(_part(fold, splits.training_rows(trials, held)), test=fold.test[:0])
                judge = train(replace(rest, test_groups=fold.test_groups[:0])) if (held & events).any() else model
            if (held & events).any():
                recordings = scored_recordings(trials[held], judge._guarded_estimate(trials[held], None)[0])
    except EEGHeadsError as error:
        reason = f"too little is left to train on beside validation recordings ({str(error).rstrip('.')})"
    if not any(len(each.true) for each in recordings):
        notice(f"{fold.title} could not choose a threshold for events, since {reason}. It keeps {plain.threshold:g}.")
        return {}
    model.event_rule = best_rule(recordings, plain, trials.signal.duration)
    return {"event_rule": asdict(model.event_rule), "event_validation": in_order(fold.groups[held])}
