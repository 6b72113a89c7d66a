"""One class for each trial."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from scipy.special import log_softmax, softmax
from torch import Tensor
from torch.nn import functional as F

from eegheads.data.identity import Design, Groups
from eegheads.data.metadata import is_missing, missing_in
from eegheads.data.read_options import describe_events
from eegheads.data.splits import in_order
from eegheads.data.tables import to_number
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, listing, notice
from eegheads.tasks.base import TASKS, Table, Task, Words
from eegheads.tasks.class_scores import ClassMetrics
from eegheads.tasks.metrics import Metrics
from eegheads.tasks.subjects import balancing_weights, subject_weights


def _gaps(trials: Trials, classes: Sequence[Any] = ()) -> np.ndarray:
    """A label that is among the `classes`, or that the user gave to an event, is a class whatever its name."""
    if trials.labels is None:
        return np.zeros(len(trials), bool)
    named = [*classes, *(() if trials.cut.implied else (trials.cut.events or {}).values())]
    return missing_in(trials.labels) & ~np.isin(np.asarray(trials.labels, str), np.array(named, str))


def classes_of(trials: Trials) -> list[Any]:
    if trials.labels is None:
        events = f" The events are: {describe_events(trials.source.events)}." if trials.source else ""
        raise EEGHeadsError(f"The trials have no labels, and training needs them. Give labels, or --events.{events}")
    if np.ndim(trials.labels) > 1:
        raise EEGHeadsError(
            f"Each trial has {np.shape(trials.labels)[1]} labels, and classification takes one. Give --task multilabel "
            "or --task regression, or name one column with --labels."
        )
    classes = np.unique(trials.labels[~_gaps(trials)]).tolist()
    if not trials.cut.events and (vague := [repr(label) for label in classes if is_missing(label)]):
        notice(f"The label {listing(vague)} was taken for a class. If it means that there is no label, write n/a.")
    if len(classes) < 2:
        raise EEGHeadsError(
            f"The trials have one class only ({listing(classes)}). Give at least two, as with --events."
        )
    return classes


def doubt_numbers(trials: Trials) -> None:
    """Refuse labels that must be measurements, and say so of those that may be. Flicker rates recur, and pass."""
    if trials.labels is None or trials.several_labels:
        return
    trials = trials[~_gaps(trials)]
    texts = list(map(str, np.asarray(trials.labels).tolist()))
    values = {text: to_number(text) for text in set(texts)}
    if len(values) < 5 or None in values.values():
        return
    by_person = Design.of(trials.identity, trials.labels).of_people
    counts = Counter(text for _, text in set(zip(trials.subjects, texts, strict=True))) if by_person else Counter(texts)
    rare = np.mean([count == 1 for count in counts.values()])
    found = (
        f"The labels look continuous: {len(values)} different numbers among {counts.total()} "
        f"{'subjects' if by_person else 'trials'} ({listing(sorted(values, key=values.__getitem__), 4)}). "  # type: ignore[arg-type]
        "To predict a number, give --task regression. If they are classes, give --task classification."
    )
    if rare > 0.5 and not all(value is not None and value.is_integer() for value in values.values()):
        raise EEGHeadsError(found)
    if rare > 0.25 or (by_person and len(values) > 7) or len(values) > max(50, counts.total() / 4):
        notice(found)


def scores_of(probabilities: np.ndarray) -> np.ndarray:
    """Logits that sum to zero."""
    logarithms = np.log(np.maximum(probabilities, 1e-300))
    return logarithms - logarithms.mean(-1, keepdims=True)


def as_task(task: Task | Sequence[Any] | int) -> Task:
    """Where a task is asked for, the names or the number of classes will do."""
    return task if isinstance(task, Task) else Classification(range(task) if isinstance(task, int) else task)


@TASKS.register("classification")
class Classification(Task):
    """Outputs are logits, estimates are probabilities, and targets are class numbers."""

    headline, noun = "balanced_accuracy", "classes"
    words = Words(
        score="The score was the balanced accuracy: the recall of each class was averaged over the subjects who had "
        "that class, and then over the classes.",
        loss="cross-entropy",
        floor="Against chance, no p-value was taken to be smaller than that of shuffling the labels.",
    )

    def __init__(self, labels: Sequence[Any]) -> None:
        super().__init__(labels)
        if len(self.labels) < 2:
            raise EEGHeadsError(
                f"Classification needs at least two classes; found {len(self.labels)}. For a number, use EEGRegressor."
            )

    @classmethod
    def of(cls, trials: Trials) -> Self:
        return cls(classes_of(trials))

    def targets(self, trials: Trials) -> np.ndarray:
        return trials.class_numbers(self.labels)

    def labelled(self, trials: Trials) -> Trials:
        if not (gaps := _gaps(trials, self.labels)).any():
            return trials
        people, cells = (
            listing(in_order(trials.subjects[gaps]), 5),
            listing(map(repr, in_order(np.asarray(trials.labels)[gaps]))),
        )
        notice(f"Left out {gaps.sum()} trials (of {people}) that have no label ({cells}).")
        return trials[~gaps]

    def strata(self, trials: Trials) -> np.ndarray:
        return np.asarray(trials.labels)

    def untrained(self, trials: Trials, title: str | None = None) -> list[Any]:
        seen = set(self.targets(trials).tolist())
        missing = [label for number, label in enumerate(self.labels) if number not in seen]
        if missing and title:
            problem = f"{title} has no training trial of {listing(missing)}"
            if len(seen) < 2:
                raise EEGHeadsError(
                    f"{problem}, which leaves one class to learn. Give more groups of each class, or another --cv."
                )
            notice(f"{problem}, so its model cannot give that answer.")
        return missing

    def weights(self, targets: np.ndarray, subjects: np.ndarray | None = None, balanced: bool = True) -> np.ndarray:
        if balanced:
            return balancing_weights(targets, subjects)
        return np.ones(len(targets)) if subjects is None else subject_weights(subjects)

    def losses(self, outputs: Tensor, targets: Tensor, smoothing: float = 0.0) -> Tensor:
        return F.cross_entropy(outputs, targets, reduction="none", label_smoothing=smoothing)

    def ridge_targets(self, targets: np.ndarray) -> np.ndarray:
        return np.eye(len(self.labels))[targets] - 1 / len(self.labels)

    def loss_and_slope(self, outputs: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logarithms, truth = log_softmax(outputs, 1), np.eye(len(self.labels))[targets]
        return -(truth * logarithms).sum(1), np.exp(logarithms) - truth

    def estimates(self, outputs: np.ndarray) -> np.ndarray:
        return softmax(outputs, -1)

    def outputs(self, estimates: np.ndarray) -> np.ndarray:
        return scores_of(estimates)

    def answers(self, estimates: np.ndarray) -> np.ndarray:
        return np.asarray(self.labels)[estimates.argmax(-1)]

    def label_columns(self, trials: Trials) -> Table:
        try:
            return {"label": np.asarray(self.labels)[self.targets(trials).astype(int)]}  # so that "1.0" is written as 1
        except EEGHeadsError:  # new recordings may have no labels, or events that are none of the classes
            return {} if trials.labels is None else {"label": trials.labels}

    def estimate_columns(self, estimates: np.ndarray) -> Table:
        columns = {f"p_{label}": column for label, column in zip(self.labels, estimates.T, strict=True)}
        return {"prediction": self.answers(estimates), **columns}

    def targets_in(self, table: Table) -> np.ndarray:
        return self._numbers(table["label"])

    def parsed(self, table: Table) -> Table:
        return table | {key: np.asarray(self.labels)[self._numbers(table[key])] for key in ("label", "prediction")}

    def _numbers(self, column: np.ndarray) -> np.ndarray:
        """A class is found by its text, or else by its value, of which a file keeps ten digits."""
        number: dict[Any, int] = {str(label): index for index, label in enumerate(self.labels)}
        for index, label in enumerate(self.labels):
            if (value := to_number(f"{label:.10g}" if isinstance(label, float) else str(label))) is not None:
                number[value] = index
        cells = Groups(column.astype(str))
        found = [number[text if text in number else to_number(text)] for text in cells.names.tolist()]
        return np.array(found, int)[cells.index]

    @property
    def metrics(self) -> Metrics:
        return ClassMetrics(self.headline)

    def linear_baseline(self, x: np.ndarray, targets: np.ndarray, new: np.ndarray) -> np.ndarray:
        from sklearn.linear_model import LogisticRegression

        fitted = LogisticRegression(class_weight="balanced", max_iter=1000).fit(x, targets)
        probabilities = np.zeros((len(new), len(self.labels)))
        probabilities[:, fitted.classes_] = fitted.predict_proba(new)
        return probabilities

    def groups(self, targets: np.ndarray) -> list[tuple[Any, np.ndarray, np.ndarray]]:
        present = np.unique(targets)
        return [
            (self.labels[c], targets == c, way) for c, way in zip(present, self.ridge_targets(present), strict=True)
        ]

    def believed(self, estimates: np.ndarray) -> np.ndarray:
        return estimates.argmax(1)
