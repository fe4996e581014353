"""`Solver`: a user's own loop is the whole solve."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxprox
from jaxprox import Problem, Solver, Status, losses, prox
from jaxprox.methods import _BY_NAME
from jaxprox.results.paths import FastPath
from tests.driver.designs import design
from tests.driver.support import attempt, ended, lasso_residual, regression, toy
from tests.sampling import sampled

A, B = regression(dtype=np.float32)
LASSO = Problem(losses.LeastSquares(A, B), prox.L1(2.0))
WIDE, TARGET = (np.float32(part) for part in design(40, 600))


def by_while(solver, problem, x0=None):
    state = solver.init(problem, x0)
    state = lax.while_loop(lambda state: state.running, lambda state: solver.step(problem, state), state)
    return solver.solution(problem, state)


def by_scan(solver, problem, x0=None, length=200):
    start = solver.init(problem, x0)
    state, _ = lax.scan(lambda state, _: (solver.step(problem, state), None), start, length=length)
    return solver.solution(problem, state)


def assert_same(found, expected, atol=2e-5):
    assert_array_equal(found.status, expected.status)
    assert_array_equal(found.num_steps, expected.num_steps)
    for own, other in zip(*map(jax.tree.leaves, ((s.x, s.dual) for s in (found, expected))), strict=True):
        assert_allclose(own, other, atol=atol)
    assert jax.tree.structure(found) == jax.tree.structure(expected)


def squares(matrix, b):
    return lambda x: jnp.sum((matrix @ x - b) ** 2) / 2


CASES = {
    "working sets": lambda b: (squares(WIDE, b), prox.L1(8.0), np.zeros(600, "f")),
    "split": lambda b: (
        squares(A, b),
        prox.L1(1.0) + prox.LinearConstraint(A[:3], upper=0.1),
        np.zeros(12, "f"),
    ),
    "logistic": lambda b: (losses.Logistic(A, b > 0, intercept=True), prox.L1(1.0), None),
    "opaque": lambda b: (
        lambda x: jnp.sum(jnp.logaddexp(A @ jnp.tanh(x), b)),
        prox.L1(9.0),
        np.zeros(12, "f"),
    ),
    "infeasible": lambda b: (
        squares(A, b),
        prox.Box(0, 1) + prox.LinearConstraint(np.ones((1, 12), "f"), 13),
        A[0],
    ),
    "not finite": lambda b: (squares(A, jnp.nan * b), prox.L1(1.0), np.zeros(12, "f")),
}


@pytest.mark.medium
@pytest.mark.lenient
@sampled("method", list(_BY_NAME), quick=["sr2_fista"])
def test_a_loop_of_steps_is_the_solve_of_each_method(method):
    options = {"mu_f": 1.0} if method in ("prox_item", "fgm") else {}
    found = jax.jit(by_while)(Solver(method, rtol=1e-5, **options), LASSO)
    assert_same(found, attempt(LASSO.f, LASSO.h, method=method, rtol=1e-5, **options))
    assert found.converged and lasso_residual(A, B, 2.0, found.x) <= 1.01 * found.tolerance


@pytest.mark.medium
@pytest.mark.lenient
@pytest.mark.quick(2)
@pytest.mark.parametrize("case", CASES)
def test_a_scan_of_steps_is_the_solve_of_each_kind_of_problem(case):
    def both(b):
        f, h, x0 = CASES[case](b)
        return by_scan(Solver(), Problem(f, h), x0), jaxprox.solve(f, h, x0)

    found, expected = jax.jit(both)(TARGET)
    assert_same(found, expected)
    assert ended(found) == {"infeasible": "INFEASIBLE", "not finite": "NON_FINITE"}.get(case, "CONVERGED")
    assert bool(found._paths & FastPath.WORKING_SETS.value) == (case == "working sets")


@pytest.mark.medium
@pytest.mark.lenient
@pytest.mark.quick(1)
@pytest.mark.parametrize(
    ("case", "lanes"), [("logistic", 5), ("split", 5), ("working sets", 3), ("codes", 70)]
)
def test_a_batch_of_loops_is_the_batch_of_solves(case, lanes, monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: 1)
    make = CASES.get(case, lambda b: (squares(WIDE[:, :96], b), prox.L1(8.0), np.zeros(96, "f")))

    def both(b):
        f, h, x0 = make(b)
        return by_while(Solver(), Problem(f, h), x0), jaxprox.solve(f, h, x0)

    found, expected = jax.jit(jax.vmap(both))(np.random.default_rng(0).normal(size=(lanes, 40)).astype("f"))
    assert_same(found, expected)
    assert found.converged.all() and len(set(found.num_steps.tolist())) > 1


def test_a_solution_can_be_taken_at_any_time_and_a_finished_state_stays():
    solver = Solver("ista")
    states = [solver.init(LASSO)]
    while states[-1].running:
        states.append(solver.step(LASSO, states[-1]))
    first, early, last = (solver.solution(LASSO, states[place]) for place in (0, 1, -1))
    assert (ended(first), first.num_steps, first.x.any()) == ("MAX_STEPS", 0, False)
    assert_same(early, attempt(LASSO.f, LASSO.h, method="ista", max_steps=int(states[1].num_steps)))
    assert_allclose(early.value, LASSO(states[1].x), rtol=1e-6)
    assert last.converged and len(states) > 3
    jax.tree.map(assert_array_equal, solver.step(LASSO, states[-1]), states[-1])


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.quick(1)
@pytest.mark.parametrize(("adjoint", "loop"), [("implicit", by_while), ("unrolled", by_scan)])
def test_a_solution_has_the_derivative_of_the_closed_form(adjoint, loop):
    def total(b, weight):
        problem = Problem(toy, prox.L1(weight), args=(b,))
        return loop(Solver(adjoint=adjoint, max_steps=100), problem, np.zeros(3)).x @ np.arange(1.0, 4.0)

    in_b, in_weight = jax.jit(jax.grad(total, (0, 1)))(np.array([3.0, 0.5, -2.0]), 1.0)
    assert_allclose([*in_b, in_weight], [1, 0, 3, 3 - 1], atol=1e-6)


def test_a_verdict_does_not_pass_to_another_problem():
    solver = Solver()
    state = solver.init(LASSO)
    while state.running:
        state = solver.step(LASSO, state)
    assert solver.solution(LASSO, state).converged
    for other in (Problem(LASSO.f, prox.L1(2.2)), Problem(losses.LeastSquares(A, 1.01 * B), LASSO.h)):
        with pytest.warns(jaxprox.ConvergenceWarning):
            sol = solver.solution(other, solver.step(other, state))
        assert (sol.status, sol.residual) == (Status.MAX_STEPS, np.inf)


@pytest.mark.medium
def test_a_solver_goes_on_from_the_state_of_a_solution():
    first = attempt(LASSO.f, LASSO.h, max_steps=7).state
    found = jax.jit(by_while)(Solver(), LASSO, first)
    assert_same(found, jaxprox.solve(LASSO.f, LASSO.h, first))
    assert found.converged and found.num_steps > 7


def test_mistakes_are_named():
    solver = Solver()
    state = solver.init(LASSO)
    for error, message, call in [
        (TypeError, "must be a `jaxprox.Problem", lambda: solver.init(LASSO.f)),
        (TypeError, "`args` belongs to the problem", lambda: Solver(args=(1,))),
        (ValueError, "Did you mean 'fista'", lambda: Solver("fist")),
        (TypeError, "must come from `Solver.init`", lambda: solver.step(LASSO, state.x)),
        (ValueError, "another method or other options", lambda: Solver("fista").step(LASSO, state)),
        (ValueError, "another kind of problem", lambda: solver.step(Problem(LASSO.f, prox.TV(1.0)), state)),
        (ValueError, "holds a batch", lambda: solver.step(LASSO, jax.tree.map(lambda a: a[None], state))),
        (TypeError, "is the state of a Solver", lambda: jaxprox.solve(LASSO.f, LASSO.h, state)),
        (TypeError, "is the state of a Solver", lambda: jaxprox.save_state(io.BytesIO(), state)),
    ]:
        with pytest.raises(error, match=message):
            call()
