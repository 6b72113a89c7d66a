"""Parts by name."""

import importlib
import pkgutil
from collections.abc import Callable
from functools import cached_property
from importlib.metadata import entry_points
from types import ModuleType
from typing import Any, Generic, TypeVar

from eegheads.errors import EEGHeadsError, first_line, notice, unknown
from eegheads.utils.options import checked

T = TypeVar("T")
Class = TypeVar("Class", bound=type)


class Registry(Generic[T]):
    """Every module of `package` is imported on first use, so a new part is one new file."""

    def __init__(self, kind: str, package: str) -> None:
        self.kind, self.package = kind, package
        self._registered: dict[str, type[T]] = {}
        self._failures: list[str] = []

    def register(self, name: str) -> Callable[[Class], Class]:
        def add(part: Class) -> Class:
            if not any(base.__module__ == f"{self.package}.base" for base in getattr(part, "__mro__", ())):
                raise EEGHeadsError(f"{name!r} is no {self.kind}. Subclass the class in {self.package}.base.")
            if not part.__module__.startswith("eegheads."):
                self._import_own()  # so that a clash is blamed on the newcomer
            old = self._registered.get(name, part)
            if (old.__module__, old.__qualname__) != (part.__module__, part.__qualname__):  # a notebook may run twice
                raise EEGHeadsError(f"A {self.kind} named {name!r} exists already. Choose another name.")
            part.name = name  # type: ignore[attr-defined]
            self._registered[name] = part
            return part

        return add

    def _import_own(self) -> None:
        for module in pkgutil.walk_packages(importlib.import_module(self.package).__path__, f"{self.package}."):
            importlib.import_module(module.name)

    @cached_property
    def _classes(self) -> dict[str, type[T]]:
        self._import_own()
        # Another package names a class under eegheads.heads and the like, or a module that registers its own.
        for entry in (*entry_points(group=self.package), *entry_points(group="eegheads.plugins")):
            try:
                loaded = entry.load()
                if entry.group == self.package and not isinstance(loaded, ModuleType):
                    self.register(entry.name)(loaded)
            except Exception as error:  # one broken plug-in must not take the library with it
                failure = f"The plug-in {entry.name} ({entry.value}) could not be loaded: {first_line(error)}."
                self._failures.append(failure)
                notice(failure)
        return self._registered

    def names(self) -> list[str]:
        return sorted(self._classes)

    def __getitem__(self, name: str) -> type[T]:
        if name not in self._classes:
            mend = " ".join(self._failures) or "If it is a plug-in, install or import its package."
            raise EEGHeadsError(f"{unknown(self.kind, name, self._classes)} {mend}")
        return self._classes[name]

    def create(self, name: str, /, *arguments: Any, **options: Any) -> T:
        return self[name](*arguments, **checked(self[name], options, f"{self.kind} {name}"))
