"""Giving a function one rule for all its lanes, however many `vmap`s enclose it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxprox.inputs.node import Node, static
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, full_precision
from jaxprox.numerics.platform import on_one_cpu
from jaxprox.tracing.jaxprs import with_plain_products


class Lanes(Node):
    """A batch of pytrees. `own` has the leaves with a leading axis of lanes, and `shared` the others."""

    own: list[Array | None]
    shared: list[Array | None]
    structure: Any = static()

    @property
    def count(self) -> int:
        """The number of lanes."""
        return len(jax.tree.leaves(self.own)[0])

    @property
    def example(self) -> PyTree:
        """A tree with the shapes of one lane. Only its shared leaves have their values."""
        return self.tree(jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[1:], leaf.dtype), self.own))

    @property
    def common(self) -> PyTree:
        """The tree with None for each leaf that the lanes do not share."""
        return self.structure.unflatten(self.shared)

    def tree(self, own: list[Any]) -> PyTree:
        """The tree of one lane, from its own leaves."""
        return self.structure.unflatten(a if b is None else b for a, b in zip(self.shared, own, strict=True))

    def map(self, function: Callable[..., PyTree], *more: PyTree) -> PyTree:
        """`function(tree, *more)` for each lane."""
        return jax.vmap(lambda own, *more: function(self.tree(own), *more))(self.own, *more)

    def derived(self, function: Callable[[PyTree], PyTree]) -> "Lanes":
        """`map`, but what the lanes share of the result stays shared."""
        found: list[tuple[list[Array], list[bool], Any]] = []
        note = custom_vmap(lambda tree, own: ())  # with `own`, something is mapped, and the rule is called

        @note.def_vmap
        def _(count: int, mapped: list[PyTree], tree: PyTree, own: PyTree) -> tuple[PyTree, PyTree]:
            found.append((jax.tree.leaves(tree), jax.tree.leaves(mapped[0]), jax.tree.structure(tree)))
            return (), ()

        self.map(lambda tree, own: note(function(tree), own), self.own)
        leaves, flags, structure = found[0]
        if not any(flags):  # some leaf must tell the number of lanes
            least = min(range(len(leaves)), key=lambda place: jnp.size(leaves[place]))
            leaves[least], flags[least] = lax.broadcast(leaves[least], (self.count,)), True
        return _split(leaves, flags, structure)


def _split(leaves: list[Array], flags: list[bool], structure: Any) -> Lanes:
    pairs = list(zip(leaves, flags, strict=True))
    return Lanes(
        [a if own else None for a, own in pairs], [None if own else a for a, own in pairs], structure
    )


def _merged(lanes: Lanes, outer: Lanes, count: int, most: int) -> Lanes | None:
    """One batch of the lanes of two `vmap`s, or None if each would need a copy of more than `most` entries.

    `outer` says which leaves have the further leading axis, of length `count`.
    """
    leaves, in_outer = jax.tree.leaves(lanes.tree(lanes.own)), jax.tree.leaves(outer.tree(outer.own))
    in_inner = [leaf is not None for leaf in lanes.own]
    width = next(a.shape[k] for a, k, own in zip(leaves, in_outer, in_inner, strict=True) if own)
    merged, copied = [], 0
    for leaf, by_outer, by_inner in zip(leaves, in_outer, in_inner, strict=True):
        if by_outer != by_inner:
            copied += leaf.size // max(len(leaf), 1)
            leaf = jnp.broadcast_to(jnp.expand_dims(leaf, int(by_outer)), (count, width, *leaf.shape[1:]))
        merged.append(leaf.reshape(count * width, *leaf.shape[2:]) if by_outer or by_inner else leaf)
    flags = [a or b for a, b in zip(in_outer, in_inner, strict=True)]
    return _split(merged, flags, lanes.structure) if copied <= most else None


def with_rule(
    alone: Callable[[PyTree], PyTree], together: Callable[[Lanes], PyTree]
) -> Callable[[PyTree], PyTree]:
    """The function `alone`, which under `vmap` is `together`.

    The lanes of nested `vmap`s are merged, unless that would copy more for a lane than its result holds, as
    for a matrix that only one of them maps. Then each outer lane is a batch of its own.
    """
    # JAX traces a rule later, and transforms neither any further.
    alone, together = (with_plain_products(full_precision()(own)) for own in (alone, together))
    one, several = custom_vmap(alone), custom_vmap(together)

    def all_mapped(result: PyTree) -> tuple[PyTree, PyTree]:
        return result, jax.tree.map(lambda _: True, result)

    @one.def_vmap
    def _(count: int, mapped: PyTree, tree: PyTree) -> tuple[PyTree, PyTree]:
        leaves, structure = jax.tree.flatten(tree)
        return all_mapped(several(_split(leaves, jax.tree.leaves(mapped), structure)))

    @several.def_vmap
    def _(count: int, mapped: list[Lanes], lanes: Lanes) -> tuple[PyTree, PyTree]:
        batches = _split(jax.tree.leaves(lanes), jax.tree.leaves(mapped), jax.tree.structure(lanes))
        inner = batches.example
        merged = _merged(lanes, mapped[0], count, trees.size(jax.eval_shape(alone, inner.example)))
        if merged is not None:
            results = several(merged)
            return all_mapped(jax.tree.map(lambda a: a.reshape(count, inner.count, *a.shape[1:]), results))
        if on_one_cpu():
            return all_mapped(lax.map(lambda own: several(batches.tree(own)), batches.own))
        return all_mapped(batches.map(together))

    return one


@custom_vmap
def in_any_lane(flags: Array) -> Array:
    """Whether some flag holds in some lane, of all the `vmap`s that enclose this call."""
    return jnp.any(flags)


in_any_lane.def_vmap(lambda count, mapped, flags: (in_any_lane(flags), False))
