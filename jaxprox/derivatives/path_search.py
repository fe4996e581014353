"""How far a move of its argument keeps the prox on its tangent: the path search of Ralph (1994)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.derivatives.frame import Frame
from jaxprox.derivatives.modes import Map
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.term import Term

_SHRINK = 1 / 8  # of the fraction, until the prox is on its tangent
_FINEST = 16  # in roundings: the accuracy of a fraction


class Line(NamedTuple):
    """The arguments u + fraction·move of the prox of h.

    Attributes:
        h: The term.
        frame: The variables.
        u: The first argument.
        start: Its prox.
        move: A vector of the frame.
        tangent: The Jacobian of the prox at u, times the move.
        rounding: The error of the prox, relative to its argument.
    """

    h: Term
    frame: Frame
    u: PyTree
    start: PyTree
    move: Array
    tangent: Array
    rounding: float

    @classmethod
    def of(cls, h: Term, frame: Frame, u: PyTree, jacobian: Map, move: Array, rounding: float) -> "Line":
        """The line from u, where the prox has this Jacobian."""
        return cls(h, frame, u, h.apply_prox(u, frame.steps), move, jacobian(move), rounding)

    def at(self, fraction: Array) -> PyTree:
        """The argument."""
        return trees.axpy(fraction, self.frame.unflatten(self.move, self.u), self.u)

    def bend(self, fraction: Array) -> Array:
        """The distance of the prox from its tangent, beyond rounding.

        A separable prox rounds each entry by itself. So a small entry is seen to jump over a threshold, even
        if that is below the rounding of the large ones.
        """
        change = trees.sub(self.h.apply_prox(self.at(fraction), self.frame.steps), self.start)
        off = jnp.abs(self.frame.flatten(change) - fraction * self.tangent)
        sizes = jnp.abs(self.frame.flatten(self.u)) + fraction * jnp.abs(self.move)
        if not self.h.separable:
            off, sizes = trees.norm(off), trees.norm(sizes)
        return trees.norm(jnp.maximum(off - self.rounding * sizes, 0))

    def first_kink(self, slack: Array, wanted: Array) -> Array:
        """About the least fraction at which the bend is above `slack`, or 1 unless `wanted`."""
        width, finest = slack / trees.norm(self.move), _FINEST * trees.epsilon(slack)

        def going(carry: tuple[Array, ...]) -> Array:
            low, high, count = carry
            return wanted & (high - low > width + finest * high) & (count < jnp.finfo(slack.dtype).bits)

        def probe(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            low, high, count = carry
            fraction = jnp.where(low > 0, (low + high) / 2, _SHRINK * high)
            straight = self.bend(fraction) <= slack
            return jnp.where(straight, fraction, low), jnp.where(straight, high, fraction), count + 1

        start: tuple[Array, ...] = (jnp.zeros_like(slack), jnp.ones_like(slack), jnp.zeros((), jnp.int32))
        return lax.while_loop(going, probe, start)[1]
