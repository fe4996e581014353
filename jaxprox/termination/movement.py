"""The error of x after first-order steps, estimated from how x moves. It costs no gradient.

A small residual leaves x far from x* along a direction in which F is nearly flat. There are two estimates of
that distance, and the smaller one counts.

- n accelerated steps resolve curvatures down to about L/n². So the error is at most about n² times the next
  step. That settles a short run.
- A run that is still on its way keeps moving. So the error is about n times the mean speed of x in the last
  half of the steps. It is less if the residual has fallen in that time, since x is then slowing down.

Neither is a bound. Newton corrections give a far better estimate, but double the time to compile: see `xtol`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import peaks
from jaxprox.stepping.state import State
from jaxprox.termination.backward_error import ROUNDINGS

# The factors on the two estimates. On 3,000 float32 problems of the trial of trust, a third of either
# lets some errors above 1% pass, and twice the second fails a third more of the right answers.
_OF_STEP, _OF_SPEED = 0.3, 15
_SPACING = 1.5  # the ratio of the steps at two waypoints, which is that of two termination checks


class Trail(NamedTuple):
    """Two earlier *waypoints* of a run, the older one first. They share arrays, which saves kernels.

    Attributes:
        xs: The points, along a leading axis.
        notes: For each, the number of its step and its residual.
    """

    xs: PyTree
    notes: Array

    @classmethod
    def at(cls, state: Any) -> "Trail":
        """The trail of a run that starts here. Its residual is not known, and so counts as having risen."""
        xs = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (2, *leaf.shape)), lax.stop_gradient(state.x))
        return cls(xs, state.number(state.num_steps) * state.number([[1, 0], [1, 0]]))

    def overdue(self, state: Any) -> Array:
        """By how many steps the state is past the place for the next waypoint."""
        return state.number(state.num_steps) - jnp.floor(_SPACING * self.notes[1, 0])

    def noted(self, state: Any, residual: Array, wanted: Array | bool = True) -> "Trail":
        """The trail with the state as its newer waypoint, if one is due."""
        here = lax.stop_gradient(Trail(state.x, jnp.stack([state.number(state.num_steps), residual])))
        shifted = jax.tree.map(lambda both, new: jnp.stack([both[1], new]), self, here)
        return trees.where(wanted & (self.overdue(state) >= 0), shifted, self)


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
    steps, newer = state.number(state.num_steps), trail.overdue(state) > 0  # it is a third of the steps back
    then, earlier = jnp.where(newer, trail.notes[1], trail.notes[0])
    speed = jnp.where(newer, from_newer, from_older) / jnp.maximum(steps - then, 1)
    slowing = jnp.sqrt(residual / jnp.maximum(earlier, residual))
    error = jnp.minimum(
        _OF_STEP * steps**2 * jnp.maximum(step, epsilon / 2 * size), _OF_SPEED * steps * speed * slowing
    )
    return Movement(error / jnp.maximum(size, epsilon * first_size), from_older >= from_newer)
