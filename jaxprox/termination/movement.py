"""The error of x after first-order steps, estimated from how x moves. It costs no gradient.

A small residual leaves x far from x* along a direction in which F is nearly flat. n accelerated steps resolve
curvatures down to about L/n², and in the last w of them such an error moves x by about (w/n)² of itself. So

    error ≈ (n/w)²·‖x − (x of w steps ago)‖∞,

or less if the residual has fallen in those steps, since x is then slowing down. A long window w averages out
the rounding errors, and a short one forgets sooner how x got here. So the least of three estimates counts:
from the next step alone, and from two earlier points. A quasi-Newton method stands still once its step is
lost in rounding, so its windows show nothing. Its estimate is that step times the condition number that its
secants have shown.

It is no bound. Newton corrections give a far better estimate, but double the time to compile: see `xtol`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import peaks
from jaxprox.numerics.rounding import ROUNDINGS
from jaxprox.stepping.state import State

# The factors on the estimates from one step and from a window. On 3,000 float32 problems of the trial of
# trust, a third of either lets some errors above 1% pass. Larger ones fail more of the right answers.
_OF_STEP, _OF_WINDOW = 0.3, 6
# No secant lies along the flattest direction. Of 2,800 such problems, `panoc` is wrong on 8 with a factor of
# 3, on 1 with 6, and on none with this.
_OF_SECANTS = 12
# The ratio of the steps at one waypoint and the next. The longer is that of two scheduled termination checks.
_SPACING, _LONG_SPACING = 1.125, 1.49


class Trail(NamedTuple):
    """Two earlier *waypoints* of a run, the older one first. They share arrays, which saves kernels.

    Attributes:
        xs: The points, along a leading axis.
        notes: For each, the steps taken until then, and its residual.
        start: For a resumed run, the step at which the present problem began. Steps count from it.
    """

    xs: PyTree
    notes: Array
    start: Array | None

    @classmethod
    def at(cls, state: Any, start: Array | None = None) -> "Trail":
        """The trail that begins at this state. Its residual is not known, and so counts as having risen."""
        xs = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (2, *leaf.shape)), lax.stop_gradient(state.x))
        trail = cls(xs, state.number([[1, 0], [1, 0]]), start)
        return trail._replace(notes=state.number(trail.steps(state)) * trail.notes)

    def steps(self, state: Any) -> Array:
        """The steps on the present problem."""
        return state.num_steps if self.start is None else state.num_steps - self.start

    def noted(self, state: Any, residual: Array, wanted: Array | bool = True) -> "Trail":
        """The trail with the state as its newer waypoint, if one is due."""
        steps, (older, newer) = state.number(self.steps(state)), self.notes[:, 0]

        def shifted(both: Array, new: Array) -> Array:
            first = (jnp.arange(2) == 0).reshape(2, *[1] * new.ndim)  # XLA would not vectorise a `stack`
            return jnp.where(first, jnp.where(newer >= _LONG_SPACING * older, both[1:], both[:1]), new[None])

        here = lax.stop_gradient((state.x, jnp.stack([steps, residual])))
        xs, notes = jax.tree.map(shifted, (self.xs, self.notes), here)
        return trees.where(wanted & (steps >= _SPACING * newer), Trail(xs, notes, self.start), self)


class Movement(NamedTuple):
    """What the movement of x shows.

    Attributes:
        error: The estimate of ‖x − x*‖∞/‖x‖∞. It may be NaN if the residual or x is zero.
        advancing: Whether x is farther from the older waypoint than from the newer. Jitter often is not.
    """

    error: Array
    advancing: Array


def movement(trail: Trail, state: State, residual: Array, certificate: PyTree, gradient: PyTree) -> Movement:
    """The movement of the state's x, where the residual has this norm and this `certificate`."""
    x, metric, epsilon = state.x, state.metric, trees.epsilon(state.x)

    def step_for(gradient: PyTree) -> PyTree:
        return trees.scale(1 / state.lipschitz, metric.unstandardise(metric.standardise(gradient)))

    def beyond_rounding(move: PyTree) -> PyTree:
        """An entry that its gradient alone would move far is uncertain by the rounding of that move."""
        return jax.tree.map(
            lambda own, whole: jnp.maximum(jnp.abs(own) - ROUNDINGS * epsilon * jnp.abs(whole), 0),
            *(move, step_for(gradient)),
        )

    moves = [jax.tree.map(lambda now, both, at=at: now - both[at], x, trail.xs) for at in range(2)]
    size, first_size, step, from_older, from_newer = peaks(
        trees.modulus(x),
        trees.modulus(state.origin.x),
        *map(beyond_rounding, (step_for(certificate), *moves)),
    )
    steps, least = state.number(trail.steps(state)), epsilon / 2 * size

    def estimate(moved: Array, then: Array, earlier: Array) -> Array:
        slowing = jnp.sqrt(residual / jnp.maximum(earlier, residual))
        share = jnp.maximum(steps - then, 1) / jnp.maximum(steps, 1)
        return _OF_WINDOW * jnp.maximum(moved * slowing, least) / share**2

    older, newer = trail.notes
    step = jnp.maximum(step, least)
    if state.secant_condition is None:
        error = jnp.minimum(_OF_STEP * steps**2 * step, estimate(from_older, *older))
        # In a very short window, rounding may hold x still by chance.
        error = jnp.minimum(
            error, jnp.where(steps >= _SPACING * newer[0], estimate(from_newer, *newer), jnp.inf)
        )
    else:
        error = _OF_SECANTS * state.secant_condition * step
    advancing = (from_older >= from_newer) & (from_older > 0)
    return Movement(error / jnp.maximum(size, epsilon * first_size), advancing)
