"""The parameters of the proximal augmented Lagrangian. Its vectors are those of `Composite`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_PROXIMAL = 1e-3  # Δ over a variable's weight, at ρ = 1. From the problems of `benchmarks/programmes.py`
# On what is added to a matrix that is not positive definite. As in IPOPT, but the first is of the curvature.
FIRST_DAMPING, DAMPING_RISE, DAMPING_FALL = 1e-3, 10, 3


class Subproblem(NamedTuple):
    """The augmented Lagrangian that the steps now minimise.

    Attributes:
        y: The multipliers.
        centre: The centre of the proximal term.
        rho: The common factor ρ of the penalties.
        weights: For each variable, its gradient terms over the size of x: a curvature where f has none.
        penalties: For each row, its penalty over ρ.
        boosts: For each row, the factor by which that exceeds the one that balances it with the curvatures.
        damping: What Δ needs beyond its share of the weights, where f is not convex or F has no minimum.
        steps: The steps that were taken on it.
        anchored: Whether F was found to fall along a ray, so that all that is left is to find a feasible
            point. The proximal term then keeps its centre and a large damping, and x cannot run off.
        shift: That of the last step, if the rows are nonlinear. Unlike the damping, it is no part of φ.
    """

    y: Array
    centre: Array
    rho: Array
    weights: Array
    penalties: Array
    boosts: Array
    damping: Array
    steps: Array
    anchored: Array
    shift: Array | None = None

    @classmethod
    def without_proximal_term(cls, x: Array, y: Array, penalties: Array) -> "Subproblem":
        """The plain augmented Lagrangian with these penalties, before any step from x."""
        zeros, one, boosts = jnp.zeros_like(x), jnp.ones((), x.dtype), jnp.ones_like(penalties)
        return cls(y, x, one, zeros, penalties, boosts, zeros, jnp.int32(0), jnp.bool(False))

    @property
    def applied(self) -> Array:
        """P, the penalties that the steps use."""
        return self.rho * self.penalties

    @property
    def proximal(self) -> Array:
        """Δ, which keeps the matrix of a step positive definite where f and the active rows do not."""
        return self.weights * (_PROXIMAL / self.rho) + self.damping
