"""One semismooth Newton step on the proximal augmented Lagrangian

    φ(x) = f(x) + min over z of [g(z) + ½‖Kx + y/P − z‖²_P] + ½‖x − centre‖²_Δ.

Its gradient is ∇f + Kᵀŷ + Δ(x − centre), where ŷ is `DenseProblem.multiplier`. With J for the Jacobian of ŷ,
the step d solves (∇²f + KᵀJK + Δ)d = −∇φ.

A large P magnifies the rounding of Kx in ŷ. The linear prediction ŷ + JKd is free of that error, since the
step has made up for it. So the prediction is what becomes the next multiplier.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.batching.lanes import in_any_lane
from jaxprox.linalg import cholesky
from jaxprox.numerics import trees
from jaxprox.numerics.reductions import sums
from jaxprox.problem.dense import DenseProblem, Map
from jaxprox.solvers.newton.state import Subproblem
from jaxprox.termination.backward_error import ROUNDINGS

_FAITHFUL = 0.01  # of the first slope: a whole step whose model is off by less has solved the subproblem
_SHORTEST = 1e-16  # the penalty of a row that the step runs into can exceed Δ about this many times
_LONGEST = 1e3  # times the step: a model with too many active rows can be that much too stiff
_BISECTIONS = 18  # of the logarithm of the length, which leave it right to 2e-4


class Step(NamedTuple):
    """Where a step has led, and its linear system.

    Attributes:
        start: The iterate that it left from.
        move: The way from there.
        y: The multipliers at its end.
        solved: Whether that is the minimiser of the subproblem.
        failed: Whether the matrix was not positive definite. The move is then zero.
        noise: The rounding error of the multipliers that the step has not made up for.
        argument: y + P·Kx at the start, where J is taken.
        gradient: ∇f at the start.
        hessian: ∇²f there, unless it is constant.
        diagonal: The diagonal of ∇²f + KᵀJK + Δ.
        factor: The factorisation of that matrix.
    """

    start: Array
    move: Array
    y: Array
    solved: Array
    failed: Array
    noise: Array
    argument: Array
    gradient: Array
    hessian: Array | None
    diagonal: Array
    factor: Array

    @property
    def x(self) -> Array:
        """The new iterate."""
        return self.start + self.move

    def hessian_in(self, dense: DenseProblem) -> Array:
        """∇²f at the start."""
        return dense.hessian(self.start) if self.hessian is None else self.hessian


def _root(slope: Map, first: Array, wanted: Array) -> Array:
    """Where a rising slope, which is `first` at 0, passes zero. A slope that is NaN counts as positive."""

    def halve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        lengths, slopes = carry
        middle = jnp.sqrt(lengths[0] * lengths[1])
        found = slope(middle)
        side = jnp.stack([found < 0, ~(found < 0)])
        return jnp.where(side, middle, lengths), jnp.where(side, found, slopes)

    ends = jnp.asarray([_SHORTEST, _LONGEST], first.dtype), jnp.stack([first, jnp.full_like(first, jnp.inf)])
    count = jnp.where(in_any_lane(wanted), _BISECTIONS, 0)
    (short, long), (below, above) = lax.fori_loop(jnp.zeros_like(count), count, halve, ends)
    return short + (long - short) * jnp.fmin(jnp.fmax(below / (below - above), 0), 1)


def newton_step(dense: DenseProblem, x: Array, on: Subproblem) -> Step:
    """The step from x, with an exact line search unless the whole step solves the subproblem."""
    epsilon, penalties, proximal = trees.epsilon(x), on.applied, on.proximal
    gradient, hessian, z = dense.gradient(x), dense.hessian(x), dense.forward(x)
    u = on.y + penalties * z
    rough = dense.multiplier(u, penalties)
    # No step makes up for the error of ŷ where g is smooth. There, a small penalty finds ŷ again: exactly
    # where g is linear, and with less error where it is curved. Doing so twice shows how much is left.
    nearest = on.penalties * dense.prox(z + on.y / penalties, 1 / penalties)
    better = dense.multiplier(rough + nearest, on.penalties)
    y = dense.multiplier(better + nearest, on.penalties)

    matrix, smooth = hessian + dense.gram(u, penalties), gradient + proximal * (x - on.centre)
    factor = cholesky.factorise(matrix, proximal)
    d = -cholesky.solve(factor, smooth + dense.adjoint(y))
    rows, curved = dense.forward(d), hessian @ d
    predicted = dense.jacobian(u, penalties)(rows)

    def changes(length: Array) -> tuple[Array, Array]:
        """The changes of ∇f and of ŷ over this length of the step."""
        own = length * curved if dense.problem.f.quadratic else dense.gradient(x + length * d) - gradient
        return own, dense.multiplier(on.y + penalties * (z + length * rows), penalties) - rough

    of_gradient, of_y = changes(jnp.ones_like(on.rho))
    # Rounding excuses a surprise only in a row that hardly moves. Otherwise it could hide a whole kink.
    blurred = jnp.where(jnp.abs(rows) <= _FAITHFUL * jnp.abs(z), penalties * jnp.abs(z), 0)
    surprise = jnp.abs(of_y - predicted) - dense.mixed(ROUNDINGS / 2 * epsilon * (blurred + jnp.abs(y)))
    first, missed_in_g, missed_in_f, terms, faults = sums(
        (d * smooth, rows * y),
        jnp.abs(rows) * jnp.maximum(surprise, 0),
        d * (of_gradient - curved),
        jnp.abs(d) * (jnp.abs(gradient) + jnp.abs(hessian) @ jnp.abs(x)),
        [(~jnp.isfinite(vector)).astype(x.dtype) for vector in (x + d, y + predicted)],
    )
    failed = faults > 0
    solved = missed_in_g + jnp.abs(missed_in_f) <= _FAITHFUL * jnp.abs(first) + ROUNDINGS * epsilon * terms

    def slope(length: Array) -> Array:
        of_gradient, of_y = changes(length)
        return first + sums((d * (of_gradient + length * proximal * d), rows * of_y))[0]

    length = jnp.where(solved, 1, _root(slope, first, ~solved))
    return Step(
        start=x,
        move=jnp.where(failed, 0, length * d),
        y=jnp.where(failed, on.y, y + length * predicted),
        solved=solved & ~failed,
        failed=failed,
        noise=jnp.abs(y - better),
        argument=u,
        gradient=gradient,
        hessian=None if dense.problem.f.quadratic else hessian,
        diagonal=jnp.diag(matrix) + proximal,
        factor=factor,
    )


def refined(dense: DenseProblem, step: Step, on: Subproblem) -> Step:
    """A step that has solved its subproblem, after iterative refinement. Any other stays as it is."""
    gradient = step.gradient + step.hessian_in(dense) @ step.move
    residual = gradient + on.proximal * (step.start - on.centre + step.move) + dense.adjoint(step.y)
    change = jnp.where(step.solved, -cholesky.solve(step.factor, residual), 0)
    of_y = dense.jacobian(step.argument, on.applied)(dense.forward(change))
    return step._replace(move=step.move + change, y=step.y + of_y)
