"""The losses φ(z, y) of the trial in NumPy, with what Newton's method and a duality gap need of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import entr, expit, logit


class Family(NamedTuple):
    """φ, its two derivatives in z, its conjugate in z, and the constant z that best fits a mean of y."""

    value: Callable[[np.ndarray, np.ndarray], np.ndarray]
    slope: Callable[[np.ndarray, np.ndarray], np.ndarray]
    curvature: Callable[[np.ndarray], np.ndarray]
    conjugate: Callable[[np.ndarray, np.ndarray], np.ndarray]
    link: Callable[[float], float]


GAUSSIAN = Family(
    value=lambda z, y: (z - y) ** 2 / 2,
    slope=lambda z, y: z - y,
    curvature=np.ones_like,
    conjugate=lambda u, y: u * (u / 2 + y),
    link=float,
)
BERNOULLI = Family(
    value=lambda z, y: np.logaddexp(0, (1 - 2 * y) * z),
    slope=lambda z, y: (1 - 2 * y) * expit((1 - 2 * y) * z),
    curvature=lambda z: expit(z) * expit(-z),
    conjugate=lambda u, y: -entr(y + u) - entr(1 - y - u),
    link=logit,
)
POISSON = Family(
    value=lambda z, y: np.exp(z) - y * z,
    slope=lambda z, y: np.exp(z) - y,
    curvature=np.exp,
    conjugate=lambda u, y: -entr(y + u) - (y + u),
    link=np.log,
)
FAMILIES = {
    "lasso": GAUSSIAN,
    "logistic": BERNOULLI,
    "poisson": POISSON,
    "nonnegative": GAUSSIAN,
    "simplex": GAUSSIAN,
}
