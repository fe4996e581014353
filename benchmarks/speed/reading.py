"""A user's own function beside the equal loss, and what the first call costs."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
from jax.experimental import sparse

import jaxprox
from benchmarks.speed import problems, single, solvers
from benchmarks.speed.problems import Sparsity
from benchmarks.speed.report import Race, table
from benchmarks.speed.setting import Setting
from benchmarks.speed.timing import Solver, alternated, clock, measure
from jaxprox import prox

_REPEATS = 3  # of each first call


def _closing_over(problem: Sparsity, dtype: Any) -> Callable[[Any], Solver]:
    """weight -> solver, for the logistic loss as a function that closes over a `BCOO`."""
    A, b = sparse.BCOO.from_scipy_sparse(problem.A.astype(dtype)), problem.b.astype(dtype)
    f, x0 = partial(solvers.logistic, A=A, b=b), np.zeros(A.shape[1], dtype)
    jitted = jax.jit(lambda weight, tolerance: solvers.ours(f, prox.L1(weight), tolerance, x0))
    return lambda weight: partial(jitted, np.asarray(weight, dtype))


def against_losses(setting: Setting) -> Iterator[Race]:
    """The plain function against the loss that computes the same."""
    texts = {
        f"{name}, logistic": Sparsity(*data, True)
        for name, data in problems.sparse_sets(setting.data).items()
    }
    A, b = problems.correlated(3000, 300)
    tall = {"tall 3000×300, logistic": Sparsity(A, problems.labels(b), True)}
    for name, problem in (single.dense_problems(setting) | tall | texts).items():
        loss = solvers.in_jax(problem, "loss", setting.dtype)
        plain = (
            _closing_over(problem, setting.dtype)
            if name in texts
            else solvers.in_jax(problem, "plain", setting.dtype)
        )
        for share in single.SHARES[::2]:
            weight = share * problem.lambda_max
            time = partial(measure, error=partial(problem.gap, weight=weight), accuracy=setting.gap)
            ours, peer = alternated(time(plain(weight)), time(loss(weight)))
            yield Race(f"{name}, {share}", ours, {"The loss": peer})


def _first_call(call: Callable[[], Any]) -> float:
    """The least time of a call, tracing included, with JAX's caches empty."""

    def cold() -> float:
        jax.clear_caches()
        return clock(call)[1]

    return min(cold() for _ in range(_REPEATS))


def _first_row(name: str, f: Any, shape: tuple[int, int], dtype: str) -> list[Any]:
    A, b = problems.correlated(*shape)
    data, x0 = (jnp.asarray(A, dtype), jnp.asarray(problems.labels(b), dtype)), np.zeros(shape[1], dtype)
    weight = 0.1 * Sparsity(A, problems.labels(b), True).lambda_max

    def ours(data: Any) -> Any:
        return jaxprox.solve(f, prox.L1(weight), x0, args=data).x

    def theirs(data: Any) -> Any:
        return jaxopt.ProximalGradient(f, jaxopt.prox.prox_lasso).run(x0, weight, *data).params

    kernels = jax.jit(ours).lower(data).compile().as_text().count(" fusion(")  # type: ignore[union-attr]
    jitted, bare, peer = (_first_call(partial(call, data)) for call in (jax.jit(ours), ours, jax.jit(theirs)))
    return [name, kernels, *(f"{seconds:.2f}" for seconds in (jitted, bare, peer)), f"{jitted / peer:.1f}"]


def first_calls(setting: Setting) -> str:
    """The first call on a plain function, against JAXopt's."""
    rows = [
        _first_row(f"{model} {shape[0]}×{shape[1]}{paths}", f, shape, setting.dtype)
        for shape, paths in (((50, 20), ""), ((72, 7129), ", working sets"))
        for model, f in (("lasso", solvers.squares), ("logistic", solvers.logistic))
    ]
    return table(
        ["Problem", "Kernels", "Jitted, s", "Not jitted, s", "JAXopt, jitted, s", "Jitted / JAXopt"], rows
    )
