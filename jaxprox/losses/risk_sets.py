"""The partial likelihood of survival times, with Efron's rule for ties.

The samples are put in order of falling time, with the censored ones first among equal times. The risk set of
an event is then all the samples up to the end of its *run*: those with the same time and the same outcome.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.losses.recurrence import running_sums
from jaxprox.numerics.dtypes import is_traced
from jaxprox.tracing.devices import partitioned

_MOST_EXCESS = 20.0  # of z over its level. Only a sample of weight 0 has any, and it must not overflow


class RiskSets(NamedTuple):
    """The sample at each place, the place of each sample, and the first and the last place of each run."""

    order: Array
    places: Array
    first: Array
    last: Array


class Likelihood(NamedTuple):
    """The negative logarithm, its derivative in z, and each sample's expected events times its weight."""

    value: Array
    slope: Array
    expected: Array


def _sorted(xp: Any, time: Any, event: Any) -> RiskSets:
    censored = event.astype(np.float32) != 1
    order = xp.lexsort((censored, time))[::-1]
    time, censored = time[order], censored[order]
    changes = (time[1:] != time[:-1]) | (censored[1:] != censored[:-1])
    runs = xp.cumsum(xp.concatenate([xp.zeros(1, bool), changes]), dtype=np.int32)
    first, last = xp.searchsorted(runs, runs), xp.searchsorted(runs, runs, side="right") - 1
    return RiskSets(*(part.astype(np.int32) for part in (order, xp.argsort(order), first, last)))


def risk_sets(time: Any, event: Any) -> RiskSets:
    """Sorts the samples. Known times are compared in their own precision, so that rounding ties none."""
    if not is_traced(time):
        time = np.unique(np.asarray(time), return_inverse=True)[1].astype(np.int32)
    if is_traced((time, event)):
        return partitioned(functools.partial(_sorted, jnp), jnp.asarray(time), jnp.asarray(event))
    with jax.ensure_compile_time_eval():
        return jax.tree.map(jnp.asarray, _sorted(np, time, np.asarray(event)))


def _at(values: Array, places: Array) -> Array:
    return values.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _ties(sets: RiskSets, weights: Array | None, dtype: Any) -> tuple[Array, Array, Array]:
    """For each place, the mean weight of its run, the fraction of the run before it, and whether it is alone.

    Samples of weight 0 do not count, and keep their own weight.
    """
    places = jnp.arange(len(sets.order), dtype=np.int32)
    if weights is None:
        before, count = (places - sets.first).astype(dtype), (sets.last - sets.first + 1).astype(dtype)
        return jnp.ones_like(count), before / count, count == 1
    present = weights > 0
    totals, ranks = running_sums(
        (places > sets.first).astype(dtype), jnp.stack([weights, present.astype(dtype)])
    )
    total, count = _at(totals, sets.last), _at(ranks, sets.last)
    divisor = jnp.maximum(count, 1)
    shares = jnp.where(present, total / divisor, jnp.where(count > 0, 0, weights))
    return shares, jnp.where(present, (ranks - 1) / divisor, 0), present & (count == 1)


@jax.jit
def partial_likelihood(sets: RiskSets, z: Array, events: Array, weights: Array | None) -> Likelihood:
    """The partial likelihood of the scores z.

    Every exponential is taken relative to a *level*, the largest z in the risk set, so none overflows and no
    risk set underflows.
    """
    z, events = _at(z, sets.order), _at(events, sets.order)
    weights = None if weights is None else _at(weights, sets.order)
    own = jnp.ones_like(z) if weights is None else weights
    shares, gone, alone = _ties(sets, weights, z.dtype)
    shares *= events

    levels = _at(lax.cummax(lax.stop_gradient(jnp.where(own > 0, z, jnp.finfo(z.dtype).min / 2))), sets.last)
    drops = jnp.exp(levels[:-1] - levels[1:])
    forward, backward = jnp.pad(drops, (1, 0)), jnp.pad(drops, (0, 1))
    risks = own * jnp.exp(jnp.minimum(z - levels, _MOST_EXCESS))
    (sums,) = running_sums(forward, risks[None])
    # Efron's rule takes a fraction of the run out of the risk set. As a mean of two sums, that cannot cancel.
    others = _at(forward * jnp.roll(sums, 1), sets.first)
    totals = (1 - gone) * _at(sums, sets.last) + gone * others
    empty = totals == 0
    totals = jnp.where(empty, 1, totals)
    value = jnp.sum(shares * jnp.log(totals) + own * events * jnp.where(empty, 0, levels - z))

    jumps = shares / totals
    parts = jnp.stack([(1 - gone) * jumps, gone * jumps])
    with_run, without_run = running_sums(backward[::-1], parts[:, ::-1])[:, ::-1]

    def past_run(hazards: Array) -> Array:
        return _at(backward * jnp.roll(hazards, -1), sets.last)

    expected = risks * (_at(with_run, sets.first) + past_run(without_run))
    # For an event that was all but certain, the expected number less the observed one would cancel.
    of_single = risks * past_run(with_run + without_run) - jumps * others
    slope = jnp.where(alone, of_single, expected - own * events)
    # The slopes sum to zero. What rounding leaves of that sum would be multiplied by the mean of each column.
    count = jnp.sum(expected)
    slope -= expected * (jnp.sum(slope) / jnp.where(count > 0, count, 1))
    return Likelihood(value, _at(slope, sets.places), _at(expected, sets.places))
