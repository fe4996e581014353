"""`Custom`: closed-over data, derivatives, and checks on what the user's functions return."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxprox import prox

V = np.array([3.0, -2.0])


@pytest.mark.x64
def test_new_data_is_used_and_compiles_nothing():
    traces, data = [], {}

    @jax.jit
    def run(term, v):
        traces.append(None)
        return term.prox(v, 1.0), term(v)  # binds a second time

    for floor in (0.0, 1.0, 4.0):
        data["floor"] = np.full(2, floor)
        term = prox.Custom(
            lambda v, t, c: jnp.maximum(v, data["floor"]) + c, lambda x, c: c * x.sum(), (floor + 0.5,)
        )
        x, value = run(term.bind(V).bind(V), V)
        assert_allclose(x, np.maximum(V, floor) + floor + 0.5)
        assert value == floor + 0.5
    assert len(traces) == 1


@pytest.mark.x64
def test_derivatives_reach_closures_and_params():
    def total(a, b):
        term = prox.Custom(lambda v, step, b: v / (1 + step * a * b), params=(b,))
        return jax.jit(lambda term: term.prox(V).sum())(term.bind(V))

    assert_allclose(jax.grad(total, (0, 1))(1.0, 3.0), [-3 / 16, -1 / 16])


def test_without_a_value():
    term = prox.Custom(lambda v, step: v)
    assert (term(V), term.has_value, term.bind(V).has_value, term.nonconvex) == (0, False, False, False)


def test_integer_params_stay_static_and_floats_follow_v():
    def keep_first(v, step, count, factor):
        return {"w": (factor * v["w"]).at[count:].set(0)}

    term = prox.Custom(keep_first, params=(1, np.full(2, 2.0)), convexity=-np.inf)
    x = term.prox({"w": V.astype(np.float32)})["w"]
    assert (x.tolist(), x.dtype, term.nonconvex) == ([6, 0], np.float32, True)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: prox.Custom(1.0), TypeError, "`prox` must be a function"),
        (lambda: prox.Custom(jnp.add, 1.0), TypeError, "`value` must be a function"),
        (lambda: prox.Custom(jnp.add, params=1.0), TypeError, "`params` must be a tuple"),
        (lambda: prox.Custom(jnp.add, convexity=np.nan), ValueError, "`convexity`"),
        (lambda: prox.Custom(lambda v, t: None), ValueError, "returned the structure"),
        (lambda: prox.Custom(lambda v, t: v[:, None]), ValueError, r"returned shape \(2, 1\)"),
        (lambda: prox.Custom(lambda v, t: jnp.fft.fft(v.astype(complex))), TypeError, "returned complex"),
        (lambda: prox.Custom(jnp.add, jnp.abs), ValueError, "must return a real scalar"),
        (lambda: prox.Custom(jnp.add).bind(np.ones(3)), ValueError, "is bound to"),
    ],
)
def test_mistakes_are_named(make, error, message):
    with pytest.raises(error, match=message):
        make().prox(V)
