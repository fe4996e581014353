"""Races against glum on a generated insurance table: a few raw columns, many dummies, and an exposure."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import glum
import jax
import numpy as np
import pandas as pd
import scipy.sparse

from benchmarks.speed import solvers
from benchmarks.speed.report import Race
from benchmarks.speed.setting import Setting
from benchmarks.speed.timing import least_time, measure
from jaxprox import losses, prox

_POLICIES = 160_000
_LEVELS = (23, 22, 12, 12, 11, 6, 4, 3)  # 85 dummies, since each factor's first level has none
_ALPHA = 1e-4  # the weight of the ℓ1 norm against the mean loss
_THETA, _POWER = 2.0, 1.5


class Family(NamedTuple):
    """A likelihood for each library, its penalty φ(z, y) in NumPy, and a draw of y with given means."""

    ours: Callable[..., Any]
    theirs: Any
    penalty: Callable[[Any, Any], Any]
    draw: Callable[[np.random.Generator, Any], Any]


_FAMILIES = {
    "Poisson": Family(losses.Poisson, "poisson", lambda z, y: np.exp(z) - y * z, lambda g, m: g.poisson(m)),
    "Gamma": Family(losses.Gamma, "gamma", lambda z, y: z + y * np.exp(-z), lambda g, m: g.gamma(2, m / 2)),
    "Tweedie": Family(
        partial(losses.Tweedie, power=_POWER),
        glum.TweedieDistribution(_POWER),
        lambda z, y: 2 * np.exp(z / 2) + 2 * y * np.exp(-z / 2),
        lambda g, m: g.gamma(2 * g.poisson(m), 0.5),
    ),
    "Negative binomial": Family(
        partial(losses.NegativeBinomial, theta=_THETA),
        glum.NegativeBinomialDistribution(1 / _THETA),
        lambda z, y: (_THETA + y) * np.logaddexp(z, np.log(_THETA)) - y * z,
        lambda g, m: g.poisson(g.gamma(_THETA, m / _THETA)),
    ),
}


def _policies(rng: np.random.Generator) -> pd.DataFrame:
    """Five columns in their own units, and factors whose levels get rarer as 1/rank."""
    raw = {
        "age": rng.normal(45, 14, _POLICIES),
        "vehicle age": rng.gamma(2, 3.5, _POLICIES),
        "power": rng.normal(90, 25, _POLICIES),
        "bonus": 50 + rng.gamma(1, 10, _POLICIES),
        "density": rng.lognormal(6, 1.2, _POLICIES),
    }
    odds = [1 / np.arange(1, count + 1) for count in _LEVELS]
    levels = [pd.Categorical(rng.choice(len(own), _POLICIES, p=own / own.sum())) for own in odds]
    return pd.DataFrame(raw | {f"factor {index}": own for index, own in enumerate(levels)})


def _race(setting: Setting, name: str, family: Family) -> Race:
    rng = np.random.default_rng(0)
    frame = _policies(rng)
    frame = frame.astype(dict.fromkeys(frame.select_dtypes("number"), setting.dtype))
    A = np.ascontiguousarray(pd.get_dummies(frame, drop_first=True), setting.dtype)
    offset = np.log(rng.uniform(0.1, 1, _POLICIES)).astype(setting.dtype)
    truth: Any = rng.normal(size=A.shape[1]) * (rng.random(A.shape[1]) < 0.5) * 0.3
    truth[:5] = np.array([-0.1, 0.1, 0.05, 0.2, 0.02]) / A[:, :5].std(axis=0)
    y = family.draw(rng, np.exp((A - A.mean(axis=0)) @ truth + offset - 1.5)).astype(setting.dtype)
    exact = scipy.sparse.csr_array(A.astype(np.float64))

    def fit(table: Any, tolerance: float, alpha: float = _ALPHA) -> Any:
        options = {"l1_ratio": 1, "link": "log", "drop_first": table is frame, "gradient_tol": tolerance}
        model = glum.GeneralizedLinearRegressor(family=family.theirs, alpha=alpha, **options)
        model.fit(table, y, offset=offset)
        return model.coef_, model.intercept_

    def cost(x: Any) -> float:
        w, b = (np.asarray(part, np.float64) for part in x)
        return family.penalty(exact @ w + b + offset, y).mean() + _ALPHA * np.abs(w).sum()

    least, null = (cost(fit(A.astype(np.float64), 1e-9, alpha)) for alpha in (_ALPHA, 1e9))
    time = partial(measure, error=lambda x: (cost(x) - least) / (null - least), accuracy=setting.gap)
    build = partial(family.ours, A, y, intercept=True, offset=offset)
    ours = jax.jit(lambda f, t: solvers.ours(f, (prox.L1(_ALPHA * _POLICIES), None), t))
    peers = {"glum": time(partial(fit, A)), "glum, categorical": time(partial(fit, frame))}
    return Race(name, time(partial(ours, build())), peers, building=least_time(build))


def insurance(setting: Setting) -> Iterator[Race]:
    """ℓ1-penalised regression with an intercept, for each family that has the log link."""
    return (_race(setting, name, family) for name, family in _FAMILIES.items())
