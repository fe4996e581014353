"""`xtol` and `sol.error`, against LARS, Clarabel and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxprox
from jaxprox import losses, prox
from tests.driver.support import ended
from tests.driver.test_ties import lasso
from tests.split.problems import case

pytestmark = pytest.mark.float32


def correlated(count, shape, correlation):
    """Lasso problems whose columns have this correlation, and their solutions."""
    rng, (rows, columns) = np.random.default_rng(0), shape
    own, common = rng.normal(size=(count, rows, columns)), rng.normal(size=(count, rows, 1))
    A = ((1 - correlation) ** 0.5 * own + correlation**0.5 * common).astype("f")
    b = (A[:, :, :5] @ rng.normal(size=5) + 0.1 * rng.normal(size=(count, rows))).astype("f")
    weights = (np.abs(b[:, None] @ A).max(axis=(1, 2)) * np.geomspace(1e-4, 0.1, count)).astype("f")
    problems = list(zip(A, b, weights, strict=True))
    # LARS has an absolute tolerance.
    return problems, [lasso(np.float64(A), 1e6 * np.float64(b), 1e6 * float(w)) / 1e6 for A, b, w in problems]


def solved(A, b, weight, **options):
    return jaxprox.solve(lambda x: jnp.sum((A @ x - b) ** 2) / 2, prox.L1(weight), 0 * A[0], **options)


compiled = jax.jit(solved)


def error(x, exact):
    return np.abs(ravel_pytree(x)[0] - exact).max() / np.abs(exact).max()


@pytest.mark.medium
@pytest.mark.quick(1)
@pytest.mark.parametrize(("shape", "rtol"), [((60, 30), 0.1), ((60, 30), None), ((40, 1500), None)])
def test_x_is_within_xtol_though_the_residual_does_not_show_its_error(shape, rtol):
    for problem, exact in zip(*correlated(12, shape, 0.999), strict=True):
        sol = compiled(*problem, xtol=1e-3, rtol=rtol)
        assert ended(sol) == "CONVERGED" and sol.residual <= sol.tolerance
        assert error(sol.x, exact) <= 1e-3 and error(sol.x, exact) / 10 <= sol.error <= 1e-3


@pytest.mark.medium
def test_an_accuracy_beyond_the_precision_is_not_claimed():
    for problem, exact in zip(*correlated(12, (60, 30), 0.999), strict=True):
        sol = compiled(*problem, xtol=1e-9, rtol=0.1)
        assert ended(sol) == "PRECISION_LIMIT" and error(sol.x, exact) / 10 <= sol.error < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["portfolio", "quantile", "denoising"])
def test_first_order_steps_on_a_split_problem_go_on_until_x_is_accurate(name):
    problem, exact = case(name, np.float32).ours(np.float32(1)), case(name, np.float64).reference()[0]
    sol = jaxprox.solve(*problem, rtol=0.1, xtol=1e-3, scaling=True)
    assert ended(sol) == "CONVERGED" and sol.residual <= sol.tolerance
    assert error(sol.x, exact) / 10 <= sol.error <= 1e-3


@pytest.mark.slow
def test_newtons_method_is_held_to_it_too():
    problem, exact = case("portfolio", np.float32).ours(np.float32(1)), case("portfolio", np.float64)
    run = jax.jit(lambda xtol: jaxprox.solve(*problem, rtol=0.5, xtol=xtol))
    assert ended(run(1e-4)) == "CONVERGED" and error(run(1e-4).x, exact.reference()[0]) < 1e-4
    assert ended(run(1e-12)) == "PRECISION_LIMIT"


@pytest.mark.slow
def test_a_batch_a_path_and_a_loop_of_steps_are_held_to_it():
    problems, solutions = correlated(70, (60, 30), 0.999)
    options, (A, b, weight) = {"xtol": 1e-3, "rtol": 0.1}, problems[0]
    batch = jax.vmap(lambda *own: solved(*own, **options))(*map(np.stack, zip(*problems, strict=True)))
    assert batch.converged.all() and max(map(error, batch.x, solutions)) <= 1e-3

    f = losses.LeastSquares(A, b)
    path = jaxprox.path(f, prox.L1, weight * np.float32([10, 1]), **options)
    assert path.converged.all() and error(path.x[1], solutions[0]) <= 1e-3

    solver, problem = jaxprox.Solver(**options), jaxprox.Problem(f, prox.L1(weight))
    state = solver.init(problem)
    assert ended(solver.solution(problem, state)) == "MAX_STEPS"
    while state.running:
        state = solver.step(problem, state)
    sol = solver.solution(problem, state)
    assert ended(sol) == "CONVERGED" and error(sol.x, solutions[0]) <= 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", ["implicit", "damped"])
def test_the_polished_point_has_a_derivative(adjoint):
    A, b = np.float32([[1, 0.9], [0, 0.5]]), np.float32([3, 1])
    x, change = jax.jvp(lambda w: solved(A, b, w, xtol=1e-5, adjoint=adjoint).x, (0.1,), (1.0,))
    assert_allclose(x, np.linalg.solve(A.T @ A, A.T @ b - 0.1), rtol=1e-5)
    assert_allclose(change, -np.linalg.solve(A.T @ A, [1, 1]), rtol=0.01)


@pytest.mark.slow
def test_a_solution_at_zero_has_no_error_and_a_solve_without_xtol_no_estimate():
    A, b = np.eye(2, dtype="f"), np.float32([1, 2])
    sol = solved(A, b, 5.0, xtol=0.0)
    assert ended(sol) == "CONVERGED" and sol.error == 0 and np.isnan(solved(A, b, 5.0).error)


@pytest.mark.parametrize(
    ("options", "cause"), [({"xtol": -1.0}, "xtol"), ({"xtol": 0.1, "adjoint": "unrolled"}, "unrolled")]
)
def test_a_bad_request_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        solved(np.eye(2), np.ones(2), 1.0, **options)
