"""The time of one prox, for the terms that need a sort or a loop."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.speed.report import table
from benchmarks.speed.setting import Setting
from benchmarks.speed.timing import least_time
from jaxprox import prox

_ENTRIES = 100_000


def structured(setting: Setting) -> str:
    """Each term on noise, and on two inputs that rise or fall over long stretches."""
    noise = np.random.default_rng(0).normal(size=_ENTRIES)
    inputs = {
        "Noise, ms": noise,
        "Random walk": np.cumsum(noise),
        "Falling ramp": np.linspace(3, -3, _ENTRIES),
    }
    terms = {
        "TV1D": prox.TV1D(1.0),
        "Isotonic": prox.Isotonic(),
        "Slope": prox.Slope(np.linspace(2, 0, _ENTRIES)),
        "BoxHyperplane": prox.BoxHyperplane(0.0, 1.0, 1.0, _ENTRIES / 10),
    }
    run = jax.jit(lambda term, v: term.prox(v))
    rows = []
    for name, term in terms.items():
        times = [least_time(partial(run, term, jnp.asarray(v, setting.dtype))) for v in inputs.values()]
        rows.append([f"`{name}`", *(f"{seconds * 1e3:.3g}" for seconds in times)])
    return table(["Term", *inputs], rows)
