"""Tiny bridged models in format 2. The configs and answers are the release's, and a seed gives the weights."""

import json
import shutil
import zlib
from pathlib import Path

import numpy as np
from safetensors.numpy import save_file

RECORDED = Path(__file__).parents[1] / "backbones" / "released_bridge"


def _tensor(key, entry):
    """An entry is the shape of a tensor to draw, or the `values` of one that is no weight, such as the channels."""
    if isinstance(entry, dict):
        return np.array(entry["values"], entry["dtype"])
    noise = np.random.RandomState(zlib.crc32(key.encode())).standard_normal(entry)  # whose stream never changes
    is_gain = len(entry) == 1 and key.endswith(("weight", "running_var"))
    return np.asarray(1 + 0.1 * noise if is_gain else 0.2 * noise, np.float32)


def released(name, parent):
    """A folder with `model`, `head` and `answers.json`."""
    folder = shutil.copytree(RECORDED / name, parent / "released")
    tensors = {key: _tensor(key, entry) for key, entry in json.loads((folder / "tensors.json").read_text()).items()}
    for part, prefix in (("model", ""), ("head", "head.")):
        own = {key: value for key, value in tensors.items() if key.startswith(prefix)}
        save_file(own, folder / part / "model.safetensors", {"format": "pt"})
    return folder
