"""Restart cycles whose length doubles until it suits an estimate of κ = μ/L (Aujol and others, 2024)."""

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.numerics.dtypes import Scalar
from jaxprox.stepping.momentum import MomentumState
from jaxprox.stepping.oracle import Oracle
from jaxprox.stepping.restart import resolved
from jaxprox.stepping.step import Step

BEST_CONSTANT = 6.38
"""The C√ρ with the best guaranteed rate."""

_MEMORY = 16  # the values of F that are kept: older cycles add little to the estimate


class CycleState(MomentumState):
    """The state of Free-FISTA and Restart FISTA.

    Attributes:
        kappa: The estimate of μ/L, from above. It is infinite until two cycles have ended.
        length: The steps n of this cycle.
        count: Those taken so far.
        overshot: Whether the momentum has pointed uphill in this cycle.
        values: F where the last cycles ended, newest first.
        rates: 4/(ρ(n + 1)²) for each of those cycles, and infinite where there was none.
    """

    kappa: Array
    length: Array
    count: Array
    overshot: Array
    values: Array
    rates: Array


def with_cycles(oracle: Oracle, state: MomentumState, constant: Scalar) -> CycleState:
    """The state at the start of the first cycle."""
    unknown = jnp.full(_MEMORY, jnp.inf, state.lipschitz.dtype)
    return state.extended(
        CycleState,
        kappa=state.number(jnp.inf),
        length=jnp.floor(2 * constant).astype(jnp.int32),
        count=jnp.zeros_like(state.num_steps),
        overshot=jnp.asarray(False),
        values=unknown.at[0].set(oracle.objective(state.point)),
        rates=unknown,
    )


def counted(
    oracle: Oracle, state: CycleState, step: Step, constant: Scalar, increase: Scalar
) -> tuple[CycleState, Array]:
    """The state with one more step counted, and whether that ended the cycle. `increase` is 1/ρ."""
    count, overshot = state.count + 1, state.overshot | (step.overshoot > 0)
    ended = count >= state.length

    def close() -> tuple[Array, Array, Array, Array]:
        value, n = oracle.objective(step), state.number(state.length)
        after, before = state.values[:-1], state.values[1:]
        sound = resolved(after, value[None]) & (before >= after) & (after > value) & jnp.isfinite(after)
        bounds = jnp.where(sound, state.rates[:-1] * (before - value) / (after - value), jnp.inf)
        kappa = jnp.minimum(state.kappa, bounds.min())
        # Once rounding hides the fall of F, a cycle is too short if its momentum never overshot.
        hidden = ~resolved(state.values[0], value)
        short = (n * jnp.sqrt(kappa) <= constant) | (hidden & ~overshot)
        values = jnp.roll(state.values, 1).at[0].set(value)
        rates = jnp.roll(state.rates, 1).at[0].set(4 * increase / (n + 1) ** 2)
        return kappa, jnp.where(short, 2 * state.length, state.length), values, rates

    kappa, length, values, rates = lax.cond(
        ended, close, lambda: (state.kappa, state.length, state.values, state.rates)
    )
    return state.replace(
        kappa=kappa,
        length=length,
        count=jnp.where(ended, 0, count),
        overshot=overshot & ~ended,
        values=values,
        rates=rates,
    ).counting(ended), ended
