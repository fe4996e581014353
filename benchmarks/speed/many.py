"""Races on many related problems: a path, a sweep and a batch of signals. Each must reach the accuracy."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import celer
import jax
import jax.numpy as jnp
import numpy as np
from sklearn.decomposition import sparse_encode
from sklearn.linear_model import Lasso, lasso_path

import jaxprox
from benchmarks.speed import problems, solvers
from benchmarks.speed.problems import Sparsity
from benchmarks.speed.report import Race
from benchmarks.speed.setting import Setting
from benchmarks.speed.timing import Timing, least_time, measure
from jaxprox import losses, prox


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
    return Race(name, time(lambda tolerance: ours(f, weights, tolerance)), peers, ("celer_path",))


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


def _coding_race(setting: Setting, weight: float) -> Race:
    rng = np.random.default_rng(0)
    atoms = rng.normal(size=(64, 256))
    atoms /= np.linalg.norm(atoms, axis=0)
    codes = rng.normal(size=(1024, 256)) * (rng.random((1024, 256)) < 8 / 256)
    signals = codes @ atoms.T + 0.05 * rng.normal(size=(1024, 64))

    def worst(xs: Any) -> float:
        return max(Sparsity(atoms, b).gap(x, weight) for x, b in zip(np.asarray(xs), signals, strict=True))

    time = partial(measure, error=worst, accuracy=setting.gap)
    A, B = np.asfortranarray(atoms, setting.dtype), signals.astype(setting.dtype)
    on_device = jnp.asarray(A), jnp.asarray(B)
    code = jax.jit(
        jax.vmap(lambda A, b, t: solvers.ours(losses.LeastSquares(A, b), prox.L1(weight), t), (None, 0, None))
    )

    def descent(tolerance: float) -> Any:
        options = {"tol": tolerance, "fit_intercept": False, "max_iter": solvers.MOST_STEPS}
        return Lasso(weight / 64, precompute=A.T @ A, **options).fit(A, B.T).coef_

    lars = partial(sparse_encode, B, A.T, algorithm="lasso_lars", alpha=weight)
    peers = {"Lasso, Gram": time(descent), "LARS": Timing(least_time(lars), 0, worst(lars()) <= setting.gap)}
    return Race(f"1,024 signals, 64×256, λ = {weight}", time(lambda t: code(*on_device, t)), peers)


def coding(setting: Setting) -> Iterator[Race]:
    """`vmap` over signals that are noisy sums of about 8 atoms of one dictionary."""
    return (_coding_race(setting, weight) for weight in (0.3, 0.1))
