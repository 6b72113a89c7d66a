import json
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from cohorts import cohort, labelled
from evoked import NAMES, evoked
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import pdist, squareform
from stand_ins import official, saved

from eegheads import EEGHeadsError, build_model, explain, fit
from eegheads.analysis.hyperbolicity import delta, relative_delta, with_control
from eegheads.analysis.maps import rows_of, scalp_rows
from eegheads.analysis.saliency import Saliency, gradients, saliency
from eegheads.signals.filters import BANDS
from eegheads.tasks.classification import scores_of

PROBE = {"head": "flatten", "solver": "ridge"}


def fitted(recipe, trials, **settings):
    return fit(build_model(recipe, trials, **settings), trials, recipe, cv=0, **settings).model


@pytest.mark.parametrize(
    ("site", "time", "recipe", "settings"),
    [
        ("C4", 0.3, "linear-probe", {"backbone": "waveform", "align": "ea", **PROBE}),
        ("Pz", 0.7, "auto", {"budget": "quick"}),
        ("C3", 0.55, "scratch", {"epochs": 12, "lr": 1e-2, "validation": 0}),
    ],
)
def test_a_source_is_found_at_its_electrode_and_time(site, time, recipe, settings):
    model = fitted(recipe, evoked(site, time, size=2, each=40), **settings)
    peaks = explain(model, evoked(site, time, size=2, subjects=1, seed=1))["classes"]["target"]
    assert peaks["peak_channel"] == site
    assert peaks["peak_time"] == pytest.approx(time, abs=0.1)


def test_a_rhythm_is_found_at_its_electrodes_and_frequency(trials):
    summary = explain(fitted("linear-probe", trials, backbone="spectrum", **PROBE), replace(trials, labels=None))
    assert summary["grouped_by"] == "prediction"
    for peaks in summary["classes"].values():
        assert peaks["peak_channel"] in ("C3", "C4") and 8 <= peaks["peak_frequency"] <= 13


@pytest.mark.parametrize(
    "settings",
    [
        {"backbone": "band-covariance", "align": "ea"},
        {"backbone": "waveform", "align": "stma"},
        {"backbone": "waveform", "sfreq": 128},
        {"backbone": "cbramod"},
    ],
    ids=str,
)
def test_gradients_agree_with_finite_differences_of_the_prediction(settings, tmp_path):
    if settings["backbone"] == "cbramod":
        settings = {"backbone": str(saved(official("cbramod"), tmp_path / "weights.pth"))}
    trials = evoked(subjects=3, each=8)
    model = fitted("linear-probe", trials, band="none", **PROBE, **settings)
    gradient = gradients(model, trials, np.ones(len(trials), int))
    # A smooth step that fades at both ends, where resampling pads.
    step = np.random.default_rng(0).standard_normal((len(trials), 5, 1)) * np.hanning(64) * np.sin(np.arange(64) / 2)
    up, down = (scores_of(model.predict_proba(replace(trials, store=trials.x + h * step))) for h in (0.1, -0.1))
    expected = (up - down)[:, 1] / 0.2
    found = (gradient * model.backbone.conform(step, trials.signal)).sum((1, 2))
    np.testing.assert_allclose(found, expected, atol=0.05 * np.abs(expected).max())


def test_a_backbone_that_scales_each_trial_is_half_as_sensitive_in_a_trial_twice_as_large(tmp_path):
    trials = evoked(subjects=3, each=4)
    trials = replace(trials, signal=replace(trials.signal, ch_names=["Fp1", "F3", "C3", "P3", "O1"]))
    model = fitted("linear-probe", trials, backbone=str(saved(official("biot"), tmp_path / "biot.ckpt")), **PROBE)
    plain, doubled = (gradients(model, replace(trials, store=k * trials.x), np.ones(12, int)) for k in (1, 2))
    np.testing.assert_allclose(2 * doubled, plain, atol=0.01 * np.abs(plain).max())


def test_a_nearly_flat_channel_is_not_taken_for_the_source():
    trials = evoked(size=2)
    trials = replace(trials, store=trials.x * np.float32([1, 0.02, 1, 1, 1])[:, None])
    peaks = explain(fitted("linear-probe", trials, backbone="waveform", **PROBE), trials)["classes"]["target"]
    assert peaks["peak_channel"] == "C4"


def test_the_command_writes_maps_attention_and_a_page(cli, tmp_path):
    trials, data, out = evoked(each=8), tmp_path / "data.npz", tmp_path / "why"
    fitted("matt", trials, epochs=1).save_pretrained(tmp_path / "model")
    np.savez(data, x=trials.x, labels=trials.labels, subjects=trials.subjects, sfreq=64, ch_names=NAMES, unit="uV")
    said = cli("explain", tmp_path / "model", data, "--out", out, "--segments", 2).stdout
    summary = json.loads((out / "explanation.json").read_text())
    assert f"target: most at {summary['classes']['target']['peak_channel']}, " in said
    assert f"shuffled control {summary['hyperbolicity']['shuffled_control']:.3f}" in said
    assert {path.stem for path in out.glob("explanation-files/*.svg")} == {path.stem for path in out.glob("*.png")}
    scalp = (out / "explanation-files/scalp.svg").read_text(encoding="utf-8")
    assert ">size</text>" in scalp and ">0.5 to 1 s</text>" in scalp  # the colour bar, and the second segment
    assert {path.stem for path in out.glob("*.png")} == {"gradients", "scalp", "bands", "spectrograms", "attention"}
    assert (out / "explanation.html").read_text(encoding="utf-8").count("<img") == 5
    assert json.loads((out / "explanation.json").read_text())["hyperbolicity"]["domains"] == 4
    with np.load(out / "saliency.npz") as arrays:
        assert arrays["signed"].shape == (2, len(arrays["ch_names"]), len(arrays["times"]))
        np.testing.assert_allclose(arrays["attention"].sum(-1), 1, atol=1e-5)


def test_two_classes_get_one_map_of_their_difference_with_the_right_sign(trials):
    model = fitted("linear-probe", trials, backbone="spectrum", **PROBE)
    found = saliency(model, trials, model.task.targets(trials))
    ((name, bands, _),) = rows_of(found, found.bands, signed=True)
    alpha = dict(zip(trials.signal.ch_names, bands[list(BANDS).index("alpha")], strict=True))
    # Imagining the right hand damps the rhythm at C3, and the left hand at C4.
    assert name == "right − left" and (min(alpha, key=alpha.get), max(alpha, key=alpha.get)) == ("C3", "C4")


def test_the_scalp_repeats_no_row_and_hides_no_difference():
    def names(second, opposed=True):
        sizes = np.stack([np.ones((3, 8)), np.full((3, 8), second)])
        return [row.name for row in scalp_rows(Saliency(None, ["a", "b"], sizes, sizes, *[None] * 4, opposed), 2)]

    assert names(1.0) == ["b and a"] and names(2.0) == ["b and a", "b − a"] and names(1.0, False) == ["a", "b"]


@pytest.mark.parametrize(
    ("task", "columns", "opposed"), [("regression", ["age"], True), ("multilabel", ["old", "patient"], False)]
)
def test_the_halves_of_a_number_are_opposed_and_two_labels_are_not(task, columns, opposed):
    trials = labelled(cohort(8), *columns)
    model = fit(
        build_model("linear-probe", trials, task=task, backbone="spectrum", **PROBE), trials, cv=0, **PROBE
    ).model
    assert saliency(model, trials, model.task.targets(trials)).opposed == opposed


def test_times_count_from_the_event():
    trials = evoked(time=0.7, size=3)
    early = replace(trials, onsets=np.arange(120.0), ends=np.arange(120.0) + 0.75)
    peaks = explain(fitted("linear-probe", trials, backbone="waveform", **PROBE), early)["classes"]["target"]
    assert peaks["peak_time"] == pytest.approx(0.45, abs=0.06)


def test_delta_is_zero_on_a_weighted_tree_from_any_base():
    rng, edges = np.random.default_rng(0), np.zeros((30, 30))
    for node in range(1, 30):
        edges[node, rng.integers(node)] = rng.uniform(0.1, 5)
    distances = shortest_path(edges, directed=False)
    assert [delta(distances, base) for base in (0, 7, 29)] == pytest.approx([0, 0, 0], abs=1e-12)


def test_relative_delta_is_one_on_a_four_cycle():
    assert relative_delta(3 * np.array([[0, 1, 2, 1], [1, 0, 1, 2], [2, 1, 0, 1], [1, 2, 1, 0]])) == 1


def test_delta_is_the_worst_of_the_four_point_condition():
    d = squareform(pdist(np.random.default_rng(0).standard_normal((9, 3))))
    sums = (
        sorted([d[0, i] + d[j, k], d[0, j] + d[i, k], d[0, k] + d[i, j]]) for i, j, k in product(range(9), repeat=3)
    )
    assert delta(d) == pytest.approx(max(largest - middle for _, middle, largest in sums) / 2)


@pytest.mark.parametrize("distances", [np.ones((2, 3)), np.triu(np.ones((3, 3))), np.ones(3), np.ones((0, 0))])
def test_what_is_no_matrix_of_distances_is_refused(distances):
    with pytest.raises(EEGHeadsError, match="symmetric matrix"):
        relative_delta(distances)


def test_the_control_tells_structure_from_noise():
    rng, domains = np.random.default_rng(0), np.zeros(80)
    line = with_control(np.outer(rng.standard_normal(80), rng.standard_normal(16)), domains)
    noise = with_control(rng.standard_normal((80, 16)), domains)
    assert line["relative_delta"] < 1e-6 and line["shuffled_control"] > 0.2
    assert noise["relative_delta"] == pytest.approx(noise["shuffled_control"], abs=0.1)
    assert with_control(np.eye(3), np.zeros(3)) is None
