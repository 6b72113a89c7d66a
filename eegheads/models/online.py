"""Predict one trial at a time, adapting from past trials only."""

import copy
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError
from eegheads.features import Signal
from eegheads.layers.domains import per_domain
from eegheads.models.adaptive import MIN_TRIALS
from eegheads.models.closed_form import Seen, calibration_of, tables
from eegheads.signals.channels import match_channels, standard_names
from eegheads.signals.filters import resample

_STRANGER, _REMEMBERED = "online", 128


def _checked(x: np.ndarray, signal: Signal) -> np.ndarray:
    """Another length would most likely mean another rate, so it is refused."""
    if np.shape(x)[:-1] != (len(signal.ch_names),) or abs(np.shape(x)[-1] - signal.n_times) > 1:
        raise EEGHeadsError(
            f"An array must be one trial of {len(signal.ch_names)} channels by {signal.n_times} samples at "
            f"{signal.sfreq:g} Hz; found shape {np.shape(x)}. Pass trials one at a time, and describe another stream "
            "with model.online(signal)."
        )
    if not np.isfinite(x := np.asarray(x, np.float32)).all():
        raise EEGHeadsError("The trial has NaN or infinite samples. Remove or interpolate them.")
    return x[None]


def as_trial(x: np.ndarray, signal: Signal, subject: str = _STRANGER) -> Trials:
    """One array of a stream, in microvolts."""
    return Trials.from_arrays(
        _checked(x, signal), sfreq=signal.sfreq, ch_names=signal.ch_names, unit="uV", subjects=subject
    )


class OnlinePredictor:
    """Answers each trial from what came before it, and then learns from it, in a copy of the model.

    Each trial is filtered alone, so no later sample reaches an answer. Domains that the model knows stay as they are.
    `Model.online` makes one.

    Args:
        model: The model to copy.
        signal: As in `Model.online`.
        subject: As in `Model.online`.
        session: As in `Model.online`.

    Attributes:
        model: The copy, with all that it has learned so far.
        signal: The channels, rate and length that an array must have.

    Examples:
        >>> from eegheads import build_model, simulate
        >>> trials = simulate(subjects=1, trials_each=4, seconds=1)
        >>> live = build_model("scratch", trials).online(trials.signal)
        >>> for x, label in zip(trials.x, trials.labels):
        ...     answer = live.predict(x)
        ...     live.learn(label)
        >>> live.model.subjects
        ['online']
    """

    def __init__(
        self, model: Any, signal: Signal | None = None, subject: str | None = None, session: str | None = None
    ) -> None:
        if subject is not None:
            model.require_subject(subject)
        self.model, self.signal = copy.deepcopy(model).eval().requires_grad_(False), signal or model.signal
        self._subject = subject
        sessions = [name for who, _, name in (d.rpartition("/") for d in sorted(model.known_domains)) if who == subject]
        self._domain = f"{subject or _STRANGER}/{session or (sessions or ['1'])[-1]}"
        self._streams = [_Stream(member) for member in self.model.members]
        self._named = replace(self.signal, ch_names=standard_names(self.signal.ch_names, "The stream"))
        self._last: tuple[str, list[Any]] | None = None
        self._lessons: dict[str, _Lessons] = {}
        #: A task reads labels from trials. This one carries them, and its samples are never used.
        self._bearer = as_trial(np.array([[-10.0, 10.0]]), Signal(["Cz"], 2, 2))

    def estimate(self, trials: Trials | np.ndarray) -> np.ndarray:
        """The task's estimates, such as probabilities.

        Args:
            trials: One array of (channels, samples) in microvolts, with the channels and rate of `signal`. Or `Trials`,
                which are taken one by one in their order.

        Returns:
            (labels,) for one array, and (trials, labels) for `Trials`.
        """
        if not isinstance(trials, Trials):
            x = _checked(trials, self.signal)
            if self._last is None:  # an implausible amplitude gets its notice, once
                as_trial(trials, self.signal)
            return self._step([stream.filtered(x, self._named) for stream in self._streams], self._named, self._domain)
        if not len(trials):
            raise EEGHeadsError("There are no trials. Check the selection.")
        if self._subject is not None:
            trials = trials.renamed(self._subject)
        alone = trials.isolated()
        filtered = [np.concatenate(list(member.preprocessing.chunks(alone))) for member in self.model.members]
        return np.stack(
            [
                self._step([x[[row]] for x in filtered], alone.signal, domain)
                for row, domain in enumerate(alone.domains.tolist())
            ]
        )

    def predict_proba(self, trials: Trials | np.ndarray) -> np.ndarray:
        """The probability of each label. A regressor has none, and raises an error.

        Args:
            trials: As in `estimate`.

        Returns:
            (labels,) for one array, and (trials, labels) for `Trials`.
        """
        return self.model.task.probabilities(self.estimate(trials))

    def predict(self, trials: Trials | np.ndarray) -> Any:
        """The answer, in the form that `Model.predict` gives.

        Args:
            trials: As in `estimate`.

        Returns:
            One answer for an array, and one for each trial of `Trials`.
        """
        return self.model.task.answers(self.estimate(trials))

    def learn(self, label: Any) -> None:
        """Take the true label of the trial that was answered last, and calibrate on it in closed form.

        Up to 128 labelled trials of a person are remembered, so time and memory stay bounded. Answers start to change
        once each class has been seen. To keep what was learned, call `subject_adapter` on this predictor's `model`.

        Args:
            label: A class, a number in the labels' own unit, or a list with one value for each label.
        """
        if self._last is None or not self._last[1]:
            raise EEGHeadsError("There is no answered trial that still lacks its label. Call predict, and then learn.")
        subject, found = self._last
        target = self.model.task.targets(replace(self._bearer, labels=np.array([label])))
        if np.isnan(target).all():
            raise EEGHeadsError(f"The label {label!r} has no value. Where a trial has no label, do not call learn.")
        if subject not in self._lessons:
            self._lessons[subject] = _Lessons(self.model, subject, [embedding.shape[1] for embedding, _ in found])
        self._lessons[subject].add(found, target)
        self._last = subject, []

    def _step(self, filtered: list[np.ndarray], signal: Signal, domain: str) -> np.ndarray:
        subject = domain.rpartition("/")[0]
        steps = [stream.step(x, signal, subject, domain) for stream, x in zip(self._streams, filtered, strict=True)]
        self._last = subject, [step[1:] for step in steps]
        return (
            self.model.combine([step[0] for step in steps])
            if len(steps) > 1 or self.model.weights != [1]
            else steps[0][0]
        )


class _Lessons:
    """One person's latest labelled trials. What they teach goes on top of the calibration that the person came with."""

    def __init__(self, model: Any, subject: str, sizes: list[int]) -> None:
        self.model, self.subject = model, subject
        self.layers = [calibration_of(member, size) for member, size in zip(model.members, sizes, strict=True)]
        self.start = copy.deepcopy(self.layers)
        self.rows: list[tuple[list[np.ndarray], np.ndarray, np.ndarray]] = []

    def add(self, found: list[Any], target: np.ndarray) -> None:
        task, embeddings, estimates = self.model.task, [], []
        for member, layer, (embedding, outputs) in zip(self.model.members, self.start, found, strict=True):
            embeddings.append(embedding.float().cpu().numpy())
            estimates.append(member.task.estimates(layer(outputs, embedding, self.subject).cpu().double().numpy()))
        self.rows.append((embeddings, task.outputs(self.model.combine(estimates)), target))
        if len(self.rows) > _REMEMBERED:  # the oldest of the commonest class goes, so that a rare class stays
            classes = [0 if task.independent else row[2].item() for row in self.rows]
            del self.rows[classes.index(Counter(classes).most_common(1)[0][0])]
        each, outputs, targets = zip(*self.rows, strict=True)
        seen = Seen(list(map(np.concatenate, zip(*each, strict=True))), np.concatenate(outputs))
        for layer, start, table in zip(
            self.layers, self.start, tables(self.model, seen, np.concatenate(targets)), strict=True
        ):
            table = table.to(old := start.of(self.subject))
            layer.put(self.subject, table + (1 + table[-1]) * old)


class _Stream:
    """One member's path from an array to its outputs, without the bookkeeping that a batch of `Trials` needs."""

    def __init__(self, model: Any) -> None:
        self.model, self.known, self.seen = model, model.known_domains, Counter[str]()
        self.layers = per_domain(model)
        self._signal: tuple[Signal, list[int]] | None = None

    def filtered(self, x: np.ndarray, signal: Signal) -> np.ndarray:
        for apply in self.model.preprocessing.filters:
            x = apply(x, signal.sfreq)
        return x.astype(np.float32)

    def _conformed(self, x: np.ndarray, signal: Signal) -> np.ndarray:
        own = self.model.signal
        if self._signal is None or self._signal[0] is not signal:
            self._signal = signal, match_channels(own.ch_names, signal.ch_names)
        length = max(1, round(x.shape[-1] * own.sfreq / signal.sfreq))
        return resample(x[:, self._signal[1]], signal.sfreq, own.sfreq, length)

    def _input(self, x: np.ndarray, signal: Signal, domain: str) -> torch.Tensor:
        model = self.model
        x = x if model.aligner is None else model.aligner(x, np.array([domain]))
        return torch.tensor(model._to_length(model.backbone.convert(x), signal)).to(model.backbone.scale)

    @torch.no_grad()
    def step(self, x: np.ndarray, signal: Signal, subject: str, domain: str) -> tuple[np.ndarray, Any, Any]:
        """The estimates, and the embedding and shared outputs that they came from."""
        model, x = self.model, self._conformed(x, signal)
        source = domain if domain in self.known or self.seen[domain] >= MIN_TRIALS else f"{subject}/"
        embedding, shared = model._pooled(self._input(x, signal, source), [subject], [source])
        outputs = shared if model.calibration is None else model.calibration(shared, embedding, [subject])
        if domain not in self.known:
            self._learn(x, signal, subject, domain)
        return model.task.estimates(outputs.cpu().double().numpy())[0], embedding, shared

    def _learn(self, x: np.ndarray, signal: Signal, subject: str, domain: str) -> None:
        self.seen[domain] += 1
        if self.model.aligner is not None:
            self.model.aligner.observe(domain, [x])
        if self.layers:
            for layer in self.layers:
                layer.mode = "update"
            try:
                self.model._pooled(self._input(x, signal, domain), [subject], [domain])
            finally:
                for layer in self.layers:
                    layer.mode = "use"
