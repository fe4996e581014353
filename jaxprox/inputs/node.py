"""The base class of terms, losses, operators, methods and states: a dataclass that is a pytree."""

import copy
import dataclasses
import operator
from collections.abc import Iterator
from typing import Any, ClassVar, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox.inputs.arrays import as_number, as_scalar
from jaxprox.inputs.ranges import Range, Rule, enforce
from jaxprox.numerics.dtypes import PyTree


def static(*, default: Any = dataclasses.MISSING, kw_only: Any = dataclasses.MISSING) -> Any:
    """A hashable field that is part of the tree's structure, not a leaf."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


def scalar(allowed: Range, *, default: Any = dataclasses.MISSING, kw_only: Any = dataclasses.MISSING) -> Any:
    """A field that holds one number. It may be `None` if that is its default."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"range": allowed, "scalar": True})


def entrywise(
    allowed: Range, *, default: Any = dataclasses.MISSING, kw_only: Any = dataclasses.MISSING
) -> Any:
    """A field that holds a number for each entry of x: a scalar, an array or a pytree of those."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"range": allowed, "entrywise": True})


def forwarded(path: str) -> Any:
    """A property that gives an attribute of a part, such as "term.convexity"."""
    return property(operator.attrgetter(path))


@dataclass_transform(eq_default=False, field_specifiers=(static, scalar, entrywise, dataclasses.field))
class Node:
    """Subclasses are dataclasses and pytrees. Rebuilding one from its leaves skips the constructor."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]
    _fields: ClassVar[tuple[dataclasses.Field[Any], ...]] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(cls, eq=False, repr=False, init="__init__" not in vars(cls))
        cls._fields = dataclasses.fields(cls)
        fixed = [field.name for field in cls._fields if "static" in field.metadata]
        moving = [field.name for field in cls._fields if "static" not in field.metadata]
        keys = [jax.tree_util.GetAttrKey(name) for name in moving]

        def flatten(node: Node) -> tuple[list[Any], tuple[Any, ...]]:
            return [getattr(node, name) for name in moving], tuple([getattr(node, name) for name in fixed])

        def flatten_with_keys(node: Node) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(node)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: Any, children: Any) -> Node:
            node = object.__new__(cls)
            node.__dict__.update(zip(moving, children, strict=True))
            node.__dict__.update(zip(fixed, structure, strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __post_init__(self) -> None:
        """Reads the numeric fields, and raises an error for a concrete value that breaks a rule."""
        checked = [field for field in self._fields if "range" in field.metadata]
        for field in checked:
            setattr(self, field.name, _read(field, getattr(self, field.name)))
        for rule in self.rules():
            enforce(rule, type(self).__name__)

    def rules(self) -> Iterator[Rule]:
        """The conditions on this node's own values. Extend it for conditions that join two fields."""
        for field in self._fields:
            if "range" in field.metadata:
                leaves = jax.tree.leaves_with_path(getattr(self, field.name))
                for path, leaf in leaves:
                    yield Rule(field.name, field.metadata["range"], (leaf,), path if len(leaves) > 1 else ())

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, unchecked."""
        node = copy.copy(self)
        node.__dict__.update(changes)
        return node

    def __repr__(self) -> str:
        fields = ", ".join(f"{field.name}={_brief(getattr(self, field.name))}" for field in self._fields)
        return f"{type(self).__name__}({fields})"


def _read(field: dataclasses.Field[Any], value: Any) -> Any:
    real = field.metadata["range"].real
    if value is None and field.default is None:
        return None
    if "scalar" in field.metadata or value is None:
        return as_scalar(value, field.name, real)
    # A None inside a tree may face a None in x, so it is left for `match` to judge.
    return jax.tree.map_with_path(lambda path, leaf: as_number(leaf, field.name, real, path), value)


def _brief(value: Any) -> str:
    if isinstance(value, jax.Array | np.ndarray) and value.size > 4:
        return f"{value.dtype}{list(value.shape)}"
    return repr(value)


def nodes(tree: PyTree) -> Iterator[Node]:
    """Every node in the tree, at any depth."""
    for node in jax.tree.leaves(tree, is_leaf=lambda item: isinstance(item, Node)):
        if isinstance(node, Node):
            yield node
            yield from nodes([getattr(node, field.name) for field in node._fields])


def is_valid(tree: PyTree) -> jax.Array:
    """Whether every rule of every node in the tree holds, as a traced boolean."""
    verdict = jnp.asarray(True)
    for node in nodes(tree):
        for rule in node.rules():
            verdict = operator.and_(verdict, jnp.all(rule.allowed.holds(*rule.values)))
    return verdict
