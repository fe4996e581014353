"""The history and the progress bar."""

import importlib.util

import jax
import numpy as np
import pytest
import tqdm.auto

import jaxprox
from jaxprox import losses, prox
from tests.driver.support import attempt, regression, toy

A, B = regression()
F = losses.Logistic(A, B > 0)


def recorded(weight):
    return jaxprox.solve(F, prox.L1(weight), history=True, max_steps=300)


def test_the_history_is_that_of_the_steps():
    sol, method = jax.jit(recorded)(0.5), jaxprox.methods.Auto()
    history, steps = jax.tree.map(np.asarray, sol.history), int(sol.num_steps)
    problem, step = jaxprox.Problem(F, prox.L1(0.5)), jax.jit(method.step)
    state = jax.jit(method.init)(problem)
    for k in range(20):
        state = step(problem, state)
        x, signs = np.asarray(state.x), np.sign(B)
        value = np.logaddexp(0, -signs * (A @ x)).sum() + 0.5 * np.abs(x).sum()
        np.testing.assert_allclose([history.value[k], history.lipschitz[k]], [value, state.lipschitz])
        assert (history.num_trials[k], history.restarts[k]) == (state.num_trials, state.restarts)
    last = history.value[steps - 1], history.residual[steps - 1], history.num_trials[steps - 1]
    np.testing.assert_allclose(last, (sol.value, sol.residual, sol.num_trials), rtol=1e-6)
    assert history.value.shape == (300,)
    assert np.isnan(history.residual[steps:]).all()
    assert (history.restarts[steps:] == -1).all()


@pytest.mark.x64
@pytest.mark.slow
def test_each_lane_has_its_own_history():
    weights = np.array([0.5, 4.0, 100.0])
    lanes = jax.vmap(recorded)(weights).history
    for k, weight in enumerate(weights):
        alone = recorded(weight).history
        np.testing.assert_allclose(lanes.value[k], alone.value)
        np.testing.assert_array_equal(lanes.num_trials[k], alone.num_trials)


@pytest.fixture
def bars(monkeypatch):
    """The bars that were opened. Each keeps what it was told."""
    opened = []

    class Bar:
        def __init__(self, total, **_):
            self.n, self.total, self.shown, self.closed = 0, total, [], False
            opened.append(self)

        def set_postfix_str(self, text, refresh):
            self.text = text

        def update(self, steps):
            self.n += steps
            self.shown.append(self.n)

        def close(self):
            self.closed = True

    monkeypatch.setattr(tqdm.auto, "tqdm", Bar)
    return opened


def slow(lipschitz, **options):
    """About 20·lipschitz steps."""
    return attempt(toy, None, 0.0, args=(3.0,), method="ista", lipschitz=lipschitz, **options)


@pytest.mark.medium
@pytest.mark.quick(1)
@pytest.mark.parametrize(
    ("transform", "adjoint"), [(jax.jit, "implicit"), (jax.vmap, "implicit"), (jax.vmap, "unrolled")]
)
def test_one_throttled_bar_for_a_solve_or_a_batch(bars, transform, adjoint):
    lipschitz = 30.0 if transform is jax.jit else np.array([2.0, 30.0])
    sol = transform(lambda L: slow(L, progress=True, max_steps=900, adjoint=adjoint))(lipschitz)
    steps = np.max(sol.num_steps)
    jax.effects_barrier()
    (bar,) = bars
    assert (bar.n, bar.total, bar.closed) == (steps, steps, True)
    assert bar.text == f"residual {np.max(sol.residual):.2e}"
    assert 5 < len(bar.shown) < steps / 10


@pytest.mark.medium
def test_a_derivative_leaves_no_bar_open(bars):
    def solve(b):
        return jaxprox.solve(toy, None, 0.0, args=(b,), method="ista", lipschitz=2.0, progress=True).x

    np.testing.assert_allclose(jax.jit(jax.grad(solve))(3.0), 1)
    jax.effects_barrier()
    assert [bar.closed for bar in bars] == [True]


def test_the_real_bar_prints_the_residual(capsys):
    sol = slow(30.0, progress=True)
    jax.effects_barrier()
    assert f"{sol.num_steps}/{sol.num_steps}" in (printed := capsys.readouterr().err)
    assert f"residual {sol.residual:.2e}" in printed


def test_without_progress_nothing_calls_the_host():
    assert "callback" not in jax.jit(slow).lower(2.0).as_text()


def test_a_missing_tqdm_is_named(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match="needs tqdm"):
        slow(2.0, progress=True)
