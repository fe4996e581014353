"""JAXopt's `LBFGSB`, on the steps of PANOC."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.compat.apply import as_arrays, checked_prox
from jaxprox.compat.jaxopt.base import FAILURES
from jaxprox.compat.jaxopt.derivative import as_minimiser
from jaxprox.compat.jaxopt.objective import as_data, smooth_part
from jaxprox.compat.jaxopt.state import OptStep, log
from jaxprox.driver.arguments import read_job, read_options
from jaxprox.driver.execute import execute
from jaxprox.driver.interruptible import interruptibly
from jaxprox.inputs.arrays import as_scalar, as_variable
from jaxprox.methods.panoc import PANOC, PANOCState
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, Scalar, is_traced
from jaxprox.problem.problem import Problem
from jaxprox.prox import Box
from jaxprox.prox.pieces import norms
from jaxprox.results.status import ConvergenceWarning, Status
from jaxprox.solvers.job import Job
from jaxprox.solvers.protocol import Run
from jaxprox.termination.tolerance import Tolerance


class LbfgsbState(NamedTuple):
    """The state of `LBFGSB`.

    Attributes:
        iter_num: The steps taken.
        value: `fun` at the parameters.
        grad: Its gradient there.
        stepsize: The step size of the projected gradient steps.
        error: ‖projection(x − grad) − x‖∞. Compare it with `tol`.
        aux: What `fun` returns beside its value.
        failed_linesearch: Whether the line search found no step.
        num_fun_eval: The trials, each of which evaluates `fun` and its gradient.
        num_grad_eval: The same.
        num_linesearch_iter: The same.
        panoc: The state of `methods.PANOC`. It stands for JAXopt's histories and `theta`.
    """

    iter_num: Array
    value: Array
    grad: PyTree
    stepsize: Array
    error: Array
    aux: Any
    failed_linesearch: Array
    num_fun_eval: Array
    num_grad_eval: Array
    num_linesearch_iter: Array
    panoc: PANOCState


def _optimality(problem: Problem, x: PyTree, gradient: PyTree) -> PyTree:
    return trees.sub(checked_prox(problem.h, trees.sub(x, gradient), 1.0), x)


def _reported(problem: Problem, x: PyTree, state: PANOCState) -> OptStep:
    point, state = problem.point(x), lax.stop_gradient(state)
    value, gradient = problem.smooth_value(point), problem.gradient_at(point)
    error = lax.stop_gradient(trees.largest(trees.modulus(_optimality(problem, x, gradient))))
    failed, trials = state.status == Status.LINE_SEARCH_FAILED.value, (state.num_trials,) * 3
    found = state.num_steps, value, gradient, 1 / state.lipschitz, error, problem.f.aux(x), failed
    return OptStep(x, LbfgsbState(*found, *trials, state))


@jax.jit
def _whole_run(job: Job, run: Run | None) -> tuple[OptStep, Array]:
    solution = execute(lax.stop_gradient(job), run)
    # A JAXopt program has no status to read, and expects NaN.
    x = trees.scale(jnp.where(solution.status == Status.NON_FINITE.value, jnp.nan, 1), solution.x)
    x = as_minimiser(job.problem, x, solution.state.lipschitz, job.max_steps)
    return _reported(job.problem, x, solution.state), solution.status


@jax.jit
def _first_state(method: PANOC, problem: Problem, x: PyTree) -> LbfgsbState:
    return _reported(problem, x, method.init(problem, x)).state


@jax.jit
def _one_step(method: PANOC, problem: Problem, x: PyTree, state: PANOCState) -> OptStep:
    frozen, x = lax.stop_gradient((problem, x))
    state = method.step(frozen, state.replace(point=frozen.point(x)))
    return _reported(problem, as_minimiser(problem, state.x, state.lipschitz, 1), state)


@dataclasses.dataclass(eq=False)
class LBFGSB:
    """Minimises `fun(x, *args, **kwargs)` within bounds, with the arguments of JAXopt's class.

    It takes the steps of `methods.PANOC`, whose directions come from L-BFGS on the free variables. The
    options that tune JAXopt's line search and first matrix have no effect, and the derivative is always the
    implicit one.

    Args:
        fun: The smooth function. JAX must be able to trace it.
        value_and_grad: True if `fun` returns `(value, gradient)`, or a second function that does.
        has_aux: Whether the value comes as the pair `(value, aux)`.
        maxiter: The most steps that `run` takes.
        tol: `run` stops when the norm of the projected gradient is at most this.
        history_size: The number of pairs that L-BFGS keeps.
        verbose: Whether to print a line at the end of `run`, and for each `update`.

    Examples:
        >>> from jaxprox.compat import jaxopt
        >>> solver = jaxopt.LBFGSB(lambda x: jnp.sum((x - jnp.array([3.0, 0.5])) ** 2))
        >>> solver.run(jnp.zeros(2), bounds=(jnp.zeros(2), jnp.ones(2))).params.round(3).tolist()
        [1.0, 0.5]
    """

    fun: Callable[..., Any]
    value_and_grad: bool | Callable[..., Any] = False
    has_aux: bool = False
    maxiter: int = 50
    tol: Scalar = 1e-3
    stepsize: Scalar | Callable[[Array], Scalar] = 0.0
    linesearch: str = "zoom"
    linesearch_init: str = "increase"
    stop_if_linesearch_fails: bool = False
    condition: Any = None
    maxls: int = 30
    decrease_factor: Any = None
    increase_factor: float = 1.5
    max_stepsize: float = 1.0
    min_stepsize: float = 1e-6
    theta: float = 1.0
    history_size: int = 10
    use_gamma: bool = True
    implicit_diff: bool = True
    implicit_diff_solve: Callable[..., Any] | None = None
    jit: bool = True
    unroll: str | bool = "auto"
    verbose: bool | int = False

    def _problem(self, params: PyTree, bounds: Any, args: Any, kwargs: Any) -> tuple[Problem, PyTree]:
        x = as_variable(as_arrays(params.params if isinstance(params, OptStep) else params), "params")
        f = smooth_part(self.fun, self.value_and_grad, self.has_aux, *as_data((args, kwargs), self.jit))
        return Problem(f, None if bounds is None else Box(*as_arrays(tuple(bounds)))).bind(x), x

    def _logged(self, result: OptStep) -> OptStep:
        if self.verbose:
            log(result.state.iter_num, result.state.error, result.state.stepsize)
        return result

    def run(self, init_params: PyTree, bounds: Any = None, *args: Any, **kwargs: Any) -> OptStep:
        """Solves from `init_params`, within `bounds = (lower, upper)`. The further arguments go to `fun`."""
        tol = as_scalar(self.tol, "tol")
        tolerance = Tolerance(0.0, (jnp if is_traced(tol) else np).clip(tol, 0.0, 1e38))
        options = read_options(PANOC(memory=self.history_size), {}, tolerance, self.maxiter, "implicit")
        job = read_job(options, *self._problem(init_params, bounds, args, kwargs))
        result, status = interruptibly(_whole_run, job.replace(last_iterate=True))
        if not is_traced(status) and (message := FAILURES.get(Status(int(status)))):
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self._logged(result)

    def init_state(self, init_params: PyTree, bounds: Any = None, *args: Any, **kwargs: Any) -> LbfgsbState:
        """The state before the first `update`."""
        return _first_state(
            PANOC(memory=self.history_size), *self._problem(init_params, bounds, args, kwargs)
        )

    def update(
        self, params: PyTree, state: LbfgsbState, bounds: Any = None, *args: Any, **kwargs: Any
    ) -> OptStep:
        """Takes one step. The data may change from one call to the next."""
        problem, x = self._problem(params, bounds, args, kwargs)
        return self._logged(_one_step(PANOC(memory=self.history_size), problem, x, state.panoc))

    def optimality_fun(self, sol: PyTree, bounds: Any = None, *args: Any, **kwargs: Any) -> PyTree:
        """projection(x − ∇f(x)) − x at x = `sol`, which is zero at a solution. Without bounds it is ∇f(x)."""
        problem, x = self._problem(sol, bounds, args, kwargs)
        gradient = problem.gradient(x)
        return gradient if bounds is None else _optimality(problem, x, gradient)

    def l2_optimality_error(self, params: PyTree, *args: Any, **kwargs: Any) -> Array:
        """The norm of `optimality_fun`, which takes the same arguments."""
        return norms(self.optimality_fun(params, *args, **kwargs))
