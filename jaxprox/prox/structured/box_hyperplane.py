"""A box cut by a hyperplane."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.inputs.arrays import as_array
from jaxprox.inputs.node import entrywise, scalar, static
from jaxprox.inputs.parameters import spread
from jaxprox.inputs.ranges import FINITE, NOT_NAN, Range, Rule, enforce
from jaxprox.numerics.dtypes import PyTree, Scalar, is_traced, precision_of
from jaxprox.numerics.trees import flatten
from jaxprox.problem.sum_rules import Trait
from jaxprox.problem.term import Term
from jaxprox.prox.bounds import Box
from jaxprox.prox.pieces import at_most, indicator, like
from jaxprox.prox.structured.knapsack import project

_REACHED = Range(
    lambda b, least, most: (least <= b) & (b <= most),
    "between the least and the greatest value of ⟨a, x⟩ on the box (shown after it), or the set is empty",
)


class BoxHyperplane(Term):
    """The constraints lower ≤ x ≤ upper and ⟨a, x⟩ = b. The projection is exact and needs no sort.

    Args:
        lower: A scalar, an array or a pytree like x. −∞ means no bound.
        upper: Likewise, with ∞ for no bound.
        a: The normal: a scalar, an array or a pytree like x, with entries of any sign.
        b: A scalar that ⟨a, x⟩ reaches on the box.

    Examples:
        >>> from jaxprox import prox
        >>> print(prox.BoxHyperplane(0.0, 1.0, 1.0, 1.5).prox([3.0, 0.5, -1.0]).round(6))
        [1.  0.5 0. ]
    """

    traits = Trait.CONFINES
    has_equation = True
    real_only: ClassVar[bool] = True
    lower: PyTree = entrywise(NOT_NAN)
    upper: PyTree = entrywise(NOT_NAN)
    a: PyTree = entrywise(FINITE)
    b: Scalar = scalar(FINITE)
    shapes: tuple[tuple[int, ...], ...] | None = dataclasses.field(  # of x, set by `bind`
        default=None, init=False, metadata={"static": True}
    )

    @property
    def _box(self) -> Box:
        return Box(0.0, 0.0).replace(lower=self.lower, upper=self.upper)

    def _reach(self, shapes: tuple[tuple[int, ...], ...]) -> tuple[Any, Any, Any]:
        """b, and the range of ⟨a, x⟩ on the box, widened by the rounding of the coarsest parameter."""
        xp: Any = jnp if is_traced(self) else np
        eps = max(float(jnp.finfo(precision_of(as_array(leaf, "a"))).eps) for leaf in jax.tree.leaves(self))

        def row(tree: PyTree) -> Any:
            pairs = zip(jax.tree.leaves(tree), shapes, strict=True)
            return xp.concatenate(
                [xp.broadcast_to(xp.asarray(v, float), shape).ravel() for v, shape in pairs]
            )

        a, lower, upper = row(self.a), row(self.lower), row(self.upper)
        least = a * xp.where(a > 0, lower, xp.where(a < 0, upper, 0))
        most = a * xp.where(a > 0, upper, xp.where(a < 0, lower, 0))
        return (
            xp.asarray(self.b, float),
            (least - 8 * eps * abs(least)).sum(),
            (most + 8 * eps * abs(most)).sum(),
        )

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield from self._box.rules()
        if self.shapes is not None:
            yield Rule("b", _REACHED, self._reach(self.shapes))

    def bind(self, x: PyTree) -> Self:
        bound = super().bind(x).replace(shapes=tuple(leaf.shape for leaf in jax.tree.leaves(x)))
        for rule in bound.rules():
            enforce(rule, "BoxHyperplane")
        return bound

    def _vector(self, name: str, x: PyTree) -> Array:
        return flatten(spread(getattr(self, name), x, name))[0]

    def value(self, x: PyTree) -> Array:
        terms = self._vector("a", x) * flatten(x)[0]
        size, miss = jnp.sum(jnp.abs(terms)), jnp.abs(jnp.sum(terms) - like(self.b, x))
        return self._box.value(x) + indicator(at_most(size + miss, size), x)

    def apply_prox(self, v: PyTree, step: Array) -> PyTree:
        flat, restore = flatten(v)
        lower, upper, a = (self._vector(name, v) for name in ("lower", "upper", "a"))
        return restore(project(flat, lower, upper, a, like(self.b, v)))


class CutBox(BoxHyperplane):
    """The sum of a box and the hyperplane `plane`. As for any sum, an empty set is a status and no error."""

    plane: type = static(kw_only=True)

    def rules(self) -> Iterator[Rule]:
        yield from Term.rules(self)
        yield from self._box.rules()

    def is_empty(self, x: PyTree) -> Array | bool:
        assert self.shapes is not None
        return jnp.logical_not(_REACHED.holds(*self._reach(self.shapes)))

    def addends(self) -> tuple[Term, ...]:
        return self._box, self.plane(self.a, self.b)
