"""The change of variables in which derivatives are taken: centred, and scaled so that the prox has step 1."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.inputs.node import Node
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.coordinates import Coordinates
from jaxprox.problem.problem import Problem
from jaxprox.scaling.metric import Metric, fitted_metric


class SaddleCentring(Node):
    """The centring of a pair (x, y), for a function to minimise in x and to maximise in y.

    It also negates the gradient in y, so that a step against the gradient descends in x and ascends in y.
    """

    metric: Metric

    def shear(self, pair: PyTree, sign: float) -> PyTree:
        return self.metric.shear(pair[0], sign), pair[1]

    def shear_dual(self, pair: PyTree, sign: float) -> PyTree:
        return self.metric.shear_dual(pair[0], sign), trees.scale(-1, pair[1])


class Preconditioner(NamedTuple):
    """The map x ↦ Tx/√γ, whose results we call *preconditioned vectors*.

    `steps` is the step size γ, as a scalar or a tree like x. `centring` supplies the shear T of a `Metric`.
    """

    steps: PyTree
    centring: Any  # a `Metric`, or a `SaddleCentring`

    def signs(self, like: PyTree) -> Array | None:
        """For a saddle point, the vector with 1 for each entry of x and −1 for each of y."""
        if not isinstance(self.centring, SaddleCentring):
            return None
        first, second = (Coordinates.of(part).size for part in like)
        return jnp.where(jnp.arange(first + second, dtype=jnp.int32) < first, 1, -1).astype(
            trees.real_dtype(like)
        )

    def centred(self, x: PyTree) -> PyTree:
        """Tx: x with the intercept that centred columns would have. h does not depend on the intercept."""
        return self.centring.shear(x, 1)

    def uncentred(self, z: PyTree) -> PyTree:
        """The inverse of `centred`."""
        return self.centring.shear(z, -1)

    def times_steps(self, gradient: PyTree) -> PyTree:
        """γ times a gradient or a subgradient, in the centred variables."""
        return trees.multiply(trees.each(self.steps, gradient), self.centring.shear_dual(gradient, -1))

    def over_steps(self, z: PyTree) -> PyTree:
        """The inverse of `times_steps`."""
        weights = trees.each(jax.tree.map(jnp.reciprocal, self.steps), z)
        return self.centring.shear_dual(trees.multiply(weights, z), 1)

    def flatten(self, z: PyTree) -> Array:
        """z/√γ as one real vector, for a centred tree z."""
        return Coordinates.of(z).vector(trees.multiply(trees.each(jax.tree.map(lax.rsqrt, self.steps), z), z))

    def unflatten(self, vector: Array, like: PyTree) -> PyTree:
        """The inverse of `flatten`."""
        z = Coordinates.of(like).tree(vector)
        return trees.multiply(trees.each(jax.tree.map(jnp.sqrt, self.steps), z), z)


def preconditioner_of(problem: Problem, scales: Metric, lipschitz: Array) -> Preconditioner:
    """Any γ gives the same derivative, so it is chosen to match the measured `scales`, as far as h allows."""
    metric = fitted_metric(lax.stop_gradient(problem), scales)
    steps = 1 / lipschitz if metric.diagonal is None else jax.tree.map(jnp.reciprocal, metric.diagonal)
    return Preconditioner(steps, metric.replace(diagonal=None))
