"""Many solves in turn, as one compiled loop that can pause for Ctrl-C as a single solve does."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.driver.execute import execute, launcher
from jaxprox.driver.interruptible import Arguments, can_pause, spell
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.results.solution import Solution
from jaxprox.solvers.job import Job

Solve = Callable[[Job], Solution]
Fit = Callable[[Solve, PyTree, Array], tuple[PyTree, PyTree]]
"""`fit(solve, carry, turn)` calls `solve` once, and returns the next carry and a record of the turn."""
Scan = Callable[[Fit, PyTree, int], tuple[PyTree, PyTree]]
"""`scan(fit, first_carry, turns)` returns the last carry and the stacked records."""


class _Pause(NamedTuple):
    """Where a scan has stopped. `run` belongs to this `turn` if it is `running`."""

    turn: Array
    unfinished: Array
    running: Array
    run: Any
    carry: PyTree
    records: PyTree


def _scan(fit: Fit, first: PyTree, turns: int) -> tuple[PyTree, PyTree]:
    return lax.scan(functools.partial(fit, execute), first, jnp.arange(turns, dtype=jnp.int32))


def _scan_for_a_spell(pause: _Pause | None, fuel: Array, fit: Fit, first: PyTree, turns: int) -> _Pause:
    """The scan from a pause until the fuel is spent. For None, only the shapes of the result count."""

    def one_turn(last: _Pause, fuel: Array) -> tuple[_Pause, Array]:
        spells = []

        def solve(job: Job) -> Solution:
            spells.append(spell(job, last.run, ~last.running, fuel))
            return execute(job, spells[0][0])

        def stored(records: Array, record: Array) -> Array:
            return lax.dynamic_update_index_in_dim(records, record, last.turn, 0)

        carry, record = fit(solve, last.carry, last.turn)
        run, running, left = spells[0]
        if last.records is None:
            records = jax.tree.map(lambda leaf: lax.broadcast(leaf, (turns,)), record)
        else:
            records = jax.tree.map(stored, last.records, record)
        turn = jnp.where(running, last.turn, last.turn + 1)
        return _Pause(
            turn, turn < turns, running, run, trees.where(running, last.carry, carry), records
        ), left

    if pause is None:
        return one_turn(_Pause(jnp.int32(0), jnp.bool(True), jnp.bool(False), None, first, None), fuel)[0]
    pause = pause._replace(unfinished=jnp.bool(True), carry=trees.where(pause.turn == 0, first, pause.carry))
    return lax.while_loop(lambda c: c[0].unfinished & (c[1] > 0), lambda c: one_turn(*c), (pause, fuel))[0]


@functools.cache
def _programs(function: Callable[..., PyTree]) -> tuple[Any, Any]:
    """The function as one jitted program, and as one that is run for a spell at a time."""

    def for_a_spell(pause: _Pause | None, fuel: Array, *arguments: PyTree) -> tuple[_Pause, PyTree]:
        ends = []

        def scan(fit: Fit, first: PyTree, turns: int) -> tuple[PyTree, PyTree]:
            ends.append(_scan_for_a_spell(pause, fuel, fit, first, turns))
            return ends[0].carry, ends[0].records

        result = function(scan, *arguments)
        return ends[0], result

    return jax.jit(functools.partial(function, _scan)), jax.jit(for_a_spell)


def in_sequence(function: Callable[..., PyTree], job: Job, *more: PyTree) -> PyTree:
    """`function(scan, job, *more)`, compiled. It calls the `Scan` once."""
    call, (whole, for_a_spell) = launcher(job), _programs(function)
    if not can_pause(job) or job.progress or not (given := Arguments.of(function, (job, *more))).plain:
        return call(whole, job, *more)
    pace = given.pace
    pace.blank = pace.blank or for_a_spell.eval_shape(None, np.float32(0), *given.values)[0]
    pause = given.zeros(pace.blank)
    for fuel in pace.spells():
        pause, result = call(for_a_spell, pause, fuel, *given.values)
        if not pause.unfinished:
            return result
