"""Solves as layers: gradients in float32, of outputs of a solution that is not unique, and damped ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.datasets import load_breast_cancer

import jaxprox
from benchmarks.layers import reference, trial
from benchmarks.layers.kinds import KINDS, Kind
from jaxprox import Status, linops, losses, prox
from jaxprox.driver.arguments import read_job, read_options
from jaxprox.driver.loops import looped
from jaxprox.methods import Auto
from jaxprox.solvers.choice import solver_for
from jaxprox.solvers.first_order.check import can_replace
from jaxprox.termination.tolerance import Tolerance
from tests.driver.designs import design, lasso_slope
from tests.sampling import sampled

pytestmark = pytest.mark.float32
A, B = (array.astype("f") for array in design(12, 20))
TWINS = np.float32([[1, 1, 0], [2, 2, 1], [0, 0, 1]])


@pytest.mark.medium
@sampled("name", KINDS, quick=["lasso"])
def test_the_gradients_of_a_layer_are_those_of_float64(name):
    outcome = trial.run(KINDS[name], 2048 if name == "lasso" else 200)  # a dozen stop with 17 nonzeros
    assert outcome.failures == 0 and outcome.at_kink.mean() < 0.01
    assert not np.isnan(outcome.errors).any()


@pytest.mark.slow
@pytest.mark.xla
def test_matrix_completion_in_the_weight():
    def soft(weight):
        def shrink(u, step):
            left, values, right = np.linalg.svd(u.reshape(-1, 40, 30), full_matrices=False)
            return (left * np.maximum(values - step * weight, 0)[:, None] @ right).reshape(u.shape), None

        return Kind(None, (), (), 0, shrink)

    def held_out(weight, truth, seen):
        f = lambda x: jnp.sum(jnp.where(seen, x - truth, 0) ** 2) / 2  # noqa: E731
        x = jaxprox.solve(f, prox.Nuclear(weight), jnp.zeros_like(truth)).x
        return jnp.sum(jnp.where(seen, 0, x - truth) ** 2)

    rng, slope = np.random.default_rng(0), jax.jit(jax.grad(held_out))
    for _ in range(2):
        truth = (rng.normal(size=(40, 3)) @ rng.normal(size=(3, 30))).astype("f")
        seen = rng.random((40, 30)) < 0.5
        data = np.eye(1200)[seen.ravel()], truth[seen][None].astype(float)
        above, below = (
            np.sum((reference.solutions(soft(weight), *data).reshape(40, 30) - truth)[~seen] ** 2)
            for weight in (0.5001, 0.4999)
        )
        assert_allclose(slope(np.float32(0.5), truth, seen), (above - below) / 2e-4, rtol=1e-3)


@pytest.mark.lenient
@sampled("form", ["function", "loss", "no intercept"], quick=["function"])
def test_logistic_regression_on_raw_columns(form):
    X, y = load_breast_cancer(return_X_y=True)
    X, y, free = X.astype("f"), y.astype("f"), form != "no intercept"

    def fitted(weight):
        if form == "function":
            f = lambda p: jnp.sum(jax.nn.softplus((1 - 2 * y) * (X @ p[0] + p[1])))  # noqa: E731
            sol = jaxprox.solve(f, (prox.L1(weight), None), (jnp.zeros(30, "f"), jnp.zeros((), "f")))
        else:
            sol = jaxprox.solve(losses.Logistic(X, y, intercept=free), prox.L1(weight))
        return jnp.append(*sol.x) if free else sol.x

    columns = np.c_[X, np.ones(len(X))] if free else X.astype(float)
    probe = np.abs(columns).mean(axis=0).astype("f")
    run = jax.jit(jax.grad(lambda weight: ((x := fitted(weight)) @ probe, x), has_aux=True))
    for weight in np.geomspace(0.1, 300, 15, dtype="f"):
        slope, x = map(np.float64, run(weight))
        used, signs = x != 0, np.sign(x) * (np.arange(len(x)) < 30)
        for _ in range(5):  # Newton's method on the support
            chances = expit(columns @ x)
            hessian = columns[:, used].T * chances * (1 - chances) @ columns[:, used]
            x[used] -= np.linalg.solve(hessian, ((chances - y) @ columns + weight * signs)[used])
        terms = -probe[used] * np.linalg.solve(hessian, signs[used])
        assert abs(slope - terms.sum()) < 1e-3 * np.abs(terms).sum()


@pytest.mark.medium
@pytest.mark.lenient
@sampled("name", ["discs", "box"], quick=["discs"])
def test_a_pixel_is_unique_though_the_dual_is_not(name):
    noisy, D = np.float32([[0, 0, 1, 1], [0, 0, 1, 1]]), linops.Gradient((2, 4))

    def corner(weight):
        h = prox.GroupL2Ball(weight, axis=0) if name == "discs" else prox.Box(-weight, weight)
        return (noisy - D.H(jaxprox.solve(losses.LeastSquares(D.H, noisy), h).x))[0, 0]

    assert_allclose(jax.value_and_grad(corner)(np.float32(0.2)), [0.1, 0.5], rtol=1e-4)


@pytest.mark.slow
def test_a_large_cotangent_on_a_zero_coefficient_hides_no_other():
    def weighed(weight):
        x = jaxprox.solve(losses.LeastSquares(A, B), prox.L1(weight)).x
        return jnp.sum(jnp.where(x == 0, 1e9, 1).astype("f") * x), x

    slope, x = jax.grad(weighed, has_aux=True)(np.float32(2))
    assert_allclose(slope, lasso_slope(A.astype(float), x).sum(), rtol=1e-3)


@pytest.mark.slow
def test_only_the_unique_outputs_of_twin_columns_have_a_gradient():
    def outputs(weight, x0):
        x = jaxprox.solve(losses.LeastSquares(TWINS, np.float32([1, 3, 2])), prox.L1(weight), x0).x
        return jnp.stack([x[0] + x[1], x[2], x[0], x[0] + 1.01 * x[1]])

    exact = -np.linalg.solve(TWINS[:, 1:].T @ TWINS[:, 1:], [1, 1])
    reverse, forward = jax.jit(jax.jacrev(outputs)), jax.jit(jax.jacfwd(outputs))
    for x0 in np.float32([[0, 0, 0], [2 / 3, 0, 11 / 6 - 1 / 20]]):  # both in use, and one at zero
        slopes = reverse(np.float32(0.1), x0)
        assert_allclose(slopes[:2], exact, atol=1e-5)
        assert np.isnan(slopes[2:]).all() and np.isnan(forward(np.float32(0.1), x0)).all()


@pytest.mark.slow
def test_functions_with_only_a_reverse_mode():
    @jax.custom_vjp
    def exp(v):
        return jnp.exp(v)

    exp.defvjp(lambda v: (exp(v),) * 2, lambda saved, given: (saved * given,))

    def x(rate, floor):  # the minimiser of eˣ − rate·x is log(rate), and the bound is e^floor
        h = prox.Custom(lambda v, step: jnp.maximum(v, exp(floor)))
        return jaxprox.solve(lambda x: jnp.sum(exp(x) - rate * x), h, jnp.zeros(2, "f")).x

    in_rate, in_floor = jax.jit(jax.jacrev(jax.vmap(x), (0, 1)))(np.float32([[8, 0.5]]), np.float32([0]))
    assert_allclose(np.c_[in_rate[0, :, 0], in_floor[0]], [[1 / 8, 0, 0], [0, 0, 1]], atol=1e-5)


def damped(matrix, weight, **options):
    return jaxprox.solve(losses.LeastSquares(matrix, B), prox.L1(weight), adjoint="damped", **options)


@pytest.mark.medium
def test_the_damped_derivative_tends_to_the_exact_one():
    run = jax.jit(lambda steps: jax.jvp(lambda w: damped(A, w, max_steps=steps).x, (2.0,), (1.0,)))
    exact = lasso_slope(A.astype(float), run(10_000)[0])
    errors = [
        np.linalg.norm(np.float64(run(steps)[1]) - exact) / np.linalg.norm(exact)
        for steps in (0, 3, 25, 10_000)
    ]
    assert np.isfinite(errors).all() and errors[1] > errors[2] > errors[3] and errors[3] < 2e-3


@pytest.mark.slow
def test_the_damped_derivative_is_finite_for_degenerate_and_unfinished_lanes():
    def loss(matrix, weight, steps):
        sol = damped(matrix, weight, max_steps=steps)
        return jnp.sum(sol.x**3) + sol.value, sol

    weights, steps = np.float32([2, 2, 2, 0, 1e3]), np.int32([0, 2, 10_000, 10_000, 10_000])
    slopes, sols = jax.jit(jax.vmap(jax.grad(loss, (0, 1), has_aux=True), (None, 0, 0)))(
        np.c_[A, A], weights, steps
    )
    assert list(sols.status[:3]) == [Status.MAX_STEPS, Status.MAX_STEPS, Status.CONVERGED]
    assert all(np.isfinite(slope).all() for slope in slopes)
    # Twins share a coefficient equally, and so they share its derivative.
    whole = np.float64(sols.x[2]).reshape(2, 20).sum(axis=0)
    exact = 0.75 * whole**2 @ lasso_slope(A.astype(float), whole) + np.abs(whole).sum()
    assert_allclose(slopes[1][2], exact, rtol=5e-3)


@pytest.mark.slow
def test_a_damped_solve_does_not_warn_of_few_steps_and_keeps_its_support():
    x, slope = jax.jvp(lambda w: damped(A, w, max_steps=4).x, (2.0,), (1.0,))
    assert np.array_equal(x != 0, slope != 0) and 0 < np.count_nonzero(x) < 20


@pytest.mark.slow
def test_finished_lanes_stop_costing_in_the_linear_solves():
    calls = []

    @jax.custom_vjp
    def counted(v):
        return v

    def backward(_, v):
        jax.debug.callback(lambda _: calls.append(1), v[0])
        return (v,)

    counted.defvjp(lambda v: (v, None), backward)

    def total(shift, spread):
        curvatures = spread ** jnp.linspace(0, 1, 100, dtype="f")
        f = lambda x: jnp.sum(curvatures * x**2 / 2 - shift * x)  # noqa: E731
        return jaxprox.solve(f, prox.Custom(lambda v, step: counted(v)), jnp.zeros(100, "f")).x.sum()

    run, spreads = jax.jit(jax.vmap(jax.grad(total), (None, 0))), np.float32([1000] + [1] * 127)
    counts = []
    for given in (spreads, np.full_like(spreads, 1000)):
        calls.clear()
        assert_allclose(run(np.float32(1), given)[0], np.sum(1000 ** -np.linspace(0, 1, 100)), rtol=1e-4)
        jax.effects_barrier()
        counts.append(len(calls))
    assert counts[0] < counts[1] / 2


@pytest.mark.slow
def test_a_finished_point_replaces_the_result_only_if_it_passes_the_stopping_rule():
    """The second variable hardly shows in the Euclidean residual."""
    scales, exact = np.float32([1e3, 1e-3]), np.float32([1e-3, 1e3])
    problem = jaxprox.Problem(lambda x: jnp.sum((scales * x - 1) ** 2) / 2)
    job = read_job(read_options(Auto(), {}, Tolerance(), 100, "implicit"), problem, np.zeros(2, "f"))

    @jax.jit
    def replaces(x, residual):
        run = looped(solver_for(job), None, "all")
        run = run.replace(best=run.best._replace(residual=residual))
        return can_replace(job, run, x, jnp.zeros_like(x), jnp.asarray(True))[0]

    assert replaces(exact, 1.0) and not replaces(exact * np.float32([1, 1.01]), 1.0)
    assert replaces(exact, 0.0)  # the run's own residual may be the smaller one by rounding alone
