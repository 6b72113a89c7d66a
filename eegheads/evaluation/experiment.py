"""Fit a model and score it on groups that it has not seen."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from eegheads.backbones.feature_cache import FeatureMemo
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError
from eegheads.evaluation.controls import unnumbered
from eegheads.evaluation.folds import run_folds
from eegheads.evaluation.plan import Plan, Request
from eegheads.evaluation.provenance import call, provenance
from eegheads.evaluation.results import Result, result_of
from eegheads.evaluation.tables import CONTROLS, concatenate
from eegheads.hub.caveats import Caveat, tell
from eegheads.models.base import Model
from eegheads.tasks.base import Task
from eegheads.training.loop import Job
from eegheads.training.memory import hand_over
from eegheads.training.obeying import model_and_recipe
from eegheads.training.recipes import Recipe
from eegheads.utils.devices import Device, choose_device
from eegheads.utils.progress import log as log

_FOUND_AT_THE_END = ("rejection", "one_state", "changing_labels", "shots_on_blocks", "context", *CONTROLS)


def fit(
    model: Model | str | Path | Recipe,
    trials: Trials,
    recipe: str | Path | Recipe | None = None,
    *,
    task: str | Task | None = None,
    test: Trials | None = None,
    cv: int | str | None = None,
    split: str | None = None,
    within_subject: bool = False,
    fold: int | None = None,
    checkpoints: str | Path | None = None,
    log_with: Any = None,
    log_dir: str | Path | None = None,
    memo: FeatureMemo | None = None,
    device: Device = None,
    refit: bool = False,
    confounds: Sequence[str] = (),
    shots: Sequence[int] = (),
    controls: bool = False,
    context: int | None = None,
    **settings: Any,
) -> Result:
    """Train a model by a recipe, and score it on groups of trials that it has not seen.

    A *fold* is one division of the groups into those that train and those that are held out. With neither `test` nor
    `cv`, one fold is run, which holds out a quarter of the groups.

    A model is never scored on recordings whose labels it has learned. If an earlier `fit` taught them to this very
    object, it starts again from the weights that it first had. Any other such model is refused.

    Args:
        model: A recipe such as "auto", or a model, which gets the trained weights at the end. Given a single model, a
            search makes a new one, `result.model`, and tries that model's backbone if it is pretrained.
        trials: Labelled trials, as (trials, channels, samples) in microvolts. The recipe's filters are applied to them.
        recipe: For a model, a name from `eegheads list` or a .toml file, whose backbone and head do not apply. By
            default it is the model's own with the settings that it was built with, or else `linear-probe`.
        task: With a recipe in place of a model, as in `build_model`.
        test: Separate labelled trials to score on, with the same channels and duration. All of `trials` then train.
        cv: The number of folds, or "loso" to hold out each group in turn, or such as "leave-8-out" to hold out that
            many at random in each fold. 0 trains on everything and gives no score.
        split: The groups to hold out: "subject" (the default), "dataset", "session", "run" or "block".
        within_subject: Train one model for each subject, and hold out their sessions or runs.
        fold: Run only the fold of this number, counted from 0. `merge_runs` joins the results.
        checkpoints: A folder for progress. The same call then goes on where a killed one stopped.
        log_with: The name of one of accelerate's trackers, such as "tensorboard", or a tracker of your own.
        log_dir: The folder that the tracker writes to.
        memo: Lets several calls on one frozen backbone share its features. `compare` uses it.
        device: "cpu", "cuda", "cuda:N" or "mps"; the model stays there. By default, the model's own accelerator or else
            the machine's.
        refit: After cross-validation, train `model` on all the trials. Without this, `model` becomes fold 0's.
        confounds: Columns of `trials.metadata`, such as age, to score without the EEG on the same folds.
        shots: Also score each held-out person after closed-form calibration on their first trials of each class, for
            each of these numbers of trials. The scores are `metrics["calibration"]`.
        controls: Train and score each fold twice more: without what the eyes can give, and on the signal before the
            cue. The scores are `metrics["controls"]`.
        context: Let each answer use this many windows on each side, within one unbroken stretch of a recording. Their
            weights are learned on the training groups. By default it is the recipe's `data.context`, which is 0.
        **settings: Changes to the recipe, such as `epochs=5`, or `band=(8, 30)` in hertz. One that a built
            model contradicts is refused, and one that can have no effect gets a notice.

    Returns:
        The trained model, its held-out scores and a prediction for each held-out trial.

    Examples:
        >>> from eegheads import fit, simulate
        >>> trials = simulate(subjects=4, trials_each=16, seconds=1.0, effect=0.8)
        >>> result = fit("linear-probe", trials, cv=2, backbone="rhythm-covariance", head="flatten", solver="ridge")
        >>> sorted(result.metrics["per_subject"])
        ['sim01', 'sim02', 'sim03', 'sim04']
        >>> result.metrics["balanced_accuracy"] > result.metrics["chance"]
        True
    """
    if not isinstance(trials, Trials):
        raise EEGHeadsError(f"fit takes a model and then Trials, found {type(trials).__name__}. Use Trials.load.")
    settings |= {} if context is None else {"context": context}
    request = Request(test, cv, split, fold, within_subject, refit, confounds, shots, controls)
    first = "model" if isinstance(model, Model) else repr(str(getattr(model, "name", model)))
    command = call("fit", first, "trials", recipe=recipe, task=task, **vars(request), **settings)
    model, recipe = model_and_recipe(model, trials, recipe, task, settings)
    plan = Plan.of(model, trials, recipe, request)
    job = Job.of(checkpoints, plan.key, log_with, log_dir, choose_device(device, model))
    outcomes, kept, personal = run_folds(plan, job, memo)
    hand_over(kept.model, model, plan.about["run"])
    result = result_of(
        model, concatenate([each.table for each in outcomes]), [each.record for each in outcomes], plan.about
    )
    result.subject_models = {name: model if own is kept.model else own for name, own in personal.items()}
    tell(Caveat(**each) for each in result.metrics["caveats"] if each["kind"] in _FOUND_AT_THE_END)
    result.held_out, result.provenance = unnumbered(kept.fold.test), provenance(command)
    return result
