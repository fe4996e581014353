"""The experiments of the ACGM paper's section 4, with its wall-clock units."""

import numpy as np
from scipy.ndimage import convolve

from benchmarks.experiments import inputs, reference
from benchmarks.experiments.experiment import Entry, Instance, Settings
from jaxprox import Problem, linops, losses, methods, prox


def _searching(first: float) -> list[Entry]:
    return [
        Entry("acgm", methods.ACGM(initial_lipschitz=first, decrease=0.9**0.5), (1, 2)),
        Entry("amgs", methods.AMGS(initial_lipschitz=first), (2, 2)),
        Entry("fista", methods.FISTA(initial_lipschitz=first)),
    ]


def deblurring(settings: Settings) -> list[Instance]:
    """Section 4.1: ‖RWx − b‖² + λ‖x‖₁, whose L is 2, from a first estimate that is too high or too low."""
    side, weight, kernel = 256 if settings.paper else 64, 2e-5, inputs.gaussian_kernel(9, 4.0)
    b = convolve(inputs.camera(side), kernel) + 1e-3 * np.random.default_rng(0).normal(size=(side, side))
    A = linops.Convolution(kernel, b.shape) @ linops.Wavelet(b.shape, "haar", 3).H
    analyse, synthesise = reference.wavelet(b.shape, "haar", 3)

    def gradient(x: np.ndarray) -> np.ndarray:
        return 2 * analyse(convolve(convolve(synthesise(x), kernel) - b, kernel))

    shared = (
        Problem(2 * losses.LeastSquares(A, b), prox.L1(weight)),
        analyse(b),
        gradient,
        reference.l1(weight),
    )
    return [Instance(f"{side} × {side}, L₀ = {c:g}L", *shared, _searching(2 * c), 2e-5) for c in (10, 0.3)]


def _differences(u: np.ndarray) -> np.ndarray:
    return np.stack([np.diff(u, axis=0, append=u[-1:]), np.diff(u, axis=1, append=u[:, -1:])])


def _divergence(p: np.ndarray) -> np.ndarray:
    return np.diff(p[0, :-1], axis=0, prepend=0, append=0) + np.diff(
        p[1, :, :-1], axis=1, prepend=0, append=0
    )


def huber_rof(settings: Settings) -> list[Instance]:
    """Section 4.2: the dual of Huber-ROF denoising, with μ_h = 0.01, given L = 8 or the loose L = 20."""
    side, radius, mu = 256 if settings.paper else 64, 0.1, 0.01
    b = inputs.camera(side) + 0.1 * np.random.default_rng(0).normal(size=(side, side))
    h = prox.PlusQuadratic(prox.GroupL2Ball(radius, axis=0), mu)

    def project(v: np.ndarray, step: float) -> np.ndarray:
        return v / np.maximum(1 + step * mu, np.linalg.norm(v, axis=0) / radius)

    def entries(lipschitz: float) -> list[Entry]:
        fixed = (
            Entry("fista_cp", methods.FISTACP(lipschitz=lipschitz)),
            Entry("fgm", methods.FGM(lipschitz=lipschitz)),
        )
        return [*_searching(lipschitz), *fixed]

    problem = Problem(losses.LeastSquares(linops.Gradient(b.shape).H, b), h)
    shared = problem, _differences(b), lambda p: -_differences(_divergence(p) + b), project
    return [Instance(f"{side} × {side}, L = {L:g}", *shared, entries(L), 1e-9) for L in (8.0, 20.0)]
