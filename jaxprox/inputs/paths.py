"""Walking a user's pytree beside the variable, and saying where in it something is wrong."""

from collections.abc import Mapping
from typing import Any

import jax
from jax.tree_util import FlattenedIndexKey, keystr

KeyPath = tuple[Any, ...]

_MOST_SHOWN = 8  # keys in a message


def named(name: str, path: KeyPath = ()) -> str:
    """An argument, or a place in it, as messages call it."""
    return f"`{name}` at {keystr(path)}" if path else f"`{name}`"


def is_leaf(tree: Any) -> bool:
    """Whether this is one object, not a container or None."""
    return jax.tree_util.all_leaves([tree])


def children(tree: Any) -> tuple[dict[Any, Any], Any]:
    """The parts of a container by their keys, and the structure that puts them together again."""
    seen = iter([False])
    parts, structure = jax.tree.flatten_with_path(tree, is_leaf=lambda _: next(seen, True))
    return {path[0]: part for path, part in parts}, structure


def _is_sequence(tree: Any) -> bool:
    return isinstance(tree, list | tuple)


def counterparts(tree: Any, x: Any) -> list[Any] | None:
    """The part of `tree` for each part of the container `x`, or None if they do not correspond.

    A list serves for a tuple, a dict for any mapping, and a module for one with other static fields.
    """
    if is_leaf(tree) or is_leaf(x):
        return None
    (given, mine), (wanted, theirs) = children(tree), children(x)
    named_tuples = hasattr(tree, "_fields") and hasattr(x, "_fields")
    in_order = _is_sequence(tree) and _is_sequence(x) and not named_tuples and len(given) == len(wanted)
    if in_order or mine == theirs:
        return list(given.values())
    alike = type(tree) is type(x) or named_tuples or (isinstance(tree, Mapping) and isinstance(x, Mapping))
    if alike and given.keys() == wanted.keys() and not any(isinstance(k, FlattenedIndexKey) for k in given):
        return [given[key] for key in wanted]
    return None


def _outline(tree: Any, other: Any) -> str:
    """One level of a tree. The keys that `other` lacks come first."""
    if tree is None or is_leaf(tree):
        return "None" if tree is None else "one array"
    shared = {} if is_leaf(other) else children(other)[0]
    keys = [keystr((key,)) for key in sorted(children(tree)[0], key=shared.__contains__)]
    return f"{type(tree).__name__}({', '.join(keys[:_MOST_SHOWN] + ['...'] * (len(keys) > _MOST_SHOWN))})"


def mismatch(tree: Any, x: Any, name: str, path: KeyPath) -> str:
    """The sentence for a part of an argument that does not correspond to that part of the variable."""
    given, wanted = _outline(tree, x), _outline(x, tree)
    if given == wanted:
        wanted += " with other static data"
    return f"{named(name, path)} has the structure {given}, but x{keystr(path)} is {wanted}."
