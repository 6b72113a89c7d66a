"""The base of backbones, heads and adapters."""

import inspect
from typing import Any, ClassVar, Self

from torch import nn

from eegheads.hub.saveable import Saveable
from eegheads.utils.moved import old_names
from eegheads.utils.options import option_types

__getattr__ = old_names(__name__)


class Part(nn.Module, Saveable):
    """A module that remembers the options it was built with, so that a saved config rebuilds it."""

    name: ClassVar[str]
    options: dict[str, Any]
    trained_on: list[Any] = []  # noqa: RUF012 (it is replaced, and never changed)

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        part = super().__new__(cls)
        given = inspect.signature(cls.__init__).bind_partial(part, *arguments, **keywords)
        given.apply_defaults()
        part.__dict__["options"] = {name: given.arguments[name] for name in option_types(cls)}
        return part

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        """The class's options with their default values."""
        return {name: inspect.signature(cls.__init__).parameters[name].default for name in option_types(cls)}

    @classmethod
    def describe(cls) -> str:
        """The first line of the class's docstring, as `eegheads list` shows it."""
        return (inspect.getdoc(cls) or "").partition("\n")[0]
