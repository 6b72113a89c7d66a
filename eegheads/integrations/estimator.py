"""A recipe as a scikit-learn estimator."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import RegressorTags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError
from eegheads.evaluation.experiment import fit
from eegheads.tasks.base import TASKS
from eegheads.training.building import build_model
from eegheads.training.recipes import Recipe


def _one_each(name: str, values: Any, trials: Trials) -> np.ndarray:
    column = np.asarray(np.asarray(values).tolist())  # pandas hands over text and numbers as objects
    if column.shape != (len(trials),):
        raise EEGHeadsError(f"X has {len(trials)} trials but {name} has shape {column.shape}. Give one for each.")
    if any(value is None or value != value for value in np.asarray(values, object)):
        raise EEGHeadsError(f"{name} has NaN or None. Fill it, or remove those trials.")
    return column


class EEGEstimator(ClassifierMixin, BaseEstimator):
    """A recipe as a scikit-learn estimator, for pipelines, cross-validation and MOABB.

    Args:
        recipe: A name from `eegheads list`, or a .toml file.
        backbone: A backbone in place of the recipe's.
        head: A head in place of the recipe's.
        epochs: The number of passes over the training data, in place of the recipe's.
        seed: The seed, in place of the recipe's.
        settings: Further changes to the recipe, with the keys of `--set`, such as `{"train.lr": 0.01}`.
        sfreq: The sampling rate in hertz. It is needed for arrays only.
        ch_names: The names of an array's channels. By default they are Ch1, Ch2 and so on.
        unit: The unit of an array: "V", "mV", "uV" or "arbitrary". It is needed for arrays only.
        device: Where to compute, as in `eegheads.fit`.
        task: "classification", "regression" or "multilabel".

    Attributes:
        model_: The fitted `Model`.
        classes_: The labels in the order of the columns of `predict_proba`. A regressor has none.

    Examples:
        >>> from eegheads import EEGEstimator, simulate
        >>> trials = simulate(subjects=3, trials_each=8, seconds=1)
        >>> estimator = EEGEstimator("scratch", epochs=1, sfreq=128, unit="uV")
        >>> estimator.fit(trials.x, trials.labels, groups=trials.subjects).predict_proba(trials.x[:5]).shape
        (5, 2)
    """

    def __init__(
        self,
        recipe: str = "scratch",
        backbone: str | None = None,
        head: str | None = None,
        epochs: int | None = None,
        seed: int | None = None,
        settings: Mapping[str, Any] | None = None,
        sfreq: float | None = None,
        ch_names: Sequence[str] | None = None,
        unit: str | None = None,
        device: str | None = None,
        task: str = "classification",
    ) -> None:
        self.recipe, self.backbone, self.head, self.epochs, self.seed = recipe, backbone, head, epochs, seed
        self.settings, self.sfreq, self.ch_names, self.unit = settings, sfreq, ch_names, unit
        self.device, self.task = device, task

    def fit(self, X: Any, y: Any = None, groups: Any = None) -> Self:
        """Train a new model on the trials, without holding any out for a score.

        Args:
            X: `mne.Epochs`, `Trials`, or an array of (trials, channels, samples) in `unit`.
            y: Classes or numbers as (trials,), or (trials, labels) for several targets or for the 0 and 1 of
                multilabel. By default, the labels that `X` has.
            groups: Each trial's subject, as (trials,). By default they come from `Trials` or from a `subject` column of
                the epochs' metadata; without either, all trials are one person's.

        Returns:
            This estimator.
        """
        named = {"backbone": self.backbone, "head": self.head, "epochs": self.epochs, "seed": self.seed}
        chosen = {key: value for key, value in named.items() if value is not None}
        recipe = Recipe.load(self.recipe, {**(self.settings or {}), **chosen})
        trials = self._trials(X, groups, "training")
        if y is not None and TASKS[self.task].independent:
            if len(y) != len(trials):
                raise EEGHeadsError(f"X has {len(trials)} trials but y has shape {np.shape(y)}. Give one for each.")
            trials.labels, trials.label_names = np.asarray(y, float), tuple(map(str, getattr(y, "columns", ())))
        elif y is not None:
            trials.labels = _one_each("y", y, trials)
            if trials.labels.dtype.kind == "f" and not np.all(trials.labels == trials.labels.round()):
                raise EEGHeadsError("y is continuous, and this is a classifier. Give task='regression'.")
        self.model_ = fit(build_model(recipe, trials, task=self.task), trials, recipe, cv=0, device=self.device).model
        if self.task != "regression":
            self.classes_ = np.asarray(self.model_.labels)
        return self

    @available_if(lambda self: self.task != "regression")
    def predict_proba(self, X: Any, groups: Any = None) -> np.ndarray:
        """The probability of each class or label. A regressor does not have this method.

        Args:
            X: As in `fit`.
            groups: As in `predict`.

        Returns:
            An array of (trials, labels), in the order of `classes_`.
        """
        check_is_fitted(self)
        return self.model_.predict_proba(self._trials(X, groups, "new"))

    def predict(self, X: Any, groups: Any = None) -> np.ndarray:
        """The answer for each trial.

        Args:
            X: As in `fit`.
            groups: Each trial's subject. Where neither this nor `X` names any, the trials count as one new person's.

        Returns:
            What `Model.predict` gives: (trials,), or (trials, labels) where there are several.
        """
        check_is_fitted(self)
        return self.model_.predict(self._trials(X, groups, "new"))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The plain accuracy, or for regression R², as everywhere in scikit-learn.

        Args:
            X: As in `fit`.
            y: The true labels.
            sample_weight: A weight for each trial, as (trials,).

        Returns:
            The score. Unlike those of `eegheads.fit`, it is not balanced over classes or subjects.
        """
        kind = RegressorMixin if self.task == "regression" else ClassifierMixin
        return kind.score(self, X, y, sample_weight)

    def _trials(self, X: Any, groups: Any, nameless: str) -> Trials:
        if isinstance(X, list) and X and hasattr(X[0], "event_id"):  # how scikit-learn hands over a slice of Epochs
            import mne

            X = mne.concatenate_epochs(X, verbose="error")
        if isinstance(X, Trials):
            trials = X[:]
        elif hasattr(X, "event_id"):
            about = {} if X.metadata is None else X.metadata
            trials = Trials.from_epochs(X, about.get("subject", nameless), about.get("session"), about.get("run"))
        elif self.sfreq is None or np.ndim(X) != 3:
            raise EEGHeadsError(
                "An array must be (trials, channels, samples), and needs sfreq and unit. Or pass Epochs."
            )
        else:
            names = [f"Ch{number + 1}" for number in range(np.shape(X)[1])] if self.ch_names is None else self.ch_names
            trials = Trials.from_arrays(X, sfreq=self.sfreq, ch_names=names, unit=self.unit, subjects=nameless)
        if groups is not None:
            trials.subjects = _one_each("groups", groups, trials).astype(str)
        return trials

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        tags.target_tags.multi_output = self.task != "classification"
        tags.classifier_tags.multi_label = self.task == "multilabel"
        if self.task == "regression":
            tags.estimator_type, tags.classifier_tags, tags.regressor_tags = "regressor", None, RegressorTags()
        return tags
