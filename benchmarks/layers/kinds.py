"""The layers: x = argmin ½‖Dx − b‖² + h(x), each h with its prox in NumPy for rows of vectors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxprox import prox

Prox = Callable[[np.ndarray, float], tuple[np.ndarray, np.ndarray]]
"""From the arguments and a step size to the results, and to the distance of each argument from a kink."""

_GROUP, _MATRIX = 4, (6, 5)


class Kind(NamedTuple):
    """A term, the shapes of the dictionary D and of x, the deviation of the signals b, and the prox."""

    term: Any
    dictionary: tuple[int, int]
    shape: tuple[int, ...]
    deviation: float
    prox: Prox


def _shrunk(sizes: np.ndarray, threshold: Any) -> tuple[np.ndarray, np.ndarray]:
    return np.maximum(sizes - threshold, 0), np.abs(sizes - threshold).min(axis=1)


def _lasso(u: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    sizes, distance = _shrunk(np.abs(u), 0.05 * step)
    return np.sign(u) * sizes, distance


def _group(u: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    sizes = np.linalg.norm(u.reshape(len(u), -1, _GROUP), axis=2)
    kept, distance = _shrunk(sizes, 0.2 * step)
    return u * np.repeat(kept / sizes, _GROUP, axis=1), distance


def _simplex(u: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    levels = (np.cumsum(-np.sort(-u), axis=1) - 1) / np.arange(1, u.shape[1] + 1)
    return _shrunk(u, levels.max(axis=1, keepdims=True))


def _box(u: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    return np.clip(u, -1, 1), np.abs(np.abs(u) - 1).min(axis=1)


def _nuclear(u: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    left, values, right = np.linalg.svd(u.reshape(-1, *_MATRIX), full_matrices=False)
    kept, distance = _shrunk(values, 0.5 * step)
    return (left * kept[:, None] @ right).reshape(u.shape), distance


KINDS = {
    "lasso": Kind(prox.L1(0.05), (16, 32), (32,), 2.0, _lasso),
    "group": Kind(prox.GroupL1(0.2, axis=1), (16, 32), (32 // _GROUP, _GROUP), 2.0, _group),
    "simplex": Kind(prox.Simplex(), (16, 32), (32,), 0.2, _simplex),
    "box": Kind(prox.Box(-1.0, 1.0), (28, 24), (24,), 1.0, _box),
    "nuclear": Kind(prox.Nuclear(0.5), (20, 30), _MATRIX, 1.0, _nuclear),
}
