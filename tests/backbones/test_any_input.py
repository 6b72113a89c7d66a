"""Paired channels and long trials, as sleep and seizure studies have them."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from eegheads import AutoBackbone, EEGHeadsError, Features, Notice, Trials
from eegheads.backbones.pieces import in_pieces

X = 20 * np.random.default_rng(0).standard_normal((2, 2, 6000))


def tokens(name, channels, x=X[..., :400], **options):
    trials = Trials.from_arrays(x, sfreq=200, ch_names=channels, unit="uV")
    torch.manual_seed(0)
    return AutoBackbone.create(name, trials.signal, depth=1, **options).encode(trials).tokens


@pytest.mark.parametrize(
    "name, pairs, places",
    [
        ("labram", ["C3-A2", "C4-M1"], ["C3", "C4"]),
        ("labram", ["EEG Fpz-Cz", "EEG Pz-Oz"], ["Fz", "POz"]),
        ("labram", ["T3-T5", "C3-C4"], ["T7-P7", "Cz"]),
        ("biot", ["Fpz-F3", "P4-Oz"], ["Fp1-F3", "P4-O2"]),
    ],
)
def test_a_pair_is_read_where_it_lies(name, pairs, places):
    options = {"montage": "pairs"} if name == "biot" else {}
    with pytest.warns(Notice, match="placed .* at "):
        found = tokens(name, pairs, **options)
    assert torch.equal(found, tokens(name, places, **options))


@pytest.mark.parametrize("channels", [["Ch1-Ch2", "Ch3-Ch4"], ["A1-A2", "M1-M2"]])
def test_a_pair_that_says_no_place_is_refused(channels):
    with pytest.raises(EEGHeadsError, match="10-20 names"):
        tokens("labram", channels)


def test_labram_reads_a_page_of_sleep_in_two_halves():
    with pytest.warns(Notice, match="up to 16 s at once.*2 pieces"):
        found = tokens("labram", ["C3", "C4"], X)
    halves = [tokens("labram", ["C3", "C4"], half) for half in np.split(X, 2, -1)]
    torch.testing.assert_close(found, torch.cat(halves, 2), atol=1e-5, rtol=0)


@given(st.integers(1, 40), st.integers(1, 9), st.integers(1, 3))
def test_pieces_give_every_patch_once_and_in_order(patches, most, hop):
    def encode(x):
        assert x.unfold(-1, 3, hop).shape[2] <= most
        return Features.from_tokens(x.unfold(-1, 3, hop))

    x = torch.randn(2, 2, 3 + (patches - 1) * hop)
    assert torch.equal(in_pieces(encode, x, 3, hop, most).tokens, x.unfold(-1, 3, hop))
