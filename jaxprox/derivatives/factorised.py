"""Derivatives of the solution of a small problem, through its optimality conditions

    ∇f(x) + Kᵀy = 0,   y = `DenseProblem.multiplier`(y + P·Kx).

They hold for any penalties P. `kkt.py` solves their linearisation with the matrix of Newton's method.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.derivatives.accuracy import Accuracy
from jaxprox.derivatives.guarded import guarded_solution
from jaxprox.derivatives.kkt import Pair, System
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, full_precision
from jaxprox.problem.dense import DenseProblem
from jaxprox.problem.modes import jvp_of_moving, symmetric_jacobian
from jaxprox.problem.problem import Problem
from jaxprox.termination.thresholds import default_rtol

# P over the penalties for ρ = 1. The steps of conjugate gradients grow as 1/√ρ, but the condition number of
# the matrix grows as ρ, and so does the least multiplier that the rounding of P·Kx leaves visible.
_RHO = 10.0
_NEAR_KINK = 10  # times the default `rtol`: a row this near to changing its state may be free to do so


class SaddlePoint(NamedTuple):
    """A solution, in the terms of `DenseProblem`. It carries no derivative itself.

    Attributes:
        x: The point, as a pytree.
        y: Its multipliers.
        z: The point near Kx with y ∈ ∂g(z).
        penalties: Those for ρ = 1.
        sizes: A typical size for each variable.
        sound: Whether x is accurate enough to have a derivative.
    """

    x: PyTree
    y: Array
    z: Array
    penalties: Array
    sizes: Array
    sound: Array


def _gradient(dense: DenseProblem, y: Array, x: Array) -> Array:
    """∇f + Kᵀy. If f fixes its intercepts only up to a constant, `f.gauge` is added to select one."""
    problem, tree = dense.problem, dense.coordinates.tree(x)
    pinned = problem.has_gauge and problem.f.gauge(tree) is not None
    gauge = dense.coordinates.vector(jax.grad(problem.f.gauge)(tree)) if pinned else 0
    return dense.gradient(x) + gauge + dense.adjoint_at(x, y)


def _released(dense: DenseProblem, at: SaddlePoint, u: Array, penalties: Array) -> tuple[Array, Array]:
    """u with each row that is near a kink moved to the side where it is free, and whether there is one.

    x is not unique if such a row can leave its bound at no cost. A second difference of the multiplier is
    zero away from kinks, and near one it points to the side where the row is held.
    """
    rounding = 8 * trees.epsilon(u) * jnp.abs(u)  # the second difference has 8 roundings
    near = _NEAR_KINK * default_rtol(u) * (jnp.abs(at.y) + at.penalties * dense.magnitudes.forward(at.sizes))
    near = jnp.maximum(near, 8 * rounding)  # the least shift is half of this, and must clear the bar below
    shift = near * trees.scrambled(u)
    above, centre, below = (dense.multiplier(u + side * shift, penalties) for side in (1, 0, -1))
    difference = (above - centre) + (below - centre)
    crosses = jnp.abs(difference) > near / 4 + rounding
    return jnp.where(crosses, u - 2 * near * jnp.sign(difference), u), jnp.any(crosses)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solution(throw: bool, order: int, problem: Problem, at: SaddlePoint) -> Pair:
    """x and y, for a derivative of this `order`."""
    return at.z[: len(at.sizes)], at.y


@functools.partial(_solution.defjvp, symbolic_zeros=True)
@full_precision()
def _solution_jvp(throw: bool, order: int, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> PyTree:
    problem, at = primals
    (x, y), penalties = _solution(throw, order + 1, *primals), _RHO * at.penalties
    argument, roots = at.y + penalties * at.z, jnp.sqrt(penalties)

    frozen, point = lax.stop_gradient((problem, x))
    small = DenseProblem.of(frozen, at.x).at(point)
    pinned = frozen.has_gauge and frozen.f.gauge(at.x) is not None
    curvature = (
        jax.jacrev(functools.partial(_gradient, small, at.y))(point) if pinned else small.hessian(point, at.y)
    )
    system = System(small, curvature, penalties, _RHO, argument, *_released(small, at, argument, penalties))
    units = system.units

    def joined(first: Array, second: Array) -> Array:
        """A right side of `kkt.py` as one vector, in which x has its `units`."""
        return jnp.concatenate([units * first, second])

    def parted(vector: Array) -> Pair:
        """The solution of `kkt.py` for such a vector."""
        first, second = jnp.split(vector, [len(x)])
        return units * first, second

    def prox_argument(dense: DenseProblem, x: Array, y: Array) -> Array:
        return trees.with_derivatives(argument, y + penalties * dense.image(x))

    def conditions(x: Array, y: Array, problem: Problem) -> Array:
        dense = DenseProblem.of(problem.as_written, at.x)
        held = dense.multiplier(prox_argument(dense, x, y), penalties)
        return joined(-_gradient(dense, y, x), held / roots)

    def right_side(tangents: Problem, fixed: bool) -> Array:
        *pair, own = (point, at.y, frozen) if fixed else (x, y, problem)
        return jvp_of_moving(functools.partial(conditions, *pair), own, tangents)[1]

    dense = DenseProblem.of(problem.as_written, at.x).at(x)
    hessian = symmetric_jacobian(functools.partial(_gradient, dense, y), x, (problem.f, problem.couplings))
    jacobian = dense.jacobian(prox_argument(dense, x, y), penalties)

    def product(change: Array) -> Array:
        """The matrix of `kkt.py`."""
        dx, dy = parted(change)
        rows = dy - jacobian(dy / roots + dense.forward(dx)) / roots
        return joined(hessian(dx) + dense.adjoint(roots * dy), rows)

    def solve(transposed: bool, _: Any, right: Array) -> tuple[Array, Array]:
        a, b = jnp.split(right, [len(x)])
        (dx, dy), error = system.solution((a / units, b), transposed)
        return jnp.concatenate([dx / units, dy]), error

    image = small.forward(point)
    residual = joined(
        -_gradient(small, at.y, point),
        small.jacobian(argument, penalties)(small.image(point) - at.z) / roots,
    )
    in_x, stiffness = np.arange(len(x) + len(y)) < len(x), jnp.concatenate([point / units, -roots * image])
    accuracy = Accuracy(
        jnp.where(in_x, stiffness, 0), jnp.asarray(in_x), lambda w: w, residual, stiffness, order
    )
    dx, dy = parted(guarded_solution(product, right_side, tangents[0], solve, accuracy, at.sound, throw))
    return (x, y), (dx, roots * dy)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def minimiser(throw: bool, problem: Problem, pair: PyTree, saddle_point: Callable[[], SaddlePoint]) -> PyTree:
    """The `pair` of x and the multipliers of the couplings, as a function of the problem."""
    return pair


@functools.partial(minimiser.defjvp, symbolic_zeros=True)
@full_precision()
def _minimiser_jvp(throw: bool, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> PyTree:
    problem, pair, saddle_point = primals
    dense = DenseProblem.of(lax.stop_gradient(problem), pair[0])

    def as_pair(x: Array, y: Array) -> PyTree:
        _, *multipliers = (block.coordinates.tree(own) for block, own in dense.by_blocks(y))
        return dense.coordinates.tree(x), tuple(multipliers)

    solution, change = _solution_jvp(throw, 1, (problem, lax.stop_gradient(saddle_point)()), tangents)
    return trees.with_derivatives(pair, as_pair(*solution)), as_pair(*change)
