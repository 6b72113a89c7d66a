import numpy as np
import pytest
import torch

from eegheads import Trials, fit
from eegheads.backbones import checkpoints
from eegheads.backbones.base import BACKBONES
from eegheads.heads.base import HEADS
from eegheads.training.building import build_model, split_name
from eegheads.training.optimizers import build_optimizers
from eegheads.training.recipes import Recipe
from eegheads.utils import resources
from eegheads.utils.options import checked

NAMES = list(resources.shipped("recipes"))
PAPERS = ["latte-mi", "latte-ssvep", "latte-ern", "hypereegnet-dreyer", "hypereegnet-bcic2a"]


@pytest.mark.parametrize("name", NAMES)
def test_options_are_valid_for_their_parts(name):
    recipe = Recipe.load(name)
    for kind, registry in (("backbone", BACKBONES), ("head", HEADS)):
        if not getattr(recipe, kind):
            continue
        part, options = split_name(getattr(recipe, kind), kind)
        # A checkpoint's name begins with its architecture's.
        architecture = registry[part.split("-")[0] if part in checkpoints.published() else part]
        assert checked(architecture, options, part).keys() == options.keys()


@pytest.mark.parametrize("name", [name for name in NAMES if name.startswith(("rhop-", "matt-"))] + PAPERS)
def test_papers_recipes_say_that_they_were_not_run(name):
    assert "not run on those data" in Recipe.load(name).description


# The settings of RHOP's Table 10, in the order of the test below.
TABLE_10 = {
    "tuab-labram tuev-labram": ("adamw", "cosine", None, 5e-4, 1e-6, 0.05, 50, 5, 0.1, 0.65),
    "tuab-biot tuev-biot": ("adam", "cosine", None, 2.5e-3, 1e-6, 5e-4, 50, 0, 0, 1),
    "bcic2b-labram bcic2b-biot": ("adamw", "onecycle", 1.5e-5, 4e-4, 1.5e-7, 0.05, 100, 0, 0, 1),
    "p300-labram p300-biot": ("adamw", "onecycle", 3e-5, 8e-4, 3e-7, 0.05, 100, 0, 0, 1),
}


@pytest.mark.parametrize(("name", "row"), [(name, row) for names, row in TABLE_10.items() for name in names.split()])
def test_rhop_recipes_hold_the_papers_settings(name, row):
    recipe = Recipe.load(f"rhop-{name}")
    t, (data, backbone) = recipe.train, name.split("-")
    rates = (t.optimizer, t.schedule, t.start_lr, t.lr, t.min_lr)
    assert (*rates, t.weight_decay, t.epochs, t.warmup_epochs, t.drop_path, t.layer_decay) == row
    assert (t.batch_size, t.patience, t.freeze_backbone) == (64, None, data in ("bcic2b", "p300"))
    assert t.label_smoothing == (0.1 if name == "tuev-labram" else 0)
    assert (t.monitor == "accuracy") == (data == "tuev") and (recipe.data.align == "ea") == (data == "bcic2b")
    assert recipe.backbone["name"].startswith(backbone)
    assert recipe.head == {"name": "rhop"} | ({"max_patches": 5} if backbone == "biot" else {})


@pytest.mark.parametrize(
    ("name", "row"),
    [("mi", (5e-4, 128, 350, 0.125)), ("ssvep", (5e-3, 64, 180, 0.25)), ("ern", (1e-2, 64, 130, 0.25))],
)
def test_matt_recipes_hold_the_authors_settings(name, row):
    t = Recipe.load(f"matt-{name}").train
    assert (t.lr, t.batch_size, t.epochs, t.validation) == row
    assert (t.optimizer, t.weight_decay, t.schedule, t.monitor, t.patience) == ("adam", 0.1, "constant", "loss", None)


def test_the_p300_recipes_slide_their_window():
    assert {Recipe.load(f"rhop-p300-{name}").backbone["step"] for name in ("labram", "biot")} == {0.125}


def built(name):
    recipe = Recipe.load(name)
    rate, (start, stop) = recipe.data.sfreq or 128, recipe.data.window
    x = 20 * np.random.default_rng(0).standard_normal((2, 3, round(rate * (stop - start))))
    return recipe, build_model(
        recipe, Trials.from_arrays(x, [0, 1], sfreq=rate, ch_names=["C3", "Cz", "C4"], unit="uV")
    )


# LAtte's Table 4, then the starting k of its code and the steps in a window.
@pytest.mark.parametrize(
    ("name", "row", "k", "steps"),
    [
        ("mi", (32, 1e-3, 1e-2, 5, 1e-2), 1, 88),
        ("ssvep", (32, 1e-3, 1e-2, 1, 1e-5), 0.8, 126),
        ("ern", (32, 1e-4, 1e-3, 4, 1e-1), 3, 41),
    ],
)
def test_latte_recipes_hold_the_papers_settings(name, row, k, steps):
    recipe, model = built(f"latte-{name}")
    t, terms = recipe.train, model.adapter.terms
    assert (t.batch_size, t.lr, t.weight_decay, model.backbone.windows, terms[-1].scale) == row
    assert [term.rank for term in terms] == [5, 5, 64] and terms[-1].shape == (1024, 112 * steps)
    assert 1 / model.head.classifier.space.c.item() == pytest.approx(k, rel=1e-3)


@pytest.mark.parametrize("name", ["latte-ssvep", "latte-ern"])
def test_decay_spares_the_attention_and_the_curvature(name):
    recipe, model = built(name)
    before = {key: parameter.detach().clone() for key, parameter in model.named_parameters()}
    for parameter in model.parameters():
        parameter.grad = torch.zeros_like(parameter)
    with torch.no_grad():
        before["head.log_temperature"] = model.head.log_temperature.fill_(0.5).clone()
    build_optimizers(model, recipe.train)[0].step()
    moved = {key for key, parameter in model.named_parameters() if not torch.equal(parameter, before[key])}
    assert {"head.value.weight", "head.output.weight", "backbone.task.pooled.weight"} <= moved
    spared = {"head.query.weight", "head.key.weight", "head.log_temperature", "backbone.space.log_curvature"}
    assert spared <= before.keys() - moved


def test_attention_survives_training_with_the_papers_decay(trials):
    small = {"epochs": 6, "pretrain.epochs": 0, "lr": 1e-2, "backbone.filters": 4, "head.projection": 32, "sfreq": 32}
    model = build_model("latte-mi", trials, **small, band=[1, 15])
    start = model.head.query.weight.norm().item()
    model = fit(model, trials, "latte-mi", cv=0, validation=0, **small, band=[1, 15]).model
    assert model.head.query.weight.norm() > start / 2


@pytest.mark.parametrize("name", ["dreyer", "bcic2a"])
def test_hypereegnet_recipes_hold_the_papers_settings(name):
    recipe, model = built(f"hypereegnet-{name}")
    t, last = recipe.train, model.adapter.network[-1]
    assert (t.optimizer, t.adapter_lr, t.batch_size, t.weight_decay, t.clip) == ("adam", 1e-4, 50, 0, None)
    assert last.weight.shape == (512 + 16 * 3 + 256 + 256 + 16 * model.backbone.feature_spec.patches * 2, 512)
