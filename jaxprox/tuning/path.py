"""A warm-started sequence of solves."""

import inspect
from collections.abc import Callable
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.driver.arguments import is_state, read_job, read_options
from jaxprox.driver.outcome import announce
from jaxprox.driver.sequence import Scan, Solve, in_sequence
from jaxprox.driver.solve import solve
from jaxprox.inputs.arrays import as_array, read_variable
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, in_precision, is_inexact, is_traced
from jaxprox.problem.problem import Problem
from jaxprox.problem.term import Term
from jaxprox.results.solution import Solution
from jaxprox.results.status import Status
from jaxprox.solvers.job import Job
from jaxprox.termination.tolerance import Tolerance
from jaxprox.tracing.devices import vary
from jaxprox.tracing.staging import Staged, separate_axes, stage

_FLAGS = ("history", "progress", "throw")


def _read_values(values: PyTree) -> tuple[PyTree, int]:
    if isinstance(values, range) or (isinstance(values, list | tuple) and all(map(jnp.isscalar, values))):
        values = as_array(values, "values")
    values = read_variable(values, "values")
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(values)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        shapes = jax.tree.map(jnp.shape, values)
        raise ValueError(
            f"`values` must have one leading axis, not empty, to run along; got the shape {shapes}."
        )
    return values, lengths.pop()[0]


def read_path(
    owner: str, f: Any, make_h: Callable[[Any], Any], values: PyTree, x0: PyTree, options: dict[str, Any]
) -> tuple[Job, Staged, PyTree]:
    """The checked arguments of the function `owner`: the first job, `make_h` as a program, and the values."""
    if isinstance(make_h, Term) or not callable(make_h):
        raise TypeError(
            f"`make_h` must be a function from a value to a term; got {type(make_h).__name__}. "
            "Pass `prox.L1`, say, or `lambda w: prox.ElasticNet(w, 0.1)`."
        )
    if "h" in options:
        raise TypeError(f"`h` is not an argument of `{owner}`. Have `make_h` return the whole term.")
    call = inspect.signature(solve).bind(f, **options)
    call.apply_defaults()
    given = call.arguments
    values, count = _read_values(values)
    # Making each term checks each value. For traced values that is left to the run.
    known = values if is_traced(values) else jax.tree.map(np.asarray, values)
    terms = [make_h(jax.tree.map(itemgetter(i), known)) for i in range(1 if is_traced(values) else count)]
    problem = Problem(f, terms[0], args=given["args"], has_aux=given["has_aux"])
    tolerance, flags = (
        Tolerance(given["rtol"], given["atol"], given["xtol"]),
        {name: given[name] for name in _FLAGS},
    )
    job = read_options(
        given["method"], given["options"], tolerance, given["max_steps"], given["adjoint"], **flags
    )
    if is_state(x0, problem, job.method):
        raise TypeError("`x0` is a state, and a path cannot continue from one. Pass `sol.x`.")
    job = read_job(job, problem, x0)
    real = trees.real_dtype(job.start)
    values = jax.tree.map(lambda leaf: in_precision(leaf, real) if is_inexact(leaf) else leaf, values)
    example = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], jnp.result_type(leaf)), values)
    make_term, _ = stage(lambda value: Problem(job.problem.f, make_h(value)).h.bind(job.start), example)
    return job, make_term, values


def advance(solve: Solve, job: Job) -> tuple[PyTree, Solution]:
    """The start of the next solve along a path, and the solution of this one."""
    solution = solve(job)
    usable = (solution.status == Status.CONVERGED.value) | (solution.status == Status.MAX_STEPS.value)
    usable |= solution.status == Status.PRECISION_LIMIT.value
    x = solution.x if job.adjoint == "unrolled" else lax.stop_gradient(solution.x)
    return trees.where(usable, x, job.start), solution


def _follow(scan: Scan, job: Job, make_term: Staged, values: PyTree) -> Solution:
    def fit(solve: Solve, start: PyTree, place: Array) -> tuple[PyTree, Solution]:
        h = make_term(
            jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, place, keepdims=False), values)
        )
        return advance(solve, job.replace(problem=job.problem.replace(h=h), start=start))

    first = vary(job.start, separate_axes((job, make_term, values)))
    return scan(fit, first, len(jax.tree.leaves(values)[0]))[1]


def path(f: Any, make_h: Callable[[Any], Any], values: PyTree, x0: PyTree = None, **options: Any) -> Solution:
    """Solves for `make_h(value)` at each of `values` in turn, each time from the solution before.

    It works under `jit`, `vmap` and differentiation. For a sparse model, go from large weights to small.

    Args:
        f: The smooth term, as for `solve`.
        make_h: A function from one value to a term, such as `prox.L1`.
        values: An array, or a pytree of arrays, whose leading axis is the path.
        x0: The start of the first solve.
        **options: The keyword arguments of `solve`. They hold for each solve.

    Returns:
        A `Solution` whose fields have the path as their leading axis.

    Examples:
        >>> f = losses.LeastSquares([[1.0, 0.0], [0.0, 1.0]], [3.0, 0.5])
        >>> jaxprox.path(f, prox.L1, [3.0, 1.0, 0.25]).x.round(4).tolist()
        [[0.0, 0.0], [2.0, 0.0], [2.75, 0.25]]
    """
    job, make_term, values = read_path("path", f, make_h, values, x0, options)
    return announce(in_sequence(_follow, job, make_term, values), job.throw, job.expected)
