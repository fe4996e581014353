"""One small instance of each loss, with a CVXPY expression of the same function.

`make(theta)` builds the loss from a positive scalar, which may be traced and which moves the data. Each
loss plus `prox.L1(WEIGHT)` has one minimiser, which is not zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

from jaxprox import losses, prox

M, N, CLASSES, WEIGHT = 24, 5, 3, 0.7

_rng = np.random.default_rng(0)
A = _rng.normal(size=(M, N))
TILT = 0.3 * _rng.normal(size=(M, N))
_signal = A @ [1.0, -0.8, 0.0, 0.0, 0.5]
B = _signal + 0.7 * _rng.normal(size=M)
SIGNS = np.sign(_signal + 1.5 * _rng.normal(size=M))
COUNTS = 1.0 + _rng.poisson(np.exp(_signal / 2))
LABELS = _rng.permutation(M) % CLASSES
WEIGHTS = _rng.uniform(0.5, 2.0, M) * (np.arange(M) % 6 > 0)
AMOUNTS = _rng.gamma(2.0, np.exp(_signal / 2))
CLAIMS = AMOUNTS * (np.arange(M) % 4 > 0)
TIMES = np.ceil(3 * _rng.exponential(np.exp(-_signal)))
EVENTS = _rng.uniform(size=M) < 0.75
CORNER = np.array([2.0, -3.0, -0.5, 0.1, 1.0])


def design(theta):
    """The matrix of the linear models."""
    return A + theta * TILT


class Model(NamedTuple):
    """A linear model. `build(A, **options)` is the loss, and `terms(z)` has its term for each sample."""

    build: Callable
    terms: Callable
    design: Callable = design
    targets: tuple = ()


def _huber(r, delta):
    return cp.huber(r, delta) / 2


def _smoothed_hinge(z):
    return _huber(cp.pos(1 - cp.multiply(SIGNS, z)), 0.5) / 0.5


def _efron(z):
    total = -EVENTS.astype(float) @ z
    for time in np.unique(TIMES[EVENTS]):
        at_risk, tied = np.flatnonzero(time <= TIMES), EVENTS & (time == TIMES)
        for gone in np.arange(tied.sum()) / tied.sum():
            total += cp.log_sum_exp(z[at_risk] + np.log(1 - gone * tied[at_risk]))
    return total


KINKED = {"Hinge", "Quantile"}
"""The losses with no gradient, to which the laws of smooth ones do not apply."""

MODELS = {
    "LeastSquares": Model(lambda A, **o: losses.LeastSquares(A, B, **o), lambda z: cp.square(z - B) / 2),
    "Huber": Model(lambda A, **o: losses.Huber(A, B, 0.6, **o), lambda z: _huber(z - B, 0.6)),
    "Logistic": Model(
        lambda A, **o: losses.Logistic(A, SIGNS, **o), lambda z: cp.logistic(-cp.multiply(SIGNS, z))
    ),
    "SquaredHinge": Model(
        lambda A, **o: losses.SquaredHinge(A, SIGNS, **o),
        lambda z: cp.square(cp.pos(1 - cp.multiply(SIGNS, z))),
    ),
    "SmoothedHinge": Model(lambda A, **o: losses.SmoothedHinge(A, SIGNS, 0.5, **o), _smoothed_hinge),
    "Poisson": Model(
        lambda A, **o: losses.Poisson(A, COUNTS, **o), lambda z: cp.exp(z) - cp.multiply(COUNTS, z)
    ),
    "Gamma": Model(
        lambda A, **o: losses.Gamma(A, AMOUNTS, **o), lambda z: z + cp.multiply(AMOUNTS, cp.exp(-z))
    ),
    "Tweedie": Model(
        lambda A, **o: losses.Tweedie(A, CLAIMS, 1.3, **o),
        lambda z: cp.exp(0.7 * z) / 0.7 + cp.multiply(CLAIMS, cp.exp(-0.3 * z)) / 0.3,
    ),
    "NegativeBinomial": Model(
        lambda A, **o: losses.NegativeBinomial(A, COUNTS, 2.5, **o),
        lambda z: (
            cp.multiply(COUNTS + 2.5, cp.logistic(z - np.log(2.5))) - cp.multiply(COUNTS, z - np.log(2.5))
        ),
    ),
    "PoissonKL": Model(
        lambda A, **o: losses.PoissonKL(A, COUNTS, 0.5, **o),
        lambda z: cp.kl_div(COUNTS, z + 0.5),
        design=lambda theta: abs(A) + theta * abs(TILT),
    ),
    "Multinomial": Model(
        lambda A, **o: losses.Multinomial(A, LABELS, **o),
        lambda z: cp.log_sum_exp(z, axis=1) - cp.sum(cp.multiply(np.eye(CLASSES)[LABELS], z), axis=1),
        targets=(CLASSES,),
    ),
}


class Entry(NamedTuple):
    """A loss, and `reference(x, theta)`: the same function of a CVXPY expression. `x0` is in its domain."""

    name: str
    make: Callable
    reference: Callable
    x0: np.ndarray = np.zeros(N)

    def value(self, x, theta):
        """The reference at an array."""
        return float(self.reference(cp.Constant(np.asarray(x, float)), theta).value)

    def minimiser(self, theta, weight=WEIGHT):
        """CVXPY's minimiser of the loss plus `L1(weight)`."""
        x = cp.Variable(self.x0.shape)
        minimise(self.reference(x, theta) + weight * cp.sum(cp.abs(x)))
        return x.value


def minimise(objective, constraints=()):
    """Solves with CVXPY to about ten digits in the value, which it returns."""
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)


def differences(function, x, step=1e-6):
    """The gradient of a function of one flat or shaped array, by central differences."""
    x = np.asarray(x, float)
    moves = step * np.eye(x.size).reshape(x.size, *x.shape)
    return np.reshape([(function(x + move) - function(x - move)) / (2 * step) for move in moves], x.shape)


def _linear(name):
    model = MODELS[name]
    return Entry(
        name,
        lambda theta: model.build(model.design(theta)),
        lambda x, theta: cp.sum(model.terms(model.design(theta) @ x)),
        np.full((N, *model.targets), float(name == "PoissonKL")),
    )


_LINEAR = {name: _linear(name) for name in MODELS}
_SKEW = np.triu(np.ones((N, N)), 1) - np.tril(np.ones((N, N)), -1)

CATALOGUE = [
    *_LINEAR.values(),
    Entry(
        "Cox",
        lambda theta: losses.Cox(design(theta), TIMES, EVENTS),
        lambda x, theta: _efron(design(theta) @ x),
    ),
    Entry(
        "Quadratic",
        lambda theta: losses.Quadratic(A.T @ A + _SKEW + theta * np.eye(N), -theta * (B @ A)),
        lambda x, theta: (cp.sum_squares(A @ x) + theta * cp.sum_squares(x)) / 2 - theta * (B @ A) @ x,
    ),
    Entry(
        "MoreauEnvelope",
        lambda theta: losses.MoreauEnvelope(prox.Box(theta * CORNER, theta * CORNER + 1), 0.5),
        lambda x, theta: cp.sum_squares(cp.pos(cp.abs(x - theta * CORNER - 0.5) - 0.5)),
    ),
    Entry(
        "c * f",
        lambda theta: theta * losses.Logistic(A, SIGNS),
        lambda x, theta: theta * _LINEAR["Logistic"].reference(x, 0.0),
    ),
    Entry(
        "f + g",
        lambda theta: losses.LeastSquares(A, theta * B) + _LINEAR["Logistic"].make(theta),
        lambda x, theta: cp.sum_squares(A @ x - theta * B) / 2 + _LINEAR["Logistic"].reference(x, theta),
    ),
    Entry(
        "f + function",
        lambda theta: losses.Huber(A, B, 0.6) + (lambda x: theta * jnp.sum(jax.nn.softplus(x))),
        lambda x, theta: _LINEAR["Huber"].reference(x, 0.0) + theta * cp.sum(cp.logistic(x)),
    ),
]
