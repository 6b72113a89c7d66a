"""Look for what would make a score too good: faults of a study that no reader of files can foresee."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import linalg, signal, stats

from eegheads.data.identity import Groups
from eegheads.data.trials import Trials
from eegheads.hub.caveats import Caveat

_MOST_TRIALS, _MOST_SAMPLES, _NEIGHBOURS, _ORDER = 2000, 2**15, 3, 12
_NEARLY = 0.95  # balanced accuracy


def find_leaks(trials: Trials, labels: np.ndarray | None = None) -> list[str]:
    return list(map(str, leak_caveats(trials, labels)))


def leak_caveats(trials: Trials, labels: np.ndarray | None = None) -> list[Caveat]:
    """One for each suspicion. `labels` has a class for each trial, by default the trials' own."""
    labels = trials.labels if labels is None else labels
    found = list(_copies(trials))
    if labels is not None and len(np.unique(labels)) > 1:
        classes = np.unique(labels, return_inverse=True)[1]
        found += [*_telling_channels(trials, classes), *_telling_files(trials, classes)]
    return found


def _separation(values: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """For each column, the balanced accuracy of choosing the class whose median is nearest."""
    present = np.unique(classes)
    medians = np.stack([np.median(values[classes == c], 0) for c in present])
    right = present[np.abs(values[:, None] - medians).argmin(1)] == classes[:, None]
    return np.mean([right[classes == c].mean(0) for c in present], 0)


def _telling_channels(trials: Trials, classes: np.ndarray) -> Iterator[Caveat]:
    chosen = np.sort(np.random.default_rng(0).permutation(len(trials))[:_MOST_TRIALS])
    trials, classes = trials[chosen], classes[chosen]
    measured = [np.stack([x.mean(-1), np.log(x.std(-1) + 1e-6), x.max(-1), x.min(-1)], 1) for x in trials.chunks()]
    values = np.concatenate(measured).astype(float)
    versions, stretches = [values], np.char.add(np.asarray(trials.recordings, str), trials.domains)
    if not Groups(trials.subjects).constant(classes):  # each person's own offset may hide the code
        versions.append(values.copy())
        for subject in np.unique(trials.subjects):
            versions[1][trials.subjects == subject] -= values[trials.subjects == subject].mean(0)
    scores = np.max([_separation(each.reshape(len(each), -1), classes) for each in versions], 0).reshape(4, -1).max(0)
    # Among a few recordings of one label each, some electrode's offset tells the labels apart by luck.
    units = len(set(stretches)) if Groups(stretches).constant(classes) else len(trials)
    unlikely = values[0].size * len(versions) * 2 * 0.6**units < 0.01
    stepwise = np.median(np.exp(values[:, 1]), 0) < 1e-3 * np.ptp(values[:, 0], axis=0)
    if trials.cut.background and (scores >= _NEARLY).sum() > 1:  # a seizure is large, and on several electrodes
        unlikely = False
    if (suspects := (scores >= _NEARLY) & (unlikely | stepwise)).any():
        names = np.array(trials.signal.ch_names)[suspects]
        yield Caveat("telling_channel", {"channels": names.tolist(), "right": float(scores[suspects].max())})


def _telling_files(trials: Trials, classes: np.ndarray) -> Iterator[Caveat]:
    known = trials.account.get("recordings", {})
    pairs = sorted(
        {(name, c) for name, c in zip(trials.recordings.tolist(), classes.tolist(), strict=True) if name in known}
    )
    if len({name for name, _ in pairs}) < 4:
        return
    labels = np.array([c for _, c in pairs])
    for fact, words in {"sfreq": "sampling rate", "channels": "set of channels", "format": "file format"}.items():
        kinds, which = np.unique([str(known[name][fact]) for name, _ in pairs], return_inverse=True)
        if 1 < len(kinds) <= len(pairs) / 2 and _follows(stats.contingency.crosstab(labels, which).count):
            examples = [name for name, _ in Groups(which).first(np.array(pairs)).tolist()]
            yield Caveat("telling_files", {"fact": words, "examples": examples[:3]})
    seconds = np.log([known[name]["seconds"] for name, _ in pairs])
    groups = [seconds[labels == c] for c in np.unique(labels)]
    if np.ptp([np.median(group) for group in groups]) > np.log(1.2) and min(map(len, groups)) > 1:
        apart = _separation(seconds[:, None], labels)[0]
        if apart == 1 or (apart > 0.5 + 0.5 / len(groups) and stats.kruskal(*groups).pvalue < 0.01):
            yield Caveat(
                "telling_files",
                {"fact": "length", "examples": [pairs[seconds.argmin()][0], pairs[seconds.argmax()][0]]},
            )


def _follows(counts: np.ndarray) -> bool:
    """Whether the columns of a table (classes, kinds) go at least half of the way from chance to giving the class."""
    accuracy = (counts / counts.sum(1, keepdims=True)).max(0).sum() / len(counts)
    pure = ((counts > 0).sum(0) == 1).all()
    return bool(pure or (accuracy >= 0.5 + 0.5 / len(counts) and stats.chi2_contingency(counts).pvalue < 0.01))


def _copies(trials: Trials) -> Iterator[Caveat]:
    pairs = _alike(trials, 100)
    rates = {each["sfreq"] for each in trials.account.get("recordings", {}).values()}
    if len(rates) > 1:  # a copy at another rate is the same only in the band that both hold
        pairs |= _alike(trials, min(100, int(80 * min(rates) / trials.signal.sfreq)))
    if pairs:
        yield Caveat("copied_subjects", {"pairs": sorted(pairs)})


def _alike(trials: Trials, percent: int) -> set[str]:
    """Recordings with the most similar spectra are searched for each other's waveform, at any shift and gain.

    They are compared at this `percent` of their sampling rate.
    """
    if len(set(trials.subjects)) < 2 or trials.signal.n_times * percent / 100 < 4 * _ORDER:
        return set()
    rows: dict[tuple[Any, Any], list[int]] = defaultdict(list)
    for row, key in zip(
        trials.rows, zip(trials.subjects.tolist(), trials.recordings.tolist(), strict=True), strict=True
    ):
        if len(rows[key]) * trials.signal.n_times < _MOST_SAMPLES:
            rows[key].append(row)
    spread = np.median(trials.store[trials.rows[:: 1 + len(trials) // 32]].std(-1), 0)
    channel, keys = np.argsort(spread)[len(spread) // 2 :][0], list(rows)

    def waves(number: int) -> np.ndarray:
        steps = np.diff(trials.store[rows[keys[number]], channel, :_MOST_SAMPLES].astype(float))
        return signal.resample_poly(steps, percent, 100, axis=1)

    spectra = np.log([signal.welch(waves(n), nperseg=32)[1].mean(0) + 1e-12 for n in range(len(keys))])
    spectra -= spectra.mean(1, keepdims=True)
    people, pairs = np.array([subject for subject, _ in keys]), set()
    for number, own in enumerate(spectra):
        others = np.flatnonzero(people != people[number])
        nearest = others[np.square(spectra[others] - own).sum(1).argsort()[:_NEIGHBOURS]]
        mine = waves(number)
        pairs |= {" and ".join(sorted(people[[number, other]])) for other in nearest if _occurs(mine, waves(other))}
    return pairs


def _occurs(own: np.ndarray, other: np.ndarray) -> bool:
    """Whether a piece of the first, middle or last window of `own` is in `other`, and is no artefact that recurs.

    Both sides are whitened and cut down to their signs, so that neither hum nor a spike can pass for a match.
    """
    flat = other.ravel()
    lags = np.array([flat[: len(flat) - lag] @ flat[lag:] for lag in range(_ORDER + 1)])
    if not lags[0]:
        return False
    whitener = np.r_[1, -linalg.solve_toeplitz(np.r_[lags[0] * (1 + 1e-4), lags[1:-1]], lags[1:])]

    def whitened(x: np.ndarray) -> np.ndarray:
        return signal.lfilter(whitener, 1, x)[:, _ORDER:]

    rows, width = np.unique([0, len(own) // 2, len(own) - 1]), own.shape[1] - _ORDER
    length = max(width // 2, min(128, width))  # a shifted copy may straddle two windows, so half of one is looked for
    probes, theirs = np.sign(whitened(own[rows]))[:, :length], whitened(other)
    least = max(0.7, min(0.99, 7 / length**0.5))
    for row, probe, match in zip(rows, probes, _matches(probes, theirs), strict=True):
        if abs(probe.mean()) < 0.5 and (best := match.max()) > least:
            # A true copy agrees far better than an artefact does with itself, since the EEG under that changes.
            rival = max(0.75 * least, 1 - 4 * (1 - best) - 16 / length)
            places = (whitened(own), row * width), (theirs, int(match.argmax()))
            if not any(_recurs(waves, start, length, rival) for waves, start in places):
                return True
    return False


def _matches(probes: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """(probes, places): how well each row of signs agrees with those of `waves` from each sample on, from 0 to 1."""
    return np.abs(signal.fftconvolve(np.sign(waves).reshape(1, -1), probes[:, ::-1], "valid", axes=1)) / probes.shape[1]


def _recurs(waves: np.ndarray, start: int, length: int, least: float) -> bool:
    """Whether a piece of one recording comes again in it. The very same samples in a few windows are their overlap."""
    pieces = np.lib.stride_tricks.sliding_window_view(waves.ravel(), length)
    match = _matches(np.sign(pieces[None, start]), waves)[0]
    places = signal.find_peaks(np.pad(match, 1), least, distance=_ORDER)[0] - 1
    same = np.median(np.abs(pieces[places] - pieces[start]), 1) < 0.01 * np.median(np.abs(pieces[start]))
    return bool(not same.all() or len(places) > np.clip(len(waves) // 2, 2, 16))
