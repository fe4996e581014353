"""Races on nonnegative least squares and on a quadratic over the simplex."""

from collections.abc import Callable, Iterator
from typing import Any

import clarabel
import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import scipy.optimize
import scipy.sparse

from benchmarks.speed import problems, solvers
from benchmarks.speed.report import Race
from benchmarks.speed.setting import Setting
from benchmarks.speed.timing import Solver, Timing, least_time, measure
from jaxprox import losses, prox


def _interior_point(Q: np.ndarray, c: np.ndarray, simplex: bool) -> Solver:
    """Clarabel on ½xᵀQx + cᵀx, for x ≥ 0 that may also have to sum to 1."""
    size, upper = len(c), scipy.sparse.triu(Q, format="csc")
    rows = scipy.sparse.vstack([np.ones((int(simplex), size)), -scipy.sparse.eye(size)], format="csc")
    cones = [clarabel.ZeroConeT(int(simplex)), clarabel.NonnegativeConeT(size)]

    def run(tolerance: float) -> Any:
        options = clarabel.DefaultSettings()
        options.verbose, options.direct_solve_method = False, "faer"
        options.tol_gap_abs = options.tol_gap_rel = options.tol_feas = 1e-3 * tolerance
        bounds = np.r_[np.ones(int(simplex)), np.zeros(size)]
        return np.array(clarabel.DefaultSolver(upper, c, rows, bounds, cones, options).solve().x).clip(0)

    return run


def _in_jax(
    f: Any, h: Any, plain: Callable[..., Any], data: Any, projection: Any, x0: Any
) -> tuple[Solver, Solver]:
    """Our solver and JAXopt's."""
    data, unit = jax.tree.map(lambda part: jnp.asarray(part, x0.dtype), data), float(np.abs(data[1]).max())
    prox_map = jaxopt.prox.make_prox_from_projection(projection)
    ours = jax.jit(lambda f, t: solvers.ours(f, h, t, x0))
    peer = jax.jit(lambda data, t: solvers.theirs(plain, prox_map, 1.0, t * unit, x0, data))
    return lambda t: ours(f, t), lambda t: peer(data, t)


def _nonnegative(setting: Setting, samples: int, features: int) -> Race:
    A, b = problems.correlated(samples, features)
    gram = A.T @ A

    def gap(x: Any) -> float:
        """The dual point is the residual, moved within the range of A until Aᵀ of it is nonnegative."""
        x = np.asarray(x, np.float64)
        residual = A @ x - b
        gradient = residual @ A
        dual = residual + A @ np.linalg.solve(gram, np.maximum(-gradient, 0))
        return float((residual @ residual / 2 + dual @ dual / 2 + dual @ b) / (residual @ residual / 2))

    f, x0 = losses.LeastSquares(A.astype(setting.dtype), b), np.zeros(features, setting.dtype)
    ours, peer = _in_jax(
        f, prox.NonNegative(), solvers.squares, (A, b), jaxopt.projection.projection_non_negative, x0
    )
    peers = {
        "JAXopt": measure(peer, gap, setting.gap),
        "Clarabel": measure(_interior_point(gram, -b @ A, simplex=False), gap, setting.gap),
        "SciPy nnls": Timing(
            least_time(lambda: scipy.optimize.nnls(A, b)), 0, gap(scipy.optimize.nnls(A, b)[0]) <= setting.gap
        ),
    }
    return Race(f"nonnegative {samples}×{features}", measure(ours, gap, setting.gap), peers, ("JAXopt",))


def _simplex(setting: Setting, size: int) -> Race:
    returns, _ = problems.correlated(size // 2, size, correlation=0.9)
    Q, c = (
        returns.T @ returns / len(returns) + 1e-3 * np.eye(size),
        -0.05 * np.random.default_rng(1).random(size),
    )

    def gap(x: Any) -> float:
        """The Frank-Wolfe gap."""
        x = np.asarray(x, np.float64) / np.sum(x, dtype=np.float64)
        gradient = Q @ x + c
        return float((gradient @ x - gradient.min()) / abs(x @ Q @ x / 2 + c @ x))

    f, x0 = losses.Quadratic(Q.astype(setting.dtype), c), np.full(size, 1 / size, setting.dtype)
    ours, peer = _in_jax(
        f,
        prox.Simplex(),
        lambda x, Q, c: x @ (Q @ x / 2 + c),
        (Q, c),
        jaxopt.projection.projection_simplex,
        x0,
    )
    peers = {
        "JAXopt": measure(peer, gap, setting.gap),
        "Clarabel": measure(_interior_point(Q, c, simplex=True), gap, setting.gap),
    }
    return Race(f"simplex {size}", measure(ours, gap, setting.gap), peers, ("JAXopt",))


def constrained(setting: Setting) -> Iterator[Race]:
    """Correlated designs, and portfolios with a covariance of half the rank plus a small ridge."""
    yield from (_nonnegative(setting, *shape) for shape in ((600, 400), (2000, 500)))
    yield from (_simplex(setting, size) for size in (300, 1000))
