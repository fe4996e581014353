"""The benchmark problems, each with an accuracy measure in plain float64 NumPy."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from scipy.special import entr, expit
from sklearn.feature_extraction.text import TfidfTransformer

Data = tuple[Any, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Sparsity:
    """½‖Ax − b‖² + λ‖x‖₁, or with `logistic`, Σ log(1 + exp(−bᵢ(Ax)ᵢ)) + λ‖x‖₁.

    With a `group` above 1, the penalty is the sum of the norms of each run of so many entries.
    """

    A: Any
    b: np.ndarray
    logistic: bool = False
    group: int = 1

    def _norms(self, x: np.ndarray) -> np.ndarray:
        return np.linalg.norm(x.reshape(-1, self.group), axis=1)

    @property
    def lambda_max(self) -> float:
        """The least λ whose solution is zero."""
        return float(self._norms(self.A.T @ self.b).max() / (2 if self.logistic else 1))

    def gap(self, x: Any, weight: float) -> float:
        """The duality gap over the objective, with the rescaled residual as the dual point."""
        x = np.asarray(x, np.float64)
        z = self.A @ x
        slope = -self.b * expit(-self.b * z) if self.logistic else z - self.b
        slope = slope / max(1, self._norms(self.A.T @ slope).max() / weight)
        if self.logistic:
            share = -self.b * slope
            smooth, dual = np.logaddexp(0, -self.b * z).sum(), (entr(share) + entr(1 - share)).sum()
        else:
            smooth, dual = np.sum((z - self.b) ** 2) / 2, -slope @ slope / 2 - slope @ self.b
        primal = smooth + weight * self._norms(x).sum()
        return float((primal - dual) / primal)


def standardised(A: np.ndarray, b: np.ndarray) -> Data:
    """Centred columns of unit variance."""
    A = np.asarray(A, np.float64)
    return (A - A.mean(axis=0)) / A.std(axis=0), np.asarray(b, np.float64)


def correlated(samples: int, features: int, seed: int = 0, correlation: float = 0.6) -> Data:
    """Gaussian columns with correlation ρ^|i − j|, a sparse truth, and noise a third of the signal."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(samples, features))
    for j in range(1, features):
        A[:, j] = correlation * A[:, j - 1] + np.sqrt(1 - correlation**2) * A[:, j]
    return _with_target(rng, A)


def _with_target(rng: np.random.Generator, A: np.ndarray) -> Data:
    samples, features = A.shape
    truth = np.zeros(features)
    count = max(1, min(samples, features) // 10)
    truth[rng.choice(features, count, replace=False)] = rng.normal(size=count)
    signal = A @ truth
    return A, signal + signal.std() / 3 * rng.normal(size=samples)


def _documents(samples: int, words: int, length: int, seed: int) -> Data:
    """Rows of unit norm, whose words follow Zipf's law."""
    rng = np.random.default_rng(seed)
    odds = 1 / np.arange(10, words + 10)
    columns = rng.choice(words, samples * length, p=odds / odds.sum())
    rows = np.repeat(np.arange(samples), length)
    A = scipy.sparse.csr_matrix((np.full(rows.size, length**-0.5), (rows, columns)), shape=(samples, words))
    return A, np.where(A @ rng.normal(size=words) + 0.3 * rng.normal(size=samples) > 0, 1.0, -1.0)


def text() -> Data:
    """Such documents with tf-idf weights: about 2.4 million nonzeros."""
    counts, y = _documents(19_000, 56_000, 140, seed=0)
    return TfidfTransformer().fit_transform(counts), y


def in_blocks(samples: int, features: int, size: int = 20) -> Data:
    """Gaussian columns whose correlation is 0.8 within each block of `size`."""
    rng = np.random.default_rng(0)
    shared = np.repeat(rng.normal(size=(samples, features // size)), size, axis=1)
    return _with_target(rng, 0.8**0.5 * shared + 0.2**0.5 * rng.normal(size=shared.shape))


def dense_sets(folder: Path | None) -> dict[str, Data]:
    """The gene data if there is a folder, else designs of their shapes; and a wide correlated design."""
    if folder is None:
        sets = {
            f"made {m}×{n}": correlated(m, n, seed=n, correlation=0.9) for m, n in ((72, 7129), (62, 2000))
        }
    else:
        files = {name: np.load(folder / f"{name}.npz") for name in ("leukemia", "colon")}
        sets = {name: standardised(file["A"], file["b"]) for name, file in files.items()}
    return {**sets, "wide 500×5000": correlated(500, 5000)}


def raw_sets(folder: Path | None) -> dict[str, Data]:
    """The gene data as they come if there is a folder, and a design with offsets and log-normal scales."""
    files = {name: np.load(folder / f"{name}.npz") for name in ("leukemia", "colon")} if folder else {}
    sets = {name: (file["A"].astype(float), file["b"].astype(float)) for name, file in files.items()}
    (A, b), rng = correlated(100, 2000), np.random.default_rng(1)
    return {**sets, "made 100×2000": ((A + rng.uniform(0, 4, 2000)) * rng.lognormal(size=2000), b)}


def tall_sets() -> dict[str, Data]:
    """Correlated designs with more samples than features."""
    return {"tall 2000×500": correlated(2000, 500), "tall 10000×200": correlated(10000, 200)}


def sparse_sets(folder: Path | None) -> dict[str, Data]:
    """Text and census data if there is a folder, else made documents of their shapes."""
    if folder is None:
        shapes = ((1000, 47117, 75), (1943, 3289, 48), (22696, 123, 14))
        return {f"made {m}×{n}": _documents(m, n, length, seed=n) for m, n, length in shapes}
    sets = {}
    for name in ("rcv1_small", "pcmac", "a8a", "w8a"):
        file = np.load(folder / f"{name}.npz")
        A = scipy.sparse.csr_matrix(
            (file["data"], file["indices"], file["indptr"]), shape=tuple(file["shape"])
        )
        sets[name] = A.astype(np.float64), labels(file["b"])
    return sets


def labels(b: np.ndarray) -> np.ndarray:
    """±1, split at the mean."""
    return np.where(b > b.mean(), 1.0, -1.0)
