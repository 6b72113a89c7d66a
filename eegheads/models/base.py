"""What every model can do, whether it is one network or a blend of several."""

import copy
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import nn

from eegheads.adapters.base import SubjectAdapter
from eegheads.backbones.base import Backbone
from eegheads.backbones.feature_cache import FeatureMemo
from eegheads.data.preprocessing import Preprocessing
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError
from eegheads.features import Signal
from eegheads.heads.base import Head
from eegheads.hub.download import fetch_saved
from eegheads.hub.format import Saved
from eegheads.hub.saveable import Saveable
from eegheads.layers.aligner import Aligner
from eegheads.layers.calibration import Calibration
from eegheads.layers.layer_tap import LayerTap
from eegheads.models.adaptive import Adaptation
from eegheads.models.network import NetworkMethods
from eegheads.models.online import OnlinePredictor
from eegheads.models.people import PeopleMethods
from eegheads.models.trainer_support import Switch, TrainerConfig
from eegheads.tasks.base import Task
from eegheads.tasks.classification import as_task
from eegheads.tasks.subjects import subject_means
from eegheads.utils.devices import Device, choose_device, device_of, placed


class Model(PeopleMethods, NetworkMethods, nn.Module, Saveable):
    """The base of `EEGClassifier`, `EEGRegressor` and `Blend`.

    Every model predicts, adapts to people, runs online, and can be saved and pushed. Some attributes and methods need
    one network, and are marked "Not on a blend". There a blend raises an error that points to its `members`.

    A *domain* is one session of one subject, named "subject/session". A model with input alignment or domain moments
    keeps statistics for each domain, which it can take from unlabelled trials.

    Attributes:
        task: What the outputs mean.
        evaluation: How the model was trained and how it scored. `fit` fills it, and the card shows it.
        adaptation: What `predict` does by default with a domain that it has not met; see `estimate`.
        backbone: Turns a trial into tokens. Not on a blend.
        head: Turns tokens into outputs. Not on a blend.
        adapter: The subject adapter, or None. Not on a blend.
        aligner: The input alignment with its statistics, or None. Not on a blend.
        tap: What `read_layer` put in place, or None. For a learned mix, `tap.shares` says how much each block counts.
            Not on a blend.
        calibration: The closed-form corrections that `fit_subject` made for people, or None. Not on a blend.
        rehearsal: How to weigh those corrections, by the number of trials. It is None unless the model was fitted in
            closed form. Not on a blend.
        preprocessing: The events, window and filters of the training data. Not on a blend.
        tied_curvature: Whether the head uses the backbone's curvature; see `tie_curvature`. Not on a blend.
        config: What the transformers Trainer reads from a model. The model's own settings are in `to_saved`. Not on a
            blend.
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
    # The parts of one network. A blend has none of its own, and says so.
    backbone: Backbone
    head: Head
    adapter: SubjectAdapter | None
    aligner: Aligner | None
    tap: LayerTap | None
    calibration: Calibration | None
    rehearsal: list[list[float]] | None
    preprocessing: Preprocessing
    tied_curvature: bool
    config: TrainerConfig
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
        """The names of the "backbone", the "head" and the "adapter", which is None without a subject adapter."""
        raise NotImplementedError

    @property
    def accepts_loss_kwargs(self) -> Switch:
        """For the transformers Trainer: whether it should pass `num_items_in_batch` to `forward`. Not on a blend."""
        return self.config.new_trainer(self.task.independent)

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
        raise NotImplementedError

    def filtered(self, trials: Trials) -> Trials:
        """Apply the filters that the training data went through. `predict` does this by itself.

        Args:
            trials: Any trials. A filter that they have been through already is not applied twice.

        Returns:
            The filtered trials, with their own channels and rate.
        """
        raise NotImplementedError

    def _estimate(self, trials: Trials, adaptation: Adaptation | None) -> np.ndarray:
        raise NotImplementedError

    def estimate(self, trials: Trials, adaptation: Adaptation | None = None, device: Device = None) -> np.ndarray:
        """The task's estimates: probabilities, or for regression the predicted numbers. The model does not change.

        Args:
            trials: Trials that have the model's channels, in any order and at any rate. They are filtered as the
                training data were. Longer trials are cropped, and shorter ones are refused.
            adaptation: Where the statistics of a new domain come from: all of its trials here ("offline", which is
                transductive), those before each trial ("online"), or the training data ("none"). The default is
                `model.adaptation`.
            device: Where to compute for this call, such as "cuda". By default, where the model is.

        Returns:
            An array of (trials, labels), with its columns in the order of `labels`.
        """
        with placed(self, device):
            return self._estimate(trials, adaptation)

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
        means = subject_means(self.estimate(trials, adaptation, device), trials.subjects)
        return dict(zip(map(str, np.unique(trials.subjects)), self.task.answers(means).tolist(), strict=True))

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

    def _embed_and_answer(self, trials: Trials) -> tuple[np.ndarray, np.ndarray]:
        """The head's embeddings, and the estimates without any closed-form calibration."""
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
            The predictor, whose `predict` takes one array of (channels, samples) in microvolts.
        """
        return OnlinePredictor(self, signal, subject, session)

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
