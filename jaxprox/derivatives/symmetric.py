"""Solving J(I − KJ)w = rhs, on the active columns alone if the model is sparse."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.derivatives.linearise import Anchor, linearise
from jaxprox.derivatives.preconditioner import Preconditioner
from jaxprox.linalg.conjugate_gradients import conjugate_gradients
from jaxprox.linalg.krylov import Limits, Result
from jaxprox.linalg.minres import minres
from jaxprox.numerics import trees
from jaxprox.problem.problem import Problem
from jaxprox.sparsity import costs, selection
from jaxprox.tracing.staging import collective_axes

_SPARE_ROWS = 8  # beyond the one nonzero for each sample that a unique lasso can have


def solve_on_all(problem: Problem, at: Anchor, rhs: Array, limits: Limits) -> Result:
    """`solve_symmetric` on all columns, which is less to compile."""
    system = linearise(problem, at)
    method = conjugate_gradients if system.signs is None else minres
    return method(system, system.signed(rhs), limits, bool(collective_axes(problem)))


def solve_symmetric(problem: Problem, at: Anchor, rhs: Array, limits: Limits) -> Result:
    """The w with J(I − KJ)w = rhs, for a right side in the range of J."""
    sparse = selection.is_sparse_model(problem, at.x) and costs.worthwhile(problem)
    sizes = costs.working_set_sizes(problem) if sparse else []
    if not sizes:
        return solve_on_all(problem, at, rhs, limits)
    precond, x, matrix = at.precond, at.x, problem.f.stored_matrix
    count = min(sizes[-1], max(sizes[0], matrix.shape[0] + _SPARE_ROWS))
    noise = jax.tree.map(lambda noise, leaf: noise.astype(leaf.dtype), trees.scrambled(x), x)
    moved = jax.jvp(lambda u: problem.h.apply_prox(u, precond.steps), (at.u,), (noise,))[1]
    active = selection.row_sizes(problem, x) + selection.row_sizes(problem, moved) > 0
    fits = (jnp.sum(active) <= count) & matrix.fits(active, count)

    subset = selection.best_rows(problem, active.astype(jnp.float32), count)
    common = jax.tree_util.all_leaves([precond.steps]) and not jnp.ndim(precond.steps)
    own_precond = Preconditioner(
        precond.steps if common else subset.take(precond.steps), subset.metric(precond.centring)
    )
    own = Anchor(own_precond, subset.take(x), subset.take(at.u), at.damping)
    own_rhs = own_precond.flatten(subset.take(precond.unflatten(rhs, x)))
    # Both solves are in the program, and one of them takes no step. Under `vmap` a `cond` would run both.
    on_subset = solve_on_all(subset.restricted(x), own, jnp.where(fits, own_rhs, 0), limits)
    on_all = solve_on_all(problem, at, jnp.where(fits, 0, rhs), limits)
    solution = (
        precond.flatten(subset.put(own_precond.unflatten(on_subset.solution, own.x), x)) + on_all.solution
    )
    return Result(
        solution,
        on_subset.reached & on_all.reached,
        on_subset.steps + on_all.steps,
        on_subset.left + on_all.left,
    )
