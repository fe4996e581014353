"""Checking the arguments of a solve, before anything is compiled."""

import difflib
import inspect
from typing import Any, get_args

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox.detection.detect import with_sparse_layouts
from jaxprox.driver.state import SolverState
from jaxprox.inputs.arrays import as_array, as_flag
from jaxprox.methods import _ALL_BY_NAME, Auto, Newton
from jaxprox.numerics.dtypes import PyTree, is_traced
from jaxprox.problem.problem import Problem
from jaxprox.problem.term import needs_splitting
from jaxprox.problem.variable import warn_if_kept_real
from jaxprox.results.solution import Solution
from jaxprox.solvers import progress_bar
from jaxprox.solvers.adapter import Adapter, has_state_fields
from jaxprox.solvers.augmented_lagrangian.state import SplitState
from jaxprox.solvers.augmented_lagrangian.subproblems import check_method
from jaxprox.solvers.job import Adjoint, Job
from jaxprox.solvers.newton.state import NewtonState
from jaxprox.stepping.method import Method
from jaxprox.stepping.state import State
from jaxprox.termination.tolerance import Tolerance

_MOST_STEPS = 2**30  # so that counts stay within int32
_MOST_KEPT = 10**8  # steps for which a history or a tape is allocated
_STATES = State, SplitState, NewtonState
_GENERAL = ["args", "rtol", "atol", "xtol", "max_steps", "has_aux", "adjoint", "history", "progress", "throw"]
_ELSEWHERE = {"stepsize": "lipschitz", "step_size": "lipschitz", "verbose": "progress", "callback": "history"}
"""Our nearest names for the options of other solvers."""


def _suggestion(name: Any, known: list[str]) -> str:
    name = str(name).lower().replace("-", "_")
    close = difflib.get_close_matches(_ELSEWHERE.get(name, name), known, n=1)
    return f"Did you mean {close[0]!r}? " if close else ""


def _read_method(method: Any, options: dict[str, Any]) -> Method[Any]:
    """A method object, from a name with options or from an object."""
    if isinstance(method, str):
        if method not in _ALL_BY_NAME:
            names = list(_ALL_BY_NAME)
            raise ValueError(
                f"Unknown `method` {method!r}. {_suggestion(method, names)}Choose from {', '.join(names)}."
            )
        known = list(inspect.signature(_ALL_BY_NAME[method]).parameters) if options else []
        for name in options.keys() - known:
            others = [
                other for other, kind in _ALL_BY_NAME.items() if name in inspect.signature(kind).parameters
            ]
            hint = f"It belongs to {', '.join(others)}. " if others else _suggestion(name, known + _GENERAL)
            raise TypeError(
                f"`{name}` is not an option of method {method!r}. {hint}Its options: {', '.join(known)}."
            )
        return _ALL_BY_NAME[method](**options)
    if isinstance(method, type) or not all(
        callable(getattr(method, name, None)) for name in ("init", "step")
    ):
        raise TypeError(
            f"`method` must be a name, or an object with `init` and `step`; got {method!r}. "
            "If it is a class, call it."
        )
    if options:
        raise TypeError(
            f"The options {', '.join(options)} cannot go with a `method` object. "
            "Pass them to its constructor."
        )
    return method if isinstance(method, Method) else Adapter(method)


def _is_bare_name(method: Any, options: dict[str, Any]) -> bool:
    """Whether the user named a published method, and gave no option that refers to the unscaled variables."""
    tied = any(options.get(name) is not None for name in ("scaling", "lipschitz", "mu_f", "mu_h"))
    return isinstance(method, str) and method != "auto" and not tied


def _read_steps(max_steps: Any, needed_by: str | None) -> tuple[Any, int | None]:
    steps = as_array(max_steps, "max_steps")
    if is_traced(steps) and not steps.ndim:
        if needed_by:
            raise ValueError(f"`max_steps` must be a Python integer with {needed_by}; got a traced value.")
        return jnp.clip(steps, 0, _MOST_STEPS).astype(jnp.int32), None
    if steps.ndim or steps.dtype.kind in "bc" or not (steps >= 0 and steps == np.floor(steps)):
        raise ValueError(f"`max_steps` must be a whole number, zero or more; got {max_steps!r}.")
    count = int(min(float(steps), _MOST_STEPS))
    if needed_by and count > _MOST_KEPT:
        raise ValueError(
            f"`max_steps` sets the length of arrays with {needed_by}; got {max_steps!r}. Lower it."
        )
    return np.int32(count), count if needed_by else None


def is_state(x0: PyTree, problem: Problem, method: Method[Any]) -> bool:
    """Whether `x0` is a state to go on from, and not a variable."""
    if isinstance(x0, Solution):
        raise TypeError(
            "`x0` is a Solution. Pass `sol.x` to start from it, or `sol.state` to continue its run."
        )
    if isinstance(x0, SolverState):
        raise TypeError(
            "`x0` is the state of a Solver. Pass its `x` to start from it, or the `state` of its `solution` "
            "to continue its run."
        )
    if not isinstance(method, Adapter):
        return isinstance(x0, _STATES)
    owned = method.owns(problem, x0)
    if isinstance(x0, _STATES) and not owned:
        raise ValueError(
            f"`x0` is a {type(x0).__name__} that does not belong to this method and problem. "
            "Pass the arguments of the earlier solve, or `sol.x` to start afresh from it."
        )
    return owned


def _fits(problem: Problem, x0: PyTree) -> bool:
    try:
        problem.prepare(x0)
    except Exception:  # `f` may raise anything on a variable that it was not written for
        return False
    return True


def _prepare_afresh(problem: Problem, x0: PyTree) -> tuple[Problem, PyTree]:
    """`problem.prepare`, with a plain error for the state of another method than the one given."""
    try:
        return problem.prepare(x0)
    except Exception as error:
        if has_state_fields(x0) and _fits(problem, x0.x):
            raise TypeError(
                "`x0` does not fit the problem, but `x0.x` does. If it is the state of your own method, "
                "pass the same `method` again, or pass `sol.x`."
            ) from error
        raise


def read_options(
    method: Any,
    options: dict[str, Any],
    tolerance: Tolerance,
    max_steps: Any,
    adjoint: Adjoint,
    **flags: Any,
) -> Job:
    """A job that has no problem and no start yet. `options` are those of a named method."""
    bare_name, method = _is_bare_name(method, options), _read_method(method, options)
    if adjoint not in get_args(Adjoint):
        raise ValueError(f'`adjoint` must be "implicit", "damped" or "unrolled"; got {adjoint!r}.')
    if adjoint == "unrolled" and isinstance(method, Newton):
        raise ValueError('Newton\'s steps cannot be unrolled. Use `adjoint="implicit"` or "damped".')
    if adjoint == "unrolled" and tolerance.xtol is not None:
        raise ValueError('`xtol` needs Newton steps, which cannot be unrolled. Use `adjoint="implicit"`.')
    flags = {name: as_flag(flag, name) for name, flag in flags.items()}
    if flags.get("progress"):
        progress_bar.require()
    unrolled = '`adjoint="unrolled"`' if adjoint == "unrolled" else None
    needed_by = "`history=True`" if flags.get("history") else unrolled
    max_steps, length = _read_steps(max_steps, needed_by)
    # A user who studies the steps gets the published ones.
    counts_steps = needed_by or (not is_traced(tolerance.rtol) and tolerance.rtol == 0)
    flags["scales_late"] = bare_name and not counts_steps
    flags["given_tolerance"] = tolerance.rtol is not None or is_traced(tolerance.atol) or bool(tolerance.atol)
    absent: Any = None
    return Job(absent, method, None, tolerance, max_steps, adjoint=adjoint, length=length, **flags)


def _check_state(state: Any, problem: Problem, x: PyTree, method: Method[Any], adjoint: Adjoint) -> None:
    if jax.tree.leaves(x)[0].dtype != jax.tree.leaves(state.x)[0].dtype:
        raise ValueError(
            "`x0` is a state in another precision than the data. Pass `sol.x` to start afresh from it."
        )
    newton = isinstance(state, NewtonState)
    if (newton and type(method) is not Auto) != isinstance(method, Newton) or (
        newton and adjoint == "unrolled"
    ):
        raise ValueError(
            f"`x0` is a {type(state).__name__}, which does not belong to this method. "
            "Pass the `method` of the earlier solve, or `sol.x` to start afresh from it."
        )
    if newton:
        Newton().check(problem)
    elif not isinstance(method, Adapter) and isinstance(state, SplitState) != needs_splitting(problem):
        raise ValueError(
            "`x0` is a state of another kind of problem: just one of the two has terms that are split off. "
            "Pass `sol.x` to start afresh from it."
        )


def posed(job: Job, problem: Problem, x0: PyTree) -> Job:
    """The job for this problem and this start, with both terms bound to the shape of x."""
    method, resumed = job.method, is_state(x0, problem, job.method)
    problem, x = problem.prepare(x0.x) if resumed else _prepare_afresh(problem, x0)
    if resumed:
        _check_state(x0, problem, x, method, job.adjoint)
    if needs_splitting(problem):
        jax.eval_shape(lambda x: check_method(method, problem.split(x)), x)
    else:
        method.check(problem)
    if isinstance(method, Adapter):  # it holds the object's state, and the run starts afresh around that
        method = method.bind(problem, x).replace(earlier=x0 if resumed else None)
        return job.replace(problem=problem, method=method, start=x)
    return job.replace(problem=with_sparse_layouts(problem, x), start=x0 if resumed else x, resumed=resumed)


def read_job(job: Job, problem: Problem, x0: PyTree) -> Job:
    """`posed`, at the start of a solve, where it also warns of a start that is likely to be a mistake."""
    job = posed(job, problem, x0)
    warn_if_kept_real(job.problem.f, job.x0)
    return job
