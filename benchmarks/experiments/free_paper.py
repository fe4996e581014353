"""The experiments of the Free-FISTA paper's section 4."""

import numpy as np
from scipy.ndimage import convolve

from benchmarks.experiments import inputs, reference
from benchmarks.experiments.experiment import Entry, Instance, Settings
from jaxprox import Problem, linops, losses, methods, prox


def _entries(lipschitz: float, decrease: float = 0.95) -> list[Entry]:
    return [
        Entry("free_fista", methods.FreeFISTA(initial_lipschitz=1.0, decrease=decrease)),
        Entry("fista_adabt", methods.FISTAAdaBT(initial_lipschitz=1.0, decrease=decrease)),
        Entry("restart_fista", methods.RestartFISTA(lipschitz=lipschitz)),
        Entry("fista", methods.FISTA(lipschitz=lipschitz)),
    ]


def elastic_logistic(settings: Settings) -> list[Instance]:
    """Section 4.1: logistic regression with ℓ2 and ℓ1 penalties, λ₁ = 10 and λ₂ = 3."""
    m, n = 100, 30_000 if settings.paper else 3000
    A, y = inputs.classification(m, n)
    scale = 10 / (2 * float(np.abs(y @ A).max()))
    problem = Problem(scale * losses.Logistic(A, y) + inputs.ridge(3.0, n), prox.L1(1.0))
    x0, entries = np.random.default_rng(1).uniform(-1, 1, n), _entries(scale * inputs.squared_norm(A) / 4 + 3)
    return [
        Instance(
            f"{m} × {n}", problem, x0, reference.logistic(A, y, scale, 3), reference.l1(1), entries, 1e-9
        )
    ]


def inpainting(settings: Settings) -> list[Instance]:
    """Section 4.2: half the pixels are missing, and the Daubechies-4 coefficients have an ℓ1 penalty."""
    side = 224 if settings.paper else 64
    mask = np.random.default_rng(0).random((side, side)) < 0.5
    seen = mask * 255 * inputs.camera(side)
    h = prox.Precomposed(prox.L1(2.0), linops.Wavelet(seen.shape, "db4", 3))
    analyse, synthesise = reference.wavelet(seen.shape, "db4", 3)

    def shrink(v: np.ndarray, step: float) -> np.ndarray:
        return synthesise(reference.soft(analyse(v), 2 * step))

    problem, entries = Problem(losses.LeastSquares(linops.Mask(mask), seen), h), _entries(1.0, decrease=0.99)
    return [Instance(f"{side} × {side}", problem, seen, lambda x: mask * x - seen, shrink, entries, 1e-3)]


def super_resolution(settings: Settings) -> list[Instance]:
    """Section 4.3: point emitters, blurred, binned 4 × 4 and counted over a background."""
    side, background, weight = 256 if settings.paper else 64, 2.0, 0.2
    rng, kernel = np.random.default_rng(0), inputs.gaussian_kernel(21, 3.0)

    def forward(x: np.ndarray) -> np.ndarray:
        return convolve(x, kernel).reshape(side // 4, 4, -1, 4).sum((1, 3))

    emitters = (rng.random((side, side)) < 0.003) * rng.uniform(500, 1500, (side, side))
    counts = rng.poisson(forward(emitters) + background).astype(float)

    def gradient(x: np.ndarray) -> np.ndarray:
        return convolve(np.kron(1 - counts / (forward(x) + background), np.ones((4, 4))), kernel)

    A = linops.Downsample(emitters.shape, 4, "sum") @ linops.Convolution(kernel, emitters.shape)
    problem = Problem(losses.PoissonKL(A, counts, background), prox.L1(weight) + prox.NonNegative())
    entries = _entries(16 * counts.max() / background**2)  # (4.6): rows of A sum to 16, and columns to 1
    x0, checks = np.ones_like(emitters), (gradient, lambda v, step: np.maximum(v - step * weight, 0))
    return [Instance(f"{side} × {side}", problem, x0, *checks, entries, 1e-5, 5000)]
