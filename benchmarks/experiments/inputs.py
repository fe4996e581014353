"""The data: files from the data folder, generated stand-ins for them, and the test picture."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import skimage.data
import skimage.transform

from jaxprox import linops, losses


def read(folder: Path, name: str) -> tuple[Any, np.ndarray]:
    """(A, b) from `name`.npz, with the keys `A` and `b`, or with a CSR matrix's keys in place of `A`."""
    with np.load(folder / f"{name}.npz") as file:
        if "A" in file:
            return file["A"].astype(float), file["b"].astype(float)
        parts = file["data"].astype(float), file["indices"], file["indptr"]
        return scipy.sparse.csr_array(parts, shape=tuple(file["shape"])), file["b"].astype(float)


def classification(rows: int, columns: int, correlation: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian features with a common factor, and noisy labels from twenty of them."""
    rng = np.random.default_rng(0)
    A = np.sqrt(1 - correlation) * rng.normal(size=(rows, columns))
    A += np.sqrt(correlation) * rng.normal(size=(rows, 1))
    return A, np.sign(A[:, :20] @ rng.normal(size=20) + rng.normal(size=rows))


def labelled(folder: Path | None, name: str) -> tuple[str, Any, np.ndarray]:
    """A data set's label, features and classes. Dense features are standardised."""
    if folder is None:
        shape = {"colon": (62, 2000), "leukemia": (72, 7129), "pcmac": (400, 3289)}[name]
        return f"stand-in for {name}", *classification(*shape, correlation=0.3)
    A, y = read(folder, name)
    return name, (A - A.mean(0)) / A.std(0) if isinstance(A, np.ndarray) else A, y


def covering(folder: Path | None, name: str) -> tuple[str, Any, np.ndarray]:
    """A crew-scheduling problem's label, 0/1 matrix and right-hand side."""
    if folder is not None:
        return name, *read(folder, name)
    shape = {"aa03": (825, 8627), "air05": (426, 7195), "air02": (50, 6774), "air04": (823, 8904)}[name]
    pattern = np.random.default_rng(0).random(shape) < 8 / shape[0]
    return f"stand-in for {name}", scipy.sparse.csr_array(pattern).astype(float), np.ones(shape[0])


def squared_norm(A: Any) -> float:
    """‖A‖₂²."""
    start = np.random.default_rng(0).normal(size=min(A.shape))
    return float(scipy.sparse.linalg.svds(A, k=1, v0=start, return_singular_vectors=False)[0]) ** 2


def ridge(weight: float, size: int) -> losses.Loss:
    """weight·‖x‖²/2, as a part of f."""
    return weight * losses.LeastSquares(linops.Identity((size,)), np.zeros(size))


def camera(side: int) -> np.ndarray:
    """scikit-image's camera picture at this size, with values in [0, 1]."""
    return skimage.transform.resize(skimage.data.camera(), (side, side), anti_aliasing=True)


def gaussian_kernel(side: int, deviation: float) -> np.ndarray:
    """A square Gaussian kernel that sums to 1."""
    line = np.exp(-((np.arange(side) - side // 2) ** 2) / (2 * deviation**2))
    return np.outer(line, line) / line.sum() ** 2
