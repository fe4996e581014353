"""The Newton step for nonlinear rows c(x), as in stabilised SQP (Gill and Robinson, 2013).

It is the step on a model, in which the rows are linear and f has the Hessian of the Lagrangian. That Hessian
takes the multipliers y of the subproblem: a large penalty would swamp it through ŷ. A multiple of its
diagonal, the *shift*, is added until the matrix of the step is positive definite. The true φ must then fall
along x + t·d + t²·b. The *second-order correction* b brings the active rows back to their linear prediction,
so that a large penalty does not stop a move along a curved constraint.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.linalg import cholesky
from jaxprox.newton.factorised import SEARCH, Factorisation
from jaxprox.newton.step import FAITHFUL, SHORTEST, Direction, Step, newton_step
from jaxprox.newton.subproblem import DAMPING_FALL, DAMPING_RISE, FIRST_DAMPING, Subproblem
from jaxprox.numerics import trees
from jaxprox.numerics.reductions import sum_of_products, sums
from jaxprox.numerics.rounding import ROUNDINGS
from jaxprox.problem.dense import DenseProblem

_ARMIJO = 1e-4  # of the fall that the first slope promises: the usual figure (Nocedal and Wright, 2006)


def _positive_factor(matrix: Array, proximal: Array, scale: Array, shift: Array) -> tuple[Array, Array]:
    """The factor of matrix + diag(proximal + shift·scale), and the shift, which rises until that exists."""

    def attempt(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shift = last[2]
        factor = cholesky.factorise(matrix, proximal + shift * scale)
        return factor, shift, jnp.maximum(DAMPING_RISE * shift, FIRST_DAMPING)

    def failed(last: tuple[Array, Array, Array]) -> Array:
        return ~cholesky.is_factor(last[0]) & (last[1] < 1 / SHORTEST)

    return lax.while_loop(failed, attempt, (jnp.full_like(matrix, jnp.nan), jnp.zeros_like(shift), shift))[:2]


def _model_step(dense: DenseProblem, x: Array, on: Subproblem) -> tuple[Step, Direction]:
    """The step on the model, and its direction."""
    assert on.shift is not None
    hessian, first_shift = dense.hessian(x, on.y), on.shift / DAMPING_FALL
    scale = jnp.abs(jnp.diag(hessian)) + on.weights

    def solver(u: Array, right: Array) -> Direction:
        matrix = hessian + dense.gram(u, on.applied)
        factor, shift = _positive_factor(matrix, on.proximal, scale, first_shift)
        d, added = cholesky.solve(factor, right), shift * scale
        system = Factorisation(hessian, jnp.diag(matrix) + on.proximal, factor, dense.matrix, shift)
        slope, terms = -sum_of_products(d, right), jnp.abs(hessian) @ jnp.abs(x)
        found = Direction(d, slope, hessian @ d + added * d, terms, system)
        return found._replace(system=found)

    step = newton_step(dense.replace(quadratic=True), x, on, solver, SEARCH)
    return step._replace(system=step.system.system), step.system


def _backtracked(
    dense: DenseProblem, on: Subproblem, step: Step, direction: Direction, bend: Array, terms: Array
) -> Array:
    """The length of the model's step, halved until φ falls. A point outside the domain counts as higher."""

    def merit(end: Array) -> tuple[Array, Array]:
        value, size = dense.augmented(end, on.y, on.applied)
        return value + sum_of_products(on.proximal, (end - on.centre) ** 2) / 2, size

    start, size = merit(step.start)
    most = start + trees.epsilon(start) ** 0.75 * (size + terms)  # a function's own terms are hidden

    def too_long(t: Array) -> Array:
        value = merit(step.start + t * direction.move + t**2 * bend)[0]
        return ~(value <= most + _ARMIJO * t * direction.slope) & (t > SHORTEST) & ~step.solved & ~step.failed

    return lax.while_loop(too_long, lambda t: t / 2, step.length)


def nonlinear_step(dense: DenseProblem, x: Array, on: Subproblem) -> Step:
    """The step from x. Its `system` is a `Factorisation`."""
    dense, penalties, rounding = dense.at(x), on.applied, ROUNDINGS * trees.epsilon(x)
    step, direction = _model_step(dense, x, on)
    d, first, z = direction.move, direction.slope, dense.image(x)
    rows = dense.forward(d)

    def multiplier(change: Array) -> Array:
        return dense.multiplier(on.y + penalties * (z + change), penalties)

    # The whole step has solved the subproblem if the true functions bear the model out.
    excess = dense.image(x + d) - z - rows
    hidden = rounding * (jnp.abs(z) + dense.magnitudes.forward(jnp.abs(x)))
    excess -= jnp.clip(excess, -hidden, hidden)
    y = multiplier(rows + excess)
    change = dense.gradient(x + d) - step.gradient + (dense.adjoint_at(x + d, y) - dense.adjoint(y))
    of_rows, of_gradient, terms = sums(
        jnp.abs(rows * (y - multiplier(rows))),
        d * (change - direction.curved),
        jnp.abs(d) * (jnp.abs(step.gradient) + direction.terms),
    )
    missed = of_rows + jnp.maximum(jnp.abs(of_gradient) - rounding * terms, 0)
    step = step._replace(solved=step.solved & (missed <= FAITHFUL * jnp.abs(first)))

    pull = dense.adjoint(dense.jacobian(step.argument, penalties)(excess))
    bend = -cholesky.solve(step.system.factor, pull)
    of_bend, of_d = sums(step.system.diagonal * bend**2, step.system.diagonal * d**2)
    bend = jnp.where(~step.solved & (of_bend <= of_d), bend, 0)  # a longer one is not of second order
    length = _backtracked(dense, on, step, direction, bend, terms)

    y = jnp.where(step.solved | step.failed, step.y, multiplier(length * rows))
    # The relative test of Rockafellar (1976): the error of x was already below the change of y.
    sufficient = ~step.failed & (jnp.abs(first) <= sum_of_products((y - on.y) / penalties, y - on.y))
    move = jnp.where(step.failed, 0, length * d + length**2 * bend)
    return step._replace(move=move, y=y, length=length, sufficient=step.solved | sufficient)
