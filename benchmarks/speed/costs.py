"""What a derivative costs, and how a step's time and memory grow with the data."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import scipy.sparse
from jax import lax

import jaxprox
from benchmarks.speed import problems, solvers
from benchmarks.speed.report import table
from benchmarks.speed.setting import Setting
from benchmarks.speed.timing import clock, least_time
from jaxprox import losses, prox


def derivative(setting: Setting) -> str:
    """The derivative of Σx in λ on the first dense set, at default settings, against its closed form."""
    name, (A, b) = next(iter(problems.dense_sets(setting.data).items()))
    data, top = (jnp.asarray(A, setting.dtype), jnp.asarray(b, setting.dtype)), float(np.abs(b @ A).max())

    def ours(weight: Any, data: Any, max_steps: int = 20_000) -> Any:
        return jaxprox.solve(losses.LeastSquares(*data), prox.L1(weight), max_steps=max_steps).x

    def peer(weight: Any, data: Any, **options: Any) -> Any:
        solver = jaxopt.ProximalGradient(solvers.squares, jaxopt.prox.prox_lasso, **options)
        return solver.run(jnp.zeros(A.shape[1], setting.dtype), weight, *data).params

    tight = partial(peer, tol=1e-7 * top, maxiter=solvers.MOST_STEPS, maxls=60)
    rows = []
    for label, solve in {"jaxprox": ours, "JAXopt, defaults": peer, "JAXopt, tight": tight}.items():
        total = jax.jit(lambda weight, data, solve=solve: solve(weight, data).sum())
        both = jax.jit(jax.value_and_grad(total))
        for share in (0.1, 0.01):
            weight = np.asarray(share * top, setting.dtype)
            x = np.asarray(ours(weight, data))
            exact = -np.linalg.solve(A[:, x != 0].T @ A[:, x != 0], np.sign(x[x != 0])).sum()
            (_, slope), _ = clock(partial(both, weight, data))
            clock(partial(total, weight, data))
            alone, together = (least_time(partial(call, weight, data)) for call in (total, both))
            times = f"{alone * 1e3:.4g}", f"{together * 1e3:.4g}", f"{together / alone:.2f}"
            rows.append([f"{label}, {share}", f"{abs(float(slope) / exact - 1):.1e}", *times])
    memory: list[Any] = [
        jax.jit(jax.grad(lambda w, data, n=n: ours(w, data, n).sum()))
        .lower(top, data)
        .compile()
        .memory_analysis()
        for n in (100, 1_000_000)
    ]
    sizes = " and ".join(f"{analysis.temp_size_in_bytes / 1e6:.2f} MB" for analysis in memory)
    header = [
        f"Solver and share of λ_max, on {name}",
        "Relative error",
        "Solve, ms",
        "With gradient, ms",
        "Ratio",
    ]
    return f"{table(header, rows)}\nOur scratch memory with `max_steps` 100 and 1,000,000: {sizes}.\n"


def _growth_row(name: str, A: Any, b: np.ndarray) -> list[str]:
    f, share = losses.LeastSquares(A, b), 0.02 * float(np.abs(A.T @ b).max())

    # A box has no working sets, so each step is on the whole matrix.
    def stepping(f: Any, steps: int) -> Any:
        return jaxprox.solve(f, prox.Box(-0.1, 0.1), rtol=0.0, max_steps=steps).num_steps

    def products(f: Any, steps: int) -> Any:
        def both(_: int, x: Any) -> Any:
            return jnp.clip(f.A.backward(f.A.forward(x)), -1, 1)

        return lax.fori_loop(0, steps, both, jnp.ones(A.shape[1], f.dtype))

    step, bare = (
        (least_time(partial(call, f, 44)) - least_time(partial(call, f, 12))) / 32
        for call in (jax.jit(stepping), jax.jit(products))
    )
    data = sum(leaf.nbytes for leaf in jax.tree.leaves(f))
    memory: Any = jax.jit(lambda f: jaxprox.solve(f, prox.L1(share)).x).lower(f).compile().memory_analysis()
    scratch = memory.temp_size_in_bytes
    return [name, f"{data / 1e6:.0f}", f"{step * 1e3:.3g}", f"{step / bare:.2f}", f"{1 + scratch / data:.2f}"]


def growth(setting: Setting) -> str:
    """A step against its two bare products, and a lasso's peak memory, at sizes ten times apart."""
    rng, rows = np.random.default_rng(0), []
    for shape in ((1000, 5000), (2500, 20000)):
        A = rng.normal(size=shape).astype(setting.dtype)
        rows.append(_growth_row("dense {}×{}".format(*shape), A, rng.normal(size=shape[0])))
    for shape in ((5000, 20000), (50000, 200000)):
        S = scipy.sparse.random_array(shape, density=100 / shape[1], dtype=setting.dtype, rng=rng)
        rows.append(_growth_row("sparse {}×{}".format(*shape), S, rng.normal(size=shape[0])))
    return table(["Matrix", "Data, MB", "Step, ms", "Step / two products", "Peak memory / data"], rows)
