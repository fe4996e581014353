"""The nonconvex sets that JAXopt projects on, and for which `jaxprox.prox` has no term."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxprox.inputs.node import scalar, static
from jaxprox.inputs.ranges import FINITE_NONNEGATIVE
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.prox.counting import Nonconvex
from jaxprox.prox.pieces import like, norms
from jaxprox.prox.simplex import project_simplex


class NonconvexSet(Nonconvex):
    """A set whose size is `radius`. Only its projection is needed."""

    radius: Scalar = scalar(FINITE_NONNEGATIVE)

    has_value = False

    def value(self, x: PyTree) -> Array:
        return like(0, x)


class L1Sphere(NonconvexSet):
    """‖x‖₁ = radius. An entry at zero that has to move goes up."""

    real_only: ClassVar[bool] = True

    def apply_prox(self, v: PyTree, step: PyTree) -> PyTree:
        signs = jax.tree.map(lambda leaf: jnp.where(leaf < 0, -1.0, 1.0), v)
        return trees.multiply(signs, project_simplex(trees.multiply(signs, v), 1.0, like(self.radius, v)))


class L2Sphere(NonconvexSet):
    """‖x‖₂ = radius. The origin goes to the point with equal positive entries."""

    def apply_prox(self, v: PyTree, step: PyTree) -> PyTree:
        v = trees.where(norms(v) == 0, jax.tree.map(jnp.ones_like, v), v)
        return trees.scale(like(self.radius, v) / norms(v), v)


class SparseSimplex(NonconvexSet):
    """The points of a simplex with at most `max_nz` nonzeros.

    The projection is that of the largest entries: Kyrillidis, Becker, Cevher and Koch, ICML 2013.
    """

    real_only: ClassVar[bool] = True
    max_nz: int = static()
    approximate: bool = static()

    def bind(self, x: PyTree) -> Self:
        if isinstance(self.max_nz, bool) or not isinstance(self.max_nz, int | np.integer) or self.max_nz < 1:
            raise ValueError(
                f"`max_nz` must be a Python integer, 1 or more; got {self.max_nz!r}. "
                "Under `jit`, close over it."
            )
        return super().bind(x)

    def apply_prox(self, v: PyTree, step: PyTree) -> PyTree:
        flat, unravel = ravel_pytree(v)
        largest = lax.approx_max_k if self.approximate else lax.top_k
        places = largest(lax.stop_gradient(flat), min(int(self.max_nz), flat.size))[1]
        kept = project_simplex(flat[places], 1.0, like(self.radius, v))
        return unravel(jnp.zeros_like(flat).at[places].set(kept))
