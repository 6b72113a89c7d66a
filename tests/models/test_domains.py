"""A slash in the name of a subject or a session confuses no one with anyone else."""

import copy
import warnings
from dataclasses import replace

import numpy as np
import pytest

from eegheads import AdaptationNotice, Model, Notice, build_model, fit, simulate
from eegheads.errors import FewTrialsNotice
from eegheads.hub.privacy import decode_names, encode_names, rosters, without_people

PLAIN = simulate(subjects=3, trials_each=8, seconds=1)
TRIALS = replace(PLAIN, subjects=np.repeat(["anna", "bob", "lab/chen"], 8), sessions=np.full(24, "2024/march"))


@pytest.fixture(scope="module")
def fitted():
    return fit(build_model("scratch", TRIALS), TRIALS, "scratch", cv=0, epochs=1, align="ea", validation=0).model


@pytest.mark.parametrize("name", ["anna", "lab/chen"])
def test_a_person_leaves_whole_and_comes_back(fitted, name, tmp_path):
    model = copy.deepcopy(fitted)
    assert model.subjects == ["anna", "bob", "lab/chen"]
    with warnings.catch_warnings(action="error", category=Notice):
        model.subject_adapter(name).save_pretrained(tmp_path)
        model.remove_subject(name)
    assert len(model.known_domains) == 2 and not any(name in key for key in model.known_domains)
    assert model.load_subject(tmp_path) == name
    np.testing.assert_allclose(model.estimate(TRIALS, "none"), fitted.estimate(TRIALS, "none"), atol=1e-6)


def test_a_push_leaves_everyone_out(fitted):
    saved = without_people(fitted.to_saved())
    assert rosters(saved.tensors) == {"aligner.domains.": []}


@pytest.mark.parametrize("session", [None, "2024/march"])
def test_online_finds_the_session(fitted, session):
    live = fitted.online(subject="bob", session=session)
    np.testing.assert_allclose(live.estimate(TRIALS.x[8]), fitted.estimate(TRIALS[8])[0], atol=1e-5)
    assert live.model.known_domains == fitted.known_domains


def test_an_old_file_keeps_its_statistics(fitted):
    saved = fitted.to_saved()
    names = decode_names(saved.tensors["aligner.domains.roster"])
    saved.tensors["aligner.domains.roster"] = encode_names([name.replace("%2F", "/") for name in names])
    old = Model.from_content(saved, "an old file")
    assert old.new_domains(TRIALS) == []
    for adaptation in ("none", "offline", "online"):
        np.testing.assert_allclose(old.estimate(TRIALS, adaptation), fitted.estimate(TRIALS), atol=1e-5)
    old.adapt(PLAIN[:8].renamed("bob"))
    with pytest.warns(Notice, match="bob/2024: taken for other people than bob"):
        old.remove_subject("bob")


@pytest.mark.parametrize(
    ("count", "adaptation", "words"), [(8, "offline", "Adapted to"), (8, "online", "Adapting"), (2, None, "Too few")]
)
def test_adaptation_has_its_own_kind_of_notice(fitted, count, adaptation, words):
    with pytest.warns(AdaptationNotice if adaptation else FewTrialsNotice, match=words):
        fitted.estimate(PLAIN[:count], adaptation)
