"""PANOC against its listing in NumPy, and on problems that are not convex."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize, rosen, rosen_der

import jaxprox
from benchmarks.nonlinear.problems import network, rosenbrock
from benchmarks.trust.verdict import distance
from jaxprox import methods
from jaxprox.compat import jaxopt
from tests.driver.test_ill_conditioned import fit, lassos


def inverse_hessian(pairs, free):
    """The matrix of BFGS on the free entries, from the oldest pair to the newest."""
    pairs = [(free * s, free * y) for s, y in pairs if (free * s) @ y > 0]
    H = np.eye(len(free)) * (pairs[-1][0] @ pairs[-1][1] / (pairs[-1][1] @ pairs[-1][1]) if pairs else 1)
    for s, y in pairs:
        left = np.eye(len(free)) - np.outer(s, y) / (s @ y)
        H = left @ H @ left.T + np.outer(s, s) / (s @ y)
    return H


def listing(x, L, lower, upper):
    """Each x̂ for Rosenbrock's function in a box."""

    def forward_backward(x):
        p = np.clip(x - 0.95 / L * rosen_der(x), lower, upper) - x
        model = rosen(x) + rosen_der(x) @ p
        return p, model + L / 0.95 / 2 * p @ p, rosen(x + p) <= model + L / 2 * p @ p

    p, envelope, pairs, free, result = 0 * x, np.inf, [], np.ones_like(x), x
    while True:
        ahead = free * (inverse_hessian(pairs, free) @ (free * p) - p)
        before, L = L, 0.95 * L
        for tau in [*0.5 ** np.arange(9), 0]:
            new = result + tau * ahead
            gap, value, descends = forward_backward(new)
            if value <= envelope - 0.95 * 0.05 * L / 0.95 / 2 * p @ p:
                break
        while not descends:
            L, new = 2 * L, result
            gap, value, descends = forward_backward(new)
        pairs, change = [(s, before / L * y) for s, y in pairs], before / L * p - gap
        if envelope < np.inf and (new - x) @ change > 0:
            pairs = [*pairs, (new - x, change)][-20:]
        x, p, envelope, last = new, gap, value, result
        result = np.clip(x - 0.95 / L * rosen_der(x), lower, upper)
        free = 1.0 * (result != last)
        yield result, L


@pytest.mark.x64
def test_the_iterates_match_the_listing():
    f, h, x0, bounds = rosenbrock(6, 0.3)
    problem, method = jaxprox.Problem(f, h), methods.PANOC(initial_lipschitz=50.0)
    state, step = method.init(problem, x0), jax.jit(lambda state: method.step(problem, state))
    at_bound = []
    for _, (x, L) in zip(range(40), listing(x0, 50.0, *bounds), strict=False):
        state = step(state)
        assert_allclose(state.x, x, atol=1e-7)
        assert state.lipschitz == pytest.approx(L, rel=1e-14)
        at_bound.append(x[0] == 0.3)
    assert state.num_trials > state.num_steps
    assert (np.convolve(at_bound, [1, 1]) == 2).any()  # held for a step


def scipy_solution(x0, bounds):
    return minimize(rosen, x0, jac=rosen_der, bounds=np.transpose(bounds), tol=1e-14).x


@pytest.mark.parametrize(
    "size", [pytest.param(20, marks=pytest.mark.medium), pytest.param(100, marks=pytest.mark.slow)]
)
def test_a_bounded_rosenbrock_function(size):
    f, h, x0, bounds = rosenbrock(size, 0.9)  # its far trials raise L, which must fall again
    sol = jaxprox.solve(f, h, x0, method="panoc")
    assert sol.converged
    assert_allclose(sol.x, scipy_solution(x0, bounds), atol=1e-3)


@pytest.mark.slow
def test_a_trial_outside_the_domain_of_f_is_rejected_and_the_solution_has_a_derivative():
    def solution(rates):
        return jaxprox.solve(lambda x: rates @ x - jnp.log(x).sum(), None, jnp.ones(3, "f"), method="panoc").x

    rates = np.float32([0.1, 3, 50])
    assert_allclose(solution(rates), 1 / rates, rtol=1e-3)
    assert_allclose(jax.grad(lambda rates: solution(rates).sum())(rates), -1 / rates**2, rtol=1e-2)


def test_bad_options_are_named():
    with pytest.raises(ValueError, match="`memory` must be"):
        methods.PANOC(memory=0)
    with pytest.raises(ValueError, match="unrolled"):
        jaxprox.solve(*rosenbrock(2, 2.0)[:3], method="panoc", adjoint="unrolled", max_steps=3)


@pytest.mark.slow
def test_lbfgsb_runs_updates_and_is_differentiable_in_its_bounds():
    f, _, x0, (lower, upper) = rosenbrock(2, 0.5)
    x0, lower, upper = np.float32([x0, lower, upper])
    solver = jaxopt.LBFGSB(f, maxiter=200)
    params, state = solver.run(x0, bounds=(lower, upper))
    assert state.error <= solver.tol and state.value == pytest.approx(0.25, abs=1e-4)
    assert_allclose(params, [0.5, 0.25], atol=1e-4)
    assert_allclose(
        jax.grad(lambda upper: solver.run(x0, (lower, upper)).params[1])(upper), [1, 0], atol=1e-3
    )
    params, state = x0, solver.init_state(x0, (lower, upper))
    while state.error > solver.tol and state.iter_num < 200:
        params, state = solver.update(params, state, (lower, upper))
    assert_allclose(params, [0.5, 0.25], atol=1e-4)
    assert_allclose(solver.run(x0, None).params, [1, 1], atol=1e-2)


@pytest.mark.slow
def test_standing_still_at_rounding_is_not_taken_for_convergence():
    solve = jax.jit(lambda *data: fit(*data, (jnp.zeros(20, "f"), 0.0), method="panoc", scaling=True))
    results = [(solve(*data), exact) for *data, exact in [*lassos(40), *lassos(10, 0.002)]]
    off = [sol for sol, exact in results if distance(np.hstack(sol.x), exact) > 1e-2]
    assert off and not any(sol.converged for sol in off)


@pytest.mark.slow
def test_a_network_converges():
    sol = jaxprox.solve(*network()[:3], method="panoc")
    assert sol.converged and sol.value < 0.07
