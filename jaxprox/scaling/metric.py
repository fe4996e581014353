"""The norm in which a step is taken: Euclidean, or scaled to the curvature of f."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.inputs.node import Node, static
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import HIGHEST, PyTree
from jaxprox.problem.layout import Layout
from jaxprox.problem.problem import Problem
from jaxprox.problem.term import Term

WORTH_A_RESTART = 4  # the factor by which new scales must differ: it can cost twice the steps
BADLY_SCALED = 100  # a ratio of curvatures that can cost an accelerated method ten times the steps


class Metric(Node):
    """The norm ‖d‖² = ⟨Td, D·Td⟩, with D diagonal. The default is the Euclidean norm.

    T is the identity, or with `means` the map (w, b) ↦ (w, b + ⟨means, w⟩), which centres the columns.
    It leaves w alone, so the prox of a term on w needs only D. `layout` finds w and b in x.
    """

    diagonal: PyTree = None
    means: Array | None = None
    layout: Layout = static(default=Layout(intercept=True))

    def _along_means(self, w: Array) -> Array:
        assert self.means is not None
        return jnp.tensordot(self.means, w, self.means.ndim, precision=HIGHEST)

    def uncentred(self) -> "Metric":
        """The diagonal of this metric, as one with no means."""
        if self.means is None:
            return self
        own, intercept = self.layout.pack(self.diagonal)
        return Metric(self.layout.unpack((own + jnp.tensordot(self.means**2, intercept, 0), intercept)))

    def shear(self, d: PyTree, sign: float) -> PyTree:
        """Td, or T⁻¹d for the sign −1."""
        if self.means is None:
            return d
        w, b = self.layout.pack(d)
        return self.layout.unpack((w, b + sign * self._along_means(w)))

    def shear_dual(self, g: PyTree, sign: float) -> PyTree:
        """Tᵀg, or T⁻ᵀg for the sign −1."""
        if self.means is None:
            return g
        w, b = self.layout.pack(g)
        return self.layout.unpack((w + sign * jnp.tensordot(self.means, b, 0, precision=HIGHEST), b))

    def apply(self, d: PyTree) -> PyTree:
        """TᵀDT·d, which has the units of a gradient."""
        if self.diagonal is None:
            return d
        return self.shear_dual(trees.multiply(self.diagonal, self.shear(d, 1)), 1)

    def weigh(self, x: PyTree) -> PyTree:
        """D·x, or with means |T|ᵀD|T|·|x|: the change in the gradient per unit of relative change in x."""
        if self.diagonal is None:
            return x
        if self.means is None:
            return trees.multiply(self.diagonal, x)
        return self.unsigned().apply(trees.modulus(x))

    def unsigned(self) -> "Metric":
        """The metric with |means|, whose maps bound those of this one with no cancellation."""
        return self.replace(means=trees.modulus(self.means))

    def squared_norm(self, d: PyTree) -> Array:
        """‖d‖²."""
        return trees.inner(self.apply(d), d)

    def whiten(self, gradient: PyTree) -> PyTree:
        """gradient/√D, which is the gradient in the variables that make D the identity."""
        return (
            gradient
            if self.diagonal is None
            else trees.multiply(jax.tree.map(lax.rsqrt, self.diagonal), gradient)
        )

    def standardise(self, gradient: PyTree) -> PyTree:
        """T⁻ᵀgradient/√D: the gradient in the variables √D·Tx, in which this norm is Euclidean."""
        return self.whiten(self.shear_dual(gradient, -1))

    def unstandardise(self, d: PyTree) -> PyTree:
        """T⁻¹(d/√D): a direction d in the variables √D·Tx, mapped back to x."""
        return self.shear(self.whiten(d), -1)

    def extent(self, x: PyTree) -> PyTree:
        """√D·|T||x|: the size of √D·Tx with no cancellation, to which its rounding error is relative."""
        if self.diagonal is None:
            return trees.modulus(x)
        return trees.multiply(
            jax.tree.map(jnp.sqrt, self.diagonal), self.unsigned().shear(trees.modulus(x), 1)
        )

    def least(self) -> Array | float:
        """The least entry of D."""
        return 1.0 if self.diagonal is None else trees.least(self.diagonal)

    def bounds(self) -> tuple[Array | float, Array | float]:
        """A lower and an upper bound on the eigenvalues of TᵀDT. They are exact if the means are zero."""
        if self.diagonal is None:
            return 1.0, 1.0
        least, largest = trees.least(self.diagonal), trees.largest(self.diagonal)
        if self.means is None:
            return least, largest
        # The shear adds a block [[mmᵀ, m], [mᵀ, 0]] to D, and a like one to its inverse.
        (own, intercept), square = self.layout.pack(self.diagonal), jnp.sum(self.means**2)
        stretch = square + jnp.sqrt(square)
        return 1 / (1 / least + stretch / trees.least(own)), largest + stretch * trees.largest(intercept)

    def is_euclidean(self) -> Array:
        """Whether D and T are both the identity."""
        if self.diagonal is None:
            return jnp.asarray(True)
        return trees.norm((jax.tree.map(lambda d: d - 1, self.diagonal), self.means)) == 0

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
            (w, b), before = self.layout.pack(x), self.layout.pack(y)[0]
            x = self.layout.unpack((w, b - self._along_means(w - before)))
        return x, subgradient


def mismatch(metric: Metric, other: Metric) -> Array:
    """About the condition number of one metric in the other. It is 1 if they differ only by a factor."""
    ratios = (
        metric.diagonal
        if other.diagonal is None
        else jax.tree.map(jnp.divide, metric.diagonal, other.diagonal)
    )
    spread = trees.largest(ratios) / trees.least(ratios)
    if metric.means is None:
        return spread
    shift = metric.means if other.means is None else metric.means - other.means
    own, intercept = metric.layout.pack(metric.diagonal)
    return spread * (1 + jnp.max(jnp.tensordot(shift**2, intercept, 0, precision=HIGHEST) / own, initial=0))


def conformed(metric: Metric, like: Metric) -> Metric:
    """The metric, with means if and only if `like` has them. They can differ for a state from another f."""
    if like.means is not None and (metric.means is None or metric.layout != like.layout):
        return like.replace(diagonal=metric.uncentred().diagonal, means=jnp.zeros_like(like.means))
    return metric.uncentred() if like.means is None else metric


def fitted_metric(problem: Problem, measured: Metric) -> Metric:
    """The metric nearest to `measured` in which h has a prox: the Euclidean one if h allows no other."""
    if problem.h.nonconvex:
        return Metric()
    # A weakly convex term has a prox only for short steps, however flat f is.
    least = -2 * jnp.asarray(problem.h.convexity).astype(trees.real_dtype(measured.diagonal))
    diagonal = problem.h.fit_metric(jax.tree.map(lambda d: jnp.maximum(d, least), measured.diagonal))
    return Metric() if diagonal is None else lax.stop_gradient(measured.replace(diagonal=diagonal))
