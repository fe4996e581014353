"""A solve that no `jit` encloses returns to Python now and then, so that Ctrl-C is heard."""

import signal
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxprox
from jaxprox import losses, prox
from jaxprox.driver import interruptible, sequence
from tests.driver.designs import design
from tests.driver.support import regression

A, B = regression(dtype=np.float32)
WIDE, TARGET = (np.float32(part) for part in design(40, 600))
CASES = {
    "lasso": lambda: jaxprox.solve(losses.LeastSquares(A, B), prox.L1(2.0)),
    "path": lambda: jaxprox.path(losses.LeastSquares(A, B), prox.L1, [5.0, 2.0, 0.5]),
    "cross-validation": lambda: jaxprox.cross_validate(losses.LeastSquares(A, B), prox.L1, [5.0, 2.0], 2),
    "split": lambda: jaxprox.solve(losses.LeastSquares(A, B), prox.TV(2.0) + prox.Box(0, 1)),
    "measured scales": lambda: jaxprox.solve(losses.Poisson(A / 3, abs(B)), prox.L1(0.1), history=True),
    "working sets": lambda: jaxprox.solve(losses.LeastSquares(WIDE, TARGET), prox.L1(2.0)),
    "all columns": lambda: jaxprox.solve(losses.LeastSquares(WIDE, TARGET), prox.ElasticNet(0.01, 50.0)),
    "batch": lambda: jax.vmap(lambda w: jaxprox.solve(losses.LeastSquares(A, B), prox.L1(w)))(B[:5] ** 2),
}


@pytest.mark.medium
@pytest.mark.quick(3)
@pytest.mark.parametrize("case", CASES)
def test_pauses_change_no_iterate(case, monkeypatch):
    spells = []

    def solved(fuel):
        spells.append(0)
        monkeypatch.setattr(interruptible, "_pace", lambda _: interruptible.Pace(fuel))
        return CASES[case]()

    def counted(function, *arguments):
        spells[-1] += len(arguments) > 2  # only a spell takes fuel
        return function(*arguments)

    monkeypatch.setattr(interruptible, "launcher", lambda _: counted)
    monkeypatch.setattr(sequence, "launcher", lambda _: counted)
    monkeypatch.setattr(interruptible, "_SPELL", 0)
    paused, whole = solved(1), solved(1e6)
    assert whole.converged.all() and spells[0] > 2 and spells[1] == 1
    jax.tree.map(assert_array_equal, paused, whole)


ENDLESS = """
import jax, jax.numpy as jnp, jaxprox
def run(slope, steps):
    f = lambda x: slope * jnp.sum(x)
    return jaxprox.solve(f, x0=jnp.zeros(10_000), method="ista", lipschitz=1e3, max_steps=steps).x.sum()
def path(slope, steps):
    f = lambda x: slope * jnp.sum(x)
    return jaxprox.path(f, lambda w: jaxprox.prox.L1(w / 4), [1.0, 2.0], jnp.zeros(10_000), method="ista",
                        lipschitz=1e3, max_steps=steps)
call = {}
call(1.0, 10)
print("compiled", flush=True)
call(1.0, 10**9)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "call", ["run", "path", "jax.grad(run)", "lambda s, n: jax.vmap(run, (0, None))(jnp.ones(2), n)"]
)
def test_ctrl_c_ends_a_solve_that_would_take_hours(call):
    command = [sys.executable, "-W", "ignore", "-c", ENDLESS.format(call)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "compiled\n"
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(2)
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()
