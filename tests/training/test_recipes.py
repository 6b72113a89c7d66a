import pytest

from eegheads import EEGHeadsError
from eegheads.training.recipes import Recipe, parse_settings
from eegheads.utils import resources


def load(*assignments, recipe="scratch"):
    return Recipe.load(recipe, parse_settings(assignments))


@pytest.mark.parametrize("name", resources.shipped("recipes"))
def test_shipped_recipes_load_and_survive_reloading(name):
    recipe = Recipe.load(name)
    assert recipe.description and Recipe.load(recipe) == recipe


def test_extends_reaches_files_and_shipped_recipes(tmp_path):
    (tmp_path / "a.toml").write_text('extends = "scratch"\n[train]\nepochs = 3\n[head]\nname = "rhop"\nk = 2')
    (tmp_path / "b.toml").write_text('extends = "a.toml"\n[train]\nlr = 0.5')
    recipe = Recipe.load(tmp_path / "b.toml")
    assert (recipe.name, recipe.train.epochs, recipe.train.lr, recipe.data.band) == ("b", 3, 0.5, (1, 40))
    assert recipe.head == {"name": "rhop", "k": 2}
    assert load("head.dropout=0.5", "head=mlp", recipe=recipe).head == {"name": "mlp", "dropout": 0.5}
    (tmp_path / "a.toml").write_text('extends = "b.toml"')
    with pytest.raises(EEGHeadsError, match="extends itself"):
        Recipe.load(tmp_path / "b.toml")


def test_values_get_their_types():
    recipe = load("lr=.5", "train.min_lr=1e-6", "band=8,30", "clip=none", "schedule=onecycle")
    assert (recipe.train.lr, recipe.train.min_lr, recipe.data.band) == (0.5, 1e-6, (8, 30))
    assert (recipe.train.clip, recipe.train.schedule) == (None, "onecycle")


@pytest.mark.parametrize(("text", "value"), [("False", False), ("false", False), ("no", False), ("True", True)])
def test_booleans_are_real(text, value):
    assert load(f"freeze_backbone={text}", recipe="linear-probe").train.freeze_backbone is value


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("epochs", "KEY=VALUE"),
        ("epoch=3", "Did you mean 'epochs'"),
        ("train.epoch=3", "Did you mean 'epochs'"),
        ("trian.epochs=3", "Did you mean 'train'"),
        ("epochs=0", "whole number from 1"),
        ("epochs=2.5", "whole number"),
        ("epochs=true", "whole number"),
        ("lr=nan", "a number"),
        ("freeze_backbone=maybe", "true or false"),
        ("optimizer=sgd", "adam, adamw"),
        ("band=8", "a list of 2"),
    ],
)
def test_mistakes_are_named(assignment, message):
    with pytest.raises(EEGHeadsError, match=message):
        load(assignment)
