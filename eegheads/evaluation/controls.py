"""The same score with something taken away: the EEG, what the eyes can give, or all that follows the cue."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import fft

from eegheads.data.arrays import collect
from eegheads.data.joining import JoinedSource, joined_samples
from eegheads.data.source import Source
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, Notice, unheard
from eegheads.evaluation.protocol import Fold
from eegheads.evaluation.tables import predictions_of
from eegheads.models.base import Model
from eegheads.tasks.predictions import Predictions

#: Gives what is left of some trials, and which of them it is about.
Change = Callable[[Trials], tuple[Trials, np.ndarray]]
SLOW = 8  # hertz; a glance is a step, which reaches well past the delta band
_FRONTAL = re.compile(r"(^|-)(Fp|AFp?|AFF|F)(z|\d+h?)($|-)")
_LEAST_SECONDS = 0.1


def usual_answers(model: Model, fold: Fold) -> dict[str, Predictions]:
    """Each person's mean label among the training trials, with rare classes weighed up. A stranger gets everyone's."""
    task, known = model.task, fold.development
    targets, people = task.targets(known), known.identity.groups("subject")
    values = np.eye(len(task.labels))[targets] if targets.ndim == 1 else np.nan_to_num(targets)
    weights = np.broadcast_to(task.weights(targets).reshape(len(targets), -1), values.shape)
    everyone, totals = (weights * values).sum(0) / weights.sum(0), people.sum(weights)
    usual = np.where(totals > 0, people.sum(weights * values) / totals.clip(1e-12), everyone)
    own = dict(zip(people.names.tolist(), usual, strict=True))
    estimates = np.array([own.get(name, everyone) for name in fold.test.identity.subjects.tolist()])
    return {"usual_answer": predictions_of(fold.test, task, estimates)}


def changes_for(trials: Trials, *given: Trials | None) -> tuple[dict[str, Change], dict[str, str]]:
    """The controls that need training, and why the others cannot be had. `given` are the trials before any step."""
    found, lacking = {}, {}
    for name, prepare in {
        "without_eyes": partial(_eyeless, trials),
        "before_the_cue": partial(_earlier, given),
    }.items():
        try:
            found[name] = prepare()
        except EEGHeadsError as error:
            lacking[name] = str(error)
    return found, lacking


def _eyeless(like: Trials) -> Change:
    frontal = np.array([bool(_FRONTAL.search(name)) for name in like.signal.ch_names])
    if frontal.all():
        raise EEGHeadsError("every electrode is frontal")
    if like.signal.sfreq < 3 * SLOW:
        raise EEGHeadsError(f"the data hold next to nothing above {SLOW} Hz")

    def fast(x: np.ndarray) -> np.ndarray:
        # A filter would only weaken the slow waves, and a model that whitens its input would bring them back.
        cosines = fft.dct(x.astype(float), norm="ortho")
        cosines[..., : round(2 * SLOW * like.signal.duration)] = cosines[:, frontal] = 0
        return fft.idct(cosines, norm="ortho")

    def change(trials: Trials) -> tuple[Trials, np.ndarray]:
        store = collect(map(fast, trials.chunks()), len(trials))
        return replace(trials, store=store, rows=np.arange(len(store)), source=None), np.ones(len(store), bool)

    return change


def _earlier(given: tuple[Trials | None, ...]) -> Change:
    """The signal is cut before it is filtered, or a filter would carry the response back across the cue."""
    sides = [(trials, *_before_cues(trials)) for trials in filter(None, given)]

    def change(trials: Trials) -> tuple[Trials, np.ndarray]:
        own, before, rows = next(side for side in sides if side[0].account is trials.account)
        place = dict(zip(own.metadata[ROW].tolist(), rows.tolist(), strict=True))
        rows = np.array([place[row] for row in trials.metadata[ROW].tolist()])
        bare = replace(trials, store=before.store, rows=rows, signal=before.signal, filters=(), source=None)[rows >= 0]
        return bare.with_filters(trials.filters), rows >= 0

    return change


#: The column of `metadata` by which a trial is found again after it was filtered and dealt to a fold.
ROW = "\0row"


def numbered(trials: Trials) -> Trials:
    return replace(trials, metadata=trials.metadata | {ROW: np.arange(len(trials))}, account=dict(trials.account))


def unnumbered(trials: Trials) -> Trials:
    columns = {key: column for key, column in trials.metadata.items() if key != ROW}
    return replace(trials, metadata=columns) if ROW in trials.metadata else trials


def _before_cues(trials: Trials) -> tuple[Trials, np.ndarray]:
    """Unfiltered trials of the same length that end at the cues, and each of `trials`' row of their store, or -1."""
    source, signal = trials.source, trials.signal
    if isinstance(source, JoinedSource):
        return _before_cues_of_sets(trials, source)
    if not isinstance(source, Source) or source.windowed or not trials.cut.events:
        lead = -(trials.cut.window or (0.0,))[0] if trials.cut.events else 0.0
        if trials.account.get("unlike_starts"):
            raise EEGHeadsError("the epochs of the data sets start at different times from their cues")
        if lead < _LEAST_SECONDS or trials.filters:
            raise EEGHeadsError("the trials have no cue with unfiltered signal before it")
        first = min(signal.n_times, int(lead * signal.sfreq))
        chunks = (
            np.pad(x[..., :first], [(0, 0), (0, 0), (0, signal.n_times - first)], "symmetric") for x in trials.chunks()
        )
        return replace(trials, store=collect(chunks, len(trials))), np.arange(len(trials))
    with unheard(Notice):  # a first cue seldom has time before it
        before = Trials._from_source(
            Source(source.entries, replace(trials.cut, window=(-signal.duration, 0.0)), source.usual)
        )
    place = {key: row for row, key in enumerate(zip(before.recordings.tolist(), before.onsets.tolist(), strict=True))}
    rows = np.array(
        [place.get(key, -1) for key in zip(trials.recordings.tolist(), trials.onsets.tolist(), strict=True)]
    )
    if (rows >= 0).mean() < 0.5 or before.signal != source.signal:
        raise EEGHeadsError("most trials have no cue of their own with enough signal before it")
    return before, rows


def _before_cues_of_sets(trials: Trials, source: JoinedSource) -> tuple[Trials, np.ndarray]:
    """Each set has its own cut, and is then brought to the shared channels and rate as its trials were."""
    parts, cued = {}, []
    for name, part in source.parts.items():
        try:
            before, rows = _before_cues(part)
        except EEGHeadsError as error:
            raise EEGHeadsError(f"in one of the data sets {error}") from None
        parts[name] = replace(part, store=before.store, rows=rows.clip(0), signal=before.signal)
        cued.append(rows >= 0)
    before = replace(trials, store=joined_samples(parts, source.signal), signal=source.signal)
    return before, np.where(np.concatenate(cued)[trials.rows], trials.rows, -1)
