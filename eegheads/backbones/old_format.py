"""Read the tensors of a checkpoint in the format before PyTorch 1.6, which new releases open only by running its code.

The file is five pickles and then the bytes of each storage. No name in a pickle is ever imported here: each allowed
one stands for plain data, and tensors are made afterwards, within the bounds of the bytes that were read.
"""

import io
import pickle
import re
from collections import OrderedDict
from typing import Any, NamedTuple

import torch

#: How such a file starts, after the two bytes that give the pickle protocol.
MAGIC = pickle.dumps(torch.serialization.MAGIC_NUMBER, 2)[2:]
_STORAGES = {
    "Double": torch.float64,
    "Float": torch.float32,
    "Half": torch.float16,
    "BFloat16": torch.bfloat16,
    "Long": torch.int64,
    "Int": torch.int32,
    "Short": torch.int16,
    "Char": torch.int8,
    "Byte": torch.uint8,
    "Bool": torch.bool,
}
# What a training checkpoint holds beside its tensors. It is read as nothing.
_IGNORED = re.compile(
    r"argparse\.Namespace|numpy\.(dtype|_?core\.multiarray\.scalar)|_codecs\.encode|torch\.(Size|device)"
    r"|collections\.Counter|(__builtin__|builtins)\.set"
)


class _View(NamedTuple):
    key: str
    offset: int
    shape: tuple[int, ...]
    stride: tuple[int, ...]


class _Reader(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, dtypes: dict[str, torch.dtype]) -> None:
        super().__init__(file, encoding="utf-8")
        self.dtypes = dtypes

    def find_class(self, module: str, name: str) -> Any:
        """A pickle can set attributes on what it is given, so each answer is new or cannot be changed."""
        full = f"{module}.{name}"
        if full == "collections.OrderedDict":
            return OrderedDict
        if module == "torch" and name.endswith("Storage") and name.removesuffix("Storage") in _STORAGES:
            return name.removesuffix("Storage")
        if full == "torch._utils._rebuild_tensor_v2":
            return lambda *arguments: _View(*arguments[:4])
        if full == "torch._utils._rebuild_parameter":
            return lambda view, *_: view
        if _IGNORED.fullmatch(full):
            return type("Ignored", (), dict.fromkeys(("__init__", "__setstate__"), lambda *_: None))
        raise pickle.UnpicklingError(f"GLOBAL {full} is not allowed")

    def persistent_load(self, identity: Any) -> str:
        _, kind, key, _, _, part = identity
        if part is not None:
            raise ValueError("it holds views of storages, from before PyTorch 1.0")
        self.dtypes[key] = _STORAGES[kind]
        return key


def read_old_format(content: bytes) -> Any:
    """What was saved, with the tensors of its nested dictionaries."""
    file = io.BytesIO(content)
    dtypes: dict[str, torch.dtype] = {}
    *_, saved, keys = (_Reader(file, dtypes).load() for _ in range(5))
    storages = {}
    for key in keys:
        size = int.from_bytes(header := file.read(8), "little") * dtypes[key].itemsize
        if len(header) < 8 or size > len(content) - file.tell():
            raise EOFError("it ends early")
        data = bytearray(file.read(size))
        storages[key] = torch.frombuffer(data, dtype=dtypes[key]) if size else torch.empty(0, dtype=dtypes[key])

    def built(value: Any) -> Any:
        if isinstance(value, _View):
            return storages[value.key].as_strided(value.shape, value.stride, value.offset)
        return {key: built(each) for key, each in value.items()} if isinstance(value, dict) else value

    return built(saved)
