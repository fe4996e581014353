"""JAXopt's solvers for quadratic programmes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox import linops, losses, prox
from jaxprox.compat.apply import as_arrays
from jaxprox.compat.jaxopt.objective import as_data
from jaxprox.compat.jaxopt.state import BoxOSQPState, KKTSolution, OptStep, OSQPState
from jaxprox.compat.programmes import solve_programme
from jaxprox.inputs.arrays import as_variable
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, Scalar, full_precision, is_traced
from jaxprox.problem.problem import Problem
from jaxprox.prox.pieces import norms
from jaxprox.results.status import Status

Matvec = Callable[[Any, PyTree], PyTree]


def _product(matvec: Matvec | None, params: Any, x: PyTree) -> PyTree:
    """Without a `matvec`, `params` has a matrix for each leaf of x."""
    params = as_data(params, numbers=False)
    return jax.tree.map(jnp.dot, params, x) if matvec is None else matvec(params, x)


def _is_matrix(matvec: Matvec | None, x: PyTree) -> bool:
    return matvec is None and getattr(x, "ndim", None) == 1


class _Rows(NamedTuple):
    """The constraints lower ≤ matvec(params, x) ≤ upper."""

    matvec: Matvec | None
    params: Any
    lower: PyTree
    upper: PyTree

    def at(self, x: PyTree) -> PyTree:
        return _product(self.matvec, self.params, x)

    def clipped(self, x: PyTree) -> PyTree:
        return jax.tree.map(jnp.clip, self.at(x), self.lower, self.upper)

    def transposed(self, x: PyTree, y: PyTree) -> PyTree:
        return jax.vjp(self.at, x)[1](y)[0]

    def as_term(self, x: PyTree) -> prox.LinearConstraint:
        """The constraint on the entries of x in one vector."""
        (vector, tree), like = trees.flatten(x), jax.eval_shape(self.at, x)
        bounds = (
            trees.flatten(jax.tree.map(lambda z, own: jnp.broadcast_to(own, z.shape), like, side))[0]
            for side in (self.lower, self.upper)
        )
        if _is_matrix(self.matvec, x):
            return prox.LinearConstraint(self.params, *bounds)
        operator = linops.FromFunction(lambda v: trees.flatten(self.at(tree(v)))[0], vector.shape)
        return prox.LinearConstraint(operator, *bounds)


class _Statuses:
    UNSOLVED: ClassVar[int] = 0
    SOLVED: ClassVar[int] = 1
    DUAL_INFEASIBLE: ClassVar[int] = 2
    PRIMAL_INFEASIBLE: ClassVar[int] = 3


@dataclasses.dataclass(eq=False)
class BoxOSQP(_Statuses):
    """Minimises ½xᵀQx + cᵀx subject to Ax = z and l ≤ z ≤ u, with the arguments of JAXopt's class.

    The status is `SOLVED` if `jaxprox.solve` converges. A `tol` below its default `rtol` takes that one's
    place. Each of the `maxiter` iterations allows ten steps. The options that tune ADMM have no effect, and
    the derivative is always the implicit one.

    Args:
        matvec_Q: A function `matvec_Q(params_Q, x)`. By default `params_Q` has a matrix for each leaf of x.
        matvec_A: Likewise for A.
        fun: A convex quadratic `fun(x, params_obj)`, in place of the pair `params_obj = (params_Q, c)`.
        check_primal_dual_infeasability: Unless this is False, a programme without a solution raises a
            `ValueError` if `jit` is False. The status shows such a programme in any case.
    """

    matvec_Q: Matvec | None = None
    matvec_A: Matvec | None = None
    fun: Callable[[PyTree, Any], Array] | None = None
    check_primal_dual_infeasability: str | bool = "auto"
    sigma: float = 1e-6
    momentum: float = 1.6
    eq_qp_solve: str = "cg"
    rho_start: float = 0.1
    rho_min: float = 1e-6
    rho_max: float = 1e6
    stepsize_updates_frequency: int = 10
    primal_infeasible_tol: float = 1e-3
    dual_infeasible_tol: float = 1e-3
    maxiter: int = 4000
    tol: Scalar = 1e-3
    termination_check_frequency: int = 5
    verbose: bool | int = False
    implicit_diff: bool = True
    implicit_diff_solve: Callable[..., Any] | None = None
    jit: bool = True
    unroll: str | bool = "auto"

    def __post_init__(self) -> None:
        if self.fun is not None and self.matvec_Q is not None:
            raise ValueError("Pass `fun` or `matvec_Q`, but not both.")

    def _objective(self, params_obj: Any, x: PyTree) -> Array:
        if self.fun is not None:
            return self.fun(x, as_data(params_obj, numbers=False))
        Q, c = params_obj
        return trees.inner(x, _product(self.matvec_Q, Q, x)) / 2 + trees.inner(as_arrays(c), x)

    def _variable(self, x: PyTree, params_obj: Any) -> PyTree:
        if params_obj is None and self.fun is None:
            raise ValueError("`params_obj` must be the pair (Q, c).")
        if x is None and self.fun is not None:
            raise ValueError(
                "`fun` does not show the shape of x. Pass `init_params`, or an `init_x` to make them."
            )
        given = as_arrays(params_obj[1] if x is None else x)
        variable = jax.tree.map(lambda leaf: as_variable(leaf, "x"), given)
        return trees.zeros_like(variable) if x is None else variable

    def _dual_residual(self, x: PyTree, params_obj: Any, blocks: list[_Rows], ys: list[PyTree]) -> PyTree:
        forces = (rows.transposed(x, y) for rows, y in zip(blocks, ys, strict=True))
        return functools.reduce(trees.add, forces, jax.grad(self._objective, 1)(params_obj, x))

    def _solved(self, x: PyTree, params_obj: Any, blocks: list[_Rows]) -> tuple[PyTree, list[PyTree], Any]:
        """x, the multipliers of each block, and a state whose `primal_residuals` has an entry for each."""
        x = self._variable(x, params_obj)
        vector, tree = trees.flatten(x)
        if self.fun is None and _is_matrix(self.matvec_Q, x):
            f: Any = losses.Quadratic(*params_obj)
        else:
            f = lambda v: self._objective(params_obj, tree(v))  # noqa: E731
        problem = Problem(f, sum(rows.as_term(x) for rows in blocks))
        solution = solve_programme(problem, vector, "auto", self.tol, self.maxiter)
        x = tree(solution.x)
        ys = [trees.flatten(rows.at(x))[1](y) for rows, y in zip(blocks, solution.dual, strict=True)]
        endings = Status.CONVERGED, Status.UNBOUNDED, Status.INFEASIBLE
        codes = self.SOLVED, self.DUAL_INFEASIBLE, self.PRIMAL_INFEASIBLE
        status = jnp.select([solution.status == own.value for own in endings], codes, self.UNSOLVED)
        if (
            self.check_primal_dual_infeasability
            and not (self.jit or is_traced(status))
            and status > self.SOLVED
        ):
            raise ValueError("Primal infeasible." if status == self.PRIMAL_INFEASIBLE else "Dual infeasible.")
        primal = [trees.sub(rows.at(x), rows.clipped(x)) for rows in blocks]
        primal, dual = lax.stop_gradient((primal, self._dual_residual(x, params_obj, blocks, ys)))
        error = jnp.max(jnp.abs(trees.flatten((primal, dual))[0]))
        return x, ys, BoxOSQPState(solution.num_steps, error, status, primal, dual, self.rho_start, None)

    def _rows(self, params_eq: Any, params_ineq: Any) -> _Rows:
        if params_ineq is None:
            raise ValueError("`params_ineq` must be the pair (l, u).")
        return _Rows(self.matvec_A, params_eq, *params_ineq)

    def init_params(self, init_x: PyTree, params_obj: Any, params_eq: Any, params_ineq: Any) -> KKTSolution:
        """A start at `init_x`, or at zero if that is None."""
        x = self._variable(init_x, params_obj)
        z = self._rows(params_eq, params_ineq).clipped(x)
        return _box_solution(x, z, trees.zeros_like(z))

    def init_state(
        self, init_params: KKTSolution, params_obj: Any, params_eq: Any, params_ineq: Any
    ) -> BoxOSQPState:
        """The state for a first `update`."""
        (dual, _), primal, _ = self.optimality_fun(init_params, params_obj, params_eq, params_ineq)
        count, error = jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, trees.real_dtype(dual))
        return BoxOSQPState(count, error, jnp.asarray(self.UNSOLVED), primal, dual, self.rho_start, None)

    def update(
        self, params: KKTSolution, state: BoxOSQPState, params_obj: Any, params_eq: Any, params_ineq: Any
    ) -> OptStep:
        """A whole solve from `params`, which counts as one iteration."""
        params, new = self.run(params, params_obj, params_eq, params_ineq)
        return OptStep(params, new._replace(iter_num=state.iter_num + 1))

    @full_precision()
    def run(
        self, init_params: Any = None, params_obj: Any = None, params_eq: Any = None, params_ineq: Any = None
    ) -> OptStep:
        """Solves for `params_obj = (Q, c)`, `params_eq = A` and `params_ineq = (l, u)`.

        Returns:
            The pair (params, state). `params.primal` is (x, z), `params.dual_eq` has the multipliers of
            Ax = z, and `params.dual_ineq` those of the upper and of the lower bounds.
        """
        rows = self._rows(params_eq, params_ineq)
        x, (y,), state = self._solved(None if init_params is None else init_params[0][0], params_obj, [rows])
        # An active row is at its bound, and its derivative is that of Ax, however Ax was rounded.
        z = trees.with_derivatives(lax.stop_gradient(rows.clipped(x)), rows.at(x))
        return OptStep(_box_solution(x, z, y), state._replace(primal_residuals=state.primal_residuals[0]))

    @full_precision()
    def optimality_fun(
        self, params: KKTSolution, params_obj: Any, params_eq: Any, params_ineq: Any
    ) -> KKTSolution:
        """The gradient of the Lagrangian in (x, z), then Ax − z, then each multiplier times its slack."""
        (x, z), y, (mu, phi) = as_arrays(params)
        rows = self._rows(params_eq, params_ineq)

        def slackness(z: PyTree) -> PyTree:
            return _slackness(mu, z, rows.upper), trees.scale(-1, _slackness(phi, z, rows.lower))

        products, transposed = jax.vjp(slackness, z)
        (of_bounds,) = transposed(jax.tree.map(jnp.ones_like, products))
        gradient = self._dual_residual(x, params_obj, [rows], [y]), trees.sub(of_bounds, y)
        return KKTSolution(gradient, trees.sub(rows.at(x), z), products)

    def l2_optimality_error(
        self, params: KKTSolution, params_obj: Any, params_eq: Any, params_ineq: Any
    ) -> Array:
        """The norm of `optimality_fun`."""
        return norms(self.optimality_fun(params, params_obj, params_eq, params_ineq))


def _box_solution(x: PyTree, z: PyTree, y: PyTree) -> KKTSolution:
    upper = jax.tree.map(lambda own: jnp.where(own >= 0, own, 0), y)
    return KKTSolution((x, z), y, (upper, trees.sub(upper, y)))


def _slackness(y: PyTree, z: PyTree, bound: PyTree) -> PyTree:
    """y·(z − bound), which is 0 for an infinite bound."""
    return jax.tree.map(lambda y, z, bound: y * jnp.where(jnp.isinf(bound), 0, z - bound), y, z, bound)


class OSQP(_Statuses):
    """Minimises ½xᵀQx + cᵀx subject to Ax = b and Gx ≤ h, with the arguments of JAXopt's class.

    `matvec_G` is to G what `matvec_A` is to A. All other options are those of `BoxOSQP`.

    Examples:
        >>> from jaxprox.compat.jaxopt import OSQP
        >>> rows = (np.ones((1, 2)), np.ones(1)), (np.eye(1, 2), np.array([0.25]))
        >>> params, state = OSQP().run(None, (np.eye(2), np.zeros(2)), *rows)
        >>> print(np.asarray(params.primal).round(3), state.status == OSQP.SOLVED)
        [0.25 0.75] True
    """

    def __init__(
        self,
        *,
        matvec_Q: Matvec | None = None,
        matvec_A: Matvec | None = None,
        matvec_G: Matvec | None = None,
        fun: Callable[[PyTree, Any], Array] | None = None,
        **kwargs: Any,
    ) -> None:
        self._box, self._matvec_G = BoxOSQP(matvec_Q, matvec_A, fun, **kwargs), matvec_G

    def _blocks(self, params_eq: Any, params_ineq: Any) -> dict[str, _Rows]:
        """The rows, under the name of their multipliers."""
        blocks = {}
        if params_eq is not None:
            A, b = params_eq
            blocks["dual_eq"] = _Rows(self._box.matvec_A, A, b, b)
        if params_ineq is not None:
            G, h = params_ineq
            blocks["dual_ineq"] = _Rows(self._matvec_G, G, jax.tree.map(lambda _: -jnp.inf, h), h)
        if not blocks:
            raise ValueError("Pass `params_eq`, `params_ineq` or both. Without rows, use `jaxprox.solve`.")
        return blocks

    def init_params(self, init_x: PyTree, params_obj: Any, params_eq: Any, params_ineq: Any) -> KKTSolution:
        """A start at `init_x`, or at zero if that is None."""
        x, blocks = self._box._variable(init_x, params_obj), self._blocks(params_eq, params_ineq)
        return KKTSolution(x, **{name: trees.zeros_like(rows.at(x)) for name, rows in blocks.items()})

    @full_precision()
    def run(
        self, init_params: Any = None, params_obj: Any = None, params_eq: Any = None, params_ineq: Any = None
    ) -> OptStep:
        """Solves for `params_obj = (Q, c)`, `params_eq = (A, b)` and `params_ineq = (G, h)`.

        One of the last two may be None. The result is the pair (params, state), with x in `params.primal`.
        """
        blocks, start = self._blocks(params_eq, params_ineq), None if init_params is None else init_params[0]
        x, ys, state = self._box._solved(start, params_obj, list(blocks.values()))
        return OptStep(KKTSolution(x, **dict(zip(blocks, ys, strict=True))), OSQPState(*state[:3]))

    @full_precision()
    def l2_optimality_error(
        self, params: KKTSolution, params_obj: Any, params_eq: Any, params_ineq: Any
    ) -> Array:
        """The norm of the gradient of the Lagrangian and of each multiplier times its slack."""
        params, named = as_arrays(params), self._blocks(params_eq, params_ineq)
        x, blocks, ys = params.primal, list(named.values()), [getattr(params, name) for name in named]
        products = [_slackness(y, rows.at(x), rows.upper) for rows, y in zip(blocks, ys, strict=True)]
        return norms((self._box._dual_residual(x, params_obj, blocks, ys), products))
