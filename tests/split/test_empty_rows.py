"""Constraints with rows of zeros, or with no rows at all."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxprox
from jaxprox import Status, losses, methods, prox
from tests.driver.support import attempt, ended, toy

ROWS, B = np.float32([[0, 0, 0], [1, 1, 1]]), np.float32([1, 2, 3])


def with_floor(floor, **options):
    h = prox.LinearConstraint(ROWS, jnp.array([floor, 0.0], "f"), np.float32([np.inf, 1]))
    return attempt(losses.LeastSquares(np.eye(3, dtype="f"), B), h, max_steps=1000, **options)


def test_a_row_of_zeros_is_infeasible_just_if_zero_misses_its_bounds():
    assert [ended(with_floor(floor)) for floor in (1e-3, 1.0, 1e6)] == ["INFEASIBLE"] * 3
    for floor in (-1.0, 0.0, 1e-12):  # the last is a bound of zero, after rounding
        assert_allclose(with_floor(floor).x, B - 5 / 3, atol=1e-4)


@pytest.mark.slow
def test_in_a_batch_too():
    statuses = jax.vmap(with_floor)(np.float32([1e-3, 0])).status
    assert statuses.tolist() == [Status.INFEASIBLE, Status.CONVERGED]


def test_beginning_a_method_anew_does_not_clear_its_rejected_trials():
    """The subproblem changes every eight trials, so a longer search would otherwise never end."""
    problem = jaxprox.Problem(toy, args=(B,)).replace(mode="single")
    method = methods.Auto(initial_lipschitz=1e-6)

    @jax.jit
    def trial(state):
        return method.renewed(problem.bind(state.x), method.step(problem, state))

    state = jax.jit(lambda: method.init(problem, 0 * B))()
    for _ in range(22):
        state = trial(state)
    assert state.num_steps >= 1


@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array])
def test_a_constraint_with_no_rows_is_no_constraint(storage):
    none = prox.LinearConstraint(storage(np.zeros((0, 3))), upper=np.zeros(0))
    sol = jaxprox.solve(toy, none + prox.LinearConstraint(np.ones(3), upper=1.0), 0 * B, args=(B,))
    assert_allclose(sol.x, B - 5 / 3, atol=1e-4)
    assert sol.dual[0].shape == (0,) and sol.dual[1] == pytest.approx(5 / 3, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "h", [prox.LinearConstraint(np.zeros((0, 3))), prox.Composed(prox.L1(1.0), ROWS[:0])]
)
def test_alone_it_changes_neither_the_solution_nor_its_derivative(h):
    x, slope = jax.jit(lambda b: jax.jvp(lambda b: jaxprox.solve(toy, h, 0 * B, args=(b,)).x, (b,), (B,)))(B)
    assert_allclose([x, slope], [B, B], rtol=1e-4)
