"""The limited-memory BFGS estimate of an inverse Jacobian (Nocedal, 1980)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.numerics import trees
from jaxprox.numerics.reductions import norms, sums


class Memory(NamedTuple):
    """The last `moves` s and the `changes` y that they caused, as rows, newest first. Zeros are no pair."""

    moves: Array
    changes: Array

    @classmethod
    def empty(cls, count: int, like: Array) -> "Memory":
        """Room for `count` pairs of vectors like this one."""
        zeros = jnp.broadcast_to(jnp.zeros_like(like), (count, len(like)))
        return cls(zeros, zeros)

    def with_pair(self, move: Array, change: Array) -> "Memory":
        """The memory with this pair in place of the oldest, if its curvature ⟨s, y⟩ is positive."""
        (size,) = norms(move)  # H does not depend on the scale of a pair, and its products then stay in range
        move, change = move / size, change / size
        new = Memory(
            *(jnp.concatenate([row[None], rows[:-1]]) for row, rows in zip((move, change), self, strict=True))
        )
        return trees.where(sums(move * change)[0] > 0, new, self)

    def flatness(self) -> Array:
        """‖s‖²/⟨s, y⟩ of the newest two pairs: the lesser, since one alone may span an inflection."""
        curvature = jnp.max(jnp.sum(self.moves[:2] * self.changes[:2], axis=1))
        return jnp.where(curvature > 0, 1 / curvature, 0)

    def product(self, vector: Array, free: Array) -> Array:
        """Hv by the two-loop recursion, for the entries in which `free` is 1. With no pair, H = I.

        A pair whose curvature on those entries is not positive is passed over.
        """
        moves, changes = self.moves * free[None], self.changes * free[None]
        curvatures, squares = jnp.sum(moves * changes, axis=1), jnp.sum(changes * changes, axis=1)
        usable = (curvatures > 0) & (squares > 0)
        inverses, newest = jnp.where(usable, 1 / curvatures, 0), jnp.argmax(usable)

        def older(q: Array, pair: tuple[Array, ...]) -> tuple[Array, Array]:
            move, change, inverse = pair
            weight = inverse * sums(move * q)[0]
            return q - weight * change, weight

        def newer(q: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
            move, change, inverse, weight = pair
            return q + (weight - inverse * sums(change * q)[0]) * move, None

        q, weights = lax.scan(older, free * vector, (moves, changes, inverses))
        q *= jnp.where(usable, curvatures / squares, 1)[newest]
        return lax.scan(newer, q, (moves, changes, inverses, weights), reverse=True)[0]
