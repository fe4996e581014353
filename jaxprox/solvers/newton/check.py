"""The termination check, which follows every Newton step and uses its factorisation."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.numerics import trees
from jaxprox.numerics.reductions import largest_size, norms
from jaxprox.problem.dense import DenseProblem
from jaxprox.solvers.newton.state import Certificate, NewtonState
from jaxprox.solvers.newton.step import Step
from jaxprox.termination.backward_error import ROUNDINGS, largest_ratio, terms_at, uncertainties
from jaxprox.termination.tolerance import default_rtol

# Of the penalties for ρ = 1: those that pair y with a z. Larger ones would add rounding errors to y, and
# smaller ones to z.
_PAIRING = 0.25
_SLOWEST = 0.999  # a slower rate cannot be measured from corrections that are near their rounding


class Measured(NamedTuple):
    """The point that a solve would return after a step, and how good it is.

    Attributes:
        x: The point.
        certificate: Its multipliers and residuals.
        backward: Its backward error.
        primal: The part of that from the rows.
        magnified: The backward error that the `noise` of the step can cause, which grows with ρ.
        correction: The size of the Newton corrections that are still to come, in the state's units.
        noise: The size of the correction that rounding errors alone would cause.
        excused: The part of that which a converged x may keep. It is 0 unless the subproblem was solved.
    """

    x: Array
    certificate: Certificate
    backward: Array
    primal: Array
    magnified: Array
    correction: Array
    noise: Array
    excused: Array


def measured(dense: DenseProblem, state: NewtonState, step: Step) -> Measured:
    """The result of a step from this state. Its gradient is that of f as it is written."""
    on, units, epsilon, hessian = state.subproblem, state.units, trees.epsilon(step.x), step.hessian
    zero = epsilon**2 * state.largest  # the size of an x that has all but vanished
    pairing, rows = _PAIRING * on.penalties, dense.forward(step.x)
    y, z = dense.multiplier(step.y, rows, pairing), dense.prox(rows + step.y / pairing, 1 / pairing)
    x = z[: len(step.x)]
    gradient = dense.as_written.gradient(x)
    dual, primal = gradient + dense.adjoint(y), dense.forward(x) - z

    # Over a short enough move f is quadratic, so what its model misses is the rounding error of its gradient.
    move = x - state.iterate
    short = largest_size(move / units) <= epsilon**0.5 * largest_size(x / units)
    noise = jnp.where(short, jnp.abs(gradient - step.gradient - hessian @ move), 0)
    terms = terms_at(dense, x, y, gradient, hessian)
    # The rounding of its gradient terms moves a variable by this much, even if a penalty holds it at zero.
    resolution = jnp.fmin(terms.dual / step.diagonal, largest_size(x / units) * units)
    resolution = ROUNDINGS * epsilon * resolution + zero * units
    floors = uncertainties(dense, terms, y, hessian, units, resolution)
    dual_sizes = terms.dual + (floors.dual + 2 * noise) / default_rtol(x)
    primal_error = largest_ratio(primal, terms.primal + floors.primal / default_rtol(x))

    def corrected(dual: Array, primal: Array) -> Array:
        return step.solve(dual + dense.adjoint(step.jacobian(primal)))

    dual_signs, primal_signs = trees.scrambled((dual, primal))
    correction = corrected(dual, primal)
    # Corrections that go on in the direction of the last step add up, as a geometric series.
    last = (step.x - state.iterate) / units
    rate = ((correction / units) @ -(last / largest_size(last))) / (last @ (last / largest_size(last)))
    correction /= 1 - jnp.clip(jnp.nan_to_num(rate), 0, _SLOWEST)
    spread = corrected(dual_signs * (epsilon * terms.dual + noise), primal_signs * epsilon * terms.primal)
    error = largest_ratio(jnp.maximum(jnp.abs(correction), jnp.abs(spread)), largest_size(x))
    residual, scale, infeasibility = norms(dual, dual_sizes, primal)
    spread_size = ROUNDINGS * largest_size(spread / units)
    most = default_rtol(x) ** 0.5 * largest_size(x / units)  # a converged x has half the digits at least
    return Measured(
        x=x,
        certificate=Certificate(y, z, residual, scale, infeasibility, jnp.where(x.any(), error, 0)),
        backward=jnp.maximum(largest_ratio(dual, dual_sizes), primal_error),
        primal=primal_error,
        magnified=largest_ratio(dense.magnitudes.adjoint(step.noise), dual_sizes),
        correction=largest_size(correction / units),
        noise=spread_size + zero,
        excused=jnp.where(step.solved, jnp.minimum(spread_size, most), 0) + zero,
    )
