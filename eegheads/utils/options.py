"""Check options against a function's annotations, so that a mistake is named where it was made."""

import inspect
import math
import numbers
import types
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

from eegheads.errors import EEGHeadsError, unknown


@dataclass(frozen=True)
class Between:
    low: float
    high: float = math.inf


Count = Annotated[int, Between(1, 100_000)]
Depth = Annotated[int, Between(1, 64)]
Whole = Annotated[int, Between(0, 2**32 - 1)]
Share = Annotated[float, Between(0, 1)]
Amount = Annotated[float, Between(0)]
Positive = Annotated[float, Between(1e-12)]


def option_types(function: Any) -> dict[str, Any]:
    """The arguments of a function or class that have defaults, with their annotations."""
    hints = get_type_hints(function.__init__ if inspect.isclass(function) else function, include_extras=True)
    parameters = inspect.signature(function.__init__ if inspect.isclass(function) else function).parameters
    return {name: hints.get(name, Any) for name, p in parameters.items() if p.default is not p.empty}


def checked(function: Callable[..., Any], options: Mapping[str, Any], owner: str) -> dict[str, Any]:
    """`options` as plain values of the types that `function` declares."""
    known, result = option_types(function), {}
    for name, value in options.items():
        if name not in known:
            raise unknown(f"option of {owner}:", name, known)
        try:
            result[name] = _convert(value, known[name])
        except (TypeError, OverflowError):
            raise EEGHeadsError(f"Option {name} of {owner} must be {_words(known[name])}; found {value!r}.") from None
    return result


def _convert(value: Any, hint: Any) -> Any:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin in (Union, types.UnionType):
        return _first_that_fits(value, arguments)
    if origin is Sequence:
        return [_convert(item, arguments[0]) for item in (value if isinstance(value, list | tuple) else [value])]
    if origin is tuple and isinstance(value, list | tuple) and len(value) == len(arguments):
        return tuple(map(_convert, value, arguments))
    if origin in (dict, Mapping) and isinstance(value, Mapping):
        return {str(key): _convert(item, arguments[1]) for key, item in value.items()}
    if origin is Annotated and arguments[1].low <= (value := _convert(value, arguments[0])) <= arguments[1].high:
        return value
    if origin not in (tuple, dict, Mapping, Annotated) and _is_a(value, hint):
        return hint(value) if hint in (int, float) else value
    raise TypeError


def _first_that_fits(value: Any, choices: Sequence[Any]) -> Any:
    for choice in choices:
        with suppress(TypeError):
            return _convert(value, choice)
    if type(None) not in choices or not (value is False or value == "none"):  # TOML has no null
        raise TypeError
    return None


def _is_a(value: Any, hint: Any) -> bool:
    if get_origin(hint) is Literal:
        return any(type(value) is type(choice) and value == choice for choice in get_args(hint))
    if hint in (int, float):
        family = numbers.Integral if hint is int else numbers.Real
        return isinstance(value, family) and not isinstance(value, bool) and math.isfinite(value)
    return not isinstance(hint, type) or hint is Any or isinstance(value, hint)


def _words(hint: Any) -> str:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Annotated:
        low, high = arguments[1].low, arguments[1].high
        return _words(arguments[0]) + (f" of at least {low:g}" if high == math.inf else f" from {low:g} to {high:g}")
    if origin in (Union, types.UnionType):
        return " or ".join(map(_words, arguments))
    if origin is Literal:
        return "one of " + ", ".join(map(str, arguments))
    if origin in (Sequence, tuple):
        return f"a list{f' of {len(arguments)}' if origin is tuple else ''}, each {_words(arguments[0])}"
    plain = {bool: "true or false", int: "a whole number", float: "a number", str: "text", type(None): "none"}
    return plain.get(hint, "a table")
