"""Races on many related problems: a path and a sweep. Each must reach the accuracy."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import celer
import jax
import numpy as np

import jaxprox
from benchmarks.speed import adelie_peer, problems, solvers
from benchmarks.speed.problems import Sparsity
from benchmarks.speed.report import Race
from benchmarks.speed.setting import Setting
from benchmarks.speed.timing import measure
from jaxprox import prox

_GROUP = 5


def _worst_gap(problem: Sparsity, weights: np.ndarray, xs: Any) -> float:
    return max(problem.gap(x, weight) for x, weight in zip(np.asarray(xs), weights, strict=True))


def _path_race(setting: Setting, name: str, problem: Sparsity) -> Race:
    weights = problem.lambda_max * np.geomspace(1, 0.01, 50)
    error = partial(_worst_gap, problem, weights)
    time = partial(measure, error=error, accuracy=setting.gap)
    f = solvers.loss_of(problem, setting.dtype)
    A, b = solvers.by_columns(problem, np.float64)  # in float32, celer misses the gap
    options = {"alphas": weights / len(b), **solvers.CELER}
    term: Any = prox.L1
    if problem.group > 1:
        term = partial(prox.GroupL1, groups=np.arange(A.shape[1]) // problem.group)
        options |= {"pb": "grouplasso", "groups": problem.group}
    ours = jax.jit(lambda f, weights, tolerance: jaxprox.path(f, term, weights, rtol=tolerance).x)
    peers = {"celer": time(lambda t: celer.celer_path(A, b, tol=t, **{"pb": "lasso"} | options)[1].T)}
    if setting.adelie:
        peers["adelie"] = adelie_peer.timed_path(setting, problem, weights, error)
    own = time(partial(ours, f, weights.astype(setting.dtype)))
    return Race(name, own, peers, building=solvers.building(problem, setting.dtype))


def path(setting: Setting) -> Iterator[Race]:
    """The lasso for 50 weights, from λ_max down to a hundredth of it."""
    for name, data in problems.dense_sets(setting.data).items():
        yield _path_race(setting, name, Sparsity(*data))


def group_path(setting: Setting) -> Iterator[Race]:
    """The same for the group lasso, with groups of five neighbouring columns."""
    for name, (A, b) in problems.dense_sets(setting.data).items():
        yield _path_race(setting, name, Sparsity(A[:, : A.shape[1] // _GROUP * _GROUP], b, group=_GROUP))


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
