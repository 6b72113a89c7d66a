import numpy as np
import pytest
from tiny_models import tiny

from eegheads.analysis.hyperbolicity import with_control
from eegheads.analysis.shapes import gaussianity, shapes_of


def test_gaussian_tokens_pass_and_heavy_tails_fail():
    rng = np.random.default_rng(0)
    normal = gaussianity(rng.standard_normal((50, 30, 4, 16)))
    assert [each["samples"] for each in normal.values()] == [30, 120]
    for each in normal.values():
        assert each["share_normal"] == pytest.approx(0.95, abs=0.04) and abs(each["kurtosis"]) < 0.3
    # Patches of unequal size are Gaussian one by one, and far from it when pooled.
    mixed = gaussianity(rng.standard_normal((50, 30, 4, 16)) * np.array([1, 1, 1, 10])[:, None])
    assert mixed["over_time"]["share_normal"] > 0.9 > 0.05 > mixed["all_tokens"]["share_normal"]
    assert mixed["all_tokens"]["kurtosis"] > 3


def test_too_few_or_equal_samples_give_no_verdict():
    assert gaussianity(np.random.default_rng(0).standard_normal((5, 2, 1, 8))) == {
        "over_time": None,
        "all_tokens": None,
    }
    assert gaussianity(np.ones((5, 6, 2, 8))) == {"over_time": None, "all_tokens": None}


@pytest.mark.parametrize(
    ("backbone", "stages"), [("eegnet", ["spatial", "temporal", "depthwise", "pointwise"]), ("labram", ["block 1"])]
)
def test_each_stage_has_the_delta_of_its_own_outputs(backbone, stages, trials):
    trials = trials[:32]
    model = tiny(backbone, signal=trials.signal)
    layers = shapes_of(model, trials)["layers"]
    assert list(layers) == ["input", *stages, "tokens", "embedding"]
    raw = np.concatenate(list(trials.chunks())).reshape(32, -1)
    assert layers["input"] == with_control(raw, trials.domains)
    assert layers["tokens"] == pytest.approx(with_control(model.embed(trials), trials.domains), abs=1e-4)
    assert len({round(each["relative_delta"], 6) for each in layers.values()}) >= len(stages) + 1
