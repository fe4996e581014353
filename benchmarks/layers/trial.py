"""One kind of layer, written as a plain function, on many signals."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxprox
from benchmarks.layers import reference
from benchmarks.layers.kinds import Kind

MOST_ERROR = 0.02  # of the norm of a lane's gradient


class Outcome(NamedTuple):
    """For each lane: the relative error of the gradient, which may be NaN, and whether it is at a kink."""

    errors: np.ndarray
    at_kink: np.ndarray

    @property
    def failures(self) -> int:
        """The lanes away from a kink whose gradient is NaN or wrong."""
        return int(np.sum(~(self.errors <= MOST_ERROR) & ~self.at_kink))


def run(kind: Kind, count: int, seed: int = 0, correlation: float = 0.0) -> Outcome:
    """Compares the gradients of ½‖x − target‖² in the dictionary, with default options in float32.

    Any two columns of the dictionary have this `correlation`.
    """
    rng, (rows, columns) = np.random.default_rng(seed), kind.dictionary
    D, signals = rng.normal(size=kind.dictionary) / rows**0.5, kind.deviation * rng.normal(size=(count, rows))
    target, common = rng.normal(size=columns), rng.normal(size=(rows, 1)) / rows**0.5
    D = (1 - correlation) ** 0.5 * D + correlation**0.5 * common
    data = [array.astype(np.float32) for array in (D, signals, target)]

    def loss(D: Any, b: Any, target: Any) -> Any:
        def f(x: Any) -> Any:
            return jnp.sum((D @ x.ravel() - b) ** 2) / 2

        x = jaxprox.solve(f, kind.term, jnp.zeros(kind.shape, jnp.float32)).x
        return jnp.sum((x.ravel() - target) ** 2) / 2

    ours = np.asarray(jax.jit(jax.vmap(jax.grad(loss), (None, 0, None)))(*data))
    exact, at_kink = reference.gradients(kind, *(array.astype(float) for array in data))
    misses, sizes = (np.linalg.norm(slopes, axis=(1, 2)) for slopes in (ours - exact, exact))
    return Outcome(misses / np.maximum(sizes, 1e-6 * np.median(sizes)), at_kink)
