"""The one place that imports geoopt, which only weights on a manifold need."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import metadata
from types import ModuleType

import torch

from eegheads.errors import EEGHeadsError, first_line


@contextmanager
def _without_torchscript() -> Iterator[None]:
    """geoopt 0.5.1 decorates with `torch.jit.script`, which torch 2.16 lacks. Its functions run as well undecorated."""
    if hasattr(torch.jit, "script"):
        yield
        return
    vars(torch.jit)["script"] = lambda function: function
    try:
        yield
    finally:
        del vars(torch.jit)["script"]


@cache
def load_geoopt() -> ModuleType:
    """The geoopt module, on a torch with or without TorchScript."""
    try:
        with warnings.catch_warnings(action="ignore"), _without_torchscript():  # where torch has it, it is deprecated
            import geoopt
    except Exception as error:  # a clash of versions can fail in any way
        try:
            version = metadata.version("geoopt")
        except metadata.PackageNotFoundError:
            raise EEGHeadsError(
                "Weights on a manifold need geoopt, which is absent. Run: pip install geoopt"
            ) from error
        raise EEGHeadsError(
            f"Weights on a manifold need geoopt, but geoopt {version} does not import with torch {torch.__version__} "
            f"({first_line(error)}). Run `pip install --upgrade geoopt`, or install a pair that is known to work: "
            "`pip install geoopt==0.5.1 'torch>=2.7,<2.17'`."
        ) from error
    return geoopt
