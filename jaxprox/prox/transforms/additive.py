"""A term plus a linear function, or plus a quadratic."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.inputs.node import entrywise, forwarded
from jaxprox.inputs.parameters import spread
from jaxprox.inputs.paths import is_leaf
from jaxprox.inputs.ranges import FINITE_COMPLEX, NONNEGATIVE
from jaxprox.numerics import platform, trees
from jaxprox.numerics.dtypes import PyTree, Scalar, comparable, is_traced
from jaxprox.problem.coupling import Coupling
from jaxprox.problem.term import SplitSum, Term, Transform, Zero, exact_sum, needs_splitting
from jaxprox.prox.pieces import like, split_infinite, square, sum_all, weighted
from jaxprox.prox.structured.layout import point_like, require_same_field
from jaxprox.prox.transforms.steps import takes_any_steps


class _Plus(Transform):
    """A term plus a smooth function, which any further term can join."""

    separable = forwarded("term.separable")
    can_pack = forwarded("term.can_pack")
    is_empty = forwarded("term.is_empty")

    def split(self, x: PyTree) -> tuple[Term, list[Coupling]]:
        exact, couplings = self.term.split(x)
        return self.replace(term=exact), couplings

    def absorb(self, guest: Term, factor: Scalar | None = None) -> Term | None:
        inner = exact_sum(self.term, guest) if factor is None else None
        return None if inner is None else self.replace(term=inner)


class PlusLinear(_Plus):
    """h(x) + Re⟨slope, x⟩.

    Args:
        term: The term h.
        slope: A scalar, an array or a pytree like x.

    Examples:
        >>> from jaxprox import prox
        >>> prox.PlusLinear(prox.NonNegative(), 1.0).prox([3.0, 0.5]).tolist()
        [2.0, 0.0]
    """

    slope: PyTree = entrywise(FINITE_COMPLEX)

    def bind(self, x: PyTree) -> Self:
        bound = super().bind(x)
        require_same_field(bound.slope, x, "slope")
        return bound

    def value(self, x: PyTree) -> Array:
        return self.term.value(x) + trees.inner(point_like(self.slope, x, "slope"), x)

    def apply_prox(self, v: PyTree, step: PyTree) -> PyTree:
        move = trees.multiply(trees.each(step, v), point_like(self.slope, v, "slope"))
        return self.term.apply_prox(trees.sub(v, move), step)

    def is_sparse(self, x: PyTree) -> bool:
        return self.term.is_sparse(x)

    def least_subgradient(self, x: Array, gradient: Array) -> Array:
        return self.term.least_subgradient(x, gradient + point_like(self.slope, x, "slope"))


def _kept(step: Array, weight: Array) -> Array:
    """The share of v in the point at which the inner prox is taken."""
    weight, pinned = split_infinite(weight)
    return jnp.where(pinned, 0, 1 / (1 + step * weight))


def _pulled(step: Array, weight: Array) -> Array:
    """The share of the centre: 1 − `_kept`, without its cancellation."""
    weight, pinned = split_infinite(weight)
    return jnp.where(pinned, 1, step * weight / (1 + step * weight))


class PlusQuadratic(_Plus):
    """h(x) + ½ Σ weightᵢ·|xᵢ − centerᵢ|². The least weight adds to the convexity of h.

    Args:
        term: The term h.
        weight: A scalar, an array or a pytree like x, zero or positive. With several weights, the result has
            a prox only if h is a sum over entries, a simplex or an ℓ1 ball. ∞ holds an entry at the centre,
            which must then be in the domain of h.
        center: A scalar, an array or a pytree like x. The default is 0.

    Examples:
        >>> from jaxprox import prox
        >>> h = prox.PlusQuadratic(prox.L1(1.0), 1.0)
        >>> h.prox([5.0, 0.5]).tolist(), float(h.convexity)
        ([2.0, 0.0], 1.0)
    """

    weight: PyTree = entrywise(NONNEGATIVE)
    center: PyTree = entrywise(FINITE_COMPLEX, default=None)

    @property
    def _uniform(self) -> bool:
        return is_leaf(self.weight) and np.ndim(self.weight) == 0

    @property
    def convexity(self) -> Scalar:
        xp: Any = jnp if is_traced(self.weight) else np
        lows = [xp.asarray(leaf).min() for leaf in jax.tree.leaves(self.weight)]
        least = functools.reduce(xp.minimum, comparable(*lows))
        modulus, added = comparable(self.term.convexity, xp.where(xp.isinf(least), 0.0, least))
        return modulus + added

    def bind(self, x: PyTree) -> Any:
        bound = super().bind(x)
        require_same_field(bound.center, x, "center")
        if self._uniform:
            return bound.replace(weight=self.weight)
        if needs_splitting(bound.term) or not takes_any_steps(bound.term, x):  # the sum has no closed form
            return SplitSum((bound.term, bound.replace(term=Zero())))
        return bound

    def _offset(self, x: PyTree) -> PyTree:
        return x if self.center is None else trees.sub(x, point_like(self.center, x, "center"))

    def value(self, x: PyTree) -> Array:
        energies = jax.tree.map(
            weighted, spread(self.weight, x, "weight"), jax.tree.map(square, self._offset(x))
        )
        return self.term.value(x) + sum_all(energies) / 2

    def apply_prox(self, v: PyTree, step: PyTree) -> PyTree:
        if self._uniform and is_leaf(step):
            weight = like(self.weight, v)
        else:
            step, weight = trees.each(step, v), spread(self.weight, v, "weight")
        kept = jax.tree.map(_kept, step, weight)
        point = trees.multiply(trees.each(kept, v), v)
        if self.center is not None:
            pulled = trees.each(jax.tree.map(_pulled, step, weight), v)
            point = trees.add(point, trees.multiply(pulled, point_like(self.center, v, "center")))
        least = (
            platform.range_of(trees.real_dtype(v)).tiny ** 0.5
        )  # a term may divide by the steps of a metric
        step = jax.tree.map(lambda t: t + jnp.where(t == 0, least, 0), trees.multiply(step, kept))
        x = self.term.apply_prox(point, step)
        return jax.tree.map(lambda w, p, x: jnp.where(w == jnp.inf, p, x), trees.each(weight, v), point, x)

    def is_sparse(self, x: PyTree) -> bool:
        return self.center is None and self.term.is_sparse(x)

    def least_subgradient(self, x: Array, gradient: Array) -> Array:
        weight, pinned = split_infinite(spread(self.weight, x, "weight"))
        pull = trees.times(weight, self._offset(x))
        return jnp.where(pinned, 0, self.term.least_subgradient(x, gradient + pull))
