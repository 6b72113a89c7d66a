"""The part of `Model` that needs one network."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from typing import Any, Self

import numpy as np
from torch import Tensor

from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError
from eegheads.features import Features
from eegheads.hub.saveable import Snapshot
from eegheads.layers.layer_tap import LayerChoice
from eegheads.models.encoder import Inputs


class NetworkMethods:
    """A single model writes each of these methods. A blend keeps them as they are here, and so refuses them."""

    def require_single(self, purpose: str) -> None:
        """Raise an error if the model is a blend.

        Args:
            purpose: What needs one network. The error message starts with it.
        """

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
        """Run the network on a batch, as `model(x)` does. Not on a blend.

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
        raise self._refusal("Calling the model")

    def outputs(self, x: Tensor, subjects: Any = None, domains: Any = None) -> Tensor:
        """What the head gives, after any calibration of the person. Not on a blend.

        Args:
            x: As in `forward`.
            subjects: As in `forward`.
            domains: As in `forward`.

        Returns:
            (batch, labels), as from `forward`, except that a regressor's numbers are still standardised.
        """
        raise self._refusal("outputs")

    def prepare(self, trials: Trials) -> Inputs:
        """Filter trials, match their channels, and resample, align and scale them for the network. Not on a blend.

        Args:
            trials: Trials that have the model's channels, in any order and at any rate.

        Returns:
            An object with the arrays `x`, which is (trials, channels, samples), `subjects` and `domains`.
        """
        raise self._refusal("prepare")

    def aligned(self, trials: Trials) -> Iterator[np.ndarray]:
        """Do the steps of `prepare` up to the alignment, and leave out the backbone's own. Not on a blend.

        Args:
            trials: As in `prepare`.

        Returns:
            Successive chunks of (trials, channels, samples), with the channels and rate of `signal`.
        """
        raise self._refusal("aligned")

    def features(self, x: Tensor, subjects: Any = None, domains: Any = None) -> Features:
        """Run the backbone alone. Not on a blend.

        Args:
            x: As in `forward`.
            subjects: As in `forward`. They are passed on to the head; a subject adapter acts only within
                `personalised`.
            domains: As in `forward`.

        Returns:
            The tokens that the head would get.
        """
        raise self._refusal("features")

    def logits(self, inputs: Inputs) -> Tensor:
        """Compute `outputs` batch by batch, in evaluation mode and without gradients. Not on a blend.

        Args:
            inputs: What `prepare` gave.

        Returns:
            (trials, labels), on the CPU.
        """
        raise self._refusal("logits")

    def personalised(self, subjects: Any, count: int) -> AbstractContextManager[None]:
        """Let backbone and head use each trial's own subject's weights within a `with` block. Not on a blend.

        Args:
            subjects: The name of each trial's person, or one name for all.
            count: The number of trials in the batch.

        Returns:
            A context manager, which does nothing if the model has no subject adapter.
        """
        raise self._refusal("personalised")

    def calibrate(self, trials: Trials) -> None:
        """Take from the training trials all that is not learned by gradient. Not on a blend.

        That is their cut and filters, their scale, the alignment and the list of subjects. `fit` calls this, so only a
        training loop of your own needs to. It drops any corrections that `fit_subject` made.

        Args:
            trials: The labelled training trials, already filtered.
        """
        raise self._refusal("calibrate")

    def use_alignment(self, name: str, options: Mapping[str, Any] | None = None) -> None:
        """Choose the input alignment that `calibrate` will fit. `fit` takes its recipe's instead. Not on a blend.

        Args:
            name: "none", "ea" for Euclidean alignment, or "stma" for spatio-temporal Monge alignment.
            options: The method's options, as in a recipe's `data.align_options`.
        """
        raise self._refusal("use_alignment")

    def read_layer(self, layer: LayerChoice) -> Self:
        """Give the head the tokens of an inner block of the backbone, in place of the last. Not on a blend.

        Call it before adding a subject adapter or a LoRA.

        Args:
            layer: The number of the block, counted from 1, or "mix" for a learned mix of all blocks.

        Returns:
            This model, changed in place.
        """
        raise self._refusal("read_layer")

    def tie_curvature(self) -> None:
        """Let the head use the curvature of the backbone, if both are hyperbolic. Not on a blend."""
        raise self._refusal("tie_curvature")

    def add_lora(self, **options: Any) -> Self:
        """Add one low-rank adapter (LoRA) for everyone to the backbone, and freeze the rest of it. Not on a blend.

        Args:
            **options: Those of a recipe's `lora` table: `rank`, `alpha`, `dropout`, `targets`, `use_dora` and
                `use_rslora`.

        Returns:
            This model, changed in place.
        """
        raise self._refusal("add_lora")

    def shared_lora(self) -> Snapshot:
        """Take out the shared LoRA with the head, and without the base backbone. Not on a blend.

        Returns:
            A copy that has `save_pretrained` and `push_to_hub`, and that peft can read too.
        """
        raise self._refusal("shared_lora")
