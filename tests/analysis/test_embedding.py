import tracemalloc

import numpy as np
import pytest
from pushing import STRANGER
from recordings import write_npz
from tiny_models import tiny

from eegheads import EEGHeadsError, Trials, write_embeddings
from eegheads.analysis import embedding


@pytest.mark.parametrize("kind", ["heegnet", "blend"])
def test_a_models_embeddings_do_not_depend_on_the_pieces_they_are_written_in(
    kind, models, trials, cli, tmp_path, monkeypatch
):
    monkeypatch.setattr(embedding, "_AT_ONCE", 5)
    models[kind].save_pretrained(tmp_path / "model")
    cli("embed", tmp_path / "model", write_npz(tmp_path / "new.npz", STRANGER), "--out", tmp_path / "e.npz")
    found = np.load(tmp_path / "e.npz")
    np.testing.assert_allclose(found["embeddings"], models[kind].embed(STRANGER), atol=1e-3)
    assert [found[key].tolist() for key in ("subjects", "labels")] == [
        STRANGER.subjects.tolist(),
        STRANGER.labels.tolist(),
    ]
    with pytest.raises(EEGHeadsError, match="bare backbone"):
        write_embeddings(models[kind], STRANGER, tmp_path / "e.npz", "cls")


def test_a_bare_backbone_needs_no_labels(trials, cli, tmp_path):
    backbone = tiny("labram", signal=trials.signal).backbone
    backbone.save_pretrained(tmp_path / "backbone")
    data = write_npz(tmp_path / "new.npz", trials, labels=None)
    for flags, expected in {
        (): backbone.encode(trials).tokens.mean((1, 2)),
        ("--pool", "cls"): backbone.encode(trials).cls,
    }.items():
        cli("embed", tmp_path / "backbone", data, *flags, "--out", tmp_path / "e.npz", "--overwrite")
        with np.load(tmp_path / "e.npz") as found:
            np.testing.assert_allclose(found["embeddings"], expected, atol=1e-3)
            assert {"sessions", "onsets"} <= found.keys() and "labels" not in found
    assert "random weights" in cli("embed", "eegnet", data, "--band", "1,30", "--out", tmp_path / "r.npz").stderr


def test_the_embeddings_are_never_in_memory_together(tmp_path):
    x = np.random.default_rng(0).normal(0, 20, (4000, 2, 500)).astype(np.float32)
    trials = Trials.from_arrays(x, sfreq=100, ch_names=["C3", "C4"], unit="uV")
    backbone = tiny("waveform", signal=trials.signal).backbone
    tracemalloc.start()
    width = write_embeddings(backbone, trials, tmp_path / "e.npz", "flatten")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * len(x) * width / 2 and np.load(tmp_path / "e.npz")["embeddings"].shape == (4000, width)
