"""A split solve that has to begin again: after a stall, or from a state for other data."""

import jax
import numpy as np
import pytest

from tests import inputs
from tests.driver.support import ended
from tests.split.problems import both_ways

pytestmark = pytest.mark.lenient


@jax.jit(static_argnums=0)
def control(solve, state, start=None, unit=1.0, max_steps=20_000):
    f, h, x0 = inputs.cart_pole(state, unit)
    return solve(f, h, x0 if start is None else start, max_steps=max_steps)


def cold(solve, state, unit=1.0, max_steps=20_000):
    return control(solve, np.array(state), np.zeros((20, 5)), unit, max_steps)


def assert_controls(solve, sol, state):
    assert ended(sol) == "CONVERGED", state
    assert sol.x[0, 4] == pytest.approx(inputs.first_force(state), abs=0.01 if solve.keywords else 0.005)


@both_ways
@pytest.mark.medium
def test_penalties_that_have_run_away_are_no_precision_limit(solve):
    """Without a restart, about one of these in thirty stalls far from its solution."""
    states = np.random.default_rng(0).uniform(-1, 1, (60, 4)) * [1.2, 0.3, 0.12, 0.3]
    for state in [[1.07, -0.17, -0.12, -0.03], *states]:
        assert_controls(solve, cold(solve, state), state)


@both_ways
@pytest.mark.medium
@pytest.mark.xla
def test_a_closed_loop_starts_each_solve_from_the_last_state(solve):
    state = np.array([1.0, 0, 0.05, 0])
    sol, afresh = cold(solve, state), 0
    for _ in range(20):
        state = inputs.MOTION @ np.append(state, sol.x[0, 4])
        before, sol = sol, control(solve, state, sol.state, 1.0, 20_000)
        assert_controls(solve, sol, state)
        assert sol.num_steps == sol.state.num_steps > before.num_steps
        afresh += cold(solve, state).num_steps
    assert sol.num_steps < afresh


@both_ways
@pytest.mark.medium
@pytest.mark.parametrize(
    ("earlier", "status"),
    [
        ({"state": [0, 0, 1.0, 5.0]}, "INFEASIBLE"),
        ({"state": [0, 0, 1.0, 5.0], "max_steps": 12}, "MAX_STEPS"),
        ({"state": [1.0, 0, 0.05, 0], "unit": 1e-6}, "CONVERGED"),
        ({"state": [1.0, 0, 0.05, 0], "unit": 1e6}, "CONVERGED"),
    ],
)
def test_a_state_that_does_not_fit_does_no_harm(solve, earlier, status):
    sol, state = cold(solve, **earlier), np.array([0.5, 0.1, -0.05, 0])
    assert ended(sol) == status
    assert_controls(solve, control(solve, state, sol.state, 1.0, 20_000), state)
