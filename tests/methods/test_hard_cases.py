"""Inputs that break other solvers, for every method. One program serves them all.

x is a pytree with a real and a complex leaf. In float32 the cases are the lanes of one jitted `vmap`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox
from jaxprox import Status, prox
from tests.methods.catalogue import FIXED_STEP, KINDS, required
from tests.sampling import sampled

FUNCTIONS = {
    "scaled": lambda w, z, c: c / 2 * (w[0] - 1) ** 2,
    "offset": lambda w, z, c: 1e4 + (w[0] - 1) ** 2 / 2 + 5 * (w[1] - 1) ** 2,
    "log": lambda w, z, c: 10 * w[0] - jnp.log(w[0]),
    "exp": lambda w, z, c: jnp.exp(w[0]) - c * w[0],
    "toy": lambda w, z, c: (w[0] - c) ** 2 / 2,
    "complex": lambda w, z, c: ((z.real - 3) ** 2 + (z.imag - 4) ** 2) / 2,
    "linear": lambda w, z, c: w[0] + c * w[1],
    "units": lambda w, z, c: (w[0] / c - 1) ** 2 / 2,
}


class Case(NamedTuple):
    """`lipschitz` and `mu` are NaN if there is none. `expected` is (w₀, w₁, z), or None for a failure."""

    function: str
    expected: Any
    c: float = 0.0
    start: float = 0.0
    weight: float = 0.0
    simplex: float = 0.0
    lipschitz: float = 1.0
    mu: float = 1.0


CASES = {
    "flat": Case("scaled", (1, 0, 0), 1e-4, lipschitz=1e-4, mu=1e-4),
    "steep": Case("scaled", (1, 0, 0), 1e7, lipschitz=1e7, mu=1e7),
    "large constant": Case("offset", (1, 1, 0), lipschitz=10),
    "trial leaves the domain": Case("log", (0.1, 0, 0), start=1, lipschitz=np.nan),
    "trial overflows": Case("exp", (np.log(1000), 0, 0), 1000, lipschitz=np.nan),
    "curvature falls": Case("exp", (0, 0, 0), 1, start=10, lipschitz=np.nan),
    "starts at the solution": Case("toy", (2, 0, 0), 3, start=2, weight=1),
    "starts at the minimum of f": Case("toy", (2, 0, 0), 3, start=3, weight=1),
    "solution is zero": Case("toy", (0, 0, 0), 0.5, start=3, weight=1),
    "complex": Case("complex", (0, 0, 2.4 + 3.2j), weight=1),
    "no curvature": Case("linear", (0, 1, 0), 0.5, start=1, simplex=1, mu=np.nan),
    "small units": Case("units", (1e-6, 0, 0), 1e-6, lipschitz=1e12, mu=1e12),
    "large units": Case("units", (1e6, 0, 0), 1e6, lipschitz=1e-12, mu=1e-12),
    "unbounded": Case("linear", None, 1, mu=np.nan),
    "NaN in the data": Case("toy", None, np.nan),
    "infinite start": Case("toy", None, 3, start=np.inf),
}
# `make test` runs each method in one precision.
QUICK_IN_FLOAT64 = KINDS.keys() - {"sr2_fista", "fista", "rpf_sfista", "greedy_fista"}


def term_prox(v, step, weight, simplex):
    shrunk = prox.L1(weight).prox(v, step)
    first = jnp.clip((v["w"][0] - v["w"][1] + 1) / 2, 0, 1)
    return {"w": jnp.where(simplex > 0, jnp.stack([first, 1 - first]), shrunk["w"]), "z": shrunk["z"]}


def solver(name):
    def solve(index, c, start, weight, simplex, lipschitz, mu):
        def f(x):
            return jax.lax.switch(index, list(FUNCTIONS.values()), x["w"], x["z"], c)

        h = prox.Custom(term_prox, lambda x, weight, _: prox.L1(weight)(x), (weight, simplex))
        zero = jnp.zeros_like(start)
        x0 = {"w": jnp.stack([start, zero]), "z": jax.lax.complex(zero, zero)}
        sol = jaxprox.solve(f, h, x0, method=name, max_steps=3000, **required(name, lipschitz, mu))
        return sol.x, sol.status, sol.num_steps

    return solve


def arguments(case, dtype):
    return (np.int32(list(FUNCTIONS).index(case.function)), *np.array(case[2:], dtype))


def faults(name, case, result, tolerance):
    x, status, steps = result
    told = (name in FIXED_STEP and np.isnan(case.lipschitz)) or (
        name in ("fgm", "prox_item") and np.isnan(case.mu)
    )
    if told or not np.isfinite([case.c, case.start]).all():
        return status != Status.NON_FINITE or steps != 0
    if case.expected is None or (name == "fista" and case is CASES["curvature falls"]):  # its L cannot fall
        return status == Status.CONVERGED
    error = np.abs(np.array([*x["w"], x["z"]]) - case.expected).max()
    return status != Status.CONVERGED or not error <= tolerance * (np.abs(case.expected).max() or 1)


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.quick(1)
@sampled("name", KINDS, quick=QUICK_IN_FLOAT64)
def test_hard_cases_in_float64(name):
    solve = jax.jit(solver(name))
    results = {label: jax.device_get(solve(*arguments(case, np.float64))) for label, case in CASES.items()}
    assert not {label: r for label, r in results.items() if faults(name, CASES[label], r, 1e-7)}


@pytest.mark.slow
@pytest.mark.float32
@sampled("name", KINDS, quick=KINDS.keys() - QUICK_IN_FLOAT64)
def test_hard_cases_under_jit_and_vmap_in_float32(name):
    columns = map(np.array, zip(*(arguments(case, np.float32) for case in CASES.values()), strict=True))
    batch = jax.device_get(jax.jit(jax.vmap(solver(name)))(*columns))
    assert (batch[0]["w"].dtype, batch[0]["z"].dtype) == (np.float32, np.complex64)
    results = {label: jax.tree.map(lambda leaf, i=i: leaf[i], batch) for i, label in enumerate(CASES)}
    assert not {label: r for label, r in results.items() if faults(name, CASES[label], r, 1e-4)}
