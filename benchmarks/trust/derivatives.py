"""First and second derivatives of a solution, against differences of float64 solutions.

The parameter t moves every entry of A and G, and the weight, by t times itself, each with a random sign. The
output is a sum of the entries of x with random signs, in units that give the columns of A the norm 1.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.trust.problems import DERIVATIVES, Data, configuration
from benchmarks.trust.verdict import Answer, Verdict, signs

MOST_ERROR = 0.05
"""The largest error of a right derivative, over the norm of the derivative of x."""
LEAST_SIZE = 0.01
"""That norm counts as at least this share of ‖x‖, since x may not move at all. If x is zero, ‖y‖ serves."""
STEPS = (1e-3, 1e-4, 1e-5, 1e-6)
"""The steps of the differences. A kink spoils the long ones, and rounding the short ones."""


def moved(data: Data, t: Any) -> Data:
    """The data at this value of the parameter."""
    A, G = (part + t * part * signs(part.shape, 1).astype(part.dtype) for part in (data.A, data.G))
    return data._replace(A=A, G=G, weight=data.weight * (1 + t))


def units(data: Data) -> Any:
    """The norm of the column of each variable. That of an intercept is a column of ones."""
    rows, columns = data.A.shape
    norms = (data.A**2).sum(axis=0) ** 0.5
    return np.eye(len(data.x0), columns, dtype=norms.dtype) @ norms + np.asarray(
        rows**0.5 * (np.arange(len(data.x0)) == columns), norms.dtype
    )


def output(data: Data, x: Any) -> Any:
    """The number that is differentiated."""
    return (signs(x.shape, 2).astype(x.dtype) * x) @ units(data)


def reference(
    solution: Callable[[Data], np.ndarray], data: Data, order: int
) -> tuple[np.ndarray, float] | None:
    """The derivative of x and its size, from the first two central differences that agree, if any do."""
    centre = solution(data)

    def difference(step: float) -> np.ndarray:
        above, below = (solution(moved(data, t)) - centre for t in (step, -step))
        return (above - below) / (2 * step) if order == 1 else (above + below) / step**2

    for long, short in itertools.pairwise(map(difference, STEPS)):
        change, size, of_x = (np.linalg.norm(units(data) * part) for part in (long - short, short, centre))
        size = max(size, LEAST_SIZE * (of_x or np.linalg.norm(data.y)))
        if change < MOST_ERROR / 10 * size:
            return short, float(size)
    return None


def judge(index: int, data: Data, answer: Answer, solution: Callable[[Data], np.ndarray]) -> Verdict:
    """The verdict on a derivative. A NaN is a failure, with a status of its own."""
    group, verdict = configuration(index), Verdict(index, answer.status, answer.steps, np.nan)
    if not np.isfinite(answer.derivative):
        return verdict._replace(status="NaN derivative") if verdict.converged else verdict
    found = reference(solution, data, 1 + DERIVATIVES.index(group.call))
    if found is None:
        return verdict._replace(certified=False)
    error = abs(answer.derivative - output(data, found[0])) / found[1]
    return verdict._replace(error=error, fault="derivative" * bool(error > MOST_ERROR))
