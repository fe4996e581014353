"""The path search of Ralph (1994): how far the argument of a prox can move before it meets a kink."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.derivatives.modes import Map
from jaxprox.derivatives.preconditioner import Preconditioner
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.term import Term

_SHRINK = 1 / 8  # the factor on the fraction until the deviation is small enough. Bisection follows
_FINEST = 16  # in units of ε: the relative accuracy of a fraction


class Line(NamedTuple):
    """The arguments u + fraction·move of the prox of h.

    Attributes:
        h: The term.
        precond: The change of variables.
        u: The first argument.
        start: prox(u).
        move: A preconditioned vector.
        tangent: J·move, where J is the Jacobian of the prox at u.
        rounding: The error of the prox, relative to its argument.
    """

    h: Term
    precond: Preconditioner
    u: PyTree
    start: PyTree
    move: Array
    tangent: Array
    rounding: float

    @classmethod
    def of(
        cls, h: Term, precond: Preconditioner, u: PyTree, jacobian: Map, move: Array, rounding: float
    ) -> "Line":
        """The line from u, where the prox has this Jacobian."""
        return cls(h, precond, u, h.apply_prox(u, precond.steps), move, jacobian(move), rounding)

    def at(self, fraction: Array) -> PyTree:
        """u + fraction·move."""
        return trees.axpy(fraction, self.precond.unflatten(self.move, self.u), self.u)

    def deviation(self, fraction: Array) -> Array:
        """‖prox(u + fraction·move) − prox(u) − fraction·J·move‖, less what rounding explains.

        A separable prox rounds each entry by itself. So a small entry is seen to cross a threshold, even if
        its change is below the rounding error of the large ones.
        """
        change = trees.sub(self.h.apply_prox(self.at(fraction), self.precond.steps), self.start)
        off = jnp.abs(self.precond.flatten(change) - fraction * self.tangent)
        sizes = jnp.abs(self.precond.flatten(self.u)) + fraction * jnp.abs(self.move)
        if not self.h.separable:
            off, sizes = trees.norm(off), trees.norm(sizes)
        return trees.norm(jnp.maximum(off - self.rounding * sizes, 0))

    def first_kink(self, slack: Array, wanted: Array) -> Array:
        """About the least fraction at which the deviation exceeds `slack`, or 1 unless `wanted`."""
        width, finest = slack / trees.norm(self.move), _FINEST * trees.epsilon(slack)

        def going(carry: tuple[Array, ...]) -> Array:
            low, high, count = carry
            return wanted & (high - low > width + finest * high) & (count < jnp.finfo(slack.dtype).bits)

        def probe(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            low, high, count = carry
            fraction = jnp.where(low > 0, (low + high) / 2, _SHRINK * high)
            straight = self.deviation(fraction) <= slack
            return jnp.where(straight, fraction, low), jnp.where(straight, high, fraction), count + 1

        start: tuple[Array, ...] = (jnp.zeros_like(slack), jnp.ones_like(slack), jnp.zeros((), jnp.int32))
        return lax.while_loop(going, probe, start)[1]
