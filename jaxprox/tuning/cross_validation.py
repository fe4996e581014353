"""Choosing a value by cross-validation: a path for each fold, and then one on all the data."""

import functools
from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.driver.execute import execute
from jaxprox.driver.outcome import Ending, announce, describe, succeeded
from jaxprox.driver.sequence import Scan, Solve, in_sequence
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, is_inexact
from jaxprox.results.cross_validation import CrossValidation
from jaxprox.results.solution import Solution
from jaxprox.results.status import Status
from jaxprox.solvers.job import Job
from jaxprox.tracing.devices import partitioned
from jaxprox.tracing.staging import Staged, per_device
from jaxprox.tuning.folds import Folds, model_of, read_folds, reweighted, weights_of
from jaxprox.tuning.path import advance, read_path


class _Sweep(NamedTuple):
    """What one fit hands to the next."""

    start: PyTree
    solution: Solution
    totals: Array  # for each value, the sum of its scores so far. It is infinite once a fit has failed


def _nan_unless(chosen: Array, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.where(chosen, leaf, jnp.nan) if is_inexact(leaf) else leaf, tree)


def _sweep(
    scan: Scan, job: Job, make_term: Staged, values: PyTree, folds: Folds
) -> tuple[CrossValidation, Ending]:
    """All the fits are turns of one loop, so that the program holds the solver once."""
    f, length = job.problem.f, len(jax.tree.leaves(values)[0])
    folds = folds.dealt(model_of(f))

    def job_at(fold: Any, place: Any, start: PyTree) -> Job:
        h = make_term(jax.tree.map(itemgetter(place), values))
        return job.replace(problem=job.problem.replace(f=folds.training_loss(f, fold), h=h), start=start)

    def fit(solve: Solve, sweep: _Sweep, turn: Array) -> tuple[_Sweep, tuple[Array, Ending]]:
        fold, place = turn // length, turn % length
        # The path on all the data starts late, so that its last turn is at the best value.
        delay = jnp.where(fold < folds.count, 0, length - 1 - jnp.argmin(sweep.totals).astype(jnp.int32))
        own = job_at(fold, jnp.maximum(place - delay, 0), trees.where(place > delay, sweep.start, job.start))
        start, solution = advance(solve, own.replace(max_steps=jnp.where(place < delay, 0, job.max_steps)))
        score = folds.score(f, fold, solution.x)
        counted = jnp.where(succeeded(solution.status, job.expected) & jnp.isfinite(score), score, jnp.inf)
        totals = sweep.totals.at[place].add(jnp.where(fold < folds.count, lax.stop_gradient(counted), 0))
        return _Sweep(start, solution, totals), (score, Ending.of(solution))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: execute(job_at(0, 0, job.start))))
    first = _Sweep(job.start, blank, jnp.zeros(length, trees.real_dtype(job.start)))
    last, records = scan(fit, first, (folds.count + 1) * length)
    scores, endings = jax.tree.map(lambda record: record.reshape(-1, length)[:-1], records)
    best = jnp.argmin(last.totals).astype(jnp.int32)
    chosen, refit = jnp.isfinite(last.totals[best]), last.solution
    refit = refit.replace(
        x=_nan_unless(chosen, refit.x),
        value=_nan_unless(chosen, refit.value),
        status=jnp.where(chosen, refit.status, Status.NON_FINITE.value),
    )
    value = _nan_unless(chosen, jax.tree.map(itemgetter(best), values))
    converged = endings.status == Status.CONVERGED.value
    return CrossValidation(scores, value, refit, converged, jnp.where(chosen, best, -1)), endings


def _partitioned_sweep(scan: Scan, *arguments: PyTree) -> tuple[CrossValidation, Ending]:
    on_a_device = functools.partial(per_device, functools.partial(_sweep, scan))
    return partitioned(on_a_device, *jax.tree.map(jnp.asarray, arguments))


def _faults(expected: Status | None, best: Any, *numbers: Any) -> str:
    """What went wrong, if anything, from the fields of the folds' `Ending` and then of the refit's."""
    fits, refit = Ending(*map(np.asarray, numbers[:4])), Ending(*map(np.asarray, numbers[4:]))
    faults, failed = [], np.argwhere(~succeeded(fits.status, expected))
    if len(failed):
        first = tuple(failed[0])
        own = describe(*(field[first] for field in np.broadcast_arrays(*fits)))
        faults.append(
            f"{len(failed)} of {fits.status.size} fits failed, and their values cannot be chosen. "
            f"The first was in fold {first[-2]}, at value number {first[-1]}. {own}"
        )
    if np.any(np.asarray(best) < 0):
        faults.append("No value has a successful fit and a finite score in every fold, so none was chosen.")
    elif not succeeded(refit.status, expected).all():
        faults.append(f"The refit on all the data failed. {describe(*refit)}")
    return " ".join(faults)


def cross_validate(
    f: Any, make_h: Callable[[Any], Any], values: PyTree, folds: Any = 5, **options: Any
) -> CrossValidation:
    """Chooses among `values` by the loss on held-out samples, and refits on all the data.

    Each fold is a `path` on the other samples, whose loss is rescaled to the weight of all the data. So a
    value means the same in each fold as in `solve(f, make_h(value))`. It is all one compiled program, and
    works under `jit`, `vmap` and differentiation. For a sparse model, go from large weights to small.

    Args:
        f: A linear model from `losses`. It may have a factor, and be added to functions or losses that hold
            no samples. Those are fitted, but play no part in the scores.
        make_h: A function from one value to a term, such as `prox.L1`.
        values: An array, or a pytree of arrays, whose leading axis holds the candidates.
        folds: The number of folds, to which the samples are dealt in turn, or a fold number for each sample.
            It must not be traced. If dealing in turn would leave a fold without a class that it could have, a
            classifier's samples are dealt class by class.
        **options: `x0`, and the keyword arguments of `solve`. They hold for each fit.

    Returns:
        The `CrossValidation`. A value with a failed fit is never chosen. If the call was traced, which gives
        no warning, check `converged` and `solution.converged`.

    Examples:
        >>> f = losses.LeastSquares([[1.0]] * 4, [1.0, 3.0, 1.0, 3.0])
        >>> cv = jaxprox.cross_validate(f, prox.L1, [12.0, 2.0], folds=2)
        >>> [[round(score, 3) for score in fold] for fold in cv.scores.tolist()]
        [[0.5, 1.125], [4.5, 3.125]]
        >>> float(cv.best_value), round(float(cv.solution.x[0]), 3)
        (2.0, 1.5)
    """
    model, x0 = model_of(f), options.pop("x0", None)
    folds, weighted = read_folds(folds, model), reweighted(f, weights_of(model))
    job, make_term, values = read_path("cross_validate", weighted, make_h, values, x0, options)
    result, endings = in_sequence(_partitioned_sweep, job, make_term, values, folds)
    numbers = (result._best, *endings, *Ending.of(result.solution))
    return announce(result, job.throw, job.expected, _faults, numbers)
