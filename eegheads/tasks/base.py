"""What every task has in common."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from torch import Tensor

from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, listing
from eegheads.utils.registry import Registry

TASKS: "Registry[Task]" = Registry("task", "eegheads.tasks")
#: Columns by name, with a row for each trial: the content of predictions.csv.
Table = dict[str, np.ndarray]


class Task:
    """The only object that knows what the outputs of a head mean.

    A head gives *outputs*, (trials, labels) on a scale where zero says nothing and where a blend can add them up. The
    task turns them into *estimates* of the same shape, such as probabilities, and those into the user's *answers*.
    *Targets* are the labels of trials in the form that the task's own methods take.

    Args:
        labels: The name of each output.
    """

    name: ClassVar[str]
    #: The metric that leads a report, and whether less of it is better.
    headline: ClassVar[str]
    less_is_better: ClassVar[bool] = False
    #: What the labels are called in a message.
    noun: ClassVar[str]
    #: What a model that has learned nothing is measured against.
    chance_words: ClassVar[str] = "chance"
    #: Whether each output has a meaning alone. If not, only their differences do, and `weights` has one axis.
    independent: ClassVar[bool] = False
    #: The usual second derivative of the loss in an output, which sets the size of a Newton step.
    curvature: ClassVar[float] = 0.3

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
        """The task that the labels of `trials` pose."""
        raise NotImplementedError

    def matched(self, trials: Trials) -> Self:
        """The task of `trials` for a head of this size. Labels that are the same keep their order."""
        found = self.of(trials)
        if len(found.labels) != len(self.labels):
            raise EEGHeadsError(
                f"The trials have {len(found.labels)} {self.noun} ({listing(found.labels)}) but the head has "
                f"{len(self.labels)}. Build it with num_labels={len(found.labels)}."
            )
        return self if set(found.labels) == set(self.labels) else found

    def calibrate(self, trials: Trials) -> None:
        """Take what is needed from the labels of the training trials."""

    def targets(self, trials: Trials) -> np.ndarray:
        """The targets of `trials`, or an error if their labels do not fit this task."""
        raise NotImplementedError

    def labelled(self, trials: Trials) -> Trials:
        """Those of `trials` that have any target, with a notice of what is missing."""
        return trials

    def alone(self, number: int) -> Self:
        """The task of one output, where the outputs are `independent`."""
        raise NotImplementedError

    def strata(self, trials: Trials) -> np.ndarray:
        """A name for each trial's kind of label. Splits and batches try to take some of every kind."""
        raise NotImplementedError

    def untrained(self, trials: Trials, title: str | None = None) -> list[Any]:
        """The labels that `trials` cannot teach. With the `title` of a fold, also say so, or refuse the fold."""
        raise NotImplementedError

    # Training

    def weights(self, targets: np.ndarray, subjects: np.ndarray | None = None, balanced: bool = True) -> np.ndarray:
        """Weights of mean one for `losses`: the `subjects` count alike, and if `balanced`, so do the classes."""
        raise NotImplementedError

    def losses(self, outputs: Tensor, targets: Tensor, smoothing: float = 0.0) -> Tensor:
        """The loss of each trial, in the shape of `weights`."""
        raise NotImplementedError

    def ridge_targets(self, targets: np.ndarray) -> np.ndarray:
        """The outputs (trials, labels) that a least-squares fit aims at."""
        raise NotImplementedError

    def agreement(self, outputs: np.ndarray, targets: np.ndarray, subjects: np.ndarray | None = None) -> float:
        """The cosine between `outputs` and the truth, weighted as the scores are. It is smoother than a score."""
        root = np.sqrt(self.weights(targets, subjects)).reshape(len(targets), -1)
        truth, outputs = root * self.ridge_targets(targets), root * outputs
        return float((truth * outputs).sum() / (np.linalg.norm(truth) * np.linalg.norm(outputs) + 1e-30))

    def loss_and_slope(self, outputs: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`losses` for arrays, and their gradient in `outputs`."""
        raise NotImplementedError

    def stack(
        self,
        outputs: Sequence[np.ndarray],
        targets: np.ndarray,
        subjects: np.ndarray | None = None,
        shrinkage: float = 0.02,
        offset: np.ndarray | float = 0.0,
    ) -> np.ndarray:
        """The non-negative weights under which `offset` plus the sum of held-out `outputs` has the least loss."""
        from scipy.optimize import minimize

        sizes = np.array([each.std() + 1e-30 for each in outputs])
        inputs, share = np.stack(outputs, -1) / sizes, self.weights(targets, subjects)
        share, penalty = share / share.size, shrinkage * min(1.0, 200 / len(targets))

        def objective(weights: np.ndarray) -> tuple[float, np.ndarray]:
            losses, slope = self.loss_and_slope(offset + inputs @ weights, targets)
            gradient = np.einsum("nk,nkm->m", share.reshape(len(slope), -1) * slope, inputs)
            return (share * losses).sum() + penalty * weights @ weights, gradient + 2 * penalty * weights

        return minimize(objective, np.zeros(len(outputs)), jac=True, bounds=[(0, None)] * len(outputs)).x / sizes

    # From outputs to answers

    def finished(self, outputs: Tensor) -> Tensor:
        """What a model's `forward` returns for the `outputs` of its head."""
        return outputs

    def estimates(self, outputs: np.ndarray) -> np.ndarray:
        """What `outputs` say, such as probabilities. They may be averaged over a person's trials."""
        raise NotImplementedError

    def outputs(self, estimates: np.ndarray) -> np.ndarray:
        """The inverse of `estimates`."""
        raise NotImplementedError

    def probabilities(self, estimates: np.ndarray) -> np.ndarray:
        """What `predict_proba` returns."""
        return estimates

    def answers(self, estimates: np.ndarray) -> np.ndarray:
        """What `predict` returns."""
        raise NotImplementedError

    # Tables and scores

    def label_columns(self, trials: Trials) -> Table:
        """The labels of `trials`, in columns whose names start with "label"."""
        raise NotImplementedError

    def estimate_columns(self, estimates: np.ndarray) -> Table:
        """The answers and estimates as columns."""
        raise NotImplementedError

    def targets_in(self, table: Table) -> np.ndarray:
        """The inverse of `label_columns`."""
        raise NotImplementedError

    def estimates_in(self, table: Table) -> np.ndarray:
        """The inverse of `estimate_columns`."""
        return np.stack([table[f"p_{label}"] for label in self.labels], 1)

    def parsed(self, table: Table) -> Table:
        """A table that was read from a file, with its labels and answers no longer as text."""
        raise NotImplementedError

    def score(
        self, targets: np.ndarray, estimates: np.ndarray, names: Iterable[str] | None, subjects: np.ndarray | None
    ) -> dict[str, Any]:
        """The named metrics, or with None all of them, with the `subjects` weighing the same."""
        raise NotImplementedError

    def summarize(self, table: Table) -> dict[str, Any]:
        """The scores of metrics.json: each metric, `chance`, `chance_levels`, `overall` and those of each subject."""
        raise NotImplementedError

    def resampled(self, table: Table, weights: np.ndarray) -> dict[str, np.ndarray]:
        """Each metric of the rows of `table`, for each row of `weights` (draws, rows)."""
        raise NotImplementedError

    def details(self, table: Table, weights: np.ndarray) -> dict[str, dict[Any, np.ndarray]]:
        """Like `resampled`, the measures that each label has of its own, such as its sensitivity."""
        return {}

    def caveats(self, table: Table) -> list[str]:
        """Sentences that a reader of the scores of `table` needs."""
        return []

    def subject_scores(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        """The headline's terms as (sorted subjects, terms), NaN where absent: the model's own, and those of chance.

        The headline is the mean over the terms of their means over subjects.
        """
        raise NotImplementedError

    def noise(self, targets: np.ndarray) -> float:
        """A lead over chance in the headline that is too small to speak of, even if trials were independent."""
        raise NotImplementedError

    def chance_p_value(self, table: Table) -> float:
        """A floor for the paired tests against chance, where those assume more than is true of guesses."""
        return 0.0

    def linear_baseline(self, x: np.ndarray, targets: np.ndarray, new: np.ndarray) -> np.ndarray:
        """Estimates for the vectors `new` from scikit-learn's usual linear model, fitted to `x` and `targets`."""
        raise NotImplementedError

    # Explaining

    def groups(self, targets: np.ndarray) -> list[tuple[Any, np.ndarray, np.ndarray]]:
        """What to explain: for each group a name, a mask of its trials, and its direction among the outputs."""
        raise NotImplementedError

    def believed(self, estimates: np.ndarray) -> np.ndarray:
        """The targets that trials without labels would have if `estimates` were right."""
        raise NotImplementedError
