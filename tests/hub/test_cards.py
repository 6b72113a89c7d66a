"""A card says what a model does, on whom it was scored, how well, and whom to cite."""

import copy
import re

import pytest
from cohorts import cohort, labelled
from huggingface_hub import ModelCard
from pushing import KNOWN, STRANGER, trained
from scipy import stats
from tiny_models import tiny

from eegheads import Blend, Model, build_model, fit, fit_subject
from eegheads.training.recipes import Recipe, SearchSettings

RIDGE = {"backbone": "spectrum", "head": "flatten", "solver": "ridge"}
SEARCH = Recipe("mine", search=SearchSettings("quick", {"power": {"backbone": "spectrum"}}))


@pytest.fixture
def card(tmp_path):
    def text_of(part):
        part.save_pretrained(tmp_path)
        return ModelCard((tmp_path / "README.md").read_text(encoding="utf-8")).text.strip()

    return text_of


def test_a_blend_leads_with_its_task_and_score_and_says_why_that_is_transductive(card, models, tmp_path):
    model = models["blend"]
    text, (low, high) = card(model), model.evaluation["interval"]["balanced_accuracy"] or (None, None)
    top = text.partition("## Use")[0]
    assert top.startswith("# EEG classifier for left or right\n") and "takes 2 s of EEG from 8 channels" in top
    assert f"**{model.evaluation['balanced_accuracy']:.3f}**" in top and "Chance is 0.500" in top
    assert low is high is None and "interval" not in top  # one person shows no spread
    assert "12 trials of 1 person, out of 48 trials of 4 people" in top and "Transductive: **yes**" in top
    assert "by centring of its features" in text and "This is why the score is transductive" in text
    rows = dict(re.findall(r"^\| (\w+) \| (\d+)% \| yes \|$", text, re.MULTILINE))
    assert rows.keys() == {"centred", "spectrum"} and sum(map(int, rows.values())) == pytest.approx(100, abs=1)
    assert card(Model.from_pretrained(tmp_path)) == text


def test_a_blend_that_was_trained_further_no_longer_claims_its_score(card, models):
    fit_subject(model := copy.deepcopy(models["blend"]), STRANGER, whole_model=True, epochs=1)
    assert "balanced_accuracy" not in model.evaluation
    text = card(model)
    assert "Fine-tuned on one person's labels" in text and "balanced accuracy" not in text


def test_the_interval_is_students_over_people(card):
    weak = RIDGE | {"backbone": "waveform"}  # so that people differ
    result = fit(build_model("linear-probe", KNOWN, **weak), KNOWN, cv=2, **weak)
    low, high = stats.ttest_1samp(list(result.metrics["per_subject"].values()), 0).confidence_interval()
    text = card(result.model)
    assert (
        low < high
        and f"(95% interval {max(low, 0):.3f} to {min(high, 1):.3f})" in text
        and "48 trials of 4 people." in text
    )
    assert "Transductive: **no**" in text and "does not adapt to a new session" in text


def test_alignment_that_never_met_the_test_trials_is_not_called_transductive(card):
    text = card(trained("linear-probe", align="ea", adaptation="none", **RIDGE))
    assert "Transductive: **no**" in text and "trained with Euclidean alignment" in text and "adapts to" not in text


@pytest.mark.parametrize("recipe", ["linear-probe", SEARCH], ids=["single", "blend"])
@pytest.mark.parametrize(
    ("task", "columns", "title", "chance"),
    [
        ("regression", ["age"], "regressor for age", "Answering the training mean gives"),
        ("multilabel", ["old", "patient"], "multilabel classifier for old and patient", "Chance is"),
    ],
)
def test_a_study_of_people_leads_with_one_answer_a_person(card, recipe, task, columns, title, chance):
    trials, settings = labelled(cohort(12), *columns), {} if recipe is SEARCH else RIDGE
    result = fit(build_model(recipe, trials, task=task, **settings), trials, recipe, cv=3, **settings)
    level, name, text = result.metrics["subject_level"], result.model.task.headline, card(result.model)
    score = "**{:.3f}** (95% interval {:.3f} to {:.3f})".format(level[name], *level["interval"][name])
    assert text.startswith(f"# EEG {title}\n") and "model.predict_subjects(trials)" in text
    assert f"{score}, with one answer a person. {chance} {level['chance']:.3f}" in text


def test_citations_are_papers_with_their_bibtex(card, models):
    listed, bibtex = card(models["subject-lora"]).partition("## Citations")[2].split("```bibtex")
    keys = re.findall(r"^@\w+\{(\w+),", bibtex, re.MULTILINE)
    assert {"eegheads", "lawhern2018eegnet", "hu2022lora", "he2020alignment"} <= set(keys)
    assert len(set(keys)) == len(keys) == listed.count("\n- ") and bibtex.count("{") == bibtex.count("}")


def test_like_members_share_a_line_and_labels_stay_text(card):
    blend = Blend(["left", "right"], [tiny(), tiny(), tiny(head="linear")], [1, 1, 1])
    blend.labels = ["<b>a|b</b>", "two\nlines"]
    text = card(blend)
    assert "- `eegnet` + `flatten` (2 of them)\n- `eegnet` + `linear`\n" in text and "has not been scored" in text
    assert text.startswith(r"# EEG classifier for \<b\>a\|b\</b\> or two lines" + "\n")
