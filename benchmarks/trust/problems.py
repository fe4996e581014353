"""The random problems. Each depends only on the seed and its index: `generate(seed, index)` rebuilds it."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import expit

REGRESSIONS = ("lasso", "logistic", "poisson")
KINDS = (*REGRESSIONS, "nonnegative", "simplex")
SPLIT_KINDS = ("quantile", "svm", "square_root", "fused", "polyhedron", "pursuit", "linear")
FIRST_SPLIT, FIRST_LARGE, FIRST_BATCH = 1_000_000, 2_000_000, 3_000_000
"""The first index of the problems with terms that must be split off, with working sets, and under `vmap`."""
LANES = 64
"""The problems in one batch, which share their table. From this many on, a batch has steps of its own."""
FORMS = ("loss", "plain", "opaque")
DTYPES = ("float32", "float64")
SHAPES = {"small": (50, 5), "tall": (200, 20), "wide": (20, 40), "large": (30, 600), "batch": (30, 100)}

# A problem draws one entry of each tuple, so a repeated entry is drawn more often.
COLUMN_DECADES = (0, 1, 2, 2)
LARGEST_MEANS = (0, 1, 3, 10)
CORRELATIONS = (0, 0.5, 0.9, 0.99, 0.999)
DENSITIES = (0.2, 0.5, 1)
NOISE_LEVELS = (0.01, 0.1, 0.3, 1, 3)

SCALE_DECADES = 4
WEIGHT_DECADES = 4


class Configuration(NamedTuple):
    """What the problems that share a compiled solver have in common."""

    shape: str
    kind: str
    form: str
    dtype: str


_CYCLE = [
    Configuration(*fields)
    for fields in itertools.product(("small", "tall", "wide", "small", "tall"), KINDS, FORMS, DTYPES)
]


_SPLIT_CYCLE = [
    Configuration(*fields) for fields in itertools.product(("tall", "wide"), SPLIT_KINDS, ("split",), DTYPES)
]
_LARGE_CYCLE = [Configuration("large", *fields) for fields in itertools.product(KINDS, FORMS[:2], DTYPES)]
_BATCH_CYCLE = [Configuration("batch", *fields) for fields in itertools.product(KINDS, ("plain",), DTYPES)]
_DATA_OF = dict.fromkeys(SPLIT_KINDS, "nonnegative") | {"quantile": "lasso", "svm": "logistic"}


class Problem(NamedTuple):
    """F = scale·mean φ(Aw + c, y) + weight·‖w‖₁, or scale·mean ½(Ax − y)² on a set.

    The numbers are float64, and hold exactly in the problem's own dtype. For a regression, x is w followed by
    the intercept c. `traits` records the draws, for whoever studies a failure.
    """

    kind: str
    A: np.ndarray
    y: np.ndarray
    scale: float
    weight: float
    x0: np.ndarray
    traits: dict[str, float]


def configuration(index: int) -> Configuration:
    """The configurations take turns, so a long run of indices covers them all."""
    if index >= FIRST_BATCH:
        return _BATCH_CYCLE[index // LANES % len(_BATCH_CYCLE)]
    cycle = _CYCLE if index < FIRST_SPLIT else _SPLIT_CYCLE if index < FIRST_LARGE else _LARGE_CYCLE
    return cycle[index % len(cycle)]


def batch_of(index: int) -> range:
    """The indices of the problems that are solved in one call with this one."""
    first = index - index % LANES
    return range(first, first + LANES) if index >= FIRST_BATCH else range(index, index + 1)


def generate(seed: int, index: int) -> Problem:
    """The problem with this index. For a split kind, it is the one whose data `split.py` builds on."""
    shape, kind, _, dtype = configuration(index)
    kind = _DATA_OF.get(kind, kind)
    rows, columns = SHAPES[shape]
    rng = np.random.default_rng([seed, batch_of(index)[0]])
    traits = {
        "column_decades": float(rng.choice(COLUMN_DECADES)),
        "largest_mean": float(rng.choice(LARGEST_MEANS)),
        "correlation": float(rng.choice(CORRELATIONS)),
        "autoregressive": float(rng.integers(2)),
        "density": float(rng.choice(DENSITIES)),
        "noise": float(rng.choice(NOISE_LEVELS)),
        "scale": 10 ** rng.uniform(-SCALE_DECADES, SCALE_DECADES),
        "target_scale": 10 ** rng.uniform(-SCALE_DECADES, SCALE_DECADES),
        "weight_fraction": 10 ** rng.uniform(-WEIGHT_DECADES, 0),
    }
    standard = _correlated(rng, rows, columns, traits["correlation"], bool(traits["autoregressive"]))
    spreads = 10 ** (traits["column_decades"] * rng.uniform(-1, 1, columns))
    A = (standard + traits["largest_mean"] * rng.uniform(0, 1, columns)) * spreads
    if shape == "batch":  # each lane has a target and a weight of its own
        rng = np.random.default_rng([seed, index, LANES])
        traits["weight_fraction"] = 10 ** rng.uniform(-WEIGHT_DECADES, 0)
    effects = rng.normal(size=columns) * (rng.permutation(columns) < traits["density"] * columns)

    if kind in REGRESSIONS:
        signal = standard @ effects
        y = _response(rng, kind, (signal - signal.mean()) / signal.std(), traits)
        x0 = np.zeros(columns + 1)
    elif kind == "nonnegative":
        signal = A @ (np.abs(effects) / spreads)
        y = traits["target_scale"] * (signal / signal.std() + traits["noise"] * rng.normal(size=rows))
        x0 = np.zeros(columns)
    else:
        A = traits["target_scale"] * A  # a mixture has the units of its parts
        signal = A @ (np.abs(effects) / np.abs(effects).sum())
        y = signal + traits["noise"] * signal.std() * rng.normal(size=rows)
        x0 = np.full(columns, 1 / columns)

    lambda_max = traits["scale"] * np.abs(A.T @ (y - y.mean())).max() / rows if kind in REGRESSIONS else 0.0
    A, y, x0, (scale, weight) = (
        np.asarray(numbers, dtype).astype(np.float64)
        for numbers in (A, y, x0, [traits["scale"], traits["weight_fraction"] * lambda_max])
    )
    return Problem(kind, A, y, float(scale), float(weight), x0, traits)


def _correlated(
    rng: np.random.Generator, rows: int, columns: int, correlation: float, autoregressive: bool
) -> np.ndarray:
    """Standard normal columns, of which all pairs, or else all neighbours, have the given correlation."""
    lags = np.abs(np.subtract.outer(np.arange(columns), np.arange(columns)))
    covariance = correlation ** (lags if autoregressive else np.minimum(lags, 1))
    return rng.normal(size=(rows, columns)) @ np.linalg.cholesky(covariance).T


def _response(
    rng: np.random.Generator, kind: str, signal: np.ndarray, traits: dict[str, float]
) -> np.ndarray:
    """A regression's target, for a standardised signal.

    It is never constant. So λ_max is positive, both classes or some count occur, and a minimiser exists.
    """
    noise, size = traits["noise"], traits["target_scale"]
    while True:
        if kind == "lasso":
            offset = traits["largest_mean"] * rng.uniform()
            y = size * (signal + offset + noise * rng.normal(size=signal.size))
        elif kind == "logistic":
            y = 1.0 * (rng.uniform(size=signal.size) < expit((signal + rng.uniform(-1, 1)) / noise))
        else:  # rates: counts over an exposure, at which a typical count has the relative deviation `noise`
            exposure = noise**-2
            y = size * rng.poisson(exposure * np.exp(signal)) / exposure
        if np.ptp(y) > 0:
            return y
