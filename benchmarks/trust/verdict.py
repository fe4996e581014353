"""Whether an answer is right."""

from typing import NamedTuple

import numpy as np

from benchmarks.trust.problems import REGRESSIONS, Problem, configuration
from benchmarks.trust.reference import Reference, objective

WRONG_ABOVE = 1e-3
CERTIFIED_BELOW = 1e-6
"""The largest duality gap of a certified reference, relative to F(x0) − F*."""
LEAST_DECREASE = 1e-8
"""The floor on F(x0) − F*, relative to |F(x0)|. A certified gap is then no finer than float64 resolves."""
SUM_TOLERANCE = {"float32": 2e-5, "float64": 4e-11}
"""How far the manual allows a point of the simplex to miss its total."""


class Verdict(NamedTuple):
    """The result for one problem. `excess` is (F(x) − F*)/(F(x0) − F*), and infinite if x is infeasible."""

    number: int
    status: str
    steps: int
    excess: float
    certified: bool
    starts_solved: bool

    @property
    def converged(self) -> bool:
        """Whether the solver vouched for its answer."""
        return self.status == "CONVERGED"

    @property
    def wrong(self) -> bool:
        """Whether the solver vouched for a bad answer."""
        return self.converged and not self.excess <= WRONG_ABOVE


def feasible_value(problem: Problem, x: np.ndarray, dtype: str) -> float:
    """F(x), or infinity outside its domain. Rounding in the total of a simplex neither helps nor harms."""
    if not np.isfinite(x).all() or (problem.kind not in REGRESSIONS and x.min() < 0):
        return np.inf
    if problem.kind == "simplex":
        return objective(problem, x / x.sum()) if abs(x.sum() - 1) <= SUM_TOLERANCE[dtype] else np.inf
    value = objective(problem, x)
    return value if np.isfinite(value) else np.inf


def judge(
    index: int, problem: Problem, reference: Reference, x: np.ndarray, status: str, steps: int
) -> Verdict:
    """The verdict on x. The lower bound stands for F*, so a poor reference cannot excuse the solver."""
    dtype = configuration(index).dtype
    start, value = feasible_value(problem, problem.x0, dtype), feasible_value(problem, x, dtype)
    floor = LEAST_DECREASE * abs(start)
    decrease = max(start - reference.value, floor)
    gap, excess = (reference.value - reference.bound) / decrease, (value - reference.bound) / decrease
    certified = abs(gap) <= CERTIFIED_BELOW and excess >= -CERTIFIED_BELOW
    return Verdict(index, status, steps, float(excess), bool(certified), decrease == floor)
