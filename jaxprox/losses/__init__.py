"""Smooth terms f. They are sums over samples, not means. `c * f` and `f + g` are losses too."""

from jaxprox.losses.counts import NegativeBinomial, Poisson, PoissonKL
from jaxprox.losses.cox import Cox
from jaxprox.losses.envelope import MoreauEnvelope
from jaxprox.losses.margins import Logistic, SmoothedHinge, SquaredHinge
from jaxprox.losses.multinomial import Multinomial
from jaxprox.losses.piecewise import Hinge, Quantile
from jaxprox.losses.quadratic import Quadratic
from jaxprox.losses.regression import Huber, LeastSquares
from jaxprox.losses.tweedie import Gamma, Tweedie
from jaxprox.problem.loss import Loss

__all__ = [
    "Cox",
    "Gamma",
    "Hinge",
    "Huber",
    "LeastSquares",
    "Logistic",
    "Loss",
    "MoreauEnvelope",
    "Multinomial",
    "NegativeBinomial",
    "Poisson",
    "PoissonKL",
    "Quadratic",
    "Quantile",
    "SmoothedHinge",
    "SquaredHinge",
    "Tweedie",
]
