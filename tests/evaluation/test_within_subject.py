import json

import numpy as np
import pytest

from eegheads import EEGClassifier, EEGHeadsError, Trials, fit
from eegheads.data.simulate import simulate
from eegheads.training.building import build_model

NAMES = ["sim01", "sim02"]


@pytest.fixture(scope="module")
def pair():
    return simulate(subjects=2, trials_each=24, seconds=0.5, sfreq=100.0)


def changed(trials, **changes):
    fields = {"x": trials.x, "labels": trials.labels, "subjects": trials.subjects, "runs": trials.runs} | changes
    x, labels = fields.pop("x"), fields.pop("labels")
    return Trials.from_arrays(x, labels, sfreq=100.0, ch_names=trials.signal.ch_names, unit="uV", **fields)


def run(trials, **arguments):
    model = build_model("matt", trials, **{"backbone.width": 4})
    return fit(model, trials, "matt", within_subject=True, epochs=1, **arguments)


def test_each_subject_has_a_model_and_each_trial_is_scored_once(pair):
    result = run(pair, cv=2)
    assert list(result.subject_models) == list(result.metrics["per_subject"]) == NAMES
    assert len(result.predictions["label"]) == len(pair) and not result.metrics["transductive"]
    for fold, name in zip(result.metrics["folds"], np.repeat(NAMES, 2), strict=True):
        seen = fold["train"] + fold["validation"]
        assert all(group.startswith(name) for group in seen + fold["test"]) and not set(seen) & set(fold["test"])


def test_one_subjects_data_do_not_reach_anothers_model(pair):
    louder = pair.x * np.where(pair.subjects == "sim01", -3, 1)[:, None, None]
    before, after = run(pair).predictions, run(changed(pair, x=louder)).predictions
    second = before["subject"] == "sim02"
    assert np.array_equal(before["p_left"][second], after["p_left"][second])
    assert not np.array_equal(before["p_left"][~second], after["p_left"][~second])


def test_sessions_are_held_out_where_everyone_has_several(pair):
    result = run(changed(pair, sessions=np.tile(np.repeat(["a", "b"], 12), 2)))
    assert result.metrics["settings"]["split"] == "session" and set(result.predictions["session"]) == {"a"}


def test_separate_test_data_go_to_their_own_subjects_model(pair):
    last = pair.runs == pair.runs[-1]
    test = pair[last & (pair.subjects == "sim02")]
    result = run(pair[~last], test=test)
    assert list(result.metrics["per_subject"]) == ["sim02"]
    np.testing.assert_allclose(result.subject_models["sim02"].predict_proba(test)[:, 0], result.predictions["p_left"])


def test_mistakes_are_named(pair):
    with pytest.raises(EEGHeadsError, match="--split session or run"):
        run(pair, split="subject")
    with pytest.raises(EEGHeadsError, match="no training trials of sim02"):
        run(pair[pair.subjects == "sim01"], test=pair[pair.subjects == "sim02"])
    with pytest.raises(EEGHeadsError, match=r"Subject sim01.*only one run"):
        run(changed(pair, runs=np.ones(len(pair), int)))


def test_command_line_saves_a_model_for_each_subject(cli, shared, tmp_path):
    for name in ("S001", "S002"):
        (tmp_path / "data" / name).mkdir(parents=True)
        for path in (shared / "data" / "motor-imagery" / name).glob("*.edf"):
            (tmp_path / "data" / name / path.name).symlink_to(path)
    options = ["--events", "T1=left,T2=right", "--window", "0,0.5", "--epochs", 1, "--out", tmp_path / "run"]
    assert "model of their own" in cli("fit", "matt", tmp_path / "data", "--within-subject", *options).output
    metrics = json.loads((tmp_path / "run" / "metrics.json").read_text())
    assert metrics["settings"]["split"] == "run" and len(metrics["per_subject"]) == 2
    first, second = (EEGClassifier.from_pretrained(tmp_path / "run" / "subjects" / s) for s in metrics["per_subject"])
    assert not first.head.maps.weight.equal(second.head.maps.weight)
