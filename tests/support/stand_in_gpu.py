"""A GPU for machines that have none. The numbers stay on the CPU, and what a real one would refuse is refused.

A tensor is on it when its storage is marked, so views and parameters follow. It does not see inside a backward pass or
a trace, and knows nothing of kernels, memory or speed.
"""

from collections import Counter
from contextlib import contextmanager
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from eegheads.utils import devices

CPU = torch.device("cpu")
WORK = {"linear", "conv1d", "conv2d", "matmul", "__matmul__", "bmm", "einsum", "linalg_eigh", "fft_rfft", "stft"}
# These take their other tensors from anywhere, and answer on the device of the first.
CROSSING = {"copy_", "new_tensor", "expand_as", "view_as", "reshape_as", "__deepcopy__"}
UNSEEN = {"device", "_parse_to", "_has_compatible_shallow_copy_type", "__set__", "backward", "dim", "size", "__len__"}
# Most operations take a CPU tensor without axes as a plain number. These do not.
JOINING = {"cat", "stack"}


def _tensors(value):
    if isinstance(value, Tensor):
        return [value]
    return [tensor for item in value for tensor in _tensors(item)] if isinstance(value, list | tuple) else []


def _storage(tensor):
    try:
        return tensor.untyped_storage()
    except NotImplementedError:  # under vmap
        return torch.func.debug_unwrap(tensor).untyped_storage()


def _moved(tensor):
    return hasattr(_storage(tensor), "on_stand_in")


class StandInGPU(TorchFunctionMode):
    """`kind` is "cuda", or "mps", which also refuses float64. `work` counts the heavy operations by device and name."""

    def __init__(self, kind="cuda"):
        super().__init__()
        self.device, self.work = torch.device(kind, 0), Counter()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.__name__
        if name in UNSEEN or torch.compiler.is_compiling():
            return function(*args, **kwargs)
        if name == "__get__":
            return self._attribute(function, args[0])
        if name in ("to", "cpu", "cuda", "type_as"):
            return self._move(name, *args, **kwargs)
        if name == "grad":
            gradients = function(*args, **kwargs)
            for gradient, tensor in zip(gradients, _tensors(args[1]), strict=True):
                self._mark(gradient if _moved(tensor) else None)
            return gradients
        given = _tensors([args, list(kwargs.values())])
        if kwargs.get("device") is not None:
            return self._create(function, args, kwargs, given)
        there = self._check(name, args, kwargs, given)
        if name in WORK:
            self.work[self.device.type if there else "cpu", name] += 1
        result = function(*args, **kwargs)
        if there:
            staying = [_storage(tensor) for tensor in given if not _moved(tensor)]
            self._mark([each for each in _tensors(result) if not any(_storage(each) is s for s in staying)])
        return result

    def _create(self, function, args, kwargs, given):
        if there := self._is_mine(kwargs["device"]):
            kwargs["device"] = CPU
        result = function(*args, **kwargs)
        if given and result is given[0] and _moved(result) != there:
            result = result.clone()
        elif there and function.__name__ in ("as_tensor", "asarray") and not given:
            result = result.clone()  # or it would share an array's memory
        return self._mark(result) if there else result

    def _is_mine(self, device):
        device = torch.device(device)
        if device.type not in ("cpu", "meta") and (device.type, device.index or 0) != (self.device.type, 0):
            raise RuntimeError(f"Invalid device {device}")
        return device.type == self.device.type

    def _mark(self, result):
        for tensor in _tensors(result):
            if self.device.type == "mps" and tensor.dtype == torch.float64:
                raise TypeError("MPS has no float64")
            _storage(tensor).on_stand_in = True
        return result

    def _attribute(self, getter, tensor):
        value, name = getter(tensor), getter.__self__.__name__
        if not _moved(tensor):
            return value
        own = {"device": self.device, "is_cpu": False, f"is_{self.device.type}": True}
        return own[name] if name in own else self._mark(value) if isinstance(value, Tensor) else value

    def _move(self, name, tensor, *args, copy=False, **kwargs):
        other = args[0] if args and isinstance(args[0], Tensor) else None
        if other is not None:
            device, dtype = self.device if _moved(other) else other.device, other.dtype
        elif name == "to":
            device, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs)
        else:
            device, dtype = name, None
        there = _moved(tensor) if device is None else self._is_mine(device)
        layout = kwargs.get("memory_format", torch.preserve_format)
        result = tensor.to(CPU if there else device, dtype, copy=copy or there != _moved(tensor), memory_format=layout)
        return self._mark(result) if there else result

    def _check(self, name, args, kwargs, given):
        """Whether the answer belongs on the GPU."""
        if not any(map(_moved, given)):
            return False
        first = _moved(given[0])
        if name in ("numpy", "__array__") and not kwargs.get("force"):
            raise TypeError(f"can't convert {self.device} device type tensor to numpy. Use Tensor.cpu() first.")
        if name in CROSSING:
            return first
        if name in ("__getitem__", "__setitem__"):
            indices = _tensors(args[1])
            mixed = not first and any(_moved(index) and index.ndim for index in indices)
            # A slice takes values from anywhere, but a list of rows does not.
            if name == "__setitem__" and any(index.ndim for index in indices):
                mixed |= any(_moved(value) != first and value.ndim for value in _tensors(args[2]))
        else:
            first, in_place = True, name.endswith("_") and not name.endswith("__")
            mixed = any(not _moved(tensor) and (tensor.ndim or name in JOINING) for tensor in given)
            mixed |= in_place and not _moved(given[0])
        if mixed:
            raise RuntimeError(f"Expected all tensors to be on the same device, found {self.device} and cpu in {name}")
        return first


@contextmanager
def machine_with_gpu(kind="cuda"):
    """For a while, eegheads finds one GPU of this `kind`, whatever the machine has."""
    gpu, call = StandInGPU(kind), torch.jit.ScriptFunction.__call__

    def scripted(function, *args, **kwargs):
        """Older versions of torch hide TorchScript, which geoopt uses, from a mode."""
        there = gpu._check(function.name, args, kwargs, _tensors([args, list(kwargs.values())]))
        result = call(function, *args, **kwargs)
        return gpu._mark(result) if there else result

    with (
        mock.patch.object(devices, "_accelerators", lambda: (kind, 1)),
        mock.patch.object(torch.jit.ScriptFunction, "__call__", scripted),
        gpu,
    ):
        yield gpu
