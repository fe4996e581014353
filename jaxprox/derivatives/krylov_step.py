"""The Newton step of a large problem, whose linear system is solved by a Krylov method.

The system is that of the derivative (see `linearise.py`), with a damping that keeps it regular where F is
flat. It holds the active rows of h exactly, so a sparse model needs only the columns in use.

A split problem is taken as a plain one in the pair (x, y), with the gradient in y negated (see `saddle.py`).
That map is monotone, as a gradient is, so the same line search stops at the kinks of x and of y.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.derivatives.linearise import Anchor, linearise
from jaxprox.derivatives.normal_map import Iterate
from jaxprox.derivatives.preconditioner import Preconditioner
from jaxprox.derivatives.symmetric import solve_symmetric
from jaxprox.linalg.krylov import Limits
from jaxprox.newton.step import Direction, Search, Step, newton_step
from jaxprox.newton.subproblem import Subproblem
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import norms, sums
from jaxprox.numerics.rounding import ROUNDINGS
from jaxprox.problem.composite import Block, Composite
from jaxprox.problem.coordinates import Coordinates
from jaxprox.problem.problem import Problem

# The length is right to 6e-7, so that a long move does not jump over the threshold of a tiny weight.
_SEARCH = Search(longest=1, bisections=26)
_DAMPING_SHARE = 0.75  # if the damping is this share of the curvature along a move, F has none there
_FAR = 2  # times ‖u‖: how far a null direction is searched for a kink
_PROBE_ACCURACY = 1e-4  # a random right side has more than this share along a null direction


class Iterated(NamedTuple):
    """What the linear solve of a step has found.

    Attributes:
        move: The change of the argument u of the prox, as a preconditioned vector.
        tangent: That of x.
        flat: Whether this is a null direction, along which F has no curvature.
        left: The relative residual of the solve.
        reached: Whether that is as small as was asked.
        steps: The steps that it took.
    """

    move: Array
    tangent: Array
    flat: Array
    left: Array
    reached: Array
    steps: Array


class _Monotone(Composite):
    """A problem whose gradient is multiplied by `signs`."""

    signs: Array | int

    def gradient(self, x: Array) -> Array:
        return self.signs * super().gradient(x)


def _solution(
    problem: Problem, at: Anchor, right: Array, limits: Limits, residual: Array
) -> tuple[Iterated, Array, Array]:
    """The move that adds `right` to the normal map, the slope along it, and the change of γ∇f.

    A null direction of a minimisation is turned downhill, which is against the normal map `residual`.
    """
    system = linearise(problem, at)
    result = solve_symmetric(problem, at, system.jacobian(right), limits)
    move = system.newton_move(right, result.solution)
    tangent = system.jacobian(move)
    (distance, given), (fall, rise) = norms(tangent, right), sums(tangent * right, tangent * residual)
    damped = cast(Array, at.damping) * distance**2
    # At a saddle point most moves have no curvature, and the damping keeps a null direction to about ‖u‖.
    flat = damped > _DAMPING_SHARE * fall if system.signs is None else distance > limits.reach / 2
    flat &= distance > given  # a shorter move can be all rounding, whose curvature means nothing
    stretch = jnp.where(flat, _FAR * limits.reach / distance, 1)
    stretch = jnp.where(flat & (rise > 0) & (system.signs is None), -stretch, stretch)
    curved = jnp.where(flat, 0, system.signed(system.curvature(tangent)))
    move = jnp.where(flat, stretch * tangent, move)  # the subgradient is constant along a null direction
    found = Iterated(move, stretch * tangent, flat, result.left, result.reached, result.steps)
    return found, -jnp.abs(stretch) * jnp.maximum(fall, damped), curved


def _form_of(problem: Problem, precond: Preconditioner, start: Iterate) -> tuple[_Monotone, Subproblem]:
    """The problem on vectors, and its augmented Lagrangian for the penalties 1/γ."""
    coordinates, signs = Coordinates.of(start.x), precond.signs(start.u)
    blocks, ones = (Block(problem.h, coordinates),), jax.tree.map(jnp.ones_like, trees.modulus(start.x))
    penalties = 1 / coordinates.weight_vector(trees.multiply(trees.each(precond.steps, ones), ones))
    x, y = coordinates.vector(start.x), penalties * coordinates.vector(start.subgradient)
    form = _Monotone(problem.as_written, blocks, problem.f.quadratic, 1 if signs is None else signs)
    return form, Subproblem.without_proximal_term(x, y, penalties)


def krylov_step(
    problem: Problem, precond: Preconditioner, start: Iterate, limits: Limits, probe: Array
) -> tuple[Step, PyTree]:
    """The step, whose `system` is `Iterated`, and u at its end. If a kink stops it, u is just past that.

    `limits.reach` is ‖u‖. A `probe` that is not zero takes the place of the right side. That is a step of
    inverse iteration, which finds a null direction even if F hardly changes along it.
    """
    (form, on), epsilon = _form_of(problem, precond, start), trees.epsilon(start.x)

    def solver(*_: Array) -> Direction:
        """The normal map is ∇φ here, and has more of its digits right."""
        probe_size, size = norms(probe, start.residual)
        probing, saddle = probe_size > 0, precond.signs(start.u) is not None
        # A Hessian-vector product can show no curvature below a few roundings.
        damping = jnp.maximum(ROUNDINGS * epsilon, size / limits.reach if saddle else 0 * size)
        right = jnp.where(probing, probe * (limits.residual / probe_size), -start.residual)
        own = limits._replace(residual=jnp.where(probing, _PROBE_ACCURACY, 1) * limits.residual)
        at = Anchor(precond, start.x, start.u, damping)
        found, slope, curved = _solution(problem, at, right, own, start.residual)
        d = form.coordinates.vector(precond.uncentred(precond.unflatten(found.tangent, start.x)))
        curved = form.signs * form.coordinates.vector(precond.over_steps(precond.unflatten(curved, start.x)))
        return Direction(d, slope, curved, on.penalties * jnp.abs(on.centre), found)

    step = newton_step(form, on.centre, on, solver, _SEARCH)
    length = jnp.where(step.solved, 1, (1 + _SEARCH.error) * step.length + epsilon)
    return step, trees.axpy(length, precond.unflatten(step.system.move, start.u), start.u)
