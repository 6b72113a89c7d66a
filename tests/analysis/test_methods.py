"""The methods section says what ran, and nothing that did not."""

import re
import warnings

import pytest
from cohorts import cohort, labelled

from eegheads import Notice, build_model, fit, merge_runs
from eegheads.analysis.report import fit as report
from eegheads.analysis.report import methods
from eegheads.hub.wording import filters_in_words
from eegheads.training.recipes import Recipe, SearchSettings

RIDGE = {"backbone": "spectrum", "head": "flatten", "solver": "ridge"}
TWO = {"power": {"backbone": "spectrum"}, "net": {"recipe": "scratch"}}
SEARCH = Recipe("mine", search=SearchSettings("quick", TWO))


def written(trials, recipe="linear-probe", task=None, protocol=(), **settings):
    settings = settings if recipe != "linear-probe" else RIDGE | settings
    result = fit(build_model(recipe, trials, task=task, **settings), trials, recipe, **dict(protocol), **settings)
    section = methods.of_fit(result.metrics, result.provenance)
    text = " ".join(section.paragraphs)
    assert not re.search(r"None|nan|[{}]|\(\)|  |\.\.| [,.;]", text)
    assert all(each.short in text for each in section.references if each.key != "eegheads")
    return text


@pytest.mark.parametrize(
    ("protocol", "said", "unsaid"),
    [
        ({}, "single split by subjects.*No person was in both.*No held-out trial", "cross-validation|transductive"),
        ({"cv": 3, "refit": True}, "3-fold cross-validation over subjects.*then trained on all", "Only fold"),
        ({"cv": "loso"}, "leave-one-out cross-validation over subjects", "trained on all"),
        ({"cv": "leave-4-out"}, "in 2 folds over subjects, each holding out 4 drawn at random", "leave-one"),
        ({"cv": 2, "split": "run"}, "over each subject's runs. The same people", "No person was in both"),
        ({"cv": 2, "within_subject": True}, "Each person had a model of their own", "No person was in both"),
        ({"cv": 0}, "trained on all the data, and was not scored", "interval|balanced accuracy|held-out"),
        ({"shots": [0, 2]}, "first 0 or 2 labelled trials of each class", "tuned"),
    ],
    ids=str,
)
def test_each_protocol_is_described_as_it_ran(trials, protocol, said, unsaid):
    text = written(trials, protocol=protocol)
    assert re.search(said, text) and not re.search(unsaid, text)
    assert "96 trials of EEG from 6 people, with 8 channels at 100 Hz" in text and "“left” (48 trials)" in text
    assert "ridge regression" in text and "epoch" not in text


def test_a_separate_test_set_says_who_was_also_trained_on(trials):
    text = written(trials[:72], protocol={"test": trials[72:]})
    assert "72 trials of EEG" in text and "test set of 24 trials from 2 people, 1 of whom also had training" in text


@pytest.mark.parametrize(
    ("adaptation", "said"),
    [("offline", "all of its unlabelled trials, so the evaluation was transductive"), ("none", "No held-out trial")],
)
def test_alignment_is_cited_and_transductive_only_if_it_met_the_test_trials(trials, adaptation, said):
    text = written(trials, align="ea", adaptation=adaptation)
    assert "Euclidean alignment (He and Wu, 2020)" in text and said in text


def test_training_by_gradient_gives_its_settings(trials):
    settings = {"epochs": 1, "lr": 0.02, "tune_epochs": 1, "adapter": "subject-lora", "sfreq": 64}
    text = written(trials[:32], "scratch", protocol={"split": "run"}, **settings)
    for said in ("eegnet (Lawhern", "without pretrained", "to 64 Hz", "1 epoch with AdamW (learning rate 0.02 "):
        assert said in text
    assert re.search("adapter subject-lora.*set aside for validation.*tuned on each.* rate of 0.002,", text)
    assert "last epoch" in written(trials[:32], "scratch", epochs=1, validation=0)


@pytest.mark.parametrize(
    ("task", "columns", "said", "unsaid"),
    [
        ("classification", [], r"“patient” \(6 people\).*within each class.*permuting the labels", "sign-flip"),
        ("regression", ["age"], "estimate “age”.*mean absolute error.*sign-flip", "class"),
        ("multilabel", ["old", "patient"], "labels “old” and “patient”.*threshold of 0.5", "within each class"),
    ],
)
def test_each_task_is_described_with_one_answer_a_person(task, columns, said, unsaid):
    trials = labelled(cohort(12), *columns) if columns else cohort(12)
    text = written(trials, task=task, protocol={"cv": 3, "confounds": ["sex"]})
    assert re.search(said, text) and not re.search(unsaid, text)
    assert "averaged into one answer" in text and "linear model of sex alone" in text and "Student" not in text


def test_a_search_names_no_candidate_that_never_ran(trials):
    text = written(trials, SEARCH)
    assert "from 1 candidate," in text and "log power spectrum" in text and "eegnet" not in text


def test_a_search_obeys_tuning_and_does_not_say_otherwise(trials):
    def unused(**settings):
        with warnings.catch_warnings(record=True, action="always", category=Notice) as notes:
            result = fit(build_model(SEARCH, trials), trials[:32], SEARCH, split="run", **settings)
        return [str(note.message).rpartition(": ")[2] for note in notes if "do nothing" in str(note.message)], result

    said, result = unused(tune_epochs=1, lr=0.01, epochs=3)
    assert said == ["epochs."] and "tuned" in result.metrics
    assert unused(lr=0.01)[0] == ["lr."]


def test_a_filter_is_named_by_what_it_does_at_this_rate():
    filters = [{"band": [1, 75], "notch": 50}, {"band": [0, 30], "notch": 16.7}, {"band": [8, 30], "notch": None}]
    assert filters_in_words(filters, 100) == ["1 Hz high-pass", "30 Hz low-pass", "16.7 Hz notch", "8–30 Hz band-pass"]


def test_runs_that_recorded_no_study_still_merge_and_report(trials, tmp_path):
    for fold in (0, 1):
        result = fit(build_model("linear-probe", trials, **RIDGE), trials, cv=2, fold=fold, **RIDGE)
        del result.metrics["study"], result.metrics["account"]
        result.save(tmp_path / str(fold))
        (tmp_path / str(fold) / "provenance.json").unlink()
    page = report.fit_page(merge_runs([tmp_path / "0", tmp_path / "1"]).metrics, {})
    assert "the spectrum backbone with the flatten head" in page and "2-fold cross-validation over subjects" in page
