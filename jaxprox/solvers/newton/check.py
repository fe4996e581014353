"""The termination check, which uses the factorisation of the last step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.linalg import cholesky
from jaxprox.newton.corrections import series_factor
from jaxprox.newton.factorised import as_stepped, hessian_of
from jaxprox.newton.step import Step
from jaxprox.numerics import platform, trees
from jaxprox.numerics.reductions import largest_sizes, norms
from jaxprox.numerics.rounding import ROUNDINGS
from jaxprox.problem.dense import DenseProblem
from jaxprox.solvers.newton.schedule import most_rho
from jaxprox.solvers.newton.state import Certificate, NewtonState
from jaxprox.termination.backward_error import ratios, terms_at, uncertainties
from jaxprox.termination.thresholds import default_rtol

# The check finds a pair y ∈ ∂g(z) by one prox, with this share of the penalties for ρ = 1. Larger penalties
# would add rounding errors to y, and smaller ones to z.
_PAIRING = 0.25


class Measured(NamedTuple):
    """The point that a solve would return after a step, and how good it is.

    Attributes:
        x: The point.
        size: Its largest entry, in the state's units.
        certificate: Its multipliers and residuals.
        backward: Its backward error.
        primal: The part of that from the rows.
        magnified: The part that the `noise` of the step explains, which grows with ρ.
        correction: The size of the Newton corrections that are still to come, in the state's units.
        noise: The size of the correction that rounding errors alone would cause.
        excused: The part of that which a converged x may keep. It is 0 unless the subproblem was solved.
    """

    x: Array
    size: Array
    certificate: Certificate
    backward: Array
    primal: Array
    magnified: Array
    correction: Array
    noise: Array
    excused: Array


def _at_zero_if_vanished(dense: DenseProblem, state: NewtonState, step: Step) -> tuple[Step, Array, Array]:
    """Replaces an x that tends to zero by exactly zero, since it would never have a small relative error.

    x has *vanished* if it is below the rounding of its first size, and below its last move. The multipliers
    that vanished with it are set to zero too. Returns the step to measure, the penalties with which to find a
    z for its y, and the size that counts as zero. For a vanished x those penalties are huge, so that the
    rounding of y cannot hide a bound near zero.
    """
    on, units, limits = state.subproblem, state.units, jnp.finfo(step.x.dtype)
    curved = jnp.abs(hessian_of(dense, step)) @ jnp.abs(step.x)
    size, moved, of_x = largest_sizes(step.x / units, (step.x - on.centre) / units, units * curved)
    vanished = step.solved & (size <= jnp.minimum(limits.eps * state.first_size, moved))
    faint = jnp.abs(step.y) * dense.row_units(units) <= of_x / limits.eps**0.5  # halfway to their first size
    step = step._replace(
        move=jnp.where(vanished, -step.start, step.move), y=jnp.where(vanished & faint, 0, step.y)
    )
    pairing, zero = (
        _PAIRING * on.penalties,
        state.number(vanished) * platform.range_of(limits.dtype).tiny ** 0.5,
    )
    return step, jnp.where(vanished, pairing * state.first_size / zero, pairing), zero


def measured(dense: DenseProblem, state: NewtonState, step: Step, usual_rtol: Array) -> Measured:
    """The result of a step on the state's subproblem. Its gradient is that of f as it is written.

    A residual that rounding explains counts as a backward error of at most `usual_rtol`.
    """
    on, units, epsilon, hessian = (
        state.subproblem,
        state.units,
        trees.epsilon(step.x),
        hessian_of(dense, step),
    )
    step, pairing, zero = _at_zero_if_vanished(dense, state, step)
    rows = dense.image(step.x)
    y, width = dense.multiplier(step.y + pairing * rows, pairing), len(step.x)
    # A prox gives x its exact zeros. The other rows go without, since it would add the rounding of an offset.
    x = dense.blocks[0].prox(step.x + (step.y / pairing)[:width], 1 / pairing[:width])
    z = jnp.concatenate([x, (rows + (step.y - y) / pairing)[width:]])
    gradient = dense.as_written.gradient(x)
    if not dense.linear:  # if f is constant, y only tends to zero, and the Hessian of the rows with it
        y = jnp.where(jnp.any(gradient != 0) | jnp.any(dense.multiplier(pairing * z, pairing) != 0), y, 0)
    rows, stiff = dense.image(x), pairing / epsilon**0.5
    dual, primal = gradient + dense.adjoint_at(x, y), rows - z
    move, last = x - step.start, step.move / units
    peak, size, moved, last_size = largest_sizes(x, x / units, move / units, last)

    # Over a short enough move f is quadratic, so what its model misses is the rounding error of its gradient.
    before, short = as_stepped(dense, step), moved <= epsilon**0.5 * size
    change = gradient - step.gradient if dense.linear else dual - before.adjoint(y) - step.gradient
    noise = jnp.where(short, jnp.abs(change - hessian @ move), 0)
    terms = terms_at(dense, x, y, gradient, hessian)
    # The rounding of its gradient terms moves a variable by this much, even if a penalty holds it at zero.
    # It counts as for the largest ρ, since a solve must not pass by lowering that.
    leak = jnp.fmin(terms.dual / step.system.diagonal, size * units) * (on.rho / most_rho(x))
    resolution = ROUNDINGS * epsilon * leak + zero * units
    # An exact prox would give y back from the pair (y, z). What it misses is its own rounding error.
    of_prox = 2 * dense.mixed(jnp.abs(dense.multiplier(y + pairing * z, pairing) - y), jnp.sqrt(pairing))
    floors = uncertainties(dense, terms, y, hessian, units, resolution + (of_prox / pairing)[:width], of_prox)
    floors = floors._replace(
        primal=floors.primal / jnp.sqrt(on.boosts)
    )  # such a row is finer than is typical
    if not dense.linear:  # a function's own terms are hidden, so their rounding is measured in the same way
        missed = jnp.where(short, jnp.abs(rows - dense.image(step.start) - before.forward(move)), 0)
        floors = floors._replace(primal=floors.primal + 2 * (missed + epsilon * jnp.abs(rows)))
    dual_sizes = terms.dual + (floors.dual + 2 * noise) / usual_rtol
    primal_sizes = terms.primal + (floors.primal + of_prox / pairing) / usual_rtol
    # The noise of the step's y reaches the dual residual directly, and the rows through the pairing.
    shift = ROUNDINGS * jnp.maximum(step.noise - ROUNDINGS * epsilon * jnp.abs(y), 0) / pairing
    in_rows = jnp.minimum(jnp.abs(primal), dense.magnitudes.forward(shift[:width]) + shift)
    # A row's miss can be lost in the rounding of a large y. A stiffer pairing needs no allowance for that.
    misses = (dense.multiplier(y + stiff * rows, stiff) - y) / stiff
    missed = ratios(misses, dense.mixed(terms.primal, lax.rsqrt(pairing)) + floors.primal / usual_rtol)
    primal_error, of_rows = largest_sizes(
        jnp.maximum(ratios(primal, primal_sizes), missed), ratios(in_rows, primal_sizes)
    )

    @jax.vmap
    def corrected(dual: Array, primal: Array) -> Array:
        jacobian = dense.jacobian(step.argument, on.applied)
        return cholesky.solve(step.system.factor, dual + dense.adjoint(jacobian(primal)))

    dual_signs, primal_signs = trees.scrambled((dual, primal))
    correction, spread = corrected(
        jnp.stack([dual, dual_signs * (epsilon * terms.dual + noise)]),
        jnp.stack([primal, primal_signs * epsilon * terms.primal]),
    )
    correction *= series_factor(-correction / units / last_size, last / last_size)
    error, dual_error, magnified, correction_size, spread_size = largest_sizes(
        ratios(jnp.maximum(jnp.abs(correction), jnp.abs(spread)), peak),
        ratios(dual, dual_sizes),
        ratios(jnp.minimum(jnp.abs(dual), ROUNDINGS * dense.magnitudes.adjoint(step.noise)), dual_sizes),
        correction / units,
        ROUNDINGS * spread / units,
    )
    residual, scale, infeasibility = norms(dual, dual_sizes, primal)
    most = default_rtol(x) ** 0.5 * size  # a converged x has half the digits at least
    return Measured(
        x=x,
        size=size,
        certificate=Certificate(y, z, residual, scale, infeasibility, jnp.where(peak > 0, error, 0)),
        backward=jnp.maximum(dual_error, primal_error),
        primal=primal_error,
        magnified=jnp.maximum(magnified, of_rows),
        correction=jnp.where(zero > 0, 0, correction_size),
        noise=spread_size,
        excused=jnp.where(step.solved, jnp.minimum(spread_size, most), 0),
    )
