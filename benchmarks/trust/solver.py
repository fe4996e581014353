"""The problems as a user gives them to jaxprox."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxprox
from benchmarks.trust.derivatives import moved, output
from benchmarks.trust.problems import DERIVATIVES, REGRESSIONS, TAU, WITH_INTERCEPT, Configuration, Data
from benchmarks.trust.verdict import Answer
from jaxprox import losses, prox

LOSSES: dict[str, Callable[..., Any]] = {"logistic": losses.Logistic, "poisson": losses.Poisson}
RTOL = {"float32": 1e-6, "float64": 1e-9}
"""What the call `rtol` passes. A user who passes the default's value expects its checks too."""
NEARBY = 1.05
"""A warm start comes from a solve whose weight, bounds and every other column were this much larger."""


def smooth_term(kind: str, form: str, A: Array, y: Array, scale: Array) -> Any:
    """f, as a built-in loss, as a plain function, or as one whose structure the solver cannot see."""
    if form == "loss":
        return scale / len(y) * LOSSES.get(kind, losses.LeastSquares)(A, y, intercept=kind in REGRESSIONS)

    def f(x: Any) -> Array:
        z = A @ x[0] + x[1] if kind in REGRESSIONS else A @ x
        if kind == "logistic":
            return scale * jnp.mean(jax.nn.softplus(z) - y * z)
        if kind == "poisson":
            return scale * jnp.mean(jnp.exp(z) - y * z)
        return scale * 0.5 * jnp.mean((z - y) ** 2)

    return jax.checkpoint(f) if form == "opaque" else f


def terms(group: Configuration, data: Data) -> tuple[Any, Any]:
    """f and h."""
    A, y, scale, weight, prices, *rows, _ = data
    prices, mean = prices if group.call == "invariance" else 1, scale / len(y)
    f, weight = smooth_term(group.kind, group.form, A, y, scale), weight * prices

    def costs(x: Array) -> Array:
        return -scale * (prices * jnp.linalg.norm(A, axis=0)) @ x

    kinds: dict[str, Callable[[], tuple[Any, Any]]] = {
        **dict.fromkeys(REGRESSIONS, lambda: (f, (prox.L1(weight), None))),
        "nonnegative": lambda: (f, prox.NonNegative()),
        "simplex": lambda: (f, prox.Simplex()),
        "quantile": lambda: (mean * losses.Quantile(A, y, TAU, intercept=True), (prox.L1(weight), None)),
        "svm": lambda: (mean * losses.Hinge(A, y, intercept=True), (prox.SquaredL2(weight), None)),
        "square_root": lambda: (None, prox.Composed(prox.Translated(prox.L2(scale), y), A) + prox.L1(weight)),
        "fused": lambda: (f, prox.TV(data.weight) + prox.NonNegative()),
        "polyhedron": lambda: (f, prox.LinearConstraint(*rows) + prox.NonNegative()),
        "pursuit": lambda: (None, prox.L1(scale * prices) + prox.LinearConstraint(*rows)),
        "linear": lambda: (costs, prox.LinearConstraint(*rows) + prox.NonNegative()),
    }
    return kinds[group.kind]()


def solved(group: Configuration, data: Data, **options: Any) -> Any:
    """The solution, by the solver and the call of the configuration."""
    start = (data.x0[:-1], data.x0[-1]) if group.kind in WITH_INTERCEPT else data.x0
    options = ({"scaling": True} if group.solver == "first-order" else {"method": group.solver}) | options
    if group.call == "rtol":
        options = {"rtol": RTOL[group.dtype]} | options
    if group.call == "warm":
        factors = jnp.where(jnp.arange(data.A.shape[1]) % 2, NEARBY, 1)
        scaled = {name: NEARBY * getattr(data, name) for name in ("weight", "lower", "upper")}
        start = jaxprox.solve(
            *terms(group, data._replace(A=factors * data.A, **scaled)), start, **options
        ).state
    return jaxprox.solve(*terms(group, data), start, **options)


def make_solver(group: Configuration, **options: Any) -> Callable[[list[Data]], list[Answer]]:
    """A solver for one configuration, which compiles once. It takes the problems of one `batch_of`.

    The options go to `solve`.
    """

    def solve(shared: Data, y: Array, weight: Array) -> tuple[Array, ...]:
        data, zero = shared._replace(y=y, weight=weight), jnp.zeros_like(weight)

        def at(t: Array) -> tuple[Array, tuple[Array, ...]]:
            sol = solved(group, moved(data, t) if group.call in DERIVATIVES else data, **options)
            x = jnp.hstack(jax.tree.leaves(sol.x))
            return output(data, x), (x, sol.status, sol.num_steps, sol.error)

        gradient = jax.grad(at, has_aux=True)
        ways = {"gradient": gradient, "hessian": jax.jacfwd(gradient, has_aux=True)}
        derivative, results = ways.get(group.call, at)(zero)
        return *results, derivative

    def alone(shared: Data, y: Array, weight: Array) -> tuple[Array, ...]:
        return tuple(result[None] for result in solve(shared, y[0], weight[0]))

    compiled = jax.jit(jax.vmap(solve, (None, 0, 0)) if group.shape == "batch" else alone)

    def answers(batch: list[Data]) -> list[Answer]:
        given = batch[0], np.array([own.y for own in batch]), np.array([own.weight for own in batch])
        with jax.enable_x64(group.dtype == "float64"):
            found = jax.device_get(compiled(*jax.tree.map(lambda part: part.astype(group.dtype), given)))
        return [
            Answer(x.astype(np.float64), jaxprox.Status(status).name, int(steps), *map(float, numbers))
            for x, status, steps, *numbers in zip(*found, strict=True)
        ]

    return answers
