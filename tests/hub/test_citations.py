import re

import pytest

from eegheads.adapters.base import ADAPTERS
from eegheads.backbones.base import BACKBONES
from eegheads.heads.base import HEADS
from eegheads.hub.citations import references
from eegheads.utils import resources

CARDS = resources.ROOT / "model_cards"
PARTS = [*BACKBONES.names(), *HEADS.names(), *ADAPTERS.names(), "lora", "braindecode"]
METHODS = ["ea", "stma", "tangent-space", "hyperbolicity", "gcm", "holm"]
CHECKPOINTS = [name for name, path in resources.shipped("adapters").items() if "source" in resources.read_toml(path)]


@pytest.mark.parametrize("name", PARTS)
def test_a_card_holds_the_bibtex_of_its_papers_or_says_that_it_has_none(name):
    card, papers = (CARDS / f"{name}.md").read_text("utf-8"), references([name])
    assert re.findall(r"^@.*?^\}", card, re.M | re.S) == [paper.bibtex for paper in papers]
    assert papers or "no one paper" in " ".join(card.split())


def test_every_entry_is_read_and_every_checkpoint_has_one():
    keys = re.findall(r"^@\w+\{(\w+),", (CARDS / "references.bib").read_text("utf-8"), re.M)
    assert sorted(keys) == sorted(paper.key for paper in references([*PARTS, *CHECKPOINTS, *METHODS]))
    assert [name for name in CHECKPOINTS if not references([name])] == []


def test_references_read_as_in_a_paper():
    matt, alignment, inception = references(["matt", "spatiotemporal", "linear", "ea", "inceptiontime"])
    assert [matt.short, alignment.short] == ["Pan et al., 2022", "He and Wu, 2020"]
    assert matt.text == (
        "Yue-Ting Pan, Jing-Lun Chou and Chun-Shu Wei (2022). MAtt: A Manifold Attention Network for EEG Decoding. "
        "Advances in Neural Information Processing Systems."
    )
    assert "Schmidt et al. (2020)" in inception.text
