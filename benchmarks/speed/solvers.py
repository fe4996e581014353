"""Each solver as a function of its tolerance. Data are put in its favourite layout outside the timing."""

from collections.abc import Callable
from typing import Any

import celer
import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import scipy.sparse
import skglm
from skglm.datafits import Logistic
from skglm.penalties import L1
from skglm.solvers import ProxNewton
from sklearn.linear_model import LogisticRegression, lasso_path

import jaxprox
from benchmarks.speed.problems import Sparsity
from benchmarks.speed.timing import Solver, least_time
from jaxprox import losses, prox

MOST_STEPS = 50_000
CELER = {"max_iter": 100, "max_epochs": 2000, "prune": 1}  # more epochs take minutes to miss a tolerance


def loss_of(problem: Sparsity, dtype: Any) -> Any:
    """The problem's smooth term from `losses`."""
    return (losses.Logistic if problem.logistic else losses.LeastSquares)(problem.A.astype(dtype), problem.b)


def building(problem: Sparsity, dtype: Any) -> float:
    """The seconds to make that loss from arrays in this precision, and to move it to the device."""
    kind, A = losses.Logistic if problem.logistic else losses.LeastSquares, problem.A.astype(dtype)
    return least_time(lambda: kind(A, problem.b))


def squares(x: Any, A: Any, b: Any) -> Any:
    """Least squares as a plain function."""
    return 0.5 * jnp.sum((A @ x - b) ** 2)


def logistic(x: Any, A: Any, b: Any) -> Any:
    """The logistic loss as a plain function."""
    return jnp.sum(jax.nn.softplus(-b * (A @ x)))


def ours(f: Any, h: Any, tolerance: Any, x0: Any = None, args: tuple[Any, ...] = ()) -> Any:
    """jaxprox with its default method."""
    return jaxprox.solve(f, h, x0, args=args, rtol=tolerance, max_steps=MOST_STEPS).x


def theirs(f: Any, prox_map: Any, parameter: Any, tolerance: Any, x0: Any, args: tuple[Any, ...]) -> Any:
    """JAXopt's accelerated proximal gradient method, with its line search."""
    solver = jaxopt.ProximalGradient(f, prox_map, tol=tolerance, maxiter=MOST_STEPS, maxls=60)
    return solver.run(x0, parameter, *args).params


def in_jax(problem: Sparsity, kind: str, dtype: Any, batched: bool = False) -> Callable[[Any], Solver]:
    """weight -> solver, for the `kind` "loss", "plain" or "jaxopt". `batched` maps over weights."""
    plain, x0 = logistic if problem.logistic else squares, np.zeros(problem.A.shape[1], dtype)

    def run(weight: Any, data: Any, tolerance: Any) -> Any:
        if kind == "loss":
            return ours(data, prox.L1(weight), tolerance)
        if kind == "plain":
            return ours(plain, prox.L1(weight), tolerance, x0, data)
        return theirs(plain, jaxopt.prox.prox_lasso, weight, tolerance * problem.lambda_max, x0, data)

    data = (
        loss_of(problem, dtype)
        if kind == "loss"
        else (jnp.asarray(problem.A, dtype), jnp.asarray(problem.b, dtype))
    )
    jitted = jax.jit(jax.vmap(run, (0, None, None)) if batched else run)
    return lambda weight: lambda tolerance: jitted(np.asarray(weight, dtype), data, tolerance)


def by_columns(problem: Sparsity, dtype: Any) -> tuple[Any, np.ndarray]:
    """The data as coordinate descent wants them."""
    sparse = scipy.sparse.issparse(problem.A)
    return problem.A.astype(dtype).tocsc() if sparse else np.asfortranarray(
        problem.A, dtype
    ), problem.b.astype(dtype)


def lasso_peers(problem: Sparsity, weight: float, dtype: Any) -> dict[str, Solver]:
    """The specialised lasso solvers, with input checks off where they allow it."""
    A, b = by_columns(problem, dtype)
    alpha, unit = weight / len(b), problem.lambda_max / len(b)

    def sklearn_path(tolerance: float, gram: bool) -> Any:
        made = {"precompute": A.T @ A, "Xy": A.T @ b} if gram else {"precompute": False}
        options = {"tol": tolerance, "max_iter": 10_000, "check_input": False, "copy_X": False}
        return lasso_path(A, b, alphas=[alpha], **made, **options)[1][:, 0]

    peers: dict[str, Solver] = {
        "celer": lambda t: celer.celer_path(A, b, "lasso", alphas=[alpha], tol=t, **CELER)[1][:, 0],
        "skglm": lambda t: (
            skglm.Lasso(alpha, tol=t * unit, fit_intercept=False, max_iter=100, max_epochs=2000)
            .fit(A, b)
            .coef_
        ),
        "scikit-learn": lambda t: sklearn_path(t, gram=False),
    }
    if A.shape[0] > A.shape[1]:
        peers["scikit-learn, Gram"] = lambda t: sklearn_path(t, gram=True)
    return peers


def logistic_peers(problem: Sparsity, weight: float, dtype: Any) -> dict[str, Solver]:
    """liblinear, through scikit-learn, and skglm's proximal Newton method."""
    A, b = by_columns(problem, np.float64)  # skglm's logistic loss fails on float32
    rows, unit = problem.A.astype(dtype), problem.lambda_max / len(b)

    def liblinear(tolerance: float) -> Any:
        options = {"l1_ratio": 1.0, "solver": "liblinear", "fit_intercept": False, "random_state": 0}
        return LogisticRegression(C=1 / weight, tol=tolerance, max_iter=200, **options).fit(rows, b).coef_[0]

    def newton(tolerance: float) -> Any:
        solver = ProxNewton(tol=tolerance * unit, fit_intercept=False, max_iter=100)
        return solver.solve(A, b, Logistic(), L1(weight / len(b)))[0]

    return {"liblinear": liblinear, "skglm": newton}
