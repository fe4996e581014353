"""The status of a split problem: in any units, for empty and unbounded problems, and for bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxprox
from jaxprox import Status, losses, prox
from tests.driver.support import attempt, ended, toy
from tests.split.problems import both_ways

REAL = np.float32
V = REAL([2, 1, -1])


def array(values):
    return np.asarray(values, REAL)


@both_ways
@pytest.mark.quick(2)
@pytest.mark.parametrize("curvature", [1, 0])
def test_the_units_of_x_and_of_the_rows_do_not_matter(solve, curvature):
    rng = np.random.default_rng(0)
    G, u, c = array(rng.random((6, 5))), array(1 + rng.random(6)), array(1 + rng.random(5))

    def solved(columns, rows, size):
        def f(x):
            return size * (curvature * toy(columns * x, 0.0) - c @ (columns * x))

        h = prox.LinearConstraint(rows[:, None] * G * columns[None], upper=rows * u) + prox.NonNegative()
        sol = solve(f, h, jnp.zeros(5, REAL))
        return columns * sol.x, rows * sol.dual[0] / size, sol.status, sol.num_steps

    units = [array(10 ** rng.uniform(-5, 5, (8, *shape))) for shape in ((5,), (6,), ())]
    for part in units:
        part[0] = 1
    xs, ys, status, steps = map(np.asarray, jax.jit(jax.vmap(solved))(*units))
    assert not status.any() and steps.max() <= 4 * steps[0]
    slack, slope = u - G @ xs[0], curvature * xs[0] - c + ys[0] @ G
    assert (
        min(slack.min(), slope.min(), ys[0].min()) > -1e-4 and abs(slack @ ys[0]) + abs(slope @ xs[0]) < 1e-3
    )
    assert_allclose(np.c_[xs, ys], np.tile(np.r_[xs[0], ys[0]], (8, 1)), atol=1e-3)


EMPTY = {
    "rows": lambda gap: prox.LinearConstraint(
        array([[1, 1, 0], [-2, -2, 0]]), upper=jnp.stack([1 + 0 * gap, -2 - gap])
    ),
    "box": lambda gap: prox.LinearConstraint(array([1, 2, 3]), lower=6 + gap) + prox.Box(0, 1),
    "ball": lambda gap: prox.L2Ball(1.0) + prox.Box(3**-0.5 + gap, 9),
    "boxes": lambda gap: prox.Box(0, 1) + prox.Box(1 + gap, 200),
    "plane": lambda gap: prox.Box(0, 1) + prox.Hyperplane(1.0, 3 + gap),
    "signs": lambda gap: prox.Box(-200, -gap) + prox.NonNegative(),
}


@both_ways
@pytest.mark.quick(2)
@pytest.mark.parametrize("name", EMPTY)
def test_empty_constraints_end_soon(solve, name):
    run = jax.jit(jax.vmap(lambda gap: solve(toy, EMPTY[name](gap), 0 * V, args=(V,))))
    sol = run(array([5, 0.1, -0.1]))
    assert list(sol.status) == [Status.INFEASIBLE, Status.INFEASIBLE, Status.CONVERGED]
    assert sol.num_steps.max() < 1000 and np.isinf(sol.value[:2]).all() | np.isnan(sol.value[:2]).all()


@both_ways
@pytest.mark.slow
def test_an_empty_problem_warns_and_has_no_derivative(solve):
    def first(b):
        return solve(None, prox.LinearConstraint(array([[1, 1], [1, 1]]), b, b), array([0, 0])).x[0]

    with pytest.warns(jaxprox.ConvergenceWarning, match="no common point"):
        assert np.isnan(jax.grad(first)(array([1, 2]))).all()


@both_ways
@pytest.mark.slow
@pytest.mark.parametrize("as_term", [False, True])
def test_an_unbounded_problem_never_converges(solve, as_term):
    h = prox.LinearConstraint(array([1, -1, 0]), -1, 1) + prox.NonNegative()
    f, h = (None, prox.PlusLinear(h, -1.0)) if as_term else (lambda x: -jnp.sum(x), h)
    assert ended(attempt(f, h, 0 * V, **solve.keywords)) not in ("CONVERGED", "INFEASIBLE")


SIMPLE = {
    "zero solution": (lambda x: toy(x, V), lambda: prox.LinearConstraint(np.eye(3, dtype=REAL), 0, 0), 0 * V),
    "idle constraint": (lambda x: toy(x, V), lambda: prox.LinearConstraint(V, upper=100), V),
    "flat image": (lambda x: toy(x, V), lambda: prox.TV(100.0), 0 * V + 2 / 3),
    "no objective": (None, lambda: prox.LinearConstraint(np.tri(3, dtype=REAL), V, V), array([2, -1, -2])),
    "exact fit": (losses.Quantile(np.tri(3, dtype=REAL), V), lambda: None, array([2, -1, -2])),
    "one term": (None, lambda: prox.Translated(prox.L1(1.0), V), V),
    "kept concave": (
        lambda x: toy(x, V),
        lambda: prox.MCP(0.1, 3.0) + prox.Box(-0.5, 9),
        array([2, 1, -0.5]),
    ),
}


@both_ways
@pytest.mark.slow
@pytest.mark.parametrize("name", SIMPLE)
def test_problems_in_which_a_scale_vanishes(solve, name):
    f, make, exact = SIMPLE[name]
    sols = jax.jit(jax.vmap(lambda x0: solve(f, make(), x0)))(array([0 * V, exact, V + 5]))
    assert sols.converged.all()
    assert_allclose(sols.x, np.tile(exact, (3, 1)), atol=1e-4)


@both_ways
@pytest.mark.slow
def test_a_gradient_that_underflows_certifies_nothing(solve):
    for unit in (1e-10, 1e-20):  # only the second may fail
        f = losses.LeastSquares(array(unit * np.eye(2)), array([unit, 2 * unit]))
        sol = attempt(f, prox.LinearConstraint(array([1, 1]), upper=9), **solve.keywords)
        assert np.allclose(sol.x, [1, 2], rtol=1e-3) if sol.converged else unit < 1e-15
    separable = losses.Logistic(array([[-2], [-1], [1], [2]]), [0, 0, 1, 1])
    assert not attempt(separable, prox.LinearConstraint(array([1]), lower=0), **solve.keywords).converged


@both_ways
@pytest.mark.slow
def test_bad_traced_values_fail_their_own_lanes(solve):
    def solved(weight, row, upper):
        return solve(toy, weight * prox.TV(1.0) + prox.LinearConstraint(row, 0, upper), 0 * V, args=(V,))

    sol = jax.jit(jax.vmap(solved))(array([1, -1, 1, 1]), array([V, V, V * np.nan, V]), array([1, 1, 1, -1]))
    assert list(sol.status) == [Status.CONVERGED] + [Status.NON_FINITE] * 3 and not sol.num_steps[1:].any()


class Own:
    init = step = lambda *_: None


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: prox.Composed(prox.MCP(1.0, 3.0), np.eye(3)), ValueError, "MCP is not convex"),
        (
            lambda: jaxprox.solve(jnp.sum, prox.MCP(1.0, 3.0) + prox.KSparse(1), V),
            ValueError,
            "is not convex",
        ),
        (lambda: prox.Composed(np.eye(3), prox.L1(1.0)), TypeError, "with the matrix second"),
        (lambda: prox.Composed(prox.L1(1.0), jnp.cumsum), TypeError, "`K` must be a matrix"),
        (lambda: prox.Composed(prox.L1(1.0), np.ones((3, 2)))(V), ValueError, "transposed"),
        (lambda: prox.LinearConstraint(np.eye(3), 1, 0), ValueError, "LinearConstraint: `lower`"),
        (lambda: prox.LinearConstraint(np.eye(3), [0, 0]), ValueError, "one bound for each row"),
        (lambda: prox.TV(-1.0), ValueError, "`weight` must be"),
        (lambda: prox.TV(1.0, axes=2)(V), ValueError, "`axes` is 2"),
        (lambda: prox.TV(1.0)({"a": V}), ValueError, "one nonempty array"),
        (lambda: prox.TV(1.0).prox(V), TypeError, "only `solve` and `path`"),
        (lambda: jaxprox.solve(None, prox.TV(1.0)), ValueError, "`x0` is needed"),
        (lambda: losses.Quantile(np.eye(3), V, 1.0), ValueError, "`tau` must be"),
        (lambda: losses.Hinge(np.eye(3), [1, 2, 1]), ValueError, "labels"),
        (
            lambda: jaxprox.solve(None, prox.TV(1.0), V, method=Own()),
            TypeError,
            "subclass of `extend.Method`",
        ),
        (
            lambda: jaxprox.methods.FISTA().init(jaxprox.Problem(None, prox.TV(1.0)), V),
            TypeError,
            "to `solve`",
        ),
    ],
)
def test_bad_input_gets_an_error_that_names_it(call, error, words):
    with pytest.raises(error, match=words):
        call()
