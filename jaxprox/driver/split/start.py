"""The first run of a split problem: from x0, or from the state of an earlier solve."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxprox.driver import monitor
from jaxprox.driver.caches import has_caches, is_point
from jaxprox.driver.job import Job
from jaxprox.driver.resume import refitted, reopened
from jaxprox.driver.split.restarts import with_room
from jaxprox.driver.split.review import FIRST_WINDOW, Outcome, SplitRun, tight_rtol
from jaxprox.inputs.node import is_valid
from jaxprox.numerics import trees
from jaxprox.problem.problem import Point
from jaxprox.results.status import RUNNING, Status
from jaxprox.solvers.augmented_lagrangian.method import subproblem
from jaxprox.solvers.augmented_lagrangian.state import SplitState


def without_caches(state: SplitState) -> SplitState:
    """The state to return. It so does not depend on which products are cached."""
    return jax.tree.map(lambda node: Point(node.x) if is_point(node) else node, state, is_leaf=is_point)


def _resumed(job: Job) -> SplitState:
    state, method = job.start, job.method
    expected = jax.eval_shape(lambda: method.init(job.problem, state.x))
    layouts = [
        (jax.tree.structure(own), [leaf.shape for leaf in jax.tree.leaves(own)])
        for own in (state, without_caches(expected))
    ]
    if layouts[0] != layouts[1]:
        raise ValueError(
            "`x0` is a state that does not belong to this method, these options or this kind of problem. "
            "Pass the arguments of the earlier solve, or `sol.x` to start afresh from it."
        )
    problem = subproblem(job.problem, state)

    def filled(like: Any, node: Any) -> Any:
        return problem.point(node.x) if has_caches(like) else node

    inner = refitted(problem, jax.tree.map(filled, expected.inner, state.inner, is_leaf=is_point))
    return state.replace(inner=reopened(problem, inner, is_valid((method, problem))))


def begin(job: Job) -> SplitRun:
    """The run before its first step. A resumed one is reviewed at once, since its data may have changed."""
    state = with_room(job, _resumed(job) if job.resumed else job.method.init(job.problem, job.start))
    stored = state.residual if job.resumed else None
    status = jnp.where(is_valid(job.tolerance), state.status, Status.NON_FINITE.value)
    unknown, limit = state.number(jnp.inf), state.num_steps + job.max_steps
    state = state.replace(inner=state.inner.replace(status=status), residual=unknown)
    zeros = trees.zeros_like(state.multipliers.x)
    return SplitRun(
        state=state,
        status=jnp.full((), RUNNING, jnp.int32),
        best=Outcome(
            state.x, state.inner.subgradient, unknown, unknown, unknown, unknown, zeros, zeros, state.factors
        ),
        target=tight_rtol(job, state),
        caution=state.number(1),
        deadline=jnp.minimum(state.num_steps + (0 if job.resumed else FIRST_WINDOW), limit),
        limit=limit,
        stored=stored,
        stalled_at=unknown,
        history=monitor.blank(job, state.inner),
    )
