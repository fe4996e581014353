"""One semismooth Newton step on the proximal augmented Lagrangian

    φ(x) = f(x) + min over z of [g(z) + ½‖Kx + y/P − z‖²_P] + ½‖x − centre‖²_Δ.

Its gradient is ∇f + Kᵀŷ + Δ(x − centre), where ŷ is `Composite.multiplier`. With J for the Jacobian of ŷ,
the step d solves (∇²f + KᵀJK + Δ)d = −∇φ. The caller says how: by a factorisation, or by a Krylov method.

A large P magnifies the rounding of Kx in ŷ. The linear prediction ŷ + JKd is free of that error, since the
step has made up for it. So the prediction is what becomes the next multiplier.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.batching.lanes import in_any_lane
from jaxprox.newton.subproblem import Subproblem
from jaxprox.numerics import trees
from jaxprox.numerics.reductions import sums
from jaxprox.numerics.rounding import ROUNDINGS
from jaxprox.problem.composite import Composite
from jaxprox.problem.modes import Map

FAITHFUL = 0.01  # of the first slope: a whole step whose model is off by less has solved the subproblem
SHORTEST = 1e-16  # the penalty of a row that the step runs into can exceed Δ about this many times


class Search(NamedTuple):
    """The `longest` multiple of d that the line search tries, and its `bisections` of the logarithm."""

    longest: float
    bisections: int

    @property
    def error(self) -> float:
        """The most relative error in the length that it finds."""
        return math.log(self.longest / SHORTEST) / 2**self.bisections


class Direction(NamedTuple):
    """The solution d of the linear system of a step, as its `move`.

    Attributes:
        move: d.
        slope: That of φ along d, which is negative.
        curved: ∇²f·d.
        terms: About |∇²f||x|, to which the rounding error of ∇f is relative.
        system: Whatever else the linear solver wants to keep.
    """

    move: Array
    slope: Array
    curved: Array
    terms: Array
    system: Any


LinearSolver = Callable[[Array, Array], Direction]
"""A function of the argument y + P·Kx at which J is taken, and of the right side."""


class Step(NamedTuple):
    """Where a step has led, and its linear system.

    Attributes:
        start: The iterate that it left from.
        move: The way from there.
        y: The multipliers at its end.
        solved: Whether that is the minimiser of the subproblem.
        sufficient: Whether it is near enough to that for the multipliers to be updated.
        failed: Whether the matrix was not positive definite. The move is then zero.
        noise: The rounding error of the multipliers that the step has not made up for.
        argument: y + P·Kx at the start, where J is taken.
        gradient: ∇f at the start.
        length: The multiple of d that was taken.
        system: That of the `Direction`.
    """

    start: Array
    move: Array
    y: Array
    solved: Array
    sufficient: Array
    failed: Array
    noise: Array
    argument: Array
    gradient: Array
    length: Array
    system: Any

    @property
    def x(self) -> Array:
        """The new iterate."""
        return self.start + self.move


def _root(slope: Map, first: Array, search: Search, wanted: Array) -> Array:
    """Where a rising slope, which is `first` at 0, passes zero. A slope that is NaN counts as positive."""

    def halve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        lengths, slopes = carry
        middle = jnp.sqrt(lengths[0] * lengths[1])
        found = slope(middle)
        side = jnp.stack([found < 0, ~(found < 0)])
        return jnp.where(side, middle, lengths), jnp.where(side, found, slopes)

    ends = (
        jnp.asarray([SHORTEST, search.longest], first.dtype),
        jnp.stack([first, jnp.full_like(first, jnp.inf)]),
    )
    count = jnp.where(in_any_lane(wanted), search.bisections, 0)
    (short, long), (below, above) = lax.fori_loop(jnp.zeros_like(count), count, halve, ends)
    return short + (long - short) * jnp.fmin(jnp.fmax(below / (below - above), 0), 1)


def newton_step(form: Composite, x: Array, on: Subproblem, solver: LinearSolver, search: Search) -> Step:
    """The step from x, with an exact line search unless the whole step solves the subproblem."""
    epsilon, penalties, proximal = trees.epsilon(x), on.applied, on.proximal
    gradient, z = form.gradient(x), form.image(x)
    u = on.y + penalties * z
    rough = form.multiplier(u, penalties)
    # No step makes up for the error of ŷ where g is smooth. There, a small penalty finds ŷ again: exactly
    # where g is linear, and with less error where it is curved. Doing so twice shows how much is left.
    nearest = on.penalties * form.prox(z + on.y / penalties, 1 / penalties)
    better = form.multiplier(rough + nearest, on.penalties)
    y = form.multiplier(better + nearest, on.penalties)

    smooth = gradient + proximal * (x - on.centre)
    d, first, curved, curved_terms, system = solver(u, -smooth - form.adjoint(y))
    rows = form.forward(d)
    predicted = form.jacobian(u, penalties)(rows)

    # Rounding excuses a surprise only in a row that hardly moves. Otherwise it could hide a whole kink.
    blurred = jnp.where(jnp.abs(rows) <= FAITHFUL * jnp.abs(z), penalties * jnp.abs(z), 0)
    rounding = form.mixed(ROUNDINGS / 2 * epsilon * (blurred + jnp.abs(y)), jnp.sqrt(penalties))

    def changes(length: Array) -> tuple[Array, Array]:
        """The change of ∇f over this length, and the *surprise*: ŷ less its prediction."""
        own = length * curved if form.quadratic else form.gradient(x + length * d) - gradient
        new = form.multiplier(on.y + penalties * (z + length * rows), penalties)
        off = new - rough - length * predicted
        return own, off - jnp.clip(off, -rounding, rounding)

    of_gradient, surprise = changes(jnp.ones_like(on.rho))
    missed_in_g, missed_in_f, terms, faults = sums(
        jnp.abs(rows * surprise),
        d * (of_gradient - curved),
        jnp.abs(d) * (jnp.abs(gradient) + curved_terms),
        [(~jnp.isfinite(vector)).astype(x.dtype) for vector in (x + d, y + predicted)],
    )
    failed = faults > 0
    missed_in_f = jnp.maximum(jnp.abs(missed_in_f) - ROUNDINGS * epsilon * terms, 0)
    solved = missed_in_g + missed_in_f <= FAITHFUL * jnp.abs(first)

    def slope(length: Array) -> Array:
        of_gradient, surprise = changes(length)
        of_y = length * predicted + surprise
        return first + sums((d * (of_gradient + length * proximal * d), rows * of_y))[0]

    length = jnp.where(solved, 1, _root(slope, first, search, ~solved))
    return Step(
        start=x,
        move=jnp.where(failed, 0, length * d),
        y=jnp.where(failed, on.y, y + length * predicted),
        solved=solved & ~failed,
        sufficient=solved & ~failed,
        failed=failed,
        noise=jnp.abs(y - better),
        argument=u,
        gradient=gradient,
        length=length,
        system=system,
    )
