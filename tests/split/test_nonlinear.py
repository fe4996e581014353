"""Nonlinear constraints, with Newton's method and with first-order steps."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxprox
from benchmarks.nonlinear import problems
from jaxprox import prox
from tests.driver.support import attempt, ended

NEWTON, STEPS = {}, {"scaling": True}
BOTH = [pytest.param(NEWTON, id="newton"), pytest.param(STEPS, id="first order")]
ONE = [pytest.param(NEWTON, id="newton"), pytest.param(STEPS, id="first order", marks=pytest.mark.slow)]
TARGET = np.float32([3, 4])


def nearest(radius, target=TARGET, x0=None, **options):
    """The point of a disc that is nearest to the target."""
    h = prox.NonlinearConstraint(lambda x: x @ x - radius * abs(radius), upper=0.0)
    x0 = jnp.zeros(2, "f") if x0 is None else x0
    return attempt(lambda x: jnp.sum((x - target) ** 2) / 2, h, x0, **options)


@pytest.mark.medium
@pytest.mark.parametrize("options", BOTH)
def test_a_disc_that_binds_one_that_does_not_and_an_empty_one(options):
    solve = jax.jit(lambda radius: nearest(radius, **options))
    tight, wide, empty = map(solve, np.float32([2, 10, -1]))
    assert (ended(tight), ended(wide), ended(empty)) == ("CONVERGED", "CONVERGED", "INFEASIBLE")
    assert_allclose(tight.x, 0.4 * TARGET, rtol=1e-4)
    assert_allclose(wide.x, TARGET, rtol=1e-4)
    assert_allclose([tight.dual[0], wide.dual[0], tight.value], [0.75, 0, 4.5], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("options", BOTH)
def test_a_warm_start_and_a_batch(options):
    cold = nearest(np.float32(2), **options)
    warm = nearest(np.float32(2.02), x0=cold.state, **options)
    again = nearest(np.float32(2), x0=cold.state, **options)
    assert warm.converged and again.converged and again.num_steps - cold.num_steps < cold.num_steps
    radii = np.float32([1, 2.02, 3])
    batch = jax.vmap(lambda radius: nearest(radius, **options))(radii)
    assert_allclose([*batch.x, warm.x], np.outer([*radii, 2.02], TARGET) / 5, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "mode"),
    [
        pytest.param(NEWTON, jax.jacrev, marks=pytest.mark.medium),
        pytest.param(NEWTON, jax.jacfwd, marks=pytest.mark.slow),
        pytest.param(NEWTON, jax.hessian, marks=pytest.mark.slow),
        pytest.param(STEPS, jax.jacrev, marks=pytest.mark.slow),
        pytest.param(STEPS, jax.jacfwd, marks=pytest.mark.slow),
    ],
)
def test_derivatives_reach_what_the_function_closes_over(options, mode):
    def found(data):
        sol = nearest(data[0], data[1:], **options)
        return jnp.hstack([sol.x, sol.dual[0], sol.value])

    def exact(data):
        radius, length = data[0], jnp.linalg.norm(data[1:])
        return jnp.hstack([radius * data[1:] / length, (length / radius - 1) / 2, (length - radius) ** 2 / 2])

    data = np.float32([2, *TARGET])
    assert_allclose(jax.jit(mode(found))(data), mode(exact)(data), atol=2e-3)


@pytest.mark.medium
@pytest.mark.parametrize("options", ONE)
def test_a_relative_entropy_ball_whose_function_is_undefined_at_zero(options):
    costs = np.random.default_rng(0).normal(size=50).astype("f")

    @jax.jit
    def solve(radius):
        h = prox.Simplex() + prox.NonlinearConstraint(lambda x: x @ jnp.log(50 * x), upper=radius)
        return jaxprox.solve(lambda x: costs @ x, h, jnp.full(50, 0.02, "f"), **options)

    for radius in (0.2, 2.0, 5.0):  # the last holds at a vertex
        x = cp.Variable(50, nonneg=True)
        cp.Problem(cp.Minimize(costs @ x), [cp.sum(x) == 1, cp.sum(cp.rel_entr(x, 0.02)) <= radius]).solve()
        sol = solve(np.float32(radius))
        assert sol.converged
        assert_allclose(sol.x, x.value, atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("options", BOTH)
def test_problem_71_of_hock_and_schittkowski_on_a_pytree(options):
    def f(x):
        return x["a"] * x["d"] * (x["a"] + x["bc"].sum()) + x["bc"][1]

    def rows(x):
        return [x["a"] * x["bc"].prod() * x["d"], x["a"] ** 2 + x["bc"] @ x["bc"] + x["d"] ** 2]

    h = prox.Box(1.0, 5.0) + prox.NonlinearConstraint(rows, [25.0, 40.0], [np.inf, 40.0])
    sol = jaxprox.solve(f, h, {"a": 1.0, "bc": jnp.array([5.0, 5.0]), "d": 1.0}, **options)
    assert sol.converged and h(sol.x) == 0
    assert_allclose(np.hstack(jax.tree.leaves(sol.x)), [1, 4.743, 3.82115, 1.379408], atol=1e-3)
    assert_allclose(sol.dual[0], [-0.55229, 0.16147], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("options", BOTH)
def test_a_constraint_can_be_translated_and_composed(options):
    disc, centre = prox.NonlinearConstraint(lambda x: x @ x, upper=1.0), np.float32([3, 0])
    for h, exact in (
        (prox.Translated(disc, centre), [3, 1]),
        (prox.Composed(disc, np.eye(2) / 2), [1.2, 1.6]),
    ):
        sol = jaxprox.solve(lambda x: jnp.sum((x - TARGET) ** 2), h, jnp.zeros(2, "f"), **options)
        assert_allclose(sol.x, exact, rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((np.eye(2),), {}, "must be a function"),
        ((lambda x: x @ x <= 1,), {}, "not a comparison"),
        ((lambda x: {"a": x},), {}, "a scalar, an array, or a list"),
        ((lambda x: x, np.zeros(3)), {}, r"`lower` has shape \(3,\), but `fun` returns shape \(2,\)"),
        ((lambda x: x @ x, 0.0, np.ones(2)), {}, r"`upper` has shape \(2,\), but `fun` returns shape \(\)"),
        ((lambda x: x, 1.0, 0.0), {}, "NonlinearConstraint"),
        ((lambda x: x, 0.0), {"lipschitz": 2.0}, "must search"),
    ],
)
def test_a_bad_constraint_is_named(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxprox.solve(lambda x: x @ x, prox.NonlinearConstraint(*arguments), jnp.zeros(2), **options)


@pytest.mark.slow
def test_a_hyperplane_and_a_halfspace_give_their_multipliers_if_asked():
    def solve(term):
        return jaxprox.solve(lambda x: jnp.sum((x - TARGET) ** 2) / 2, term + prox.NonNegative(), 0 * TARGET)

    plane, half = solve(prox.Hyperplane(1.0, 9.0, dual=True)), solve(prox.Halfspace([0, 2.0], 2.0, dual=True))
    assert_allclose([*plane.x, *plane.dual, *half.x, *half.dual], [4, 5, -1, 3, 1, 1.5], rtol=1e-4)
    assert solve(prox.Hyperplane(1.0, 9.0)).dual == ()


@pytest.mark.slow
@pytest.mark.parametrize("options", BOTH)
def test_the_derivatives_of_a_convex_problem_match_differences_of_cvxpy(options):
    rng = np.random.default_rng(0)
    A, b, G = (rng.normal(size=shape).astype("f") for shape in ((12, 6), 12, (4, 6)))

    def found(data):
        cap = prox.NonlinearConstraint(lambda x: jax.nn.logsumexp(G @ x * data[0]), upper=data[1])
        h, x0 = prox.L1(data[2]) + cap, jnp.zeros(6, "f")
        return jaxprox.solve(lambda x: jnp.sum((A @ x - b) ** 2), h, x0, **options).x

    def reference(data):
        x = cp.Variable(6)
        objective = cp.Minimize(cp.sum_squares(A @ x - b) + data[2] * cp.norm1(x))
        cp.Problem(objective, [cp.log_sum_exp(G @ x * data[0]) <= data[1]]).solve(
            cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10
        )
        return x.value

    data = np.array([1.0, 0.5, 2.0])
    differences = np.transpose(
        [(reference(data + d) - reference(data - d)) / 0.01 for d in 0.005 * np.eye(3)]
    )
    assert np.abs(differences).max(axis=0).min() > 0.01
    assert_allclose(found(np.float32(data)), reference(data), atol=1e-4)
    assert_allclose(jax.jacrev(found)(np.float32(data)), differences, atol=3e-3)


@pytest.mark.medium
def test_trajectories_from_inside_an_obstacle_take_few_steps_to_a_local_minimum():
    x0, scenes = np.resize(np.float32([1, 0]), 2 * problems.HORIZON), np.float32(problems.scenes(16))

    @jax.jit
    def plan(scene):
        clear = prox.NonlinearConstraint(lambda x: problems.clearances(x, scene), lower=0.0)
        return jaxprox.solve(problems.effort, prox.Box(-1.5, 1.5) + clear, x0, args=(scene,))

    solutions = [plan(scene) for scene in scenes]
    assert all(sol.converged for sol in solutions)
    assert np.median([sol.num_steps for sol in solutions]) <= 20
    effort, rows = jax.jit(jax.value_and_grad(problems.effort)), jax.jit(problems.clearances)
    jacobian = jax.jit(jax.jacrev(problems.clearances))
    for scene, sol in zip(scenes, solutions, strict=True):
        clear = {"type": "ineq", "fun": rows, "jac": jacobian, "args": (scene,)}
        peer = minimize(
            lambda x, scene=scene: [np.float64(part) for part in effort(np.float32(x), scene)],
            np.float64(sol.x),
            jac=True,
            bounds=[(-1.5, 1.5)] * len(x0),
            constraints=clear,
        )
        assert_allclose(sol.x, peer.x, atol=1e-2)
