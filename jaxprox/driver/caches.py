"""The caches that come from reading a plain function live only inside a solve.

A state outside has those of f as it is written. So it suits `init` and `step`, whose f may change from one
call to the next, and its stored form does not depend on what could be read.
"""

from typing import Any

import jax

from jaxprox.problem.problem import Point, Problem
from jaxprox.solvers.working_sets.state import WorkingState
from jaxprox.stepping.method import Method
from jaxprox.stepping.state import S


def is_point(node: Any) -> bool:
    """Whether a node of a state is a `Point`."""
    return isinstance(node, Point)


def has_caches(node: Any) -> bool:
    """Whether a node of a state is a point with cached products."""
    return is_point(node) and bool(jax.tree.leaves((node.image, node.gradient)))


def without_reading(problem: Problem, state: S) -> S:
    """The state to return."""
    if problem.written is None:
        return state
    written = problem.as_written
    return jax.tree.map(
        lambda node: written.point(node.x) if has_caches(node) else node, state, is_leaf=is_point
    )


def with_reading(problem: Problem, method: Method[S], state: S) -> S:
    """A state from outside, with caches in each point in which this method keeps them."""
    if problem.written is None:
        return state
    expected = jax.eval_shape(lambda: method.init(problem, state.x))

    def filled(like: Any, node: Any) -> Any:
        return problem.point(node.x) if has_caches(like) else node

    def converted(state: Any) -> Any:
        fields = {name: like for name, like in vars(expected).items() if name != "metric"}
        changes = {
            name: jax.tree.map(filled, like, getattr(state, name), is_leaf=is_point)
            for name, like in fields.items()
        }
        if isinstance(state, WorkingState) and state.earlier is not None:
            changes["earlier"] = converted(state.earlier)
        return state.replace(**changes)

    return converted(state)
