"""Whether an answer is right."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.trust import reference, split
from benchmarks.trust.problems import KINDS, NONNEGATIVE, Data, configuration
from benchmarks.trust.reference import Reference

MOST_ERROR = {"float32": 1e-2, "float64": 1e-4}
"""The largest ‖x − x*‖∞/‖x*‖∞ of a right answer."""
STABLE = 0.1
"""A solution is stable if rounding the data moves it by less than this share of `MOST_ERROR`."""
TILT = {"float32": 1e-7, "float64": 1e-8}
"""The slope that tests a split problem for uniqueness: rounding, or the least that Clarabel resolves."""
MOST_EXCESS = 1e-3
"""The largest (F(x) − F*)/(F(x0) − F*) of a right answer, and its largest miss of a row, over the terms."""
CERTIFIED_BELOW = 1e-6
"""The largest duality gap of a certified reference, relative to F(x0) − F*."""
LEAST_DECREASE = 1e-8
"""The floor on F(x0) − F*, relative to |F(x0)|. A certified gap is then no finer than float64 resolves."""
SUM_TOLERANCE = {"float32": 2e-5, "float64": 4e-11}
"""How far the manual allows a point of the simplex to miss its total."""
MOST_UNDERESTIMATE = 10
"""The factor by which `sol.error` may be below the true error."""


class Answer(NamedTuple):
    """What jaxprox returned, with x laid out as `Data.x0` is. `estimate` is `sol.error`."""

    x: np.ndarray
    status: str
    steps: int
    estimate: float = np.nan
    derivative: float = np.nan


class Verdict(NamedTuple):
    """The result for one problem.

    Attributes:
        number: Its index.
        status: That of the solve.
        steps: Its steps.
        error: ‖x − x*‖∞/‖x*‖∞, or NaN if that is large and the data do not determine x*.
        fault: What is wrong with the answer, or "".
        estimate: `sol.error`.
        certified: Whether the reference is.
    """

    number: int
    status: str
    steps: int
    error: float
    fault: str = ""
    estimate: float = np.nan
    certified: bool = True

    @property
    def converged(self) -> bool:
        """Whether the solver vouched for its answer."""
        return self.status == "CONVERGED"


def solution_of(kind: str, data: Data) -> Reference:
    """The reference for a problem of any kind."""
    return (reference if kind in KINDS else split).minimise(kind, data)


def distance(x: np.ndarray, best: np.ndarray) -> float:
    """‖x − best‖∞/‖best‖∞, where 0/0 is 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.nan_to_num(np.abs(x - best).max() / np.abs(best).max(), posinf=np.inf))


def signs(shape: tuple[int, ...], seed: int) -> np.ndarray:
    """Random signs."""
    return np.random.default_rng(seed).choice([-1.0, 1.0], shape)


def movement(index: int, data: Data, twin: Callable[[Data], Data], best: np.ndarray) -> float:
    """How far the solution moves, as a `distance`, if the data are rounded otherwise or F is tilted."""
    _, kind, _, dtype, *_ = configuration(index)
    if kind in KINDS and not reference.is_unique(kind, twin(data), best):
        return np.inf
    moves = []
    for side in (-1, 1):
        A, y, G = (
            part * (1 + side * np.finfo(dtype).eps * signs(part.shape, seed).astype(float))
            for seed, part in enumerate((data.A, data.y, data.G))
        )
        other = twin(data._replace(A=A, y=data.y if kind in ("logistic", "svm") else y, G=G))
        tilt = side * TILT[dtype] * signs(best.shape, 0)
        found = reference.minimise(kind, other) if kind in KINDS else split.minimise(kind, other, tilt)
        moves.append(distance(found.x, best))
    return max(moves)


def _is_feasible(kind: str, dtype: str, data: Data, x: np.ndarray) -> bool:
    if not np.isfinite(x).all() or (kind in NONNEGATIVE and x.min() < 0):
        return False
    if kind == "simplex":
        return bool(abs(x.sum() - 1) <= SUM_TOLERANCE[dtype])
    terms = np.abs(data.G) @ np.abs(x[: data.G.shape[1]])
    return bool(np.all(split.violations(data, x) <= MOST_EXCESS * terms))


def judge(
    index: int, data: Data, answer: Answer, twin: Callable[[Data], Data] = lambda data: data
) -> Verdict:
    """The verdict on an answer. `twin` takes from the data whatever was added to test an invariance.

    Where the data do not determine x*, F must be no higher than at a point whose every entry is off by
    `MOST_ERROR`. No constant and no outlier inflates that scale.
    """
    (_, kind, _, dtype, *_), x, plain = configuration(index), answer.x, twin(data)
    best, bound, objective = solution_of(kind, plain)
    start, least = objective(plain.x0), objective(best)
    decrease = max(start - least, LEAST_DECREASE * abs(start))
    certified = abs(least - bound) <= CERTIFIED_BELOW * decrease
    verdict = Verdict(index, answer.status, answer.steps, np.nan, "", answer.estimate, bool(certified))
    if answer.status in ("INFEASIBLE", "UNBOUNDED"):  # each problem has a solution
        return verdict._replace(fault="status")
    if not verdict.converged:
        return verdict
    if not _is_feasible(kind, dtype, plain, x):
        return verdict._replace(fault="constraint")

    error, most, excess = distance(x, best), MOST_ERROR[dtype], objective(x) - least
    suspect = error > most or error > MOST_UNDERESTIMATE * answer.estimate
    if suspect and movement(index, data, twin, best) > STABLE * min(most, error):
        rise = np.mean([objective(best * (1 + most * signs(best.shape, seed))) for seed in range(4)]) - least
        too_high = error > most and not excess <= max(
            rise, max(LEAST_DECREASE, float(np.finfo(dtype).eps)) * decrease
        )
        error, fault = np.nan, "F" * too_high
    elif suspect and kind not in KINDS and excess < 0:  # x is better than Clarabel's, as it is where x* = 0
        error, fault = np.nan, ""
    else:
        fault = "x" * (not error <= most)
    return verdict._replace(error=error, fault=fault or "F" * (not excess <= MOST_EXCESS * decrease))
