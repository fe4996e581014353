"""The convex conjugate of a term."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.inputs.paths import is_leaf
from jaxprox.inputs.ranges import Range, Rule
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.problem.term import Term, Transform
from jaxprox.prox.pieces import at_most, indicator, norms
from jaxprox.prox.structured.derivatives import pinned_to
from jaxprox.prox.transforms.duals import dual_term, is_homogeneous, support_function, unchecked

_CONVEX = Range(
    lambda modulus: modulus >= 0, "convex for Moreau's identity, with a `convexity` of at least 0"
)


class Conjugate(Transform):
    """h*(y) = sup Re⟨y, x⟩ − h(x), for a convex h. Its prox is v − step·prox_{h/step}(v/step).

    The prox is always exact. The value is known for norms, cones, balls of the ℓ1, ℓ2, ℓ∞ and group norms,
    `Box`, `Simplex`, `SquaredL2` and `Huber`, and for their shifts, tilts, rotations and separable sums.
    Otherwise `has_value` is False and the value reads 0.

    Args:
        term: The term h.

    Examples:
        >>> from jaxprox import prox
        >>> print(prox.Conjugate(prox.L1(1.0)).prox([3.0, 0.5]))
        [1.  0.5]
    """

    def rules(self) -> Iterator[Rule]:
        yield Rule("term", _CONVEX, (-float("inf") if self.term.nonconvex else self.term.convexity,))

    @property
    def _dual(self) -> Term | None:
        if isinstance(self.term, Conjugate):
            return self.term.term
        return dual_term(self.term, lambda inner: unchecked(Conjugate, term=inner))

    @property
    def convexity(self) -> Scalar:
        dual = self._dual
        return 0.0 if dual is None else dual.convexity

    @property
    def has_value(self) -> bool:
        if (dual := self._dual) is not None:
            return dual.has_value
        return is_homogeneous(self.term) or support_function(self.term) is not None

    def _excess(self, y: PyTree) -> PyTree:
        """For a homogeneous h, y minus its projection on the set of which h* is the indicator."""
        term, y = lax.stop_gradient((self.term, y))
        return term.apply_prox(y, jnp.ones((), trees.real_dtype(y)))

    def value(self, x: PyTree) -> Array:
        if (dual := self._dual) is not None:
            return dual.value(x)
        if is_homogeneous(self.term):
            return indicator(at_most(norms(x) + norms(self._excess(x)), norms(x)), x)
        support = support_function(self.term)
        return support(x) if support else jnp.zeros((), trees.real_dtype(x))

    def apply_prox(self, v: PyTree, step: PyTree) -> PyTree:
        if (dual := self._dual) is not None:
            return dual.apply_prox(v, step)
        if is_homogeneous(self.term) and is_leaf(step):
            x = trees.sub(v, self.term.apply_prox(v, jnp.ones_like(step)))  # a projection has no step
        else:
            step = jax.tree.map(lambda t: jnp.where(t > 0, t, trees.epsilon(v)), step)
            inverse = jax.tree.map(jnp.reciprocal, step)
            scaled = trees.multiply(trees.each(inverse, v), v)
            x = trees.multiply(trees.each(step, v), trees.sub(scaled, self.term.apply_prox(scaled, inverse)))
        if not is_homogeneous(self.term):
            return x
        # The difference has the rounding of v, which may leave it outside the set: project it again. If that
        # removes nearly all of it, it was only rounding.
        inside = trees.sub(x, self._excess(x))
        noise = norms(inside) < norms(x) / 16
        return jax.tree.map(pinned_to, trees.where(noise, trees.zeros_like(x), inside), x)
