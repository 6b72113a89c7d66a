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
    """Takes `mne.Epochs`, `Trials`, or arrays (trials, channels, samples) with `sfreq` and `unit`.

    `settings` are those of `--set`. Subjects come from `groups` or from a `subject` column of the epochs' metadata;
    without either, the trials to predict count as one new person. `device` is as in `fit`. With the `task`
    "regression" it is a regressor, and with "multilabel" `y` has a column of 0 and 1 for each label. The fitted `Model`
    is `model_`.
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
        check_is_fitted(self)
        return self.model_.predict_proba(self._trials(X, groups, "new"))

    def predict(self, X: Any, groups: Any = None) -> np.ndarray:
        check_is_fitted(self)
        return self.model_.predict(self._trials(X, groups, "new"))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """As everywhere in scikit-learn: the accuracy, or for regression R²."""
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
        tags.target_tags.multi_output, tags.classifier_tags.multi_label = (
            self.task != "classification",
            self.task == "multilabel",
        )
        if self.task == "regression":
            tags.estimator_type, tags.classifier_tags, tags.regressor_tags = "regressor", None, RegressorTags()
        return tags
