"""The curvature of a loss along each column of its matrix."""

import jax.numpy as jnp
from jax import Array

from jaxprox.linops.matrix import Matrix
from jaxprox.numerics.dtypes import HIGHEST
from jaxprox.problem.smooth import Curvature


def column_curvature(matrix: Matrix, weights: Array, intercept: bool) -> Curvature:
    """The curvature in w, or in (w, b), where `weights` is that in each entry of Aw + b."""
    # Each target has its own total weight. They share one spread of it over the samples, to save passes.
    totals = jnp.sum(weights, axis=0)
    shares = (weights / jnp.where(totals > 0, totals, 1)[None]).reshape(len(weights), -1).sum(axis=1)
    shares /= jnp.maximum(jnp.sum(totals > 0), 1).astype(shares.dtype)
    if not intercept:
        return Curvature(jnp.tensordot(matrix.column_squares(shares), totals, 0, precision=HIGHEST))
    means, variances = matrix.column_moments(shares)
    return Curvature((jnp.tensordot(variances, totals, 0, precision=HIGHEST), totals), means)
