"""What every task has in common."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from torch import Tensor

from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, listing
from eegheads.tasks.deprecated import OldMethods
from eegheads.tasks.metrics import Metrics
from eegheads.tasks.predictions import Predictions
from eegheads.tasks.predictions import Table as Table
from eegheads.utils.registry import Registry

TASKS: "Registry[Task]" = Registry("task", "eegheads.tasks")


class Words(NamedTuple):
    """What a methods section says of a task. In `aim`, {labels} stands for their names, and {classes} adds sizes."""

    aim: str = "tell apart {classes}"
    score: str = ""
    loss: str = "loss"
    linear_model: str = "logistic regression"
    balancing: str = ", with the classes weighted to count alike"
    test: str = "permuting the labels among people"
    floor: str = ""


class Task(OldMethods):
    """The only object that knows what the outputs of a head mean. `model.task` is one.

    A head gives *outputs*, as (trials, labels), on a scale where zero says nothing and where a blend can add them up.
    The task turns them into *estimates* of the same shape, such as probabilities, and those into the user's *answers*.

    *Targets* are the labels of trials in the form that the task's methods take. For classification they are class
    numbers as (trials,). For regression and multilabel they are floats as (trials, labels), with NaN where one is
    missing. A *table* is a dict of columns with a row for each trial, like `result.predictions`.

    Args:
        labels: The name of each output.

    Attributes:
        name: The name under which the class is registered, such as "regression".
        headline: The metric that leads a report.
        less_is_better: Whether a lower headline is the better one.
        noun: What the labels are called in a message.
        chance_words: What a model that has learned nothing is measured against.
        independent: Whether each output has a meaning alone. If not, only their differences do.
        curvature: The usual second derivative of the loss in an output, which sets the size of a Newton step.
        words: What the methods section of a report says of this task.
    """

    name: ClassVar[str]
    headline: ClassVar[str]
    less_is_better: ClassVar[bool] = False
    noun: ClassVar[str]
    chance_words: ClassVar[str] = "chance"
    independent: ClassVar[bool] = False
    curvature: ClassVar[float] = 0.3
    words: ClassVar[Words] = Words()

    def __init__(self, labels: Sequence[Any]) -> None:
        self.labels = list(labels)

    def __repr__(self) -> str:
        return f"{self.name} of {listing(self.labels, 6)}"

    @property
    def config(self) -> dict[str, Any]:
        """The `name` and the options that, with the labels, build this task again."""
        return {"name": self.name}

    # From trials to targets

    @classmethod
    def of(cls, trials: Trials) -> Self:
        """Make the task that the labels of some trials pose.

        Args:
            trials: Labelled trials.

        Returns:
            A task with their classes or targets.
        """
        raise NotImplementedError

    def matched(self, trials: Trials) -> Self:
        """Find the task of some trials for a head of this size. Another number of labels is an error.

        Args:
            trials: Labelled trials.

        Returns:
            This task if it has the same labels, in whatever order, and otherwise a new one.
        """
        found = self.of(trials)
        if len(found.labels) != len(self.labels):
            raise EEGHeadsError(
                f"The trials have {len(found.labels)} {self.noun} ({listing(found.labels)}) but the head has "
                f"{len(self.labels)}. Build it with num_labels={len(found.labels)}."
            )
        return self if set(found.labels) == set(self.labels) else found

    def calibrate(self, trials: Trials) -> None:
        """Take what is needed from the training labels, such as the mean and scale of a regression's targets.

        Args:
            trials: The training trials.
        """

    def targets(self, trials: Trials) -> np.ndarray:
        """Turn labels into targets, or raise an error if they do not fit this task.

        Args:
            trials: Labelled trials.

        Returns:
            Class numbers as (trials,), or floats as (trials, labels).
        """
        raise NotImplementedError

    def labelled(self, trials: Trials) -> Trials:
        """Leave out the trials that have no target at all, with a notice of what is missing.

        Args:
            trials: Trials whose labels may have gaps.

        Returns:
            The others.
        """
        return trials

    def alone(self, number: int) -> Self:
        """Take one output by itself. The outputs must be `independent`.

        Args:
            number: The position of the output, from 0.

        Returns:
            A task with that one label.
        """
        raise NotImplementedError

    def strata(self, trials: Trials) -> np.ndarray:
        """Name each trial's kind of label. Splits and batches try to take some of every kind.

        Args:
            trials: Labelled trials.

        Returns:
            A name for each, as (trials,).
        """
        raise NotImplementedError

    def untrained(self, trials: Trials, title: str | None = None) -> list[Any]:
        """Find the labels that some trials cannot teach, such as a class that none of them has.

        Args:
            trials: The training trials.
            title: The name of their fold. With it, a notice says what is missing, or an error refuses the fold.

        Returns:
            Those labels.
        """
        raise NotImplementedError

    # Training

    def weights(self, targets: np.ndarray, subjects: np.ndarray | None = None, balanced: bool = True) -> np.ndarray:
        """Weigh the trials for `losses`.

        Args:
            targets: The trials' targets.
            subjects: Each trial's person, as (trials,). With them, each person counts the same.
            balanced: Let each class count the same too.

        Returns:
            Weights with a mean of one: (trials,), or (trials, labels) where the outputs are `independent`.
        """
        raise NotImplementedError

    def losses(self, outputs: Tensor, targets: Tensor, smoothing: float = 0.0) -> Tensor:
        """Compute the loss that training minimises.

        Args:
            outputs: (trials, labels).
            targets: The trials' targets.
            smoothing: The share of label smoothing, from 0 to 1. Regression has none.

        Returns:
            The loss of each trial, in the shape of `weights`.
        """
        raise NotImplementedError

    def ridge_targets(self, targets: np.ndarray) -> np.ndarray:
        """Give the outputs that a least-squares fit aims at.

        Args:
            targets: The trials' targets.

        Returns:
            (trials, labels).
        """
        raise NotImplementedError

    def loss_and_slope(self, outputs: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Compute `losses` for arrays, with their gradient.

        Args:
            outputs: (trials, labels).
            targets: The trials' targets.

        Returns:
            The losses in the shape of `weights`, and their gradient in the outputs as (trials, labels).
        """
        raise NotImplementedError

    # From outputs to answers

    def finished(self, outputs: Tensor) -> Tensor:
        """Give what a model's `forward` returns.

        Args:
            outputs: The head's outputs, as (batch, labels).

        Returns:
            The same logits, or for regression numbers in the labels' own unit.
        """
        return outputs

    def estimates(self, outputs: np.ndarray) -> np.ndarray:
        """Turn outputs into estimates, which may be averaged over a person's trials.

        Args:
            outputs: (trials, labels).

        Returns:
            Probabilities, or numbers in the labels' own unit, in the same shape.
        """
        raise NotImplementedError

    def outputs(self, estimates: np.ndarray) -> np.ndarray:
        """Undo `estimates`.

        Args:
            estimates: (trials, labels).

        Returns:
            Outputs in the same shape.
        """
        raise NotImplementedError

    def probabilities(self, estimates: np.ndarray) -> np.ndarray:
        """Give what `predict_proba` returns. Regression raises an error.

        Args:
            estimates: (trials, labels).

        Returns:
            Probabilities in the same shape.
        """
        return estimates

    def answers(self, estimates: np.ndarray) -> np.ndarray:
        """Give what `predict` returns.

        Args:
            estimates: (trials, labels).

        Returns:
            A class or number for each trial, or a row for each where there are several labels.
        """
        raise NotImplementedError

    # Tables and scores

    def label_columns(self, trials: Trials) -> Table:
        """Put the true labels into a table.

        Args:
            trials: Trials with or without labels.

        Returns:
            Columns whose names start with "label", and for regression the baseline's. There are none without labels.
        """
        raise NotImplementedError

    def estimate_columns(self, estimates: np.ndarray) -> Table:
        """Put the answers and estimates into a table.

        Args:
            estimates: (trials, labels).

        Returns:
            Columns whose names start with "prediction", and "p_LABEL" for each probability.
        """
        raise NotImplementedError

    def targets_in(self, table: Table) -> np.ndarray:
        """Undo `label_columns`.

        Args:
            table: A table of predictions.

        Returns:
            The targets of its rows.
        """
        raise NotImplementedError

    def estimates_in(self, table: Table) -> np.ndarray:
        """Undo `estimate_columns`.

        Args:
            table: A table of predictions.

        Returns:
            The estimates as (trials, labels).
        """
        return np.stack([table[f"p_{label}"] for label in self.labels], 1)

    def parsed(self, table: Table) -> Table:
        """Restore the types in a table that was read from a file.

        Args:
            table: A table whose labels and answers are text.

        Returns:
            The table with those columns as the task's own classes or numbers.
        """
        raise NotImplementedError

    def from_table(self, table: Table) -> Predictions:
        """Read a table for scoring.

        Args:
            table: A table of predictions.

        Returns:
            Its rows. They have no targets if the table has no labels, or has one that this task does not know.
        """
        targets: Any = None
        with suppress(KeyError):
            targets = self.targets_in(table)
        return Predictions(self.labels, targets, self.estimates_in(table), table)

    def to_table(self, predictions: Predictions) -> Table:
        """Undo `from_table`.

        Args:
            predictions: Those of this task.

        Returns:
            Their columns, with the answers and estimates.
        """
        return predictions.columns | self.estimate_columns(predictions.estimates)

    @property
    def metrics(self) -> Metrics:
        """What turns this task's predictions into scores."""
        return Metrics(self.headline)

    def linear_baseline(self, x: np.ndarray, targets: np.ndarray, new: np.ndarray) -> np.ndarray:
        """Fit scikit-learn's usual linear model for this task, as the check of confounds does.

        Args:
            x: The training vectors, as (trials, features).
            targets: Their targets.
            new: Other vectors, as (new trials, features).

        Returns:
            Estimates for `new`, as (new trials, labels).
        """
        raise NotImplementedError

    # Explaining

    def groups(self, targets: np.ndarray) -> list[tuple[Any, np.ndarray, np.ndarray]]:
        """Say what `explain` should explain: each class or label, or each half of a regression's target.

        Args:
            targets: The trials' targets.

        Returns:
            For each group its name, a mask of (trials,), and its direction among the outputs as (labels,).
        """
        raise NotImplementedError

    def believed(self, estimates: np.ndarray) -> np.ndarray:
        """Give the targets that trials without labels would have if the model were right.

        Args:
            estimates: (trials, labels).

        Returns:
            Targets in their usual form.
        """
        raise NotImplementedError
