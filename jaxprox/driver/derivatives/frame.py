"""The variables in which derivatives are taken: centred, and scaled so that the prox has step 1."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, is_complex
from jaxprox.problem.problem import Problem
from jaxprox.scaling.metric import Metric, fitted_metric


def _real_parts(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: (leaf.real, leaf.imag) if is_complex(leaf) else leaf, tree)


class Frame(NamedTuple):
    """The step size γ, as a scalar or a tree like x, and the metric whose shear centres the columns."""

    steps: PyTree
    centring: Metric

    def centred(self, x: PyTree) -> PyTree:
        """x with the intercept that centred columns would have. The prox does not see the difference."""
        return self.centring.shear(x, 1)

    def uncentred(self, z: PyTree) -> PyTree:
        """The inverse of `centred`."""
        return self.centring.shear(z, -1)

    def times_steps(self, gradient: PyTree) -> PyTree:
        """γ times a gradient or a subgradient, in the centred variables."""
        return trees.multiply(self._each(self.steps, gradient), self.centring.shear_dual(gradient, -1))

    def over_steps(self, z: PyTree) -> PyTree:
        """The inverse of `times_steps`."""
        weights = self._each(jax.tree.map(jnp.reciprocal, self.steps), z)
        return self.centring.shear_dual(trees.multiply(weights, z), 1)

    def flatten(self, z: PyTree) -> Array:
        """A centred tree as a real vector, over √γ."""
        return ravel_pytree(
            _real_parts(trees.multiply(self._each(jax.tree.map(lax.rsqrt, self.steps), z), z))
        )[0]

    def unflatten(self, vector: Array, like: PyTree) -> PyTree:
        """The inverse of `flatten`."""
        parts = ravel_pytree(_real_parts(like))[1](vector)
        z = jax.tree.map(lambda leaf, part: lax.complex(*part) if is_complex(leaf) else part, like, parts)
        return trees.multiply(self._each(jax.tree.map(jnp.sqrt, self.steps), z), z)

    @staticmethod
    def _each(factors: PyTree, like: PyTree) -> PyTree:
        return jax.tree.map(lambda _: factors, like) if jax.tree_util.all_leaves([factors]) else factors


def frame_of(problem: Problem, scales: Metric, lipschitz: Array) -> Frame:
    """Any γ gives the same derivative, so it follows the measured `scales` wherever h allows that."""
    metric = fitted_metric(lax.stop_gradient(problem), scales)
    steps = 1 / lipschitz if metric.diagonal is None else jax.tree.map(jnp.reciprocal, metric.diagonal)
    return Frame(steps, metric.replace(diagonal=None))
