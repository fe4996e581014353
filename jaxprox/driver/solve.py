"""The entry point."""

from typing import Any

from jaxprox.driver.arguments import read_job, read_options
from jaxprox.driver.execute import execute
from jaxprox.driver.interruptible import interruptibly
from jaxprox.driver.outcome import announce
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.problem.problem import Problem
from jaxprox.results.solution import Solution
from jaxprox.solvers.job import Adjoint
from jaxprox.termination.tolerance import Tolerance


def solve(
    f: Any,
    h: Any = None,
    x0: PyTree = None,
    *,
    args: tuple[Any, ...] = (),
    method: Any = "auto",
    rtol: Scalar | None = None,
    atol: Scalar = 0.0,
    xtol: Scalar | None = None,
    max_steps: int = 20_000,
    has_aux: bool = False,
    adjoint: Adjoint = "implicit",
    history: bool = False,
    progress: bool = False,
    throw: bool = False,
    **options: Any,
) -> Solution:
    """Minimises f(x) + h(x). It works under `jit`, `vmap` and both modes of differentiation.

    It stops when the certificate, the norm of an element of ∂F(x), is at most `atol` plus a relative part.
    That part is `rtol` times a scale of the gradient, and is the same test in any units of the variables.

    Args:
        f: A term from `losses`, or any function `f(x, *args)` that gives a real scalar. It may close over
            arrays or tracers. With None there is no smooth term.
        h: A term from `prox`, any sum of convex ones, None, or a pytree of those that is a prefix of x.
        x0: A pytree of real or complex arrays, which may be infeasible. It is optional if the loss knows the
            shape. The `state` of an earlier solution continues that run.
        args: Further arguments of a plain function.
        method: The name of a method, an object from `methods`, or your own with `init` and `step`. A
            named method that is still slow after 1,000 steps may go on in scaled variables, unless you
            pass `scaling=False`.
        rtol: The relative tolerance. Default: 1e-9 in float64 and 1e-6 in float32, or as near as
            rounding allows. The solve also goes on until x seems right to 1e-4, or in float32 to 1e-2. A
            problem with terms that have no prox settles for 100 times the default once progress is slow.
        atol: The absolute tolerance. With `rtol=0.0` it is the only one.
        xtol: The most relative error ‖x − x*‖∞/‖x‖∞. If it is given, Newton corrections estimate the error,
            and `CONVERGED` also needs that estimate, `sol.error`, to be within it.
        max_steps: The most steps that this call takes.
        has_aux: Whether a plain function returns the pair (value, aux).
        adjoint: "implicit" differentiates the exact solution, and gives NaN where it has no derivative.
            "damped" is always finite, converged or not. "unrolled" differentiates `max_steps` steps.
        history: Whether to record each step in arrays of length `max_steps`.
        progress: Whether to show a progress bar. It needs tqdm.
        throw: Whether to raise an error, under `jit` too, unless the solve converged and its derivative is
            certified. Otherwise a concrete result that did not converge gives a `ConvergenceWarning`.
        **options: The options of the named method, such as `scaling`, `lipschitz`, `mu_f` or `restart`.

    Returns:
        The `Solution`. Check `converged` or `status` if the call was traced.

    Examples:
        >>> sol = jaxprox.solve(losses.LeastSquares([[1.0, 0.0], [0.0, 1.0]], [3.0, 0.5]), prox.L1(1.0))
        >>> sol.x.round(4).tolist(), bool(sol.converged)
        ([2.0, 0.0], True)
    """
    problem = Problem(f, h, args=args, has_aux=has_aux)
    flags = {"history": history, "progress": progress, "throw": throw}
    job = read_job(
        read_options(method, options, Tolerance(rtol, atol, xtol), max_steps, adjoint, **flags), problem, x0
    )
    return announce(interruptibly(execute, job), job.throw, job.expected)
