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
from jax.scipy.linalg import cho_solve

from jaxprox.numerics import trees
from jaxprox.problem.dense import DenseProblem, Map
from jaxprox.solvers.newton.state import Subproblem
from jaxprox.termination.backward_error import ROUNDINGS
from jaxprox.tracing.devices import without_deadlock

_FAITHFUL = 0.01  # of the first slope: a whole step whose model is off by less has solved the subproblem
_SHORTEST = 1e-16  # the penalty of a row that the step runs into can exceed Δ about this many times
_LONGEST = 1e3  # times the step: a model with too many active rows can be that much too stiff
_BISECTIONS = 18  # of the logarithm of the length, which leave it right to 2e-4


class Step(NamedTuple):
    """Where a step has led, and its linear system.

    Attributes:
        x: The new iterate.
        y: The multipliers there.
        solved: Whether that is the minimiser of the subproblem.
        noise: The rounding error of the multipliers that the step has not made up for.
        gradient: ∇f before the step.
        hessian: ∇²f there.
        diagonal: The diagonal of ∇²f + KᵀJK + Δ.
        jacobian: The product with J.
        solve: The product with the inverse of that matrix.
    """

    x: Array
    y: Array
    solved: Array
    noise: Array
    gradient: Array
    hessian: Array
    diagonal: Array
    jacobian: Map
    solve: Map


def _root(slope: Map, first: Array, wanted: Array) -> Array:
    """Where a rising slope, which is `first` at 0, passes zero. A slope that is NaN counts as positive."""

    def halve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, lengths, slopes = carry
        middle = jnp.sqrt(lengths[0] * lengths[1])
        found = slope(middle)
        side = jnp.stack([found < 0, ~(found < 0)])
        return left - 1, jnp.where(side, middle, lengths), jnp.where(side, found, slopes)

    ends = jnp.asarray([_SHORTEST, _LONGEST], first.dtype), jnp.stack([first, jnp.full_like(first, jnp.inf)])
    _, (short, long), (below, above) = lax.while_loop(
        lambda carry: carry[0] > 0, halve, (jnp.where(wanted, _BISECTIONS, 0), *ends)
    )
    return short + (long - short) * jnp.clip(jnp.nan_to_num(below / (below - above)), 0, 1)


def newton_step(dense: DenseProblem, x: Array, on: Subproblem) -> Step:
    """The step from x, with an exact line search unless the whole step solves the subproblem."""
    epsilon, penalties, proximal = trees.epsilon(x), on.rho * on.penalties, on.proximal
    gradient, hessian, z = dense.gradient(x), dense.hessian(x), dense.forward(x)
    rough = dense.multiplier(on.y, z, penalties)
    # No step makes up for the error of ŷ where g is smooth. There, a small penalty finds ŷ again: exactly
    # where g is linear, and with less error where it is curved. Doing so twice shows how much is left.
    nearest = dense.prox(z + on.y / penalties, 1 / penalties)
    better = dense.multiplier(rough, nearest, on.penalties)
    y = dense.multiplier(better, nearest, on.penalties)
    jacobian, gram = dense.linearised(on.y, z, penalties)

    matrix = hessian + gram
    matrix += jnp.diag(proximal + ROUNDINGS * epsilon * jnp.diag(matrix))
    factor = without_deadlock(jnp.linalg.cholesky)(matrix)

    def solve(right: Array) -> Array:
        return cho_solve((factor, True), right)

    smooth = gradient + proximal * (x - on.centre)
    d, predicted = jnp.zeros_like(x), y
    for _ in range(2):  # the second pass is iterative refinement
        correction = -solve(smooth + hessian @ d + proximal * d + dense.adjoint(predicted))
        d, predicted = d + correction, predicted + jacobian(dense.forward(correction))

    move, curved = dense.forward(d), hessian @ d
    first = d @ smooth + move @ y

    def changes(length: Array) -> tuple[Array, Array]:
        """The changes of ∇f and of ŷ over this length of the step."""
        own = length * curved if dense.problem.f.quadratic else dense.gradient(x + length * d) - gradient
        return own, dense.multiplier(on.y, z + length * move, penalties) - rough

    def slope(length: Array) -> Array:
        of_gradient, of_y = changes(length)
        return first + d @ (of_gradient + length * proximal * d) + move @ of_y

    of_gradient, of_y = changes(jnp.ones_like(first))
    surprise = jnp.abs(of_y - (predicted - y)) - ROUNDINGS / 2 * epsilon * (
        penalties * jnp.abs(z) + jnp.abs(y)
    )
    rounding = ROUNDINGS * epsilon * jnp.abs(d) @ (jnp.abs(gradient) + jnp.abs(hessian) @ jnp.abs(x))
    error = jnp.abs(move) @ jnp.maximum(surprise, 0) + jnp.abs(d @ (of_gradient - curved))
    solved = error <= _FAITHFUL * jnp.abs(first) + rounding
    length = jnp.where(solved, 1, _root(slope, first, ~solved))
    new = x + length * d
    finite = trees.all_finite((new, predicted))  # the factorisation fails if rounding outweighs Δ
    return Step(
        x=jnp.where(finite, new, x),
        y=jnp.where(finite, y + length * (predicted - y), on.y),
        solved=solved & finite,
        noise=jnp.abs(y - better),
        gradient=gradient,
        hessian=hessian,
        diagonal=jnp.diag(matrix),
        jacobian=jacobian,
        solve=solve,
    )
