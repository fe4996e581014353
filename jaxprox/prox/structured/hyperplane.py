"""One linear equation or inequality."""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.inputs.arrays import as_flag
from jaxprox.inputs.node import entrywise, scalar, static
from jaxprox.inputs.ranges import FINITE, FINITE_COMPLEX, Range, Rule
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.problem.coupling import Coupling
from jaxprox.problem.links import Inner
from jaxprox.problem.term import Term, Zero
from jaxprox.prox.bounds import Box, NonNegative
from jaxprox.prox.pieces import at_most, indicator, like, norms, split_infinite
from jaxprox.prox.structured.box_hyperplane import CutBox
from jaxprox.prox.structured.derivatives import change
from jaxprox.prox.structured.layout import point_like, require_same_field


def null_part(normal_part: Callable[[PyTree], PyTree], v: PyTree) -> PyTree:
    """v − normal_part(v), with a normal part that is small beside the result itself, however large v was.

    The second pass removes what rounding left of the normal part. If that was most of what remained, v was
    normal to within rounding, and the result is 0.
    """
    once = trees.sub(v, normal_part(v))
    twice = trees.sub(once, normal_part(once))
    noise = norms(lax.stop_gradient(twice)) < norms(lax.stop_gradient(once)) / 2
    return trees.where(noise, jax.tree.map(change, twice), twice)


class _Linear(Term):
    """A constraint on Re⟨a, x⟩ − b."""

    a: PyTree = entrywise(FINITE_COMPLEX)
    b: Scalar = scalar(FINITE)
    dual: bool = static(default=False, kw_only=True)
    _with_zero_normal: ClassVar[Range]

    def __post_init__(self) -> None:
        self.dual = as_flag(self.dual, "dual")
        super().__post_init__()

    @property
    def splits(self) -> bool:  # type: ignore[override]
        return self.dual

    def split(self, x: PyTree) -> tuple[Term, list[Coupling]]:
        if not self.dual:
            return self, []
        b = like(self.b, x)
        bounds = Box(0.0, 0.0).replace(lower=b if self.has_equation else jnp.full_like(b, -jnp.inf), upper=b)
        return Zero(), [Coupling(bounds, (Inner(point_like(self.a, x, "a")),), rowwise=True, reported=1)]

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        nonzero = [leaf != 0 for leaf in jax.tree.leaves(self.a)]
        nonzero = [flags if isinstance(flags, bool) else flags.any() for flags in nonzero]
        yield Rule("b", self._with_zero_normal, (self.b, functools.reduce(operator.or_, nonzero)))

    def bind(self, x: PyTree) -> Self:
        bound = super().bind(x)
        require_same_field(bound.a, x, "a")
        return bound

    def _plane(self, x: PyTree) -> tuple[PyTree, Array]:
        """The unit normal, and the signed distance of the plane from the origin. Both are 0 if a is."""
        a = point_like(self.a, x, "a")
        length = norms(a)
        inverse = jnp.where(length > 0, 1 / jnp.where(length > 0, length, 1), 0)
        return trees.scale(inverse, a), inverse * split_infinite(like(self.b, x))[0]

    def _excess(self, x: PyTree) -> Array:
        normal, distance = self._plane(x)
        return trees.inner(normal, x) - distance

    def _project(self, v: PyTree) -> PyTree:
        normal, distance = self._plane(v)
        return trees.axpy(
            distance, normal, null_part(lambda u: trees.scale(trees.inner(normal, u), normal), v)
        )


class Hyperplane(_Linear):
    """The constraint ⟨a, x⟩ = b. For complex x it is on the real part of the inner product.

    Args:
        a: The normal: a scalar, an array or a pytree like x.
        b: A real scalar.
        dual: Whether a solve splits the constraint off, so that its multiplier is an entry of `sol.dual`.

    Examples:
        >>> from jaxprox import prox
        >>> print(prox.Hyperplane(1.0, 1.0).prox([2.0, 0.0]).round(6))
        [ 1.5 -0.5]
    """

    has_equation = True
    _with_zero_normal: ClassVar[Range] = Range(
        lambda b, nonzero: (b == 0) | nonzero, "0 when `a` is all zeros, or the set is empty"
    )

    def value(self, x: PyTree) -> Array:
        return indicator(at_most(norms(x) + jnp.abs(self._excess(x)), norms(x)), x)

    def apply_prox(self, v: PyTree, step: Array) -> PyTree:
        return self._project(v)

    def absorb(self, guest: Term, factor: Scalar | None = None) -> Term | None:
        if factor is not None or not isinstance(guest, Box | NonNegative):
            return super().absorb(guest, factor)
        lower, upper = (guest.lower, guest.upper) if isinstance(guest, Box) else (0.0, float("inf"))
        return CutBox(lower, upper, self.a, self.b, plane=Hyperplane)


class Halfspace(_Linear):
    """The constraint ⟨a, x⟩ ≤ b. For complex x it is on the real part of the inner product.

    Args:
        a: The outward normal: a scalar, an array or a pytree like x.
        b: A real scalar. It may be ∞.
        dual: Whether a solve splits the constraint off, so that its multiplier is an entry of `sol.dual`.

    Examples:
        >>> from jaxprox import prox
        >>> print(prox.Halfspace([1.0, 0.0], 1.0).prox([2.0, 3.0]).round(6))
        [1. 3.]
    """

    b: Scalar = scalar(Range(lambda b: b > -float("inf"), "a number or inf"))
    _with_zero_normal: ClassVar[Range] = Range(
        lambda b, nonzero: (b >= 0) | nonzero, "zero or positive when `a` is all zeros, or the set is empty"
    )

    def _excess(self, x: PyTree) -> Array:
        return jnp.where(like(self.b, x) == jnp.inf, -1, super()._excess(x))

    def value(self, x: PyTree) -> Array:
        return indicator(at_most(norms(x) + self._excess(x), norms(x)), x)

    def apply_prox(self, v: PyTree, step: Array) -> PyTree:
        return trees.where(self._excess(v) <= 0, v, self._project(v))
