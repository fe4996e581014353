"""Terms on the ℓ2 norms of groups of entries."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.inputs.arrays import as_flag
from jaxprox.inputs.node import entrywise, static
from jaxprox.inputs.parameters import require_real, spread
from jaxprox.inputs.ranges import NONNEGATIVE
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.layout import Layout
from jaxprox.problem.sum_rules import Trait
from jaxprox.problem.term import Term, Zero
from jaxprox.prox.bounds import NonNegative
from jaxprox.prox.lasso import L1
from jaxprox.prox.partition import Partition, match_groups, read_partition
from jaxprox.prox.pieces import (
    at_most,
    clip_block,
    indicator,
    norms,
    shrink_block,
    split_infinite,
    sum_all,
    weighted,
)

Axis = int | tuple[int, ...] | None
_PER_GROUP = {"range": NONNEGATIVE}


class _Grouped(Term):
    traits = Trait.SHRINKS

    partition: Partition

    def _norms(self, x: PyTree) -> PyTree:
        return norms(x, self.partition.add_up)

    def _per_group(self, value: PyTree, x: PyTree) -> PyTree:
        return spread(value, self.partition.shapes(x), "weight")

    def _per_entry(self, x: PyTree, value: PyTree) -> tuple[PyTree, PyTree]:
        """For each entry of x, the norm of its group and the group's `value`."""
        return self.partition.expand(self._norms(x), x), self.partition.expand(self._per_group(value, x), x)

    def _bind_groups(self, x: PyTree, name: str) -> Self:
        partition = self.partition.bind(x)
        return self.replace(
            partition=partition, **{name: match_groups(getattr(self, name), partition, x, name)}
        )

    def fit_metric(self, diagonal: PyTree) -> PyTree:
        sums, counts = (self.partition.add_up(d) for d in (diagonal, jax.tree.map(jnp.ones_like, diagonal)))
        means = jax.tree.map(lambda total, count: total / jnp.maximum(count, 1), sums, counts)
        return self.partition.expand(means, diagonal)


class GroupL1(_Grouped):
    """The group lasso penalty, h(x) = Σ w_g‖x_g‖₂. With neither `groups` nor `axis`, each leaf is a group.

    Args:
        weight: A scalar, or one weight for each group, in the order of the labels. It may be 0 or ∞.
        groups: An integer label for each entry of x, or for each row: a feature, with all its classes or
            targets. Traced labels must count from 0.
        axis: The axis or axes along which norms are taken: `axis=1` makes each row of a matrix a group.
        nonnegative: Whether to add the constraint x ≥ 0.

    Examples:
        >>> from jaxprox import prox
        >>> print(prox.GroupL1(1.0, groups=[0, 0, 1]).prox([3.0, 4.0, 0.5]).round(6))
        [2.4 3.2 0. ]
    """

    weight: PyTree = dataclasses.field(metadata=_PER_GROUP)
    nonnegative: bool = static()

    def __init__(
        self, weight: PyTree, groups: PyTree = None, axis: Axis = None, *, nonnegative: bool = False
    ):
        self.weight, self.nonnegative = weight, as_flag(nonnegative, "nonnegative")
        self.__post_init__()
        self.partition = read_partition(groups, axis, self.weight)

    @property
    def _entries(self) -> Term:
        """The part of h that acts on single entries. Its prox comes before that of the groups."""
        return NonNegative() if self.nonnegative else Zero()

    def bind(self, x: PyTree) -> Self:
        if self.nonnegative:
            require_real(x, f"{type(self).__name__} with `nonnegative=True`")
        return super().bind(x)._bind_groups(x, "weight")

    def value(self, x: PyTree) -> Array:
        costs = jax.tree.map(weighted, self._per_group(self.weight, x), self._norms(x))
        return sum_all(costs) + self._entries.value(x)

    def apply_prox(self, v: PyTree, step: PyTree) -> PyTree:
        v = self._entries.apply_prox(v, step)
        norm, weight = self._per_entry(v, self.weight)
        return jax.tree.map(shrink_block, v, norm, spread(step, v, "step"), weight)

    def is_sparse(self, x: PyTree) -> bool:
        return self.partition.splits_rows(x)

    def least_subgradient(self, x: Array, gradient: Array) -> Array:
        if not isinstance(self._entries, Zero):
            gradient = self._entries.least_subgradient(x, gradient)
        norm, weight = self._per_entry(x, self.weight)
        at_zero = shrink_block(gradient, self._per_entry(gradient, 0.0)[0], jnp.ones_like(norm), weight)
        slope = split_infinite(weight)[0] / jnp.where(norm == 0, 1, norm)
        return jnp.where(norm == 0, at_zero, gradient + trees.times(slope, x))

    def can_pack(self, layout: Layout, x: PyTree) -> bool:
        return self.partition.can_pack(layout, *jax.tree.leaves(x))

    def packed(self, layout: Layout, x: PyTree) -> Self:
        (weight,) = jax.tree.leaves(self.weight)
        weight = jnp.ravel(weight) if jnp.size(weight) > 1 else jnp.reshape(weight, ())
        return super().packed(layout, x).replace(partition=self.partition.packed(layout), weight=weight)

    def restrict(self, rows: Array, x: Array) -> Self:
        partition, weight = self.partition.restrict(rows, x, self.weight)
        return super().restrict(rows, x).replace(partition=partition, weight=weight)

    def pool(self, score: Array) -> Array:
        return self.partition.pool(score)


class SparseGroupL1(GroupL1):
    """The sparse-group lasso penalty, h(x) = Σ l1ᵢ|xᵢ| + Σ w_g‖x_g‖₂.

    Args:
        l1: The weight of the ℓ1 norm: a scalar, an array or a pytree like x.
        weight: The weight of the group norms. This and the other arguments are those of `GroupL1`.
        groups: An integer label for each entry of x, or for each row.
        axis: The axis or axes along which norms are taken.
        nonnegative: Whether to add the constraint x ≥ 0.

    Examples:
        >>> from jaxprox import prox
        >>> print(prox.SparseGroupL1(1.0, 1.0, groups=[0, 0, 0]).prox([4.0, 5.0, 0.5]).round(6))
        [2.4 3.2 0. ]
    """

    l1: PyTree = entrywise(NONNEGATIVE)

    def __init__(
        self,
        l1: PyTree,
        weight: PyTree,
        groups: PyTree = None,
        axis: Axis = None,
        *,
        nonnegative: bool = False,
    ):
        self.l1 = l1
        super().__init__(weight, groups, axis, nonnegative=nonnegative)

    @property
    def _entries(self) -> Term:
        return L1(0.0, nonnegative=self.nonnegative).replace(weight=self.l1)


class GroupL2Ball(_Grouped):
    """The constraint ‖x_g‖₂ ≤ r_g for every group, as in the dual of isotropic total variation.

    Args:
        radius: A scalar, or one radius for each group. It may be 0 or ∞.
        groups: An integer label for each entry of x or for each row, as for `GroupL1`.
        axis: The axis or axes along which norms are taken.

    Examples:
        >>> from jaxprox import prox
        >>> print(prox.GroupL2Ball(1.0, axis=1).prox([[3.0, 4.0], [0.1, 0.2]]).round(6))
        [[0.6 0.8]
         [0.1 0.2]]
    """

    radius: PyTree = dataclasses.field(metadata=_PER_GROUP)

    def __init__(self, radius: PyTree, groups: PyTree = None, axis: Axis = None):
        self.radius = radius
        self.__post_init__()
        self.partition = read_partition(groups, axis, self.radius)

    def bind(self, x: PyTree) -> Self:
        return self._bind_groups(x, "radius")

    def value(self, x: PyTree) -> Array:
        inside = jax.tree.map(at_most, self._norms(x), self._per_group(self.radius, x))
        return sum_all(jax.tree.map(lambda flags: indicator(flags, x), inside))

    def apply_prox(self, v: PyTree, step: PyTree) -> PyTree:
        return jax.tree.map(clip_block, v, *self._per_entry(v, self.radius))
