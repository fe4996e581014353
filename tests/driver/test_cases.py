"""Problems that break other solvers, with default options, in both precisions.

Most share one compiled program: `formula` picks its function and its units at run time.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxprox
from jaxprox import Status, losses, prox
from tests.driver.support import attempt, ended, lasso_residual, regression, toy

DTYPES = [np.float32, np.float64]
dtypes = pytest.mark.parametrize("dtype", DTYPES)
methods = pytest.mark.parametrize("method", ["auto", "sr2_fista"])


def digits(dtype):
    return 1e-4 if dtype == np.float32 else 1e-7


def _with_slope(value, slope):
    """`value`, with the derivative of `slope`."""
    return lax.stop_gradient(value - slope) + slope


FORMULAS = {
    "bowl": lambda u, v: ((u - 1) ** 2 + (v - 1) ** 2) / 2,
    "valley": lambda u, v: (u - 1) ** 2 / 2 + 5 * (v - 1) ** 2,
    "canyon": lambda u, v: (0.6 * u + 0.8 * v - 1.3) ** 2 / 2 + 0.005 * (0.8 * u - 0.6 * v - 0.9) ** 2,
    "barrier": lambda u, v: 10 * (u + v) - jnp.log(u) - jnp.log(v),
    "overflow": lambda u, v: jnp.exp(u) + jnp.exp(v) - 1000 * (u + v),
    "flattening": lambda u, v: jnp.exp(u) + jnp.exp(v) - u - v,
    "origin": lambda u, v: u**2 + u * v + 2 * v**2,
    "cone": lambda u, v: jnp.sqrt(1 + (u - 1) ** 2) + jnp.sqrt(1 + (v + 2) ** 2),
    "constant": lambda u, v: 0 * u + 3,
    "slope": lambda u, v: u + v,
    "trough": lambda u, v: (0.6 * u + 0.8 * v) ** 2 / 2 + 0.8 * u - 0.6 * v,
    "faint trough": lambda u, v: (0.6 * u + 0.8 * v - 1) ** 2 / 2 + 0.01 * (0.8 * u - 0.6 * v),
    "dome": lambda u, v: -((u + 1) ** 2) - v**2,
    "kink": lambda u, v: jnp.abs(u - 0.3) + jnp.abs(u + 2 * v - 1.7) + v**2,
    "uphill": lambda u, v: _with_slope((u - 1) ** 2 + v**2, -((u - 1) ** 2) - v**2),
}


def formula(x, kind, factor, shift, unit):
    return factor * lax.switch(kind, list(FORMULAS.values()), *(x / unit)) + shift


@jax.jit(static_argnames="method")
def _solve(x0, args, **options):
    return jaxprox.solve(formula, None, x0, args=args, **options)


def run(name, x0, dtype, method="auto", factor=1.0, shift=0.0, unit=1.0, **options):
    args = (np.array(list(FORMULAS).index(name)), *map(dtype, (factor, shift, unit)))
    return _solve((unit * np.broadcast_to(x0, 2)).astype(dtype), args, method=method, **options)


SOLVABLE = [
    ("bowl", 0.0, 1.0),
    ("valley", 0.0, 1.0),
    ("canyon", 0.0, [1.5, 0.5]),
    ("barrier", 1.0, 0.1),
    ("barrier", [30.0, 1e-3], 0.1),
    ("overflow", 0.0, np.log(1000)),
    ("flattening", 10.0, 0.0),
    ("origin", [1.0, -2.0], 0.0),
    ("cone", 100.0, [1.0, -2.0]),
]
UNITS = [
    {},
    *({"factor": factor} for factor in (1e-8, 1e-4, 1e7, 1e8)),
    *({"shift": shift} for shift in (1e4, -1e6)),
    *({"unit": unit} for unit in (1e-6, 1e6)),
]
EXTREMES = [
    {},
    {"factor": 1e8},
    {"unit": 1e6},
    {"factor": 1e-8, "shift": 1e4},
]  # for runs of all 20,000 steps


@dtypes
@methods
@pytest.mark.parametrize(("name", "x0", "expected"), SOLVABLE)
def test_the_answer_does_not_depend_on_units(name, x0, expected, method, dtype):
    for units in UNITS:
        sol = run(name, x0, dtype, method=method, **units)
        assert (ended(sol), sol.x.dtype) == ("CONVERGED", dtype), units
        x = np.asarray(sol.x) / units.get("unit", 1)
        np.testing.assert_allclose(
            x, expected, atol=digits(dtype) * (1 + 9 * (name == "canyon")), err_msg=units
        )
        assert sol.num_steps < 1000, units


@dtypes
@methods
@pytest.mark.parametrize("x0", [1e3, [-1e6, 3e5], [1e10, 2e10]])
def test_a_distant_start_does_not_loosen_the_answer(x0, method, dtype):
    for name, expected in [("valley", 1.0), ("canyon", [1.5, 0.5])]:
        sol = run(name, x0, dtype, method=method)
        assert ended(sol) == "CONVERGED"
        np.testing.assert_allclose(sol.x, expected, atol=10 * digits(dtype))


@dtypes
@methods
@pytest.mark.parametrize(
    ("name", "x0"),
    [
        ("valley", 1.0),
        ("canyon", [1.5, 0.5]),
        ("barrier", 0.1),
        ("overflow", np.log(1000)),
        ("flattening", 0.0),
        ("origin", 0.0),
        ("constant", 0.0),
        ("constant", 5.0),
    ],
)
def test_a_start_at_the_solution_converges_there(name, x0, method, dtype):
    sol = run(name, x0, dtype, method=method)
    assert ended(sol) == "CONVERGED"
    np.testing.assert_allclose(sol.x, x0, atol=digits(dtype))
    assert sol.num_steps <= 100


@dtypes
@methods
@pytest.mark.parametrize("name", ["slope", "trough", "faint trough", "dome"])
def test_an_unbounded_problem_never_converges(name, method, dtype):
    for x0, units in zip(itertools.cycle([0.0, [1.0, 2.0]]), EXTREMES):
        assert ended(run(name, x0, dtype, method=method, **units)) != "CONVERGED", (x0, units)


@pytest.mark.medium
@dtypes
def test_an_unbounded_quadratic_loss_never_converges(dtype):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        basis = np.linalg.qr(rng.normal(size=(6, 6)))[0]
        Q = (basis * [0.0, 1.0, 2.0, 3.0, 5.0, 10.0]) @ basis.T - 1e-7 * (dtype == np.float32) * np.eye(6)
        sol = attempt(losses.Quadratic(Q.astype(dtype), (basis @ np.ones(6)).astype(dtype)))
        assert ended(sol) != "CONVERGED", seed


@dtypes
@methods
@pytest.mark.parametrize("name", ["kink", "uphill"])
def test_a_kink_or_a_wrong_gradient_never_converges(name, method, dtype):
    for x0, units in zip(itertools.cycle([0.0, [3.0, -2.0]]), EXTREMES):
        sol = run(name, x0, dtype, method=method, **units)
        assert ended(sol) != "CONVERGED", (x0, units)


@dtypes
def test_a_kink_is_named_as_the_cause(dtype):
    assert ended(run("kink", [3.0, -2.0], dtype)) == "LINE_SEARCH_FAILED"


@pytest.mark.medium
@dtypes
def test_a_wrong_lipschitz_constant_never_converges(dtype):
    for lipschitz, x0 in itertools.product([0.5, 1e8, 1e12, 1e20, 1e30], [0.0, [3.0, -2.0]]):
        assert ended(run("valley", x0, dtype, lipschitz=lipschitz)) != "CONVERGED", (lipschitz, x0)


@pytest.mark.medium
@dtypes
def test_a_wrong_first_estimate_is_corrected(dtype):
    for estimate, x0 in itertools.product([1e-12, 1e6, 1e12], [0.0, [3.0, -2.0]]):
        sol = run("valley", x0, dtype, initial_lipschitz=estimate)
        assert ended(sol) == "CONVERGED", (estimate, x0)
        np.testing.assert_allclose(sol.x, 1, atol=digits(dtype))


@dtypes
@methods
def test_a_start_that_is_not_finite_fails_at_once(method, dtype):
    for name, x0 in [("bowl", [np.nan, 0]), ("bowl", [0, np.inf]), ("barrier", -1.0)]:
        sol = run(name, x0, dtype, method=method)
        assert (ended(sol), sol.num_steps) == ("NON_FINITE", 0)


@dtypes
@pytest.mark.parametrize(
    ("b", "weight", "x0", "expected"),
    [
        ([3, -0.5], [1, 1], [2, 0], [2, 0]),
        ([3, -0.5], [1, 1], [3, -0.5], [2, 0]),
        ([3, -0.5], [5, 5], [1, 1], [0, 0]),
        ([3, -0.5], [5, 5], [0, 0], [0, 0]),
        ([0, 0], [1, 1], [0, 0], [0, 0]),
        ([0, 0], [1, 1], [1, -7], [0, 0]),
        ([3, 0.5], [1, 0], [0, 0], [2, 0.5]),
        ([3, 0.5], [np.inf, 0], [1, 1], [0, 0.5]),
    ],
)
def test_soft_thresholding(b, weight, x0, expected, dtype):
    b, weight, x0 = (np.array(item, dtype) for item in (b, weight, x0))
    sol = jaxprox.solve(toy, prox.L1(weight), x0, args=(b,))
    np.testing.assert_allclose(sol.x, expected, atol=digits(dtype))
    assert np.array_equal(sol.x == 0, np.equal(expected, 0))


@pytest.mark.medium
@pytest.mark.parametrize(("dtype", "method"), [(np.complex64, "auto"), (np.complex128, "sr2_fista")])
def test_a_complex_variable(dtype, method):
    sol = jaxprox.solve(toy, prox.L1(1.0), dtype(0), args=(dtype(3 + 4j),), method=method)
    assert sol.x.dtype == dtype
    np.testing.assert_allclose([sol.x, sol.value], [2.4 + 3.2j, 4.5], rtol=1e-5)


@pytest.mark.parametrize(
    ("dtype", "method"), [(np.float32, "auto"), (np.float64, "auto"), (np.float32, "sr2_fista")]
)
def test_a_linear_function_over_the_simplex_gives_a_vertex(dtype, method):
    for factor, x0 in itertools.product([1e-8, 1, 1e8], [[0, 0, 0], [1, 0, 0], [0, 1, 0], [9, -4, 2]]):
        cost = (factor * np.array([3, 1, 1.01])).astype(dtype)
        sol = jaxprox.solve(jnp.vdot, prox.Simplex(), np.array(x0, dtype), args=(cost,), method=method)
        np.testing.assert_allclose(sol.x, [0, 1, 0], atol=digits(dtype), err_msg=(factor, x0))


@pytest.mark.medium
@dtypes
def test_sets_on_a_pytree(dtype):
    b = {"w": np.array([2, -1], dtype), "b": dtype(5), "ball": np.array([3, 4], dtype)}

    def f(x):
        return sum(toy(x[name], b[name]) for name in b)

    h = {"w": prox.Box(0, 1), "b": prox.Box(0, 1), "ball": prox.L2Ball(0)}
    x = jaxprox.solve(f, h, jax.tree.map(np.ones_like, b)).x
    assert jax.tree.map(lambda leaf: leaf.tolist(), x) == {"w": [1, 0], "b": 1, "ball": [0, 0]}


@pytest.mark.medium
def test_one_box_serves_every_leaf():
    def f(x):
        return toy(x["w"], np.array([2.0, -1.0])) + toy(x["b"], 5.0)

    x = jaxprox.solve(f, prox.Box(0, 1), {"w": [0, 0], "b": 0}).x
    assert (x["w"].tolist(), x["b"]) == ([1, 0], 1)


def test_fixed_steps_of_ista():
    for steps, expected in [(0, 0), (1, 1), (2, 1.5), (3, 1.75)]:
        sol = attempt(toy, prox.L1(1), 0.0, args=(3.0,), method="ista", lipschitz=2, max_steps=steps)
        assert (sol.x, ended(sol), sol.num_steps, sol.num_trials) == (expected, "MAX_STEPS", steps, steps)


@pytest.mark.medium
@pytest.mark.x64
def test_vmap_over_the_lipschitz_constant():
    def solve(lipschitz):
        return jaxprox.solve(toy, prox.L1(1), 0.0, args=(3.0,), method="sr2_fista", lipschitz=lipschitz)

    sols = jax.vmap(solve)(np.array([1.0, 2.0, 50.0, -1.0, np.nan]))
    assert sols.status.tolist() == [Status.CONVERGED] * 3 + [Status.NON_FINITE] * 2
    np.testing.assert_allclose(sols.x[:3], 2, rtol=1e-8)
    assert sols.num_steps[0] < sols.num_steps[1] < sols.num_steps[2]


def _degenerate(A, b):
    columns = np.arange(A.shape[1])
    yield "as it is", A, b, 2.0
    yield "zero columns", A * (columns % 4 > 0), b, 2.0
    yield "zero rows", A * (np.arange(len(A)) % 2)[:, None], b, 2.0
    yield "duplicate columns", A[:, columns // 2], b, 2.0
    yield "duplicate columns, no penalty", A[:, columns // 2], b, 0.0
    yield "uneven columns", A * np.logspace(-3, 3, len(columns)), b, 2.0
    yield "zero matrix", 0 * A, b, 2.0
    yield "zero target", A, 0 * b, 2.0
    yield "exact fit", A, A[:, 0], 0.0
    yield "above the largest weight", A, b, 1.01 * np.abs(b @ A).max()
    for c in (1e-8, 1e8):
        yield f"F times {c}", np.sqrt(c) * A, np.sqrt(c) * b, 2.0 * c
        yield f"x times {c}", A / c, b, 2.0 / c


@pytest.mark.parametrize(
    ("shape", "dtype", "method"),
    [
        *(((40, 12), dtype, method) for dtype in DTYPES for method in ("auto", "sr2_fista")),
        ((1, 4), np.float32, "auto"),
        ((5, 1), np.float64, "auto"),
    ],
)
def test_degenerate_designs(shape, dtype, method):
    for name, A, b, weight in _degenerate(*regression(*shape)):
        if name == "uneven columns" and method != "auto":  # only `auto` scales its steps to the columns
            continue
        A, b = A.astype(dtype), b.astype(dtype)
        sol = attempt(losses.LeastSquares(A, b), prox.L1(weight), method=method)
        assert ended(sol) == "CONVERGED", name
        scale = np.linalg.norm(b.astype(float) @ A)
        assert lasso_residual(A, b, weight, sol.x) <= digits(dtype) / 10 * scale, name


def _least_squares(x, A, b):
    return jnp.sum((A @ x - b) ** 2) / 2


@pytest.mark.x64  # for the solution that it starts from
@dtypes
@pytest.mark.parametrize("plain", [False, True])
def test_a_warm_start_at_a_noisy_fit(plain, dtype):
    for seed, noise, weight in itertools.product(range(3), [1.0, 100.0], [0.0, 2.0]):
        A, b = regression(seed=seed)
        b += noise * np.linalg.svd(A)[0][:, -1] * np.sqrt(len(b))  # no x explains this part
        best = np.asarray(jaxprox.solve(losses.LeastSquares(A, b), prox.L1(weight)).x)
        A, b, best = (item.astype(dtype) for item in (A, b, best))
        f, args = (_least_squares, (A, b)) if plain else (losses.LeastSquares(A, b), ())
        sol = attempt(f, prox.L1(weight), best, args=args)
        assert ended(sol) == "CONVERGED", (seed, noise, weight)
        assert sol.num_steps <= 300
        np.testing.assert_allclose(sol.x, best, atol=digits(dtype))


@dtypes
def test_bad_data_fail_at_once(dtype):
    for bad, place in itertools.product([np.nan, np.inf, -np.inf], range(3)):
        data = [*regression(dtype=dtype), np.zeros(12, dtype)]
        data[place].flat[3] = bad
        sol = attempt(losses.LeastSquares(*data[:2]), prox.L1(2.0), data[2])
        assert (ended(sol), sol.num_steps) == ("NON_FINITE", 0), (bad, place)


@dtypes
def test_an_unreachable_tolerance_ends_soon_with_the_best_point(dtype):
    A, b = regression(dtype=dtype)
    f, h = losses.LeastSquares(A, b), prox.L1(2.0)
    usual = jaxprox.solve(f, h)
    for rtol in (0.0, 1e-3 * np.finfo(dtype).eps):
        with pytest.warns(jaxprox.ConvergenceWarning, match="PRECISION_LIMIT.*jax_enable_x64"):
            sol = jaxprox.solve(f, h, rtol=rtol)
        assert sol.num_steps <= 6 * usual.num_steps
        assert lasso_residual(A, b, 2.0, sol.x) <= 10 * np.finfo(dtype).eps * np.linalg.norm(b @ A)
