"""When working sets and Gram matrices pay. Costs are in entries of a dense matrix-vector product on a CPU."""

import math

from jaxprox.core.problem import Problem
from jaxprox.core.term import Term
from jaxprox.driver.working.selection import penalty

_LEAST_COLUMNS = 512
_LEAST_WORK = 100_000
_SMALLEST = 64
_GRAM_SPEED = 12  # multiplications of a matrix product in float32, for the cost of one entry
_STEP = 25_000  # a step's fixed cost
_ROUND = 600_000  # a round's fixed cost
_COLUMN = 150  # a round's cost for each column, beside the product
_SPARE = 0.5


def _gram(problem: Problem) -> float:
    samples, columns = problem.f.matrix.shape
    return samples * columns * (columns / _GRAM_SPEED + 4)


def model_pays(problem: Problem) -> bool:
    """Whether the model costs at most 40 steps to build, and its steps are cheaper than the problem's own."""
    matrix = problem.f.matrix
    if not (problem.f.has_gram and matrix.gram_ready):
        return False
    return matrix.shape[1] ** 2 <= max(3 * matrix.work, _STEP) and _gram(problem) <= 40 * 2 * matrix.work


def ladder(problem: Problem) -> list[int]:
    """The sizes of working set. Each takes about half a second to compile, so there are few."""
    samples, columns = problem.f.matrix.shape
    most, term = columns // 3, penalty(problem)
    if most < _SMALLEST:
        return [most] if most >= _SMALLEST // 2 else []
    # A lasso has at most a nonzero for each sample. Groups and ridge penalties allow more.
    usual = min(most, max(1.12 * samples, samples + _SMALLEST))
    count = min(3, 1 + round(math.log(usual / _SMALLEST, 2.5)))
    ratio = min(3, (usual / _SMALLEST) ** (1 / max(count - 1, 1)))
    sizes = [usual / ratio**rung for rung in reversed(range(count))]
    lasso = isinstance(term.convexity, float) and term.convexity == 0 and type(term).pool is Term.pool
    if not lasso and most >= 2 * usual:
        sizes.append(min(most, 5 * usual))
    return [8 * math.ceil(size / 8) for size in sizes]


def worthwhile(problem: Problem) -> bool:
    """Whether the matrix is large enough for rounds to beat plain steps."""
    matrix = problem.f.matrix
    tall = matrix.shape[0] >= matrix.shape[1] and matrix.work >= _LEAST_WORK
    return matrix.shape[1] >= _LEAST_COLUMNS or (tall and (model_pays(problem) or bool(ladder(problem))))


def spare_steps(whole: Problem, small: Problem) -> int:
    """The steps on a working set that cost about half of what another round would."""
    matrix, own = whole.f.matrix, small.f.matrix
    round_cost = _ROUND + matrix.work + _COLUMN * matrix.shape[1] + 6 * own.work
    if model_pays(small):
        return int(_SPARE * (round_cost + _gram(small)) / (_STEP + own.shape[1] ** 2 / 2))
    return int(_SPARE * round_cost / (_STEP + 2 * own.work))
