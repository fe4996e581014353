"""Loops in blocks of fixed length, during which an accelerator does not wait for the host."""

from collections.abc import Callable
from typing import TypeVar

from jax import Array, lax

from jaxprox.numerics import platform, trees

C = TypeVar("C")


def masked_loop(going: Callable[[C], Array], step: Callable[[C], C], carry: C, turns: int) -> C:
    """`lax.while_loop` for at most this many turns. It computes them all, and drops those after the end."""

    def turn(carry: C, _: None) -> tuple[C, None]:
        return trees.where(going(carry), step(carry), carry), None

    return lax.scan(turn, carry, length=turns)[0]


def while_loop(going: Callable[[C], Array], step: Callable[[C], C], carry: C, block: int) -> C:
    """`lax.while_loop`, which on an accelerator takes its turns in blocks. `step` must have no effects."""
    if platform.choices().parallel and block > 1:
        return lax.while_loop(going, lambda carry: masked_loop(going, step, carry, block), carry)
    return lax.while_loop(going, step, carry)
