"""When working sets and Gram matrices save time.

A *round* ranks all columns, and then solves on a working set of them. The *model* is the quadratic model of
f, whose Hessian is a Gram matrix. The unit of cost is one entry of a dense matrix-vector product on a CPU.
"""

import math

import jax
import jax.numpy as jnp

from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.problem import Problem
from jaxprox.problem.term import Term
from jaxprox.sparsity.selection import Subset, penalty

_LEAST_COLUMNS, _LEAST_WORK = 512, 100_000  # below both, a round's fixed cost outweighs what it saves
_SMALLEST = 64  # columns: on fewer, a step is all fixed cost
_MODEST = 256  # columns: however many samples there are, a support is often no larger
_GRAM_SPEED = 12  # multiplications that a float32 matrix product does for one unit of cost
_GRAM_PASSES = 4  # over the matrix, to centre, weigh and convert it
_GRAM_STEPS = 40  # the most plain steps that a Gram matrix may cost
_MODEL_STEPS = 25  # the steps on the model that one Newton step takes
_UPDATE_SAVING = 1.5  # a Gram matrix is updated if it costs this many times the rest of a Newton step
_STEP = 25_000  # a step's fixed cost
_ROUND = 600_000  # a round's fixed cost
_COLUMN = 150  # a round's cost for each column, beside the product
_GATHER = 6  # a round's cost for each entry of its working set
_SPARE = 0.5  # of a round's cost: what is worth spending on steps that may save the round
_ROOM = 1.12  # columns for each sample: a full support, and some violators
_GROUP_ROOM = 5  # times that, for penalties whose support can exceed the samples
_SPACING = 2.5  # between two sizes: each takes half a second to compile, so there are few
_ALIGNMENT = 8  # a multiple of the vector width


def aligned(size: float) -> int:
    """The least size of working set from this one on that fills whole vectors."""
    return _ALIGNMENT * math.ceil(size / _ALIGNMENT)


def _gram(problem: Problem) -> float:
    samples, columns = problem.f.stored_matrix.shape
    return samples * columns * (columns / _GRAM_SPEED + _GRAM_PASSES)


def model_pays(problem: Problem) -> bool:
    """Whether the model is quick to build, and its steps are cheaper than the problem's own."""
    matrix = problem.f.stored_matrix
    if not (problem.f.has_gram and matrix.gram_ready):
        return False
    return (
        matrix.shape[1] ** 2 <= max(3 * matrix.work, _STEP)
        and _gram(problem) <= _GRAM_STEPS * 2 * matrix.work
    )


def update_pays(problem: Problem) -> bool:
    """Whether a Gram matrix costs so much that it is better updated than rebuilt at each Newton step."""
    matrix = problem.f.stored_matrix
    rest = 2 * matrix.work + _MODEL_STEPS * (_STEP + matrix.shape[1] ** 2 / 2)
    return (matrix.samples_rows or not problem.f.quadratic) and _gram(problem) >= _UPDATE_SAVING * rest


def working_set_sizes(problem: Problem) -> list[int]:
    """The sizes of working set to compile, in increasing order. The list is empty if none would save work."""
    samples, columns = problem.f.stored_matrix.shape
    most, term = columns // 3, penalty(problem)
    if most < _SMALLEST:
        return [most] if most >= _SMALLEST // 2 else []
    # A lasso has at most a nonzero for each sample. Groups and ridge penalties allow more.
    usual = min(most, max(_ROOM * samples, samples + _SMALLEST))
    count = min(3, 1 + round(math.log(usual / _SMALLEST, _SPACING)))
    ratio = min(3, (usual / _SMALLEST) ** (1 / max(count - 1, 1)))
    sizes = [usual / ratio**k for k in reversed(range(count))]
    lasso = isinstance(term.convexity, float) and term.convexity == 0 and type(term).pool is Term.pool
    if not lasso and most >= 2 * usual:
        sizes.append(min(most, _GROUP_ROOM * usual))
    if sizes[0] >= 3 * _MODEST:
        sizes.insert(0, _MODEST)
    return [size for size in map(aligned, sizes) if problem.f.stored_matrix.saves(size)]


def on_working_sets(problem: Problem, x: PyTree) -> list[Problem]:
    """The shapes of the problem on each size of working set."""
    rows = [jax.ShapeDtypeStruct((size,), jnp.int32) for size in working_set_sizes(problem)]
    return [jax.eval_shape(lambda own: Subset(problem, own).restricted(x), own) for own in rows]


def uses_model(problem: Problem, x: PyTree) -> bool:
    """Whether the model is used, on all columns or on the smallest working set."""
    return any(map(model_pays, [problem, *on_working_sets(problem, x)[:1]]))


def step_cost(problem: Problem) -> int:
    """That of one step, on the model if it pays."""
    matrix = problem.f.stored_matrix
    return _STEP + (matrix.shape[1] ** 2 // 2 if model_pays(problem) else 2 * matrix.work)


def worthwhile(problem: Problem) -> bool:
    """Whether the matrix is large enough for rounds to beat plain steps."""
    matrix = problem.f.stored_matrix
    tall = matrix.shape[0] >= matrix.shape[1] and matrix.work >= _LEAST_WORK
    return matrix.shape[1] >= _LEAST_COLUMNS or (
        tall and (model_pays(problem) or bool(working_set_sizes(problem)))
    )


def spare_steps(whole: Problem, small: Problem) -> int:
    """The steps on a working set that cost about half of what another round would."""
    matrix, own = whole.f.stored_matrix, small.f.stored_matrix
    round_cost = _ROUND + matrix.work + _COLUMN * matrix.shape[1] + _GATHER * own.work
    return int(_SPARE * (round_cost + model_pays(small) * _gram(small)) / step_cost(small))
