"""A user's own method."""

import types
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox
from jaxprox import losses, prox
from tests.driver.support import attempt, ended, lasso_residual, regression, toy

A, B = regression()
F, STEP = losses.LeastSquares(A, B), 1 / np.linalg.norm(A, 2) ** 2


class Iterate(NamedTuple):
    x: jax.Array
    residual: jax.Array
    count: int


class Gradient:
    """Proximal gradient steps. It reports `honesty` times its residual."""

    def __init__(self, size=STEP, honesty=1.0):
        self.size, self.honesty = float(size), honesty

    def init(self, problem, x0):
        return Iterate(x0, jnp.inf, 0)

    def step(self, problem, state):
        x = problem.h.prox(state.x - self.size * problem.gradient(state.x), self.size)
        return Iterate(x, self.honesty * jnp.linalg.norm(x - state.x) / STEP, state.count + 1)


def run(method, x0=None, **options):
    return attempt(F, prox.L1(2.0), x0, method=method, **options)


@pytest.mark.x64
def test_it_is_solved_and_certified():
    for honesty in (1.0, 0.0, 1e9, np.nan):
        sol = run(Gradient(honesty=honesty))
        assert ended(sol) == "CONVERGED"
        assert lasso_residual(A, B, 2.0, sol.x) - 1e-12 <= sol.residual <= 1e-9 * np.linalg.norm(B @ A)
        assert isinstance(sol.state, Iterate)
        assert sol.state.count == int(sol.num_steps)


def test_it_cannot_fake_convergence():
    for size in (0.0, 1e-9 * STEP):
        assert ended(run(Gradient(size, honesty=0.0), max_steps=200)) == "MAX_STEPS"
    assert ended(run(Gradient(50 * STEP, honesty=0.0))) == "NON_FINITE"


@pytest.mark.medium
@pytest.mark.x64
def test_its_iterates_are_its_own_and_it_resumes():
    x, values = np.zeros(12), []
    for _ in range(9):
        u = x - STEP * (A @ x - B) @ A
        x = np.sign(u) * np.maximum(np.abs(u) - 2 * STEP, 0)
        values.append(np.sum((A @ x - B) ** 2) / 2 + 2 * np.abs(x).sum())
    first = run(Gradient(), max_steps=4)
    sol = run(Gradient(), first.state, max_steps=5, history=True)
    np.testing.assert_allclose(sol.x, x, atol=1e-13)
    np.testing.assert_allclose(sol.history.value, values[4:])
    assert sol.state.count == 9
    with pytest.raises(TypeError, match="state of your own method"):
        run("auto", first.state)


@pytest.mark.x64
@pytest.mark.slow
def test_it_runs_under_vmap_with_a_plain_function():
    def solve(b):
        return jaxprox.solve(toy, prox.L1(1.0), np.zeros(2), args=(b,), method=Gradient(0.5)).x

    np.testing.assert_allclose(jax.vmap(solve)(np.array([[3, 0.5], [0, -4]])), [[2, 0], [0, -3]], atol=1e-8)


@pytest.mark.parametrize(
    ("part", "function", "message"),
    [
        ("init", lambda problem, x: {"x": x, "residual": 1.0}, "attributes `x` and `residual`; got dict"),
        ("init", lambda problem, x: types.SimpleNamespace(x=x, residual=1.0), "Use a NamedTuple"),
        ("init", lambda problem, x: Iterate(x[:3], 1.0, 0), r"`method.init`.*\(12,\); got \(3,\)"),
        ("step", lambda problem, state: state.x, "`method.step` must return a state"),
        (
            "step",
            lambda problem, state: state._replace(residual=state.x),
            "`method.step` must return a state",
        ),
    ],
)
def test_a_malformed_method_is_refused(part, function, message):
    method = Gradient()
    setattr(method, part, function)
    with pytest.raises((TypeError, ValueError), match=message):
        run(method)


class Split(NamedTuple):
    """A variable that looks like a state."""

    x: jax.Array
    residual: jax.Array


class TreeGradient(Gradient):
    def step(self, problem, state):
        moved = jax.tree.map(lambda x, g: x - self.size * g, state.x, problem.gradient(state.x))
        return Iterate(problem.h.prox(moved, self.size), 0.0, state.count + 1)


def _by_fields(v):
    return toy(v.x, 3.0) + toy(v.residual, 3.0)


def _by_leaves(v):
    return sum(toy(leaf, 3.0) for leaf in jax.tree.leaves(v))


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.quick(1)
@pytest.mark.parametrize("method", ["auto", TreeGradient(0.5)], ids=["auto", "own"])
@pytest.mark.parametrize("f", [_by_fields, _by_leaves])
def test_a_variable_with_the_fields_of_a_state_is_a_variable(f, method):
    sol = jaxprox.solve(f, prox.L1(1.0), Split(np.zeros(2), np.zeros(())), method=method)
    assert isinstance(sol.x, Split)
    np.testing.assert_allclose(np.hstack(sol.x), 2.0, atol=1e-7)


@pytest.mark.slow
def test_such_a_variable_resumes_too():
    options = {"method": TreeGradient(0.5), "max_steps": 1}
    first = attempt(_by_fields, prox.L1(1.0), Split(np.zeros(2), np.zeros(())), **options)
    sol = attempt(_by_fields, prox.L1(1.0), first.state, **options)
    assert sol.state.count == 2
    np.testing.assert_allclose(np.hstack(sol.state.x), 1.5)


def test_the_state_of_another_method_is_refused():
    with pytest.raises(TypeError, match="pass the same `method` again"):
        run(Gradient(), Split(np.zeros(12), 1.0))
    with pytest.raises(ValueError, match="does not belong to this method"):
        run(Gradient(), jaxprox.methods.ISTA().init(jaxprox.Problem(F), np.zeros(12)))
