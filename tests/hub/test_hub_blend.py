"""One person's adapter out of a blend."""

import copy
import re

import pytest
from pushing import KNOWN, STRANGER, everything, same, snippet
from recordings import write_npz

from eegheads import Blend, EEGHeadsError, Model, fit_subject

pytestmark = pytest.mark.usefixtures("logged_in")


@pytest.fixture
def blend(models):
    return copy.deepcopy(models["blend"])


def test_a_person_joins_the_published_blend_and_names_no_one_else(blend, hub):
    blend.push_to_hub("me/blend")
    fit_subject(blend, STRANGER, epochs=2)
    blend.subject_adapter("sim05").push_to_hub("me/person")
    assert set(re.findall(rb"sim0\d|per_subject", everything(hub))) == {b"sim05"}
    card = hub.files("me/person")["README.md"].decode()
    assert "each of its 2 members" in card and "consent" in card
    joined = snippet(hub, "me/person")["with_this_person"]("me/blend")
    assert joined.subjects == ["sim05"] and same(joined, blend) and not same(Model.from_pretrained("me/blend"), blend)


def test_a_member_that_does_not_know_the_person_stays_as_it_is(blend, tmp_path):
    before = copy.deepcopy(blend)
    fit_subject(blend.members[1], blend.filtered(STRANGER), epochs=2)
    blend.subject_adapter("sim05").save_pretrained(tmp_path)
    assert before.load_subject(tmp_path) == "sim05" and same(before, blend)
    assert ["sim05" in member.subjects for member in before.members] == [False, True]
    assert same(before, blend, KNOWN) and same(before.merged("sim05").members[0], blend.members[0])


def test_another_model_refuses_the_person_and_is_left_whole(blend, tmp_path):
    other = copy.deepcopy(blend)
    blend.adapt(STRANGER).subject_adapter("sim05").save_pretrained(tmp_path)
    next(other.members[1].head.parameters()).data += 1
    for model, reason in ((other, "was trained in model"), (Blend(other.labels, other.members[:1], [1]), "2 members")):
        with pytest.raises(EEGHeadsError, match=reason):
            model.load_subject(tmp_path)
        assert "sim05" not in model.subjects
    with pytest.raises(EEGHeadsError, match="load_subject"):
        Model.from_pretrained(tmp_path)


def test_the_commands_write_and_push_a_person_of_a_blend(blend, hub, cli, tmp_path):
    blend.save_pretrained(tmp_path / "blend")
    write_npz(tmp_path / "new.npz", STRANGER)
    cli("adapt", tmp_path / "blend", tmp_path / "new.npz", "--out", tmp_path / "adapted")
    cli("push", tmp_path / "adapted", "me/person", "--subject", "sim05")
    cli("push", tmp_path / "adapted/subjects/sim05", "me/folder")
    for source in (tmp_path / "adapted/subjects/sim05", "me/person", "me/folder"):
        fresh = copy.deepcopy(blend)
        assert fresh.load_subject(source) == "sim05" and fresh.new_domains(STRANGER) == []
        assert same(fresh, Model.from_pretrained(tmp_path / "adapted"))
    assert "model.members" in cli("push", tmp_path / "adapted", "me/head", "--part", "head", status=2).output
