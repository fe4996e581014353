"""The random problems. Each depends only on the seed and its index: `generate(seed, index)` rebuilds it."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

REGRESSIONS = ("lasso", "logistic", "poisson")
KINDS = (*REGRESSIONS, "nonnegative", "simplex")
SPLIT_KINDS = ("quantile", "svm", "square_root", "fused", "polyhedron", "pursuit", "linear")
WITH_INTERCEPT = (*REGRESSIONS, "quantile", "svm")
WITH_ROWS = ("polyhedron", "pursuit", "linear")
NONNEGATIVE = ("nonnegative", "simplex", "fused", "polyhedron", "linear")
FIRST_SPLIT, FIRST_LARGE, FIRST_BATCH, FIRST_VARIANT = 1_000_000, 2_000_000, 3_000_000, 4_000_000
"""The first index of the problems with split terms, with working sets, under `vmap`, and of the variants."""
FIRST_DERIVATIVE = 5_000_000
LANES = 64
"""The problems in one batch, which share their table. From this many on, a batch has steps of its own."""
FORMS = ("loss", "plain", "opaque")
DTYPES = ("float32", "float64")
SOLVERS = ("auto", "newton", "first-order", "fista", "sr2_fista", "acgm", "free_fista", "rpf_sfista")
DERIVATIVES = ("gradient", "hessian")
CALLS = ("cold", "warm", "rtol", "invariance", *DERIVATIVES)
SHAPES = {
    "small": (50, 5),
    "tall": (200, 20),
    "wide": (20, 40),
    "large": (30, 600),
    "batch": (30, 100),
    "medium": (40, 20),
}

# A problem draws one entry of each tuple, so a repeated entry is drawn more often.
COLUMN_DECADES = (0, 1, 2, 2)
LARGEST_MEANS = (0, 1, 3, 10)
CORRELATIONS = (0, 0.5, 0.9, 0.99, 0.999)
DENSITIES = (0.2, 0.5, 1)
NOISE_LEVELS = (0.01, 0.1, 0.3, 1, 3)

TAU = 0.75
SCALE_DECADES = 4
WEIGHT_DECADES = 4


class Configuration(NamedTuple):
    """What the problems that share a compiled solver have in common."""

    shape: str
    kind: str
    form: str
    dtype: str
    solver: str = "auto"
    call: str = "cold"


_CYCLE = [
    Configuration(*fields)
    for fields in itertools.product(("small", "tall", "wide", "small", "tall"), KINDS, FORMS, DTYPES)
]


_SPLIT_CYCLE = [
    Configuration(*fields) for fields in itertools.product(("tall", "wide"), SPLIT_KINDS, ("split",), DTYPES)
]
_LARGE_CYCLE = [Configuration("large", *fields) for fields in itertools.product(KINDS, FORMS[:2], DTYPES)]
_BATCH_CYCLE = [Configuration("batch", *fields) for fields in itertools.product(KINDS, ("plain",), DTYPES)]


def _variants() -> Iterator[Configuration]:
    """Each kind with each solver that `auto` would not choose, and with each other call of both solvers."""
    for kind, dtype in itertools.product(KINDS + SPLIT_KINDS, DTYPES):
        form, other = ("plain", "newton") if kind in KINDS else ("split", "first-order")
        ways = [(other, "cold"), ("auto", "invariance"), (other, "invariance")]
        if dtype == "float32":
            ways += itertools.product(("auto",) if kind in KINDS else ("auto", other), ("warm", "rtol"))
            ways += [(name, "cold") for name in SOLVERS[3:] if kind in ("lasso", "logistic", "polyhedron")]
        yield from (Configuration("medium", kind, form, dtype, *way) for way in ways)


_VARIANT_CYCLE = list(_variants())
_DERIVATIVE_CYCLE = [
    Configuration("medium", kind, "plain" if kind in KINDS else "split", "float32", solver, call)
    for solver, call in (("auto", "gradient"), ("auto", "hessian"), ("first-order", "gradient"))
    for kind in KINDS * (solver == "auto") + SPLIT_KINDS
]
_DATA_OF = dict.fromkeys(SPLIT_KINDS, "nonnegative") | {"quantile": "lasso", "svm": "logistic"}
_ROW_DECADES = 3


class Data(NamedTuple):
    """The numbers of a problem, in float64. docs/trust.md says what each kind makes of them.

    Attributes:
        A: The table.
        y: The targets.
        scale: The factor on the loss.
        weight: That on the penalty.
        prices: A further factor on the penalty or the cost of each variable. It is 1 but in `invariance.py`.
        G: The rows of the constraints lower ≤ Gx ≤ upper, if the kind has any.
        lower: Their lower bounds.
        upper: Their upper bounds.
        x0: The start. An intercept is its last entry.
    """

    A: Any
    y: Any
    scale: Any
    weight: Any
    prices: Any
    G: Any
    lower: Any
    upper: Any
    x0: Any

    def rounded(self, dtype: str) -> "Data":
        """The nearest numbers that hold exactly in this dtype."""
        return Data(*(np.asarray(part, dtype).astype(np.float64) for part in self))


class Problem(NamedTuple):
    """`traits` records the draws, for whoever studies a failure."""

    data: Data
    traits: dict[str, float]


def configuration(index: int) -> Configuration:
    """The configurations take turns, so a long run of indices covers them all."""
    if index >= FIRST_DERIVATIVE:
        return _DERIVATIVE_CYCLE[index % len(_DERIVATIVE_CYCLE)]
    if index >= FIRST_VARIANT:
        return _VARIANT_CYCLE[index % len(_VARIANT_CYCLE)]
    if index >= FIRST_BATCH:
        return _BATCH_CYCLE[index // LANES % len(_BATCH_CYCLE)]
    cycle = _CYCLE if index < FIRST_SPLIT else _SPLIT_CYCLE if index < FIRST_LARGE else _LARGE_CYCLE
    return cycle[index % len(cycle)]


def batch_of(index: int) -> range:
    """The indices of the problems that are solved in one call with this one."""
    first = index - index % LANES
    return range(first, first + LANES) if FIRST_BATCH <= index < FIRST_VARIANT else range(index, index + 1)


def generate(seed: int, index: int) -> Problem:
    """The problem with this index. Its numbers hold exactly in its dtype."""
    shape, own_kind, _, dtype, *_ = configuration(index)
    kind, (rows, columns) = _DATA_OF.get(own_kind, own_kind), SHAPES[shape]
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
    weight, none = traits["weight_fraction"] * lambda_max, np.zeros(0)
    data = Data(A, y, traits["scale"], weight, np.ones(columns), A[:0], none, none, x0).rounded(dtype)
    if own_kind in SPLIT_KINDS:
        rng = np.random.default_rng([seed, index, 1])
        data = _with_rows(rng, own_kind, data, traits["weight_fraction"]).rounded(dtype)
    return Problem(data, traits)


def _with_rows(rng: np.random.Generator, kind: str, data: Data, weight_fraction: float) -> Data:
    """The data of a split kind: its own weight, and rows that each have units of their own."""
    A, y = data.A, data.y
    units, count = np.linalg.norm(A, axis=0), A.shape[1] // 2
    G = rng.normal(size=(count, A.shape[1])) if kind != "linear" else rng.random((count, A.shape[1]))
    G = G * units * 10 ** rng.uniform(-_ROW_DECADES, _ROW_DECADES, (count, 1))
    upper = G @ (rng.random(A.shape[1]) * np.linalg.norm(y) / units / A.shape[1])
    equal = (kind == "pursuit") | ((np.arange(count) == 0) & (kind != "linear"))
    slopes = {"quantile": np.abs(A - A.mean(axis=0)).mean(axis=0) / 4, "svm": 1.0, "square_root": units}
    data = data._replace(
        weight=data.scale * weight_fraction * np.max(slopes.get(kind, np.abs(y @ A) / len(y)))
    )
    if kind not in WITH_ROWS:
        return data
    return data._replace(G=G, lower=np.where(equal, upper, -np.inf), upper=upper)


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
