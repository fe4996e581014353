"""One problem on the device: our solve, a bare FISTA loop with the same products, and the check."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from jax.experimental.sparse import BCOO
from scipy.sparse.linalg import svds
from scipy.special import expit

import jaxprox
from benchmarks.accelerator.problems import Problem
from benchmarks.layers import trial
from benchmarks.layers.kinds import KINDS
from benchmarks.speed.timing import clock, least_time
from jaxprox import prox

# Of ‖∇f(0)‖: three times the default `rtol`. A matrix that is rounded to a GPU's 11 bits leaves more.
MOST_RESIDUAL = 3e-6


class Row(NamedTuple):
    """The result for one problem. `error` is the worst of a batch, and the times are in seconds."""

    size: str
    passed: bool
    error: float
    steps: int
    first: float
    warm: float
    bare: float


def _smooth(x: Array, A: Any, b: Array, logistic: bool = False) -> Array:
    z = A @ x.ravel()
    return jnp.sum(jax.nn.softplus(-b * z)) if logistic else jnp.sum((z - b) ** 2) / 2


def fista(f: Callable[[Array], Array], h: Any, x0: Array, lipschitz: float, steps: int) -> Array:
    """FISTA with a fixed step and a fixed number of steps: no search, no test, and no wait for the host."""

    def step(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        x, y = carry
        new = y - jax.grad(f)(y) / lipschitz
        new = new if h is None else h.prox(new, 1 / lipschitz)
        return (new, new + k / (k + 3) * (new - x)), None

    # A CPU's products are at full precision anyway, and JAX 0.12.2 slows them if they ask for it.
    with jax.default_matmul_precision("default" if jax.default_backend() == "cpu" else "highest"):
        return lax.scan(step, (x0, x0), jnp.arange(steps, dtype=x0.dtype))[0][0]


def _compiled(function: Callable[..., Any], A: Any, targets: np.ndarray, *more: Any) -> Callable[[], Any]:
    """The call `function(A, b, *more)` for each target b, with the data already on the device."""
    if len(targets) > 1:
        function = jax.vmap(function, (None, 0, *[None] * len(more)))
    matrix = BCOO.from_scipy_sparse(A) if scipy.sparse.issparse(A) else A
    return partial(jax.jit(function), *jax.device_put((matrix, targets.squeeze(), *more)))


def _norm(A: Any) -> float:
    """‖A‖, a little too large."""
    unit = float(abs(A).max())
    return 1.05 * unit * float(svds(A / unit, 1, tol=1e-2, return_singular_vectors=False, random_state=0)[0])


def residual(problem: Problem, x: np.ndarray, dual: tuple[np.ndarray, ...] = ()) -> float:
    """The worst optimality residual of the batch in float64, over the norm of the gradient at zero."""
    A, b = problem.A.astype(float), problem.targets.astype(float)
    x, *dual_rows = (np.asarray(array, float).reshape(len(b), -1) for array in (x, *dual))

    def gradient(z: np.ndarray) -> np.ndarray:
        return (-b * expit(-b * z) if problem.logistic else z - b) @ A

    misses = problem.residual(x, gradient(x @ A.T), *dual_rows)
    return float(np.max(np.linalg.norm(misses, axis=1) / np.linalg.norm(gradient(0 * b), axis=1)))


def solved(problem: Problem) -> Row:
    """Solves, checks and times a problem. The bare loop takes as many steps as we took trials, on average."""
    A, targets, G = problem.A, problem.targets, problem.rows
    x0 = np.zeros(problem.shape or A.shape[1], np.float32)
    lipschitz = _norm(A) ** 2 / (4 if problem.logistic else 1) + (0 if G is None else _norm(G) ** 2)

    def ours(A: Any, b: Array, G: Array | None) -> tuple[Any, ...]:
        f = partial(_smooth, A=A, b=b, logistic=problem.logistic)
        h = problem.h if G is None else prox.LinearConstraint(G, upper=1.0)
        sol = jaxprox.solve(f, h, x0, throw=problem.throw)
        return sol.x, sol.dual, sol.converged, sol.num_trials

    def bare(A: Any, b: Array, G: Array | None) -> Array:
        def f(x: Array) -> Array:  # a penalty has the products of the constraint
            penalty = 0 if G is None else jnp.sum(jnp.maximum(G @ x - 1, 0) ** 2) / 2
            return _smooth(x, A, b, problem.logistic) + penalty

        return fista(f, problem.h, jnp.asarray(x0), lipschitz, steps)

    call = _compiled(ours, A, targets, G)
    (x, dual, converged, trials), first = clock(call)
    error, steps = residual(problem, x, dual), round(float(np.mean(trials)))
    size = "×".join(map(str, A.shape)) + (f", {len(targets):,} problems" if len(targets) > 1 else "")
    times = least_time(call), least_time(_compiled(bare, A, targets, G))
    return Row(size, bool(np.all(converged)) and error <= MOST_RESIDUAL, error, steps, first, *times)


def differentiated(lanes: int) -> Row:
    """The gradients of a lasso layer, against float64. The bare loop is differentiated through its steps."""
    kind = KINDS["lasso"]
    D, signals, target = data = trial.draw(kind, lanes)

    def ours(D: Array, b: Array, target: Array) -> tuple[Array, Array]:
        sol = jaxprox.solve(partial(_smooth, A=D, b=b), kind.term, jnp.zeros_like(target))
        return jnp.sum((sol.x - target) ** 2) / 2, sol.num_trials

    def bare(D: Array, b: Array, target: Array) -> Array:
        x = fista(partial(_smooth, A=D, b=b), kind.term, jnp.zeros_like(target), lipschitz, steps)
        return jnp.sum((x - target) ** 2) / 2

    call = _compiled(jax.grad(ours, has_aux=True), *data)
    (gradients, trials), first = clock(call)
    outcome = trial.compare(kind, data, np.asarray(gradients))
    lipschitz, steps = _norm(D) ** 2, round(float(np.mean(trials)))
    times = least_time(call), least_time(_compiled(jax.grad(bare), D, signals, target))
    size, error = f"{len(D)}×{len(target)}, {lanes:,} problems", outcome.errors[~outcome.at_kink].max()
    return Row(size, outcome.failures == 0, float(error), steps, first, *times)
