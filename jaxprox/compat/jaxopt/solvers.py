"""The two solvers. They differ in the name and the kind of their second argument."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxprox.compat.jaxopt.base import Solver
from jaxprox.compat.jaxopt.prox import make_prox_from_projection, prox_none
from jaxprox.compat.jaxopt.state import OptStep, ProxGradState
from jaxprox.numerics.dtypes import PyTree


# A dataclass takes the fields of its last base first, which gives JAXopt's order of arguments.
@dataclasses.dataclass(eq=False)
class _WithProx:
    fun: Callable[..., Any]
    prox: Callable[..., PyTree] = prox_none


@dataclasses.dataclass(eq=False)
class _WithProjection:
    fun: Callable[..., Any]
    projection: Callable[..., PyTree]


@dataclasses.dataclass(eq=False)
class ProximalGradient(Solver, _WithProx):
    """Minimises `fun(x, *args, **kwargs)` + h(x), where h is given by its prox.

    Args:
        fun: The smooth function. JAX must be able to trace it.
        prox: A function from `jaxopt.prox`, or your own `prox(x, hyperparams, scaling)`.
        value_and_grad: True if `fun` returns `(value, gradient)`, or a second function that does.
        has_aux: Whether the value comes as the pair `(value, aux)`.
        stepsize: A positive step size, or a function of the step number that gives one. Otherwise a line
            search finds it.
        maxiter: The most steps that `run` takes.
        maxls: No effect: the line search goes on until a step passes.
        tol: `run` stops when the norm of an element of ∂F(x) is at most this.
        acceleration: Whether to use momentum.
        decrease_factor: The factor on the step size after a rejected trial.
        verbose: Whether to print a line for each step.
        implicit_diff: True differentiates the exact solution, and False the steps taken.
        implicit_diff_solve: No effect: the linear system is solved by checked conjugate gradients.
        jit: The solver is always compiled. With False, Python numbers among the data reach `fun` as they are.
        unroll: No effect: `implicit_diff` decides.

    Examples:
        >>> from jaxprox.compat import jaxopt
        >>> solver = jaxopt.ProximalGradient(lambda x, b: 0.5 * jnp.sum((x - b) ** 2), jaxopt.prox.prox_lasso)
        >>> params, state = solver.run(jnp.zeros(2), hyperparams_prox=1.0, b=jnp.array([3.0, 0.5]))
        >>> params.round(2).tolist(), bool(state.error <= solver.tol)
        ([2.0, 0.0], True)
    """

    def _functions(self) -> tuple[Callable[..., Any], Callable[..., PyTree]]:
        return self.fun, self.prox

    def run(self, init_params: PyTree, hyperparams_prox: Any = None, *args: Any, **kwargs: Any) -> OptStep:
        """Solves from `init_params`. The further arguments go to `fun`."""
        return self._run(init_params, hyperparams_prox, args, kwargs)

    def init_state(
        self, init_params: PyTree, hyperparams_prox: Any, *args: Any, **kwargs: Any
    ) -> ProxGradState:
        """The state before the first `update`."""
        return self._init_state(init_params, args, kwargs)

    def update(
        self, params: PyTree, state: ProxGradState, hyperparams_prox: Any, *args: Any, **kwargs: Any
    ) -> OptStep:
        """Takes one step. The data may change from one call to the next."""
        return self._update(params, state, hyperparams_prox, args, kwargs)

    def optimality_fun(self, sol: PyTree, hyperparams_prox: Any, *args: Any, **kwargs: Any) -> PyTree:
        """prox(x − ∇f(x)) − x at x = `sol`, which is zero at a solution."""
        return self._optimality(sol, hyperparams_prox, args, kwargs)


@dataclasses.dataclass(eq=False)
class ProjectedGradient(Solver, _WithProjection):
    """Minimises `fun(x, *args, **kwargs)` over a set. The other options are those of `ProximalGradient`.

    Args:
        fun: The smooth function. JAX must be able to trace it.
        projection: A function from `jaxopt.projection`, or your own `projection(x, hyperparams)`.

    Examples:
        >>> from jaxprox.compat import jaxopt
        >>> box = jaxopt.projection.projection_box
        >>> solver = jaxopt.ProjectedGradient(lambda x: jnp.sum((x - 3) ** 2), box)
        >>> solver.run(jnp.zeros(2), hyperparams_proj=(0.0, 1.0)).params.tolist()
        [1.0, 1.0]
    """

    def _functions(self) -> tuple[Callable[..., Any], Callable[..., PyTree]]:
        return self.fun, make_prox_from_projection(self.projection)

    def run(self, init_params: PyTree, hyperparams_proj: Any = None, *args: Any, **kwargs: Any) -> OptStep:
        """Solves from `init_params`. The further arguments go to `fun`."""
        return self._run(init_params, hyperparams_proj, args, kwargs)

    def init_state(
        self, init_params: PyTree, hyperparams_proj: Any = None, *args: Any, **kwargs: Any
    ) -> ProxGradState:
        """The state before the first `update`."""
        return self._init_state(init_params, args, kwargs)

    def update(
        self, params: PyTree, state: ProxGradState, hyperparams_proj: Any = None, *args: Any, **kwargs: Any
    ) -> OptStep:
        """Takes one step. The data may change from one call to the next."""
        return self._update(params, state, hyperparams_proj, args, kwargs)

    def optimality_fun(self, sol: PyTree, hyperparams_proj: Any, *args: Any, **kwargs: Any) -> PyTree:
        """projection(x − ∇f(x)) − x at x = `sol`, which is zero at a solution."""
        return self._optimality(sol, hyperparams_proj, args, kwargs)
