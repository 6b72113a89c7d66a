"""Whatever a release defined can still be imported from where it was."""

import importlib
import pickle
import sys
import warnings
from contextlib import contextmanager

import numpy as np
import pytest
import released

import eegheads
from eegheads.evaluation.tables import prediction_table
from eegheads.utils.moved import MOVED

NAMES = released.read(released.NAMES)
MODULES = [old for old in MOVED if ":" not in old]


@pytest.fixture(autouse=True)
def _as_if_never_imported():
    yield
    for name in (f"eegheads.{old}" for old in MODULES):
        if sys.modules.pop(name, None):
            parent, _, child = name.rpartition(".")
            delattr(sys.modules[parent], child)


@contextmanager
def moves():
    """Collects the warnings about moves, each of which must point at this file."""
    found = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield found
    ours = [each for each in caught if each.category is DeprecationWarning and "has moved" in str(each.message)]
    assert {each.filename for each in ours} <= {__file__}
    found += [str(each.message) for each in ours]


def test_the_record_and_the_table_agree():
    assert {f"eegheads.{old}" for old in MODULES} <= NAMES.keys()
    homes = {module: MOVED.get(old := module.removeprefix("eegheads."), old) for module in NAMES}
    assert {old for old in MOVED if ":" in old} <= {f"{homes[m]}:{name}" for m in NAMES for name in NAMES[m]}


@pytest.mark.parametrize("module", NAMES)
def test_a_released_module_has_all_its_names(module):
    with moves() as said:
        found = importlib.import_module(module)
    new = MOVED.get(module.removeprefix("eegheads."))
    assert said == [f"{module} has moved to eegheads.{new}. Import it from there."] * bool(new)
    assert found is sys.modules[f"eegheads.{new}" if new else module] and found.__spec__.name == found.__name__
    for name in NAMES[module]:
        with moves() as said:
            getattr(found, name)
        place = MOVED.get(f"{found.__name__.removeprefix('eegheads.')}:{name}", "")
        assert [f"to eegheads.{place.replace(':', '.')}." in each for each in said] == [True] * bool(place)


@pytest.mark.parametrize(
    ("code", "new"),
    [
        ("from eegheads import auto as found", "models.auto"),
        ("import eegheads; found = eegheads.model", "models.network"),
        ("import eegheads.training.metrics as found", "tasks.class_scores"),
        ("from eegheads.data import filters as found", "signals.filters"),
        ("import eegheads.analysis; found = eegheads.analysis.statistics", "evaluation.statistics"),
    ],
)
def test_each_way_to_import_warns_once(code, new):
    names = {}
    with moves() as said:
        for _ in range(2):
            exec(compile(code, __file__, "exec"), names)
    assert len(said) == 1 and f"eegheads.{new}" in said[0] and names["found"].__name__ == f"eegheads.{new}"


def test_pickle_finds_a_class_by_its_old_path():
    with moves() as said:
        assert pickle.loads(b"ceegheads.model\nEEGClassifier\n.") is eegheads.EEGClassifier
    assert len(said) == 1


def test_a_name_that_never_existed_is_missing_as_usual():
    assert not hasattr(eegheads, "nothing")
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("eegheads.data.nothing")


def test_a_renamed_argument_works_under_its_old_name(trials):
    probabilities = np.tile([0.2, 0.8], (len(trials), 1))
    with moves() as said:
        table = prediction_table(trials, classes=["a", "b"], probabilities=probabilities)
    assert len(said) == 2 and set(table["prediction"]) == {"b"}
    with pytest.raises(TypeError, match="classes"):
        prediction_table(trials, task=["a", "b"], classes=["b", "a"], estimates=probabilities)
