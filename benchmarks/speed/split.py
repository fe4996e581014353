"""Races on split problems, to a relative error of 1e-4 in F and in the constraints."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pylops
import pyproximal
from pyproximal.optimization.primaldual import PrimalDual
from scipy import ndimage
from skimage import data, restoration, transform
from sklearn.linear_model import QuantileRegressor

import jaxprox
from benchmarks.speed import solvers
from benchmarks.speed.report import Race, table
from benchmarks.speed.setting import Setting
from benchmarks.speed.timing import Timing, clock, least_time, measure, measure_steps
from jaxprox import linops, losses, prox

_ACCURACY = 1e-4
_REFERENCE_STEPS = 3000


def _photograph(side: int) -> np.ndarray:
    return transform.resize(data.camera() / 255, (side, side), anti_aliasing=True)


def _differences(x: Any, xp: Any = np) -> Any:
    return xp.stack([xp.diff(x, axis=0, append=x[-1:]), xp.diff(x, axis=1, append=x[:, -1:])])


def _variation(x: np.ndarray) -> float:
    return float(np.hypot(*_differences(x)).sum())


def _long_run(
    blur: Callable[[Any], Any], seen: np.ndarray, weight: float, ratio: float, steps: int
) -> np.ndarray:
    """A near solution by the primal-dual steps of Condat (2013), which owe nothing to jaxprox.

    `ratio` is the dual step. The blur is symmetric, with a norm of at most 1.
    """
    transposed = jax.linear_transpose(partial(_differences, xp=jnp), jnp.asarray(seen))

    def step(count: Any, pair: Any) -> Any:
        (x, y), sigma = pair, ratio * (1 + count / 30)
        moved = x - (blur(blur(x) - seen) + transposed(y)[0]) / (1 + 8 * sigma)
        y += sigma * _differences(2 * moved - x, jnp)
        return moved, y / jnp.maximum(jnp.hypot(y[0], y[1]) / weight, 1)

    start = jnp.asarray(seen), jnp.zeros((2, *seen.shape), seen.dtype)
    return np.asarray(jax.lax.fori_loop(0, steps, step, start)[0], np.float64)


def _restoring(f: Any, weight: float, x0: Any) -> Callable[[float], Any]:
    return partial(jax.jit(lambda f, x0, t: solvers.ours(f, prox.TV(weight), t, x0)), f, jnp.asarray(x0))


def _denoising(setting: Setting, weight: float = 0.1) -> Race:
    noisy = (_photograph(512) + 0.1 * np.random.default_rng(0).normal(size=(512, 512))).astype(setting.dtype)

    def cost(x: Any) -> float:
        x = np.asarray(x, np.float64)
        return np.sum((x - noisy) ** 2) / 2 + weight * _variation(x)

    least = cost(_long_run(lambda x: x, noisy, weight, 0.5, _REFERENCE_STEPS // 2))
    goal: dict[str, Any] = {"error": lambda x: cost(x) / least - 1, "accuracy": _ACCURACY}
    ours = _restoring(losses.LeastSquares(linops.Identity(noisy.shape), noisy), weight, noisy)
    # Its own stopping test ends long before this accuracy, so it is switched off.
    chambolle = partial(restoration.denoise_tv_chambolle, noisy, weight, eps=0)
    peer = measure_steps(lambda count: chambolle(max_num_iter=count), **goal)
    return Race("TV denoising, 512²", measure(ours, **goal), {"The peer": peer})


def _deblurring(setting: Setting, weight: float = 0.003) -> Race:
    shape, bell = (256, 256), np.exp(-(np.arange(-4, 5) ** 2) / 4.5)
    kernel = (np.outer(bell, bell) / bell.sum() ** 2).astype(setting.dtype)
    spectrum = np.fft.rfft2(np.roll(np.pad(kernel, (0, 256 - 9)), (-4, -4), (0, 1))).real
    seen = ndimage.convolve(_photograph(256), kernel, mode="wrap") + 0.01 * np.random.default_rng(0).normal(
        size=shape
    )
    seen = seen.astype(setting.dtype)

    def blur(x: Any, xp: Any = np) -> Any:
        return xp.fft.irfft2(spectrum * xp.fft.rfft2(x.reshape(shape)), shape)

    def cost(x: Any) -> float:
        x = np.asarray(x, np.float64).reshape(shape)
        return np.sum((blur(x) - seen) ** 2) / 2 + weight * _variation(x)

    least = cost(_long_run(partial(blur, xp=jnp), seen, weight, 0.01, _REFERENCE_STEPS))
    A = pylops.FunctionOperator(*[lambda x: blur(x).ravel()] * 2, seen.size, seen.size, dtype=setting.dtype)
    K = pylops.VStack([A, pylops.Gradient(shape, kind="forward", dtype=setting.dtype)], dtype=setting.dtype)
    g = pyproximal.VStack(
        [pyproximal.L2(b=seen.ravel()), pyproximal.L21(2, weight)], nn=[seen.size, 2 * seen.size]
    )

    def error(x: Any) -> float:
        return cost(x) / least - 1

    def primal_dual(tau: float) -> Timing:
        """τμ‖K‖² < 1, as its manual asks."""
        run = partial(PrimalDual, pyproximal.Box(), g, K, seen.ravel(), tau, 0.99 / (9 * tau))
        return measure_steps(lambda count: run(niter=count), error, _ACCURACY)

    f = losses.LeastSquares(linops.Convolution(kernel, shape, "periodic"), seen)
    ours = measure(_restoring(f, weight, seen), error, _ACCURACY)
    peers = {"The peer": primal_dual(1 / 3), "The peer, tuned": primal_dual(1.5)}
    return Race("TV deblurring, 256²", ours, peers, ("The peer",))


def _quantile(setting: Setting, tau: float = 0.9) -> Race:
    rng = np.random.default_rng(0)
    A = (rng.normal(size=(10_000, 50)) + rng.normal(size=50)) * 10 ** rng.uniform(-1, 1, 50)
    A, b = (
        part.astype(setting.dtype)
        for part in (A, A @ (rng.normal(size=50) / A.std(axis=0)) + rng.standard_t(3, len(A)))
    )

    def cost(x: Any) -> float:
        residual = b - A @ np.asarray(x[0], np.float64) - float(x[1])
        return np.maximum(tau * residual, (tau - 1) * residual).sum()

    fit, seconds = clock(lambda: QuantileRegressor(quantile=tau, alpha=0, solver="highs-ipm").fit(A, b))
    least = cost((fit.coef_, fit.intercept_))
    ours = partial(
        jax.jit(lambda f, t: jaxprox.solve(f, rtol=t, scaling=True).x),
        losses.Quantile(A, b, tau, intercept=True),
    )
    return Race(
        "Quantile, 10,000×50",
        measure(ours, lambda x: cost(x) / least - 1, _ACCURACY),
        {"The peer": Timing(seconds, 0)},
    )


def composite(setting: Setting) -> Iterator[Race]:
    """Against scikit-image, PyProximal and scikit-learn, in that order."""
    return (race(setting) for race in (_denoising, _deblurring, _quantile))


def pixels(setting: Setting) -> str:
    """The time of a step of TV denoising, and the solve's scratch memory, for more and more pixels."""
    rows = []
    for side in (256, 512, 1024):
        noisy = jnp.asarray(
            _photograph(side) + 0.1 * np.random.default_rng(0).normal(size=(side, side)), setting.dtype
        )

        def steps(noisy: Any, count: Any) -> Any:
            return jaxprox.solve(
                lambda x: jnp.sum((x - noisy) ** 2) / 2, prox.TV(0.1), noisy, rtol=0.0, max_steps=count
            ).x

        run = jax.jit(steps).lower(noisy, 0).compile()
        step = (least_time(partial(run, noisy, 48)) - least_time(partial(run, noisy, 16))) / 32
        memory = run.memory_analysis().temp_size_in_bytes  # type: ignore[union-attr]
        rows.append(
            [f"{side}²", f"{step * 1e3:.3g}", f"{step / side**2 * 1e9:.1f}", f"{memory / side**2:.0f}"]
        )
    return table(["Pixels", "Step, ms", "Step, ns a pixel", "Memory, bytes a pixel"], rows)
