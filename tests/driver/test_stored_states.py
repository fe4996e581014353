"""States saved with a release, by their leaf paths, continue in this one. Never regenerate an entry."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxprox
from jaxprox import losses, prox
from jaxprox.methods import _BY_NAME

STORED = Path(__file__).parent.parent / "stored_states.json"
CASES = [*_BY_NAME, "auto on working sets"]


def run(case, start, max_steps):
    """An elastic net on a diagonal design, with its closed-form solution."""
    scales, b, columns = np.array([1.0, 2.0, 0.5]), np.array([3.0, -4.0, 1.0]), 3 if case in _BY_NAME else 512
    f = losses.LeastSquares(scales[:, None] * np.eye(3, columns), b)
    sol = jaxprox.solve(f, prox.ElasticNet(1.0, 0.5), start, method=case.split()[0], max_steps=max_steps)
    return sol, np.sign(b) * np.maximum(abs(scales * b) - 1, 0) / (scales**2 + 0.5)


@pytest.mark.parametrize("case", CASES)
def test_a_released_state_continues(case):
    saved = json.loads(STORED.read_text("utf-8"))[case]
    like = jax.eval_shape(lambda: run(case, None, 2)[0].state)
    state = jax.tree.map_with_path(
        lambda path, leaf: np.array(saved.pop(jax.tree_util.keystr(path)), leaf.dtype), like
    )
    assert not saved
    sol, exact = run(case, state, 20_000)
    assert sol.converged and sol.num_steps >= state.num_steps > 0
    assert_allclose(sol.x[:3], exact, atol=1e-7)
