import json
from itertools import product

import numpy as np
import pytest
from evoked import NAMES, evoked
from recordings import write_npz
from scipy import stats
from tiny_models import tiny

from eegheads import EEGHeadsError, Model, build_model, compare, fit
from eegheads.analysis.report import figures
from eegheads.analysis.report import fit as report
from eegheads.backbones.fixed.band_covariance import BandCovariance
from eegheads.backbones.fixed.base import FixedBackbone
from eegheads.evaluation import comparison, statistics

SCORES = 0.7 + 0.05 * np.random.default_rng(0).standard_normal(10)


@pytest.fixture(autouse=True)
def _no_pictures(monkeypatch):
    """They take most of the time, and test_reports.py draws them."""
    blank = figures.Picture()
    blank.svg = ""
    monkeypatch.setattr(report, "_pictures", lambda result: {})
    monkeypatch.setattr(figures, "ranking", lambda methods, metric: blank)


def test_the_interval_is_that_of_students_test():
    expected = stats.ttest_1samp(SCORES, 0).confidence_interval(0.95)
    assert statistics.confidence_interval(SCORES) == pytest.approx(list(expected))
    assert statistics.confidence_interval(SCORES[:1]) is None
    assert statistics.score_interval(np.array([0.5, 1.0]), less_is_better=False) == [0, 1]


def test_holms_correction_steps_down_and_keeps_the_order():
    assert statistics.holm([0.04, 0.01, 0.6, 0.03, 0.7]) == pytest.approx([0.12, 0.05, 1, 0.12, 1])


def test_p_values_are_those_of_scipy_and_of_counting_every_flip():
    gaps = SCORES - 0.68
    signs = np.array(list(product((-1, 1), repeat=10)))
    flipped = (np.abs(signs @ gaps) >= abs(gaps.sum()) - 1e-9).mean()
    assert statistics.paired_p_values(gaps) == pytest.approx((stats.wilcoxon(gaps).pvalue, flipped))
    assert statistics.paired_p_values(np.full(10, 0.1 + 0.2 - 0.3)) == (1, 1)


def test_a_steady_lead_is_found_and_noise_is_called_noise():
    tests = statistics.pairwise({"a": SCORES, "b": SCORES[::-1] - 0.001, "c": SCORES + np.linspace(0.2, 0.3, 10)})
    assert [test["verdict"] for test in tests] == [
        "c is better than a",
        "c is better than b",
        "a and b are within noise",
    ]
    assert tests[0]["permutation_p"] == pytest.approx(3 * 2 / 2**10)


def test_scores_are_those_of_fit_beside_chance_and_the_baseline(trials, tmp_path):
    result = compare(trials, "spectrum", ["linear", "flatten"], tmp_path, cv=2, solver="ridge")
    methods = result["methods"]
    alone = fit(build_model("linear-probe", trials, backbone="spectrum", head="flatten"), trials, cv=2, solver="ridge")
    assert methods["flatten"]["per_subject"] == alone.metrics["per_subject"]
    assert methods["flatten"]["parameters"] == 2 * (8 * 43 + 1)
    assert methods["chance"]["balanced_accuracy"] == 0.5 and methods["tangent space"]["balanced_accuracy"] > 0.8
    assert len(result["tests"]) == 6 and "no difference could reach significance" in result["protocol"]
    assert json.loads((tmp_path / "comparison.json").read_text()) == result


def test_heads_share_the_features_of_a_frozen_backbone(trials, tmp_path, monkeypatch):
    encoded = []

    def forward(self, x):
        encoded.append(len(x))
        return FixedBackbone.forward(self, x)

    monkeypatch.setattr(BandCovariance, "forward", forward)
    compare(trials, "band-covariance", ["linear", "flatten", "mlp"], tmp_path, cv=2, epochs=1)
    assert sum(encoded) == 2 * len(trials)  # once for each fold's whitening


def test_each_seed_of_a_random_frozen_backbone_has_its_own_features(trials, tmp_path):
    settings = {"recipe": "linear-probe", "cv": 2, "solver": "ridge"}
    compare(trials, "eegnet", ["linear"], tmp_path / "both", seeds=[0, 1], **settings)
    compare(trials, "eegnet", ["linear"], tmp_path / "alone", seed=1, **settings)
    both, alone = (tmp_path / name / "runs/linear-seed1/predictions.csv" for name in ("both", "alone"))
    assert both.read_text() == alone.read_text()


def test_a_comparison_resumes_and_redoes_what_has_changed(tmp_path, monkeypatch):
    fitted, trials = [], evoked(each=8)

    def run(trials=trials, stop_at=None, **settings):
        def counted(model, *arguments, **options):
            if model.head.name == stop_at:
                raise KeyboardInterrupt
            fitted.append(model.head.name)
            return fit(model, *arguments, **options)

        fitted.clear()
        monkeypatch.setattr(comparison, "fit", counted)
        return compare(trials, "waveform", ["linear", "flatten"], tmp_path, cv=2, solver="ridge", **settings)

    with pytest.raises(KeyboardInterrupt):
        run(stop_at="flatten")
    first = run()
    assert fitted == ["flatten"]
    assert run() == first and fitted == []
    (tmp_path / "runs/linear-seed0/outcome.json").write_text("{")
    run()
    assert fitted == ["linear"]
    run(**{"head.max_patches": 4})
    assert fitted == ["flatten"]
    run(evoked(each=8, size=2))
    assert fitted == ["linear", "flatten"]


@pytest.mark.parametrize(
    ("heads", "settings", "message"),
    [
        (["linear", "rhpo"], {}, "Did you mean 'rhop'"),
        (["linear", "linear"], {}, "distinct heads"),
        (["linear"], {"head.nothing": 1}, "nothing"),
        (["linear"], {"recipe": "auto"}, "chooses its own heads"),
    ],
)
def test_a_mistake_is_refused_before_anything_runs(trials, tmp_path, heads, settings, message):
    with pytest.raises(EEGHeadsError, match=message):
        compare(trials, "spectrum", heads, tmp_path, **settings)
    assert not list(tmp_path.iterdir())


def test_the_command_prints_verdicts_and_resumes_without_overwrite(cli, tmp_path):
    trials, data = evoked(each=8), tmp_path / "data.npz"
    np.savez(data, x=trials.x, labels=trials.labels, subjects=trials.subjects, sfreq=64, ch_names=NAMES, unit="uV")
    command = ["compare", data, "--backbone", "waveform", "--heads", "flatten", "--out", tmp_path / "out"]
    first, second = (cli(*command, "--seeds", 2, "--seed", 3, "--epochs", 1).stdout for _ in range(2))
    assert "within noise" in first and "4-fold" in first
    assert first.partition("Heads on")[2] == second.partition("Heads on")[2]
    assert {path.name for path in (tmp_path / "out/runs").iterdir()} == {"baseline", "flatten-seed3", "flatten-seed4"}


def test_backbones_stand_beside_their_random_twins_and_recipes_beside_each_other(cli, trials, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tiny("labram", signal=trials.signal).backbone.save_pretrained("lab/base")
    data, quick = write_npz(tmp_path / "data.npz", trials), ("--cv", 2, "--epochs", 1)
    said = cli(
        "compare",
        data,
        "--backbones",
        "lab/base,spectrum",
        "--random-weights",
        "--head",
        "flatten",
        *quick,
        "--out",
        "b",
    )
    methods = json.loads((tmp_path / "b/comparison.json").read_text())["methods"]
    assert methods.keys() == {"lab/base", "lab/base, random weights", "spectrum", "tangent space", "chance"}
    assert "expects a pretrained backbone" not in said.stderr
    assert all(0 <= end <= 1 for method in methods.values() for end in method["interval"])
    trained, random = (
        Model.from_pretrained(folder).backbone
        for folder in sorted(tmp_path.glob("b/runs/lab*"), key=lambda f: "random" in f.name)
    )
    assert trained.options == random.options and trained.fingerprint() != random.fingerprint() and not random.origin
    (tmp_path / "search.toml").write_text('[search.candidates]\nonly = { backbone = "spectrum" }')
    result = compare(trials, out="r", recipes=["scratch", "search.toml"], cv=2, epochs=1)
    alone = fit(build_model("scratch", trials), trials, "scratch", cv=2, epochs=1)
    assert result["methods"]["scratch"]["per_subject"] == alone.metrics["per_subject"] and "search" in result["methods"]
    with pytest.raises(EEGHeadsError, match="needs a pretrained backbone"):
        compare(trials, out="n", backbones=["spectrum"], random_weights=True)
