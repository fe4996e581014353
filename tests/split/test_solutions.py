"""Solutions, multipliers and derivatives of split problems, against CVXPY and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxprox
from jaxprox import linops, losses, prox
from tests.driver.support import toy
from tests.split.problems import NAMES, both_ways, case

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def distance(ours, theirs):
    return np.linalg.norm(ravel_pytree(ours)[0] - theirs) / np.linalg.norm(theirs)


def compare(solve, name, dtype, accuracy, slope_accuracy):
    """x, F and the multipliers, and the derivatives of F and of a random function of x."""
    ours, theirs = case(name, dtype), case(name, np.float64)
    probe = np.random.default_rng(1).normal(size=ours.size).astype(dtype)

    def outputs(theta):
        sol = solve(*ours.ours(theta))
        return (ravel_pytree(sol.x)[0] @ probe, sol.value), sol

    slopes, sol = jax.jit(jax.jacrev(outputs, has_aux=True))(np.ones((), dtype))
    x, value, duals = theirs.reference()
    assert sol.converged and sol.residual <= sol.tolerance and sol.value.dtype == dtype
    assert distance(sol.x, x) < 10 * accuracy and abs(sol.value / value - 1) < accuracy
    for y, exact in zip(sol.dual, duals, strict=False):
        assert distance(y, exact) < 100 * accuracy
    above, below = theirs.reference(1 + 1e-4), theirs.reference(1 - 1e-4)
    change = (above[0] - below[0]) / 2e-4
    assert abs(slopes[0] - change @ probe) < slope_accuracy * np.linalg.norm(change)
    assert_allclose(slopes[1], (above[1] - below[1]) / 2e-4, rtol=slope_accuracy)


@both_ways
@pytest.mark.x64
@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_float64_agrees_with_cvxpy(solve, name):
    compare(
        solve,
        name,
        np.float64,
        1e-6 + 9e-6 * (name == "trend_filtering"),
        1e-2 if name == "denoising" else 1e-4,
    )


@both_ways
@pytest.mark.medium
@pytest.mark.float32
@pytest.mark.quick(2)
@pytest.mark.parametrize("name", NAMES)
def test_float32_agrees_with_cvxpy(solve, name):
    compare(solve, name, np.float32, 1e-4 + 9e-4 * (name == "trend_filtering"), 2e-2)


@both_ways
@pytest.mark.float32
@pytest.mark.slow
@pytest.mark.parametrize(("name", "finishes"), [("portfolio", True), ("trend_filtering", False)])
def test_a_loose_tolerance_never_gives_the_derivative_of_other_active_rows(solve, name, finishes):
    ours, theirs = case(name, np.float32), case(name, np.float64)
    probe = np.random.default_rng(1).normal(size=ours.size).astype("f")

    @jax.jit
    @jax.grad
    def slope(theta, rtol, atol):
        return solve(*ours.ours(theta), rtol=rtol, atol=atol).x @ probe

    change = (theirs.reference(1.15 + 1e-4)[0] - theirs.reference(1.15 - 1e-4)[0]) / 2e-4
    for rtol, atol in (0.1, 0.0), (0.0, 0.1):
        error = abs(float(slope(1.15, rtol, atol)) - change @ probe) / np.linalg.norm(change)
        assert error < 0.02 or (np.isnan(error) and not finishes)


@both_ways
@pytest.mark.medium
@pytest.mark.x64
def test_a_projection_on_a_halfspace_in_closed_form(solve):
    """The row stands twice, so its multiplier is not unique. x is, and has derivatives in every parameter."""

    def solved(v, a, b):
        return solve(
            toy, prox.LinearConstraint(jnp.stack([a, 2 * a]), upper=jnp.stack([b, 2 * b])), 0 * v, args=(v,)
        )

    def exact(v, a, b):
        return v - a * (a @ v - b) / (a @ a)

    given = np.array([2.0, 1, -1]), np.array([1.0, 3, 0.5]), np.array(0.5)
    directions = np.array([0.3, -1, 2]), np.array([1.0, 0.2, -0.4]), np.array(0.7)
    x, change, sol = jax.jit(
        lambda: jax.jvp(lambda *p: ((sol := solved(*p)).x, sol), given, directions, has_aux=True)
    )()
    assert_allclose((x, change), jax.jvp(exact, given, directions), atol=1e-7)
    assert_allclose(sol.dual[0] @ np.array([1, 2.0]), 4 / 10.25, rtol=1e-7)
    assert 0 <= sol.infeasibility < 1e-8


@both_ways
@pytest.mark.slow
def test_second_derivatives_and_those_of_a_multiplier(solve):
    def outputs(b):  # x = (2, 1) − y(1, 1) with y = (3 − b)/2
        sol = solve(toy, prox.LinearConstraint([1.0, 1], b, b), np.zeros(2), args=(np.array([2.0, 1]),))
        return jnp.stack([sol.value, sol.x[0] ** 2, sol.dual[0][0] ** 2])

    assert_allclose(jax.jit(jax.hessian(outputs))(1.0), [0.5, 0.5, 0.5], rtol=1e-6)


@both_ways
@pytest.mark.slow
def test_only_the_unique_outputs_have_a_gradient(solve):
    def outputs(b):
        x = solve(jnp.sum, prox.LinearConstraint([1.0, 1], lower=b) + prox.Box(0, 5), np.zeros(2)).x
        return jnp.stack([x.sum(), x[0]])

    reverse, forward = jax.jit(jax.jacrev(outputs))(1.0), jax.jit(jax.jacfwd(outputs))(1.0)
    assert_allclose(reverse[0], 1, rtol=1e-6)
    assert np.isnan(reverse[1]) and np.isnan(forward).all()


STEP = np.array([[0.0, 0, 1, 1], [0, 0, 1, 1]])


@both_ways
@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.quick(2)
@pytest.mark.parametrize(
    ("adjoint", "make"),
    [
        ("implicit", prox.TV),
        ("implicit", lambda w: w * prox.TV(1.0, isotropic=False, axes=-1)),
        ("implicit", lambda w: prox.Composed(prox.GroupL1(w, axis=0), linops.Gradient((2, 4)))),
        ("damped", lambda w: prox.TV(w * np.ones(4))),
        ("unrolled", prox.TV),
    ],
)
def test_a_step_is_lowered_by_half_the_weight(solve, adjoint, make):
    fixed = {"lipschitz": 1.0} if adjoint == "unrolled" else {}  # a search sees only equal rows

    def corner(weight):
        sol = solve(toy, make(weight), 0 * STEP, args=(STEP,), adjoint=adjoint, max_steps=400, **fixed)
        return sol.x[0, 0], sol

    (pixel, sol), slope = jax.jit(jax.value_and_grad(corner, has_aux=True))(0.2)
    assert_allclose([pixel, slope, sol.value], [0.1, 0.5, 0.36], rtol=1e-4)
    assert_allclose(sol.dual[0][-1].sum(axis=0), [0.2, 0.4, 0.2, 0], atol=1e-5)


@both_ways
@pytest.mark.x64
@pytest.mark.slow
def test_a_complex_signal_turns_with_its_phase(solve):
    turn = np.exp(0.7j)
    assert_allclose(
        solve(toy, prox.TV(0.2), 0 * turn * STEP, args=(turn * STEP,)).x,
        turn * (0.1 + 0.8 * STEP),
        atol=1e-7,
    )


@both_ways
@pytest.mark.x64
@pytest.mark.slow
def test_terms_inside_a_pytree_and_inside_each_other(solve):
    target = {"image": STEP, "w": np.array([3.0, -1]), "free": np.array(2.0)}
    inner = prox.Composed(prox.TV(0.5) + prox.Box(-5, 2), np.eye(2))
    h = {"image": prox.Translated(prox.TV(0.2), 7.0) + prox.SquaredL2(1.0), "w": inner, "free": None}
    f = lambda x: sum(jax.tree.leaves(jax.tree.map(toy, x, target)))  # noqa: E731
    sol = solve(f, h, jax.tree.map(np.zeros_like, target))
    assert_allclose(sol.x["image"], (0.1 + 0.8 * STEP) / 2, atol=1e-6)
    assert_allclose([*sol.x["w"], sol.x["free"]], [2, -0.5, 2], atol=1e-6)
    assert_allclose(sol.dual[1], [1, -0.5], atol=1e-6)


@both_ways
@pytest.mark.slow
@pytest.mark.x64
def test_a_matrix_takes_the_entries_of_a_pytree_in_a_row(solve):
    f = lambda x: toy(x[0], 1.0) + toy(x[1], 4.0)  # noqa: E731
    sol = solve(f, prox.LinearConstraint([1.0, 1, 1], 0, 3), (np.zeros(2), 0.0))
    assert_allclose(ravel_pytree(sol.x)[0], [0, 0, 3], atol=1e-7)


@both_ways
@pytest.mark.slow
def test_the_kinked_losses_take_weights_and_several_targets(solve):
    values, weights = np.array([1.0, 2, 3, 4, np.nan]), np.array([1, 1, 1, 2.5, 0])
    f = losses.Quantile(np.ones((5, 1)), np.c_[values, 1e-6 * values], 0.5, weights=weights)
    assert_allclose(solve(f).x, [[3, 3e-6]], rtol=1e-6)


@pytest.mark.x64
@pytest.mark.slow
def test_lambda_max_of_a_quantile_loss_is_where_the_first_coefficient_enters():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(31, 4)) + 5
    f = losses.Quantile(A, A[:, 0] + rng.normal(size=31), 0.7, intercept=True)
    fits = jaxprox.path(f, prox.L1, jaxprox.lambda_max(f) * np.array([1.001, 0.999]))
    assert fits.converged.all() and np.count_nonzero(fits.x[0], axis=1).tolist() == [0, 1]
