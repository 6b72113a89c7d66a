"""Predict one trial at a time, adapting from past trials only."""

import copy
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, notice
from eegheads.features import Domain, Signal
from eegheads.layers.domains import domain_mode, per_domain
from eegheads.models.adaptive import MIN_TRIALS, domain_rosters
from eegheads.models.closed_form import Seen, calibration_of, tables
from eegheads.models.context import notice_without_context
from eegheads.signals.channels import standard_names
from eegheads.signals.units import amplitude, ordinary_gain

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

    #: The filters that a `Stream` has applied to its arrays already.
    _done: tuple[Any, ...] = ()

    def __init__(
        self, model: Any, signal: Signal | None = None, subject: str | None = None, session: str | None = None
    ) -> None:
        if subject is not None:
            model.require_subject(subject)
        notice_without_context(model, "Online, the model")
        self.model, self.signal = copy.deepcopy(model).eval().requires_grad_(False), signal or model.signal
        self._subject = subject
        sessions = [each.session for each in map(Domain.parse, sorted(model.known_domains)) if each.subject == subject]
        self._domain = Domain(subject or _STRANGER, str(session or (sessions or ["1"])[-1]))
        self._streams = [_Stream(member) for member in self.model.members]
        self._named = replace(self.signal, ch_names=standard_names(self.signal.ch_names, "The stream"))
        self._bound: list[Callable[[np.ndarray], np.ndarray]] = []
        self._last: tuple[str, list[Any]] | None = None
        self._lessons: dict[str, _Lessons] = {}
        #: A task reads labels from trials. This one carries them, and its samples are never used.
        self._bearer = as_trial(np.array([[-10.0, 10.0]]), Signal(["Cz"], 2, 2))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_bound": []}  # closures cannot be pickled, and are made again

    def estimate(self, trials: Trials | np.ndarray) -> np.ndarray:
        """The task's estimates, such as probabilities.

        Args:
            trials: One array of (channels, samples) in microvolts, with the channels and rate of `signal`. Or `Trials`,
                which are taken one by one in their order. If the model was trained on an arbitrary unit, an array is in
                that unit, as it was recorded; the `x` of `Trials` has been scaled by their `gain` already.

        Returns:
            (labels,) for one array, and (trials, labels) for `Trials`.
        """
        members = self.model.members
        if not isinstance(trials, Trials):
            return self._of_array(trials)
        if not len(trials):
            raise EEGHeadsError("There are no trials. Check the selection.")
        if self._subject is not None:
            trials = trials.renamed(self._subject)
        alone = trials.isolated()
        prepared = [np.concatenate(list(member.preprocessing.chunks(alone, member.signal))) for member in members]
        domains = enumerate(map(Domain.parse, alone.domains.tolist()))
        return np.stack([self._step([x[[row]] for x in prepared], alone.signal, domain) for row, domain in domains])

    def _of_array(self, trial: np.ndarray, adapts: bool = True) -> np.ndarray:
        x, members = _checked(trial, self.signal), self.model.members
        if not self._bound:  # the first array, which gets a notice if its amplitude is implausible
            as_trial(x[0] * (gain := members[0].preprocessing.gain or 1), self.signal)
            if abs(np.log2(gain)) > 1 and abs(np.log2(ordinary_gain(amplitude(x)))) < abs(np.log2(gain)) / 2:
                notice(f"This array looks scaled already, and the model scales it by {gain:g}. Give it as recorded.")
            self._bound = [member.preprocessing.bind(self._named, member.signal, self._done) for member in members]
        return self._step([prepare(x) for prepare in self._bound], self._named, self._domain, adapts)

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
            self._lessons[subject] = _Lessons(self.model, subject, [embedding.shape[1] for embedding in found])
        self._lessons[subject].add(found, target)
        self._last = subject, []

    def _step(self, prepared: list[np.ndarray], signal: Signal, domain: Domain, adapts: bool = True) -> np.ndarray:
        steps = [stream.step(x, signal, domain, adapts) for stream, x in zip(self._streams, prepared, strict=True)]
        self._last, estimates = (domain.subject, [step[0] for step in steps]), [step[1] for step in steps]
        return estimates[0] if self.model.weights == [1] else self.model.combine(estimates)


class _Lessons:
    """One person's latest labelled trials. What they teach goes on top of the calibration that the person came with."""

    def __init__(self, model: Any, subject: str, sizes: list[int]) -> None:
        self.model, self.subject = model, subject
        self.layers = [calibration_of(member, size) for member, size in zip(model.members, sizes, strict=True)]
        self.start = copy.deepcopy(self.layers)
        self.rows: list[tuple[list[np.ndarray], np.ndarray, np.ndarray]] = []

    def add(self, found: list[Any], target: np.ndarray) -> None:
        task, embeddings, estimates = self.model.task, [], []
        for member, layer, embedding in zip(self.model.members, self.start, found, strict=True):
            with member.personalised([self.subject], 1):
                outputs = member.head.classifier(embedding)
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
    """One network's answers to prepared trials, and how many it has seen of each domain that was new to it."""

    def __init__(self, network: Any) -> None:
        self.network, self.seen = network, Counter[Domain]()
        self.layers, self.rosters = torch.nn.ModuleList(per_domain(network)), domain_rosters(network)

    def _answer(self, x: np.ndarray, signal: Signal, domain: Domain) -> tuple[torch.Tensor, torch.Tensor]:
        network, key = self.network, domain.key
        x = x if network.aligner is None else network.aligner(x, np.array([key]))
        inputs = torch.tensor(network._converted(x, signal)).to(network.backbone.scale)
        return network.answer(inputs, [domain.subject], [key])

    @torch.no_grad()
    def step(
        self, x: np.ndarray, signal: Signal, domain: Domain, adapts: bool = True
    ) -> tuple[torch.Tensor, np.ndarray]:
        """The embedding and the estimates. Only then does the trial count towards its domain's statistics."""
        known = domain not in self.seen and any(domain.key in roster for roster in self.rosters)
        source = domain if known or self.seen[domain] >= MIN_TRIALS else Domain(domain.subject, "")
        embedding, outputs = self._answer(x, signal, source)
        if adapts and not known:
            self.seen[domain] += 1
            if self.network.aligner is not None:
                self.network.aligner.observe(domain.key, [x])
            if self.layers:
                with domain_mode(self.layers, "update"):
                    self._answer(x, signal, domain)
        return embedding, self.network.task.estimates(self.network._finite(outputs.cpu().double().numpy()))[0]
