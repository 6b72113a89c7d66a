"""What every model can do, whether it is one network or a blend of several."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import torch
from torch import nn

from eegheads.backbones.feature_cache import FeatureMemo
from eegheads.data.fingerprints import Learned, joined
from eegheads.data.trials import Trials
from eegheads.errors import AdaptationNotice, EEGHeadsError, FewTrialsNotice, listing, notice, unheard
from eegheads.features import Domain, Signal
from eegheads.hub.caveats import Caveat, tell
from eegheads.hub.download import fetch_saved
from eegheads.hub.format import Saved
from eegheads.hub.privacy import belongs_to
from eegheads.hub.saveable import Saveable, Snapshot
from eegheads.layers.domains import domain_mode, per_domain
from eegheads.layers.roster import Roster
from eegheads.models.adaptation_checks import namesakes, one_state, one_state_caveat
from eegheads.models.adaptive import Adaptation, domain_rosters, fit_domains, meet_subjects, require_rest, visit
from eegheads.models.annotating import annotate_all
from eegheads.models.context import Context, notice_without_context
from eegheads.models.drift import differences
from eegheads.models.encoder import align_to
from eegheads.models.online import OnlinePredictor
from eegheads.models.recipe import Recipe
from eegheads.models.saving import load_subject, subject_to_saved
from eegheads.models.stream import Stream
from eegheads.models.trainer_support import TrainerConfig
from eegheads.signals.steps import Step
from eegheads.tasks.base import Task
from eegheads.tasks.classification import as_task
from eegheads.tasks.events import EventRule
from eegheads.utils.devices import Device, choose_device, device_of, placed
from eegheads.utils.moved import old_names

__getattr__ = old_names(__name__)


def require_trials(trials: Any) -> Trials:
    if not isinstance(trials, Trials):
        raise EEGHeadsError(f"Expected Trials, found {type(trials).__name__}. Use Trials.from_arrays or .load.")
    return trials


class Model(nn.Module, Saveable):
    """The base of `Network` and `Blend`.

    Every model predicts, adapts to people, runs online, and can be saved and pushed. What needs one network is
    described under `Network`. There a blend raises an error that points to its `members`.

    A *domain* is one session of one subject, named "subject/session". A model with input alignment or domain moments
    keeps statistics for each domain, which it can take from unlabelled trials.

    Attributes:
        task: What the outputs mean.
        evaluation: How the model was trained and how it scored. `fit` fills it, and the card shows it.
        adaptation: What `predict` does by default with a domain that it has not met; see `estimate`.
        filters: The filters and other steps that act on the continuous signal, before any that are a member's own.
        recipe: What the model was built or last fitted by, or None. A blend that was loaded has none.
        summary: What the training recordings were like, pooled over all of them, or None. `check` compares with it.
        event_rule: How `annotate` makes events of windows, or None for a model that has no background class.
        memo: Remembers the features of a frozen backbone while `fit` runs, and is otherwise None.

    Examples:
        >>> from tempfile import TemporaryDirectory
        >>> from eegheads import Model, build_model, fit, simulate
        >>> trials = simulate(subjects=4, trials_each=8, seconds=1)
        >>> known, new = trials[trials.subjects != "sim04"], trials[trials.subjects == "sim04"]
        >>> model = fit(build_model("scratch", known), known, "scratch", cv=0, epochs=1).model
        >>> model.labels, model.predict_proba(new).shape
        (['left', 'right'], (8, 2))
        >>> with TemporaryDirectory() as folder:
        ...     model.save_pretrained(folder)
        ...     again = Model.from_pretrained(folder)
        >>> again.predict(new).tolist() == model.predict(new).tolist()
        True
    """

    task: Task
    evaluation: dict[str, Any]
    adaptation: Adaptation
    filters: tuple[Step, ...]
    recipe: Recipe | None = None
    summary: dict[str, Any] | None = None
    event_rule: EventRule | None = None
    memo: FeatureMemo | None = None
    _context: Context | None = None

    _kinds: ClassVar[dict[str, type["Model"]]] = {}

    def __init_subclass__(cls, kind: str | None = None, **more: Any) -> None:
        """The class that names a `kind` opens what was saved under it: "blend", "model", or the name of a task."""
        super().__init_subclass__(**more)
        if kind is not None:
            Model._kinds[kind] = cls

    if TYPE_CHECKING:  # the stand-ins for the names of `Network`, which a type checker cannot see

        def __getattr__(self, name: str) -> Any: ...
        def __setattr__(self, name: str, value: Any) -> None: ...

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "task" not in state:  # pickled by a release that knew only classes
            state["task"] = as_task(state.pop("labels"))
            if "weights" in state:
                state["_weights"] = state.pop("weights")
            else:
                state |= {"config": TrainerConfig(), "tap": None, "calibration": None, "rehearsal": None}
        super().__setstate__(state)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({' + '.join(filter(None, self.parts.values()))}; {self.task})"

    @property
    def labels(self) -> list[Any]:
        """The name of each output, in the order of the columns of `predict_proba`."""
        return self.task.labels

    @labels.setter
    def labels(self, labels: Sequence[Any]) -> None:
        if len(labels) != len(self.labels):
            raise EEGHeadsError(
                f"The model has {len(self.labels)} {self.task.noun}, but {len(labels)} labels were given. "
                "Give one for each, or build another model."
            )
        for model in (each for each in self.modules() if isinstance(each, Model)):  # a blend's members too
            model.task = copy.copy(model.task)  # other models may share the old one
            model.task.labels = list(labels)

    @property
    def members(self) -> list[Any]:
        """The networks that answer. A single model is its own only member."""
        return [self]

    @property
    def weights(self) -> list[float]:
        """The factor on the outputs of each of `members`."""
        return [1.0]

    @property
    def context(self) -> int:
        """The windows on each side that count in an answer of `estimate`. `fit` sets it, and 0 switches it off."""
        return self._context.reach if self._context else 0

    @context.setter
    def context(self, reach: int) -> None:
        if reach not in (0, self.context):
            raise EEGHeadsError(f"A context has learned weights, so only 0 can be set. Fit with context={reach}.")
        self._context = self._context if reach else None

    @property
    def device(self) -> torch.device:
        """Where the model is."""
        return device_of(self)

    @property
    def signal(self) -> Signal:
        """The channels, rate and length of the trials that the model was built for.

        A blend's is that of its first member with the most channels. `auto` puts those at the data's rate first.
        """
        return max((member.backbone.signal for member in self.members), key=lambda signal: len(signal.ch_names))

    @property
    def parts(self) -> dict[str, str | None]:
        """The names of the "backbone", the "head" and the "adapter", which is None without a subject adapter."""
        kinds = zip(*((member.backbone, member.head, member.adapter) for member in self.members), strict=True)
        names = (" + ".join(dict.fromkeys(part.name for part in each if part is not None)) or None for each in kinds)
        return dict(zip(("backbone", "head", "adapter"), names, strict=True))

    @property
    def trained_on(self) -> list[Learned]:
        """The `subject`, `session` and `run` of all whose labels shaped a weight, with `marks` of their signal."""
        return joined(*(part.trained_on for member in self.members for part in (member.backbone, member.head)))

    def require_single(self, purpose: str) -> None:
        """Raise an error if the model is a blend.

        Args:
            purpose: What needs one network. The error message starts with it.
        """
        raise EEGHeadsError(
            f"{purpose} needs a single network, and this model is a blend, whose members each take an input of their "
            "own. Use one of model.members, or train one network with a recipe such as scratch."
        )

    # Answering

    def load_trials(self, data: str | Path, **reading: Any) -> Trials:
        """Read recordings, and cut them as the training data were cut.

        Args:
            data: A file, folder or anything else that `Trials.load` reads.
            **reading: Further arguments of `Trials.load`. Where they give no events or window, the model's own apply.
                Without `labels`, a regressor or multilabel model takes the columns that are named as its own labels, if
                the data have them.

        Returns:
            Trials that are ready for `predict`.
        """
        return self.members[0].load_trials(data, **reading)

    def filtered(self, trials: Trials) -> Trials:
        """Apply the filters that the training data went through. `predict` does this by itself.

        Args:
            trials: Any trials. A filter that they have been through already is not applied twice.

        Returns:
            The filtered trials, with their own channels and rate.
        """
        return require_trials(trials).with_filters(self.filters)

    def _estimate(self, trials: Trials, adaptation: Adaptation | None) -> np.ndarray:
        raise NotImplementedError

    def estimate(self, trials: Trials, adaptation: Adaptation | None = None, device: Device = None) -> np.ndarray:
        """The task's estimates: probabilities, or for regression the predicted numbers. The model does not change.

        Args:
            trials: Trials that have the model's channels, in any order and at any rate. They are filtered as the
                training data were. Longer trials are cropped, and shorter ones are refused. With a `context`, their
                `onsets` say which are neighbours.
            adaptation: Where the statistics of a new domain come from: all of its trials here ("offline", which is
                transductive), those before each trial ("online"), or the training data ("none"). The default is
                `model.adaptation`. Offline, a session that seems to hold one class only gets the training data's.
            device: Where to compute for this call, such as "cuda". By default, where the model is.

        Returns:
            An array of (trials, labels), with its columns in the order of `labels`.
        """
        with placed(self, device):
            estimates, caveats = self._checked_estimate(trials, adaptation)
        tell(caveats)
        return estimates

    def _checked_estimate(self, given: Trials, adaptation: Adaptation | None) -> tuple[np.ndarray, list[Caveat]]:
        trials = given if (adaptation or self.adaptation) == "online" else self.filtered(given)
        estimates, caveats = self._guarded_estimate(trials, adaptation)
        return estimates, self._doubts(given, trials) + caveats

    def _guarded_estimate(self, trials: Trials, adaptation: Adaptation | None) -> tuple[np.ndarray, list[Caveat]]:
        estimates, caveats = self._each_alone(trials, adaptation)
        if self._context is None or (adaptation or self.adaptation) == "online":
            notice_without_context(self, "Online, the model")
            return estimates, caveats
        return self._context(trials, estimates), caveats

    def _each_alone(self, trials: Trials, adaptation: Adaptation | None) -> tuple[np.ndarray, list[Caveat]]:
        estimates = self._estimate(trials, adaptation)
        if (adaptation or self.adaptation) == "none":
            return estimates, []
        lone, pooled = one_state(self, trials, estimates, online := (adaptation or self.adaptation) == "online")
        if online:  # no later trial may change an answer
            return estimates, one_state_caveat(trials, lone, "one_state_online")
        estimates[lone] = pooled
        return estimates, one_state_caveat(trials, lone)

    def _doubts(self, given: Trials, trials: Trials) -> list[Caveat]:
        """Members of a blend and untrained models have nothing to compare with, and do not say so each time."""
        if self.summary is None and "recipe" not in self.evaluation:
            return []
        return self.check(trials) + namesakes(self, given, trials)

    def check(self, trials: Trials) -> list[Caveat]:
        """Compare new recordings with the training data. `predict`, `adapt` and `evaluate` do this by themselves.

        It looks at the amplitude, the bandwidth and the reference of each recording, and for electrodes that hum, pop,
        are noisy or are flat. It measures about 24 seconds of each, so it can miss a fault that comes and goes.

        Args:
            trials: Trials that have the model's channels. Their labels are not read.

        Returns:
            A `Caveat` for each difference, which names the recordings and a remedy. The list is empty for data like the
            training data. A model without a `summary` gives one of the kind "cannot_check".
        """
        require_trials(trials)
        if self.summary is not None:
            return differences(self, trials)
        own = [member.check(trials) for member in self.members if member.summary is not None]
        return list({str(each): each for found in own for each in found}.values()) if own else [Caveat("cannot_check")]

    def predict_proba(self, trials: Trials, adaptation: Adaptation | None = None, device: Device = None) -> np.ndarray:
        """The probability of each label for each trial. A regressor has none, and raises an error.

        Args:
            trials: As in `estimate`.
            adaptation: As in `estimate`.
            device: As in `estimate`.

        Returns:
            An array of (trials, labels). For classification each row sums to one.
        """
        return self.task.probabilities(self.estimate(trials, adaptation, device))

    def predict(self, trials: Trials, adaptation: Adaptation | None = None, device: Device = None) -> np.ndarray:
        """The answer for each trial.

        Args:
            trials: As in `estimate`.
            adaptation: As in `estimate`.
            device: As in `estimate`.

        Returns:
            For classification, the classes as (trials,). For regression, numbers in the labels' own unit, as (trials,)
            for one target and (trials, targets) for several. For multilabel, 0 and 1 as (trials, labels).
        """
        return self.task.answers(self.estimate(trials, adaptation, device))

    def predict_subjects(
        self, trials: Trials, adaptation: Adaptation | None = None, device: Device = None
    ) -> dict[str, Any]:
        """One answer for each subject, from the mean of the estimates of their trials.

        Args:
            trials: As in `estimate`.
            adaptation: As in `estimate`.
            device: As in `estimate`.

        Returns:
            Each subject's name with a class, a number, or a list where there are several labels.
        """
        estimates, people = self.estimate(trials, adaptation, device), trials.identity.groups("subject")
        return dict(zip(people.names.tolist(), self.task.answers(people.mean(estimates)).tolist(), strict=True))

    def annotate(
        self,
        recording: Any,
        *,
        threshold: float | None = None,
        min_duration: float | None = None,
        merge_gap: float | None = None,
        stride: float | None = None,
        subject: str | None = None,
        adaptation: Adaptation | None = None,
        device: Device = None,
        **reading: Any,
    ) -> Any:
        """Find the events or stages in a whole recording. It is read a stretch at a time, so it may have any length.

        Args:
            recording: The path of one continuous recording, or an `mne.io.Raw`. Its own events play no part.
            threshold: In place of that of `event_rule`, for this call.
            min_duration: Likewise, the seconds that an event must last.
            merge_gap: Likewise, the longest gap in seconds that does not end an event.
            stride: Seconds from one window to the next. By default, as in training.
            subject: Whose recording this is, if the model knows them.
            adaptation: As in `estimate`. Offline, the statistics of a long recording are from an even sample of it.
            device: As in `estimate`.
            **reading: `unit`, `sfreq`, `rename`, `channels` and `allow_gaps`, as in `Trials.load`.

        Returns:
            `mne.Annotations` in seconds from the first sample. They hold the events without the background, or for a
            model that has no background, each run of one class.
        """
        changes = {"threshold": threshold, "min_duration": min_duration, "merge_gap": merge_gap}
        with placed(self, device):
            return annotate_all(self, recording, changes, stride, subject, adaptation, reading, True)[0].annotations()

    def combine(self, probabilities: Sequence[np.ndarray]) -> np.ndarray:
        """Join the estimates of the `members` into those of the model, by their `weights`.

        Args:
            probabilities: What `estimate` gives for each member, each as (trials, labels).

        Returns:
            The model's estimates as (trials, labels).
        """
        outputs = (weight * self.task.outputs(each) for weight, each in zip(self.weights, probabilities, strict=True))
        return self.task.estimates(np.sum(list(outputs), 0))

    def _embed(self, trials: Trials) -> np.ndarray:
        raise NotImplementedError

    def embed(self, trials: Trials, device: Device = None) -> np.ndarray:
        """A vector for each trial. New domains are met as `predict` meets them offline, unless `adaptation` is "none".

        Args:
            trials: As in `estimate`.
            device: As in `estimate`.

        Returns:
            The head's pooled vectors as (trials, size). A blend gives its members' weighted outputs side by side, as
            (trials, members × labels).
        """
        with placed(self, device):
            return self._embed(trials)

    def online(
        self, signal: Signal | None = None, subject: str | None = None, session: str | None = None
    ) -> OnlinePredictor:
        """A predictor for one trial at a time. It works on a copy of the model, and can `learn` from labels.

        Args:
            signal: The channels, rate and length of the arrays to come, if they are not the model's own.
            subject: Whose trials these are, if the model knows them. Their adapter and calibration are then used.
            session: The session of that subject's arrays. By default it is the last that the model knows, by name. A
                new name gets statistics of its own as the trials arrive.

        Returns:
            The predictor, whose `predict` takes one array of (channels, samples); see its `estimate`.
        """
        return OnlinePredictor(self, signal, subject, session)

    def stream(
        self,
        ch_names: Sequence[str],
        sfreq: float,
        step: float = 0.25,
        threshold: float | None = 0.8,
        subject: str | None = None,
        session: str | None = None,
        flat: Sequence[str] = (),
    ) -> Stream:
        """Open a stream, which takes a live signal in chunks and answers at each step from the past alone.

        Args:
            ch_names: The name of each row of the chunks. Channels that the model does not read are ignored.
            sfreq: The sampling rate of the chunks in hertz.
            step: The seconds from one answer to the next. A window is as long as the model's trials.
            threshold: The least probability at which an answer has a label. With several labels, each must be that
                surely present or absent. None always gives a label.
            subject: As in `online`.
            session: As in `online`.
            flat: Those of `ch_names` that are flat by design, such as a recorded reference, and so are not dead.

        Returns:
            The stream, whose `push` takes a chunk and gives the answers. This model does not change.
        """
        return Stream(self, ch_names, sfreq, step, threshold, subject, session, flat)

    # People and their sessions

    @property
    def adaptive(self) -> bool:
        """Whether the model keeps statistics for each domain."""
        return any(map(domain_rosters, self.members))

    @property
    def subjects(self) -> list[str]:
        """The people who have weights or statistics of their own here."""
        parts = [part for member in self.members for part in (member.adapter, member.calibration) if part is not None]
        personal = {name for part in parts for name in part.people.names}
        return sorted(personal | {Domain.parse(key).subject for key in self.known_domains})

    @property
    def known_domains(self) -> set[str]:
        """The domains that have statistics of their own here, each as "subject/session"."""
        return {key for member in self.members for roster in domain_rosters(member) for key in roster.names}

    def new_domains(self, trials: Trials) -> list[str]:
        """The domains that the model would have to adapt to.

        Args:
            trials: Trials of any people.

        Returns:
            The sorted names of those of their domains that lack statistics here; none if the model is not `adaptive`.
        """
        adaptive = list(filter(None, map(domain_rosters, self.members)))
        keys = np.unique(trials.domains).tolist() if adaptive else []
        return [key for key in keys if not all(any(key in roster for roster in rosters) for rosters in adaptive)]

    def adapt(self, trials: Trials) -> Self:
        """Fit and keep what new people and sessions need: their alignment, moments and features of rest.

        It reads no label, and leaves the people and sessions that the model knows alone. If there is nothing to fit, a
        notice says so. A session that seems to hold one class only is left out. To learn from a person's labels, use
        `fit_subject`.

        Args:
            trials: Trials of the newcomers. A session needs at least four, and a hypernetwork needs `trials.rest`.

        Returns:
            This model, changed in place.
        """
        given, trials = trials, self.filtered(trials)
        for member in self.members:
            require_rest(member, trials, everyone=False)
        lone = np.zeros(len(trials), bool)
        if (self.summary or {}).get("outputs") and self.new_domains(trials):
            with unheard(AdaptationNotice, FewTrialsNotice):
                lone = one_state(self, trials, self._estimate(trials, "offline"))[0]
        tell(self._doubts(given, trials) + one_state_caveat(trials, lone))
        if not (lone.all() or self.meet(trials[~lone])):
            needy = self.adaptive or any(member.adapter and member.adapter.needs_rest for member in self.members)
            reason = "there is no one new to fit" if needy else "the model has no alignment or moments"
            notice(f"Nothing was adapted: {reason}.")
        return self

    def meet(self, trials: Trials) -> list[str]:
        """Fit and keep what `adapt` does, but raise no error where rest is missing, and say who was added.

        Args:
            trials: Trials of the newcomers. Their labels are not read.

        Returns:
            The names of the subjects and domains that were added.
        """
        trials = self.filtered(trials)
        added = (meet_subjects(member, trials) + fit_domains(member, trials) for member in self.members)
        return list(dict.fromkeys(name for names in added for name in names))

    @contextmanager
    def visiting(self, trials: Trials, adaptation: Adaptation | None = None) -> Iterator[list[str]]:
        """Adapt to whoever is new for the length of a `with` block, and then forget them again.

        Args:
            trials: Trials of the visitors. Their labels are not read.
            adaptation: With "none", no statistics are fitted for new domains. The default is `model.adaptation`.

        Returns:
            A context manager that gives the names of the domains that were fitted.
        """
        trials = self.filtered(trials)
        with ExitStack() as visits:
            fitted = [visits.enter_context(visit(member, trials, adaptation)) for member in self.members]
            yield sorted({key for keys in fitted for key in keys})

    def update(self, trials: Trials) -> None:
        """Fold more trials into the running statistics of their domains, whether those are known or new.

        Args:
            trials: The trials. Their labels are not read.
        """
        self.align_to(trials := self.filtered(trials), np.unique(trials.domains).tolist())
        for member in filter(per_domain, self.members):
            with domain_mode(member, "update"):
                member.logits(member.prepare(trials))

    def align_to(self, trials: Trials, domains: Sequence[str]) -> None:
        """Fold trials into the statistics of the input alignment. A model without alignment does nothing.

        Args:
            trials: The trials. Their labels are not read.
            domains: Which of their domains to use, each as "subject/session".
        """
        trials = self.filtered(trials)
        for member in self.members:
            align_to(member, trials, domains)

    def require_subject(self, subject: str) -> None:
        """Raise an error that lists the known people, unless this one is among them.

        Args:
            subject: A name that should be in `subjects`.
        """
        if subject not in (known := self.subjects):
            raise EEGHeadsError(f"The model knows no subject {subject!r}. It knows: {listing(known)}.")
        if doubles := [name for name in known if Domain.parse(name).subject == subject]:
            notice(f"{listing(doubles)}: taken for other people than {subject}. In an old file they may be sessions.")

    def remove_subject(self, subject: str) -> None:
        """Forget one person's own weights, calibration and statistics. What they taught the shared weights stays.

        Args:
            subject: A name from `subjects`.
        """
        self.require_subject(subject)
        for roster in (module for module in self.modules() if isinstance(module, Roster)):
            roster.remove(filter(belongs_to(subject), roster.names))
        for part in (part for member in self.members for part in (member.backbone, member.head)):
            nameless = {"subject": "", "session": "", "run": ""}  # the marks stay, since the weights do
            part.trained_on = [each | nameless if each["subject"] == subject else each for each in part.trained_on]

    def add_adapter(self, name: str, **options: Any) -> Self:
        """Give each subject weights of their own. A fresh adapter changes no answer.

        Args:
            name: An adapter such as "subject-lora", a preset such as "subject-lora-small", or a preset's .toml file.
            **options: The adapter's options, such as `rank`.

        Returns:
            This model, changed in place. In a blend, each member gets an adapter.
        """
        raise NotImplementedError

    def subject_adapter(self, subject: str) -> Snapshot:
        """Take out all that belongs to one person: their weights, calibration and the statistics of their sessions.

        Args:
            subject: A name from `subjects`.

        Returns:
            A copy that has `save_pretrained` and `push_to_hub`. `load_subject` reads it back.
        """
        self.require_subject(subject)
        parts = [subject_to_saved(member, subject) for member in self.members]
        alone = self.members == [self]
        return Snapshot(parts[0] if alone else Saved.of_members({"kind": "subject", "subject": subject}, parts))

    def load_subject(self, source: str | Path, **hub: Any) -> str:
        """Add a person whom `subject_adapter` saved. It must have come from a model with the same shared weights.

        Args:
            source: A folder or a Hub id.
            **hub: As in `from_pretrained`.

        Returns:
            The person's name. Their trials must carry that name to get their weights.
        """
        return load_subject(self, fetch_saved(source, **hub), source)

    def merged(self, subject: str | None = None) -> Self:
        """A plain copy, with any shared LoRA and one person's adapter folded into the ordinary weights.

        Args:
            subject: Whose weights and calibration to fold in; everyone else is then removed from the copy. With None,
                the copy gets the weights that serve a stranger.

        Returns:
            The copy, in evaluation mode. This model does not change.
        """
        if subject is not None:
            self.require_subject(subject)
        plain = copy.deepcopy(self).eval()
        for member in plain.members:
            member._merge(subject if subject in member.subjects else None)
        for other in set(plain.subjects) - {subject} if subject is not None else ():
            plain.remove_subject(other)
        return plain

    # Loading

    @classmethod
    def from_pretrained(
        cls, source: str | Path, backbone: nn.Module | str | Path | None = None, device: Device = "cpu", **hub: Any
    ) -> "Model":
        """Load a whole model, or a head, LoRA or hypernetwork together with the backbone that it names.

        Args:
            source: A folder or a Hub id.
            backbone: The backbone of a part that was saved alone, where that backbone is not published. For a backbone
                that was made by `AutoBackbone.from_module`, give the torch module again.
            device: "cpu", "cuda", "cuda:N", "mps", or "auto" for the best of those.
            **hub: huggingface-hub's `revision`, `token`, `cache_dir`, `local_files_only` and `force_download`.

        Returns:
            The model in evaluation mode. It is of the kind that was saved, whichever class this is called on.
        """
        chosen = None if device == "cpu" and isinstance(backbone, nn.Module) else choose_device(device)
        model = cls.from_content(fetch_saved(source, **hub), source, backbone, **hub)
        return model if chosen is None else model.to(chosen)

    @classmethod
    def from_content(cls, saved: Saved, source: object, backbone: Any = None, **hub: Any) -> "Model":
        """Do the work of `from_pretrained` on content that has been read already.

        Args:
            saved: A config with its tensors, as `to_saved` gives them.
            source: Where they came from, for error messages.
            backbone: As in `from_pretrained`.
            **hub: As in `from_pretrained`.

        Returns:
            The model in evaluation mode.
        """
        task = saved.config.get("task")
        name = "blend" if saved.config["kind"] == "blend" else task.get("name") if isinstance(task, dict) else None
        kind = cls._kinds.get(str(name), cls._kinds["model"])
        return (cls if issubclass(cls, kind) else kind)._rebuild(saved, source, backbone, **hub)

    @classmethod
    def _rebuild(cls, saved: Saved, source: object, backbone: Any, **hub: Any) -> "Model":
        raise NotImplementedError
