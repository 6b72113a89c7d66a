"""Programs and files made with a release keep working. `released.py` takes the records."""

import json

import pytest
import released
import torch
from safetensors.torch import save_file

from eegheads import AutoBackbone, AutoHead, EEGClassifier

EVER_SAVED = {
    f"{path.stem} {name}": layout
    for path in released.RECORDS.glob("format-*")
    for name, layout in released.read(path).items()
}


def test_no_public_name_argument_or_flag_has_gone():
    promised, present = released.read(released.INTERFACE), released.interface()
    faults = {
        name: released.breaks(old, present[name]) if name in present else ["gone"] for name, old in promised.items()
    }
    assert {name: reasons for name, reasons in faults.items() if reasons} == {}
    assert present == promised, "The interface has grown. Record it with: python tests/released.py"


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        ("a! b *c *d", False),
        ("a b c", False),
        ("a! *c", True),
        ("b a! *c", True),
        ("a! *b *c", True),
        ("a! b! *c", True),
    ],
)
def test_the_check_tells_growth_from_a_break(new, broken):
    assert bool(released.breaks(["a!", "b", "*c"], new.split())) == broken


def keys_of(config):
    """Options may grow, since an old file then takes the new one's default."""
    if isinstance(config, list):
        return [keys_of(item) for item in config if isinstance(item, dict)]
    return (
        {key: keys_of(value) for key, value in config.items() if key != "options"} if isinstance(config, dict) else []
    )


def test_keys_and_shapes_change_only_with_the_format_version():
    recorded, present = released.read(released.FORMAT), released.layouts()
    assert present.keys() == recorded.keys(), "Record new parts or a new format with: python tests/released.py"
    for name, layout in recorded.items():
        advice = f"The saved {name} has changed. Raise FORMAT_VERSION and migrate the old one."
        assert present[name]["tensors"] == layout["tensors"], advice
        assert keys_of(present[name]["config"]) == keys_of(layout["config"]), advice


@pytest.mark.parametrize("name", [name for name in EVER_SAVED if not name.endswith("subject")])
def test_a_part_of_any_released_format_opens_whole(name, tmp_path):
    config, shapes, names = (EVER_SAVED[name][key] for key in ("config", "tensors", "names"))
    tensors = {key: torch.rand(shape).add(1).to(getattr(torch, kind)) for key, (kind, *shape) in shapes.items()}
    tensors |= {key: torch.tensor([*text.encode()], dtype=torch.uint8) for key, text in names.items()}
    save_file(tensors, tmp_path / "model.safetensors")
    (tmp_path / "config.json").write_text(json.dumps(config))
    loader = {"backbone": AutoBackbone, "head": AutoHead}.get(config["kind"], EEGClassifier)
    opened = loader.from_pretrained(tmp_path).to_saved()
    if "labels" in config:  # version 1 knew one task, and did not name it
        for new, old in zip(*([each, *each.get("members", ())] for each in (opened.config, config)), strict=True):
            assert (new["task"], new["labels"]) == (old.get("task", {"name": "classification"}), old["labels"])
    again = opened.tensors
    total = [sum(float(tensor.detach().double().sum()) for tensor in each.values()) for each in (again, tensors)]
    assert total[0] == pytest.approx(total[1], rel=1e-9)
