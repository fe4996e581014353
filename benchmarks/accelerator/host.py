"""Optimality in float64, on the host. Each array has a row for each problem of a batch.

Every function takes the points x and the gradients g of f there. It gives the distance from −g to the
subdifferential of h, or the residual of a prox step, so each result is zero just at a solution.
"""

import numpy as np
from scipy.optimize import lsq_linear


def lasso(x: np.ndarray, g: np.ndarray, weight: float) -> np.ndarray:
    """For h = weight·‖x‖₁."""
    return np.where(x == 0, np.maximum(np.abs(g) - weight, 0), g + weight * np.sign(x))


def nonnegative(x: np.ndarray, g: np.ndarray) -> np.ndarray:
    """For x ≥ 0."""
    return np.where(x < 0, np.inf, np.where(x == 0, np.minimum(g, 0), g))


def simplex(x: np.ndarray, g: np.ndarray) -> np.ndarray:
    """For x ≥ 0 with Σx = 1. The multiplier of the sum is the mean gradient on the support."""
    level = np.mean(g, axis=1, where=x > 0, keepdims=True)
    return nonnegative(x, g - level) + np.abs(level * (x.sum(axis=1, keepdims=True) - 1))


def total_variation(x: np.ndarray, g: np.ndarray, weight: float) -> np.ndarray:
    """For h = weight·‖Dx‖₁, where D takes differences: the least g + Dᵀu with u in weight·∂‖Dx‖₁."""
    adjoint, residuals = np.diff(np.eye(x.shape[1])), []
    for jumps, gradient in zip(np.sign(np.diff(x)), g, strict=True):
        known = gradient + weight * adjoint @ jumps
        residuals.append(lsq_linear(adjoint[:, jumps == 0], -known, (-weight, weight), "bvls").fun)
    return np.array(residuals)


def nuclear(x: np.ndarray, g: np.ndarray, weight: float, shape: tuple[int, int]) -> np.ndarray:
    """For weight times the sum of the singular values: x − prox(x − g)."""
    left, values, right = np.linalg.svd((x - g).reshape(-1, *shape), full_matrices=False)
    return x - (left * np.maximum(values - weight, 0)[:, None] @ right).reshape(x.shape)


def inequalities(x: np.ndarray, g: np.ndarray, y: np.ndarray, G: np.ndarray, upper: float) -> np.ndarray:
    """For Gx ≤ upper, with the multipliers y: stationarity, and then feasibility with complementarity."""
    return np.c_[g + y @ G, np.minimum(y, upper - x @ G.T)]
