"""The convex conjugate of a term."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.core import trees
from jaxprox.core.arrays import PyTree, Scalar
from jaxprox.core.node import Range, Rule
from jaxprox.prox.transforms.base import Transform, each_step

_CONVEX = Range(
    lambda modulus: modulus >= 0, "convex for Moreau's identity, with a `convexity` of at least 0"
)


class Conjugate(Transform):
    """h*(y) = sup Re⟨y, x⟩ − h(x), for a convex h. Its prox is v − step·prox_{h/step}(v/step).

    Args:
        term: The term h.

    Example:
        >>> from jaxprox import prox
        >>> prox.Conjugate(prox.L1(1.0)).prox([3.0, 0.5]).tolist()
        [1.0, 0.5]
    """

    def rules(self) -> Iterator[Rule]:
        yield Rule("term", _CONVEX, (-float("inf") if self.term.nonconvex else self.term.convexity,))

    @property
    def convexity(self) -> Scalar:
        return 0.0

    @property
    def has_value(self) -> bool:
        return False

    def value(self, x: PyTree) -> Array:
        return jnp.zeros((), trees.real_dtype(x))

    def apply_prox(self, v: PyTree, step: PyTree) -> PyTree:
        step = jax.tree.map(lambda t: jnp.where(t > 0, t, trees.epsilon(v)), step)
        inverse = jax.tree.map(jnp.reciprocal, step)
        primal = self.term.apply_prox(trees.multiply(each_step(inverse, v), v), inverse)
        return trees.sub(v, trees.multiply(each_step(step, v), primal))
