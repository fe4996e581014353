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


def draw(kind: Kind, count: int, seed: int = 0, correlation: float = 0.0) -> list[np.ndarray]:
    """The dictionary, the signals and the target, in float32. Any two columns have this `correlation`."""
    rng, (rows, columns) = np.random.default_rng(seed), kind.dictionary
    D, signals = rng.normal(size=kind.dictionary) / rows**0.5, kind.deviation * rng.normal(size=(count, rows))
    target, common = rng.normal(size=columns), rng.normal(size=(rows, 1)) / rows**0.5
    D = (1 - correlation) ** 0.5 * D + correlation**0.5 * common
    return [array.astype(np.float32) for array in (D, signals, target)]


def compare(kind: Kind, data: list[np.ndarray], gradients: np.ndarray) -> Outcome:
    """Compares each lane's gradient of ½‖x − target‖² in the dictionary with that of float64."""
    exact, at_kink = reference.gradients(kind, *(array.astype(float) for array in data))
    misses, sizes = (np.linalg.norm(slopes, axis=(1, 2)) for slopes in (gradients - exact, exact))
    return Outcome(misses / np.maximum(sizes, 1e-6 * np.median(sizes)), at_kink)


def run(kind: Kind, count: int, seed: int = 0, correlation: float = 0.0) -> Outcome:
    """The outcome with default options in float32."""
    data = draw(kind, count, seed, correlation)
    return compare(kind, data, np.asarray(_gradients(kind.term, kind.shape, *data)))


@jax.jit(static_argnums=1)
def _gradients(term: Any, shape: tuple[int, ...], D: Any, signals: Any, target: Any) -> Any:
    def loss(D: Any, b: Any) -> Any:
        def f(x: Any) -> Any:
            return jnp.sum((D @ x.ravel() - b) ** 2) / 2

        x = jaxprox.solve(f, term, jnp.zeros(shape, jnp.float32)).x
        return jnp.sum((x.ravel() - target) ** 2) / 2

    return jax.vmap(jax.grad(loss), (None, 0))(D, signals)
