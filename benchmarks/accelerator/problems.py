"""The problems. Each is Σφ(Ax, b) + h(x) in float32, with f written as a plain function."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from benchmarks.accelerator import host
from jaxprox import prox


class Problem(NamedTuple):
    """Some problems with one matrix, which are solved under `vmap` if there are several.

    Attributes:
        A: The matrix, dense or sparse.
        targets: A row b for each problem.
        h: The term with a prox.
        residual: A function of `host`, for that term.
        logistic: Whether φ(z, b) is log(1 + exp(−bz)), and not ½(z − b)².
        shape: The shape of x, if it is not a vector.
        rows: The matrix G of a further constraint Gx ≤ 1.
        throw: The option of `solve`.
    """

    A: Any
    targets: np.ndarray
    h: Any
    residual: Callable[..., np.ndarray]
    logistic: bool = False
    shape: tuple[int, ...] | None = None
    rows: np.ndarray | None = None
    throw: bool = False


def _data(rows: int, columns: int, lanes: int = 1, density: float | None = None) -> tuple[Any, np.ndarray]:
    """A Gaussian matrix with columns of about norm 1, and noisy targets that a few of the columns explain."""
    rng = np.random.default_rng(0)
    if density is None:
        A = rng.standard_normal((rows, columns), np.float32) / np.float32(rows**0.5)
    else:
        A = scipy.sparse.random_array((rows, columns), density=density, format="csr", random_state=rng)
        A.data = rng.standard_normal(A.nnz, np.float32) / np.float32((density * rows) ** 0.5)
    codes = rng.normal(size=(columns, lanes)) * (
        rng.random((columns, lanes)) < min(0.3, 0.1 * rows / columns)
    )
    return A, ((A @ codes.astype(np.float32)).T + 0.05 * rng.normal(size=(lanes, rows))).astype(np.float32)


def _lasso(*sizes: Any, logistic: bool = False, unit: float = 1.0, throw: bool = False) -> Problem:
    """With a tenth of the least weight that gives x = 0. The data are multiplied by `unit`."""
    A, targets = _data(*sizes)
    targets = np.sign(targets) if logistic else targets
    weight = float(np.median(np.abs(targets @ A).max(axis=1))) / (20 if logistic else 10) * unit**2
    residual = partial(host.lasso, weight=weight)
    return Problem(unit * A, unit * targets, prox.L1(weight), residual, logistic, throw=throw)


def _split(columns: int) -> Problem:
    A, targets = _data(2 * columns, columns)
    G = np.random.default_rng(1).standard_normal((columns // 2, columns), np.float32) / np.float32(
        columns**0.5
    )
    return Problem(A, 4 * targets, None, partial(host.inequalities, G=G, upper=1.0), rows=G)


def _total_variation(columns: int) -> Problem:
    return Problem(*_data(2 * columns, columns), prox.TV1D(0.3), partial(host.total_variation, weight=0.3))


def _nuclear(lanes: int) -> Problem:
    residual = partial(host.nuclear, weight=0.5, shape=(8, 6))
    return Problem(*_data(96, 48, lanes), prox.Nuclear(0.5), residual, shape=(8, 6))


def problems(quick: bool) -> dict[str, Callable[[], Problem]]:
    """Each problem by its name, to be built when its turn comes.

    A GPU keeps a product of a matrix and a vector exact below about 1e7 entries, so the large ones have more.
    """
    k = 16 if quick else 1  # divides the large sizes
    return {
        "Small lasso": lambda: _lasso(50, 20),
        "Wide lasso": lambda: _lasso(2048 // k, 16384 // k),
        "Large logistic regression": lambda: _lasso(8192 // k, 4096 // k, logistic=True),
        "Batch of lassos": lambda: _lasso(64, 128, 4096 // k),
        "Sparse lasso": lambda: _lasso(20_000 // k, 50_000 // k, 1, 0.001 * k),
        "Linear inequalities": lambda: _split(1024 // k),
        "Simplex": lambda: Problem(*_data(2048 // k, 1024 // k), prox.Simplex(), host.simplex),
        "TV1D": lambda: _total_variation(400 // k),
        "Batch of Nuclear": lambda: _nuclear(256 // k),
        "Data near underflow": lambda: _lasso(50, 20, unit=1e-10),
        "Small lasso, throw=True": lambda: _lasso(50, 20, throw=True),
    }
