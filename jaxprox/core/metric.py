"""The norm in which a step is taken: Euclidean, or scaled to the columns of the data."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.core import trees
from jaxprox.core.arrays import HIGHEST, PyTree
from jaxprox.core.node import Node
from jaxprox.core.problem import Problem
from jaxprox.core.term import Term


class Metric(Node):
    """The norm ‖d‖² = ⟨Td, D·Td⟩, with D diagonal. The default is the Euclidean norm.

    T is the identity, or with `means` the map (w, b) ↦ (w, b + ⟨means, w⟩), which centres the columns.
    It leaves w alone, so the prox of a term on w needs only D.
    """

    diagonal: PyTree = None
    means: Array | None = None

    def shear(self, d: PyTree, sign: float) -> PyTree:
        """Td, or T⁻¹d for the sign −1."""
        if self.means is None:
            return d
        return d[0], d[1] + sign * jnp.tensordot(self.means, d[0], 1, precision=HIGHEST)

    def shear_dual(self, g: PyTree, sign: float) -> PyTree:
        """Tᵀg, or T⁻ᵀg for the sign −1."""
        if self.means is None:
            return g
        return g[0] + sign * jnp.tensordot(self.means, g[1], 0, precision=HIGHEST), g[1]

    def apply(self, d: PyTree) -> PyTree:
        """TᵀDT·d, which has the units of a gradient."""
        if self.diagonal is None:
            return d
        return self.shear_dual(trees.multiply(self.diagonal, self.shear(d, 1)), 1)

    def weigh(self, x: PyTree) -> PyTree:
        """The size, entry by entry, of the change in the gradient when x is scaled: D·x."""
        if self.diagonal is None:
            return x
        if self.means is None:
            return trees.multiply(self.diagonal, x)
        return self.replace(means=jnp.abs(self.means)).apply(jax.tree.map(jnp.abs, x))

    def whiten(self, gradient: PyTree) -> PyTree:
        """The gradient in the variables that make D the identity."""
        return (
            gradient
            if self.diagonal is None
            else trees.multiply(jax.tree.map(lax.rsqrt, self.diagonal), gradient)
        )

    def standardise(self, gradient: PyTree) -> PyTree:
        """The gradient in the variables that make this norm Euclidean."""
        return self.whiten(self.shear_dual(gradient, -1))

    def extent(self, x: PyTree) -> PyTree:
        """|x| in those variables, with no cancellation: what the rounding of x is relative to."""
        sizes = self.replace(means=jax.tree.map(jnp.abs, self.means)).shear(jax.tree.map(jnp.abs, x), 1)
        return trees.multiply(jax.tree.map(jnp.sqrt, self.diagonal), sizes)

    def least(self) -> Array | float:
        """The least entry of D."""
        if self.diagonal is None:
            return 1.0
        return functools.reduce(jnp.minimum, map(jnp.min, jax.tree.leaves(self.diagonal)))

    def descend(self, h: Term, y: PyTree, gradient: PyTree, weight: Array) -> tuple[PyTree, PyTree]:
        """The minimiser x of ⟨gradient, x⟩ + h(x) + (weight/2)‖x − y‖², and a subgradient of h there."""
        if self.diagonal is None:
            u = trees.axpy(-1 / weight, gradient, y)
            x = h.apply_prox(u, 1 / weight)
            return x, trees.scale(weight, trees.sub(u, x))
        weights = trees.scale(weight, self.diagonal)
        steps = jax.tree.map(jnp.reciprocal, weights)
        u = trees.sub(y, trees.multiply(steps, self.shear_dual(gradient, -1)))
        x = h.apply_prox(u, steps)
        subgradient = trees.multiply(weights, trees.sub(u, x))
        if self.means is not None:
            x = x[0], self.shear((x[0] - y[0], x[1]), -1)[1]
        return x, subgradient


def fitted_metric(problem: Problem, x: PyTree) -> Metric:
    """The metric that evens out the columns, if both terms allow one. It has no derivative."""
    curvature = None if problem.h.nonconvex else problem.f.curvature(x)
    if curvature is None:
        return Metric()
    largest = functools.reduce(jnp.maximum, map(jnp.max, jax.tree.leaves(curvature.diagonal)))
    stand_in = jnp.where(largest > 0, largest, 1)  # for empty columns, whose step may be anything
    # A weakly convex term has a prox only for short steps, however flat f is.
    least = jnp.maximum(-2 * jnp.asarray(problem.h.convexity).astype(largest.dtype), 0)
    tiny = jnp.finfo(largest.dtype).tiny ** 0.75
    positive = jax.tree.map(
        lambda d: jnp.maximum(jnp.where(d > tiny, d, stand_in), least), curvature.diagonal
    )
    diagonal = problem.h.fit_metric(positive)
    if diagonal is None or (curvature.means is not None and not problem.free_intercept):
        return Metric()
    return lax.stop_gradient(Metric(diagonal, curvature.means))
