"""Races on many signals with one dictionary: coding them, and a training step through the codes."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import spams
from sklearn.datasets import load_sample_image
from sklearn.feature_extraction.image import extract_patches_2d
from sklearn.linear_model import Lasso

import jaxprox
from benchmarks.speed import solvers
from benchmarks.speed.problems import Data, Sparsity
from benchmarks.speed.report import Race, table
from benchmarks.speed.setting import Setting
from benchmarks.speed.timing import Timing, alternated, alternated_with_pauses, least_time, measure
from jaxprox import losses, prox

_SIDE, _FREQUENCIES = 8, 16
_GRADIENT_ERROR = 0.02  # of its norm
_TRAINING_GAP, _TRAINING_STEPS = 3e-3, 1000  # in float32, JAXopt's line search stalls a little below this gap


def gaussian(count: int, size: int) -> Data:
    """A dictionary of `size` Gaussian atoms of length 64, and signals that are noisy sums of about 8."""
    rng = np.random.default_rng(0)
    atoms = rng.normal(size=(64, size))
    atoms /= np.linalg.norm(atoms, axis=0)
    codes = rng.normal(size=(count, size)) * (rng.random((count, size)) < 8 / size)
    return atoms, codes @ atoms.T + 0.05 * rng.normal(size=(count, 64))


def patches(count: int) -> Data:
    """The overcomplete cosine dictionary, and centred 8×8 patches of norm 1 from a photograph."""
    image = load_sample_image("china.jpg").mean(axis=2)
    signals = extract_patches_2d(image, (_SIDE, _SIDE), max_patches=2 * count, random_state=0)
    signals = signals.reshape(len(signals), -1)
    signals = (signals - signals.mean(axis=1, keepdims=True))[signals.std(axis=1) > 0][:count]
    waves = np.cos(np.pi * np.outer(np.arange(_SIDE), np.arange(_FREQUENCIES)) / _FREQUENCIES)
    waves[:, 1:] -= waves[:, 1:].mean(axis=0)
    waves /= np.linalg.norm(waves, axis=0)
    return np.kron(waves, waves), signals / np.linalg.norm(signals, axis=1, keepdims=True)


def _worst_gap(data: Data, weight: float, xs: Any) -> float:
    return max(Sparsity(data[0], b).gap(x, weight) for x, b in zip(np.asarray(xs), data[1], strict=True))


@jax.jit
@partial(jax.vmap, in_axes=(None, 0, None, None))
def _codes(A: Any, b: Any, weight: Any, tolerance: Any) -> Any:
    return solvers.ours(solvers.squares, prox.L1(weight), tolerance, jnp.zeros_like(A[0]), (A, b))


def _coding_race(setting: Setting, name: str, data: Data, weight: float) -> Race:
    worst = partial(_worst_gap, data, weight)
    time = partial(measure, error=worst, accuracy=setting.gap)
    A, B = np.asfortranarray(data[0], setting.dtype), data[1].astype(setting.dtype)

    def descent(tolerance: float) -> Any:
        options = {"tol": tolerance, "fit_intercept": False, "max_iter": solvers.MOST_STEPS}
        return Lasso(weight / len(A), precompute=A.T @ A, **options).fit(A, B.T).coef_

    lars = partial(spams.lasso, B.T, D=A, lambda1=weight)
    codes = partial(_codes, jnp.asarray(A), jnp.asarray(B), weight)
    ours, peer = alternated_with_pauses(time(codes), time(descent))
    peers = {
        "scikit-learn": peer,
        "SPAMS": Timing(least_time(lars), 0, worst(lars().toarray().T) <= setting.gap),
    }
    return Race(f"{name}, λ = {weight}", ours, peers, ("scikit-learn",))


def coding(setting: Setting) -> Iterator[Race]:
    """`vmap` over 1,024 signals of length 64, with 256 atoms."""
    cases = ("Gaussian", gaussian(1024, 256), (0.3, 0.1)), ("patches", patches(1024), (0.15, 0.05))
    return (_coding_race(setting, name, data, weight) for name, data, weights in cases for weight in weights)


def _exact_gradient(data: Data, weight: float, target: np.ndarray) -> np.ndarray:
    """The gradient in the dictionary of Σ ½‖x − target‖², by the normal equations on the supports of LARS."""
    (A, signals), total = data, np.zeros_like(data[0])
    codes = spams.lasso(signals.T, D=np.asfortranarray(A), lambda1=weight).toarray().T
    for x, b in zip(codes, signals, strict=True):
        used = x != 0
        w = np.linalg.solve(A[:, used].T @ A[:, used], (x - target)[used])
        total[:, used] -= np.outer(A @ x - b, w) + np.outer(A[:, used] @ w, x[used])
    return total


def _training_race(setting: Setting, weight: float) -> Race:
    data, target = gaussian(256, 128), np.random.default_rng(1).normal(size=128) / 10
    exact, arrays = _exact_gradient(data, weight, target), [jnp.asarray(a, setting.dtype) for a in data]
    x0 = np.zeros(128, setting.dtype)

    def ours(A: Any, b: Any, tolerance: Any) -> Any:
        return solvers.ours(solvers.squares, prox.L1(weight), tolerance, x0, (A, b))

    def theirs(A: Any, b: Any, tolerance: Any, stepsize: float = 0.0) -> Any:
        options = {"stepsize": stepsize, "tol": tolerance, "maxiter": _TRAINING_STEPS}
        return jaxopt.ProximalGradient(solvers.squares, jaxopt.prox.prox_lasso, **options).run(
            x0, weight, A, b
        )[0]

    def error(result: Any) -> float:
        """The gap or the error of the gradient, whichever is further from its bound."""
        miss = np.linalg.norm(result[0] - exact) / np.linalg.norm(exact)
        return float(np.maximum(_worst_gap(data, weight, result[1]), miss / _GRADIENT_ERROR * _TRAINING_GAP))

    def timed(layer: Any) -> Timing:
        def loss(A: Any, signals: Any, tolerance: Any) -> Any:
            xs = jax.vmap(layer, (None, 0, None))(A, signals, tolerance)
            return jnp.sum((xs - target.astype(setting.dtype)) ** 2) / 2, xs

        return measure(partial(jax.jit(jax.grad(loss, has_aux=True)), *arrays), error, _TRAINING_GAP)

    given = partial(theirs, stepsize=float(np.linalg.norm(data[0], 2)) ** -2)
    own, searching, tuned = alternated(timed(ours), timed(theirs), timed(given))
    peers = {"JAXopt": searching, "JAXopt, given L": tuned}
    return Race(f"256 signals, 64×128, λ = {weight}", own, peers, ("JAXopt",))


def training(setting: Setting) -> Iterator[Race]:
    """The gradient in the dictionary, through a batch of lasso layers."""
    return (_training_race(setting, weight) for weight in (0.3, 0.1))


def lanes(setting: Setting) -> str:
    """A lane's trial against its share of two bare products, and the memory, for more and more lanes."""
    rows = []
    for count in (1000, 10_000):
        A, B = (jnp.asarray(array, setting.dtype) for array in patches(count))

        def trials(A: Any, B: Any, steps: Any) -> Any:  # a box has no working sets
            solve = partial(jaxprox.solve, h=prox.Box(-0.02, 0.02), rtol=0.0, max_steps=steps)
            return jax.vmap(lambda b: solve(losses.LeastSquares(A, b)).num_trials)(B).sum()

        def products(A: Any, B: Any, steps: Any) -> Any:
            return jax.lax.fori_loop(0, steps, lambda _, B: jnp.clip(B @ A @ A.T, -1, 1), B)

        def gradient(A: Any, B: Any) -> Any:
            return jax.grad(lambda A: jnp.sum(_codes(A, B, 0.15, None) ** 2))(A)

        run, bare = partial(jax.jit(trials), A, B), partial(jax.jit(products), A, B)
        trial = (least_time(partial(run, 96)) - least_time(partial(run, 32))) / int(run(96) - run(32))
        share = least_time(partial(bare, 64)) / (64 * count)
        programs = jax.jit(gradient).lower(A, B).compile()
        memory: Any = programs.memory_analysis()
        size = memory.temp_size_in_bytes / count / 1e3
        rows.append([f"{count:,}", f"{trial * 1e6:.2f}", f"{trial / share:.1f}", f"{size:.1f}"])
    return table(["Lanes", "Trial, µs", "Trial / two products", "Memory for a lane, kB"], rows)
