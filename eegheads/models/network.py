"""A backbone and a head, with the labels and preprocessing that make them one model."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from functools import partial, wraps
from pathlib import Path
from typing import Any, ClassVar, Self, TypeVar, get_args

import numpy as np
import torch
from torch import Tensor

from eegheads.adapters.base import SubjectAdapter
from eegheads.adapters.shared_lora import add_lora, merge_lora
from eegheads.backbones.base import INFERENCE_BATCH, Backbone
from eegheads.data.metadata import labels_from
from eegheads.data.preprocessing import Preprocessing
from eegheads.data.trials import Trials
from eegheads.errors import AdaptationNotice, EEGHeadsError, listing, notice, unknown
from eegheads.features import Features
from eegheads.heads.base import Head, centred, centring_of
from eegheads.hub.format import DIVERGED, Saved, require_finite
from eegheads.hub.saveable import Snapshot
from eegheads.layers.aligner import Aligner
from eegheads.layers.calibration import Calibration
from eegheads.layers.domains import per_domain
from eegheads.layers.layer_tap import LayerChoice, LayerTap
from eegheads.layers.lorentz import Space
from eegheads.layers.modes import evaluating
from eegheads.layers.roster import names_of
from eegheads.models.adaptive import Adaptation, meet_subjects, require_rest, visit
from eegheads.models.auto import create_adapter
from eegheads.models.base import Model
from eegheads.models.contract import Contract
from eegheads.models.encoder import Encoder, Inputs, fit_moments
from eegheads.models.saving import from_saved, to_saved
from eegheads.models.trainer_support import Switch, TrainerConfig, carrying
from eegheads.signals.steps import Step
from eegheads.utils.moved import old_names

__getattr__ = old_names(__name__)
_Class = TypeVar("_Class", bound=type)


def _with_stand_ins(network: _Class) -> _Class:
    """Give `Model` each public name that only a network has, so that a blend refuses it and says what to do."""

    def refusing(method: Callable[..., Any], purpose: str) -> Callable[..., Any]:
        return wraps(method)(lambda self, *arguments, **keywords: Model.require_single(self, purpose))

    for name, method in inspect.getmembers(network, inspect.isfunction):
        if name == "forward" or not (name.startswith("_") or name in dir(Model)):
            setattr(Model, name, refusing(method, "Calling the model" if name == "forward" else name))
    Model.__annotations__ |= inspect.get_annotations(network) | {"accepts_loss_kwargs": Switch}
    return network


@_with_stand_ins
class Network(Encoder, Model):
    """One backbone and one head, for any task. It has the methods of `Model`, and those that a blend cannot have.

    A head that was loaded, or taken from another model, brings that model's labels, task, preprocessing, LoRA and all
    else. If it was trained on another backbone or signal, a notice names the difference. The parts of a trained model
    are copied, and so is a backbone that has to change.

    Args:
        backbone: Turns a trial into tokens.
        head: Turns tokens into outputs. Build it from `backbone.feature_spec`.
        labels: The name of each output. By default they are the head's own, or `fit` takes them from the trials.
        task: The name of a task. By default it is the head's own, or else classification.

    Attributes:
        backbone: Turns a trial into tokens.
        head: Turns tokens into outputs.
        adapter: The subject adapter, or None.
        aligner: The input alignment with its statistics, or None.
        tap: What `read_layer` put in place, or None. For a learned mix, `tap.shares` says how much each block counts.
        calibration: The closed-form corrections that `fit_subject` made for people, or None.
        rehearsal: How to weigh those corrections, by the number of trials. It is None unless the model was fitted in
            closed form.
        preprocessing: The events, window and filters of the training data.
        tied_curvature: Whether the head uses the backbone's curvature; see `tie_curvature`.
        config: What the transformers Trainer reads from a model. The model's own settings are in `to_saved`.
    """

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
    _usual_task: ClassVar = "classification"

    def __init__(
        self, backbone: Backbone, head: Head, labels: Sequence[Any] | None = None, task: str | None = None
    ) -> None:
        contract = Contract(backbone, head)
        super().__init__(contract.backbone)
        self.task = contract.task(labels, task, self._usual_task)
        self.head = contract.head.to(backbone.scale.device)
        if self.task.independent:
            self.head.stand_alone()
        self.evaluation, self.adaptation, self.tied_curvature, self.config = {}, "offline", False, TrainerConfig()
        self.adapter = self.tap = self.calibration = self.rehearsal = None
        contract.fulfil(self)

    @property
    def filters(self) -> tuple[Step, ...]:  # type: ignore[override]
        """The steps of `preprocessing`."""
        return self.preprocessing.steps

    @property
    def accepts_loss_kwargs(self) -> Switch:
        """For the transformers Trainer: whether it should pass `num_items_in_batch` to `forward`."""
        return self.config.new_trainer(self.task.independent)

    def require_single(self, purpose: str) -> None:
        pass

    # Building

    def add_adapter(self, name: str, **options: Any) -> Self:
        if self.adapter is not None:
            raise EEGHeadsError(f"The model has a {self.adapter.name} adapter already. Start from model.merged().")
        self.adapter = create_adapter(name, self, **options).to(self.backbone.scale).train(self.training)
        self.adapter.surroundings = partial(to_saved, self, "adapter")
        return self

    def add_lora(self, **options: Any) -> Self:
        """Add one low-rank adapter (LoRA) for everyone to the backbone, and freeze the rest of it.

        Args:
            **options: Those of a recipe's `lora` table: `rank`, `alpha`, `dropout`, `targets`, `use_dora` and
                `use_rslora`.

        Returns:
            This model, changed in place.
        """
        if options.get("use_dora") and self.adapter is not None:
            raise EEGHeadsError("DoRA rescales its layers, so it cannot share them with a subject adapter. Drop one.")
        add_lora(self.backbone, self.features, **options)
        return self

    def read_layer(self, layer: LayerChoice) -> Self:
        """Give the head the tokens of an inner block of the backbone, in place of the last.

        Call it before adding a subject adapter or a LoRA.

        Args:
            layer: The number of the block, counted from 1, or "mix" for a learned mix of all blocks.

        Returns:
            This model, changed in place.
        """
        if self.adapter is not None or self.backbone.lora is not None:
            raise EEGHeadsError("Choose the layer before adding an adapter or a LoRA, whose targets depend on it.")
        self.tap = LayerTap(layer, len(self.backbone.blocks_in_order())).to(self.backbone.scale)
        return self

    def tie_curvature(self) -> None:
        """Let the head use the curvature of the backbone, if both are hyperbolic."""
        space = self.backbone.space
        for module in self.head.modules() if isinstance(space, Space) else ():
            if isinstance(getattr(module, "space", None), Space):
                module.space, self.tied_curvature = space, True  # type: ignore[assignment]

    def calibrate(self, trials: Trials) -> None:
        """Take from the training trials all that is not learned by gradient.

        That is their cut and filters, their scale, the alignment and the list of subjects. `fit` calls this, so only a
        training loop of your own needs to. It drops any corrections that `fit_subject` made.

        Args:
            trials: The labelled training trials, already filtered.
        """
        if self.calibration is not None:
            notice("Training changes the shared outputs, so the closed-form calibrations were dropped. Fit them again.")
            self.calibration = None
        super().calibrate(trials)
        if self.adapter is not None:
            require_rest(self, trials, everyone=True)
            meet_subjects(self, trials)
            self.adapter.people.add(sorted(set(trials.subjects)))
            self.adapter.settle()
        self.task.calibrate(trials)
        if self.backbone.takes_domains or self.backbone.learns_classes:
            self._calibrate_features(trials)
        if centring := centring_of(self.head):
            domains = np.unique(trials.domains).tolist()
            fit_moments(self, self._pooled, self.prepare(trials), domains, self.backbone.scale)
            centring.pool(domains)

    def _calibrate_features(self, trials: Trials) -> None:
        """A backbone without weights may still keep statistics of each domain, and of each class."""
        inputs, like, domains = self.prepare(trials), self.backbone.scale, np.unique(trials.domains).tolist()
        fit_moments(self.backbone, self.features, inputs, domains, like)
        if self.backbone.learns_classes:
            learn: Any = self.backbone.learn_classes
            names, strata = np.unique(self.task.strata(trials), return_inverse=True)
            classes = torch.tensor(strata, device=like.device).split(INFERENCE_BATCH)
            batches = zip(inputs.batches(like), classes, strict=True)
            learn(((batch["x"], batch["domains"], numbers) for batch, numbers in batches), len(names))
            fit_moments(self.backbone, self.features, inputs, domains, like)
        for layer in per_domain(self.backbone):
            layer.pool(domains)

    # Answering

    def load_trials(self, data: str | Path, **reading: Any) -> Trials:
        trials = Trials.load(data, **reading, usual=replace(self.preprocessing.cut, length=self.signal.duration))
        names = tuple(map(str, self.labels)) if self.task.independent else self.preprocessing.label_names
        if reading.get("labels") or names in ((), ("target",)):  # "target" stands in for labels without a name
            return trials
        # The data's usual labels, such as event codes, could pass for those of the model.
        with suppress(EEGHeadsError):
            named = replace(trials, labels=labels_from(trials.metadata, names), label_names=names)
            known = not self.task.independent or np.isfinite(self.task.targets(named)).any()
            return named if known else replace(trials, labels=None)
        if trials.labels is not None and not self.task.independent:
            notice(f"The model learned {listing(names)}, which these data lack. Their own labels stand in for it.")
        return trials

    def features(self, x: Tensor, subjects: Any = None, domains: Any = None) -> Features:
        """Run the backbone alone.

        Args:
            x: As in `forward`.
            subjects: As in `forward`. They are passed on to the head; a subject adapter acts only within
                `personalised`.
            domains: As in `forward`.

        Returns:
            The tokens that the head would get.
        """
        if self.tap is not None:
            with self.tap.applied(self.backbone.blocks_in_order()):
                features = self.backbone(x)
        elif self.backbone.takes_domains:
            features = self.backbone(x, domains)
        else:
            features = self.memo.encode(self.backbone, x) if self.memo else self.backbone(x)
        return replace(features, subjects=subjects, domains=domains)

    def personalised(self, subjects: Any, count: int) -> AbstractContextManager[None]:
        """Let backbone and head use each trial's own subject's weights within a `with` block.

        Args:
            subjects: The name of each trial's person, or one name for all.
            count: The number of trials in the batch.

        Returns:
            A context manager, which does nothing if the model has no subject adapter.
        """
        return self.adapter.applied(self, names_of(subjects, count)) if self.adapter else nullcontext()

    def _pooled(self, x: Tensor, subjects: Any = None, domains: Any = None) -> tuple[Tensor, Tensor]:
        with self.personalised(subjects, x.shape[0]):  # `len` would tie an export to one size of batch
            embedding = centred(self.head, self._uncentred(x, subjects, domains), domains)
            return embedding, self.head.classifier(embedding)

    def _uncentred(self, x: Tensor, subjects: Any, domains: Any) -> Tensor:
        layer: Any = self.tap.layer if self.tap else None
        centring, alike = centring_of(self.head), self.adapter is None and not self.backbone.takes_domains
        if alike and self.memo and self.memo.expects(self.head, layer) and not torch.is_grad_enabled():
            return self.memo.pooled(self.backbone, x, self.head, layer)
        if alike and centring and centring.mode == "fit":  # a whole session comes at once, and its tokens may not fit
            return torch.cat([self.head.embed(self.features(part)) for part in x.split(INFERENCE_BATCH)])
        return self.head.embed(self.features(x, subjects, domains))

    def answer(self, x: Tensor, subjects: Any = None, domains: Any = None) -> tuple[Tensor, Tensor]:
        """Compute the head's embedding and the `outputs` in one pass.

        Args:
            x: As in `forward`.
            subjects: As in `forward`.
            domains: As in `forward`.

        Returns:
            The embedding as (batch, size), and the outputs as (batch, labels).
        """
        embedding, shared = self._pooled(x, subjects, domains)
        return embedding, shared if self.calibration is None else self.calibration(shared, embedding, subjects)

    def outputs(self, x: Tensor, subjects: Any = None, domains: Any = None) -> Tensor:
        """What the head gives, after any calibration of the person.

        Args:
            x: As in `forward`.
            subjects: As in `forward`.
            domains: As in `forward`.

        Returns:
            (batch, labels), as from `forward`, except that a regressor's numbers are still standardised.
        """
        layer = self.tap.layer if self.tap else None
        if (
            self.calibration is not None
            or centring_of(self.head)
            or (self.memo and self.memo.expects(self.head, layer))
        ):
            return self.answer(x, subjects, domains)[1]
        with self.personalised(subjects, len(x)):
            return self.head(self.features(x, subjects, domains))

    def forward(
        self,
        x: Tensor,
        labels: Tensor | None = None,
        subjects: Any = None,
        domains: Any = None,
        num_items_in_batch: Tensor | int | None = None,
    ) -> Any:
        """Run the network on a batch, as `model(x)` does.

        Args:
            x: (batch, channels, samples), as `prepare` or a `TrialDataset` gives it.
            labels: Class numbers as (batch,). For the other tasks, (batch, labels) with NaN where a value is missing:
                numbers in the labels' own unit, or 0 and 1.
            subjects: The name of each trial's person. Without them, everyone is a stranger.
            domains: The name of each trial's domain. Without them, the pooled training statistics serve.
            num_items_in_batch: The number of trials in a whole step, which a transformers Trainer passes if it smooths
                labels.

        Returns:
            Logits as (batch, labels), or for regression numbers in the labels' own unit. With `labels`, a dict of
            `loss` and `logits`. With `num_items_in_batch`, always a dict.
        """
        logits = self.task.finished(outputs := self.outputs(x, subjects, domains))
        if labels is None and num_items_in_batch is None:
            return logits
        extra, share = self.head.extra_loss(), 1 if num_items_in_batch is None else len(x) / num_items_in_batch
        if labels is None:
            return {"logits": logits if extra is None else carrying(logits, share * extra)}
        loss = self.task.losses(outputs, labels).mean()
        return {"loss": share * (loss + (0 if extra is None else extra)), "logits": logits}

    def logits(self, inputs: Inputs) -> Tensor:
        """Compute `outputs` batch by batch, in evaluation mode and without gradients.

        Args:
            inputs: What `prepare` gave.

        Returns:
            (trials, labels), on the CPU.
        """
        with evaluating(self):
            return torch.cat([self.outputs(**batch).float().cpu() for batch in inputs.batches(self.backbone.scale)])

    def _embed(self, trials: Trials) -> np.ndarray:
        return self._embed_and_answer(trials)[0]

    def _embed_and_answer(self, trials: Trials) -> tuple[np.ndarray, np.ndarray]:
        """The head's embeddings, and the estimates without any closed-form calibration."""
        trials = self.filtered(trials)
        with self.visiting(trials), evaluating(self):
            batches = self.prepare(trials).batches(self.backbone.scale)
            parts = [[each.float().cpu().numpy() for each in self._pooled(**batch)] for batch in batches]
        embeddings, outputs = map(np.concatenate, zip(*parts, strict=True))
        return embeddings, self.task.estimates(self._finite(outputs).astype(float))

    def _finite(self, outputs: np.ndarray) -> np.ndarray:
        """An output that is not a number would pass for the first class."""
        if count := (~np.isfinite(outputs)).any(-1).sum():
            require_finite(self.state_dict(), "the model", f"It can give no answer. {DIVERGED}")
            raise EEGHeadsError(
                f"The model's outputs are NaN or infinite for {count} of {len(outputs)} trials. Check their unit, and "
                f"look for flat or huge channels. {DIVERGED}"
            )
        return outputs

    def _estimate(self, trials: Trials, adaptation: Adaptation | None) -> np.ndarray:
        adaptation = adaptation or self.adaptation
        if adaptation not in get_args(Adaptation):
            raise unknown("adaptation", adaptation, get_args(Adaptation))
        if adaptation == "online":
            if new := self.new_domains(trials):
                notice(f"Adapting online to {listing(new)}, from the trials before each one.", AdaptationNotice)
            with visit(self, trials, "none"):
                return self.online().estimate(trials)
        trials = self.filtered(trials)
        with self.visiting(trials, adaptation) as adapted:
            if adapted:
                message = f"Adapted to {listing(adapted)} on the trials given, so these predictions are transductive."
                notice(message, AdaptationNotice)
            return self.task.estimates(self._finite(self.logits(self.prepare(trials)).double().numpy()))

    # Saving

    def shared_lora(self) -> Snapshot:
        """Take out the shared LoRA with the head, and without the base backbone.

        Returns:
            A copy that has `save_pretrained` and `push_to_hub`, and that peft can read too.
        """
        return Snapshot(to_saved(self, "lora"))

    def _merge(self, subject: str | None) -> None:
        if self.adapter is not None:
            self.adapter.merge_into(self, subject)
            if subject in self.adapter.people:  # a push can no longer leave this person out
                self.backbone.origin["personal"] = True
            self.adapter = None
        if self.calibration is not None and subject in self.calibration.people:
            self.calibration.put(None, self.calibration.of(subject))
            self.backbone.origin["personal"] = True
        if self.calibration is not None:
            self.calibration.people.remove(self.calibration.people.names)
        merge_lora(self.backbone)

    def to_saved(self) -> Saved:
        return to_saved(self)

    @classmethod
    def _rebuild(cls, saved: Saved, source: object, backbone: Any, **hub: Any) -> Model:
        def build(backbone: Backbone, head: Head, labels: Sequence[Any], task: str) -> Network:
            # A user's subclass from before there were tasks takes three arguments.
            return cls(backbone, head, labels) if task == cls._usual_task else cls(backbone, head, labels, task)

        return from_saved(build, saved, source, backbone, **hub)


class EEGClassifier(Network, kind="model"):
    """A backbone and a head that give each trial a class. See `Model` and `Network`.

    Args:
        backbone: Turns a trial into tokens.
        head: Turns tokens into logits. Build it from `backbone.feature_spec`.
        labels: The classes, in the order of the logits. `fit` takes them from the trials if they are not given.
        task: "classification" (the default), or "multilabel" where a trial may have any number of the labels.

    Examples:
        >>> from eegheads import AutoBackbone, AutoHead, EEGClassifier, simulate
        >>> trials = simulate(subjects=2, trials_each=4, seconds=1)
        >>> backbone = AutoBackbone.create("eegnet", trials.signal)
        >>> head = AutoHead.create("linear", backbone.feature_spec, num_labels=2)
        >>> EEGClassifier(backbone, head, ["left", "right"])
        EEGClassifier(eegnet + linear; classification of left, right)
    """


class EEGRegressor(Network, kind="regression"):
    """A backbone and a head that give each trial one number, or several. See `Model` and `Network`.

    The numbers come in the labels' own unit.

    Args:
        backbone: Turns a trial into tokens.
        head: Built with `num_labels` equal to the number of targets.
        labels: The names of the targets. `fit` takes them from the trials if they are not given.
        task: Leave it out; it is "regression".

    Examples:
        >>> from eegheads import AutoBackbone, AutoHead, EEGRegressor, simulate
        >>> trials = simulate(subjects=2, trials_each=4, seconds=1)
        >>> backbone = AutoBackbone.create("eegnet", trials.signal)
        >>> head = AutoHead.create("linear", backbone.feature_spec, num_labels=1)
        >>> EEGRegressor(backbone, head, ["age"]).predict(trials).shape
        (8,)
    """

    _usual_task = "regression"
