"""Keys for Python objects. Equal keys promise equal behaviour, now and after any later assignment."""

import functools
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

_MOST_LEVELS = 8  # a function's defaults may hold the function


class Identity:
    """Compares an object by identity, and keeps it alive so that its id is not reused."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def __hash__(self) -> int:
        return id(self.target)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other.target is self.target


def object_key(value: Any, levels: int = _MOST_LEVELS) -> Hashable:
    """The content of what is immutable, and the identity of anything else.

    Two functions are the same if they run the same code on the same variables. Equal values would not do:
    either variable may be assigned before its function is called.
    """
    kind: Any = type(value)

    def keys(*parts: Any) -> Hashable:
        return kind, *(object_key(part, levels - 1) for part in parts)

    if kind in (bool, int, str, bytes, types.BuiltinMethodType) or isinstance(value, jax.tree_util.PyTreeDef):
        return kind, value
    if kind in (float, complex) or isinstance(value, np.number):
        return kind, np.asarray(value).tobytes()  # 0.0 == -0.0, and NaN != NaN
    if not levels:
        return Identity(value)
    if kind is tuple:
        return keys(*value)
    if kind is types.MethodType:
        return keys(value.__func__, value.__self__)
    if kind is functools.partial:
        return keys(value.func, value.args, *value.keywords.items())
    if kind is types.FunctionType:
        defaults = (value.__defaults__, *(value.__kwdefaults__ or {}).items())
        return keys(value.__code__, value.__globals__, value.__closure__, *defaults)
    return Identity(value)
