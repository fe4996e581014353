"""A fixed number of steps that reverse mode can pass through, with the step sizes held constant."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.driver import loop, monitor
from jaxprox.driver.job import Job
from jaxprox.driver.run import Run
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.problem import Point
from jaxprox.results.status import RUNNING, Status
from jaxprox.stepping.state import State
from jaxprox.termination.norms import measure

_SPARE = 0.25  # of the threshold: where the steps stop, so that the final review is sure to pass


def _vectors_only(state: State) -> State:
    """The state with no derivative outside its points."""
    return jax.tree.map(
        lambda node: node if isinstance(node, Point) else lax.stop_gradient(node),
        state,
        is_leaf=lambda node: isinstance(node, Point),
    )


def _settled(job: Job, run: Run, state: State) -> Array:
    """Whether a search has nothing more to go by. Its L would drift, and the derivative could blow up."""
    if not job.method.searches:
        return jnp.asarray(False)
    if job.is_split:
        return state.residual <= _SPARE * run.target
    units = run.units
    problem, tolerance, state = lax.stop_gradient((job.problem, job.tolerance, state))
    epsilon, atol = trees.epsilon(state.x), state.number(tolerance.atol)
    # Near a solution, ∇f is the subgradient but for its sign.
    _, slope, size, _ = measure(units, state, state.subgradient, state.x, True).euclidean
    scale = jnp.maximum(slope, jnp.minimum(state.origin.gradient, size))
    small = state.residual <= jnp.maximum((atol + tolerance.relative(state) * scale) * _SPARE, epsilon * size)

    def in_any_units(_: tuple[Array, Array]) -> tuple[Array, Array]:
        sizes = measure(units, state, problem.gradient_at(state.point), state.x, True)
        threshold = tolerance.scaled_threshold(units, state, sizes, 1, 0, False)[0]
        enough = jnp.maximum(threshold * _SPARE, 2 * epsilon * (sizes.scaled.size + sizes.scaled.gradient))
        return jnp.asarray(False), sizes.scaled.residual <= enough

    # Unlike `lax.cond`, a loop saves the gradient under `vmap` too, until some lane needs it.
    return lax.while_loop(lambda c: c[0], in_any_units, (small & (state.residual > atol * _SPARE), small))[1]


def run_unrolled(job: Job) -> tuple[Run, PyTree]:
    """The run after its steps, and its x. Checkpoints keep about 2√max_steps states for reverse mode."""
    assert job.length is not None
    problem, run = job.problem.replace(mode="unrolled"), loop.begin(job)
    frozen = lax.stop_gradient(job)

    def move(carry: Any) -> Any:
        state = _vectors_only(job.method.step(problem, carry[0]))
        return state, monitor.record(frozen, carry[1], lax.stop_gradient(state), run.limit)

    @jax.checkpoint
    def step(carry: Any, _: None) -> tuple[Any, None]:
        state = carry[0]
        going = state.running & (state.num_steps < run.limit) & ~_settled(job, run, state)
        return lax.cond(going, move, lambda carry: carry, carry), None

    block = max(1, math.isqrt(job.length))

    @jax.checkpoint
    def steps(carry: Any, _: None) -> tuple[Any, None]:
        return lax.scan(step, carry, length=block)[0], None

    start = (_vectors_only(run.state), run.history)
    (state, history), _ = lax.scan(steps, start, length=math.ceil(job.length / block))
    run = loop.reviewed(
        frozen, lax.stop_gradient(run.replace(state=state, history=history, deadline=run.limit + 1))
    )
    status = jnp.where(run.status == RUNNING, Status.PRECISION_LIMIT.value, run.status)
    return run.replace(status=status), state.x
