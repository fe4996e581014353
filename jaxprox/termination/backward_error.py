"""The componentwise backward error of a point of min f(x) + g(Kx) (Oettli and Prager, 1964).

Given x, and a pair y ∈ ∂g(z), each equation of optimality is measured against its own terms:

    |∇f(x) + Kᵀy|ⱼ / (|∇f(x)| + |∇²f(x)||x| + |K|ᵀ|y|)ⱼ       |Kx − z|ᵢ / (|K||x|)ᵢ

If all are small, x solves a problem whose every datum is nearly the given one. The measure is free of units,
and one large number loosens only the equations that it is in.

All the terms of an equation may tend to zero, and be nothing but rounding errors (Arioli, Demmel and Duff,
1989). So x, and each y that is not zero, count as uncertain by the rounding of a typical entry.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.numerics import trees
from jaxprox.numerics.reductions import largest_size, median_size
from jaxprox.numerics.rounding import ROUNDINGS
from jaxprox.problem.dense import DenseProblem

_FINEST = float(np.finfo(np.float64).eps)  # of the largest entry. Most entries may be rounding errors


class Terms(NamedTuple):
    """The sum of the moduli of the terms in each `dual` equation, one for each variable, and in each row."""

    dual: Array
    primal: Array


def terms_at(dense: DenseProblem, x: Array, y: Array, gradient: Array, hessian: Array) -> Terms:
    """The denominators above."""
    sizes = dense.magnitudes
    dual = jnp.abs(gradient) + jnp.abs(hessian) @ jnp.abs(x) + sizes.adjoint(jnp.abs(y))
    return Terms(dual, sizes.forward(jnp.abs(x)))


def _rounding(vector: Array) -> Array:
    return ROUNDINGS * (trees.epsilon(vector) * median_size(vector) + _FINEST * largest_size(vector))


def uncertainties(
    dense: DenseProblem, terms: Terms, y: Array, hessian: Array, units: Array, resolution: Array, noise: Array
) -> Terms:
    """What the uncertainty of x and y can leave in each equation.

    Entries of x are compared in their `units`, and each is also uncertain by its `resolution`. Each y is
    also uncertain by its `noise`.
    """
    sizes, row_units = dense.magnitudes, dense.row_units(units)
    of_x = _rounding(terms.primal / row_units)
    of_y = jnp.where(y != 0, _rounding(terms.dual * units) / row_units, 0)
    return Terms(
        jnp.abs(hessian) @ (of_x * units + resolution) + sizes.adjoint(of_y + noise),
        of_x * row_units + sizes.forward(resolution),
    )


def ratios(residuals: Array, sizes: Array) -> Array:
    """Each |residual|/size, where 0/0 is 0, and NaN is infinite."""
    quotients = jnp.where(residuals == 0, 0, jnp.abs(residuals) / sizes)
    return jnp.where(jnp.isnan(quotients), jnp.inf, quotients)
