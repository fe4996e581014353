"""Newton's method with each kind of loss and term, against Clarabel."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxprox
from benchmarks.trust import trial
from jaxprox import losses, prox
from tests.driver.support import ended, regression
from tests.newton.programmes import newton, reference

A, B = regression(dtype=np.float32)
SIGNS, RAW = np.sign(B), A * np.geomspace(1e-2, 1e3, 12, dtype="f")
GROUPS, SECOND = np.arange(12) // 3, np.diff(np.eye(12, dtype="f"), 2, axis=0)
x = cp.Variable(12)
SQUARES, FIT = losses.LeastSquares(A, B), cp.sum_squares(A @ x - B) / 2
CASES = {
    "logistic": (
        losses.Logistic(A, SIGNS),
        prox.L1(1.0),
        cp.sum(cp.logistic(-cp.multiply(SIGNS, A @ x))) + cp.norm1(x),
    ),
    "groups": (
        SQUARES,
        prox.GroupL1(20.0, GROUPS),
        FIT + 20 * sum(cp.norm(x[k == GROUPS]) for k in range(4)),
    ),
    "raw lasso": (
        losses.LeastSquares(RAW, B),
        prox.L1(30.0),
        cp.sum_squares(RAW @ x - B) / 2 + 30 * cp.norm1(x),
    ),
    "no term": (SQUARES, None, FIT),
    "all zero": (SQUARES, prox.L1(1e4), FIT + 1e4 * cp.norm1(x)),
    "elastic net": (SQUARES, prox.ElasticNet(5.0, 30.0), FIT + 5 * cp.norm1(x) + 15 * cp.sum_squares(x)),
    "simplex": (SQUARES, prox.Simplex(), FIT, x >= 0, cp.sum(x) == 1),
    "ball": (SQUARES, prox.L2Ball(0.5), FIT, cp.norm(x) <= 0.5),
    "neighbours": (SQUARES, prox.TV1D(8.0), FIT + 8 * cp.tv(x)),
    "trend": (SQUARES, prox.Composed(prox.L1(20.0), SECOND), FIT + 20 * cp.norm1(SECOND @ x)),
    "quantile": (losses.Quantile(A, B, 0.3), None, cp.sum(cp.maximum(0.3 * (B - A @ x), -0.7 * (B - A @ x)))),
    "svm": (
        losses.Hinge(A, SIGNS),
        prox.SquaredL2(1.0),
        cp.sum(cp.pos(1 - cp.multiply(SIGNS, A @ x))) + cp.sum_squares(x) / 2,
    ),
    "huber": (losses.Huber(A, B), prox.NonNegative(), cp.sum(cp.huber(A @ x - B)) / 2, x >= 0),
}


@pytest.mark.slow
def test_auto_takes_newton_steps_on_a_linear_model_that_the_user_wrote():
    h = prox.LinearConstraint(SECOND, upper=0.1)
    sol = jaxprox.solve(lambda w: jax.nn.softplus(-SIGNS * (A @ w)).sum(), h + prox.L1(1.0), jnp.zeros(12))
    assert ended(sol) == "CONVERGED" and sol.num_steps < 40 and sol.error < 1e-4
    assert_allclose(sol.x, reference(CASES["logistic"][2], x, SECOND @ x <= 0.1), atol=1e-4)


@pytest.mark.medium
@pytest.mark.quick(2)
@pytest.mark.parametrize("case", CASES)
def test_the_solution_is_right_and_its_zeros_are_exact(case):
    f, h, objective, *constraints = CASES[case]
    sol, expected = newton(f, h), reference(objective, x, *constraints)
    assert ended(sol) == "CONVERGED" and sol.num_steps < 100 and sol.error < 1e-3
    assert_allclose(sol.x, expected, atol=1e-4 * np.abs(expected).max() + 1e-8)
    assert_array_equal(sol.x == 0, np.abs(expected) < 1e-8)
    assert_allclose(sol.value, objective.value, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("outlier", "dtype"), [(1e9, np.float32), (1e12, np.float64)])
def test_an_outlier_leaves_the_median_alone(outlier, dtype):
    sol = newton(losses.Quantile(np.ones((5, 1), dtype), [1, 2, 3, 4, outlier]), None)
    assert sol.converged and abs(sol.x[0] - 3) < 1e-5


@pytest.mark.slow
def test_a_faint_ridge_decides_among_separating_planes():
    points = np.array([[0, 0], [-1, 1], [0.5, -2], [2, 2], [3, 0.5], [4, 4]], "f")
    sol = newton(losses.Hinge(points, [0, 0, 0, 1, 1, 1], intercept=True), prox.SquaredL2(1e-6))
    assert sol.converged
    assert_allclose(np.append(*sol.x), [0.6, 0.4, -1], atol=1e-4)


@pytest.mark.slow
def test_the_rounding_in_the_prox_of_a_ridge_does_not_keep_a_margin_from_converging():
    scales = np.geomspace(1.1, 1e3, 200, dtype="f")

    def fit(scale):
        return jaxprox.solve(losses.Hinge(scale * np.float32([[1], [-1]]), [1, -1]), prox.SquaredL2(1.0))

    sols = jax.vmap(fit)(scales)
    assert sols.converged.all()
    assert_allclose(sols.x[:, 0], 1 / scales, rtol=1e-5)


@pytest.mark.slow
def test_a_trend_at_a_high_level_is_its_mean():
    y, second = 300 + np.abs(np.linspace(-1, 1, 50, dtype="f")), np.diff(np.eye(50, dtype="f"), 2, axis=0)
    sol = newton(
        lambda x: jnp.sum((x - y) ** 2) / 2, prox.Composed(prox.L1(1000.0), second), np.zeros(50, "f")
    )
    assert sol.converged
    assert_allclose(sol.x, y.mean(), atol=0.03)


@pytest.mark.slow
def test_a_step_that_leaves_the_domain_of_f_is_shortened():
    sol = newton(lambda x: jnp.sum(10 * x - jnp.log(x)), prox.Box(-1.0, [5.0, 0.05]), np.ones(2, "f"))
    assert sol.converged
    assert_allclose(sol.x, [0.1, 0.05], rtol=1e-5)


@pytest.mark.slow
def test_a_complex_pytree_and_its_derivative():
    target = {"a": np.array([3 + 4j, 0.1j], "F"), "b": np.float32([[2, -3]]), "c": np.float32(0.5)}

    def solved(weight):
        def f(x):
            return sum(jnp.sum(jnp.real((x[k] - target[k]) * jnp.conj(x[k] - target[k]))) for k in x) / 2

        return jaxprox.solve(f, prox.L1(weight), jax.tree.map(jnp.zeros_like, target), method="newton").x

    found, change = jax.jit(lambda: jax.jvp(solved, (1.0,), (1.0,)))()
    expected = [[2.4 + 3.2j, 0], [[1, -2]], 0, [-0.6 - 0.8j, 0], [[-1, 1]], 0]
    for own, right in zip(jax.tree.leaves((found, change)), expected, strict=True):
        assert_allclose(own, right, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("h", [prox.L1(5.0), prox.Composed(prox.L1(20.0), SECOND)])
def test_a_loop_of_steps_is_the_solve(h):
    solver, problem = jaxprox.Solver("newton", history=True, max_steps=60), jaxprox.Problem(SQUARES, h)
    state = solver.init(problem)
    while state.running:
        state = solver.step(problem, state)
    own, whole = solver.solution(problem, state), jaxprox.solve(SQUARES, h, method="newton")
    assert own.converged and own.num_steps == whole.num_steps
    assert_allclose(own.x, whole.x, atol=1e-5)
    assert_allclose(own.history.value[own.num_steps - 1], whole.value, rtol=1e-5)


@pytest.mark.slow
def test_the_tolerances_mean_what_they_do_for_other_methods():
    solve = jax.jit(lambda r, a: jaxprox.solve(*CASES["logistic"][:2], method="newton", rtol=r, atol=a))
    rough, usual, absolute, hopeless = solve(1e-2, 0.0), solve(1e-6, 0.0), solve(0.0, 1e-3), solve(1e-12, 0.0)
    assert rough.converged and rough.num_steps < usual.num_steps
    assert absolute.converged and absolute.residual <= absolute.tolerance == np.float32(1e-3)
    assert ended(hopeless) == "PRECISION_LIMIT" and hopeless.residual > hopeless.tolerance
    assert_allclose(hopeless.x, usual.x, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("index", [1002666, 1005326, 1009182])
def test_rounding_hides_neither_a_faint_kink_nor_a_miss_beside_a_large_multiplier(index):
    assert not trial.run_group(0, {}, [index])[0].fault


@pytest.mark.slow
def test_a_small_image_at_a_high_level_is_that_at_level_zero():
    image = np.float32(
        np.kron(np.eye(2), np.ones((4, 4))) + 0.1 * np.random.default_rng(0).normal(size=(8, 8))
    )
    low, high = (
        jaxprox.solve(
            lambda x, y: jnp.sum((x - y) ** 2) / 2, prox.TV(0.2), 0 * image, args=(image + level,)
        ).x
        for level in (0, 1000)
    )
    assert_allclose(high - 1000, low, atol=0.01)
