"""The structured terms and the transforms, each as an `Entry`."""

import cvxpy as cp
import numpy as np
import scipy.linalg
from scipy.linalg import sqrtm
from sklearn.isotonic import isotonic_regression

from jaxprox import prox
from tests.prox.entry import Entry, scaled

BOTH = (0, np.inf)
NORMAL = np.array([1.0, -2.0, 0.5, 0.0, 1.5, -0.3])
DESCENDING = np.array([2.0, 1.5, 1.5, 0.7, 0.2, 0.0])
UPPER = np.array([1.0, 2.0, np.inf, 0.5, 1.5, 3.0])
ROWS = np.random.default_rng(3).normal(size=(2, 6))
DEPENDENT = np.vstack([ROWS, ROWS[0] - 2 * ROWS[1]])
TARGET = np.array([1.0, -0.5, 2.0])
ROTATION = np.linalg.qr(np.random.default_rng(4).normal(size=(6, 6)))[0]


def real(expression):
    return cp.real(expression) if expression.is_complex() else expression


def sorted_l1(x, weights):
    drops = -np.diff(weights, append=0)
    return sum(drop * cp.sum_largest(cp.abs(x), k + 1) for k, drop in enumerate(drops[:-1]))


def on_singular_values(function):
    def brute(v, step, theta):
        left, values, right = scipy.linalg.svd(v, full_matrices=False)
        return left * function(values, step, theta) @ right

    return brute


def capped(values, step, radius):
    thresholds = (np.cumsum(values) - radius) / np.arange(1, len(values) + 1)
    return np.maximum(values - max(thresholds.max(), 0), 0)


def stationary_matrix(v, step, t):
    """The positive definite X with X − step·t·X⁻¹ = V, by SciPy's square root of a matrix."""
    v = (v + v.conj().T) / 2
    return (v + sqrtm(v @ v + 4 * step * t * np.eye(len(v)))) / 2


def nearest_semidefinite(v, step, theta):
    """Higham's formula: the mean of the Hermitian part and its polar factor."""
    hermitian = (v + v.conj().T) / 2
    return (hermitian + scipy.linalg.polar(hermitian)[1]) / 2


def nuclear(name, shape):
    brute = on_singular_values(lambda values, step, t: np.maximum(values - step * t, 0))
    norm = lambda x, t: t * np.linalg.norm(x, "nuc")  # noqa: E731
    return Entry(name, prox.Nuclear, shape, brute=brute, value=norm, complex=True, degenerate=BOTH)


STRUCTURED = [
    Entry("TV1D", prox.TV1D, cvxpy=lambda x, t: t * cp.tv(x), degenerate=BOTH),
    Entry(
        "Slope",
        lambda t: prox.Slope(scaled(t, DESCENDING)),
        cvxpy=lambda x, t: t * sorted_l1(x, DESCENDING),
        complex=True,
        pytree=True,
        degenerate=(0,),
    ),
    Entry(
        "Isotonic", lambda t: prox.Isotonic(), brute=lambda v, *_: isotonic_regression(v), value=lambda *_: 0
    ),
    nuclear("Nuclear", (3, 4)),
    Entry(
        "NuclearBall",
        lambda t: prox.NuclearBall(4 * t),
        (4, 3),
        brute=on_singular_values(lambda values, step, t: capped(values, step, 4 * t)),
        value=lambda *_: 0,
        complex=True,
        degenerate=BOTH,
    ),
    Entry(
        "PSDCone",
        lambda t: prox.PSDCone(),
        (3, 3),
        brute=nearest_semidefinite,
        value=lambda *_: 0,
        complex=True,
    ),
    Entry(
        "LogDet",
        prox.LogDet,
        (3, 3),
        brute=stationary_matrix,
        value=lambda x, t: -t * np.linalg.slogdet(x)[1],
        complex=True,
    ),
    Entry(
        "SecondOrderCone",
        lambda t: prox.SecondOrderCone(),
        cvxpy=lambda x, t: [cp.norm(x[1:]) <= x[0]],
        pytree=True,
    ),
    Entry(
        "Hyperplane",
        lambda t: prox.Hyperplane(1 + t, t),
        cvxpy=lambda x, t: [(1 + t) * cp.sum(real(x)) == t],
        complex=True,
        pytree=True,
        degenerate=(0,),
    ),
    Entry(
        "Halfspace",
        lambda t: prox.Halfspace(scaled(t, NORMAL), t * t),
        cvxpy=lambda x, t: [NORMAL @ real(x) <= t],
        complex=True,
    ),
    Entry(
        "AffineSet",
        lambda t: prox.AffineSet(scaled(t, DEPENDENT) + scaled(t * t, DEPENDENT[:, ::-1]), scaled(t, TARGET)),
        cvxpy=lambda x, t: [(ROWS + t * ROWS[:, ::-1]) @ x == TARGET[:2]],
        complex=True,
        pytree=True,
    ),
    Entry(
        "BoxHyperplane",
        lambda t: prox.BoxHyperplane(-t, 2 * t, 1 + t, t),
        cvxpy=lambda x, t: [x >= -t, x <= 2 * t, (1 + t) * cp.sum(x) == t],
        pytree=True,
        degenerate=(0,),
    ),
    Entry(
        "BoxHyperplane-signs",
        lambda t: prox.BoxHyperplane(-t, UPPER, scaled(t, NORMAL) + scaled(t * t, NORMAL**2), t),
        cvxpy=lambda x, t: [x >= -t, x <= np.minimum(UPPER, 1e3), (NORMAL + t * NORMAL**2) @ x == 1],
    ),
]

TRANSFORMS = [
    Entry(
        "Scaled",
        lambda t: prox.Scaled(prox.L1(1.5, nonnegative=True), t),
        cvxpy=lambda x, t: (1.5 * t * cp.norm1(x), [x >= 0]),
        pytree=True,
        degenerate=(0,),
    ),
    Entry(
        "PlusLinear",
        lambda t: prox.PlusLinear(prox.L1(t), scaled(t, NORMAL)),
        cvxpy=lambda x, t: t * cp.norm1(x) + t * NORMAL @ real(x),
        complex=True,
    ),
    Entry(
        "PlusQuadratic",
        lambda t: prox.PlusQuadratic(prox.L2(1.0), t, 0.3),
        cvxpy=lambda x, t: cp.norm(x) + t / 2 * cp.sum_squares(x - 0.3),
        complex=True,
        pytree=True,
        degenerate=BOTH,
    ),
    Entry(
        "PlusQuadratic-entrywise",
        lambda t: prox.PlusQuadratic(prox.L1(t), scaled(t, DESCENDING + 0.1)),
        cvxpy=lambda x, t: t * cp.norm1(x) + t / 2 * (DESCENDING + 0.1) @ cp.square(cp.abs(x)),
        complex=True,
    ),
    Entry(
        "Translated",
        lambda t: prox.Translated(prox.NonNegative(), scaled(t, NORMAL)),
        cvxpy=lambda x, t: [x >= t * NORMAL],
    ),
    Entry(
        "Precomposed",
        lambda t: prox.Precomposed(prox.L1(t, nonnegative=True), ROTATION),
        cvxpy=lambda x, t: (t * cp.norm1(ROTATION @ x), [ROTATION @ x >= 0]),
    ),
    Entry(
        "Conjugate",
        lambda t: prox.Conjugate(prox.Slope(t)),
        cvxpy=lambda x, t: [cp.abs(x) <= t],
        complex=True,
        pytree=True,
        degenerate=BOTH,
    ),
    Entry(
        "Conjugate-support",
        lambda t: prox.Conjugate(prox.Box(-t, 2 * t)),
        cvxpy=lambda x, t: t * cp.sum(cp.maximum(-x, 2 * x)),
        degenerate=(0,),
    ),
    Entry(
        "AlongAxis",
        lambda t: prox.AlongAxis(prox.TV1D(t), 1),
        (2, 4),
        cvxpy=lambda x, t: t * cp.sum(cp.abs(cp.diff(x, axis=1))),
    ),
    Entry(
        "AlongAxis-columns",
        lambda t: prox.AlongAxis(prox.L1(scaled(t, TARGET**2)), 0),
        (3, 2),
        cvxpy=lambda x, t: t * cp.sum(TARGET**2 @ cp.abs(x)),
        complex=True,
    ),
]

ENTRIES = STRUCTURED + TRANSFORMS
