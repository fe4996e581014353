"""Races on many related problems: a path and a sweep. Each must reach the accuracy."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import celer
import jax
import numpy as np
from sklearn.linear_model import lasso_path

import jaxprox
from benchmarks.speed import problems, solvers
from benchmarks.speed.problems import Sparsity
from benchmarks.speed.report import Race
from benchmarks.speed.setting import Setting
from benchmarks.speed.timing import measure
from jaxprox import prox


def _worst_gap(problem: Sparsity, weights: np.ndarray, xs: Any) -> float:
    return max(problem.gap(x, weight) for x, weight in zip(np.asarray(xs), weights, strict=True))


def _path_race(setting: Setting, name: str, problem: Sparsity) -> Race:
    weights = problem.lambda_max * np.geomspace(1, 0.01, 50)
    time = partial(measure, error=partial(_worst_gap, problem, weights), accuracy=setting.gap)
    f, (A, b) = solvers.loss_of(problem, setting.dtype), solvers.by_columns(problem, setting.dtype)
    ours = jax.jit(lambda f, weights, tolerance: jaxprox.path(f, prox.L1, weights, rtol=tolerance).x)
    alphas = (weights / len(b)).astype(setting.dtype)
    peers = {
        "celer_path": time(
            lambda t: celer.celer_path(A, b, "lasso", alphas=alphas, tol=t, max_iter=100, prune=1)[1].T
        ),
        "lasso_path": time(
            lambda t: lasso_path(A, b, alphas=alphas, tol=t, max_iter=solvers.MOST_STEPS)[1].T
        ),
    }
    return Race(
        name,
        time(lambda tolerance: ours(f, weights, tolerance)),
        peers,
        ("celer_path",),
        solvers.building(problem, setting.dtype),
    )


def path(setting: Setting) -> Iterator[Race]:
    """50 weights from λ_max down to a hundredth of it."""
    for name, data in problems.dense_sets(setting.data).items():
        yield _path_race(setting, name, Sparsity(*data))


def sweep(setting: Setting) -> Iterator[Race]:
    """`vmap` over 64 weights from λ_max down to a hundredth of it."""
    problem = Sparsity(*problems.correlated(200, 1000))
    weights = problem.lambda_max * np.geomspace(1, 0.01, 64)
    ours, peer = (
        measure(
            solvers.in_jax(problem, kind, setting.dtype, batched=True)(weights),
            partial(_worst_gap, problem, weights),
            setting.gap,
        )
        for kind in ("loss", "jaxopt")
    )
    yield Race("64 weights, 200×1000", ours, {"JAXopt": peer})
