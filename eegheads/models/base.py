"""What every model can do, whether it is one network or a blend of several."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from eegheads.adapters.base import SubjectAdapter
from eegheads.backbones.base import Backbone
from eegheads.backbones.memo import FeatureMemo
from eegheads.data.preprocessing import Preprocessing
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, listing
from eegheads.features import Features, Signal
from eegheads.heads.base import Head
from eegheads.hub.download import fetch_saved
from eegheads.hub.format import Saved
from eegheads.hub.saveable import Saveable, Snapshot
from eegheads.layers.aligner import Aligner
from eegheads.layers.calibration import Calibration
from eegheads.layers.layer_tap import LayerChoice, LayerTap
from eegheads.models.adaptive import Adaptation
from eegheads.models.auto import rebuilding
from eegheads.models.encoder import Inputs
from eegheads.models.online import OnlinePredictor
from eegheads.models.smoothing import Switch, TrainerConfig
from eegheads.tasks.base import Task
from eegheads.tasks.classification import as_task
from eegheads.tasks.subjects import subject_means
from eegheads.utils.devices import Device, choose_device, device_of, placed


class Model(nn.Module, Saveable):
    """The base of `EEGClassifier`, `EEGRegressor` and `Blend`.

    Every method works on each of them, or raises an error that says why not.
    A *domain* is one session of one subject. A model with alignment or domain moments keeps statistics for each.
    """

    #: What the outputs mean.
    task: Task
    #: How the model was trained and how it scored.
    evaluation: dict[str, Any]
    #: What `predict` does with a domain that it has not met.
    adaptation: Adaptation
    # The parts of one network. A blend has none of its own, and says so.
    backbone: Backbone
    head: Head
    adapter: SubjectAdapter | None
    aligner: Aligner | None
    #: What `read_layer` put in place, if anything. Its `shares` are those of a learned mix.
    tap: LayerTap | None
    #: The closed-form corrections that `fit_subject` made for people, if any.
    calibration: Calibration | None
    #: How to weigh those corrections, by the number of trials. None unless the model was fitted in closed form.
    rehearsal: list[list[float]] | None
    preprocessing: Preprocessing
    tied_curvature: bool
    #: What the transformers Trainer reads from a model.
    config: TrainerConfig
    #: Remembers the features of a frozen backbone while `fit` runs.
    memo: FeatureMemo | None = None

    _kinds: ClassVar[dict[str, type["Model"]]] = {}

    def __init_subclass__(cls, kind: str | None = None, **more: Any) -> None:
        """The class that names a `kind` opens what was saved under it: "blend", "model", or the name of a task."""
        super().__init_subclass__(**more)
        if kind is not None:
            Model._kinds[kind] = cls

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "task" not in state:  # pickled by a release that knew only classes
            state["task"] = as_task(state.pop("labels"))
            state |= (
                {"_weights": state.pop("weights")}
                if "weights" in state
                else {"config": TrainerConfig(), **dict.fromkeys(("tap", "calibration", "rehearsal"))}
            )
        super().__setstate__(state)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._contents()}; {self.task})"

    def _contents(self) -> str:
        raise NotImplementedError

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
    def members(self) -> list["Model"]:
        """The networks that answer. A single model is its own only member."""
        return [self]

    @property
    def weights(self) -> list[float]:
        """The factor on the outputs of each of `members`."""
        return [1.0]

    @property
    def device(self) -> torch.device:
        """Where the model is."""
        return device_of(self)

    @property
    def signal(self) -> Signal:
        """The channels, rate and length of the trials that the model was built for."""
        raise NotImplementedError

    @property
    def parts(self) -> dict[str, str | None]:
        """The names of the backbone, the head and the subject adapter."""
        raise NotImplementedError

    # Answering

    def load_trials(self, data: str | Path, **reading: Any) -> Trials:
        """`Trials.load` of `data`, with the model's own events and window wherever `reading` gives none."""
        raise NotImplementedError

    def filtered(self, trials: Trials) -> Trials:
        """`trials` after the filters that the training data went through."""
        raise NotImplementedError

    def _estimate(self, trials: Trials, adaptation: Adaptation | None) -> np.ndarray:
        raise NotImplementedError

    def estimate(self, trials: Trials, adaptation: Adaptation | None = None, device: Device = None) -> np.ndarray:
        """The task's estimates as (trials, labels), such as probabilities. The model itself does not change.

        Args:
            trials: Trials of any rate and order of channels. They are filtered as the training data were.
            adaptation: Where the statistics of a new domain come from: all of its trials here ("offline"), those before
                each trial ("online"), or the training data ("none"). The default is the recipe's choice.
            device: Where to compute for this call. By default, where the model is.
        """
        with placed(self, device):
            return self._estimate(trials, adaptation)

    def predict_proba(self, trials: Trials, adaptation: Adaptation | None = None, device: Device = None) -> np.ndarray:
        """Probabilities as (trials, labels). `trials`, `adaptation` and `device` are as in `estimate`."""
        return self.task.probabilities(self.estimate(trials, adaptation, device))

    def predict(self, trials: Trials, adaptation: Adaptation | None = None, device: Device = None) -> np.ndarray:
        """The answer for each trial: a class, a number, or a row of numbers or of 0 and 1 if there are several labels.

        `trials`, `adaptation` and `device` are as in `estimate`.
        """
        return self.task.answers(self.estimate(trials, adaptation, device))

    def predict_subjects(
        self, trials: Trials, adaptation: Adaptation | None = None, device: Device = None
    ) -> dict[str, Any]:
        """One answer for each subject, by name, from the mean of the estimates of their trials.

        `trials`, `adaptation` and `device` are as in `estimate`.
        """
        means = subject_means(self.estimate(trials, adaptation, device), trials.subjects)
        return dict(zip(map(str, np.unique(trials.subjects)), self.task.answers(means).tolist(), strict=True))

    def combine(self, probabilities: Sequence[np.ndarray]) -> np.ndarray:
        """The model's estimates, from the `probabilities` or other estimates of each of its `members`."""
        outputs = (weight * self.task.outputs(each) for weight, each in zip(self.weights, probabilities, strict=True))
        return self.task.estimates(np.sum(list(outputs), 0))

    def _embed(self, trials: Trials) -> np.ndarray:
        raise NotImplementedError

    def _embed_and_answer(self, trials: Trials) -> tuple[np.ndarray, np.ndarray]:
        """The head's embeddings, and the estimates without any closed-form calibration."""
        raise NotImplementedError

    def embed(self, trials: Trials, device: Device = None) -> np.ndarray:
        """A vector for each of `trials`: the head's pooled one, or for a blend its members' weighted outputs.

        New domains are met as `predict` meets them offline. `device` is as in `estimate`.
        """
        with placed(self, device):
            return self._embed(trials)

    def online(
        self, signal: Signal | None = None, subject: str | None = None, session: str | None = None
    ) -> OnlinePredictor:
        """A predictor for one trial at a time, which works on a copy of the model and can `learn` from labels.

        Args:
            signal: The rate, channels and length of the arrays to come, if not the model's own.
            subject: Whose trials these are, if the model knows them. Their adapter and calibration are then used.
            session: The session of that subject's arrays. By default, the last that the model knows. A new name gets
                statistics of its own as the trials arrive.
        """
        return OnlinePredictor(self, signal, subject, session)

    # People and sessions

    @property
    def adaptive(self) -> bool:
        """Whether the model keeps statistics for each domain."""
        return any(member.adaptive for member in self.members)

    @property
    def subjects(self) -> list[str]:
        """The people who have weights or statistics of their own here."""
        return sorted({name for member in self.members for name in member.subjects})

    @property
    def known_domains(self) -> set[str]:
        """The domains that have statistics of their own here, each as "subject/session"."""
        return {name for member in self.members for name in member.known_domains}

    def new_domains(self, trials: Trials) -> list[str]:
        """The domains of `trials` that the model would have to adapt to."""
        return sorted({name for member in self.members for name in member.new_domains(trials)})

    def adapt(self, trials: Trials) -> Self:
        """Fit and keep what the new people and sessions of `trials` need: alignment, moments and features of rest.

        Reads no label, and leaves those that the model knows alone.
        """
        raise NotImplementedError

    def meet(self, trials: Trials) -> list[str]:
        """`adapt` to `trials`, and return the names of the subjects and domains that were added."""
        raise NotImplementedError

    def visiting(self, trials: Trials, adaptation: Adaptation | None = None) -> AbstractContextManager[list[str]]:
        """Adapt to whoever is new among `trials`, yield the names of their domains, and forget them again.

        `adaptation` is as in `estimate`.
        """
        raise NotImplementedError

    def update(self, trials: Trials) -> None:
        """Fold unlabelled `trials` into the running statistics of their domains."""
        raise NotImplementedError

    def align_to(self, trials: Trials, domains: Sequence[str]) -> None:
        """Fold `trials` into the input alignment of the named `domains`."""
        raise NotImplementedError

    def require_subject(self, subject: str) -> None:
        """Raise an error that lists the known people, unless `subject` is among them."""
        if subject not in self.subjects:
            raise EEGHeadsError(f"The model knows no subject {subject!r}. It knows: {listing(self.subjects)}.")

    def remove_subject(self, subject: str) -> None:
        """Forget the weights and statistics of `subject`."""
        raise NotImplementedError

    def add_adapter(self, name: str, **options: Any) -> Self:
        """Give each subject weights of their own. A fresh adapter changes no answer.

        `name` is that of an adapter or a preset, and `options` are the adapter's.
        """
        raise NotImplementedError

    def subject_adapter(self, subject: str) -> Snapshot:
        """All that is the own of one `subject`, ready for `save_pretrained` or `push_to_hub`."""
        self.require_subject(subject)
        return Snapshot(self._subject_to_saved(subject))

    def _subject_to_saved(self, subject: str) -> Saved:
        raise NotImplementedError

    def load_subject(self, source: str | Path, **hub: Any) -> str:
        """Add the person that `subject_adapter` saved, and return their name.

        `source` is a folder or a Hub id, and `hub` takes huggingface-hub's usual arguments.
        """
        saved = fetch_saved(source, **hub)
        if saved.config["kind"] != "subject":
            raise EEGHeadsError(
                f"{source} holds a {saved.config['kind']}, not one person's adapter. Use from_pretrained."
            )
        with rebuilding(source, saved):
            parts = saved.members()
        if len(parts) != len(self.members):
            raise EEGHeadsError(
                f"The adapter in {source} was made in a model of {len(parts)} members, and this one has "
                f"{len(self.members)}. Load the model that it came from."
            )
        for member, part in zip(self.members, parts, strict=True):  # all are checked before any changes
            member._check_subject(part, source)
        for member, part in zip(self.members, parts, strict=True):
            member._take_subject(part, source)
        return str(parts[0].config["subject"])

    def _check_subject(self, saved: Saved, source: object) -> None:
        raise NotImplementedError

    def _take_subject(self, saved: Saved, source: object) -> None:
        raise NotImplementedError

    def merged(self, subject: str | None = None) -> Self:
        """A plain copy with any shared LoRA and the weights of one `subject` (None: a stranger's) folded in."""
        raise NotImplementedError

    # Loading

    @classmethod
    def from_pretrained(
        cls, source: str | Path, backbone: nn.Module | str | Path | None = None, device: Device = "cpu", **hub: Any
    ) -> "Model":
        """Load a whole model, or a head, LoRA or hypernetwork with the backbone that it names, in evaluation mode.

        What comes back is of the class that was saved, whichever class this is called on.

        Args:
            source: A folder or a Hub id.
            backbone: The backbone of a part that was saved alone, where that backbone is not published. Or the torch
                module of a backbone that was made by `AutoBackbone.from_module`.
            device: "cpu", "cuda", "cuda:N", "mps", or "auto" for the best of those.
            **hub: huggingface-hub's `revision`, `token`, `cache_dir`, `local_files_only` and `force_download`.
        """
        chosen = None if device == "cpu" and isinstance(backbone, nn.Module) else choose_device(device)
        model = cls.from_content(fetch_saved(source, **hub), source, backbone, **hub)
        return model if chosen is None else model.to(chosen)

    @classmethod
    def from_content(cls, saved: Saved, source: object, backbone: Any = None, **hub: Any) -> "Model":
        """`from_pretrained` for the content `saved` that was read from `source`, with its `backbone` and `hub`."""
        task = saved.config.get("task")
        name = "blend" if saved.config["kind"] == "blend" else task.get("name") if isinstance(task, dict) else None
        kind = cls._kinds.get(str(name), cls._kinds["model"])
        return (cls if issubclass(cls, kind) else kind)._rebuild(saved, source, backbone, **hub)

    @classmethod
    def _rebuild(cls, saved: Saved, source: object, backbone: Any, **hub: Any) -> "Model":
        raise NotImplementedError

    # What only one network can do

    @property
    def accepts_loss_kwargs(self) -> Switch:
        """For the transformers Trainer: whether it should pass `num_items_in_batch`."""
        return self.config.new_trainer(self.task.independent)

    def require_single(self, purpose: str) -> None:
        """Raise an error if the model is a blend. `purpose` names what needs one network."""

    def _refusal(self, purpose: str) -> EEGHeadsError:
        return EEGHeadsError(
            f"{purpose} needs a single network, and this model is a blend, whose members each take an input of their "
            "own. Use one of model.members, or train one network with a recipe such as scratch."
        )

    def forward(
        self,
        x: Tensor,
        labels: Tensor | None = None,
        subjects: Any = None,
        domains: Any = None,
        num_items_in_batch: Tensor | int | None = None,
    ) -> Any:
        """Outputs for `x` as `prepare` gives it, or with `labels` a dict of `loss` and `logits`.

        `subjects` and `domains` name each trial's person and session. A transformers Trainer that smooths labels
        passes `num_items_in_batch`, the number of trials in a whole step, and always gets a dict.
        """
        raise self._refusal("Calling the model")

    def outputs(self, x: Tensor, subjects: Any = None, domains: Any = None) -> Tensor:
        """What the head gives for `x`, `subjects` and `domains`: as `forward`, but a regressor's are standardised."""
        raise self._refusal("outputs")

    def prepare(self, trials: Trials) -> Inputs:
        """`trials` as the network takes them: filtered, matched by channel, resampled, aligned and scaled."""
        raise self._refusal("prepare")

    def aligned(self, trials: Trials) -> Iterator[np.ndarray]:
        """Chunks of `trials` after every step of `prepare` that comes before the backbone's own."""
        raise self._refusal("aligned")

    def features(self, x: Tensor, subjects: Any = None, domains: Any = None) -> Features:
        """The backbone's features. `x`, `subjects` and `domains` are as in `forward`."""
        raise self._refusal("features")

    def logits(self, inputs: Inputs) -> Tensor:
        """The `outputs` (trials, labels) on the CPU, for `inputs` from `prepare`, in evaluation mode."""
        raise self._refusal("logits")

    def personalised(self, subjects: Any, count: int) -> AbstractContextManager[None]:
        """While this lasts, backbone and head give each of `count` trials the weights of its entry in `subjects`."""
        raise self._refusal("personalised")

    def calibrate(self, trials: Trials) -> None:
        """Take from the training `trials` all that is not learned by gradient, such as the scale and the alignment."""
        raise self._refusal("calibrate")

    def use_alignment(self, name: str, options: Mapping[str, Any] | None = None) -> None:
        """Choose the input alignment that `calibrate` will fit, by `name` (none, ea or stma) and `options`."""
        raise self._refusal("use_alignment")

    def read_layer(self, layer: LayerChoice) -> Self:
        """Give the head the tokens after block number `layer`, counted from 1, or with "mix" a learned mix of all."""
        raise self._refusal("read_layer")

    def tie_curvature(self) -> None:
        """Let a hyperbolic head use the curvature of a hyperbolic backbone. Other pairs have nothing to tie."""
        raise self._refusal("tie_curvature")

    def add_lora(self, **options: Any) -> Self:
        """Wrap one LoRA for everyone around the backbone, and freeze the rest. `options` are a recipe's [lora]."""
        raise self._refusal("add_lora")

    def shared_lora(self) -> Snapshot:
        """The shared LoRA in peft's format, with the head and without the base backbone."""
        raise self._refusal("shared_lora")
