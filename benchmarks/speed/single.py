"""Races on one sparse regression at a time."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from benchmarks.speed import problems, solvers
from benchmarks.speed.problems import Data, Sparsity
from benchmarks.speed.report import Race
from benchmarks.speed.setting import Setting
from benchmarks.speed.timing import Solver, Timing, measure

SHARES = (0.1, 0.03, 0.01)
Peers = Callable[[Sparsity, float, Any], dict[str, Solver]]


def _specialists(
    setting: Setting,
    sets: dict[str, Data],
    peers: Peers,
    logistic: bool = False,
    shares: tuple[float, ...] = SHARES,
) -> Iterator[Race]:
    for name, data in sets.items():
        problem = Sparsity(*data, logistic)
        ours, building = (
            solvers.in_jax(problem, "loss", setting.dtype),
            solvers.building(problem, setting.dtype),
        )
        for share in shares:
            weight = share * problem.lambda_max
            time = partial(measure, error=partial(problem.gap, weight=weight), accuracy=setting.gap)
            others = {peer: time(solver) for peer, solver in peers(problem, weight, setting.dtype).items()}
            if setting.dtype == "float32":  # a peer that stalls in float32 is run again in float64
                finer = peers(problem, weight, "float64")
                others |= {peer: time(finer[peer]) for peer, own in others.items() if not own.reached}
            yield Race(f"{name}, {share}", time(ours(weight)), others, building=building)


def wide(setting: Setting) -> Iterator[Race]:
    """The dense lasso with more features than samples."""
    sets = problems.dense_sets(setting.data) | {"blocks 200×4000": problems.in_blocks(200, 4000)}
    return _specialists(setting, sets, solvers.lasso_peers)


def raw(setting: Setting) -> Iterator[Race]:
    """The wide lasso on uncentred columns of many scales, with no intercept. celer gets float64 data."""

    def celer(problem: Sparsity, weight: float, _: Any) -> dict[str, Solver]:
        return {"celer": solvers.lasso_peers(problem, weight, "float64")["celer"]}

    return _specialists(setting, problems.raw_sets(setting.data), celer, shares=(0.03, 0.01, 0.005))


def tall(setting: Setting) -> Iterator[Race]:
    """The dense lasso with more samples than features."""
    return _specialists(setting, problems.tall_sets(), solvers.lasso_peers)


def sparse(setting: Setting) -> Iterator[Race]:
    """ℓ1-logistic regression on sparse data."""
    sets = problems.sparse_sets(setting.data) | {"text 19000×56000": problems.text()}
    return _specialists(setting, sets, solvers.logistic_peers, logistic=True)


_JAXOPT_TIMES: dict[tuple[str, Setting], Timing] = {}  # it is slow, and serves two tables


def dense_problems(setting: Setting) -> dict[str, Sparsity]:
    """The lasso and ℓ1-logistic regression on the wide sets, and on a tall one."""
    sets = {**problems.dense_sets(setting.data), "tall 2000×500": problems.correlated(2000, 500)}
    return {
        f"{name}, {model}": Sparsity(A, problems.labels(b), True) if model == "logistic" else Sparsity(A, b)
        for name, (A, b) in sets.items()
        for model in ("lasso", "logistic")
    }


def _against_jaxopt(setting: Setting, kind: str) -> Iterator[Race]:
    for name, problem in dense_problems(setting).items():
        ours, peer = (solvers.in_jax(problem, which, setting.dtype) for which in (kind, "jaxopt"))
        for share in SHARES[::2]:
            weight, label = share * problem.lambda_max, f"{name}, {share}"
            time = partial(measure, error=partial(problem.gap, weight=weight), accuracy=setting.gap)
            if (label, setting) not in _JAXOPT_TIMES:
                _JAXOPT_TIMES[label, setting] = time(peer(weight))
            yield Race(label, time(ours(weight)), {"JAXopt": _JAXOPT_TIMES[label, setting]})


def plain(setting: Setting) -> Iterator[Race]:
    """The same plain function in both libraries."""
    return _against_jaxopt(setting, "plain")


def with_losses(setting: Setting) -> Iterator[Race]:
    """A term from `losses`, against the plain function in JAXopt."""
    return _against_jaxopt(setting, "loss")
