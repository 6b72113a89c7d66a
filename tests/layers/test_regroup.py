import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from eegheads import AutoHead, FeatureSpec
from eegheads.layers.regroup import Regroup

sizes = st.integers(1, 13)


@given(st.tuples(sizes, sizes, sizes), st.none() | sizes, st.none() | sizes, st.booleans(), st.booleans())
def test_spec_is_the_shape_that_comes_out(shape, max_patches, max_width, virtual_rows, sequence):
    regroup = Regroup(FeatureSpec(*shape), max_patches, max_width, virtual_rows, sequence)
    assert regroup(torch.randn(2, *shape)).shape == (2, *regroup.spec.shape)


def test_a_grid_that_fits_is_untouched():
    tokens, head = torch.randn(1, 2, 10, 7), AutoHead.create("rhop", FeatureSpec(2, 10, 7), 2)
    assert head.regroup(tokens) is tokens and head.config["regroup"] == {}


def test_neighbouring_patches_are_averaged():
    tokens = torch.randn(2, 3, 6, 4)
    assert_close(Regroup(FeatureSpec(3, 6, 4), max_patches=2)(tokens), tokens.unflatten(2, (2, 3)).mean(3))


@pytest.mark.parametrize(
    ("rows", "width", "grid"),
    [(1, 16, (4, 4)), (1, 20, (4, 5)), (1, 17, (4, 5)), (1, 2, (2, 2)), (1, 1, (2, 2)), (6, 1, (2, 3))],
)
def test_virtual_rows_keep_each_value_in_its_patch(rows, width, grid):
    tokens = torch.randn(2, rows, 3, width)
    found = Regroup(FeatureSpec(rows, 3, width), virtual_rows=True)(tokens)
    assert found.shape == (2, grid[0], 3, grid[1])
    for patch in range(3):
        values = found[:, :, patch].flatten(1)
        assert torch.equal(values[:, : rows * width], tokens[:, :, patch].flatten(1))
        assert not values[:, rows * width :].any()


def test_a_sequence_runs_in_time_order():
    tokens = torch.tensor([[0, 1, 2], [10, 11, 12]])[None, ..., None]
    assert Regroup(FeatureSpec(2, 3, 1), sequence=True)(tokens).flatten().tolist() == [0, 10, 1, 11, 2, 12]


def test_the_config_records_the_steps():
    assert AutoHead.create("rhop", FeatureSpec(1, 20, 16), 2).config["regroup"] == {
        "average_patches_to": 10,
        "virtual_rows": [4, 4],
    }
    assert AutoHead.create("matt", FeatureSpec(3, 4, 200), 2).config["regroup"] == {
        "project_width_to": 32,
        "sequence": True,
    }
