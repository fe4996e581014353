"""The options and the behaviour that the two solvers share."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.compat.apply import as_arrays, checked_prox, read_step
from jaxprox.compat.jaxopt.methods import FastSearch, GivenSteps, PlainSearch
from jaxprox.compat.jaxopt.objective import as_data, nonsmooth_part, smooth_part
from jaxprox.compat.jaxopt.state import OptStep, ProxGradState, log
from jaxprox.compat.jaxopt.steps import one_step, whole_run, with_best_method
from jaxprox.driver.arguments import read_job, read_options
from jaxprox.driver.interruptible import interruptibly
from jaxprox.inputs.arrays import as_scalar, as_variable
from jaxprox.inputs.ranges import FINITE, NOT_NAN, POSITIVE, PROPER_FRACTION, Range, Rule, enforce
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, Scalar, is_traced
from jaxprox.problem.loss import Loss
from jaxprox.problem.problem import Problem
from jaxprox.prox.pieces import norms
from jaxprox.results.status import ConvergenceWarning, Status
from jaxprox.stepping.method import Method
from jaxprox.termination.tolerance import Tolerance
from jaxprox.tracing.staging import stage

_COUNT = Range(lambda v: (v >= 0) & (v == np.floor(v)), "a whole number, zero or more")
_RANGES = {"maxiter": _COUNT, "maxls": _COUNT, "tol": NOT_NAN, "decrease_factor": PROPER_FRACTION}
FAILURES = {
    Status.NON_FINITE: "The result is NaN. Check the data, `init_params` and the hyperparameters, and that "
    "`stepsize`, if given, is positive and small enough.",
    Status.LINE_SEARCH_FAILED: "The line search found no step, so the run ended early. Check that `fun` is "
    "smooth with a correct gradient, or give a `stepsize`.",
}


@dataclasses.dataclass(eq=False)
class Solver:
    """JAXopt's options after `fun` and the prox. They are read at each call, so they may be changed."""

    value_and_grad: bool | Callable[..., Any] = False
    has_aux: bool = False
    stepsize: Scalar | Callable[[Array], Scalar] = 0.0
    maxiter: int = 500
    maxls: int = 15
    tol: Scalar = 1e-3
    acceleration: bool = True
    decrease_factor: Scalar = 0.5
    verbose: bool | int = False
    implicit_diff: bool = True
    implicit_diff_solve: Callable[..., Any] | None = None
    jit: bool = True
    unroll: str | bool = "auto"

    def _functions(self) -> tuple[Callable[..., Any], Callable[..., PyTree]]:
        """`fun`, and the prox."""
        raise NotImplementedError

    def __post_init__(self) -> None:
        for name, function in zip(("fun", "prox"), self._functions(), strict=True):
            if not callable(function):
                raise TypeError(f"`{name}` must be a function; got {type(function).__name__}.")
        ranges = _RANGES if callable(self.stepsize) else {**_RANGES, "stepsize": FINITE}
        for name, allowed in ranges.items():
            enforce(Rule(name, allowed, (as_scalar(getattr(self, name), name),)), type(self).__name__)

    def attribute_names(self) -> tuple[str, ...]:
        """The names of the constructor's arguments."""
        return tuple(field.name for field in dataclasses.fields(self))

    def attribute_values(self) -> tuple[Any, ...]:
        """The values of the constructor's arguments."""
        return tuple(getattr(self, name) for name in self.attribute_names())

    def optimality_fun(self, *args: Any, **kwargs: Any) -> PyTree:
        raise NotImplementedError

    def l2_optimality_error(self, params: PyTree, *args: Any, **kwargs: Any) -> Array:
        """The norm of `optimality_fun`, which takes the same arguments."""
        return norms(self.optimality_fun(params, *args, **kwargs))

    @property
    def _searches(self) -> bool:
        return not (callable(self.stepsize) or is_traced(self.stepsize) or self.stepsize > 0)

    def _loss(self, args: Any, kwargs: Any) -> Loss:
        data = as_data((args, kwargs), self.jit)
        return smooth_part(self._functions()[0], self.value_and_grad, self.has_aux, *data)

    def _problem(self, x: PyTree, hyperparams: Any, args: Any, kwargs: Any) -> Problem:
        h = nonsmooth_part(self._functions()[1], hyperparams, x, self.jit)
        return Problem(self._loss(args, kwargs), h)

    def _stepsize_at(self, count: Any) -> Scalar:
        size = self.stepsize(count) if callable(self.stepsize) else self.stepsize
        return read_step(size, "stepsize", type(self).__name__)

    def _method(self) -> Method[Any]:
        if self._searches:
            kind = FastSearch if self.acceleration else PlainSearch
            return kind(increase=1 / self.decrease_factor, verbose=bool(self.verbose))
        start = jnp.zeros((), jnp.int32)
        first = self._stepsize_at(start)
        enforce(Rule("stepsize", POSITIVE, (first,)), type(self).__name__)
        sizes = stage(self._stepsize_at, start)[0] if callable(self.stepsize) else first
        return GivenSteps(sizes, bool(self.acceleration), lipschitz=1 / first, verbose=bool(self.verbose))

    def _run(self, params: PyTree, hyperparams: Any, args: Any, kwargs: Any) -> OptStep:
        x = as_arrays(params)
        tol = as_scalar(self.tol, "tol")
        tolerance = Tolerance(0.0, (jnp if is_traced(tol) else np).clip(tol, 0.0, 1e38))
        adjoint: Any = "implicit" if self.implicit_diff else "unrolled"
        problem = self._problem(x, hyperparams, args, kwargs)
        job = read_job(read_options(self._method(), {}, tolerance, self.maxiter, adjoint), problem, x)
        result, status = interruptibly(whole_run, with_best_method(job).replace(last_iterate=True))
        if not is_traced(status) and (message := FAILURES.get(Status(int(status)))):
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return result

    def _init_state(self, params: PyTree, args: Any, kwargs: Any) -> ProxGradState:
        x = _variable(params)
        one = jnp.ones((), trees.real_dtype(x))
        aux = self._loss(args, kwargs).aux(x) if self.has_aux else None
        velocity = x if self.acceleration else None
        return ProxGradState(jnp.zeros((), jnp.int32), one, jnp.inf * one, aux, velocity, jnp.ones_like(one))

    def _update(self, params: PyTree, state: Any, hyperparams: Any, args: Any, kwargs: Any) -> OptStep:
        x = _variable(params)
        problem = self._problem(x, hyperparams, args, kwargs).bind(x)
        stepsize = None if self._searches else self._stepsize_at(state.iter_num)
        velocity = (x if state.velocity is None else state.velocity) if self.acceleration else None
        state = ProxGradState(state.iter_num, state.stepsize, state.error, None, velocity, state.t)
        result = one_step(problem, x, state, stepsize, 1 / self.decrease_factor)
        if self.verbose:
            log(result.state.iter_num, result.state.error, result.state.stepsize)
        return result

    def _optimality(self, params: PyTree, hyperparams: Any, args: Any, kwargs: Any) -> PyTree:
        x = _variable(params)
        problem = self._problem(x, hyperparams, args, kwargs).bind(x)
        return trees.sub(checked_prox(problem.h, trees.sub(x, problem.gradient(x)), 1.0), x)


def _variable(params: PyTree) -> PyTree:
    return as_variable(as_arrays(params), "params")
