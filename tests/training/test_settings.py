"""Every setting of a recipe changes the result, or is refused, or is named in a notice."""

import warnings
from dataclasses import fields, is_dataclass
from functools import cache

import pytest

from eegheads import EEGHeadsError, Notice, build_model, fit, simulate
from eegheads.hub.format import fingerprint
from eegheads.training.recipes import Recipe

TRIALS = simulate(subjects=6, trials_each=12, seconds=1, sfreq=100)
TRIALS = TRIALS[(TRIALS.labels == "left") | (TRIALS.runs != "1")]  # so that the classes differ in size
TRIALS.store[TRIALS.rows[::5], 2] = 0  # a flat electrode, to interpolate
SEARCH = {"a": {"backbone": "spectrum"}, "b": {"backbone": {"name": "rhythm-covariance", "domain_norm": "center"}}}
SMALL = {"epochs": 3, "batch_size": 16, "warmup_epochs": 1, "adapter_delay": 0, "monitor": "loss"}
BASES = {
    "network": ("scratch", SMALL),
    "ridge": ("linear-probe", {"backbone": "spectrum", "head": "flatten", "solver": "ridge"}),
    "search": (Recipe("small"), {"candidates": SEARCH, "align": "ea"}),
    "aligned": ("scratch", SMALL | {"align": "stma"}),
    "adapter": ("scratch", SMALL | {"adapter": "subject-lora"}),
    "moments": ("heegnet", {"epochs": 1}),
    "blocks": ("finetune", {"backbone": {"name": "biot", "depth": 2, "montage": "native"}, "epochs": 1}),
    "impatient": ("scratch", SMALL | {"patience": 1, "epochs": 8, "lr": 0.3}),
    "pretrained": ("scratch", SMALL | {"epochs": 1, "pretrain.epochs": 3, "pretrain.batch_size": 8}),
    "hyperbolic": ("latte", {"epochs": 1, "pretrain.epochs": 0, "adapter": "none", "tie_curvature": False}),
}
#: For each setting, another value, and the base on which that must change the result. None if no base here does.
CASES = {
    "data.band": ((8, 30), "network"),
    "data.notch": (25, "network"),
    "data.reference": ("average", "network"),
    "data.interpolate": (True, "network"),
    "data.reject": (60, "network"),
    "data.sfreq": (80, "network"),
    "data.window": ((0, 0.5), None),
    "data.events": (["left"], None),
    "data.context": (2, None),
    "data.align": ("stma", "network"),
    "data.adaptation": ("online", "aligned"),
    "data.align_options": ({"length": 4}, "aligned"),
    "train.epochs": (2, "network"),
    "train.batch_size": (8, "network"),
    "train.domains_per_batch": (2, "moments"),
    "train.seed": (1, "network"),
    "train.solver": ("ridge", "network"),
    "train.pool_subjects": (True, None),
    "train.optimizer": ("adam", "network"),
    "train.lr": (0.01, "network"),
    "train.weight_decay": (0.5, "network"),
    "train.schedule": ("onecycle", "network"),
    "train.warmup_epochs": (0.1, "network"),
    "train.start_lr": (1e-3, "network"),
    "train.min_lr": (1e-3, "network"),
    "train.layer_decay": (0.1, "blocks"),
    "train.drop_path": (0.9, "blocks"),
    "train.accumulate": (2, "network"),
    "train.precision": ("bf16", "network"),
    "train.clip": (1e-3, "network"),
    "train.class_weights": (False, "network"),
    "train.label_smoothing": (0.2, "network"),
    "train.validation": (0.5, "network"),
    "train.monitor": ("auroc", "network"),
    "train.patience": (5, "impatient"),
    "train.min_epochs": (8, "impatient"),
    "train.freeze_backbone": (True, "network"),
    "train.probe_epochs": (1, "network"),
    "train.tune_epochs": (1, None),
    "train.cache_features": (False, None),
    "train.shift": (0.2, "network"),
    "train.mask": ((0.1, 0.3), "network"),
    "train.adapter_lr": (0.1, "adapter"),
    "train.adapter_delay": (1, "adapter"),
    "pretrain.epochs": (1, "network"),
    "pretrain.batch_size": (16, "pretrained"),
    "pretrain.lr": (0.01, "pretrained"),
    "pretrain.weight_decay": (0.1, "pretrained"),
    "pretrain.reconstruction": (0.0, "pretrained"),
    "pretrain.span": ((0.5, 0.6), "pretrained"),
    "pretrain.fill": ("mean", "pretrained"),
    "search.budget": ("quick", None),
    "search.candidates": ({key: {"backbone": "periodicity"} for key in SEARCH}, "search"),
    "search.for_people": ({"c": {"backbone": "clinical"}}, None),
    "search.usual": (["a"], None),
    "search.portable": (True, "search"),
    "backbone": ("periodicity", "network"),
    "head": ("linear", "network"),
    "adapter": ("subject-lora", "network"),
    "lora": (2, "network"),
    "layer": (1, "blocks"),
    "tie_curvature": (True, "hyperbolic"),
}
#: These decide how long a result takes, or how much of a large or a clinical study is searched. test_auto.py has them.
NO_EFFECT_HERE = {"search": {"search.budget", "search.for_people", "search.usual"}}


def run(base, changes, late=False):
    """What came of it, and what was said. With `late`, only `fit` hears of the changes."""
    recipe, settings = BASES[base]
    with warnings.catch_warnings(record=True, action="always", category=Notice) as said:
        try:
            model = build_model(recipe, TRIALS, **settings if late else settings | changes)
            result = fit(model, TRIALS, **changes if late else {})
        except EEGHeadsError as error:
            return None, {str(error)}
    record = [(fold["history"], fold.get("best_epoch"), fold["validation"]) for fold in result.metrics["folds"]]
    outcome = fingerprint(result.model.state_dict()), result.files()["predictions.csv"], record
    return outcome, {str(each.message) for each in said}


@cache
def usual(base):
    return run(base, {})


def changes_of(key):
    return {"lora.rank" if key == "lora" else key: CASES[key][0]}


def test_every_setting_has_a_case():
    blank = Recipe("")
    sections = {each.name: getattr(blank, each.name) for each in fields(Recipe) if each.repr}
    keys = {f"{name}.{each.name}" for name, part in sections.items() if is_dataclass(part) for each in fields(part)}
    keys |= {name for name, part in sections.items() if not is_dataclass(part)}
    assert keys - {"name", "description", "pretrained"} == CASES.keys()


@pytest.mark.parametrize("key", [key for key in CASES if CASES[key][1]])
def test_a_setting_changes_the_result_where_it_applies(key):
    outcome, said = run(CASES[key][1], changes_of(key))
    assert outcome is not None and outcome != usual(CASES[key][1])[0]
    assert not [text for text in said if key.rpartition(".")[2] in text.partition("do nothing")[2]]


@pytest.mark.parametrize("base", ["network", "ridge", "search"])
@pytest.mark.parametrize("key", CASES)
def test_no_setting_is_dropped_in_silence(key, base):
    (outcome, said), (before, always) = run(base, changes_of(key), late=True), usual(base)
    named = any(key.rpartition(".")[2] in text for text in said - always)
    unchanged = (key, base) == ("train.solver", "ridge") or key in NO_EFFECT_HERE.get(base, ())
    assert named or unchanged or outcome != before


@pytest.mark.parametrize("base", BASES)
def test_a_recipe_as_it_is_gets_no_such_notice(base):
    assert usual(base)[0] is not None and not [text for text in usual(base)[1] if "do nothing" in text]
