"""Newton's method on quadratic and linear programmes, in float32 unless a test says otherwise."""

import io

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

import jaxprox
from jaxprox import losses, prox
from tests.driver.support import ended
from tests.newton import programmes
from tests.newton.programmes import cart_and_pole, newton, padded, quadratic, quadratic_reference

INF, NONE = np.inf, np.zeros((3, 3))
STIFF = [[1, 0, 0, 0], [1, 0, 0, -1], [0, 1, 1, -1]], [1, -INF, -INF], [INF, 0, 0], -INF, INF
FAINT = NONE, [-1, -1, -1e-6], [[1, 2, 0], [2, 1, 0]], -INF, 3, 0
SOLVABLE = {
    "a vast cost": ((NONE, [1, 2, 1e9], [[1, 1, 1]], 1, 1, 0, INF), [1, 0, 0]),
    "a stiff slack": ((np.diag([1, 1, 1, 1e8]), [0, -3, 0, 0], *STIFF), [1, 2, -1, 1]),
    "a stiffer slack": ((np.diag([1, 1, 1, 1e10]), [0, -3, 0, 0], *STIFF), [1, 2, -1, 1]),
    "a stiff variable": ((np.diag([1e10, 1]), [0, -1], [[1, 1]], 1, 1, 0, 0.6), [0.4, 0.6]),
    "a faint cost": ((*FAINT, [10, 10, 1e6]), [1, 1, 1e6]),
    "redundant equations": (
        (np.eye(2), [0, 0], [[1, 1], [2, 2], [1, 1]], [1, 2, 1], [1, 2, 1], -9, 9),
        [0.5, 0.5],
    ),
    "a singular Hessian": ((np.ones((2, 2)), [0, 1], [[1, 0]], -INF, 2, -INF, INF), [2, -3]),
    "a row of zeros": ((np.eye(2), [-1, 2], [[0, 0]], -INF, -1e-17, -INF, INF), [1, -2]),
    "a single point": ((np.zeros((2, 2)), [1, -1], [[1, 1]], -INF, 0, 0, INF), [0, 0]),
    "a ridge that puts the first guess far off": (
        (1e-12 * np.eye(2), [-1, -1], [[1, 2], [2, 1]], -INF, 3, -INF, INF),
        [1, 1],
    ),
    "a solution at zero": ((np.eye(2), [1, 2], [[1, 0], [0, 1]], 0, INF, -INF, INF), [0, 0]),
}
UNSOLVABLE = {
    "two rows": ((np.eye(2), [1, 1], [[1, 1], [1, 1]], [-INF, 2], [1, INF], -INF, INF), "INFEASIBLE"),
    "a row and a box": ((np.diag([1e10, 1]), [0, -1], [[1, 1]], 1.3, 1.3, 0, 0.6), "INFEASIBLE"),
    "three rows": (
        (NONE, [1, 0, 0], [[1, -1, 0], [0, 1, -1], [-1, 0, 1]], 0.01, INF, -INF, INF),
        "INFEASIBLE",
    ),
    "a row of zeros": ((np.eye(2), [0, 1], [[0, 0]], 1, 2, -INF, INF), "INFEASIBLE"),
    "a row of zeros beside a vast one": (
        (np.eye(2), [0, 1], [[0, 0], [1e6, 1e6]], -INF, [-0.1, 1e6], -INF, INF),
        "INFEASIBLE",
    ),
    "two rows and a ray": (
        (NONE, [0, 0, -1], [[1, 1, 0], [1, 1, 0]], [-INF, 2], [1, INF], 0, INF),
        "INFEASIBLE",
    ),
    "a faint cost": ((*FAINT, [10, 10, INF]), "UNBOUNDED"),
    "an edge": ((np.diag([1, 0, 0]), [1, -1, 0], [[0, 3, -7]], 1, 1, -INF, INF), "UNBOUNDED"),
    "a null direction": ((np.ones((2, 2)), [1, 0], [[1, 1]], 1, INF, -INF, INF), "UNBOUNDED"),
    "a NaN": ((np.eye(2), [np.nan, 1], [[1, 1]], 0, 1, 0, 1), "NON_FINITE"),
    "crossed bounds": ((np.eye(2), [0, 1], [[1, 1]], 1, 0, 0, 1), "NON_FINITE"),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("case", SOLVABLE)
def test_one_awkward_number_hides_nothing(case, dtype):
    data, expected = SOLVABLE[case]
    sol = padded(*data, dtype=dtype)
    assert ended(sol) == "CONVERGED" and sol.residual <= sol.tolerance
    assert_allclose(sol.x[: len(expected)], expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("size", [1e4, 1e12, 1e18])
def test_a_solution_is_not_taken_for_zero_beside_a_vast_start(size):
    data = 2 * np.eye(2), [-2, -4], [[1, 1]], -INF, 1, -INF, INF
    sol = padded(*data, start=size * np.float32([1, -0.7, 0, 0]))
    assert ended(sol) == "CONVERGED"
    assert_allclose(sol.x[:2], [0, 1], atol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("curvature", [0, 1])
def test_the_tip_of_a_cone_is_found_exactly(curvature, dtype):
    rng = np.random.default_rng(0)
    for _ in range(20):
        K, y, start = rng.normal(size=(3, 3)), rng.uniform(0.1, 1, 3), np.append(rng.normal(size=3), 0)
        sol = padded(curvature * np.eye(3), -y @ K, K, -INF, 0, -INF, INF, dtype, start.astype(dtype))
        assert ended(sol) == "CONVERGED" and not sol.x.any()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("case", UNSOLVABLE)
def test_a_programme_without_a_solution_says_why(case, dtype):
    data, status = UNSOLVABLE[case]
    assert ended(padded(*data, dtype=dtype)) == status


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_verdict_on_random_linear_programmes_is_that_of_highs(dtype):
    rng, seen = np.random.default_rng(0), set()
    for _ in range(150):
        q, K, upper = (rng.normal(size=shape).astype(np.float32).astype(float) for shape in (3, (3, 3), 3))
        expected = linprog(q, K, upper, options={"presolve": False})
        sol = padded(NONE, q, K, -INF, upper, 0, INF, dtype=dtype)
        seen.add(ended(sol))
        assert ended(sol) == {0: "CONVERGED", 2: "INFEASIBLE", 3: "UNBOUNDED"}[expected.status]
        if sol.converged:
            assert_allclose(sol.x[:3], expected.x, rtol=1e-3, atol=1e-5)
            assert_array_equal(sol.x[:3] == 0, expected.x == 0)
    assert len(seen) == 3


@pytest.mark.slow
def test_no_verdict_on_sparse_programmes_in_wild_units_is_wrong():
    rng, count = np.random.default_rng(0), 500
    q, K, upper = (rng.normal(size=(count, *shape)) for shape in ((12,), (20, 12), (20,)))
    K, upper = K * (rng.random(K.shape) < 0.3), upper + 0.7
    columns, rows = (10 ** rng.uniform(-3, 3, (count, length)) for length in (12, 20))
    solve = jax.vmap(
        lambda q, K, u: quadratic(jnp.zeros((12, 12)), q, K, -INF, u, 0, INF, max_steps=300).status
    )
    found = jax.jit(solve)(q * columns, K * columns[:, None] * rows[:, :, None], upper * rows)
    right = 0
    for status, c, *data in zip(np.asarray(found), q, K, upper, strict=True):
        name, solvable = jaxprox.Status(status).name, linprog(c, *data).status == 0
        expected = "CONVERGED" if solvable else "INFEASIBLE" if linprog(0 * c, *data).status else "UNBOUNDED"
        assert name in (expected, "MAX_STEPS", "PRECISION_LIMIT", "NON_FINITE")
        right += name == expected
    assert right >= 0.97 * count


@pytest.mark.slow
def test_a_variable_in_no_row_hides_nothing():
    rng = np.random.default_rng(36)
    G = np.float32(rng.normal(size=(12, 10)) * (np.arange(10) < 9))
    upper, c = np.float32(G @ rng.random(10) + rng.random(12)), np.float32(rng.normal(size=10))
    h, x = prox.LinearConstraint(G, upper=upper) + prox.Box(0.0, 3.0), cp.Variable(10)
    sol = jaxprox.solve(lambda x: c @ x + 1e-5 * (x @ x) / 2, h, jnp.zeros(10))
    expected = programmes.reference(c @ x + 5e-6 * cp.sum_squares(x), x, G @ x <= upper, x >= 0, x <= 3)
    assert_allclose(sol.x, expected, atol=1e-4)


@pytest.mark.medium
def test_a_controller_gets_the_right_force_cold_and_warm():
    solve = jax.jit(lambda data, start: quadratic(*data, start))
    state, sol, steps = np.array([1.08, 0.05, -0.1, -0.26]), None, []
    for _ in range(12):
        data = cart_and_pole(state)
        expected, narrow = quadratic_reference(*data), [part.astype(np.float32) for part in data]
        cold = solve(narrow, None)
        sol = cold if sol is None else solve(narrow, sol.state)
        for own in (cold, sol):
            assert own.converged and abs(own.x[0] - expected[0]) < 0.005
            assert np.abs(own.x - expected).max() <= 10 * own.error * np.abs(expected).max() < 1
        steps.append((int(cold.num_steps), int(sol.num_steps)))
        state = programmes.next_state(state, float(sol.x[0]))
    cold, warm = np.sum(steps, axis=0)[0], steps[-1][1]
    assert warm < cold < 20 * len(steps)


@pytest.mark.slow
def test_a_run_that_is_cut_short_continues_through_a_file():
    data = [part.astype(np.float32) for part in cart_and_pole(np.array([1.08, 0.05, -0.1, -0.26]))]
    solve = jax.jit(lambda start, steps: quadratic(*data, start, max_steps=steps))
    whole, first, file = solve(None, 100), solve(None, 3), io.BytesIO()
    jaxprox.save_state(file, first.state)
    second = solve(jaxprox.load_state(io.BytesIO(file.getvalue()), first.state), 100)
    assert (ended(first), ended(second), second.num_steps) == ("MAX_STEPS", "CONVERGED", whole.num_steps)
    assert_allclose(second.x, whole.x, atol=0.02)
    with pytest.raises(ValueError, match="NewtonState that does not belong to this method"):
        jaxprox.solve(lambda x: x @ x, prox.L1(1.0), first.state)


@pytest.mark.quick(1)
@pytest.mark.medium
@pytest.mark.parametrize("method", ["newton", "auto"])
def test_soft_rows_are_missed_at_their_price(method):
    K, upper, prices = (
        np.array([[1.0, 1], [-1, -1], [1, 0]]),
        np.array([1.0, -3, 0.25]),
        np.array([5, 0.5, INF]),
    )
    h = prox.LinearConstraint(K, upper=upper, penalty=prices)
    sol = jax.jit(lambda: jaxprox.solve(losses.LeastSquares(np.eye(2), [2.0, 2.0]), h, method=method))()
    assert sol.converged
    assert_allclose(sol.x, [0.25, 0.75], atol=1e-4)
    assert_allclose(sol.dual[0], [1.75, 0.5, 0.5], atol=1e-3)
    assert_allclose([sol.value, h(sol.x)], [(1.75**2 + 1.25**2) / 2 + 1, 1], atol=1e-3)
    assert h(np.array([0.5, 0.5])) == INF


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: prox.LinearConstraint(np.eye(2), penalty=-1.0), ValueError, "LinearConstraint: `penalty`"),
        (lambda: prox.LinearConstraint(np.eye(2), penalty=[1, 2, 3]), ValueError, "one penalty for each row"),
        (lambda: newton(jnp.sum, prox.L0(1.0), np.ones(2)), ValueError, "needs a convex `h`"),
        (lambda: newton(jnp.sum, None, np.ones(2), adjoint="unrolled"), ValueError, "cannot be unrolled"),
        (lambda: newton(jnp.sum, None, np.ones(2), lipschitz=1.0), TypeError, "not an option of method"),
        (lambda: newton(jnp.sum, None, np.ones(50_000)), ValueError, "too large"),
        (lambda: jaxprox.methods.Newton().init(jaxprox.Problem(jnp.sum)), TypeError, "Solver"),
    ],
)
def test_what_cannot_be_done_gets_a_clear_error(call, error, message):
    with pytest.raises(error, match=message):
        call()
