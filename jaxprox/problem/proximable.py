"""What a nonsmooth term h can do. `Term` adds the arithmetic."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.inputs.arrays import as_scalar, as_variable
from jaxprox.inputs.node import Node, nodes
from jaxprox.inputs.parameters import match, require_real, spread
from jaxprox.inputs.ranges import NONNEGATIVE, Rule, enforce
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.problem.layout import Layout


class Proximable(Node):
    """A function with a value and a proximal map. Its hooks see a bound term and clean JAX arrays."""

    real_only: ClassVar[bool] = False
    separable: ClassVar[bool] = False
    splits: ClassVar[bool] = False  # whether it has no prox of its own, and a solve must split it

    # The core.

    def value(self, x: PyTree) -> Array:
        """h(x) as a scalar in the real dtype of x. Its derivatives must be finite."""
        raise NotImplementedError

    def apply_prox(self, v: PyTree, step: PyTree) -> PyTree:
        """The prox, in the dtypes of v. `step` is a real scalar, or a tree like v if h is `separable`."""
        raise NotImplementedError

    # What a user calls. These read and check their input.

    def __call__(self, x: PyTree) -> Array:
        """h(x), which is infinite outside the domain."""
        x = as_variable(x, "x")
        return self.bind(x).value(x)

    def prox(self, v: PyTree, step: Scalar = 1.0) -> PyTree:
        """The minimiser of step·h(x) + ½‖x − v‖²."""
        v = as_variable(v, "v")
        step = as_scalar(step, "step")
        enforce(Rule("step", NONNEGATIVE, (step,)), f"{type(self).__name__}.prox")
        bound = self.bind(v)
        x, empty = bound.apply_prox(v, jnp.asarray(step).astype(trees.real_dtype(v))), bound.is_empty(v)
        return x if empty is False else trees.scale(jnp.where(empty, jnp.nan, 1), x)

    # What a term may declare.

    @property
    def convexity(self) -> Scalar:
        """A μ such that h − (μ/2)‖x‖² is convex: negative if h is weakly convex, −∞ if there is none."""
        return 0.0

    @property
    def nonconvex(self) -> bool:
        """Whether h is not even weakly convex. Only methods without momentum accept such a term."""
        return False

    @property
    def is_convex(self) -> bool:
        """Whether h is of a convex kind. Unlike `convexity`, this is known under `jit`."""
        return not self.nonconvex and all(part.is_convex for part in self._parts())

    @property
    def has_equation(self) -> bool:
        """Whether h is known to tie several entries of x by a linear equation."""
        return any(part.has_equation for part in self._parts())

    def _parts(self) -> list["Proximable"]:
        parts = nodes([getattr(self, field.name) for field in self._fields])
        return [part for part in parts if isinstance(part, Proximable)]

    def is_empty(self, x: PyTree) -> Array | bool:
        """Whether the constraints that were added up in h have no common point like x."""
        return False

    @property
    def has_value(self) -> bool:
        """False if `value` is a stand-in, as for a `Custom` term that was given none."""
        return True

    def bind(self, x: PyTree) -> Self:
        """The term made ready for variables like `x`, of which only shapes and dtypes are read.

        This raises every error about shapes, and turns the values that functions close over into leaves.
        It runs on each call of `solve`, so it does no work on a device, and it may run twice.
        """
        if self.real_only:
            require_real(x, type(self).__name__)
        names = [field.name for field in self._fields if "entrywise" in field.metadata]
        given = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        return self.replace(**{name: match(value, x, name) for name, value in given.items()})

    def multiplier(self, u: PyTree, penalty: PyTree) -> PyTree:
        """The prox of the conjugate of a convex h, with the step `penalty`: a scalar, or a tree like u."""
        step = jax.tree.map(jnp.reciprocal, penalty)
        v = trees.multiply(trees.each(step, u), u)
        return trees.multiply(trees.each(penalty, u), trees.sub(v, self.apply_prox(v, step)))

    # Optional: a step size for each entry.

    def fit_metric(self, diagonal: PyTree) -> PyTree | None:
        """The nearest positive tree D for which `apply_prox` takes the steps t/D, or None if it takes none.

        A group penalty pools `diagonal` within each group.
        """
        return diagonal if self.separable else None

    # Optional: working sets.

    def is_sparse(self, x: PyTree) -> bool:
        """Whether working sets apply: x is one array, h(0) = 0, and h sets whole rows x[i] to zero.

        A term that says yes has `fit_metric`, `least_subgradient` and `restrict`.
        """
        return False

    def least_subgradient(self, x: Array, gradient: Array) -> Array:
        """The element of gradient + ∂h(x) with the least norm, for x in the domain."""
        raise NotImplementedError

    def restrict(self, rows: Array, x: Array) -> Self:
        """The bound term for the variable x[rows], with the other rows held at zero. `rows` are distinct."""
        changes = {}
        for field in self._fields:
            value = getattr(self, field.name)
            if "entrywise" in field.metadata and value is not None and jnp.ndim(value):
                changes[field.name] = spread(value, x, field.name)[rows]
        return self.replace(**changes)

    def can_pack(self, layout: Layout, x: PyTree) -> bool:
        """Whether `packed` is available, where the one leaf of x holds the coefficients of this layout."""
        return self.separable

    def packed(self, layout: Layout, x: PyTree) -> Self:
        """The bound term for that leaf alone, arranged with a row for each feature."""
        changes: dict[str, Any] = {}
        for field in self._fields:
            value = getattr(self, field.name)
            if isinstance(value, Proximable):
                changes[field.name] = value.packed(layout, x)
            elif "entrywise" in field.metadata and value is not None:
                (leaf,), (whole,) = jax.tree.leaves(value), jax.tree.leaves(x)
                changes[field.name] = (
                    layout.rows(jnp.broadcast_to(leaf, whole.shape)) if jnp.ndim(leaf) else leaf
                )
        return self.replace(**changes)

    def pool(self, score: Array) -> Array:
        """One score for each row, with the rows of a group all given the group's highest."""
        return score
